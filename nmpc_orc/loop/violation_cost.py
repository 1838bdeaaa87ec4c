"""The cost of constraint violations in the Gymnasium environment's reward.

    cost = integral of e / (1 + e) dt,    e = sum over the constraints of max(excess, 0) / (5 tolerances)

This is a saturating L1 penalty. Levels and grace periods are those of the scoring. The cost starts at the level itself,
so an agent has the tolerance to spare. It stays below 1 a second, so that a fixed cost for a trip can outweigh it.
"""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.problem.scaling import TOLERANCES_PER_UNIT, violation_scale
from nmpc_orc.optimal.violations import binding_level
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.scenarios.playback import Playback
from nmpc_orc.scenarios.scenario import TIME_TOLERANCE_S


@dataclass(frozen=True)
class ViolationCostTuning:
    half_cost_tolerances: float = 5.0
    """An excess of this many tolerances costs half of the most, so that even one tolerance costs a sixth."""
    trip_s: float = 100.0
    """A trip costs as much as the worst violation for this long. Otherwise an agent could gain by ending an episode."""


_TUNING = ViolationCostTuning()


class ViolationCost:
    """A meter of one run's violations, which reads each part of the record once."""

    def __init__(self, case: Case, playback: Playback) -> None:
        self._playback = playback
        self._read_advances = 0
        model = case.model
        self._limits = model.layout.path_limits
        edges_s = np.append(0.0, case.scenario.limit_edges_s)
        self._changes_s = np.unique([edges_s, *(edges_s + limit.grace_s for limit in self._limits)])
        """The binding levels are constant between these times."""
        self._levels = np.array([self._binding_levels(case, limit) for limit in self._limits])
        share = _TUNING.half_cost_tolerances / TOLERANCES_PER_UNIT
        self._scales = [share * violation_scale(model, limit) for limit in self._limits]

    def _binding_levels(self, case: Case, limit: PathLimit) -> np.ndarray:
        times_s = self._changes_s
        timed_W = np.full_like(times_s, np.inf) if limit.level else case.scenario.limit_at(times_s, limit)
        return binding_level(limit, case.model.plant, times_s, timed_W, case.limits_announced)

    def read_s(self) -> float:
        """The cost since the last call, in seconds of the worst violation."""
        playback = self._playback
        cost_s = _TUNING.trip_s if playback.trip else 0.0
        if self._read_advances == playback.advances:
            return cost_s
        edges_s, signals = playback.signals_since(self._read_advances)
        self._read_advances = playback.advances
        levels = self._levels[:, np.searchsorted(self._changes_s, edges_s[:-1] + TIME_TOLERANCE_S) - 1]
        excess = sum(
            np.maximum(limit.excess(signals[limit.signal.name], level), 0)
            * ((signals.get("turbine_engaged", 1) if limit.needs_turbine else 1) / scale)
            for limit, level, scale in zip(self._limits, levels, self._scales, strict=True)
        )
        return cost_s + float(np.diff(edges_s) @ (excess / (1 + excess)))
