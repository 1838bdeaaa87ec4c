"""Which of the stage's constraints hold in each element, and how strictly."""

import numpy as np

from nmpc_orc.optimal.bound.optimum import Policy
from nmpc_orc.optimal.bound.problem import USABLE_TOLERANCE_SHARE, Problem
from nmpc_orc.optimal.problem.scaling import violation_scale
from nmpc_orc.optimal.problem.stage import BAND, NO_LIMIT, UNEARNED, Row, Stage
from nmpc_orc.plant.components.turbine import POWER
from nmpc_orc.plant.path_limits import PathLimit

_BAND_LABEL, _BAND_TOLERANCE = "superheat inside the MSH band", 0.05
_INSTANT_S = 1e-5


class Rows:
    """Arrays have a row an element, and a column a constraint, in the constraints' own scale."""

    def __init__(self, problem: Problem, stage: Stage, times_s: np.ndarray, usable_power: np.ndarray) -> None:
        """`times_s` are those of each element's start and points, and `usable_power` is each element's, scaled."""
        self._has_usable_power = usable_power < NO_LIMIT
        self._problem, self._stage, self._times_s = problem, stage, times_s
        self._middles_s = (times_s[:, 0] + times_s[:, -1]) / 2
        self._excuses, self._tolerances = (
            np.column_stack([np.broadcast_to(column, len(times_s)) for column in part])
            for part in zip(*map(self._excuse_and_tolerance, stage.rows), strict=True)
        )
        self.hold = np.isfinite(self._excuses)
        """The others are left out of the problem."""
        used = np.nan_to_num(self._tolerances, posinf=0) * (USABLE_TOLERANCE_SHARE if problem.tolerant else 0)
        self.upper = self._excuses + used

    def excesses(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """By each limit's label, its largest excess in each element, in tolerances. `values` are without slacks."""
        shares = np.where(self.hold, values - self._excuses, 0) / self._tolerances
        labels = np.array([_label(row) for row in self._stage.rows])
        return {label: shares[:, labels == label].max(axis=1) for label in dict.fromkeys(labels.tolist())}

    def _excuse_and_tolerance(self, row: Row) -> tuple[np.ndarray | float, np.ndarray | float]:
        problem, model = self._problem, self._problem.case.model
        if isinstance(limit := row.kind, PathLimit):
            # A signal that jumps with the inputs is checked anew at the next element's start.
            jumps = Row(limit, 0) in self._stage.rows
            level = problem.level(
                limit, self._middles_s if jumps else self._times_s[:, row.point] + _INSTANT_S
            )
            if (
                not jumps and limit.level is None
            ):  # an element's last point obeys both its own level and the next
                level = np.minimum(level, problem.level(limit, self._middles_s))
            scale = violation_scale(model, limit)
            timed_W = np.minimum(
                problem.timed_W(limit, self._middles_s), NO_LIMIT * model.size(limit.signal.scale)
            )
            excuse = limit.excess(level, limit.level_of(model.plant, timed_W))
            return excuse / scale, np.maximum(np.abs(limit.in_units(limit.tolerance, level)) / scale, 1e-6)
        if row.kind == BAND:
            return 0.0 if problem.policy is Policy.MSH_BAND else np.inf, _BAND_TOLERANCE
        if row.kind == UNEARNED:
            is_excused = problem.level(POWER, self._middles_s) > problem.timed_W(POWER, self._middles_s)
            return np.where(is_excused | self._has_usable_power, 0, np.inf), np.inf
        return 0.0, np.inf


def _label(row: Row) -> str:
    if isinstance(row.kind, PathLimit):
        return row.kind.label
    return _BAND_LABEL if row.kind == BAND else row.kind
