"""The evaporator, with its bypass valve."""

from dataclasses import dataclass
from typing import Annotated, Any

import casadi as ca
from annotated_types import Le

from nmpc_orc.plant.components import zones
from nmpc_orc.plant.components.component import Balances, Component, Variables
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Actuator, Sensor, Signal
from nmpc_orc.support.definitions import NonNegative, Positive

MIN_ZONE_LENGTH = 1e-3
"""A shorter zone has vanished, and the model no longer holds."""

_ZONE_RANGE, _WALL_RANGE_K = (2 * MIN_ZONE_LENGTH, 0.97), (200.0, 1500.0)

PRESSURE = Signal(
    "pressure_Pa", "Pressure", "Pa", lambda model: model.plant.limits.max_pressure_Pa / 6,
    (lambda model: 1.02 * model.fluid.range.min_pressure_Pa, lambda model: 0.98 * model.fluid.range.max_pressure_Pa),
    ("bar", 1e-5), sensor=Sensor(noise=0.003, bias=0.005, lag_s=0.1, dropout=0.01),
)  # fmt: skip
_EXCESS = Signal(
    "excess_enthalpy_J_kg", "Outlet enthalpy above the dew point", "J/kg", lambda model: _widest_excess(model) / 8,
    (lambda model: 1e-3 * _widest_excess(model), lambda model: _widest_excess(model)), ("kJ/kg", 1e-3), is_small=True,
)  # fmt: skip
_OUTLET = Signal("outlet_temperature_K", "Outlet temperature", "K", 10.0, sensor=Sensor(0.3, 0.5, 1.5, 0.01))
_SUPERHEAT = Signal("superheat_K", "Superheat", "K")
EXHAUST_FLOW = Signal("exhaust_mass_flow_kg_s", "Exhaust flow", "kg/s", sensor=Sensor(0.02, 0.03, 0.2, 0.01))
_GAS_SENSOR = Sensor(noise=0.5, bias=2.0, lag_s=3.0, dropout=0.01)

SUPERHEAT = PathLimit(
    "superheat", "minimum superheat", _SUPERHEAT, -1, "limits.min_superheat_K", 0.5, needs_turbine=True
)
TEMPERATURE = PathLimit(
    "outlet_temperature", "maximum outlet temperature", _OUTLET, +1, "limits.max_outlet_temperature_K", 1.0
)
LOW_PRESSURE = PathLimit(
    "low_pressure", "minimum pressure", PRESSURE, -1, "limits.min_pressure_Pa", 0.01,
    is_relative=True, is_slow=True, needs_turbine=True,
)  # fmt: skip
HIGH_PRESSURE = PathLimit(
    "high_pressure",
    "maximum pressure",
    PRESSURE,
    +1,
    "limits.max_pressure_Pa",
    0.01,
    is_relative=True,
    is_slow=True,
)


@dataclass(frozen=True)
class Evaporator(Component):
    """A counter-flow tube with a liquid, a two-phase and a vapour zone, as in Vaupel et al. (2020).

    A zone of relative length l, with the flows m_a and m_b across its moving ends, obeys

        dM/dt = m_a - m_b
        dH/dt - V l dp/dt = m_a h_a - m_b h_b + G l (T_wall - T)
        C l dT_wall/dt = Q_exhaust - G l (T_wall - T) - G_ambient l (T_wall - T_ambient) + what its ends carry

    in SI units. Each conductance G is for the whole length.
    """

    fluid_volume_m3: Positive
    wall_capacity_J_K: Positive
    liquid_conductance_W_K: Positive
    two_phase_conductance_W_K: Positive
    vapour_conductance_W_K: Positive
    exhaust_conductance_W_K: Positive
    """At the reference flow; it scales with (flow / reference flow) ** exponent."""
    exhaust_reference_flow_kg_s: Positive
    exhaust_flow_exponent: Annotated[NonNegative, Le(1)]
    exhaust_heat_capacity_J_kg_K: Positive
    ambient_conductance_W_K: NonNegative
    ambient_temperature_K: Positive

    states = (
        PRESSURE,
        Signal("liquid_length", "Liquid zone", "", 0.2, _ZONE_RANGE, ("share of length", 1)),
        Signal("vapour_length", "Vapour zone", "", 0.1, _ZONE_RANGE, ("share of length", 1), is_small=True),
        _EXCESS,
        Signal("liquid_wall_K", "Wall, liquid zone", "K", 20.0, _WALL_RANGE_K),
        Signal("two_phase_wall_K", "Wall, two-phase zone", "K", 20.0, _WALL_RANGE_K),
        Signal("vapour_wall_K", "Wall, vapour zone", "K", 20.0, _WALL_RANGE_K),
    )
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

    def ports(self, v: Variables) -> dict[str, Expr]:
        isobar, excess = Isobar(v.fluid, v.pressure_Pa), v.excess_enthalpy_J_kg
        return {
            "isobar": isobar,
            "superheat_K": isobar.superheat(excess),
            "outlet_temperature_K": isobar.saturation_temperature + isobar.superheat(excess),
            "outlet_density_kg_m3": isobar.vapour_density(excess),
            "outlet_enthalpy_J_kg": isobar.dew_enthalpy + excess,
            "fullest_drop_J_kg": isobar.isentropic_drop(excess),
            "head_per_pressure": isobar.isentropic_pump_head
            / (v.pressure_Pa - v.plant.condenser.pressure_Pa),
        }

    def balances(self, v: Variables) -> Balances:
        return zones.balances(self, v)

    def event_functions(self, v: Variables) -> dict[str, Expr]:
        (liquid, two_phase, vapour), fit = v.state.lengths, v.fluid.range
        dryness = v.excess_enthalpy_J_kg / fit.max_excess_enthalpy_J_kg
        warmth = v.outlet_temperature_K / fit.max_temperature_K
        return {
            "the liquid zone vanished": liquid - MIN_ZONE_LENGTH,
            "the two-phase zone vanished": two_phase - MIN_ZONE_LENGTH,
            "the vapour zone vanished: liquid reached the turbine": ca.fmin(
                vapour - MIN_ZONE_LENGTH, dryness
            ),
            **pressure_events(v),
            "the outlet temperature rose above the range of the property fits": 1 - warmth,
        }


def pressure_events(v: Variables) -> dict[str, Expr]:
    fit = v.fluid.range
    return {
        "pressure fell below the range of the property fits": v.pressure_Pa / fit.min_pressure_Pa - 1,
        "pressure rose above the range of the property fits": 1 - v.pressure_Pa / fit.max_pressure_Pa,
    }


def _widest_excess(model: Any) -> Expr:
    return model.fluid.range.max_excess_enthalpy_J_kg
