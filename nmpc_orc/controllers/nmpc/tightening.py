"""Constraint tightening for the NMPCs: the back-off from each constraint, and the penalty on its slack.

In each interval of the horizon, a constraint g(x, u) <= 0 is tightened by a back-off b and softened by a slack s:

    g(x, u) + b <= s,    s >= 0,    at the cost of  c s + q s^2  per second.

The back-off is the sum of up to three parts:

    b = a fixed part  +  n sigma (the uncertainty back-off)  +  the disturbance back-off of `back_offs.py`

Here sigma is the standard deviation of the signal's estimate, and n is the parameter `uncertainty_back_off`. The outlet
temperature's b is ramped in along the horizon. Superheat and outlet temperature also have a smaller,
inner back-off, beyond which the optimal control problem makes their slacks grow far more steeply. With an estimated
state, the superheat's sigma has a floor, and its b starts from the present superheat after a hand-over and decays.

A timed limit, such as the power limit, has a level that the scenario changes. After an unannounced fall, the scoring
allows a grace period, so the L1 weight c of its slack depends on the time left until the deadline.

The weights rank the goals. From the highest penalty to the lowest, they are: the inner back-offs, the pressures'
ranges, a timed limit after its grace period, the rest of the back-offs, and the policy's own costs.

T_z is the time constant of the right-half-plane zero from pump to superheat: a cut of the pump's flow first lowers the
superheat, and raises it only after about T_z.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from nmpc_orc.codegen.algebra import clip, exp, is_finite, maximum, minimum, smallest, where
from nmpc_orc.controllers.back_offs import BackOffs, DisturbanceBackOffs
from nmpc_orc.controllers.extensions import NmpcExtension
from nmpc_orc.controllers.feed_forward import FeedForward, least_nominal_flow, wall_lag_s
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.nmpc.grid_forecast import GridForecast
from nmpc_orc.controllers.nmpc.horizon import Horizon
from nmpc_orc.controllers.nmpc.parameters import NmpcParameters
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.optimal.problem.scaling import TOLERANCES_PER_UNIT, violation_scale
from nmpc_orc.optimal.problem.weights import Weights
from nmpc_orc.plant.components.evaporator import LOW_PRESSURE, SUPERHEAT, TEMPERATURE
from nmpc_orc.plant.components.machine import POWER
from nmpc_orc.plant.path_limits import GRACE_S, PathLimit
from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.scenarios.forecast import Preview


@dataclass(frozen=True)
class TighteningTuning(TuningConstants):
    """The constants of the tightening. Their values are empirical.

    A weight is a cost per second and unit of slack, where the turbine's largest power is worth about 1.
    """

    linear_weight: float = 0.3
    """The weight c of every fixed constraint. It is small, so that using a little of a back-off is cheap."""
    soft_marginal_weight: float = 3.5
    """The marginal cost 2 q s of superheat or temperature where the inner back-off begins. This sets their q."""
    marginal_weight_at_limit: float = 60.0
    """The marginal cost 2 q s of any other fixed constraint where its back-off is used up. This sets its q."""
    narrowest_soft_part_K: float = 0.5
    """A narrower gap between the whole and the inner back-off counts as this wide, which keeps q finite."""
    inner_share: float = 0.6
    """The inner back-off, as a share of the fixed part plus n sigma for superheat, and of n sigma for temperature."""
    pressure_back_off: float = 0.02
    """The fixed back-off from both ends of the pressure's range, as a share of the level."""
    ample_flow_ratio: float = 1.3
    """An exhaust can hold the minimum pressure if it evaporates this multiple of the least nominal flow."""
    superheat_discount: float = 0.4
    """The superheat's q falls as exp(-this t / T_z) along the horizon. An undershoot now buys far more superheat
    later, and the optimiser would take that trade too readily if both cost the same. With an estimated state there
    is no discount, since it would also put off a cut of the pump that the true plant needs now."""

    model_error_K: float = 0.6
    """A floor on the sigma of an estimated superheat, which the inner back-off does not use. The estimator's sigma
    covers noise and parameter errors, but not the structural error of a model with three zones."""
    model_error_zeros_s: tuple[float, float] = (5.2, 11.0)
    """Between these values of T_z, that floor grows as T_z cubed. They are about those of ethanol and of water."""
    take_over_time_s: float = 40.0
    """The time constant with which the superheat may fall to its back-off after a hand-over from the supervisor.
    The model expects a fast fall to stop sooner than it does in a distributed evaporator."""

    grace_weight: float = 0.2
    """The weight c of the power limit within the grace period. It just cancels the reward for the excess power."""
    deadline_weight: float = 60.0
    """The weight c around the deadline. It is the largest, because any lateness counts as a violation."""
    in_force_weight: float = 15.0
    """The weight c after that."""
    deadline_samples: float = 2.0
    """For how many samples `deadline_weight` holds. The true deadline is known only to within a sample."""
    used_limit_tolerance: float = 0.5
    """The share of a timed limit's tolerance that is taken off its back-off, since power held back is lost."""
    undelayed_power_share: float = 0.6
    """The share of the power's back-off that is kept without a computing delay, since the turbine's speed then
    cuts the power at the next sample."""
    shortest_hold_reactions: float = 2.0
    """Under a timed limit too much heat is the danger, so the forecast holds the exhaust's recent peak. It does so
    until the grace period ends, and for at least so many reaction times."""

    used_temperature_tolerance: float = 0.4
    """The share of its tolerance by which the outlet may pass the temperature limit, with exact states only. At that
    limit every input first acts the wrong way, and the last tenth of a kelvin would cost kilowatts."""
    temperature_reserve_K: float = 3.0
    """The outlet temperature's least back-off if the wall has a long lag, with a computing delay and no preview. The
    bypass is then too slow for an unannounced power limit, so the pump must be cut, and that heats the outlet."""
    heavy_wall_lags_s: tuple[float, float] = (2 * GRACE_S, 4 * GRACE_S)
    """The lags of the wall between which that reserve grows from nothing to the whole."""
    temperature_ramp_s: float = 20.0
    """The time in which a missing back-off from the temperature limit is to be made up."""

    start_undershoot: float = 0.55
    """The share of the minimum superheat by which superheat may undershoot in a run's first grace period. That builds
    the back-off sooner, and stays just clear of the turbine's trip."""


TUNING = TighteningTuning()


class _TwoBackOffs(NamedTuple):
    """A whole back-off and its inner part, for each interval."""

    whole_K: np.ndarray
    inner_K: np.ndarray


class ConstraintTightening:
    """Call `start`, and then `update` once a sample. The observations have a `GridForecast` as their forecast."""

    def __init__(
        self, parameters: NmpcParameters, context: Context, table: FeedForward, horizon: Horizon
    ) -> None:
        self._tuning = TUNING
        self._parameters = parameters
        self._context = context
        self._horizon = horizon
        self._table = table
        self._ample_flow_kg_s = TUNING.ample_flow_ratio * float(least_nominal_flow(context.model))
        self._disturbance = DisturbanceBackOffs(context, table)
        self._zero_s = table.response.zero_time_constant_s
        reserve_K = np.interp(
            wall_lag_s(context.model), TUNING.heavy_wall_lags_s, (0, TUNING.temperature_reserve_K)
        )
        is_late = context.conditions.computing_delay and context.preview is Preview.NONE
        self._temperature_reserve_K = float(reserve_K) if is_late else 0.0

    def start(self, first: Observation) -> None:
        self._disturbance.start(first)
        self._now = self._first = first
        self._last_fall_s = {
            limit: where(is_finite(getattr(first, limit.column)), first.time_s, -math.inf)
            for limit in self._context.model.layout.timed_limits
        }

    def update(self, now: Observation) -> None:
        """Take in one sample. An unannounced fall of a timed limit starts its grace period."""
        if not now.forecast.announces_limits:
            for limit, fall_s in self._last_fall_s.items():
                has_fallen = getattr(now, limit.column) < getattr(self._now, limit.column)
                self._last_fall_s[limit] = where(has_fallen, now.time_s, fall_s)
        self._now = now
        self._disturbance.update(now)

    def expected_exhaust(self, lead_s: np.ndarray) -> Exhaust:
        """Return the exhaust's forecast from its history, for an NMPC without a preview."""
        now, tuning = self._now, self._tuning
        shortest_s = tuning.shortest_hold_reactions * self._context.reaction_s
        holds_s = (
            is_finite(getattr(now, limit.column)) * maximum(fall_s + GRACE_S - now.time_s, shortest_s)
            for limit, fall_s in self._last_fall_s.items()
        )
        return self._disturbance.history.expected(lead_s, maximum(0.0, *holds_s))

    def weights(self, extensions: Sequence[NmpcExtension]) -> Weights:
        """Return the back-offs b and the weights c and q. All other weights have their defaults."""
        now, parameters, tuning = self._now, self._parameters, self._tuning
        constraints = self._context.model.layout.path_limits
        # `unrest_back_off_s` is the time for which the exhaust is assumed to change at its recent RMS rate.
        # An exact forecast removes the disturbance back-offs, but not the uncertainty back-offs.
        disturbance = (
            BackOffs() if now.forecast.is_exact else self._disturbance.at(now, parameters.unrest_back_off_s)
        )
        uncertainty = {
            constraint.slack: parameters.uncertainty_back_off
            * getattr(now.uncertainty, constraint.uncertainty_field)
            for constraint in constraints
        }

        back_offs = {
            constraint.slack: constraint.tolerance + uncertainty[constraint.slack]
            for constraint in constraints
        }
        back_offs[LOW_PRESSURE.slack] = tuning.pressure_back_off + uncertainty[LOW_PRESSURE.slack]
        quadratic: dict[str, Any] = {
            constraint.slack: self._weight_at_limit(constraint, back_offs[constraint.slack])
            for constraint in constraints
        }

        two_part = {
            SUPERHEAT: self._superheat_back_offs(uncertainty[SUPERHEAT.slack], disturbance),
            TEMPERATURE: self._temperature_back_offs(uncertainty[TEMPERATURE.slack], disturbance),
        }
        for constraint, (whole_K, inner_K) in two_part.items():
            back_offs[constraint.slack] = whole_K
            quadratic[constraint.slack] = self._soft_weight(constraint, whole_K - inner_K)
        discount = tuning.superheat_discount * (1 - self._is_estimated)
        quadratic[SUPERHEAT.slack] *= exp(-discount * self._horizon.starts_s / self._zero_s)
        quadratic[LOW_PRESSURE.slack] *= self._holds_pressure()

        timed_shares = {POWER: self._power_back_off(disturbance)}
        for extension in extensions:
            timed_shares |= extension.timed_back_offs(now, disturbance)
        timed_weights = {}
        for limit in self._last_fall_s:
            wanted = timed_shares.get(limit, 0.0) + uncertainty[limit.slack]
            back_offs[limit.slack], timed_weights[limit.slack] = self._timed_terms(limit, wanted)
            quadratic[limit.slack] = 0.0

        return Weights(
            superheat_target_K=self._context.limits.min_superheat_K + back_offs[SUPERHEAT.slack],
            back_offs=back_offs,
            inner_back_offs={constraint.slack: parts.inner_K for constraint, parts in two_part.items()},
            slack_penalty=tuning.linear_weight,
            squared_slack_penalty=quadratic,
            timed_slack_penalty=timed_weights,
        )

    @property
    def _is_estimated(self) -> float:
        return self._now.uncertainty.superheat_K > 0

    def _holds_pressure(self) -> float:
        """Return whether the minimum pressure gets its quadratic weight, or else only its small linear one.

        If the exhaust is too weak, no input can hold the pressure up for long, and a high weight would only make the
        pump swing. Under a timed limit it is always kept, since the NMPC itself then lowers the pressure.
        """
        now, forecast = self._now, cast(GridForecast, self._now.forecast)
        lowest_W = minimum(math.inf, *(smallest(levels_W) for levels_W in forecast.limits_W.values()))
        weakest_kg_s = (
            smallest(forecast.disturbances[0]) if forecast.disturbances else now.exhaust.mass_flow_kg_s
        )
        has_heat = self._table.pump_flow(weakest_kg_s, now.exhaust.temperature_K) > self._ample_flow_kg_s
        return maximum(is_finite(lowest_W), has_heat)

    def _weight_at_limit(self, constraint: PathLimit, back_off: float) -> float:
        """Return the q that gives `marginal_weight_at_limit` where this back-off is used up."""
        return (
            self._tuning.marginal_weight_at_limit * TOLERANCES_PER_UNIT * constraint.tolerance / 2 / back_off
        )

    def _soft_weight(self, constraint: PathLimit, soft_part_K: np.ndarray) -> np.ndarray:
        """Return the q that gives `soft_marginal_weight` where the soft part of the back-off is used up."""
        tuning, unit_K = self._tuning, violation_scale(self._context.model, constraint)
        return tuning.soft_marginal_weight * unit_K / 2 / maximum(soft_part_K, tuning.narrowest_soft_part_K)

    def _superheat_back_offs(self, uncertainty_K: float, disturbance: BackOffs) -> _TwoBackOffs:
        """Return the back-offs from the minimum superheat.

        In a run's first grace period, the superheat may undershoot, so that the whole back-off is there when that ends.
        """
        parameters, tuning, first = self._parameters, self._tuning, self._first
        minimum_K = self._context.limits.min_superheat_K
        fixed_K = parameters.preview_back_off_K if self._now.forecast.is_exact else parameters.back_off_K
        disturbance_K = maximum(disturbance.superheat_K, disturbance.lift_off_K)
        wanted_K = fixed_K + maximum(uncertainty_K, self._model_error_K()) + disturbance_K

        initial_K = maximum(first.superheat_K - minimum_K, 0)
        since_start_s = self._now.time_s + self._horizon.ends_s - first.time_s
        surplus_K = maximum(initial_K - wanted_K, 0) * exp(-since_start_s / tuning.take_over_time_s)
        is_hand_over = self._is_estimated * (first.time_s > 0)
        is_starting = self._is_in_grace(0.0, GRACE_S)
        whole_K = where(is_starting, minimum(wanted_K, initial_K), wanted_K) + is_hand_over * surplus_K
        inner_K = minimum(whole_K, tuning.inner_share * (fixed_K + uncertainty_K))
        return _TwoBackOffs(whole_K, inner_K - tuning.start_undershoot * minimum_K * is_starting)

    def _model_error_K(self) -> float:
        """Return the least uncertainty back-off from the minimum superheat."""
        tuning = self._tuning
        slowness = clip(self._zero_s, *tuning.model_error_zeros_s) / tuning.model_error_zeros_s[0]
        return self._is_estimated * self._parameters.uncertainty_back_off * tuning.model_error_K * slowness**3

    def _temperature_back_offs(self, uncertainty_K: float, disturbance: BackOffs) -> _TwoBackOffs:
        """Return the back-offs from the maximum outlet temperature, ramped in from the present distance.

        The back-off widens when the flow falls. The outlet then cools by itself, so a ramp avoids a needless bypass.
        """
        now, tuning = self._now, self._tuning
        disturbance_K = maximum(disturbance.outlet_temperature_K, self._temperature_reserve_K)
        wanted_K = self._parameters.temperature_back_off_K + uncertainty_K + disturbance_K
        overshoot_K = tuning.used_temperature_tolerance * TEMPERATURE.tolerance
        present_K = maximum(
            self._context.limits.max_outlet_temperature_K - now.outlet_temperature_K, -overshoot_K
        )
        whole_K = minimum(wanted_K, present_K + wanted_K * self._horizon.ends_s / tuning.temperature_ramp_s)
        inner_K = where(uncertainty_K > 0, tuning.inner_share * uncertainty_K, -overshoot_K)
        return _TwoBackOffs(whole_K, minimum(whole_K, inner_K))

    def _power_back_off(self, disturbance: BackOffs) -> float:
        """Return the disturbance back-off from the power limit, as a share of its level."""
        now = self._now
        # The floor of 1 W prevents a division by a limit of zero.
        share = disturbance.turbine_power_W / maximum(
            minimum(now.power_limit_W, now.model.power_scale_W), 1.0
        )
        return (
            share if self._context.conditions.computing_delay else share * self._tuning.undelayed_power_share
        )

    def _timed_terms(self, limit: PathLimit, wanted_back_off: float) -> tuple[Any, Any]:
        """Return a timed limit's back-off and its weight c, for each interval."""
        tuning, fall_s = self._tuning, self._last_fall_s[limit]
        is_in_grace = self._is_in_grace(fall_s, limit.grace_s)
        back_off = maximum(wanted_back_off - tuning.used_limit_tolerance * limit.tolerance, 0) * (
            1 - is_in_grace
        )
        if limit.is_slow:
            # Keeping a slow signal's limit at any one instant takes many seconds of action, as at a deadline.
            return back_off, tuning.deadline_weight * (1 - is_in_grace)
        until_s = (
            self._deadline_s(fall_s, limit.grace_s) + tuning.deadline_samples * self._context.sample_time_s
        )
        is_near_deadline = self._now.time_s + self._horizon.starts_s < until_s
        after_grace = where(is_near_deadline, tuning.deadline_weight, tuning.in_force_weight)
        return back_off, where(is_in_grace, tuning.grace_weight, after_grace)

    def _deadline_s(self, seen_s: float, grace_s: float) -> float:
        """Return the earliest end of the grace period.

        The limit may have fallen just after the sample before, and a command may take effect a sample late. The
        reaction time is the sum of both.
        """
        return seen_s + grace_s - self._context.reaction_s

    def _is_in_grace(self, seen_s: float, grace_s: float) -> np.ndarray:
        """Return for each interval whether it ends within the grace period."""
        return self._now.time_s + self._horizon.ends_s <= self._deadline_s(seen_s, grace_s)
