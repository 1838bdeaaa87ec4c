"""Which of the stage's constraints hold in each collocation element, and what their upper bounds are.

The stage compares each signal with its nominal level. A grace period or a waiver relaxes that, by raising the row's
upper bound or by leaving the row out. A `tolerant` problem raises the bound further, by most of the tolerance.
"""

import numpy as np

from nmpc_orc.optimal.bound.optimum import Policy
from nmpc_orc.optimal.bound.problem import USABLE_TOLERANCE_SHARE, Problem
from nmpc_orc.optimal.problem.constraints import BAND, UNCOUNTED_POWER, Row
from nmpc_orc.optimal.problem.scaling import violation_scale
from nmpc_orc.optimal.problem.stage import Stage
from nmpc_orc.optimal.problem.weights import NO_LIMIT
from nmpc_orc.plant.components.machine import POWER
from nmpc_orc.plant.path_limits import PathLimit

_BAND_LABEL = "superheat inside the MSH band"
_BAND_TOLERANCE = 0.05
"""The tolerance of the MSH band, in its row's scale. It equals the 0.5 K of the minimum superheat."""
_INSTANT_S = 1e-5
"""A level is read this long after a point, so that a point at a change of level gets the new one."""


class ConstraintRows:
    """The bounds of the stage's constraints. Arrays are indexed by [element, row], and have the rows' own scale."""

    def __init__(self, problem: Problem, stage: Stage, times_s: np.ndarray, usable_power: np.ndarray) -> None:
        """`times_s` holds each element's start and collocation points, and `usable_power` its scaled usable power."""
        self._problem = problem
        self._stage = stage
        self._times_s = times_s
        self._middles_s = (times_s[:, 0] + times_s[:, -1]) / 2
        self._has_usable_power = usable_power < NO_LIMIT
        self._relaxations, self._tolerances = np.empty((2, len(times_s), len(stage.rows)))
        for index, row in enumerate(stage.rows):
            self._relaxations[:, index], self._tolerances[:, index] = self._relaxation_and_tolerance(row)
        self.is_imposed = np.isfinite(self._relaxations)
        """Whether each row is part of the problem."""
        used_share = USABLE_TOLERANCE_SHARE if problem.tolerant else 0
        self.upper = self._relaxations + np.nan_to_num(self._tolerances, posinf=0) * used_share
        """The upper bound of each row."""

    def excesses(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return each constraint's largest excess in each element, in tolerances, by the constraint's label.

        `values` are those of the rows without their slacks.
        """
        shares = np.where(self.is_imposed, values - self._relaxations, 0) / self._tolerances
        labels = np.array([_label(row) for row in self._stage.rows])
        return {label: shares[:, labels == label].max(axis=1) for label in dict.fromkeys(labels.tolist())}

    def _relaxation_and_tolerance(self, row: Row) -> tuple[np.ndarray | float, np.ndarray | float]:
        """An infinite relaxation leaves the row out. With an infinite tolerance, it is never reported as violated."""
        problem = self._problem
        if isinstance(row.kind, PathLimit):
            return self._path_relaxation_and_tolerance(row.kind, row.point)
        if row.kind == BAND:
            return 0.0 if problem.policy is Policy.MSH_BAND else np.inf, _BAND_TOLERANCE
        if row.kind == UNCOUNTED_POWER:
            # Elsewhere the power limit's own row keeps the turbine below what counts.
            in_grace_period = problem.level(POWER, self._middles_s) > problem.timed_W(POWER, self._middles_s)
            return np.where(in_grace_period | self._has_usable_power, 0, np.inf), np.inf
        return 0.0, np.inf

    def _path_relaxation_and_tolerance(self, limit: PathLimit, point: int) -> tuple[np.ndarray, np.ndarray]:
        """The relaxation of a path constraint is the distance from the level in the stage to the level that binds."""
        problem = self._problem
        model = problem.case.model
        if Row(limit, 0) in self._stage.rows:
            # This signal jumps with the inputs, and is checked anew at the next element's start.
            level = problem.level(limit, self._middles_s)
        else:
            level = problem.level(limit, self._times_s[:, point] + _INSTANT_S)
            if limit.level is None:
                # An element's last point obeys both its own level and the next element's.
                level = np.minimum(level, problem.level(limit, self._middles_s))
        timed_W = np.minimum(
            problem.timed_W(limit, self._middles_s), NO_LIMIT * model.size(limit.signal.scale)
        )
        relaxation = limit.excess(level, limit.level_of(model.plant, timed_W))
        tolerance = np.abs(limit.in_units(limit.tolerance, level))
        scale = violation_scale(model, limit)
        return relaxation / scale, np.maximum(tolerance / scale, 1e-6)


def _label(row: Row) -> str:
    if isinstance(row.kind, PathLimit):
        return row.kind.label
    return _BAND_LABEL if row.kind == BAND else row.kind
