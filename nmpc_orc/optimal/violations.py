"""Checking a simulated trajectory against the path constraints (docs/scoring.md)."""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.optimal.path_limits import GRACE_S, LOW_PRESSURE, PATH_LIMITS, POWER, SUPERHEAT, PathLimit
from nmpc_orc.plant.parameters import Limits
from nmpc_orc.scenarios.trajectory import Trajectory


@dataclass(frozen=True)
class Violation:
    """Of one limit, in its `unit`. Peak, duration and integral include the excused periods."""

    unit: str
    peak: float
    duration_s: float
    integral: float
    unexcused_peak: float
    infeasible_at_s: float | None
    """When it first went beyond the tolerance without an excuse."""


def violations(trajectory: Trajectory, limits: Limits, limits_announced: bool) -> dict[str, Violation]:
    return {limit.name: _violation(limit, trajectory, limits, limits_announced) for limit in PATH_LIMITS}


def is_feasible(found: dict[str, Violation]) -> bool:
    return all(violation.infeasible_at_s is None for violation in found.values())


def _violation(limit: PathLimit, trajectory: Trajectory, limits: Limits, announced: bool) -> Violation:
    time, power_limit = trajectory["time_s"], np.nan_to_num(trajectory["power_limit_W"], nan=np.inf)
    excess = np.maximum(limit.excess(trajectory, limits, power_limit), 0)
    if limit in (SUPERHEAT, LOW_PRESSURE) and "turbine_engaged" in trajectory:
        excess = excess * trajectory["turbine_engaged"]
    tolerance = limit.tolerance(limit.level(limits, power_limit))
    counted = excess
    if limit is POWER and not announced:
        # An excuse covers the step down only: the limit that was in force before it still binds.
        lenient = _highest_recent(time, power_limit)
        counted, tolerance = (
            np.maximum(limit.excess(trajectory, limits, lenient), 0),
            limit.tolerance(lenient),
        )
    counted = np.where(time < GRACE_S, 0, counted)
    beyond = np.flatnonzero(counted > tolerance)
    return Violation(
        unit=limit.unit,
        peak=float(excess.max()),
        duration_s=float(
            np.diff(time) @ (excess[:-1] > 1e-3 * limit.tolerance(limit.level(limits, power_limit[:-1])))
        ),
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
