"""The baseline: PI loops with steady-state feed-forward and overrides, on sensor readings alone."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Annotated

from annotated_types import Le

from nmpc_orc.controllers.feed_forward import feed_forward, wall_lag_s
from nmpc_orc.controllers.interface import Context, Controller, Observation
from nmpc_orc.plant.signals import Inputs
from nmpc_orc.support.definitions import Definition, NonNegative, Positive


@dataclass(frozen=True)
class PiParameters(Definition):
    """docs/controllers.md explains each. Pump gains are in shares of the pump's largest flow."""

    back_off_K: Annotated[NonNegative, Le(100)] = 10.0
    gain_per_K: Positive = 0.008
    integral_time_s: Positive = 66.0
    superheat_lead_s: NonNegative = 4.0
    feed_forward_lag: Positive = 0.83
    power_back_off: Annotated[NonNegative, Le(0.5)] = 0.02
    power_lead_s: NonNegative = 4.2
    power_gain: Positive = 0.34
    power_integral_time_s: Positive = 90.0
    power_bypass_gain: NonNegative = 12.0
    temperature_back_off_K: Annotated[NonNegative, Le(100)] = 6.0
    temperature_lead_s: NonNegative = 8.4
    bypass_gain_per_K: Positive = 0.043
    bypass_integral_time_s: Positive = 34.0


_LULL = 0.7  # a feed-forward below this share of the pump's flow is no error of the table
_LOOK_AHEAD_S = 10.0
_MOVE_PER_K_S = 0.012
_PUMP_PRESSURE, _BYPASS_PRESSURE = 0.93, 0.96  # shares of the maximum at which each override begins


class PiController(Controller):
    """The pump holds superheat unless power or pressure ask for less; the bypass guards the upper limits."""

    def __init__(self, parameters: PiParameters) -> None:
        self.parameters = parameters

    def reset(self, context: Context) -> None:
        if getattr(self, "context", None) is not context:
            self._table = feed_forward(context.model)
        self.context = context
        self._before: Observation | None = None

    def step(self, observation: Observation) -> Inputs:
        if self._before is None:
            self._take_over(observation)
        parameters, step_s = self.parameters, self.context.sample_time_s
        before, self._before = self._before or observation, observation

        def trend(reading: str) -> float:
            return (getattr(observation, reading) - getattr(before, reading)) / step_s

        limit_W = float(observation.forecast.lowest_limit_W(0.0, _LOOK_AHEAD_S + step_s))
        limit_W = (1 - parameters.power_back_off) * min(limit_W, observation.power_limit_W)
        # What the turbine would make at its best speed. Pressure shows where that is heading.
        potential_W = max(observation.turbine_power_W, 1.0) / (1 - self._shed[0])
        growth = parameters.power_lead_s * trend("pressure_Pa") / observation.pressure_Pa
        excess, coming = (max(-1.0, 1 - limit_W / potential_W / max(1 + g, 0.5)) for g in (0, growth))

        superheat_K = observation.superheat_K + parameters.superheat_lead_s * min(trend("superheat_K"), 0)
        outlet_K = observation.outlet_temperature_K + parameters.temperature_lead_s * trend(
            "outlet_temperature_K"
        )
        speed, authority = self._speed(observation, max(excess, coming))
        valve = self._valve(observation, outlet_K, coming - 0.5 * authority)
        return Inputs(self._pump_flow(observation, superheat_K, excess), speed, valve)

    def _take_over(self, observation: Observation) -> None:
        """Start every loop at the present inputs, so that nothing jumps."""
        limits = self.context.limits
        self._lagged_flow, pumped = self._steady_flow(observation), observation.inputs.pump_flow_kg_s
        if observation.time_s == 0 and self._lagged_flow < _LULL * pumped:
            # The plant was warmed by more exhaust than this. In the integral, the gap would flood it later.
            self._lagged_flow = pumped
        self._superheat_integral = pumped - self._lagged_flow
        self._bypass_integral = limits.max_bypass_valve - observation.inputs.bypass_valve
        # At the start of a run the set-point steps, so that its dip is over before the limits count.
        starting_K = limits.min_superheat_K + self.parameters.back_off_K * (observation.time_s == 0)
        self._target_K = max(observation.superheat_K, starting_K)
        self._nozzle_gain = observation.inputs.pump_flow_kg_s / _nozzle_signal(observation)
        samples_late = 1 + self.context.conditions.computing_delay
        self._shed = deque([0.0] * samples_late, maxlen=samples_late)

    def _steady_flow(self, observation: Observation) -> float:
        flow, temperature = observation.exhaust
        return self._table.pump_flow(flow * observation.inputs.bypass_valve, temperature)

    def _pump_flow(self, observation: Observation, superheat_K: float, power_excess: float) -> float:
        parameters, limits, step_s = self.parameters, self.context.limits, self.context.sample_time_s
        largest, lag_s = (
            limits.max_pump_flow_kg_s,
            parameters.feed_forward_lag * wall_lag_s(self.context.model),
        )
        self._lagged_flow += (self._steady_flow(observation) - self._lagged_flow) * (
            1 - math.exp(-step_s / lag_s)
        )

        # Cutting the pump first lowers superheat, so the set-point moves on a ramp.
        self._target_K += _clip(
            limits.min_superheat_K + parameters.back_off_K - self._target_K, -step_s, 0.5 * step_s
        )
        proportional = largest * parameters.gain_per_K * (superheat_K - self._target_K)
        for_superheat = self._lagged_flow + proportional + self._superheat_integral

        # Power is about proportional to the nozzle's flow, which the pump's flow approaches.
        excess = max(power_excess, 2 * (observation.pressure_Pa / limits.max_pressure_Pa - _PUMP_PRESSURE))
        outflow = self._nozzle_gain * _nozzle_signal(observation)
        for_power = outflow * (1 - parameters.power_gain * excess) if excess > -0.3 else math.inf
        # A move of the pump first takes the outlet the wrong way, so it is only as fast as the margins allow.
        reach = largest * _MOVE_PER_K_S * step_s / len(self._shed) ** 2
        floor = observation.inputs.pump_flow_kg_s - reach * max(
            observation.superheat_K - limits.min_superheat_K, 0.5
        )
        spare_K = limits.max_outlet_temperature_K - observation.outlet_temperature_K
        ceiling = observation.inputs.pump_flow_kg_s + reach * max(spare_K, 3)
        flow = _clip(min(for_superheat, max(for_power, floor), ceiling), limits.min_pump_flow_kg_s, largest)

        # Following the flow that was applied is this override's integral action, and cannot wind up.
        applied_gain = flow / _nozzle_signal(observation)
        self._nozzle_gain += (applied_gain - self._nozzle_gain) * min(
            1, step_s / parameters.power_integral_time_s
        )
        # Anti-windup: the loop integrates only while the pump follows it, and only errors near the set-point.
        if flow == for_superheat:
            band = largest * parameters.gain_per_K * parameters.back_off_K
            self._superheat_integral += min(proportional, band) * step_s / parameters.integral_time_s
        return flow

    def _speed(self, observation: Observation, power_excess: float) -> tuple[float, float]:
        """The speed, which sheds excess power at once by leaving its optimum, and the most that it can shed."""
        limits, best = self.context.limits, self._table.best_speed(observation.pressure_Pa)
        slowest, fastest = limits.min_turbine_speed_rpm, limits.max_turbine_speed_rpm
        worst = fastest if self._table.sheds_by_speeding_up else slowest
        authority = min((worst / best - 1) ** 2, 0.5)  # efficiency is about a parabola in speed
        self._shed.append(_clip(power_excess, 0, authority))
        return _clip(
            best * (1 + math.copysign(math.sqrt(self._shed[-1]), worst - best)), slowest, fastest
        ), authority

    def _valve(self, observation: Observation, outlet_K: float, power_excess: float) -> float:
        parameters, limits = self.parameters, self.context.limits
        hot_K = outlet_K - limits.max_outlet_temperature_K + parameters.temperature_back_off_K
        high_pressure = observation.pressure_Pa / limits.max_pressure_Pa - _BYPASS_PRESSURE
        proportional = max(parameters.bypass_gain_per_K * hot_K, 10 * high_pressure)
        widest = limits.max_bypass_valve - limits.min_bypass_valve
        self._bypass_integral += proportional * self.context.sample_time_s / parameters.bypass_integral_time_s
        self._bypass_integral = _clip(self._bypass_integral, 0, widest)
        bypass = max(proportional + self._bypass_integral, parameters.power_bypass_gain * power_excess)
        return limits.max_bypass_valve - _clip(bypass, 0, widest)


def _nozzle_signal(observation: Observation) -> float:
    """Proportional to the flow of an ideal gas through a choked nozzle."""
    return observation.pressure_Pa / math.sqrt(observation.outlet_temperature_K)


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
