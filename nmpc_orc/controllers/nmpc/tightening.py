"""How far an NMPC stays from each limit over its horizon, and what it pays for coming nearer.

The order is: the firm back-offs from superheat and temperature, the pressures' ranges, a timed limit that is due,
the rest of the back-offs, and last the policy's own costs.
"""

import math

import numpy as np

from nmpc_orc.codegen.algebra import (
    exp,
    is_finite,
    maximum,
    minimum,
    where,
)
from nmpc_orc.controllers.back_offs import Margins, Surprises
from nmpc_orc.controllers.cooling.economy import coolable_W
from nmpc_orc.controllers.cooling.loops import APPROACH_S
from nmpc_orc.controllers.feed_forward import FeedForward
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.nmpc.horizon import Horizon
from nmpc_orc.controllers.nmpc.parameters import NmpcParameters
from nmpc_orc.optimal.problem.scaling import TOLERANCES_PER_UNIT, violation_scale
from nmpc_orc.optimal.problem.stage import Weights
from nmpc_orc.plant.components.cooling import CONDENSER_PRESSURE, COOLING
from nmpc_orc.plant.components.evaporator import LOW_PRESSURE, SUPERHEAT, TEMPERATURE
from nmpc_orc.plant.path_limits import GRACE_S, PathLimit
from nmpc_orc.plant.signals import Exhaust

# The slope of a slack's cost: where its back-off begins, and how much steeper it is where that is used up.
_FIRST_SLOPE, _SOFT_SLOPE, _HARD_SLOPE = 0.3, 3.5, 60.0
# Of an excess over a timed limit. While power's is excused, it just cancels the reward. An instant late is a breach.
_EXCUSED, _DUE, _IN_FORCE = 0.2, 60.0, 15.0
_FIRM_SHARE = 0.6  # of the back-off that is not for the exhaust's surprises
_PRESSURE_BACK_OFF = 0.02
_CORNERED_K, _CORNERED_LOADS = (
    10.0,
    (0.8, 0.95),
)  # a further back-off, over these shares of what can be cooled
_CONDENSER_LEEWAY = (
    0.02  # of its limit: the pressure's next seconds are beyond any input, and its reading is noisy
)
_COOLING_S = 20.0  # in which the back-off from the temperature limit is made up
# At the temperature limit every input first acts the wrong way, and the last tenth of a kelvin costs whole kilowatts.
# So part of the tolerance is used, but only on exact states: an estimate's error needs all of it.
_HOT_GIVE_K = 0.4 * TEMPERATURE.tolerance
# Of the power's surprise, where no delay keeps the speed from shedding it at the next sample.
_PROMPT_SHARE = 0.6
_HEAT_SURPRISES = 0.5  # of the power's, as a share: the condenser's own heat capacity takes the rest
# Of the minimum superheat. It builds the back-off, and stays clear of the turbine's trip.
_DIP_AT_START = 0.35
_DISCOUNT = 0.4  # a dip now buys far more superheat later, and would be too tempting if both cost the same


class Guard:
    """Call `start`, and `update` once a sample. Observations have an `Outlook` as their forecast."""

    def __init__(
        self, parameters: NmpcParameters, context: Context, table: FeedForward, horizon: Horizon
    ) -> None:
        self._parameters, self._context, self._horizon = parameters, context, horizon
        self._margins, self._slow_s = Margins(context, table), table.response.inverse_time_s

    def start(self, first: Observation) -> None:
        self._margins.start(first)
        self._now = self._first = first
        self._fell_s = {
            kind: where(is_finite(getattr(first, kind.column)), first.time_s, -math.inf)
            for kind in self._context.model.layout.timed_limits
        }

    def update(self, now: Observation) -> None:
        for kind, fell_s in () if now.forecast.announces_limits else self._fell_s.items():
            self._fell_s[kind] = where(
                getattr(now, kind.column) < getattr(self._now, kind.column), now.time_s, fell_s
            )
        self._now = now
        self._margins.update(now)

    def exhaust(self, lead_s: np.ndarray) -> Exhaust:
        """Without a preview: what the exhaust's history leads it to expect."""
        now = self._now
        wary_s = (
            is_finite(getattr(now, kind.column))
            * maximum(fell_s + GRACE_S - now.time_s, 2 * self._context.reaction_s)
            for kind, fell_s in self._fell_s.items()
        )
        return self._margins.history.expected(lead_s, maximum(0.0, *wary_s))

    def weights(self) -> Weights:
        """Those that concern the limits."""
        now, parameters, limits = self._now, self._parameters, self._context.model.layout.path_limits
        # What the exhaust may do before the inputs can answer is the only surprise that an exact forecast removes.
        is_exact = now.forecast.is_exact
        surprises = Surprises() if is_exact else self._margins.surprises(now, parameters.unrest_back_off_s)
        doubts = {
            one.slack: parameters.uncertainty_back_off * getattr(now.uncertainty, one.spread)
            for one in limits
        }
        back_offs = {one.slack: one.tolerance + doubts[one.slack] for one in limits}
        back_offs[LOW_PRESSURE.slack] = _PRESSURE_BACK_OFF + doubts[LOW_PRESSURE.slack]
        squared = {
            one.slack: _HARD_SLOPE * TOLERANCES_PER_UNIT * one.tolerance / 2 / back_offs[one.slack]
            for one in limits
        }

        wet_K = (parameters.preview_back_off_K if is_exact else parameters.back_off_K) + doubts[
            SUPERHEAT.slack
        ]
        hot_K = doubts[TEMPERATURE.slack]
        tiers = {
            SUPERHEAT: self._superheat_K(wet_K + surprises.superheat_K, _FIRM_SHARE * wet_K),
            TEMPERATURE: self._temperature_K(
                parameters.temperature_back_off_K
                + hot_K
                + surprises.outlet_temperature_K
                + self._cornered_K(),
                where(hot_K > 0, _FIRM_SHARE * hot_K, -_HOT_GIVE_K),
            ),
        }
        for limit, (whole_K, firm_K) in tiers.items():
            back_offs[limit.slack], squared[limit.slack] = whole_K, self._soft_weight(limit, whole_K - firm_K)
        squared[SUPERHEAT.slack] *= exp(-_DISCOUNT * self._horizon.starts_s / self._slow_s)

        if CONDENSER_PRESSURE.slack in back_offs:
            back_offs[CONDENSER_PRESSURE.slack] = self._condenser_back_off(
                back_offs[CONDENSER_PRESSURE.slack]
            )

        timed = {}
        for kind, fell_s in self._fell_s.items():
            is_excused, surprise = self._is_in_grace(fell_s, kind.grace_s), self._surprise(kind, surprises)
            # The true deadline is known only to a sample, and a plan that eases off just after it is late as well.
            due_until_s = self._deadline_s(fell_s, kind.grace_s) + 2 * self._context.sample_time_s
            is_due = now.time_s + self._horizon.starts_s < due_until_s
            timed[kind.slack] = where(is_excused, _EXCUSED, where(is_due, _DUE, _IN_FORCE))
            if kind is COOLING:  # heat is slow, and keeping any one instant takes many seconds of bypass
                timed[kind.slack] = _DUE * (1 - is_excused)
            # What is held back is lost, so half of the tolerance takes the first of a surprise.
            back_offs[kind.slack] = maximum(surprise + doubts[kind.slack] - kind.tolerance / 2, 0) * (
                1 - is_excused
            )
        return Weights(
            superheat_target_K=self._context.limits.min_superheat_K + back_offs[SUPERHEAT.slack],
            back_offs=back_offs,
            firm_back_offs={limit.slack: firm_K for limit, (_, firm_K) in tiers.items()},
            violation=_FIRST_SLOPE,
            squared_violation=squared | dict.fromkeys(timed, 0.0),
            timed_violation=timed,
        )

    def _surprise(self, kind: PathLimit, surprises: Surprises) -> float:
        """As a share of the limit."""
        now = self._now
        if kind is COOLING:  # heat follows the vapour as power does, but the speed cannot shed it
            return _HEAT_SURPRISES * surprises.turbine_power_W / maximum(now.turbine_power_W, 1.0)
        surprise = surprises.turbine_power_W / maximum(
            minimum(now.power_limit_W, now.model.power_scale_W), 1.0
        )
        return surprise * (1 if self._context.conditions.computing_delay else _PROMPT_SHARE)

    def _condenser_back_off(self, least: float) -> np.ndarray:
        """The pressure may only creep up to its limit. Braking late takes a pump cut that overheats the outlet."""
        room = (
            1
            - least
            - self._now.condenser_pressure_Pa / CONDENSER_PRESSURE.level_of(self._context.model.plant)
        )
        return least + maximum(room - _CONDENSER_LEEWAY, 0) * exp(-self._horizon.ends_s / APPROACH_S)

    def _cornered_K(self) -> float:
        """While the condenser is short of cooling, more pump flow cannot rescue a hot outlet."""
        now, (begins, whole) = self._now, _CORNERED_LOADS
        if not now.model.plant.cooling:
            return 0.0
        share = now.condenser_heat_W / maximum(
            minimum(coolable_W(now.model, now.surroundings), now.cooling_limit_W), 1.0
        )
        return _CORNERED_K * minimum(maximum((share - begins) / (whole - begins), 0), 1)

    def _soft_weight(self, limit: PathLimit, width_K: np.ndarray) -> np.ndarray:
        return _SOFT_SLOPE * violation_scale(self._context.model, limit) / 2 / maximum(width_K, 0.5)

    def _deadline_s(self, since_s: float, grace_s: float) -> float:
        """A limit may have come just after the sample before the one that saw it."""
        return since_s + grace_s - self._context.reaction_s

    def _is_in_grace(self, since_s: float, grace_s: float = GRACE_S) -> np.ndarray:
        """For each interval."""
        return self._now.time_s + self._horizon.ends_s <= self._deadline_s(since_s, grace_s)

    def _superheat_K(self, whole_K: float, firm_K: float) -> tuple[np.ndarray, np.ndarray]:
        """A back-off that is not there at first can only grow exponentially, at the inverse response's pace."""
        least_K, first, slow_s = self._context.limits.min_superheat_K, self._first, self._slow_s
        spare_K, dip_K, give_K = (
            maximum(first.superheat_K - least_K, 0),
            _DIP_AT_START * least_K,
            SUPERHEAT.tolerance / 2,
        )
        free_s = maximum(GRACE_S - self._context.reaction_s - first.time_s, 0)
        built_K = (spare_K + dip_K) * exp(free_s / (1.5 * slow_s)) - dip_K
        after_s = self._now.time_s + self._horizon.ends_s - first.time_s - free_s
        ramp_K = (built_K + give_K) / 2 * exp(minimum(after_s / (2 * slow_s), 20)) - give_K
        is_starting = self._is_in_grace(0.0)
        reachable_K = minimum(whole_K, where(is_starting, spare_K, ramp_K))
        return reachable_K, minimum(reachable_K, firm_K) - dip_K * is_starting

    def _temperature_K(self, whole_K: float, firm_K: float) -> tuple[np.ndarray, np.ndarray]:
        """The back-off widens when the flow falls. The outlet then cools by itself, and needs no bypass."""
        hottest_K = self._context.limits.max_outlet_temperature_K
        spare_K = maximum(hottest_K - self._now.outlet_temperature_K, -_HOT_GIVE_K)
        reachable_K = minimum(whole_K, spare_K + whole_K * self._horizon.ends_s / _COOLING_S)
        return reachable_K, minimum(reachable_K, firm_K)
