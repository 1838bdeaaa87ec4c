"""Checking a simulated trajectory against the path constraints (docs/scoring.md)."""

from collections.abc import Collection
from typing import NotRequired, TypedDict

import numpy as np

from nmpc_orc.plant.model import Model
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.scenarios.trajectory import Trajectory


class Violation(TypedDict):
    """How far a run exceeded one constraint, in its `unit`. Peak, duration and integral include the grace periods."""

    unit: str
    peak: float
    duration_s: float
    integral: float
    unexcused_peak: float
    """The peak outside the grace periods."""
    infeasible_at_s: float | None
    """The time at which the excess first passed the tolerance outside a grace period."""
    peak_at_s: NotRequired[float | None]
    """The time of `peak`."""
    avoidable: NotRequired[bool | None]
    """Whether any inputs could have kept the constraint (`avoidance.py`). It is None if kept, or if not known."""
    avoided_in: NotRequired[str | None]
    """The trajectory file of the inputs that keep it."""


def violations(trajectory: Trajectory, model: Model, limits_announced: bool) -> dict[str, Violation]:
    """Return the record of each of the plant's path constraints, by its name, whether it was violated or not."""
    return {
        limit.name: _violation(limit, trajectory, model.plant, limits_announced)
        for limit in model.layout.path_limits
    }


def first_breach(
    trajectory: Trajectory,
    model: Model,
    limits_announced: bool,
    from_s: float = 0.0,
    waived: Collection[str] = (),
) -> str | None:
    """Describe a constraint that is violated from `from_s` on, or return None. Those named in `waived` are ignored."""
    time_s = trajectory["time_s"]
    for limit in model.layout.path_limits:
        beyond_s = time_s[is_beyond(limit, trajectory, model.plant, limits_announced) & (time_s >= from_s)]
        if beyond_s.size and limit.name not in waived:
            return f"the {limit.label} is broken at {beyond_s[0]:g} s"
    return None


def broken_limits(model: Model, found: dict[str, Violation]) -> dict[str, float]:
    """Return the time at which each violated constraint was first broken, by its label. A feasible run has none."""
    times_s = {limit.label: found[limit.name]["infeasible_at_s"] for limit in model.layout.path_limits}
    return {label: time_s for label, time_s in times_s.items() if time_s is not None}


def binding_level(
    limit: PathLimit, plant: Plant, time_s: np.ndarray, timed_W: np.ndarray, announced: bool
) -> np.ndarray:
    """Return the level that counts at each time, for runs and their bound alike. It is infinite where none does."""
    # The grace period after a fall covers only that step down. The level that was in force before it still binds.
    level = limit.level_of(plant, timed_W if announced else _highest_recent(time_s, timed_W, limit.grace_s))
    return np.where(time_s < limit.grace_s, limit.direction * np.inf, level)


def is_beyond(limit: PathLimit, trajectory: Trajectory, plant: Plant, announced: bool) -> np.ndarray:
    """Return, for each row, whether the excess passes the tolerance outside a grace period."""
    level = binding_level(limit, plant, trajectory["time_s"], _timed_W(limit, trajectory), announced)
    return _excess(limit, trajectory, level) > np.abs(limit.in_units(limit.tolerance, level))


def _violation(limit: PathLimit, trajectory: Trajectory, plant: Plant, announced: bool) -> Violation:
    """Measure one constraint's excess. Its duration leaves out an excess below a thousandth of the tolerance."""
    time = trajectory["time_s"]
    limit_W = _timed_W(limit, trajectory)
    level = limit.level_of(plant, limit_W)
    excess = _excess(limit, trajectory, level)
    counted = _excess(limit, trajectory, binding_level(limit, plant, time, limit_W, announced))
    beyond_s = time[is_beyond(limit, trajectory, plant, announced)]
    return Violation(
        unit=limit.signal.unit,
        peak=float(excess.max()),
        duration_s=float(np.diff(time) @ (excess > 1e-3 * limit.in_units(limit.tolerance, level))[:-1]),
        integral=float(np.trapezoid(excess, time)),
        unexcused_peak=float(counted.max()),
        infeasible_at_s=float(beyond_s[0]) if beyond_s.size else None,
        peak_at_s=float(time[excess.argmax()]) if excess.any() else None,
        avoidable=None,
        avoided_in=None,
    )


def _timed_W(limit: PathLimit, trajectory: Trajectory) -> np.ndarray:
    """Return a timed limit's recorded level in each row. It is infinite where there is none."""
    return np.nan_to_num(trajectory.get(limit.column, trajectory["time_s"] * np.nan), nan=np.inf)


def _excess(limit: PathLimit, trajectory: Trajectory, level: np.ndarray) -> np.ndarray:
    holds = trajectory.get("turbine_engaged", 1) if limit.needs_turbine else 1
    return holds * np.maximum(limit.excess(trajectory[limit.signal.name], level), 0)


def _highest_recent(time: np.ndarray, levels: np.ndarray, grace_s: float) -> np.ndarray:
    """Return the levels with each fall delayed by the grace period."""
    highest = levels.copy()
    for row in np.flatnonzero(levels[1:] < levels[:-1]) + 1:
        grace = slice(row, np.searchsorted(time, time[row] + grace_s - 1e-9))
        highest[grace] = np.maximum(highest[grace], levels[row - 1])
    return highest
