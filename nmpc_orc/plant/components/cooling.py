"""The cooling system: a condenser whose pressure moves, a coolant loop, a radiator and a fan."""

from dataclasses import dataclass
from typing import Annotated, Any

import casadi as ca
from annotated_types import Le

from nmpc_orc.plant.components.component import Balances, Component, Variables
from nmpc_orc.plant.fluids.condensing import CondensingFit, WarmCondensate
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Actuator, Sensor, Signal, Values
from nmpc_orc.support.definitions import NonNegative, Positive

AIR_HEAT_CAPACITY_J_KG_K = 1005.0
THERMOSTAT_BAND_K = 0.5
"""Over about this much, the thermostat that holds the lowest pressure opens."""
COOLING_GRACE_S = 30.0
"""Only less vapour lowers the heat. That takes twice as long as to meet a power limit, and the condenser lags too."""

_COLDEST_K, _COLD = 150.0, "evaporator.ambient_temperature_K"
_RANGE_K = (_COLDEST_K, lambda model: model.condensing.highest_K)

FAN = Signal(
    "fan_speed", "Fan speed", range=(0.0, 1.0), actuator=Actuator("fan", lag_s=2.0, rate_per_s=0.2),
    has_convex_cost=True,
)  # fmt: skip
CONDENSER = Signal("condenser_temperature_K", "Condenser temperature", "K", 20.0, _RANGE_K, at_rest=_COLD)
COOLANT = Signal(
    "coolant_temperature_K", "Coolant temperature", "K", 20.0, _RANGE_K, at_rest=_COLD,
    sensor=Sensor(noise=0.2, bias=0.5, lag_s=2.0, dropout=0.01),
)  # fmt: skip
_PRESSURE = Signal(
    "condenser_pressure_Pa", "Condenser pressure", "Pa", "condenser.pressure_Pa", shown_in=("bar", 1e-5),
    sensor=Sensor(noise=0.003, bias=0.005, lag_s=0.1, dropout=0.01),
)  # fmt: skip
_HEAT = Signal(
    "condenser_heat_W", "Condenser heat", "W", lambda model: _heat_scale_W(model), shown_in=("kW", 1e-3),
    sensor=Sensor(noise=0.005, bias=0.01, lag_s=2.0, dropout=0.01), total="condenser_heat_J",
)  # fmt: skip

CONDENSER_PRESSURE = PathLimit(
    "condenser_pressure", "maximum condenser pressure", _PRESSURE, +1, "cooling.max_condenser_pressure_Pa", 0.01,
    is_relative=True, is_slow=True,
)  # fmt: skip
COOLING = PathLimit(
    "cooling", "cooling limit", _HEAT, +1, None, 0.02, is_relative=True, is_slow=True, grace_s=COOLING_GRACE_S
)


@dataclass(frozen=True)
class Cooling(Component):
    """The condenser at T_c takes all that the cycle does not turn into work, and passes it to the coolant at T_w:

        C_c dT_c/dt = fluid_heat - P_turbine + P_pump - G_c (T_c - T_w)
        C_w dT_w/dt = G_c (T_c - T_w) - m_air c_air (1 - exp(-G_r / (m_air c_air))) (T_w - T_ambient)
        m_air ** 2 = (ram_air vehicle_speed) ** 2 + (fan_air_flow fan_speed) ** 2 + draught ** 2
        P_fan = fan_power fan_speed ** 3

    in SI units. The fluid condenses at T_c. While that is too cold for the lowest pressure, a thermostat leads vapour
    round the cold surface and so holds that pressure.
    """

    condenser_conductance_W_K: Positive
    condenser_capacity_J_K: Positive
    max_condenser_pressure_Pa: Positive
    coolant_capacity_J_K: Positive
    radiator_conductance_W_K: Positive
    """At the reference flow of air; it scales with (flow / reference flow) ** exponent."""
    radiator_reference_flow_kg_s: Positive
    radiator_flow_exponent: Annotated[NonNegative, Le(1)]
    ram_air_kg_m: NonNegative
    draught_kg_s: Positive
    fan_air_flow_kg_s: NonNegative
    fan_power_W: NonNegative

    states = (CONDENSER, COOLANT)
    inputs = (FAN,)
    disturbances = (
        Signal(
            "vehicle_speed_m_s", "Vehicle speed", "m/s", shown_in=("km/h", 3.6), sensor=Sensor(0.005, 0.02, 0.2, 0.01)
        ),
        Signal("ambient_temperature_K", "Ambient temperature", "K", sensor=Sensor(0.1, 1.0, 10.0, 0.01)),
    )  # fmt: skip
    outputs = (
        _PRESSURE,
        _HEAT,
        COOLANT,
        Signal("fan_power_W", "Fan power", "W", total="fan_energy_J", net_power_sign=-1),
        Signal("radiator_heat_W", "Heat into the air", "W", total="radiator_heat_J"),
        Signal("cooling_stored_heat_J", "Heat in condenser and coolant, from an arbitrary zero", "J"),
    )
    path_limits = (CONDENSER_PRESSURE, COOLING)

    def ports(self, v: Variables) -> dict[str, Expr]:
        rise_K = condensing_rise_K(v.condensing, v.condenser_temperature_K)
        condensate = WarmCondensate(v.condensing, v.plant.condenser.pressure_Pa, rise_K)
        return {"condensate": condensate, "condenser_pressure_Pa": condensate.pressure_Pa}

    def laws(self, v: Variables) -> dict[str, Expr]:
        coolant_K = v.coolant_temperature_K
        return {
            "condenser_heat_W": self.condenser_conductance_W_K * (v.condenser_temperature_K - coolant_K),
            "radiator_heat_W": self.air_side_W_K(v.vehicle_speed_m_s, v.fan_speed)
            * (coolant_K - v.ambient_temperature_K),
            "fan_power_W": self.fan_W(v.fan_speed),
        }

    def balances(self, v: Variables) -> Balances:
        carried_W = v.outlet_flow_kg_s * v.outlet_enthalpy_J_kg - v.pump_flow_kg_s * v.inlet_enthalpy_J_kg
        heat_W = {
            CONDENSER.name: carried_W - v.turbine_power_W + v.pump_power_W - v.condenser_heat_W,
            COOLANT.name: v.condenser_heat_W - v.radiator_heat_W,
        }
        capacities, zero_K = self.capacities_J_K, v.condensing.lowest_K
        stored_J = sum(capacity * (getattr(v, name) - zero_K) for name, capacity in capacities.items())
        return Balances(
            {name: heat / capacities[name] for name, heat in heat_W.items()},
            list(heat_W.values()),
            {"cooling_stored_heat_J": stored_J},
        )

    def event_functions(self, v: Variables) -> dict[str, Expr]:
        share = v.condenser_temperature_K / v.condensing.highest_K
        return {"the condenser's pressure rose above the range of the property fits": 1 - share}

    def states_seen(self, readings: Values) -> dict[str, float]:
        coolant_K, heat_W = readings.coolant_temperature_K, readings.condenser_heat_W
        return {COOLANT.name: coolant_K, CONDENSER.name: coolant_K + heat_W / self.condenser_conductance_W_K}

    @property
    def capacities_J_K(self) -> dict[str, Expr]:
        return {CONDENSER.name: self.condenser_capacity_J_K, COOLANT.name: self.coolant_capacity_J_K}

    def air_side_W_K(self, vehicle_speed_m_s: Expr, fan_speed: Expr) -> Expr:
        """The radiator's heat for each kelvin that the coolant is above the ambient."""
        ram, fanned = self.ram_air_kg_m * vehicle_speed_m_s, self.fan_air_flow_kg_s * fan_speed
        flow = ca.sqrt(ram**2 + fanned**2 + self.draught_kg_s**2)
        relative_flow, capacity_rate = (
            flow / self.radiator_reference_flow_kg_s,
            flow * AIR_HEAT_CAPACITY_J_KG_K,
        )
        conductance = self.radiator_conductance_W_K * relative_flow**self.radiator_flow_exponent
        return capacity_rate * (1 - ca.exp(-conductance / capacity_rate))

    def fan_W(self, fan_speed: Expr) -> Expr:
        return self.fan_power_W * fan_speed**3


def condensing_rise_K(fit: CondensingFit, condenser_K: Expr) -> Expr:
    """Of the saturation temperature above that of the lowest pressure: never negative, and smooth."""
    above = (condenser_K - fit.lowest_K) / THERMOSTAT_BAND_K
    return THERMOSTAT_BAND_K * (ca.fmax(above, 0) + ca.log(1 + ca.exp(-ca.fabs(above))))


def _heat_scale_W(model: Any) -> Expr:
    """About the condenser's heat at the pump's largest flow."""
    return model.plant.limits.max_pump_flow_kg_s * model.fluid.dew_enthalpy[0]
