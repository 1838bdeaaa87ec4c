"""Pump and turbine, both quasi-steady."""

import math

import casadi as ca

from nmpc_orc.plant.parameters import Plant, Pump, Turbine
from nmpc_orc.plant.polynomials import Expr, surface

# The maps are held beyond these, where polynomials would run away.
MAX_RELATIVE_PRESSURE_RATIO = 2.0
MAX_RELATIVE_TORQUE = 3.0


def pump_head(pump: Pump, isentropic_head: Expr) -> Expr:
    return isentropic_head / pump.isentropic_efficiency


def pump_power(pump: Pump, flow: Expr, isentropic_head: Expr) -> Expr:
    return flow * pump_head(pump, isentropic_head) / pump.mechanical_efficiency


def nozzle_flow(turbine: Turbine, pressure: Expr, density: Expr) -> Expr:
    return turbine.nozzle_area_m2 * ca.sqrt(density * pressure)


def isentropic_efficiency(turbine: Turbine, pressure_ratio: Expr, speed_rpm: Expr) -> Expr:
    ratio = ca.fmin(pressure_ratio / turbine.design_pressure_ratio, MAX_RELATIVE_PRESSURE_RATIO)
    return surface(turbine.isentropic_efficiency, ratio - 1, speed_rpm / turbine.design_speed_rpm - 1)


def mechanical_efficiency(turbine: Turbine, speed_rpm: Expr, torque: Expr) -> Expr:
    load = ca.fmin(torque / turbine.design_torque_N_m, MAX_RELATIVE_TORQUE)
    return surface(turbine.mechanical_efficiency, speed_rpm / turbine.design_speed_rpm - 1, load - 1)


def turbine_power(plant: Plant, flow: Expr, pressure: Expr, isentropic_drop: Expr, speed_rpm: Expr) -> Expr:
    turbine = plant.turbine
    pressure_ratio = pressure / plant.condenser.pressure_Pa
    rotor_power = flow * isentropic_drop * isentropic_efficiency(turbine, pressure_ratio, speed_rpm)
    torque = rotor_power / (speed_rpm * (math.pi / 30))
    return turbine.efficiency_factor * mechanical_efficiency(turbine, speed_rpm, torque) * rotor_power
