"""The window: the part of a log between the options `start_s` and `end_s`, which alone is judged."""

import contextlib

import numpy as np

from nmpc_orc.logs import limits
from nmpc_orc.logs.choice import ColumnChooser
from nmpc_orc.logs.clock_selection import clock_of
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.quantity import Quantity, QuantityRole
from nmpc_orc.logs.selection import Selection, clock_candidates
from nmpc_orc.logs.table import RawColumn, RawTable
from nmpc_orc.logs.timeline import Timeline, read_seconds
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_END_TOLERANCE_S = 1.0
"""A window may end this far beyond the last row, because rows 0 to 1799 of a 1 Hz log are commonly called 1800 s."""
_SHORTEST_WINDOW_S = 1e-3
"""A shorter window points to a wrong unit of time."""


def window_of(timelines: dict[Quantity, Timeline], options: LogOptions) -> tuple[float, float]:
    """Return the start and the end of the part to use, in seconds from the log's first row."""
    duration_s = max(
        timeline.time_s[-1]
        for quantity, timeline in timelines.items()
        if quantity.role is QuantityRole.DISTURBANCE
    )
    start = options.start_s or 0.0
    end = options.end_s or duration_s
    if start >= duration_s or end > duration_s + _END_TOLERANCE_S:
        option = log_term(start_s=start) if start >= duration_s else log_term(end_s=end)
        raise InputError(f"{option} is beyond the log, which ends {duration_s:.10g} s after its first row.")
    end = min(end, duration_s)
    if end - start < _SHORTEST_WINDOW_S:
        raise InputError(
            f"under a millisecond of it would be used. Check {log_term('time_unit')}, "
            f"{log_term('start_s')} and {log_term('end_s')}."
        )
    if not end - start <= limits.MAX_DURATION_S:
        raise InputError(
            f"it spans {(end - start) / 3600:.4g} h, over the limit of {limits.MAX_DURATION_S / 3600:g} h. "
            f"Choose a part with {log_term('start_s')} and {log_term('end_s')}, or check {log_term('time_unit')}."
        )
    return start, end


def chooser_within_window(table: RawTable, options: LogOptions, notes: list[str]) -> ColumnChooser:
    """Return a chooser that judges each column by its cells in the window.

    No clock is settled before the columns are. If a column's own cannot be read, all its cells count, and a later
    step says what is wrong with that clock.
    """
    seconds_by_clock: dict[RawColumn, np.ndarray] = {}

    def seconds_of(column: RawColumn) -> np.ndarray:
        if options.sample_rate_Hz:
            return np.arange(len(column.cells)) / options.sample_rate_Hz
        clocks, dates = clock_candidates(chooser, options)
        clock = clock_of(column, clocks, [], options, [])
        if clock not in seconds_by_clock:
            seconds, _ = read_seconds(clock, Selection(chooser, {}, {}, {}, dates=dates), options, [])
            seconds_by_clock[clock] = seconds - np.fmin.reduce(seconds)
        return seconds_by_clock[clock]

    def judged_cells(column: RawColumn) -> np.ndarray | slice:
        if options.start_s or options.end_s:
            with contextlib.suppress(InputError):
                seconds = seconds_of(column)
                return (seconds >= (options.start_s or 0)) & (seconds <= (options.end_s or np.inf))
        return slice(None)

    chooser = ColumnChooser(table, options, notes, judged_cells)
    return chooser
