"""Reading a time column as seconds, and putting its rows in order."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from nmpc_orc.logs.clock_selection import clock_of
from nmpc_orc.logs.column_units import column_unit, unit_choices
from nmpc_orc.logs.exhaust_columns import EXHAUST_QUANTITIES, TEMPERATURE, TIME
from nmpc_orc.logs.matching import match
from nmpc_orc.logs.numerals import read_numbers
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.quantity import Quantity
from nmpc_orc.logs.resampling import TIME_DECIMALS
from nmpc_orc.logs.selection import Selection
from nmpc_orc.logs.stamps import DAY_S, holds_stamps, is_hhmmss, read_hhmmss, read_stamps
from nmpc_orc.logs.table import Heading, RawColumn, has_digit
from nmpc_orc.logs.units import parse_unit, stated_units
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term


@dataclass(frozen=True)
class ClockThresholds:
    """The thresholds by which a time column is judged. They are empirical."""

    usual_steps_s: tuple[float, ...] = (0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1.0)
    """Loggers' usual sample times. A column without a unit is taken as seconds only if it steps by one of them."""
    usual_step_tolerance: float = 0.05
    """The step may differ from a usual one by this share, since a logger's clock jitters."""
    max_jitter_s: float = 2.0
    """Rows up to this far out of order are sorted. A larger jump back suggests a second recording."""
    largest_time_s: float = 1e12
    """A larger time, which is some 30,000 years, is an error code or in a wrong unit."""
    tolerated_untimed_rows: int = 10
    """So many rows without a time, such as a footer, are always skipped."""
    timed_rows_per_untimed: int = 5
    """More rows without a time are skipped only if there are this many timed rows for each of them."""
    rows_searched_for_header: int = 1000
    """So many of the rows without a time are searched for a second header. The limit only saves time."""


_THRESHOLDS = ClockThresholds()


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times of a signal's samples."""

    time_s: np.ndarray
    """The times never decrease, but they may repeat."""
    rows: np.ndarray
    """The index of the cell that belongs to each time."""
    column: str = ""
    """The name of the time column. It is empty if the rows were counted."""
    unit: str = ""
    """The unit or the form of that column, or else how the rows were counted."""
    is_points: bool = False
    """Whether each row is a steady point of its own. The times then only number the points."""

    @property
    def description(self) -> str:
        return f"{self.column} ({self.unit})" if self.column else self.unit


def typical_step(time: np.ndarray) -> float:
    """Return the lower median of the nonzero steps, so that one long gap among few rows is not typical."""
    steps = np.abs(np.diff(time))
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else 0.0


def read_timelines(selection: Selection, options: LogOptions, notes: list[str]) -> dict[Quantity, Timeline]:
    """Return the times of each signal, in seconds from the log's earliest row."""
    if options.sample_rate_Hz is not None:
        return dict.fromkeys(selection.signals, _count_rows(selection, options.sample_rate_Hz, notes))
    by_clock = {}
    for clock in dict.fromkeys(selection.clocks.values()):
        signals = [
            selection.signals[quantity] for quantity, used in selection.clocks.items() if used is clock
        ]
        seconds, unit = read_seconds(clock, selection, options, notes)
        check_untimed_rows(clock, np.isnan(seconds), signals, notes)
        rows = _ordered_rows(clock, seconds, notes)
        by_clock[clock] = Timeline(seconds[rows], rows, clock.heading.label, unit)
    origin_s = min(timeline.time_s[0] for timeline in by_clock.values())
    for timeline in by_clock.values():
        timeline.time_s[:] = np.round(timeline.time_s - origin_s, TIME_DECIMALS)
    return {quantity: by_clock[clock] for quantity, clock in selection.clocks.items()}


def side_timeline(
    quantity: Quantity, column: RawColumn, selection: Selection, reference: Timeline, options: LogOptions
) -> Timeline:
    """Return a further column's times on the exhaust's time axis, wherever its own clock begins.

    `reference` is the timeline of the exhaust temperature. That column is read again together with this one, which
    gives both the same origin, and the result is shifted so that the temperature's times stay as they were.
    """
    signals = {TEMPERATURE: selection.signals[TEMPERATURE], quantity: column}
    if reference.is_points and len(column.cells) == len(signals[TEMPERATURE].cells):
        return reference
    clocks = {}
    if selection.clocks:
        clock = clock_of(column, selection.all_clocks, [], options, [])
        if clock is selection.clocks[TEMPERATURE]:
            return reference
        clocks = {TEMPERATURE: selection.clocks[TEMPERATURE], quantity: clock}
    both = read_timelines(replace(selection, signals=signals, clocks=clocks), options, [])
    shift_s = reference.time_s[0] - both[TEMPERATURE].time_s[0]
    return replace(both[quantity], time_s=both[quantity].time_s + shift_s)


def _count_rows(selection: Selection, rate_Hz: float, notes: list[str]) -> Timeline:
    """Time the rows by counting them at a given rate. Rows that begin with a word, such as 'Mean', do not count."""
    signals = selection.signals.values()
    if len({len(signal.cells) for signal in signals}) > 1:
        raise InputError(
            f"its signals differ in length, so one {log_term('sample_rate_Hz')} cannot fit them. "
            f"Give {log_term('time')}."
        )
    column = selection.signals[TEMPERATURE]
    if len(column.cells) < 2:
        raise InputError("it has only one row of data. A log needs two or more.")
    if column.lines is not None and (skips := np.diff(column.lines) > typical_step(column.lines)).any():
        notes.append(f"Empty rows are not counted as samples, first after {column.place(np.argmax(skips))}.")
    rows = np.arange(len(column.cells))
    labels = selection.row_labels
    if labels and labels.is_text and labels.heading not in [signal.heading for signal in signals]:
        is_sample = np.array([has_digit(cell) or not cell for cell in labels.cells])
        if 0.5 < is_sample.mean() < 1:  # If most rows begin with a word, the column just holds text.
            notes.append(
                f"Rows that begin with a word are no samples, first {labels.quote(np.argmin(is_sample))}."
            )
            rows = rows[is_sample]
    return Timeline(np.arange(len(rows)) / rate_Hz, rows, unit=f"row number at {rate_Hz:g} Hz")


def read_seconds(
    clock: RawColumn, selection: Selection, options: LogOptions, notes: list[str]
) -> tuple[np.ndarray, str]:
    """Return each cell's time in seconds from any origin, or NaN, and the unit or form in which it was written."""
    if holds_stamps(clock):
        dates = None if selection.dates is clock else selection.dates
        return read_stamps(clock, dates, options), "clock time"
    values = read_numbers(clock, options.decimal, selection.signals.values())
    numbers = values[~np.isnan(values)]
    if not numbers.size:
        raise InputError(
            f"{clock.heading} has {clock.quote(np.argmax(clock.filled()))}, which is not a time. "
            f"Write plain numbers or clock times, name another column with {log_term('time')}, "
            f"or give {log_term('sample_rate_Hz')}."
        )
    if not (options.time_unit or stated_units(clock.heading)) and is_hhmmss(clock.heading, numbers):
        notes.append(f"{clock.heading} is read as hhmmss; see {log_term('time_unit')}.")
        return read_hhmmss(values), "clock time"
    unit = column_unit(clock.heading, TIME, options, notes)
    if unit is None:
        _assume_seconds(clock.heading, numbers, notes)
        return values, "s"
    if unit.symbol == "d":  # Day numbers count from long ago, which leaves them accurate to a millisecond.
        return np.round((values - numbers[0]) * DAY_S, 3), unit.symbol
    return values * unit.scale, unit.symbol


def _assume_seconds(heading: Heading, times: np.ndarray, notes: list[str]) -> None:
    """Note that times without a unit are taken as seconds, or refuse them if they do not step like a logger's."""
    step = typical_step(times)
    if step and not np.isclose(step, _THRESHOLDS.usual_steps_s, rtol=_THRESHOLDS.usual_step_tolerance).any():
        raise InputError(
            f"no known unit is stated for {heading}, which steps by {step:g}. Give {unit_choices(TIME)}."
        )
    note = f"{heading} states no unit and is taken to be in seconds; see {log_term('time_unit')}."
    if np.all(np.diff(times) == 1) and times[0] in (0, 1):
        note += f" It also looks like a row counter: if it is one, give {log_term('sample_rate_Hz')}."
    notes.append(note)


def check_untimed_rows(
    clock: RawColumn, untimed: np.ndarray, signals: list[RawColumn], notes: list[str]
) -> None:
    """Note the rows that have content but no time. Refuse them if they are many, or if one is another header."""
    rows = np.flatnonzero(untimed & np.any([column.filled() for column in (clock, *signals)], axis=0))
    for column in (clock, *signals):
        _check_no_new_header(column, rows[: _THRESHOLDS.rows_searched_for_header])
    timed_count = np.count_nonzero(~untimed)
    if rows.size > max(_THRESHOLDS.tolerated_untimed_rows, timed_count / _THRESHOLDS.timed_rows_per_untimed):
        raise InputError(
            f"{clock.heading} has no readable time in {rows.size} rows, first {clock.quote(rows[0])}. "
            f"Correct them, name another column with {log_term('time')}, or give {log_term('sample_rate_Hz')}."
        )
    if rows.size:
        notes.append(f"Rows without a time were skipped: {rows.size}, first at {clock.place(rows[0])}.")


def _check_no_new_header(column: RawColumn, rows: Iterable[np.integer]) -> None:
    """Refuse a header further down that differs from the first, since it starts another table."""
    if not column.is_text:
        return
    first = column.heading
    for row in rows:
        text = " ".join(column.cells[row].split())
        if text in (first.name, *first.annotations) or parse_unit(text) in stated_units(first):
            continue
        heading = Heading(0, text)
        is_name = stated_units(heading) and any(match(heading, quantity) for quantity in EXHAUST_QUANTITIES)
        if is_name or parse_unit(text):
            raise InputError(
                f"another header starts with {column.quote(row)}, below {first}. Keep one table in the file."
            )


def _ordered_rows(clock: RawColumn, seconds: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return the rows that have a time, in order of time. Only a reversed order and jitter are put right."""
    rows = np.flatnonzero(~np.isnan(seconds))
    if rows.size < 2 or np.ptp(seconds[rows]) == 0:
        raise InputError(
            f"{clock.heading} holds fewer than two different times. Check the file, or {log_term('time')}."
        )
    if (absurd := np.abs(seconds) > _THRESHOLDS.largest_time_s).any():
        raise InputError(
            f"{clock.heading} has {clock.quote(np.argmax(absurd))}. Check it, and {log_term('time_unit')}."
        )
    if np.all(np.diff(seconds[rows]) <= 0):
        notes.append("The rows run backwards in time and were reversed.")
        rows = rows[::-1]
    time_s = seconds[rows]
    behind_s = np.maximum.accumulate(time_s) - time_s
    if behind_s.max() > _THRESHOLDS.max_jitter_s:
        index = np.argmax(behind_s > _THRESHOLDS.max_jitter_s)
        raise InputError(
            f"time jumps back by {behind_s[index]:g} s to {clock.quote(rows[index])}. "
            f"Sort the rows or keep one recording a file; if only the stamps are wrong, "
            f"give {log_term('sample_rate_Hz')}."
        )
    if behind_s.any():
        place = clock.place(rows[np.argmax(behind_s > 0)])
        notes.append(
            f"Rows slightly out of order were sorted: {np.count_nonzero(behind_s)}, first at {place}."
        )
    return rows[np.argsort(time_s, kind="stable")]
