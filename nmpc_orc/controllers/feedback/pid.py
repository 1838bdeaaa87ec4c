"""PID control with overrides (selector control), on the plant's own sensors. It never reads the exhaust.

Each loop proposes a value for its input, and selectors pick the safest:

    pump flow = min(superheat loop, max(power and pressure override, floor), ceiling)
    speed     = best speed (1 -+ sqrt(shed)),    shed = the excess of power, up to the speed's authority
    heat      = min(temperature loop, max(power override, floor)),    which sets the bypass valve

The superheat loop is a PI with anti-windup, whose derivative action extrapolates a falling superheat:

    flow = base flow + K e + (K / T_i) integral of e,    e = superheat - minimum - back-off

The temperature loop is a PI on the outlet temperature, or on the pressure if that is nearer to its limit. The power
overrides are proportional to the excess, which is the share of the turbine's possible power that is above the limit.
The floors keep them from using up more superheat than is to spare, so safety comes before a power limit.

If the machine's flow follows its speed, `pressure_loop.py` replaces the speed's equation and the pump's override.

T_z is the time constant of the right-half-plane zero from pump to superheat: a cut of the flow first makes the
superheat undershoot, and raises it only after about T_z. `Gains` scales the loops to the plant by it.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

from nmpc_orc.codegen.algebra import clip, exp, maximum, minimum, smallest, sqrt, where
from nmpc_orc.controllers.back_offs import BackOffs
from nmpc_orc.controllers.extensions import flow_overrides
from nmpc_orc.controllers.feed_forward import VALVE_EXPONENT, feed_forward
from nmpc_orc.controllers.feedback.gains import Gains, PiParameters
from nmpc_orc.controllers.feedback.pressure_loop import PressureLoop
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.plant.signals import Inputs, Values
from nmpc_orc.scenarios.forecast import Preview

_NEGLIGIBLE_FLOW_SHARE = 1e-6
"""Flows that differ by less than this share of the pump's largest are equal but for rounding."""
_LARGEST_EXPONENT = 20
"""This cap keeps an exponential ramp from overflowing on a long drive."""


@dataclass(frozen=True)
class PidTuning(TuningConstants):
    """The constants that shape the set-points and the overrides. A field without a unit in its name is a ratio.

    All are empirical. Many came from a search for the most power that stays feasible: see benchmarks/pid_search.py.
    """

    # The superheat's set-point.
    disturbance_back_off_factor: float = 2.35
    """The back-off over the disturbance back-off. It exceeds 1, because the loop is slower than the pump could be."""
    largest_back_off_share: float = 0.48
    """The largest back-off, as a share of the span between the minimum superheat and the maximum temperature."""
    back_off_fall_K_s: float = 0.3
    """The rate limit on a fall of the back-off, which keeps the set-point from following each gust of exhaust."""
    back_off_rise_K_s: float = 0.5
    """The rate limit on a rise of the back-off, since each rise first causes an undershoot."""
    surplus_decay_s: float = 10.0
    """A back-off far above the wanted one, as after a take-over at high superheat, decays with this time constant."""
    ramp_growth_time: float = 2.5
    """After a take-over, the back-off grows with this time constant in units of T_z, which causes no undershoot."""
    start_undershoot_share: float = 0.5
    """The set-point's first step may cause an undershoot of this share of the spare superheat."""
    undershoot_in_grace_K: float = 2.0
    """This much more is allowed if the undershoot is over within the run's first grace period."""
    undershoot_after_grace_K: float = 0.2
    """This much more is allowed otherwise."""
    undershoot_duration: float = 1.2
    """How long an undershoot lasts, in units of T_z."""
    undershoot_overrun_s: float = 1.0
    """An undershoot that ends up to this long after the grace period still counts as within it."""

    # The superheat loop's anti-windup.
    reset_time_share: float = 0.4
    """The time constant of the external reset, over T_i. With it the loop resumes from the flow of an override."""

    # The excess of power.
    limit_look_ahead: float = 1.0
    """With a preview, a timed limit is obeyed so many of its grace periods before it begins."""
    least_limit_share: float = 0.5
    """The back-offs leave at least this share of a power limit."""
    least_extrapolated_share: float = 0.5
    """Extrapolated power and pressure are at least this share of the present ones, which keeps them positive."""
    largest_speed_authority: float = 0.5
    """The largest share of the power that the speed may shed. The parabola of the efficiency holds no further."""

    # What a cut for power may use up.
    reserved_superheat_K: float = 0.5
    """The superheat above the minimum that no cut may use."""
    deficit_gain: float = 4.0
    """The gain on a negative superheat margin, so that the bypass gives heat back faster than it took it."""
    unreachable_excess: float = 0.4
    """A larger excess cannot be removed within the grace period, so less superheat is risked for it."""
    unreachable_slope: float = 3.0
    """The share of the spare superheat that is risked falls by this much for each unit of excess beyond that."""
    least_risked_share: float = 0.4
    """That share falls no lower than this."""
    low_pressure_ratio: float = 1.18
    """No cut may take the extrapolated pressure below this multiple of its minimum."""

    # The pump's overrides.
    pump_override_excess: float = -0.3
    """The pump ignores a power limit while the excess is below this."""
    pump_pressure_share: float = 0.93
    """The share of the maximum pressure above which the pump is cut."""
    pump_pressure_gain: float = 2.0
    """A share of the maximum pressure beyond that counts as so many shares of excess power."""
    pump_lead_gain: float = 1.35
    """The further cut of the pump for each unit of extrapolated excess that the speed cannot shed."""
    pump_lead_threshold: float = 1.36
    """That cut begins at this multiple of the speed's authority."""
    cut_per_spare_pressure: float = 2.0
    """The largest relative cut of the pump, over the share of the pressure that is to spare."""
    pump_cut_factor: float = 1.74
    """The largest cut in one sample, in units of `Gains.pump_step_kg_s_K` times the spare superheat."""
    hot_margin_K: float = 0.3
    """Within this distance of the temperature limit, the floor under the power override exceeds the outflow."""
    hot_lead_s: float = 6.2
    """The time over which a rising temperature is extrapolated for that, on the reference plant."""
    hot_flow_per_K: float = 0.012
    """The share of the outflow that the pump must add for each kelvin beyond that margin, on the reference plant."""
    hot_flow_exponent: float = 1.5
    """That share falls with this power of `Gains.time_scale`."""
    largest_rise_per_K: float = 0.03
    """The largest rise in one sample, as a share of the pump's range, for each kelvin below the temperature limit.
    A rise of the flow first heats the outlet."""
    least_rise_distance_K: float = 3.0
    """A smaller distance from the temperature limit counts as this one, so that the flow can always rise."""
    rise_per_spare_pressure: float = 2.0
    """The largest rise in one sample, as a share of the pump's range, over the share of the pressure above its
    minimum. A rise of the flow first lowers the pressure."""
    least_rise_share: float = 0.05
    """That bound is at least this share of the pump's range."""

    # The bypass.
    warming_filter_s: float = 2.9
    """The time constant of the filter on the temperature's rate, on the reference plant."""
    bypass_pressure_share: float = 0.96
    """The share of the maximum pressure above which the bypass opens. The pump's cut comes first."""
    bypass_pressure_gain: float = 10.0
    """The share of the heat that is bypassed for each share of the maximum pressure beyond that."""
    bypass_integral_range: tuple[float, float] = (-0.3, 0.7)
    """The bounds on the temperature loop's integral, in shares of the heat, against windup."""
    closed_heat_share: float = 0.05
    """With less than this share of the heat passing, the valve counts as saturated, and the integral does not fall."""
    bypass_override_excess: float = -0.9
    """The bypass ignores a power limit while its excess is below this."""
    bypass_threshold: float = 0.48
    """The bypass opens for an extrapolated excess above this multiple of the speed's authority."""
    bypass_release_share: float = 0.42
    """Below that threshold, the bypass closes again with this share of the gain with which it opens."""
    heat_filter_s: float = 8.0
    """The time constant of the power override's external-reset filter, which gives it integral action."""
    heat_cut_factor: float = 1.31
    """The largest cut of heat in one sample, in units of `Gains.heat_step_W_K` times the spare superheat."""


TUNING = PidTuning()


class _LastReadings(NamedTuple):
    """The readings of the sample before, from which rates are taken."""

    pressure_Pa: float
    outlet_temperature_K: float
    superheat_K: float

    @classmethod
    def of(cls, observation: Observation) -> "_LastReadings":
        return cls(observation.pressure_Pa, observation.outlet_temperature_K, observation.superheat_K)


class _PowerErrors(NamedTuple):
    """The relative excess of power at three lead times, which is negative below the limit, and the pressure margin."""

    present: float
    after_reaction: float
    """The excess when the next command takes effect."""
    extrapolated: float
    """The excess after the power loop's lead time."""
    spare_pressure: float
    """The share of the pressure that a cut for power may use."""
    extrapolated_Pa: float
    """The pressure after the power loop's lead time."""


class _SuperheatErrors(NamedTuple):
    above_minimum_K: float
    """The superheat above its minimum, after the loop's lead time if it is falling."""
    spare_K: float
    """The superheat that a cut for power may use. It is negative if the cut must be taken back."""


class _TemperatureErrors(NamedTuple):
    """The extrapolated outlet temperature above two thresholds."""

    for_bypass_K: float
    """The excess over the temperature loop's set-point."""
    for_pump_K: float
    """The excess over the temperature at which the pump may no longer be cut."""


class _Errors(NamedTuple):
    """All that the loops act on in one sample."""

    back_offs: BackOffs
    power: _PowerErrors
    superheat: _SuperheatErrors
    temperature: _TemperatureErrors


class Pid:
    """The PID's control law. `start` and `act` can be traced, and do not read the observation's forecast.

    A subclass with feed-forward replaces the public methods.
    """

    def __init__(self, parameters: PiParameters, context: Context) -> None:
        """Compute all that follows from the plant alone."""
        self.parameters = parameters
        self.context = context
        self.table = feed_forward(context.model)
        self.gains = Gains(parameters, context, self.table)
        self._tuning = TUNING
        self._overrides = flow_overrides(context)
        has_pressure_loop = context.model.plant.machine.flow_follows_speed
        self._pressure_loop = PressureLoop(context, self.table) if has_pressure_loop else None

    def with_announced_limits(self, now: Observation) -> Observation:
        """Return the observation for `act`: each timed limit is lowered to any that a preview announces for soon."""
        if self.context.preview is Preview.NONE:
            return now
        limits_W = {}
        for limit in self.context.model.layout.timed_limits:
            # For a signal that the inputs move at once, the period counts from the next sample.
            lead_s = self._tuning.limit_look_ahead * limit.grace_s + self.context.sample_time_s * (
                not limit.is_slow
            )
            announced_W = smallest(now.forecast.lowest_W(limit, 0.0, lead_s))
            limits_W[limit.column] = minimum(announced_W, getattr(now, limit.column))
        return dataclasses.replace(now, **limits_W)

    def start(self, now: Observation) -> None:
        """Start every loop at the present inputs, for a bumpless transfer."""
        tuning, gains, context = self._tuning, self.gains, self.context
        self._start_s = now.time_s
        self._last = _LastReadings.of(now)
        self._warming_K_s = 0.0

        self.base_flow = now.inputs.pump_flow_kg_s
        self._flow_integral = self._proportional_flow = 0.0
        self._is_overridden = 0.0
        self._nozzle_gain = now.inputs.pump_flow_kg_s / _choked_flow_proxy(now)
        if loop := self._pressure_loop:
            loop.start(now, self.base_flow)
        for override in self._overrides:
            override.start(loop.present_kg_s if loop else _choked_flow_proxy(now))

        bypassed_share = 1 - now.inputs.bypass_valve ** (1 / VALVE_EXPONENT)
        self.bypass_integral = minimum(bypassed_share, tuning.bypass_integral_range[1])
        self._filtered_heat_W = self.heat_W(now, now.inputs.bypass_valve)
        # This queue holds the share of the power that the speed sheds now, and under each command still on its way.
        self._shed = (0.0,) * (1 + context.conditions.computing_delay)

        undershoot_end_s = now.time_s + tuning.undershoot_duration * gains.zero_s + context.reaction_s
        self.is_undershoot_in_grace = 1.0 * (undershoot_end_s < GRACE_S + tuning.undershoot_overrun_s)
        self._back_off_K = spare_K = maximum(now.superheat_K - context.limits.min_superheat_K, 0)
        undershoot_K = spare_K * tuning.start_undershoot_share + where(
            self.is_undershoot_in_grace, tuning.undershoot_in_grace_K, tuning.undershoot_after_grace_K
        )
        self._first_back_off_K = spare_K + undershoot_K / (gains.pump_kg_s_K * gains.undershoot_K_s_kg)

    def act(self, now: Observation) -> Values:
        """Advance every loop by one sample, and return the inputs."""
        back_offs = self.back_offs(now)
        power = self._power_errors(now, back_offs)
        superheat = self._superheat_errors(now, power.present)
        temperature = self._temperature_errors(now, back_offs)
        errors = _Errors(back_offs, power, superheat, temperature)
        self._last = _LastReadings.of(now)
        if self._pressure_loop:
            return self._inputs_with_pressure_loop(self._pressure_loop, now, errors)
        return self._inputs_with_fixed_nozzle(now, errors)

    def _inputs_with_pressure_loop(self, loop: PressureLoop, now: Observation, errors: _Errors) -> Values:
        """Return the inputs for a machine whose flow follows its speed. `pressure_loop.py` has the selectors."""
        back_offs, power, superheat, temperature = errors
        limits = self.context.limits
        loop.measure(now)
        excess = maximum(power.present, power.after_reaction)
        for override in self._overrides:
            excess = maximum(excess, override.excesses(now, loop.present_kg_s, back_offs)[0])
        permitted = loop.present_kg_s * (1 - excess)

        proportional = self._next_proportional_flow(now, superheat, back_offs)
        trim = loop.trim_kg_s(proportional)
        outflow = loop.select(now, self.next_base_flow(now), trim, permitted, superheat.spare_K)
        flow = clip(
            minimum(outflow + trim, self._flow_ceiling(now)),
            limits.min_pump_flow_kg_s,
            limits.max_pump_flow_kg_s,
        )
        # For anti-windup, the superheat loop integrates only while pump and speed together give it its trim.
        is_trimmed = abs(flow - outflow - trim) < _NEGLIGIBLE_FLOW_SHARE * limits.max_pump_flow_kg_s
        loop.integrate_trim(
            proportional, is_trimmed * self.context.sample_time_s / self.gains.integral_time_s
        )

        carried_W = self.carried_W((flow + outflow) / 2, excess > self._tuning.pump_override_excess)
        # The bypass acts only on the excess that slowing down cannot remove.
        remaining = power._replace(extrapolated=loop.excess_to_bypass(power.extrapolated_Pa, permitted))
        heat_for_power_W = self._heat_for_power(now, remaining, superheat, carried_W, 0.0)
        return Inputs(flow, loop.speed_rpm, self._valve(now, temperature, carried_W, heat_for_power_W))

    def _inputs_with_fixed_nozzle(self, now: Observation, errors: _Errors) -> Values:
        """Return the inputs for a machine that passes the same flow at any speed."""
        back_offs, power, superheat, temperature = errors
        speed, authority = self._speed(now, maximum(power.present, power.after_reaction))
        for override in self._overrides:
            # Treat an excess of vapour flow as an excess of power, over which the speed has no authority.
            present, extrapolated = override.excesses(now, _choked_flow_proxy(now), back_offs)
            authority = where(extrapolated > power.extrapolated - authority, 0.0, authority)
            power = power._replace(
                present=maximum(power.present, present),
                extrapolated=maximum(power.extrapolated, extrapolated),
            )

        limits = self.context.limits
        outflow = self._nozzle_gain * _choked_flow_proxy(now)
        for_superheat = self._flow_for_superheat(now, superheat, back_offs)
        for_power = self._flow_for_power(now, power, outflow, authority)
        floor = self._flow_floor(now, superheat, temperature, outflow)
        selected = minimum(for_superheat, maximum(for_power, floor), self._flow_ceiling(now))
        flow = clip(selected, limits.min_pump_flow_kg_s, limits.max_pump_flow_kg_s)
        self._integrate_pump_loops(now, flow, for_superheat)

        is_cut = flow < minimum(for_superheat, limits.max_pump_flow_kg_s)
        is_cut_for_power = is_cut * (power.present > self._tuning.pump_override_excess)
        carried_W = self.carried_W((flow + outflow) / 2, is_cut_for_power)
        heat_for_power_W = self._heat_for_power(now, power, superheat, carried_W, authority)
        return Inputs(flow, speed, self._valve(now, temperature, carried_W, heat_for_power_W))

    def back_offs(self, now: Observation) -> BackOffs:
        """Return the disturbance back-offs, which are constant without feed-forward. It is called once a sample."""
        return BackOffs(self.gains.disturbance_back_off_K)

    def next_base_flow(self, now: Observation) -> float:
        """Update and return the flow that the superheat loop adds to. Here it is the external reset."""
        offset = now.inputs.pump_flow_kg_s - self.base_flow - self._flow_integral
        reset_s = self._tuning.reset_time_share * self.gains.integral_time_s
        self.base_flow += self._is_overridden * offset * minimum(1, self.context.sample_time_s / reset_s)
        return self.base_flow

    def heat_W(self, now: Observation, valve: float) -> float:
        """Return the heat that reaches the evaporator at this position of the bypass valve."""
        return self.carried_W(0.0, False) * valve ** (1 / VALVE_EXPONENT)

    def carried_W(self, flow_kg_s: float, is_cut_for_power: bool) -> float:
        """Return the heat that the largest flow absorbs at the outlet's set-point. A subclass uses the arguments."""
        return self.gains.carried_J_kg * self.context.limits.max_pump_flow_kg_s

    def _power_errors(self, now: Observation, back_offs: BackOffs) -> _PowerErrors:
        """Compare the power at the best speed with the tightened limit. The pressure's trend extrapolates it."""
        parameters, tuning, context = self.parameters, self._tuning, self.context
        step_s = context.sample_time_s
        limit_W = now.power_limit_W
        target_W = maximum(
            (1 - parameters.power_back_off) * limit_W - back_offs.turbine_power_W,
            limit_W * tuning.least_limit_share,
        )
        # The floor of 1 W prevents a division by zero while the turbine is disengaged.
        possible_W = maximum(now.turbine_power_W, 1.0) / (1 - self._shed[0])
        growth_per_s = (1 - self._last.pressure_Pa / now.pressure_Pa) / step_s

        def growth(lead_s: float) -> float:
            return maximum(1 + lead_s * growth_per_s, tuning.least_extrapolated_share)

        def excess(lead_s: float) -> float:
            # Without a limit the excess would be minus infinity. At -1 it is below every override's threshold.
            return maximum(-1.0, 1 - target_W / possible_W / growth(lead_s))

        extrapolated_Pa = now.pressure_Pa * growth(parameters.power_lead_s)
        return _PowerErrors(
            present=excess(0),
            after_reaction=excess(context.reaction_s),
            extrapolated=excess(parameters.power_lead_s + (context.reaction_s - step_s)),
            spare_pressure=1 - tuning.low_pressure_ratio * context.limits.min_pressure_Pa / extrapolated_Pa,
            extrapolated_Pa=extrapolated_Pa,
        )

    def _superheat_errors(self, now: Observation, power_excess: float) -> _SuperheatErrors:
        tuning, context = self._tuning, self.context
        falling_K_s = minimum(now.superheat_K - self._last.superheat_K, 0) / context.sample_time_s
        above_K = now.superheat_K - context.limits.min_superheat_K
        spare_K = above_K + context.reaction_s * falling_K_s - tuning.reserved_superheat_K
        beyond_reach = power_excess - tuning.unreachable_excess
        risked_share = clip(1 - tuning.unreachable_slope * beyond_reach, tuning.least_risked_share, 1)
        return _SuperheatErrors(
            above_minimum_K=above_K + self.gains.superheat_lead_s * falling_K_s,
            spare_K=spare_K * where(spare_K > 0, risked_share, tuning.deficit_gain),
        )

    def _temperature_errors(self, now: Observation, back_offs: BackOffs) -> _TemperatureErrors:
        """Update the filtered rate of the outlet temperature, and return the errors."""
        tuning, gains, context = self._tuning, self.gains, self.context
        step_s = context.sample_time_s
        delay_s = context.reaction_s - step_s
        warming_K_s = (now.outlet_temperature_K - self._last.outlet_temperature_K) / step_s
        filter_share = minimum(1, step_s / (tuning.warming_filter_s * gains.time_scale))
        self._warming_K_s += (warming_K_s - self._warming_K_s) * filter_share

        above_limit_K = now.outlet_temperature_K - context.limits.max_outlet_temperature_K
        above_set_point_K = (
            above_limit_K + self.parameters.temperature_back_off_K + back_offs.outlet_temperature_K
        )
        pump_lead_s = tuning.hot_lead_s * gains.time_scale + delay_s
        return _TemperatureErrors(
            for_bypass_K=above_set_point_K + (gains.temperature_lead_s + delay_s) * self._warming_K_s,
            for_pump_K=above_limit_K + tuning.hot_margin_K + pump_lead_s * maximum(warming_K_s, 0),
        )

    def _speed(self, now: Observation, power_excess: float) -> tuple[float, float]:
        """Return the speed that sheds this excess, and its authority: the largest share that it can shed.

        The turbine's efficiency is about a parabola in its speed, so leaving the best speed sheds power at once.
        """
        limits, best = self.context.limits, self.table.best_speed(now)
        slowest, fastest = limits.min_turbine_speed_rpm, limits.max_turbine_speed_rpm
        farthest = fastest if self.table.sheds_by_speeding_up else slowest
        authority = minimum((farthest / best - 1) ** 2, self._tuning.largest_speed_authority)
        self._shed = (*self._shed[1:], clip(power_excess, 0.0, authority))
        speed = best * (1 + where(farthest < best, -1, 1) * sqrt(self._shed[-1]))
        return clip(speed, slowest, fastest), authority

    def _flow_for_superheat(
        self, now: Observation, superheat: _SuperheatErrors, back_offs: BackOffs
    ) -> float:
        """Return the superheat loop's output."""
        self._proportional_flow = self._next_proportional_flow(now, superheat, back_offs)
        return self.next_base_flow(now) + self._proportional_flow + self._flow_integral

    def _next_proportional_flow(
        self, now: Observation, superheat: _SuperheatErrors, back_offs: BackOffs
    ) -> float:
        """Advance the set-point, and return the superheat loop's proportional term."""
        self._back_off_K = self._next_back_off_K(now, back_offs)
        return self.gains.pump_kg_s_K * (superheat.above_minimum_K - self._back_off_K)

    def _next_back_off_K(self, now: Observation, back_offs: BackOffs) -> float:
        """Return the set-point's distance from the minimum superheat, with its rate limits and its first ramp."""
        tuning, gains, limits = self._tuning, self.gains, self.context.limits
        step_s = self.context.sample_time_s
        below_maximum_K = limits.max_outlet_temperature_K - now.outlet_temperature_K
        span_K = below_maximum_K + now.superheat_K - limits.min_superheat_K
        low_flow_factor = self._pressure_loop.low_flow_factor if self._pressure_loop else 1
        needed_K = maximum(
            gains.back_off_K * low_flow_factor, tuning.disturbance_back_off_factor * back_offs.superheat_K
        )
        wanted_K = maximum(
            self.parameters.back_off_K, minimum(needed_K, tuning.largest_back_off_share * span_K)
        )

        fall_K_s = maximum(tuning.back_off_fall_K_s, (self._back_off_K - wanted_K) / tuning.surplus_decay_s)
        # At the run's first sample the back-off may jump up, since the grace period covers its undershoot.
        rise_K_s = where(now.time_s > 0, tuning.back_off_rise_K_s, math.inf)
        wanted_K = self._back_off_K + clip(wanted_K - self._back_off_K, -fall_K_s * step_s, rise_K_s * step_s)

        exponent = (now.time_s - self._start_s) / (tuning.ramp_growth_time * gains.zero_s)
        return minimum(wanted_K, self._first_back_off_K * exp(minimum(exponent, _LARGEST_EXPONENT)))

    def _flow_for_power(
        self, now: Observation, power: _PowerErrors, outflow: float, authority: float
    ) -> float:
        """Return the flow that the power limit and the maximum pressure permit, or infinity if both are far.

        Power is about proportional to the flow out through the nozzle, and that follows the pump's flow.
        """
        tuning = self._tuning
        pressure_share = now.pressure_Pa / self.context.limits.max_pressure_Pa
        excess = maximum(
            power.present, tuning.pump_pressure_gain * (pressure_share - tuning.pump_pressure_share)
        )
        beyond_speed = maximum(power.extrapolated - tuning.pump_lead_threshold * authority, 0)
        cut = self.parameters.power_gain * excess + tuning.pump_lead_gain * beyond_speed
        cut = minimum(cut, tuning.cut_per_spare_pressure * power.spare_pressure)
        return where(excess > tuning.pump_override_excess, outflow * (1 - cut), math.inf)

    def _flow_floor(
        self, now: Observation, superheat: _SuperheatErrors, temperature: _TemperatureErrors, outflow: float
    ) -> float:
        """Return the least flow of an override. A cut lowers the superheat at first, and heats the outlet later."""
        tuning, gains = self._tuning, self.gains
        largest_cut = tuning.pump_cut_factor * gains.pump_step_kg_s_K * maximum(superheat.spare_K, 0)
        gain_per_K = tuning.hot_flow_per_K / gains.time_scale**tuning.hot_flow_exponent
        return maximum(
            now.inputs.pump_flow_kg_s - largest_cut, outflow * (1 + gain_per_K * temperature.for_pump_K)
        )

    def _flow_ceiling(self, now: Observation) -> float:
        """Return the largest flow. A rise heats the outlet and lowers the pressure at first."""
        tuning, gains, limits = self._tuning, self.gains, self.context.limits
        last_flow, largest = now.inputs.pump_flow_kg_s, limits.max_pump_flow_kg_s
        distance_K = maximum(
            limits.max_outlet_temperature_K - now.outlet_temperature_K, tuning.least_rise_distance_K
        )
        rise_kg_s_K = minimum(
            gains.pump_step_kg_s_K / gains.reaction_samples, tuning.largest_rise_per_K * largest
        )
        spare_pressure = 1 - limits.min_pressure_Pa / now.pressure_Pa
        rise_share = maximum(tuning.rise_per_spare_pressure * spare_pressure, tuning.least_rise_share)
        return minimum(last_flow + rise_kg_s_K * distance_K, last_flow + largest * rise_share)

    def _integrate_pump_loops(self, now: Observation, flow: float, for_superheat: float) -> None:
        """Advance the integral action of the power override and of the superheat loop, given the selected flow."""
        gains, step_s = self.gains, self.context.sample_time_s
        # The estimate of the outflow follows the selected flow. That integrates the override, and cannot wind up.
        share = minimum(1, step_s / self.parameters.power_integral_time_s)
        self._nozzle_gain += (flow / _choked_flow_proxy(now) - self._nozzle_gain) * share
        # For anti-windup, the superheat loop integrates only while its output is the selected one.
        self._is_overridden = 1.0 * (flow != for_superheat)
        increment = self._proportional_flow * step_s / gains.integral_time_s
        self._flow_integral += (1 - self._is_overridden) * increment

    def _heat_for_power(
        self,
        now: Observation,
        power: _PowerErrors,
        superheat: _SuperheatErrors,
        carried_W: float,
        authority: float,
    ) -> float:
        """Return the heat that the power limit permits, or infinity if it is far."""
        tuning, gains = self._tuning, self.gains
        passing_W = self.heat_W(now, now.inputs.bypass_valve)
        filter_share = minimum(1, self.context.sample_time_s / tuning.heat_filter_s)
        self._filtered_heat_W += (passing_W - self._filtered_heat_W) * filter_share
        excess = minimum(power.extrapolated - tuning.bypass_threshold * authority, power.spare_pressure)
        cut_W = gains.power_bypass * maximum(excess, tuning.bypass_release_share * excess) * carried_W
        floor_W = passing_W - tuning.heat_cut_factor * gains.heat_step_W_K * superheat.spare_K
        return where(
            excess > tuning.bypass_override_excess, maximum(self._filtered_heat_W - cut_W, floor_W), math.inf
        )

    def _valve(
        self, now: Observation, temperature: _TemperatureErrors, carried_W: float, for_power_W: float
    ) -> float:
        """Advance the temperature loop, and return the valve position that passes the lesser of the two heats."""
        tuning, limits = self._tuning, self.context.limits
        high_pressure = now.pressure_Pa / limits.max_pressure_Pa - tuning.bypass_pressure_share
        proportional = maximum(
            self.gains.bypass_per_K * temperature.for_bypass_K, tuning.bypass_pressure_gain * high_pressure
        )
        for_temperature_W = carried_W * (1 - proportional - self.bypass_integral)
        selected_W = minimum(for_temperature_W, for_power_W)
        whole_W = self.heat_W(now, 1.0)

        # For anti-windup, the integral falls only while this loop is selected and the valve is not saturated.
        is_unsaturated = (selected_W > tuning.closed_heat_share * whole_W) * (selected_W < whole_W)
        is_integrating = (proportional > 0) + (selected_W == for_temperature_W) * is_unsaturated
        increment = proportional * self.context.sample_time_s / self.parameters.bypass_integral_time_s
        integral = clip(self.bypass_integral + increment, *tuning.bypass_integral_range)
        self.bypass_integral = where(is_integrating, integral, self.bypass_integral)

        valve = (maximum(selected_W, 0) / whole_W) ** VALVE_EXPONENT
        return clip(valve, limits.min_bypass_valve, limits.max_bypass_valve)


def _choked_flow_proxy(observation: Observation) -> float:
    """Return p / sqrt(T), which is proportional to the flow of an ideal gas through a choked nozzle."""
    return observation.pressure_Pa / sqrt(observation.outlet_temperature_K)
