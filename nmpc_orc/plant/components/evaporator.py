"""The evaporator, with its bypass valve."""

from dataclasses import dataclass
from typing import Any

import casadi as ca

from nmpc_orc.plant.components import zones
from nmpc_orc.plant.components.component import Balances, Component, Variables
from nmpc_orc.plant.components.evaporator_parameters import EvaporatorParameters
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Actuator, Sensor, Signal
from nmpc_orc.plant.uncertainty import StateUncertainty, UncertainParameter

MIN_ZONE_LENGTH = 1e-3
"""A zone with a smaller fraction of the length counts as vanished, and the model then no longer holds."""

# Solvers and estimators keep the states within these ranges, where the equations can be evaluated.
_ZONE_RANGE = (2 * MIN_ZONE_LENGTH, 0.97)
_WALL_RANGE_K = (200.0, 1500.0)

PRESSURE = Signal(
    "pressure_Pa",
    "Pressure",
    "Pa",
    scale=lambda model: model.plant.limits.max_pressure_Pa / 6,
    range=(
        lambda model: 1.02 * model.fluid.range.min_pressure_Pa,
        lambda model: 0.98 * model.fluid.range.max_pressure_Pa,
    ),
    shown_in=("bar", 1e-5),
    sensor=Sensor(noise=0.003, bias=0.005, lag_s=0.1, dropout=0.01),
    uncertainty=StateUncertainty(process_noise=1e-3, initial_std=0.1),
)
_LIQUID_LENGTH = Signal(
    "liquid_length", "Liquid zone", scale=0.2, range=_ZONE_RANGE, shown_in=("share of length", 1),
    uncertainty=StateUncertainty(process_noise=1e-3),
)  # fmt: skip
_VAPOUR_LENGTH = Signal(
    "vapour_length", "Vapour zone", scale=0.1, range=_ZONE_RANGE, shown_in=("share of length", 1), is_small=True,
    uncertainty=StateUncertainty(process_noise=3e-3),
)  # fmt: skip
_EXCESS = Signal(
    "excess_enthalpy_J_kg",
    "Outlet enthalpy above the dew point",
    "J/kg",
    scale=lambda model: _largest_excess(model) / 8,
    range=(lambda model: 1e-3 * _largest_excess(model), lambda model: _largest_excess(model)),
    shown_in=("kJ/kg", 1e-3),
    is_small=True,
    uncertainty=StateUncertainty(process_noise=3e-3),
)
_WALLS = (
    Signal("liquid_wall_K", "Wall, liquid zone", "K", scale=20.0, range=_WALL_RANGE_K),
    Signal("two_phase_wall_K", "Wall, two-phase zone", "K", scale=20.0, range=_WALL_RANGE_K),
    Signal(
        "vapour_wall_K", "Wall, vapour zone", "K", scale=20.0, range=_WALL_RANGE_K,
        uncertainty=StateUncertainty(process_noise=1e-2, initial_std=0.5),
    ),
)  # fmt: skip
_OUTLET = Signal(
    "outlet_temperature_K", "Outlet temperature", "K", scale=10.0,
    sensor=Sensor(noise=0.3, bias=0.5, lag_s=1.5, dropout=0.01),
)  # fmt: skip
_SUPERHEAT = Signal("superheat_K", "Superheat", "K")
EXHAUST_FLOW = Signal(
    "exhaust_mass_flow_kg_s",
    "Exhaust flow",
    "kg/s",
    sensor=Sensor(noise=0.02, bias=0.03, lag_s=0.2, dropout=0.01),
)
_GAS_SENSOR = Sensor(noise=0.5, bias=2.0, lag_s=3.0, dropout=0.01)

SUPERHEAT = PathLimit(
    "superheat", "minimum superheat", _SUPERHEAT, -1, "limits.min_superheat_K",
    tolerance=0.5, needs_turbine=True,
)  # fmt: skip
TEMPERATURE = PathLimit(
    "outlet_temperature", "maximum outlet temperature", _OUTLET, +1, "limits.max_outlet_temperature_K",
    tolerance=1.0,
)  # fmt: skip
LOW_PRESSURE = PathLimit(
    "low_pressure", "minimum pressure", PRESSURE, -1, "limits.min_pressure_Pa",
    tolerance=0.01, is_relative=True, is_slow=True, needs_turbine=True,
)  # fmt: skip
HIGH_PRESSURE = PathLimit(
    "high_pressure", "maximum pressure", PRESSURE, +1, "limits.max_pressure_Pa",
    tolerance=0.01, is_relative=True, is_slow=True,
)  # fmt: skip


@dataclass(frozen=True)
class Evaporator(EvaporatorParameters, Component):
    """A moving-boundary model of a counter-flow tube, as in Vaupel et al. (2020).

    The tube has a liquid, a two-phase and a vapour zone. A zone of relative length l, mass M and enthalpy H, with
    the flows m_a and m_b across its moving ends, obeys

        dM/dt = m_a - m_b
        dH/dt - V l dp/dt = m_a h_a - m_b h_b + G l (T_wall - T)
        C l dT_wall/dt = Q_exhaust - G l (T_wall - T) - G_ambient l (T_wall - T_ambient) + what its ends carry

    in SI units. The volume V, the wall's capacity C and each conductance G are for the whole length.
    """

    states = (PRESSURE, _LIQUID_LENGTH, _VAPOUR_LENGTH, _EXCESS, *_WALLS)
    inputs = (
        Signal(
            "bypass_valve", "Bypass valve", range=("limits.min_bypass_valve", "limits.max_bypass_valve"),
            shown_in=("1: no bypass", 1), actuator=Actuator("valve", lag_s=0.3, rate_per_s=0.33),
        ),
    )  # fmt: skip
    disturbances = (
        EXHAUST_FLOW,
        Signal("exhaust_temperature_K", "Exhaust temperature", "K", sensor=_GAS_SENSOR),
    )
    outputs = (
        PRESSURE,
        _OUTLET,
        _SUPERHEAT,
        Signal("exhaust_outlet_temperature_K", "Exhaust outlet temperature", "K", 10.0, sensor=_GAS_SENSOR),
        Signal("outlet_flow_kg_s", "Outlet flow", "kg/s", total="mass_out_kg"),
        Signal("exhaust_heat_W", "Heat from the exhaust into the wall", "W", total="exhaust_heat_J"),
        Signal("ambient_loss_W", "Heat lost to the ambient", "W", total="ambient_loss_J"),
        Signal("fluid_heat_W", "Enthalpy flow out, less that in", "W", total="fluid_heat_J"),
        Signal("fluid_mass_kg", "Fluid in the evaporator", "kg"),
        Signal("stored_heat_J", "Internal energy of fluid and wall, from an arbitrary zero", "J"),
    )
    path_limits = (SUPERHEAT, TEMPERATURE, LOW_PRESSURE, HIGH_PRESSURE)
    uncertain_parameters = (
        UncertainParameter("evaporator.exhaust_conductance_W_K", "conductance", process_noise=2e-3),
        UncertainParameter("evaporator.liquid_conductance_W_K", "conductance", process_noise=1e-3),
        UncertainParameter("evaporator.two_phase_conductance_W_K", "conductance", process_noise=1e-3),
        UncertainParameter("evaporator.vapour_conductance_W_K", "conductance", process_noise=1e-3),
        UncertainParameter("evaporator.wall_capacity_J_K", "wall_capacity", process_noise=3e-4),
        # The heat capacity multiplies the exhaust's flow, so its estimate absorbs the bias of the flow sensor.
        UncertainParameter("evaporator.exhaust_heat_capacity_J_kg_K", None, process_noise=1e-3),
        UncertainParameter("evaporator.fluid_volume_m3", "fluid_volume"),
        UncertainParameter("evaporator.exhaust_flow_exponent", "flow_exponent"),
        UncertainParameter("evaporator.ambient_conductance_W_K", "ambient_loss"),
    )
    needs = ("heat",)

    def ports(self, v: Variables) -> dict[str, Expr]:
        isobar = Isobar(v.fluid, v.pressure_Pa)
        excess = v.excess_enthalpy_J_kg
        pressure_rise = v.pressure_Pa - v.plant.condenser.pressure_Pa
        return {
            "isobar": isobar,
            "superheat_K": isobar.superheat(excess),
            "outlet_temperature_K": isobar.saturation_temperature + isobar.superheat(excess),
            "outlet_density_kg_m3": isobar.vapour_density(excess),
            "outlet_enthalpy_J_kg": isobar.dew_enthalpy + excess,
            "isentropic_drop_J_kg": isobar.isentropic_drop(excess),
            "head_per_pressure": isobar.isentropic_pump_head / pressure_rise,
        }

    def balances(self, v: Variables) -> Balances:
        return zones.balances(self, v)

    def event_functions(self, v: Variables) -> dict[str, Expr]:
        liquid, two_phase, vapour = v.state.lengths
        relative_excess = v.excess_enthalpy_J_kg / v.fluid.range.max_excess_enthalpy_J_kg
        relative_temperature = v.outlet_temperature_K / v.fluid.range.max_temperature_K
        return {
            "the liquid zone vanished": liquid - MIN_ZONE_LENGTH,
            "the two-phase zone vanished": two_phase - MIN_ZONE_LENGTH,
            f"the vapour zone vanished: liquid reached the {v.plant.machine.table}": ca.fmin(
                vapour - MIN_ZONE_LENGTH, relative_excess
            ),
            **pressure_events(v),
            "the outlet temperature rose above the range of the property fits": 1 - relative_temperature,
        }


def pressure_events(v: Variables) -> dict[str, Expr]:
    """Return the event functions for the two ends of the pressure range of the property fits."""
    fit = v.fluid.range
    return {
        "pressure fell below the range of the property fits": v.pressure_Pa / fit.min_pressure_Pa - 1,
        "pressure rose above the range of the property fits": 1 - v.pressure_Pa / fit.max_pressure_Pa,
    }


def _largest_excess(model: Any) -> Expr:
    return model.fluid.range.max_excess_enthalpy_J_kg
