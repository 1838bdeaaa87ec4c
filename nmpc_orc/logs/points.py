"""Tables of steady points. Each row stands by itself, so a clock only shows that the rows are far apart."""

import contextlib
import re
from dataclasses import dataclass, replace

import numpy as np

from nmpc_orc.logs.exhaust_columns import TEMPERATURE
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.selection import Selection
from nmpc_orc.logs.table import RawColumn
from nmpc_orc.logs.timeline import Timeline, check_untimed_rows, read_seconds, read_timelines, typical_step
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

POINT_SPACING_S = 5.0
"""Steady points are placed this far apart, so that no jump between them counts as a glitch."""
_DATE = re.compile(r"\d{1,4}([-./])\w{1,3}\1\d{1,4}")


@dataclass(frozen=True)
class PointThresholds:
    """The thresholds that tell steady points from a time series. They are empirical."""

    steady_spacing_s: float = 60.0
    """Rows that are typically this far apart, or further, are steady points."""
    date_spacing_s: float = 12 * 3600.0
    """So are rows whose clock moves only in steps this long, because it is a date."""
    least_step_min: float = 3.0
    """A clock such as '10:20' is in hours and minutes only if it then steps by this. A log's seconds step by less."""
    earliest_hour: int = 5
    """It must also step unevenly, or start at this hour or later. Elapsed minutes start near zero."""


_THRESHOLDS = PointThresholds()


def points_timeline(rows: np.ndarray, column: str = "", unit: str = "") -> Timeline:
    return Timeline(POINT_SPACING_S * np.arange(len(rows)), rows, column, unit, is_points=True)


def steady_points(
    selection: Selection, options: LogOptions, has_time: bool, notes: list[str]
) -> Timeline | None:
    """Return the timeline of the points within the window, or None if the rows are a time series.

    Points may come in any order and any time apart. A table without a time must have been selected with a sample rate.
    """
    if len(set(selection.clocks.values())) > 1:
        return None
    own_notes: list[str] = []
    clock = selection.clocks.get(TEMPERATURE)
    if clock and _holds_only_dates(clock):
        has_time = False
        rows = np.flatnonzero(np.any([column.filled() for column in selection.signals.values()], axis=0))
        times = points_timeline(rows)
    elif clock:
        seconds, unit = _seconds(clock, selection, options, own_notes)
        if not _are_far_apart(seconds[~np.isnan(seconds)]):
            return None
        signals = list(selection.signals.values())
        # A point whose time was not written down is still a point. A word in its place marks a footer.
        is_footer = np.isnan(seconds) & clock.filled()
        check_untimed_rows(clock, is_footer, signals, own_notes)
        rows = np.flatnonzero(~is_footer & np.any([column.filled() for column in signals], axis=0))
        times = Timeline(seconds[rows] - np.fmin.reduce(seconds), rows, clock.heading.label, unit)
    else:
        times = replace(read_timelines(selection, options, own_notes)[TEMPERATURE], unit="")
        if has_time and not _are_far_apart(times.time_s):
            return None
    cause = (
        f"Its rows are {_THRESHOLDS.steady_spacing_s:g} s or more apart"
        if has_time
        else "It has no time column"
    )
    notes.insert(0, f"{cause}, so each row is taken as a steady point.")
    notes += own_notes
    rows = times.rows
    if options.start_s or options.end_s:
        rows = rows[(times.time_s >= (options.start_s or 0)) & (times.time_s <= (options.end_s or np.inf))]
    if len(rows) < 2:
        raise InputError(
            f"fewer than two of its points lie between {log_term('start_s')} and {log_term('end_s')}."
        )
    return points_timeline(rows, times.column, times.unit)


def _holds_only_dates(clock: RawColumn) -> bool:
    return clock.is_text and bool(_DATE.fullmatch(clock.cells[clock.filled()][0]))


def _is_time_of_day(clock: RawColumn, seconds: np.ndarray) -> bool:
    """Whether a clock such as '10:20', which `seconds` read as hours and minutes, would make no log as minutes."""
    steps_min = np.abs(np.diff(seconds[~np.isnan(seconds)])) / 60
    if not steps_min.size or np.median(steps_min) < _THRESHOLDS.least_step_min:
        return False
    hour = clock.cells[np.argmax(~np.isnan(seconds))].partition(":")[0]
    return bool(np.ptp(steps_min) > 1 or (hour.isdigit() and int(hour) >= _THRESHOLDS.earliest_hour))


def _are_far_apart(time_s: np.ndarray) -> bool:
    if len(time_s) < 2:
        return False
    median_s = np.median(np.abs(np.diff(time_s)))
    return bool(
        median_s >= _THRESHOLDS.steady_spacing_s or typical_step(time_s) >= _THRESHOLDS.date_spacing_s
    )


def _seconds(
    clock: RawColumn, selection: Selection, options: LogOptions, notes: list[str]
) -> tuple[np.ndarray, str]:
    """Read a clock. An ambiguity that cannot matter to steady points is settled here, and any other is refused."""
    try:
        return read_seconds(clock, selection, options, notes)
    except InputError:
        if not clock.is_text:
            raise
        # Without a window, the dates only move the points further apart.
        has_window = options.start_s is not None or options.end_s is not None
        for dates in () if has_window else (selection.dates, None):
            with contextlib.suppress(InputError):
                lenient = replace(options, date_order=options.date_order or "dmy")
                seconds, unit = read_seconds(clock, replace(selection, dates=dates), lenient, [])
                if _are_far_apart(seconds[~np.isnan(seconds)]):
                    return seconds, unit
        with contextlib.suppress(InputError):
            seconds, unit = read_seconds(clock, selection, replace(options, time_unit="min"), [])
            if options.time_unit is None and unit == "clock time" and _is_time_of_day(clock, seconds):
                notes.append(f"{clock.heading} is read as hours:minutes; see {log_term('time_unit')}.")
                return seconds, unit
        raise
