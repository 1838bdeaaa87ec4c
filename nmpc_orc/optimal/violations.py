"""Checking a simulated trajectory against the path constraints (docs/scoring.md)."""

from typing import TypedDict

import numpy as np

from nmpc_orc.plant.model import Model
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.path_limits import GRACE_S, PathLimit
from nmpc_orc.scenarios.trajectory import Trajectory


class Violation(TypedDict):
    """Of one limit, in its `unit`. Peak, duration and integral include the excused periods."""

    unit: str
    peak: float
    duration_s: float
    integral: float
    unexcused_peak: float
    infeasible_at_s: float | None
    """When it first went beyond the tolerance without an excuse."""


def violations(trajectory: Trajectory, model: Model, limits_announced: bool) -> dict[str, Violation]:
    return {
        one.name: _violation(one, trajectory, model.plant, limits_announced)
        for one in model.layout.path_limits
    }


def broken_limits(model: Model, found: dict[str, Violation]) -> dict[str, float]:
    """By its label, when each limit was first broken. Empty for a feasible run."""
    times_s = {limit.label: found[limit.name]["infeasible_at_s"] for limit in model.layout.path_limits}
    return {label: time_s for label, time_s in times_s.items() if time_s is not None}


def _violation(limit: PathLimit, trajectory: Trajectory, plant: Plant, announced: bool) -> Violation:
    time, value = trajectory["time_s"], trajectory[limit.signal.name]
    level = limit.level_of(plant, np.nan_to_num(trajectory["power_limit_W"], nan=np.inf))
    holds = trajectory.get("turbine_engaged", 1) if limit.needs_turbine else 1
    # An excuse covers the step down only: the limit that was in force before it still binds.
    lenient = level if limit.level or announced else _highest_recent(time, level)
    excess, counted = (holds * np.maximum(limit.excess(value, one), 0) for one in (level, lenient))
    counted = np.where(time < GRACE_S, 0, counted)
    beyond = np.flatnonzero(counted > limit.in_units(limit.tolerance, lenient))
    return Violation(
        unit=limit.signal.unit,
        peak=float(excess.max()),
        duration_s=float(np.diff(time) @ (excess > 1e-3 * limit.in_units(limit.tolerance, level))[:-1]),
        integral=float(np.trapezoid(excess, time)),
        unexcused_peak=float(counted.max()),
        infeasible_at_s=float(time[beyond[0]]) if beyond.size else None,
    )


def _highest_recent(time: np.ndarray, power_limit: np.ndarray) -> np.ndarray:
    highest = power_limit.copy()
    for row in np.flatnonzero(power_limit[1:] < power_limit[:-1]) + 1:
        grace = slice(row, np.searchsorted(time, time[row] + GRACE_S - 1e-9))
        highest[grace] = np.maximum(highest[grace], power_limit[row - 1])
    return highest
