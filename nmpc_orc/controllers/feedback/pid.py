"""Plain feedback. The pump holds superheat unless power or pressure ask for less; the bypass guards upper limits."""

import math
from typing import NamedTuple

from nmpc_orc.codegen.algebra import (
    clip,
    exp,
    maximum,
    minimum,
    smallest,
    sqrt,
    where,
)
from nmpc_orc.controllers.back_offs import Surprises
from nmpc_orc.controllers.cooling.loops import HeatOverride
from nmpc_orc.controllers.feed_forward import VALVE_EXPONENT, feed_forward
from nmpc_orc.controllers.feedback.gains import Gains, PiParameters
from nmpc_orc.controllers.interface import Context, Controller, Observation
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.plant.signals import Inputs, Values

_LOOK_AHEAD_S = 10.0
_PUMP_PRESSURE, _BYPASS_PRESSURE = 0.93, 0.96  # shares of the maximum at which each override begins
_LOW_PRESSURE = 1.18  # times the minimum: no cut for power takes it lower

# The overrides' shape, in units of the plant's own response. Fitted with the defaults: docs/controllers.md says how.
_SUPERHEAT_SURPRISES, _POWER_SURPRISES = 2.35, 1.0  # in each back-off: the pump is slow, and speed is not
_LARGEST_BACK_OFF = 0.48  # of the room between the minimum superheat and the maximum temperature
_BACK_OFF_FALL_K_S, _BACK_OFF_RISE_K_S = 0.3, 0.5
_FREE_DIP_K, _COUNTED_DIP_K = 2.0, 0.2  # below the minimum superheat, as the back-off is first built
_PUMP_REACHES, _VALVE_REACHES = 1.74, 1.31  # how much of the spare superheat a cut for power may take
_KEPT_K = 0.5  # of superheat, which no such cut may take
_GIVE_BACK = 4.0  # below that, the bypass gives heat back so many times as fast as it took it
_OUT_OF_REACH = 0.4  # an excess of power that no haste removes in time, and so is worth less risk
_BYPASS_FROM, _PUMP_KICK_FROM = 0.48, 1.36  # the coming excess of power, over what the speed can shed
_PUMP_KICK, _BYPASS_RELEASE = 1.35, 0.42
_POWER_NEAR, _POWER_FAR = -0.3, -0.9  # excesses below which pump and bypass ignore the limit
_HOT_MARGIN_K, _HOT_LEAD_S, _HOT_FLOW_PER_K = 0.3, 6.2, 0.012  # near the temperature limit the pump must rise
_LARGEST_RISE_PER_K = 0.03  # of the pump's largest flow, for each kelvin below the temperature limit
_BYPASS_INTEGRALS = (-0.3, 0.7)
_RESET = 0.4  # of the integral time
_WARMING_FILTER_S, _HEAT_FILTER_S = 2.9, 8.0


class _Readings(NamedTuple):
    pressure_Pa: float
    outlet_temperature_K: float
    superheat_K: float

    @classmethod
    def of(cls, observation: Observation) -> "_Readings":
        return cls(observation.pressure_Pa, observation.outlet_temperature_K, observation.superheat_K)


class _Errors(NamedTuple):
    superheat_K: float
    """Above the limit, with the loop's lead."""
    spare_superheat_K: float
    """What a cut for power may take, by the time that the next command takes effect."""
    power: float
    """The share of what the turbine could make that it must not; negative while there is room."""
    soon_power: float
    coming_power: float
    """Likewise at the next sample, and with the loop's lead."""
    spare_pressure: float
    """The share of the pressure that a cut for power may take."""
    hot_K: float
    """Above the bypass's set-point, with the loop's lead."""
    soon_hot_K: float
    """Above the temperature at which the pump may no longer be cut."""


class PidController(Controller):
    """It never reads the exhaust. The methods that a feed-forward can improve on are public."""

    def __init__(self, parameters: PiParameters) -> None:
        self.parameters = parameters

    def reset(self, context: Context) -> None:
        if getattr(self, "context", None) is not context:
            self.prepare(context)
        self._has_taken_over = False

    def prepare(self, context: Context) -> None:
        """All that follows from the plant alone."""
        self.context, self.table = context, feed_forward(context.model)
        self.gains = Gains(self.parameters, context, self.table)
        self._heat_override = HeatOverride(context) if context.model.plant.cooling else None

    def step(self, observation: Observation) -> Values:
        if not self._has_taken_over:
            self.take_over(observation)
            self._has_taken_over = True
        return self.act(observation)

    def act(self, observation: Observation) -> Values:
        """This and `take_over` are also traced, as an NMPC's fallback."""
        surprises = self.surprises(observation)
        errors, outflow = (
            self._errors(observation, surprises),
            self._nozzle_gain * _nozzle_signal(observation),
        )
        speed, authority = self._speed(observation, maximum(errors.power, errors.soon_power))
        if self._heat_override:  # too much heat is met like too much power that the speed cannot shed
            excess, coming = self._heat_override.excesses(observation, _nozzle_signal(observation), surprises)
            authority = where(coming > errors.coming_power - authority, 0.0, authority)
            errors = errors._replace(
                power=maximum(errors.power, excess), coming_power=maximum(errors.coming_power, coming)
            )
        held = self._flow_for_superheat(observation, errors, surprises)
        flow = self._pump_flow(observation, errors, held, outflow, authority)
        is_held_back = (flow < minimum(held, self.context.limits.max_pump_flow_kg_s)) * (
            errors.power > _POWER_NEAR
        )
        carried_W = self.carried_W((flow + outflow) / 2, is_held_back)
        return Inputs(flow, speed, self._valve(observation, errors, carried_W, authority))

    def take_over(self, observation: Observation) -> None:
        """Start every loop at the present inputs."""
        gains, pumped = self.gains, observation.inputs.pump_flow_kg_s
        self._start_s, self._warming_K_s = observation.time_s, 0.0
        self.base_flow, self._flow_integral, self._flow_error = pumped, 0.0, 0.0
        self._is_overridden, self._before = 0.0, _Readings.of(observation)
        if self._heat_override:
            self._heat_override.start(_nozzle_signal(observation))
        self.bypass_integral = minimum(
            1 - observation.inputs.bypass_valve ** (1 / VALVE_EXPONENT), _BYPASS_INTEGRALS[1]
        )
        self._passed_W = self.heat_W(observation, observation.inputs.bypass_valve)
        self._nozzle_gain = pumped / _nozzle_signal(observation)
        self._shed = (0.0,) * (
            1 + self.context.conditions.computing_delay
        )  # by the commands still on their way
        # Raising the set-point first lowers superheat. That is free while it is over before the limits count.
        self.is_dip_free = 1.0 * (
            observation.time_s + 1.2 * gains.inverse_time_s + self.context.reaction_s < GRACE_S + 1
        )
        self._back_off_K = spare_K = maximum(observation.superheat_K - self.context.limits.min_superheat_K, 0)
        dip_K = spare_K / 2 + where(self.is_dip_free, _FREE_DIP_K, _COUNTED_DIP_K)
        self._first_back_off_K = spare_K + dip_K / (gains.pump_kg_s_K * gains.dip_K_s_kg)

    def surprises(self, observation: Observation) -> Surprises:
        """Asked once a sample. They widen the back-offs."""
        return Surprises(self.gains.surprise_K)

    def expected_flow(self, observation: Observation) -> float:
        """Asked once a sample. The superheat loop adds to it."""
        # External reset: the loop resumes from the flow that an override has led to.
        lacking = observation.inputs.pump_flow_kg_s - self.base_flow - self._flow_integral
        share = minimum(1, self.context.sample_time_s / (_RESET * self.gains.integral_time_s))
        self.base_flow += self._is_overridden * lacking * share
        return self.base_flow

    def heat_W(self, observation: Observation, valve: float) -> float:
        """What passes the bypass at this position."""
        return self.carried_W(0.0, False) * valve ** (1 / VALVE_EXPONENT)

    def carried_W(self, flow_kg_s: float, is_held_back: bool) -> float:
        """The heat that the bypass lets pass while the outlet temperature is at its set-point."""
        return self.gains.carried_J_kg * self.context.limits.max_pump_flow_kg_s

    def _errors(self, now: Observation, surprises: Surprises) -> _Errors:
        parameters, gains, limits = self.parameters, self.gains, self.context.limits
        step_s, reaction_s = self.context.sample_time_s, self.context.reaction_s
        before, self._before, late_s = self._before, _Readings.of(now), reaction_s - step_s

        limit_W = minimum(
            smallest(now.forecast.lowest_limit_W(0.0, _LOOK_AHEAD_S + step_s)), now.power_limit_W
        )
        limit_W = maximum(
            (1 - parameters.power_back_off) * limit_W - _POWER_SURPRISES * surprises.turbine_power_W,
            limit_W / 2,
        )
        # What the turbine would make at its best speed. Pressure shows where that is heading.
        potential_W = maximum(now.turbine_power_W, 1.0) / (1 - self._shed[0])
        growth_per_s = (1 - before.pressure_Pa / now.pressure_Pa) / step_s
        power, soon_power, coming_power = (
            maximum(-1.0, 1 - limit_W / potential_W / maximum(1 + lead_s * growth_per_s, 0.5))
            for lead_s in (0, reaction_s, parameters.power_lead_s + late_s)
        )

        coming_Pa = now.pressure_Pa * maximum(1 + parameters.power_lead_s * growth_per_s, 0.5)
        spare_pressure = 1 - _LOW_PRESSURE * limits.min_pressure_Pa / coming_Pa

        falling_K_s = minimum(now.superheat_K - before.superheat_K, 0) / step_s
        above_K = now.superheat_K - limits.min_superheat_K
        superheat_K = above_K + parameters.superheat_lead_s * falling_K_s
        spare_K = above_K + reaction_s * falling_K_s - _KEPT_K
        spare_K *= where(spare_K > 0, clip(1 - 3 * (power - _OUT_OF_REACH), 0.4, 1), _GIVE_BACK)

        warming_K_s = (now.outlet_temperature_K - before.outlet_temperature_K) / step_s
        self._warming_K_s += (warming_K_s - self._warming_K_s) * minimum(
            1, step_s / (_WARMING_FILTER_S * gains.slowness)
        )
        beyond_K = now.outlet_temperature_K - limits.max_outlet_temperature_K
        hot_K = beyond_K + parameters.temperature_back_off_K + surprises.outlet_temperature_K
        hot_K += (gains.temperature_lead_s + late_s) * self._warming_K_s
        soon_hot_K = (
            beyond_K + _HOT_MARGIN_K + (_HOT_LEAD_S * gains.slowness + late_s) * maximum(warming_K_s, 0)
        )
        return _Errors(
            superheat_K, spare_K, power, soon_power, coming_power, spare_pressure, hot_K, soon_hot_K
        )

    def _flow_for_superheat(self, now: Observation, errors: _Errors, surprises: Surprises) -> float:
        gains, limits, step_s = self.gains, self.context.limits, self.context.sample_time_s
        room_K = (
            limits.max_outlet_temperature_K
            - now.outlet_temperature_K
            + now.superheat_K
            - limits.min_superheat_K
        )
        needed_K = maximum(gains.back_off_K, _SUPERHEAT_SURPRISES * surprises.superheat_K)
        wanted_K = maximum(self.parameters.back_off_K, minimum(needed_K, _LARGEST_BACK_OFF * room_K))
        change_K_s = clip((wanted_K - self._back_off_K) / step_s, -_BACK_OFF_FALL_K_S, _BACK_OFF_RISE_K_S)
        is_gradual = (now.time_s > 0) * (self._back_off_K < 2 * wanted_K)
        wanted_K = where(is_gradual, self._back_off_K + change_K_s * step_s, wanted_K)
        # A set-point that grows exponentially, and more slowly than the inverse response, causes no dip.
        growth = exp(minimum((now.time_s - self._start_s) / (2.5 * gains.inverse_time_s), 20))
        self._back_off_K = minimum(wanted_K, self._first_back_off_K * growth)
        self._flow_error = gains.pump_kg_s_K * (errors.superheat_K - self._back_off_K)
        return self.expected_flow(now) + self._flow_error + self._flow_integral

    def _pump_flow(
        self, now: Observation, errors: _Errors, held: float, outflow: float, authority: float
    ) -> float:
        parameters, gains, limits, step_s = (
            self.parameters,
            self.gains,
            self.context.limits,
            self.context.sample_time_s,
        )
        pumped, largest = now.inputs.pump_flow_kg_s, limits.max_pump_flow_kg_s
        # Power is about proportional to the nozzle's flow, which the pump's flow approaches.
        excess = maximum(errors.power, 2 * (now.pressure_Pa / limits.max_pressure_Pa - _PUMP_PRESSURE))
        cut = parameters.power_gain * excess + _PUMP_KICK * maximum(
            errors.coming_power - _PUMP_KICK_FROM * authority, 0
        )
        for_power = where(
            excess > _POWER_NEAR, outflow * (1 - minimum(cut, 2 * errors.spare_pressure)), math.inf
        )
        # Safety first. A cut lowers superheat at first and raises the temperature later; a rise does the reverse.
        floor = maximum(
            pumped - _PUMP_REACHES * gains.pump_reach_kg_s_K * maximum(errors.spare_superheat_K, 0),
            outflow * (1 + _HOT_FLOW_PER_K / gains.slowness**1.5 * errors.soon_hot_K),
        )
        spare_K = maximum(limits.max_outlet_temperature_K - now.outlet_temperature_K, 3)
        ceiling = (
            pumped
            + minimum(gains.pump_reach_kg_s_K / gains.samples_late, _LARGEST_RISE_PER_K * largest) * spare_K
        )
        # It lowers the pressure at first, too.
        ceiling = minimum(
            ceiling, pumped + largest * maximum(2 * (1 - limits.min_pressure_Pa / now.pressure_Pa), 0.05)
        )
        flow = clip(minimum(held, maximum(for_power, floor), ceiling), limits.min_pump_flow_kg_s, largest)

        # Following the flow that was applied is this override's integral action, and cannot wind up.
        share = minimum(1, step_s / parameters.power_integral_time_s)
        self._nozzle_gain += (flow / _nozzle_signal(now) - self._nozzle_gain) * share
        # Anti-windup: the loop integrates only while the pump follows it, and only errors near the set-point.
        self._is_overridden = 1.0 * (flow != held)
        error = minimum(self._flow_error, gains.pump_kg_s_K * self._back_off_K)
        self._flow_integral += (1 - self._is_overridden) * error * step_s / gains.integral_time_s
        return flow

    def _speed(self, now: Observation, power_excess: float) -> tuple[float, float]:
        """The speed, which sheds excess power at once by leaving its optimum, and the most that it can shed."""
        limits, best = self.context.limits, self.table.best_speed(now)
        slowest, fastest = limits.min_turbine_speed_rpm, limits.max_turbine_speed_rpm
        worst = fastest if self.table.sheds_by_speeding_up else slowest
        authority = minimum((worst / best - 1) ** 2, 0.5)  # efficiency is about a parabola in speed
        self._shed = (*self._shed[1:], clip(power_excess, 0.0, authority))
        speed = best * (1 + where(worst < best, -1, 1) * sqrt(self._shed[-1]))
        return clip(speed, slowest, fastest), authority

    def _valve(self, now: Observation, errors: _Errors, carried_W: float, authority: float) -> float:
        """Each loop asks for heat, and the least is let through."""
        gains, limits, step_s = self.gains, self.context.limits, self.context.sample_time_s
        whole_W, passed_W = (self.heat_W(now, valve) for valve in (1.0, now.inputs.bypass_valve))
        high_pressure = now.pressure_Pa / limits.max_pressure_Pa - _BYPASS_PRESSURE
        proportional = maximum(gains.bypass_per_K * errors.hot_K, 10 * high_pressure)
        for_temperature_W = carried_W * (1 - proportional - self.bypass_integral)

        self._passed_W += (passed_W - self._passed_W) * minimum(1, step_s / _HEAT_FILTER_S)
        excess = minimum(errors.coming_power - _BYPASS_FROM * authority, errors.spare_pressure)
        for_power_W = (
            self._passed_W - gains.power_bypass * maximum(excess, _BYPASS_RELEASE * excess) * carried_W
        )
        least_W = passed_W - _VALVE_REACHES * gains.heat_reach_W_K * errors.spare_superheat_K
        allowed_W = minimum(
            for_temperature_W, where(excess > _POWER_FAR, maximum(for_power_W, least_W), math.inf)
        )

        is_in_charge = (allowed_W == for_temperature_W) * (allowed_W > 0.05 * whole_W) * (allowed_W < whole_W)
        grown = self.bypass_integral + proportional * step_s / self.parameters.bypass_integral_time_s
        self.bypass_integral = where(
            (proportional > 0) + is_in_charge, clip(grown, *_BYPASS_INTEGRALS), self.bypass_integral
        )
        valve = (maximum(allowed_W, 0) / whole_W) ** VALVE_EXPONENT
        return clip(valve, limits.min_bypass_valve, limits.max_bypass_valve)


def _nozzle_signal(observation: Observation) -> float:
    """Proportional to the flow of an ideal gas through a choked nozzle."""
    return observation.pressure_Pa / sqrt(observation.outlet_temperature_K)
