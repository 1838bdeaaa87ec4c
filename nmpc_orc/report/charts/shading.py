"""The periods that plots over time shade, because a limit does not bind in them: stand-by and grace periods."""

from collections.abc import Sequence

import numpy as np

from nmpc_orc.plant.path_limits import GRACE_S, PathLimit
from nmpc_orc.scenarios.trajectory import Trajectory

Span = tuple[float, float]
"""The start and the end of a period, in seconds."""


def spans_where(time_s: np.ndarray, holds: np.ndarray) -> list[Span]:
    """Return the periods in which a condition holds, each from its first row to the first row after it."""
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False)).clip(max=len(time_s) - 1)
    return [(start_s, end_s) for start_s, end_s in time_s[edges].reshape(-1, 2).tolist()]


def stand_by_spans(trajectory: Trajectory) -> list[Span]:
    """Return the periods in which the turbine is disengaged.

    A row tells how the step before it ended, so each period starts one row early.
    """
    if "turbine_engaged" not in trajectory:
        return []
    is_disengaged = trajectory["turbine_engaged"] == 0
    return spans_where(trajectory["time_s"], is_disengaged | np.append(is_disengaged[1:], False))


def shared_spans(spans_of_each: Sequence[Sequence[Span]]) -> list[Span]:
    """Return the periods that lie in a span of every list. The spans within one list must not overlap."""
    # The number of lists that cover a time rises by one at each start, and falls by one at each end.
    changes = [
        (edge_s, step)
        for spans in spans_of_each
        for span in spans
        for edge_s, step in zip(span, (1, -1), strict=True)
    ]
    if not changes:
        return []
    edges_s, steps = np.transpose(sorted(changes))
    return spans_where(edges_s, np.cumsum(steps) == len(spans_of_each))


def grace_spans(
    kind: PathLimit | None, limits: Sequence[tuple[float, float, float]], is_announced: bool
) -> list[Span]:
    """Return the grace periods of a timed limit of this kind, or of a constant constraint if the kind is None.

    `limits` has the start, the end and the level of each of the scenario's limits of that kind. One grace period
    begins with the run. Unless the limits are announced, another begins whenever the lowest limit in force falls.
    """
    if kind is None:
        return [(0.0, GRACE_S)]
    starts_s, ends_s, levels_W = np.array(limits, dtype=float).reshape(-1, 3).T

    def level_W(time_s: float) -> float:
        return levels_W[(starts_s <= time_s) & (time_s < ends_s)].min(initial=np.inf)

    falls_s = (
        [] if is_announced else [at_s for at_s in starts_s.tolist() if level_W(at_s) < level_W(at_s - 1e-6)]
    )
    return [(at_s, at_s + kind.grace_s) for at_s in [0.0, *falls_s]]
