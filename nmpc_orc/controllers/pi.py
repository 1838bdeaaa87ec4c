"""The baseline: PI loops with steady-state feed-forward and overrides, on sensor readings alone."""

import math
from dataclasses import dataclass
from typing import Annotated

from annotated_types import Le

from nmpc_orc.controllers.feed_forward import feed_forward, wall_lag_s
from nmpc_orc.controllers.interface import Context, Controller, Observation
from nmpc_orc.plant.variables import Inputs
from nmpc_orc.support.definitions import Definition, NonNegative, Positive


@dataclass(frozen=True)
class PiSettings(Definition):
    """docs/controllers.md explains each. Pump gains are in shares of the pump's largest flow."""

    back_off_K: Annotated[NonNegative, Le(100)] = 8.0
    temperature_back_off_K: Annotated[NonNegative, Le(100)] = 8.0
    gain_per_K: Positive = 0.012
    integral_time_s: Positive = 40.0
    feed_forward_lag: Positive = 1.0
    feed_forward_lead: NonNegative = 0.2
    power_gain: Positive = 1.0
    power_integral_time_s: Positive = 15.0
    power_bypass_gain: NonNegative = 3.0
    bypass_gain_per_K: Positive = 0.03
    bypass_integral_time_s: Positive = 40.0


_LOOK_AHEAD_S = 14.0


class PiController(Controller):
    """The pump holds superheat unless power or pressure ask for less; the bypass guards the upper limits."""

    def __init__(self, settings: PiSettings) -> None:
        self.settings = settings

    def reset(self, context: Context) -> None:
        if getattr(self, "context", None) is not context:
            self._table = feed_forward(context.model)
        self.context = context
        self._running = False

    def step(self, observation: Observation) -> Inputs:
        ahead_s = _LOOK_AHEAD_S + 2 * self.context.sample_time_s
        limit_W = min(observation.power_limit_W, float(observation.forecast.lowest_limit_W(0.0, ahead_s)))
        power_W = observation.turbine_power_W
        # Relative, and kept finite for a limit of zero or none.
        excess = max(-1.0, (power_W - 0.995 * limit_W) / max(power_W, 1.0))
        if not self._running:
            self._take_over(observation)
        speed, unused = self._speed(observation, excess)
        return Inputs(self._pump_flow(observation, excess + unused), speed, self._valve(observation, excess))

    def _take_over(self, observation: Observation) -> None:
        """Start every loop at the present inputs, so that nothing jumps."""
        limits = self.context.limits
        self._running = True
        self._lagged_flow = self._steady_flow(observation)
        self._superheat_integral = observation.inputs.pump_flow_kg_s - self._lagged_flow
        self._power_integral = observation.inputs.pump_flow_kg_s
        self._bypass_integral = limits.max_bypass_valve - observation.inputs.bypass_valve
        self._target_K = max(observation.superheat_K, limits.min_superheat_K)
        self._detuning = 0.0

    def _steady_flow(self, observation: Observation) -> float:
        flow, temperature = observation.exhaust
        return self._table.pump_flow(flow * observation.inputs.bypass_valve, temperature)

    def _pump_flow(self, observation: Observation, power_excess: float) -> float:
        settings, limits, step_s = self.settings, self.context.limits, self.context.sample_time_s
        largest, lag_s = limits.max_pump_flow_kg_s, settings.feed_forward_lag * wall_lag_s(self.context.model)
        steady = self._steady_flow(observation)
        self._lagged_flow += (steady - self._lagged_flow) * (1 - math.exp(-step_s / lag_s))
        forward = self._lagged_flow + settings.feed_forward_lead * (steady - self._lagged_flow)

        # Cutting the pump first lowers superheat, so the set-point moves on a ramp.
        change = limits.min_superheat_K + settings.back_off_K - self._target_K
        self._target_K += _clip(change, -step_s, 0.5 * step_s)
        proportional = largest * settings.gain_per_K * (observation.superheat_K - self._target_K)
        for_superheat = forward + proportional + self._superheat_integral

        high_pressure = observation.pressure_Pa / limits.max_pressure_Pa - 0.93
        relief = -largest * settings.power_gain * max(power_excess, 2 * high_pressure)
        for_power = self._power_integral + relief
        # The deeper the cut, the deeper superheat first dips: cut only as far as its margin allows.
        spare_K = max(observation.superheat_K - limits.min_superheat_K, 0.5)
        floor = observation.inputs.pump_flow_kg_s - largest * 0.012 * spare_K * step_s
        flow = _clip(min(for_superheat, max(for_power, floor)), limits.min_pump_flow_kg_s, largest)

        # Anti-windup: a loop integrates only while the pump follows it.
        if flow == for_superheat:
            self._superheat_integral += proportional * step_s / settings.integral_time_s
        self._power_integral += (flow - self._power_integral) * min(
            1, step_s / settings.power_integral_time_s
        )
        return flow

    def _speed(self, observation: Observation, power_excess: float) -> tuple[float, float]:
        """The speed, which sheds excess power at once by leaving its optimum, and the share of power so shed."""
        limits, best = self.context.limits, self._table.best_speed(observation.pressure_Pa)
        worst = max(
            limits.min_turbine_speed_rpm, limits.max_turbine_speed_rpm, key=lambda end: abs(end - best)
        )
        most = (worst / best - 1) ** 2  # efficiency is about a parabola in speed
        self._detuning = _clip(self._detuning + 0.8 * power_excess, 0, most)
        speed = best * (1 + math.copysign(math.sqrt(self._detuning), worst - best))
        return _clip(speed, limits.min_turbine_speed_rpm, limits.max_turbine_speed_rpm), self._detuning

    def _valve(self, observation: Observation, power_excess: float) -> float:
        settings, limits = self.settings, self.context.limits
        hot_K = (
            observation.outlet_temperature_K
            - limits.max_outlet_temperature_K
            + settings.temperature_back_off_K
        )
        high_pressure = observation.pressure_Pa / limits.max_pressure_Pa - 0.96
        proportional = max(settings.bypass_gain_per_K * hot_K, 10 * high_pressure)
        widest = limits.max_bypass_valve - limits.min_bypass_valve
        self._bypass_integral += proportional * self.context.sample_time_s / settings.bypass_integral_time_s
        self._bypass_integral = _clip(self._bypass_integral, 0, widest)
        bypass = max(proportional + self._bypass_integral, settings.power_bypass_gain * power_excess)
        return limits.max_bypass_valve - _clip(bypass, 0, widest)


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
