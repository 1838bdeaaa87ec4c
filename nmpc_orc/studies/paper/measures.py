"""Reading from an optimum's trajectory what the paper reads from its figures."""

import numpy as np

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.scenarios.trajectory import Trajectory

Span = tuple[float, float]
"""The start and the end of a period, in s."""

NO_BYPASS = 1e-3
"""A smaller share of the exhaust's heat counts as none."""
_BYPASSING_BELOW = 0.98
"""The valve counts as bypassing while it passes less than this share of the exhaust to the evaporator."""
_SATURATED_ABOVE = 0.99
"""The pump counts as saturated from this share of its largest flow."""
_RIPPLE_K = 2.0
"""Superheat counts as raised when it is more than this above its minimum."""


def during(trajectory: Trajectory, column: str, span: Span) -> np.ndarray:
    time_s = trajectory["time_s"]
    return trajectory[column][(time_s >= span[0]) & (time_s < span[1])]


def bypassed_share(optimum: Optimum) -> float:
    """The share of the exhaust's heat that bypasses the evaporator."""
    return optimum.heat_J["bypassed"] / sum(optimum.heat_J.values())


def bypass_span(trajectory: Trajectory, after_s: float) -> Span | None:
    """The period from when the valve first bypasses after `after_s` to when it last stops, or None if it never does."""
    time_s = trajectory["time_s"]
    rows = np.flatnonzero(((trajectory["bypass_valve"] < _BYPASSING_BELOW) & (time_s >= after_s))[:-1])
    return (float(time_s[rows[0]]), float(time_s[rows[-1] + 1])) if rows.size else None


def first_time_s(trajectory: Trajectory, column: str, level: float, after_s: float = 0.0) -> float | None:
    """The first time from `after_s` on at which the column reaches a level, or None if it never does."""
    times_s = trajectory["time_s"][(trajectory[column] >= level) & (trajectory["time_s"] >= after_s)]
    return float(times_s[0]) if times_s.size else None


def chosen_superheat_K(trajectory: Trajectory, limits: dict[str, float]) -> np.ndarray:
    """The superheat, with NaN where it is forced: throughout each rise that begins with the pump at its maximum."""
    superheat = trajectory["superheat_K"]
    raised = superheat > limits["min_superheat_K"] + _RIPPLE_K
    is_first_row = raised & ~np.append(False, raised[:-1])
    # For each row, this is the row at which the latest rise began.
    first_row = np.maximum.accumulate(np.where(is_first_row, np.arange(len(is_first_row)), 0))
    return np.where(raised & is_pump_saturated(trajectory, limits)[first_row], np.nan, superheat)


def is_pump_saturated(trajectory: Trajectory, limits: dict[str, float]) -> np.ndarray:
    return trajectory["pump_flow_kg_s"] >= _SATURATED_ABOVE * limits["max_pump_flow_kg_s"]
