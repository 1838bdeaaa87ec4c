"""Clock times and dates as seconds."""

import re
import warnings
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


def holds_stamps(column: RawColumn) -> bool:
    if not column.is_text:
        return False
    sample = column.cells[column.filled()][:50]
    return 2 * sum(STAMP.fullmatch(cell) is not None for cell in sample) > len(sample)


def read_stamps(column: RawColumn, dates: RawColumn | None, options: LogOptions) -> np.ndarray:
    """Seconds from an arbitrary origin, NaN where a cell holds no time. `dates` is a separate date column."""
    seconds = np.full(len(column.cells), np.nan)
    date_index = np.zeros(len(seconds), int)
    date_texts: dict[str, int] = {}
    short_form_s = None  # the unit of the last part of a two-part time
    for index, cell in enumerate(column.cells):
        if not (stamp := STAMP.fullmatch(cell)):
            continue
        date, first, second, third, fraction, half, zone, year = stamp.groups("")
        leading = int(first) % 12 + 12 * (half.upper() == "PM") if half else int(first)
        if third:
            value = leading * 3600.0 + int(second) * 60 + int(third)
        else:
            short_form_s = short_form_s or _short_form_s(column, index, stamp, options)
            value = (leading * 60 + int(second)) * short_form_s
        seconds[index] = value + (float(f".{fraction}") if fraction else 0) - (_zone_s(zone) if zone else 0)
        date = date + year or (dates.cells[index].partition("T00:00")[0] if dates else "")
        date_index[index] = date_texts.setdefault(date, len(date_texts))
    known = np.flatnonzero(~np.isnan(seconds))
    if len(date_texts) > 1 and "" not in date_texts:
        return seconds + DAY_S * _days(list(date_texts), column, date_index, options)[date_index]
    if len(date_texts) > 1 and not dates:
        _refuse_date(column, known[date_index[known] == date_texts[""]][0])
    return unwrapped(seconds, 3600.0 if short_form_s == 1 else DAY_S)


def unwrapped(seconds: np.ndarray, period_s: float) -> np.ndarray:
    """Of a clock that starts again after each period."""
    known = np.flatnonzero(~np.isnan(seconds))
    seconds[known[1:]] += period_s * np.cumsum(np.diff(seconds[known]) < -0.9 * period_s)
    return seconds


def is_hhmmss(heading: Heading, values: np.ndarray) -> bool:
    """Whether numbers such as 100059 and 100100 are hhmmss: by the heading, or as they skip 40 at each minute."""
    is_valid = np.all((values % 100 < 60) & (values % 1e4 < 6000) & (values >= 0) & (values < 24e4))
    rolls_over = np.diff(values // 100) != 0
    skips = rolls_over.any() and values[0] >= 1e4 and np.all(np.abs(np.diff(values)[rolls_over]) > 40)
    skips = skips and np.median(np.diff(values)) <= 10
    return bool(is_valid and (skips or "hhmmss" in " ".join((heading.name, *heading.annotations)).lower()))


def read_hhmmss(values: np.ndarray) -> np.ndarray:
    """Return the seconds of clock times that are written as numbers, such as 100059 for 10:00:59."""
    return unwrapped(values // 1e4 * 3600 + values // 100 % 100 * 60 + values % 100, DAY_S)


def _zone_s(zone: str) -> int:
    return int(f"{zone[0]}1") * (int(zone[1:3]) * 3600 + int(zone[3:].lstrip(":") or 0) * 60)


def _short_form_s(column: RawColumn, index: int, stamp: re.Match[str], options: LogOptions) -> float:
    heading = " ".join((column.heading.name, *column.heading.annotations)).lower()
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


def _days(texts: list[str], column: RawColumn, date_index: np.ndarray, options: LogOptions) -> np.ndarray:
    """The days from the first date to each date. Their order matters only if it changes the answer."""
    orders = [options.date_order] if options.date_order else ["dmy", "mdy"]
    readings = [np.array([_day_number(text, order) for text in texts]) for order in orders]
    valid = [days - days[0] for days in readings if not np.isnan(days).any()]
    if not valid:
        _refuse_date(column, np.argmax(date_index == np.argmax(np.isnan(readings[0]))))
    if not np.array_equal(valid[0], valid[-1]):
        raise InputError(
            f"the date changes from '{texts[0]}' to '{texts[1]}' at "
            f"{column.place(np.argmax(date_index == 1))}, which could be day or month first. "
            f"Give {log_term(date_order='dmy')} or {log_term(date_order='mdy')}."
        )
    return valid[0]


def _refuse_date(column: RawColumn, index: np.integer) -> NoReturn:
    raise InputError(
        f"{column.heading} has no valid date for {column.quote(index)}. "
        f"Write dates as 2024-01-31, or check {log_term('date_order')}."
    )


def _day_number(text: str, order: str) -> float:
    import pandas

    day_first = not text[:4].isdigit() and (order == "dmy" or "." in text)
    with warnings.catch_warnings(action="ignore"):  # of an order that cannot be, which is then the other
        date = pandas.to_datetime(text, dayfirst=day_first, errors="coerce")
    return np.nan if pandas.isna(date) else date.toordinal()
