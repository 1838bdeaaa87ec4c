"""A time column as seconds, and the order of its rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmpc_orc.logs.column_units import find_unit, unit_choices
from nmpc_orc.logs.numerals import read_numbers
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.roles import Role, match
from nmpc_orc.logs.selection import Selection
from nmpc_orc.logs.stamps import DAY_S, holds_stamps, is_packed_clock, read_stamps, unwrapped
from nmpc_orc.logs.table import Heading, RawColumn
from nmpc_orc.logs.units import parse_unit, stated_units
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_USUAL_STEPS_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1.0)
_MAX_JITTER_S = 2.0


@dataclass(frozen=True, eq=False)
class Timeline:
    time_s: np.ndarray  # never decreasing
    rows: np.ndarray  # the cell that each time belongs to
    description: str


def typical_step(time: np.ndarray) -> float:
    """The lower median of the steps forward, so that one long gap among few rows is not typical."""
    steps = np.abs(np.diff(time))
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else 0.0


def read_timelines(selection: Selection, options: LogOptions, notes: list[str]) -> dict[Any, Timeline]:
    """The times of each signal, in seconds from the log's first row."""
    if options.sample_rate_Hz is not None:
        return _counted(selection, options.sample_rate_Hz, notes)
    read = {}
    for clock in dict.fromkeys(selection.clocks.values()):
        timed = [selection.signals[role] for role, own in selection.clocks.items() if own is clock]
        seconds, unit = _seconds(clock, selection, options, notes)
        _check_untimed_rows(clock, np.isnan(seconds), timed, notes)
        rows = _ordered_rows(clock, seconds, notes)
        read[clock] = Timeline(seconds[rows], rows, f"{clock.heading.path or clock.heading} ({unit})")
    origin = min(line.time_s[0] for line in read.values())
    for line in read.values():
        line.time_s[:] = np.round(line.time_s - origin, 6)  # what subtracting an epoch leaves is noise
    return {role: read[clock] for role, clock in selection.clocks.items()}


def _counted(selection: Selection, rate_Hz: float, notes: list[str]) -> dict[Role, Timeline]:
    signals, labels = selection.signals, selection.labels
    if len({len(column.cells) for column in signals.values()}) > 1:
        raise InputError(
            f"its signals differ in length, so one {log_term('sample_rate_Hz')} cannot fit them. "
            f"Give {log_term('time')}."
        )
    column = signals[Role.TEMPERATURE]
    if len(column.cells) < 2:
        raise InputError("it has only one row of data. A log needs two or more.")
    if column.lines is not None and (skips := np.diff(column.lines) > typical_step(column.lines)).any():
        notes.append(f"Empty rows are not counted as samples, first after {column.place(np.argmax(skips))}.")
    rows = np.arange(len(column.cells))
    if labels and labels.is_text and labels.heading not in [one.heading for one in signals.values()]:
        is_sample = np.array([any(map(str.isdigit, cell)) or not cell for cell in labels.cells])
        if 0.5 < is_sample.mean() < 1:
            notes.append(
                f"Rows that begin with a word are no samples, first {labels.quote(np.argmin(is_sample))}."
            )
            rows = rows[is_sample]
    return dict.fromkeys(
        signals, Timeline(np.arange(len(rows)) / rate_Hz, rows, f"row number at {rate_Hz:g} Hz")
    )


def _seconds(
    clock: RawColumn, selection: Selection, options: LogOptions, notes: list[str]
) -> tuple[np.ndarray, str]:
    if holds_stamps(clock):
        dates = None if selection.dates is clock else selection.dates
        return read_stamps(clock, dates, options), "clock time"
    values = read_numbers(clock, options.decimal, selection.signals.values())
    known = values[~np.isnan(values)]
    if not known.size:
        raise InputError(
            f"{clock.heading} has {clock.quote(np.argmax(clock.filled()))}, which is not a time. "
            f"Write plain numbers or clock times, name another column with {log_term('time')}, "
            f"or give {log_term('sample_rate_Hz')}."
        )
    if not (options.time_unit or stated_units(clock.heading)) and is_packed_clock(clock.heading, known):
        notes.append(f"{clock.heading} is read as hhmmss; see {log_term('time_unit')}.")
        return unwrapped(values // 1e4 * 3600 + values // 100 % 100 * 60 + values % 100, DAY_S), "clock time"
    if unit := find_unit(clock.heading, Role.TIME, options, notes):
        # Day numbers count from centuries ago, which leaves them good to a millisecond.
        return np.round(
            (values - known[0]) * 86400, 3
        ) if unit.symbol == "d" else values * unit.scale, unit.symbol
    step = typical_step(known)
    if step and not np.isclose(step, _USUAL_STEPS_S, rtol=0.05).any():
        raise InputError(
            f"no known unit is stated for {clock.heading}, which steps by {step:g}. "
            f"Give {unit_choices(Role.TIME)}."
        )
    notes.append(
        f"{clock.heading} states no unit and is taken to be in seconds; see {log_term('time_unit')}."
    )
    if np.all(np.diff(known) == 1) and known[0] in (0, 1):
        notes[-1] += f" It also looks like a row counter: if it is one, give {log_term('sample_rate_Hz')}."
    return values, "s"


def _check_untimed_rows(
    clock: RawColumn, untimed: np.ndarray, signals: list[RawColumn], notes: list[str]
) -> None:
    rows = np.flatnonzero(untimed & np.any([column.filled() for column in (clock, *signals)], axis=0))
    for column in (clock, *signals):
        _check_no_new_header(column, rows[:1000])
    if rows.size > 10 and rows.size > np.count_nonzero(~untimed) / 5:
        raise InputError(
            f"{clock.heading} has no readable time in {rows.size} rows, first {clock.quote(rows[0])}. "
            f"Correct them, name another column with {log_term('time')}, or give {log_term('sample_rate_Hz')}."
        )
    if rows.size:
        notes.append(f"Rows without a time were skipped: {rows.size}, first at {clock.place(rows[0])}.")


def _check_no_new_header(column: RawColumn, rows: Iterable[np.integer]) -> None:
    """A header may repeat further down, but one that differs starts another table."""
    own = column.heading
    for row in rows if column.is_text else ():
        text = " ".join(column.cells[row].split())
        if text in (own.name, *own.annotations) or parse_unit(text) in stated_units(own):
            continue
        heading = Heading(0, text)
        if parse_unit(text) or (stated_units(heading) and any(match(heading, role) for role in Role)):
            raise InputError(
                f"another header starts with {column.quote(row)}, below {own}. Keep one table in the file."
            )


def _ordered_rows(clock: RawColumn, seconds: np.ndarray, notes: list[str]) -> np.ndarray:
    rows = np.flatnonzero(~np.isnan(seconds))
    if rows.size < 2 or np.ptp(seconds[rows]) == 0:
        raise InputError(
            f"{clock.heading} holds fewer than two different times. Check the file, or {log_term('time')}."
        )
    if (absurd := np.abs(seconds) > 1e12).any():
        raise InputError(
            f"{clock.heading} has {clock.quote(np.argmax(absurd))}. Check it, and {log_term('time_unit')}."
        )
    if np.all(np.diff(seconds[rows]) <= 0):
        notes.append("The rows run backwards in time and were reversed.")
        rows = rows[::-1]
    time = seconds[rows]
    behind = np.maximum.accumulate(time) - time
    if behind.max() > _MAX_JITTER_S:
        index = np.argmax(behind > _MAX_JITTER_S)
        raise InputError(
            f"time jumps back by {behind[index]:g} s to {clock.quote(rows[index])}. "
            f"Sort the rows or keep one recording a file; if only the stamps are wrong, "
            f"give {log_term('sample_rate_Hz')}."
        )
    if behind.any():
        place = clock.place(rows[np.argmax(behind > 0)])
        notes.append(f"Rows slightly out of order were sorted: {np.count_nonzero(behind)}, first at {place}.")
    return rows[np.argsort(time, kind="stable")]
