"""The finite-volume evaporator at one pressure, joined to pump and turbine.

Each cell's density is a state that relaxes quickly to its equilibrium value. The flows between the cells then
follow from the state alone, whatever their direction, and collapsing vapour takes a finite time.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from nmpc_orc.plant import machines
from nmpc_orc.plant.exhaust_side import ambient_loss, exhaust_heat_flows
from nmpc_orc.plant.finite_volume.cell import cell
from nmpc_orc.plant.finite_volume.properties import Point, WideFluid, WideIsobar
from nmpc_orc.plant.finite_volume.state import CellState
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.variables import Exhaust, Inputs, Outputs

RELAXATION_S = 0.05
COMPLIANCE_KG_M3_PA = 1e-6
"""Extra fluid held at the outlet, per evaporator volume. It keeps the pressure of pure liquid well-posed."""
CHOKING_RATIO = 1.5
"""The nozzle is choked above this multiple of the condenser's pressure, so at every plant's minimum."""
MIXING_SHARE = 2e-3
"""Flows below this share of the pump's largest have no clear direction."""


class Equations(NamedTuple):
    rates: CellState
    outputs: Outputs
    equilibrium_densities: list[Expr]
    temperatures_K: list[Expr]
    outlet_quality: Expr
    """Above 1 for superheated vapour."""
    imbalances_W: list[Expr]
    """What each balance would have to store. They vanish in a steady state, more linearly than the rates."""


def equations(
    plant: Plant, fluid: WideFluid, state: CellState, inputs: Inputs, exhaust: Exhaust
) -> Equations:
    evaporator, pressure, walls = plant.evaporator, state.pressure_Pa, state.walls_K
    length = 1 / len(walls)
    volume = evaporator.fluid_volume_m3 * length
    isobar = WideIsobar(fluid, pressure)
    lift = pressure - plant.condenser.pressure_Pa
    head = ca.fmax(lift, 0) * isobar.pump_head_per_pressure
    points = [
        isobar.at(enthalpy) for enthalpy in (machines.pump_head(plant.pump, head), *state.enthalpies_J_kg)
    ]
    inlet, outlet = points[0], points[-1]
    cells = [
        cell(evaporator, isobar, length, *ends, wall)
        for ends, wall in zip(itertools.pairwise(points), walls, strict=True)
    ]

    # Mass: what a cell does not keep flows on, and what the nozzle does not pass raises the pressure.
    density_rates = [
        (each.equilibrium_density - density) / RELAXATION_S
        for each, density in zip(cells, state.densities_kg_m3, strict=True)
    ]
    flows = list(
        itertools.accumulate((-volume * rate for rate in density_rates), initial=inputs.pump_flow_kg_s)
    )
    outlet_flow = orifice_flow(plant, pressure, outlet.density)
    compliance = COMPLIANCE_KG_M3_PA * evaporator.fluid_volume_m3
    surplus = flows[-1] - outlet_flow
    pressure_rate = surplus / compliance
    masses = [volume * density for density in state.densities_kg_m3]
    masses[-1] += compliance * pressure

    # Energy: m dh/dt = advection + heat + V dp/dt.
    advection = _advection(points, flows, MIXING_SHARE * plant.limits.max_pump_flow_kg_s)
    fluid_heat = [carried + each.heat_from_wall for carried, each in zip(advection, cells, strict=True)]
    enthalpy_rates = [
        (heat + volume * pressure_rate) / mass for heat, mass in zip(fluid_heat, masses, strict=True)
    ]

    gains, exhaust_outlet = exhaust_heat_flows(
        evaporator, exhaust, inputs.bypass_valve, [length] * len(walls), walls
    )
    losses = [ambient_loss(evaporator, length, wall) for wall in walls]
    wall_heat = [
        gain - loss - each.heat_from_wall for gain, loss, each in zip(gains, losses, cells, strict=True)
    ]
    wall_rates = [heat / (evaporator.wall_capacity_J_K * length) for heat in wall_heat]

    drop = isobar.isentropic_drop(outlet.excess)
    power = machines.turbine_power(plant, outlet_flow, pressure, drop, ca.fmax(inputs.turbine_speed_rpm, 1))
    outputs = Outputs(
        pressure_Pa=pressure,
        outlet_temperature_K=isobar.saturation_temperature + outlet.above_saturation,
        superheat_K=outlet.above_saturation,
        turbine_power_W=ca.if_else(state.turbine_engaged > 0.5, power, 0),
        pump_power_W=machines.pump_power(plant.pump, inputs.pump_flow_kg_s, head),
        exhaust_outlet_temperature_K=exhaust_outlet,
        outlet_flow_kg_s=outlet_flow,
        exhaust_heat_W=sum(gains),
        ambient_loss_W=sum(losses),
        fluid_heat_W=outlet_flow * outlet.enthalpy - inputs.pump_flow_kg_s * inlet.enthalpy,
        fluid_mass_kg=sum(masses),
        stored_heat_J=_stored_heat(plant, state, masses),
    )
    return Equations(
        CellState(pressure_rate, 0, 0, enthalpy_rates, density_rates, wall_rates),
        outputs,
        [each.equilibrium_density for each in cells],
        [isobar.saturation_temperature + point.above_saturation for point in points[1:]],
        (outlet.enthalpy - isobar.bubble_enthalpy) / isobar.latent_heat,
        [surplus * isobar.latent_heat, *fluid_heat, *wall_heat],
    )


def orifice_flow(plant: Plant, pressure: Expr, density: Expr) -> Expr:
    """The choked nozzle's flow, which fades to 0 at the condenser's pressure and reverses below it."""
    condenser = plant.condenser.pressure_Pa
    pressure = ca.fmax(pressure, 0.01 * condenser)
    unchoked = ca.fmax(CHOKING_RATIO * condenser / pressure - 1, 0) / (CHOKING_RATIO - 1)
    return machines.nozzle_flow(plant.turbine, pressure, density) * (1 - unchoked**2)


def _advection(points: Sequence[Point], flows: Sequence[Expr], mixing_flow: Expr) -> list[Expr]:
    """The heat that each cell gains from fluid that enters it, at either end. What leaves changes nothing."""
    steps = [after.enthalpy - before.enthalpy for before, after in itertools.pairwise(points)]
    backward = [0, *((ca.sqrt(flow**2 + mixing_flow**2) - flow) / 2 for flow in flows[1:-1])]
    from_upstream = [
        -(flow + back) * step for flow, back, step in zip(flows[:-1], backward, steps, strict=True)
    ]
    from_downstream = [back * step for back, step in zip(backward[1:], steps[1:], strict=True)]
    return [first + second for first, second in zip(from_upstream, [*from_downstream, 0], strict=True)]


def _stored_heat(plant: Plant, state: CellState, masses: Sequence[Expr]) -> Expr:
    evaporator = plant.evaporator
    enthalpy = sum(mass * value for mass, value in zip(masses, state.enthalpies_J_kg, strict=True))
    mean_wall = sum(state.walls_K) / len(masses)
    wall = evaporator.wall_capacity_J_K * (mean_wall - evaporator.ambient_temperature_K)
    return enthalpy - state.pressure_Pa * evaporator.fluid_volume_m3 + wall
