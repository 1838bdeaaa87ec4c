"""Reading time stamps, which are clock times with or without dates, as seconds."""

import re
import warnings
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.table import Heading, RawColumn
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

DAY_S = 86400.0
STAMP = re.compile(
    r"(?:(?P<date>[^:]{5,30}?)[ T_]+)?"
    r"(?P<first>[0-9]{1,3}):(?P<second>[0-5][0-9])(?::(?P<third>[0-5]?[0-9]|60))?"
    r"(?:[.,:](?P<fraction>[0-9]+))?"
    r"\s*(?P<half>[AP]M)?\s*(?:Z|UTC|GMT)?(?P<zone>[-+][0-9]{2}(?::?[0-9]{2})?)?(?P<year> [0-9]{4})?",
    re.IGNORECASE,
)
"""A clock time of two or three parts, with an optional date, fraction, AM or PM, time zone and trailing year."""


@dataclass(frozen=True)
class StampThresholds:
    """The thresholds by which time stamps are recognised. They are empirical."""

    sampled_cells: int = 50
    """A column holds stamps if most of this many first filled cells are stamps."""
    wrap_share: float = 0.9
    """A clock has started again if it jumps back by more than this share of its period."""
    hhmmss_step_s: float = 10
    """Numbers with a larger median step are not taken as hhmmss by their values, since any step may then skip 40."""


_THRESHOLDS = StampThresholds()


def holds_stamps(column: RawColumn) -> bool:
    """Whether a column holds clock times, and not plain numbers."""
    if not column.is_text:
        return False
    sample = column.cells[column.filled()][: _THRESHOLDS.sampled_cells]
    return 2 * sum(STAMP.fullmatch(cell) is not None for cell in sample) > len(sample)


def read_stamps(column: RawColumn, dates: RawColumn | None, options: LogOptions) -> np.ndarray:
    """Return seconds from an arbitrary origin, with NaN where a cell holds no time.

    `dates` is a separate column of dates. If the stamps have no dates, or all the same, a clock that passes midnight
    (or the full hour, for minutes:seconds) is unwrapped.
    """
    seconds = np.full(len(column.cells), np.nan)
    date_of_cell = np.zeros(len(seconds), int)
    date_indices: dict[str, int] = {}  # Each distinct date is parsed only once, after the loop.
    last_part_s = None  # The unit of the last part of a two-part time is settled by the first such cell.
    for index, cell in enumerate(column.cells):
        if not (stamp := STAMP.fullmatch(cell)):
            continue
        date, first, second, third, fraction, half, zone, year = stamp.groups("")
        leading = int(first) % 12 + 12 * (half.upper() == "PM") if half else int(first)
        if third:
            whole_s = leading * 3600.0 + int(second) * 60 + int(third)
        else:
            last_part_s = last_part_s or _last_part_s(column, index, stamp, options)
            whole_s = (leading * 60 + int(second)) * last_part_s
        fraction_s = float(f".{fraction}") if fraction else 0
        seconds[index] = whole_s + fraction_s - (_zone_s(zone) if zone else 0)
        date += year
        if dates and not date:
            date = dates.cells[index].partition("T00:00")[0]  # A spreadsheet's date comes with midnight.
        date_of_cell[index] = date_indices.setdefault(date, len(date_indices))
    if len(date_indices) > 1:
        if "" not in date_indices:
            return seconds + DAY_S * _days(list(date_indices), column, date_of_cell, options)[date_of_cell]
        if not dates:
            _refuse_date(column, np.argmax(~np.isnan(seconds) & (date_of_cell == date_indices[""])))
    return _unwrapped(seconds, 3600.0 if last_part_s == 1 else DAY_S)


def _unwrapped(seconds: np.ndarray, period_s: float) -> np.ndarray:
    """Add a period to the times, in place, wherever the clock starts again from zero."""
    known = np.flatnonzero(~np.isnan(seconds))
    starts_again = np.diff(seconds[known]) < -_THRESHOLDS.wrap_share * period_s
    seconds[known[1:]] += period_s * np.cumsum(starts_again)
    return seconds


def is_hhmmss(heading: Heading, values: np.ndarray) -> bool:
    """Whether numbers such as 100059 and 100100 are clock times.

    They must all be valid as such. Besides, either the heading says so, or they skip 40 at each full minute.
    """
    if not np.all((values % 100 < 60) & (values % 1e4 < 6000) & (values >= 0) & (values < 24e4)):
        return False
    if "hhmmss" in _heading_text(heading):
        return True
    steps = np.diff(values)
    at_new_minute = np.diff(values // 100) != 0
    has_hours = values[0] >= 1e4
    skips = at_new_minute.any() and np.all(np.abs(steps[at_new_minute]) > 40)
    return bool(has_hours and skips and np.median(steps) <= _THRESHOLDS.hhmmss_step_s)


def read_hhmmss(values: np.ndarray) -> np.ndarray:
    """Return the seconds of clock times that are written as numbers, such as 100059 for 10:00:59."""
    return _unwrapped(values // 1e4 * 3600 + values // 100 % 100 * 60 + values % 100, DAY_S)


def _heading_text(heading: Heading) -> str:
    return " ".join((heading.name, *heading.annotations)).lower()


def _zone_s(zone: str) -> int:
    """Return the offset from UTC of a time zone that is written as '+01', '+0100' or '+01:00'."""
    sign = -1 if zone[0] == "-" else 1
    hours = int(zone[1:3])
    minutes = int(zone[3:].lstrip(":") or 0)
    return sign * (hours * 3600 + minutes * 60)


def _last_part_s(column: RawColumn, index: int, stamp: re.Match[str], options: LogOptions) -> float:
    """Return 1 if a time such as '10:30' is minutes:seconds, or 60 if it is hours:minutes."""
    heading = _heading_text(column.heading)
    if options.time_unit in ("s", "min"):
        return 1.0 if options.time_unit == "s" else 60.0
    if stamp["date"] or stamp["half"] or re.search(r"h:m(m|in)\b(?!:)", heading):
        return 60.0
    if stamp["fraction"] or re.search(r"(?<!:)\bm(m|in)?:s", heading):
        return 1.0
    raise InputError(
        f"{column.heading} has {column.quote(index)}. "
        f"Give {log_term(time_unit='s')} if that is minutes:seconds, "
        f"or {log_term(time_unit='min')} if it is hours:minutes."
    )


def _days(texts: list[str], column: RawColumn, date_of_cell: np.ndarray, options: LogOptions) -> np.ndarray:
    """Return the days from the first date to each date.

    The dates are read both day first and month first. The user is asked only if both are valid and they differ.
    """
    orders = [options.date_order] if options.date_order else ["dmy", "mdy"]
    readings = [np.array([_day_number(text, order) for text in texts]) for order in orders]
    valid = [days - days[0] for days in readings if not np.isnan(days).any()]
    if not valid:
        _refuse_date(column, np.argmax(date_of_cell == np.argmax(np.isnan(readings[0]))))
    if not np.array_equal(valid[0], valid[-1]):
        raise InputError(
            f"the date changes from '{texts[0]}' to '{texts[1]}' at "
            f"{column.place(np.argmax(date_of_cell == 1))}, which could be day or month first. "
            f"Give {log_term(date_order='dmy')} or {log_term(date_order='mdy')}."
        )
    return valid[0]


def _refuse_date(column: RawColumn, index: np.integer) -> NoReturn:
    raise InputError(
        f"{column.heading} has no valid date for {column.quote(index)}. "
        f"Write dates as 2024-01-31, or check {log_term('date_order')}."
    )


def _day_number(text: str, order: str) -> float:
    """Return a date's ordinal, or NaN. A date with dots is read day first, unless it starts with its year."""
    import pandas

    day_first = not text[:4].isdigit() and (order == "dmy" or "." in text)
    # If the date is impossible in this order, pandas warns and reads it in the other.
    with warnings.catch_warnings(action="ignore"):
        date = pandas.to_datetime(text, dayfirst=day_first, errors="coerce")
    return np.nan if pandas.isna(date) else date.toordinal()
