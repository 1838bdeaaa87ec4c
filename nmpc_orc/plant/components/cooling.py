"""The cooling system: a condenser whose pressure moves, a coolant loop, a radiator and a fan."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import casadi as ca
from annotated_types import Le

from nmpc_orc.plant.components.component import Balances, Component, Variables
from nmpc_orc.plant.components.evaporator_parameters import AMBIENT_KEY
from nmpc_orc.plant.fluids.condensing import CondensingFit, WarmCondensate
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import AMBIENT_TEMPERATURE, VEHICLE_SPEED, Actuator, Sensor, Signal, Values
from nmpc_orc.plant.uncertainty import StateUncertainty, UncertainParameter
from nmpc_orc.support.definitions import NonNegative, Positive

AIR_HEAT_CAPACITY_J_KG_K = 1005.0
THERMOSTAT_BAND_K = 0.5
"""The temperature band over which the thermostat that holds the lowest pressure opens."""
COOLING_GRACE_S = 30.0
"""The grace period of a cooling limit.

Only a smaller vapour flow lowers the condenser's heat. That takes twice as long as meeting a power limit does, and the
condenser's own lag adds to it.
"""

# The lower end is far below any ambient temperature, and the upper end is where the property fits end.
_RANGE_K = (150.0, lambda model: model.condensing.highest_K)

FAN = Signal(
    "fan_speed", "Fan speed", range=(0.0, 1.0), actuator=Actuator("fan", lag_s=2.0, rate_per_s=0.2),
    has_convex_cost=True,
)  # fmt: skip
CONDENSER = Signal(
    "condenser_temperature_K", "Condenser temperature", "K", scale=20.0, range=_RANGE_K, at_rest=AMBIENT_KEY,
    uncertainty=StateUncertainty(process_noise=1e-3, initial_std=0.1),
)  # fmt: skip
COOLANT = Signal(
    "coolant_temperature_K", "Coolant temperature", "K", scale=20.0, range=_RANGE_K, at_rest=AMBIENT_KEY,
    sensor=Sensor(noise=0.2, bias=0.5, lag_s=2.0, dropout=0.01),
    uncertainty=StateUncertainty(process_noise=2e-3, initial_std=0.05),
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
    "condenser_pressure", "maximum condenser pressure", _PRESSURE, +1, "cooling.max_condenser_pressure_Pa",
    tolerance=0.01, is_relative=True, is_slow=True,
)  # fmt: skip
COOLING = PathLimit(
    "cooling", "cooling limit", _HEAT, +1, level=None,
    tolerance=0.02, is_relative=True, is_slow=True, grace_s=COOLING_GRACE_S,
)  # fmt: skip


@dataclass(frozen=True)
class Cooling(Component):
    """Two lumped thermal masses in series: the condenser at T_c, and the coolant at T_w.

    The condenser takes all heat that the cycle does not turn into work. With capacities C and conductances G,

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
    """The value at the reference flow of air. It scales with (flow / reference flow) ** exponent."""
    radiator_reference_flow_kg_s: Positive
    radiator_flow_exponent: Annotated[NonNegative, Le(1)]
    ram_air_kg_m: NonNegative
    """The flow of air through the radiator, in kg/s, for each m/s of the vehicle's speed."""
    draught_kg_s: Positive
    """The flow of air when vehicle and fan stand still."""
    fan_air_flow_kg_s: NonNegative
    fan_power_W: NonNegative
    """The fan's flow and power are those at its highest speed."""

    states = (CONDENSER, COOLANT)
    inputs = (FAN,)
    disturbances = (VEHICLE_SPEED, AMBIENT_TEMPERATURE)
    outputs = (
        _PRESSURE,
        _HEAT,
        COOLANT,
        Signal(
            "fan_power_W", "Fan power", "W", total="fan_energy_J", net_power_sign=-1, heat_budget_entry="fan"
        ),
        Signal("radiator_heat_W", "Heat into the air", "W", total="radiator_heat_J"),
        Signal("cooling_stored_heat_J", "Heat in condenser and coolant, from an arbitrary zero", "J"),
    )
    path_limits = (CONDENSER_PRESSURE, COOLING)
    uncertain_parameters = (
        UncertainParameter("cooling.condenser_conductance_W_K", "conductance", process_noise=1e-3),
        UncertainParameter("cooling.radiator_conductance_W_K", "conductance", process_noise=4e-3),
    )
    needs = ("cooling",)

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
        capacities = self.capacities_J_K
        zero_K = v.condensing.lowest_K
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
        coolant_K = readings.coolant_temperature_K
        condenser_K = coolant_K + readings.condenser_heat_W / self.condenser_conductance_W_K
        return {COOLANT.name: coolant_K, CONDENSER.name: condenser_K}

    def outputs_from_inputs(self, inputs: Mapping[str, float]) -> dict[str, float]:
        return {"fan_power_W": self.fan_W(inputs[FAN.name])}

    @property
    def capacities_J_K(self) -> dict[str, Expr]:
        return {CONDENSER.name: self.condenser_capacity_J_K, COOLANT.name: self.coolant_capacity_J_K}

    def air_side_W_K(self, vehicle_speed_m_s: Expr, fan_speed: Expr) -> Expr:
        """Return the radiator's heat per kelvin of coolant above the ambient, by the effectiveness-NTU method."""
        ram_flow = self.ram_air_kg_m * vehicle_speed_m_s
        fan_flow = self.fan_air_flow_kg_s * fan_speed
        flow = ca.sqrt(ram_flow**2 + fan_flow**2 + self.draught_kg_s**2)
        relative_flow = flow / self.radiator_reference_flow_kg_s
        capacity_rate = flow * AIR_HEAT_CAPACITY_J_KG_K
        conductance = self.radiator_conductance_W_K * relative_flow**self.radiator_flow_exponent
        return capacity_rate * (1 - ca.exp(-conductance / capacity_rate))

    def fan_W(self, fan_speed: Expr) -> Expr:
        return self.fan_power_W * fan_speed**3


def condensing_rise_K(fit: CondensingFit, condenser_K: Expr) -> Expr:
    """Return how far the saturation temperature is above that of the lowest pressure.

    This is a softplus function of the condenser's temperature, so it is smooth and never negative.
    """
    above = (condenser_K - fit.lowest_K) / THERMOSTAT_BAND_K
    return THERMOSTAT_BAND_K * (ca.fmax(above, 0) + ca.log(1 + ca.exp(-ca.fabs(above))))


def _heat_scale_W(model: Any) -> Expr:
    """Return roughly the condenser's heat at the pump's largest flow."""
    return model.plant.limits.max_pump_flow_kg_s * model.fluid.dew_enthalpy[0]
