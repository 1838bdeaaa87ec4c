"""Reading from an optimum's trajectory what the paper reads from its figures."""

import numpy as np

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.scenarios.trajectory import Trajectory

Span = tuple[float, float]

NO_BYPASS = 1e-3
"""A smaller share of the exhaust's heat counts as none."""
_BYPASSING_BELOW = 0.98
_SATURATED_ABOVE = 0.99
_RIPPLE_K = 2.0


def during(trajectory: Trajectory, column: str, span: Span) -> np.ndarray:
    time_s = trajectory["time_s"]
    return trajectory[column][(time_s >= span[0]) & (time_s < span[1])]


def bypassed_share(optimum: Optimum) -> float:
    """Of the exhaust's heat."""
    return optimum.heat_J["bypassed"] / sum(optimum.heat_J.values())


def bypass_span(trajectory: Trajectory, after_s: float) -> Span | None:
    """From when the valve first bypasses to when it last stops."""
    time_s = trajectory["time_s"]
    rows = np.flatnonzero(((trajectory["bypass_valve"] < _BYPASSING_BELOW) & (time_s >= after_s))[:-1])
    return (float(time_s[rows[0]]), float(time_s[rows[-1] + 1])) if rows.size else None


def first_time_s(trajectory: Trajectory, column: str, level: float, after_s: float = 0.0) -> float | None:
    """When the column first reaches a level."""
    times_s = trajectory["time_s"][(trajectory[column] >= level) & (trajectory["time_s"] >= after_s)]
    return float(times_s[0]) if times_s.size else None


def chosen_superheat_K(trajectory: Trajectory, limits: dict[str, float]) -> np.ndarray:
    """Superheat, and NaN where it is forced: throughout each rise that begins with the pump at its maximum."""
    superheat = trajectory["superheat_K"]
    raised = superheat > limits["min_superheat_K"] + _RIPPLE_K
    begins = raised & ~np.append(False, raised[:-1])
    beginning = np.maximum.accumulate(np.where(begins, np.arange(len(begins)), 0))
    return np.where(raised & is_pump_saturated(trajectory, limits)[beginning], np.nan, superheat)


def is_pump_saturated(trajectory: Trajectory, limits: dict[str, float]) -> np.ndarray:
    return trajectory["pump_flow_kg_s"] >= _SATURATED_ABOVE * limits["max_pump_flow_kg_s"]
