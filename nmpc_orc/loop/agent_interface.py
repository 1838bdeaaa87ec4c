"""What a learning agent sees, and what its actions mean. The environment and `AgentController` both use this."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from nmpc_orc.controllers.cooling.loops import load
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.optimal.problem.scaling import physical_inputs
from nmpc_orc.plant.components.cooling import COOLING
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.plant.signals import USUAL_SURROUNDINGS, Inputs, Values
from nmpc_orc.support.errors import InputError

# The numbers in this file define observations and actions, on which users' trained policies rely. They must not change.
CLIP = 10.0
"""Each scaled value is clipped to this magnitude."""
_SUPERHEAT_SCALE_K = 20
_TEMPERATURE_SCALE_K = 100
_NO_LIMIT = 2
"""The scaled value that stands for no limit. Higher limits are capped at it."""
_FORECAST_LEADS_S = np.array([GRACE_S, 2 * GRACE_S, 3 * GRACE_S])
_BASIC_SIZE = 23
"""The number of values that every plant has, without the last inputs."""
_COOLING_SIZE = 15
"""The number of further values for a plant that declares a cooling limit, again without the last inputs."""
_TRAVEL_S, _VALVE_TRAVEL_S = 20.0, 10.0
"""The largest incremental action takes an input across its range in this time. The valve must meet power limits."""


class ObservationScaling(StrEnum):
    """`scaled` divides each signal by its size. `centred` gives its deviation from a usual value or from its limit."""

    SCALED = "scaled"
    CENTRED = "centred"


class ActionScaling(StrEnum):
    """An action is either each input's position in its range, or the rate at which that position changes."""

    ABSOLUTE = "absolute"
    INCREMENTAL = "incremental"


@dataclass(frozen=True)
class AgentInterface:
    """All the settings that decide what an agent's observations and actions mean. docs/gymnasium.md lists both."""

    sample_time_s: float
    observations: ObservationScaling
    actions: ActionScaling
    has_cooling: bool
    has_crankshaft: bool

    @property
    def action_size(self) -> int:
        return len(Inputs._fields) + self.has_cooling

    @property
    def observation_size(self) -> int:
        optional = self.has_cooling * _COOLING_SIZE + self.has_crankshaft * (1 + len(_FORECAST_LEADS_S))
        return _BASIC_SIZE + self.action_size + optional

    def check(self, context: Context) -> None:
        """Refuse a run in which the agent's observations or actions would mean something else than in training."""
        if context.sample_time_s != self.sample_time_s:
            raise InputError(
                f"The agent was trained with a sample time of {self.sample_time_s:g} s, but this run has "
                f"{context.sample_time_s:g} s. Set the controller's sample_time_s to {self.sample_time_s:g}."
            )
        if has_cooling(context.model) != self.has_cooling:
            kind = "with" if self.has_cooling else "without"
            raise InputError(
                f"The agent was trained on a plant {kind} a cooling system. Run it on such a plant."
            )

    def vector(self, seen: Observation, model: Model) -> np.ndarray:
        """The observation as the agent gets it. `model` is that of the controller's context."""
        inputs = [2 * position - 1 for position in _positions(seen.inputs, model)]
        basic_count = len(Inputs._fields)
        basic_values = _centred_values if self.observations == ObservationScaling.CENTRED else _scaled_values
        values = np.array(
            [
                *basic_values(seen, model, inputs[:basic_count]),
                *inputs[basic_count:],
                *(_cooling_values(seen, model) if self.has_cooling else ()),
                *(_usable_powers(seen, model.power_scale_W) if self.has_crankshaft else ()),
            ]
        )
        return np.minimum(np.maximum(values, -CLIP), CLIP, dtype=np.float32)

    def command(self, action: np.ndarray, last: Values, model: Model) -> Values:
        """The inputs that an action asks for, after the command `last`, within the ranges of this model's inputs."""
        try:
            values = np.asarray(action, dtype=float)
        except (TypeError, ValueError):
            values = np.array([])
        if values.shape != (self.action_size,) or not np.isfinite(values).all():
            raise InputError(f"An action is {self.action_size} finite numbers from -1 to 1, not {action!r}.")
        if self.actions == ActionScaling.ABSOLUTE:
            return physical_inputs(model, [(value + 1) / 2 for value in values.tolist()])
        travels_s = [_VALVE_TRAVEL_S if name == "bypass_valve" else _TRAVEL_S for name in last._fields]
        moves = values.clip(-1, 1) * self.sample_time_s / travels_s
        return physical_inputs(model, (moves + _positions(last, model)).clip(0, 1).tolist())


def has_cooling(model: Model) -> bool:
    return COOLING in model.layout.timed_limits


def _positions(inputs: Values, model: Model) -> list[float]:
    """Each input from 0 to 1 over its range."""
    return [(value - low) / (high - low) for value, low, high in zip(inputs, *model.input_range, strict=True)]


def _power_limits_W(seen: Observation) -> list[float]:
    """The power limit now, and the lowest in each period of the forecast."""
    ahead_W = seen.forecast.lowest_limit_W(_FORECAST_LEADS_S - GRACE_S, _FORECAST_LEADS_S)
    return [seen.power_limit_W, *ahead_W.tolist()]


def _scaled_values(seen: Observation, model: Model, inputs: list[float]) -> list[float]:
    """The values that every plant has, each divided by its size. `inputs` are the last ones, already scaled."""
    limits = model.plant.limits
    power_W = model.power_scale_W
    ahead = seen.forecast.exhaust(_FORECAST_LEADS_S)
    temperatures_K = (
        seen.outlet_temperature_K,
        seen.exhaust.temperature_K,
        *ahead.temperature_K.tolist(),
        *seen.state.walls_K,
    )
    flows_kg_s = (seen.exhaust.mass_flow_kg_s, *ahead.mass_flow_kg_s.tolist())
    reference_kg_s = model.plant.evaporator.exhaust_reference_flow_kg_s
    return [
        seen.pressure_Pa / limits.max_pressure_Pa,
        (seen.superheat_K - limits.min_superheat_K) / _SUPERHEAT_SCALE_K,
        seen.turbine_power_W / power_W,
        seen.state.liquid_length,
        seen.state.vapour_length,
        *inputs,
        *(flow / reference_kg_s for flow in flows_kg_s),
        *((value_K - limits.max_outlet_temperature_K) / _TEMPERATURE_SCALE_K for value_K in temperatures_K),
        *(min(limit_W / power_W, _NO_LIMIT) for limit_W in _power_limits_W(seen)),
        seen.state.excess_enthalpy_J_kg / model.fluid.range.max_excess_enthalpy_J_kg,
        seen.uncertainty.superheat_K,
    ]


def _centred_values(seen: Observation, model: Model, inputs: list[float]) -> list[float]:
    """The same signals in the same order, shifted and stretched so that each varies by about 1 around 0 on a drive.

    The margins to limits pass through asinh or tanh, which resolve them finely near the limit and compress them far
    from it. Forecasts are changes from the present value, so they are zero without a preview.
    """
    limits = model.plant.limits
    power_W = model.power_scale_W
    now, ahead = seen.exhaust, seen.forecast.exhaust(_FORECAST_LEADS_S)
    reference_kg_s = model.plant.evaporator.exhaust_reference_flow_kg_s
    saturation_K = seen.outlet_temperature_K - seen.superheat_K
    liquid_wall_K, boiling_wall_K, vapour_wall_K = (wall_K - saturation_K for wall_K in seen.state.walls_K)
    return [
        math.asinh((seen.pressure_Pa / limits.min_pressure_Pa - 1) / 0.25) - 2,
        math.asinh((seen.superheat_K - limits.min_superheat_K) / 5) - 1,
        (seen.turbine_power_W / power_W - 0.5) / 0.25,
        (seen.state.liquid_length - 0.35) / 0.1,
        (seen.state.vapour_length - 0.1) / 0.1,
        *inputs,
        (now.mass_flow_kg_s / reference_kg_s - 1) / 0.3,
        *((ahead.mass_flow_kg_s - now.mass_flow_kg_s) / reference_kg_s / 0.3).tolist(),
        math.asinh((limits.max_outlet_temperature_K - seen.outlet_temperature_K) / 10) - 2,
        (now.temperature_K - 600) / 40,
        *((ahead.temperature_K - now.temperature_K) / 40).tolist(),
        (liquid_wall_K + 25) / 10,
        (boiling_wall_K - 7) / 3,
        (vapour_wall_K - 90) / 30,
        *(
            math.tanh((limit_W - seen.turbine_power_W) / power_W / 0.1) - 1
            for limit_W in _power_limits_W(seen)
        ),
        (seen.state.excess_enthalpy_J_kg / model.fluid.range.max_excess_enthalpy_J_kg - 0.2) / 0.2,
        seen.uncertainty.superheat_K,
    ]


def _usable_powers(seen: Observation, scale_W: float) -> np.ndarray:
    """The usable power now and at the forecast's leads, scaled as the power limits are."""
    usable_W = np.append(seen.usable_power_W, seen.forecast.usable_power_W(_FORECAST_LEADS_S))
    return np.minimum(usable_W / scale_W, _NO_LIMIT)


def _cooling_values(seen: Observation, model: Model) -> list[float]:
    """The scaled values of the condenser, the coolant, the surroundings and the cooling limit."""
    assert model.condensing
    heat_W = model.size(COOLING.signal.scale)
    leads_s = _FORECAST_LEADS_S
    speeds, ambients = map(np.append, seen.surroundings, seen.forecast.surroundings(leads_s))
    limits_W = np.append(
        seen.cooling_limit_W, seen.forecast.lowest_cooling_limit_W(leads_s - GRACE_S, leads_s)
    )
    return [
        load(model, seen.condenser_pressure_Pa),
        seen.condenser_heat_W / heat_W,
        *speeds / USUAL_SURROUNDINGS.vehicle_speed_m_s,
        *(np.append(seen.coolant_temperature_K, ambients) - model.condensing.lowest_K) / _TEMPERATURE_SCALE_K,
        *np.minimum(limits_W / heat_W, _NO_LIMIT),
    ]
