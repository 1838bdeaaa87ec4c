"""The gaps in a signal's readings: which are too long to bridge, and the stretches that faulty samples make up."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nmpc_orc.logs.quantity import QuantityRole, Range
from nmpc_orc.logs.resampling import TIME_RESOLUTION_S
from nmpc_orc.logs.timed_column import TimedColumn
from nmpc_orc.logs.timeline import typical_step


@dataclass(frozen=True)
class GapThresholds:
    """The thresholds by which gaps are judged and listed. They are empirical."""

    allowed_steps: float = 1.5
    """A gap of this many typical steps is always bridged, so that a log that is coarse throughout is accepted."""
    missing_sample_steps: float = 1.75
    """A longer step, in typical steps, has a missing sample. One missing sample makes 2; jitter makes less."""
    regular_share: float = 0.9
    """A channel is sampled at a fixed rate if this share of its steps have no missing sample."""
    least_regular_samples: int = 5
    """Fewer samples than this cannot show a rate."""
    joined_steps: float = 3.0
    """Faulty samples that are up to this many typical steps apart are listed as one stretch."""
    joined_offset_steps: float = 20.0
    """The same for samples that were clipped. Noise scatters them over the whole time spent at the end of a range."""
    least_rate_rows: int = 30
    """A table with fewer rows than this may have even steps by chance."""
    max_stretches: int = 20
    """A column has no more stretches of one kind in its account. Beyond that, the nearest ones are joined."""


GAP_THRESHOLDS = GapThresholds()


class Gap(NamedTuple):
    """The time between two good samples, or between one and an end of the window."""

    start_s: float
    end_s: float
    samples: slice
    """The faulty samples in it. There are none if the rows themselves are missing."""

    @property
    def has_rows(self) -> bool:
        return self.samples.stop > self.samples.start


def long_gaps(signal: TimedColumn, good: np.ndarray, window: Range, max_gap_s: float) -> list[Gap]:
    """Return the gaps that reach into the window and are too long to bridge. There must be a good sample."""
    time_s = signal.time_s
    good_s = time_s[good]
    # The exhaust must have a reading in about every row. Any other signal may have a slower rate of its own.
    step_s = typical_step(time_s if signal.quantity.role is QuantityRole.DISTURBANCE else good_s)
    if len(good_s) < GAP_THRESHOLDS.least_regular_samples:
        step_s = typical_step(time_s)
    allowed_s = max(max_gap_s, GAP_THRESHOLDS.allowed_steps * step_s)
    edges_s = np.concatenate([[min(window[0], good_s[0])], good_s, [max(window[1], good_s[-1])]])
    edges = np.concatenate([[-1], np.flatnonzero(good), [len(time_s)]])
    return [
        Gap(float(edges_s[gap]), float(edges_s[gap + 1]), slice(edges[gap] + 1, edges[gap + 1]))
        for gap in np.flatnonzero(steps_in_window(edges_s, window) > allowed_s + TIME_RESOLUTION_S)
    ]


def without_held_values(signal: TimedColumn, good: np.ndarray, gaps: list[Gap]) -> list[Gap]:
    """Return an input's gaps without those that may only mean that it did not change, as some loggers write it.

    That is ruled out by an error code in the gap, by a value that is written twice in a row, and by a fixed rate
    that either is that of the rows or never resumes.
    """
    filled = signal.filled()
    good_s = signal.time_s[good]
    step_s = typical_step(good_s)
    is_regular = np.diff(good_s) <= GAP_THRESHOLDS.missing_sample_steps * step_s
    has_repeats = (is_regular & (np.diff(signal.raw[good]) == 0)).any()
    has_rate = (
        len(good_s) > GAP_THRESHOLDS.least_regular_samples
        and is_regular.mean() >= GAP_THRESHOLDS.regular_share
    )
    is_in_every_row = step_s < GAP_THRESHOLDS.missing_sample_steps * typical_step(signal.time_s)
    return [
        gap
        for gap in gaps
        if filled[gap.samples].any()
        or (has_repeats and step_s < gap.end_s - gap.start_s)
        or (has_rate and (is_in_every_row or gap.samples.stop == len(good)))
    ]


def has_fixed_rate(time_s: np.ndarray) -> bool:
    """Whether the rows are many, and nearly all one step apart."""
    if len(time_s) < GAP_THRESHOLDS.least_rate_rows:
        return False
    is_regular = np.diff(time_s) <= GAP_THRESHOLDS.missing_sample_steps * typical_step(time_s)
    return bool(is_regular.mean() >= GAP_THRESHOLDS.regular_share)


def missing_at_own_rate(time_s: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """Return a mask of the empty cells, without those that a channel leaves because it is slower than the rows."""
    filled_s = time_s[filled]
    if len(filled_s) < GAP_THRESHOLDS.least_regular_samples:
        return ~filled
    edges_s = np.concatenate([time_s[:1], filled_s, time_s[-1:]])
    step_s = typical_step(filled_s)
    if step_s < GAP_THRESHOLDS.missing_sample_steps * typical_step(time_s):
        return ~filled
    return ~filled & (np.diff(edges_s)[np.cumsum(filled)] > GAP_THRESHOLDS.missing_sample_steps * step_s)


def steps_in_window(time_s: np.ndarray, window: Range) -> np.ndarray:
    """Return the steps between the times, with 0 for those wholly outside the window."""
    return np.where((time_s[1:] > window[0]) & (time_s[:-1] < window[1]), np.diff(time_s), 0)


def stretches_of(positions: np.ndarray, joined: float) -> list[tuple[float, float, int]]:
    """Group sorted times or row numbers that are at most `joined` apart. Return each group's ends and its size."""
    if not positions.size:
        return []
    steps = np.diff(positions)
    breaks = np.flatnonzero(steps > joined)
    widest = breaks[np.argsort(-steps[breaks], kind="stable")[: GAP_THRESHOLDS.max_stretches - 1]]
    return [(float(part[0]), float(part[-1]), len(part)) for part in np.split(positions, np.sort(widest) + 1)]
