"""Feedback for a cooling system. Each loop takes `Readings` or an `Observation`, and uses the sensors alone."""

import math

from nmpc_orc.codegen.algebra import (
    clip,
    expm1,
    is_finite,
    log,
    maximum,
    minimum,
    smallest,
    where,
)
from nmpc_orc.controllers.back_offs import Surprises
from nmpc_orc.controllers.cooling.economy import Economy
from nmpc_orc.controllers.feed_forward import FeedForward
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.plant.components.cooling import COOLING
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Values

APPROACH_S = 45.0
"""The time constant with which the condenser may near its limit: about twice the time that a cut of heat takes."""
_THERMOSTAT_BAND = 0.5  # of the way from the condenser's lowest pressure to its limit
_FULL_FAN = (0.7, 0.85)  # likewise: here the fan takes over from its economy, before any heat is bypassed
_FAN_GAIN_PER_K, _FAN_INTEGRAL_TIME_S, _LARGEST_FAN_TRIM = 0.015, 120.0, 0.15
_PRESSURE_BACK_OFF, _WARMING_FILTER_S = 0.05, 8.0
_HEAT_BACK_OFF, _HEAT_LEAD_S, _HEAT_SURPRISES = 0.02, 4.0, 1.0


def load(model: Model, pressure_Pa: float) -> float:
    """From 0 at the condenser's lowest pressure to 1 at its limit, and about linear in its temperature."""
    assert model.plant.cooling
    lowest_Pa = model.plant.condenser.pressure_Pa
    return log(maximum(pressure_Pa / lowest_Pa, 1)) / log(
        model.plant.cooling.max_condenser_pressure_Pa / lowest_Pa
    )


def thermostat(model: Model, now: Values) -> float:
    """The fan's speed under a controller that does not set it."""
    return minimum(load(model, now.condenser_pressure_Pa) / _THERMOSTAT_BAND, 1.0)


class FanLoop:
    """Maps give the coolant's set-point and a feed-forward, a PI trims that, and a high pressure overrides both."""

    def __init__(self, context: Context, table: FeedForward) -> None:
        self._context, self._economy = context, Economy(context, table)
        self.forget()

    def forget(self) -> None:
        self._trim = 0.0
        self._economy.forget()

    def speed(self, now: Values) -> float:
        step_s, mapped = self._context.sample_time_s, self._economy.at(now.condenser_heat_W, now.surroundings)
        proportional = _FAN_GAIN_PER_K * (now.coolant_temperature_K - mapped.coolant_K)
        wanted, pressed = (
            mapped.fan_speed + proportional + self._trim,
            load(self._context.model, now.condenser_pressure_Pa),
        )
        trim = self._trim + proportional * step_s / _FAN_INTEGRAL_TIME_S * (wanted > 0) * (
            wanted < 1
        )  # anti-windup
        self._trim = clip(trim, -_LARGEST_FAN_TRIM, _LARGEST_FAN_TRIM)
        start, full = _FULL_FAN
        return minimum(maximum(wanted, (pressed - start) / (full - start), 0.0), 1.0)


class PressureGuard:
    """The heat that the condenser may take, so that its pressure approaches the limit gently. Ask once a sample."""

    def __init__(self, context: Context) -> None:
        model = context.model
        assert model.condensing and model.plant.cooling
        self._context, self._span_K = context, model.condensing.limit_K - model.condensing.lowest_K
        self._capacity_J_K = sum(model.plant.cooling.capacities_J_K.values())
        self._set_point = load(
            model, (1 - _PRESSURE_BACK_OFF) * model.plant.cooling.max_condenser_pressure_Pa
        )
        self.forget()

    def forget(self) -> None:
        self._lagged_K = math.nan

    def permitted_W(self, now: Values) -> float:
        room_K = self._span_K * (self._set_point - load(self._context.model, now.condenser_pressure_Pa))
        step_s, lagged_K = (
            self._context.sample_time_s,
            where(is_finite(self._lagged_K), self._lagged_K, room_K),
        )
        warming_K_s = (lagged_K - room_K) / maximum(_WARMING_FILTER_S, step_s)
        self._lagged_K = lagged_K - warming_K_s * step_s
        # At its lowest pressure, the thermostat hides how cold the condenser is.
        is_cold = now.condenser_pressure_Pa < 1.02 * self._context.model.plant.condenser.pressure_Pa
        permitted_W = now.condenser_heat_W + self._capacity_J_K * (room_K / APPROACH_S - warming_K_s)
        return where(is_cold, math.inf, maximum(permitted_W, 0.0))


class HeatOverride:
    """How much of the vapour is too much for the cooling limit or the condenser's pressure. Ask once a sample."""

    def __init__(self, context: Context) -> None:
        cooling = context.model.plant.cooling
        assert cooling
        self._context, self._guard = context, PressureGuard(context)
        self._lag_s = cooling.condenser_capacity_J_K / cooling.condenser_conductance_W_K
        self._lag_s += context.conditions.sensor(COOLING.signal).lag_s

    def start(self, flow: float) -> None:
        self._flow = self._lagged_flow = flow
        self._guard.forget()

    def excesses(self, now: Observation, flow: float, surprises: Surprises) -> tuple[float, float]:
        """As shares, now and with a lead. `flow` is any signal in proportion to the vapour's."""
        step_s = self._context.sample_time_s
        before, self._flow, lagged = self._flow, flow, self._lagged_flow
        self._lagged_flow = lagged + ((flow + before) / 2 - lagged) * -expm1(-step_s / self._lag_s)
        # The measured heat is that of a few seconds ago. The flow shows what has come since.
        heat_W = maximum(now.condenser_heat_W, 1.0) * flow / self._lagged_flow
        limit_W = minimum(
            smallest(now.forecast.lowest_cooling_limit_W(0.0, COOLING.grace_s)), now.cooling_limit_W
        )
        back_off = _HEAT_BACK_OFF + _HEAT_SURPRISES * surprises.turbine_power_W / maximum(
            now.turbine_power_W, 1.0
        )
        permitted_W = minimum(maximum(1 - back_off, 0.5) * limit_W, self._guard.permitted_W(now))
        lead = maximum(
            1 + (_HEAT_LEAD_S + self._context.reaction_s - step_s) * (1 - before / flow) / step_s, 0.5
        )
        return maximum(1 - permitted_W / heat_W, -1.0), maximum(1 - permitted_W / heat_W / lead, -1.0)
