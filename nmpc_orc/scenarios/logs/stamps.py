"""Clock times and dates as seconds."""

import calendar
import datetime
import re
from typing import NoReturn

import numpy as np

from nmpc_orc.scenarios.log_options import LogOptions
from nmpc_orc.scenarios.logs.table import Column
from nmpc_orc.scenarios.logs.units import words
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

DAY_S = 86400.0
STAMP = re.compile(
    r"(?:(?P<date>[^:]{5,30}?)[ T_]+)?"
    r"(?P<first>[0-9]{1,3}):(?P<second>[0-5][0-9])(?::(?P<third>[0-5]?[0-9]|60))?(?:[.,](?P<fraction>[0-9]+))?"
    r"\s*(?P<half>[AP]M)?\s*(?:Z|UTC|GMT)?(?P<zone>[-+][0-9]{2}(?::?[0-9]{2})?)?",
    re.IGNORECASE,
)
_MONTHS = {name[:3].lower(): number for number, name in enumerate(calendar.month_name) if name}


def holds_stamps(column: Column) -> bool:
    if not column.is_text:
        return False
    sample = column.cells[column.filled()][:50]
    return 2 * sum(STAMP.fullmatch(cell) is not None for cell in sample) > len(sample)


def read_stamps(column: Column, dates: Column | None, options: LogOptions) -> np.ndarray:
    """Seconds from an arbitrary origin, NaN where a cell holds no time. `dates` is a separate date column."""
    seconds = np.full(len(column.cells), np.nan)
    date_index = np.zeros(len(seconds), int)
    date_texts: dict[str, int] = {}
    short_form_s = None  # the unit of the last part of a two-part time
    for index, cell in enumerate(column.cells):
        if not (stamp := STAMP.fullmatch(cell)):
            continue
        date, first, second, third, fraction, half, zone = stamp.groups()
        leading = int(first) % 12 + 12 * (half.upper() == "PM") if half else int(first)
        if third:
            value = leading * 3600.0 + int(second) * 60 + int(third)
        else:
            short_form_s = short_form_s or _short_form_s(column, index, stamp, options)
            value = (leading * 60 + int(second)) * short_form_s
        seconds[index] = value + (float(f".{fraction}") if fraction else 0) - (_zone_s(zone) if zone else 0)
        date = date or (dates.cells[index].partition("T00:00")[0] if dates else "")
        date_index[index] = date_texts.setdefault(date, len(date_texts))
    known = np.flatnonzero(~np.isnan(seconds))
    if len(date_texts) > 1 and "" not in date_texts:
        return seconds + DAY_S * _days(list(date_texts), column, date_index, options)[date_index]
    if len(date_texts) > 1 and not dates:
        _refuse_date(column, known[date_index[known] == date_texts[""]][0])
    period = 3600.0 if short_form_s == 1 else DAY_S
    seconds[known[1:]] += period * np.cumsum(np.diff(seconds[known]) < -0.9 * period)  # the clock wraps
    return seconds


def _zone_s(zone: str) -> int:
    return int(f"{zone[0]}1") * (int(zone[1:3]) * 3600 + int(zone[3:].lstrip(":") or 0) * 60)


def _short_form_s(column: Column, index: int, stamp: re.Match[str], options: LogOptions) -> float:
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


def _days(texts: list[str], column: Column, date_index: np.ndarray, options: LogOptions) -> np.ndarray:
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


def _refuse_date(column: Column, index: np.integer) -> NoReturn:
    raise InputError(
        f"{column.heading} has no valid date for {column.quote(index)}. "
        f"Write dates as 2024-01-31, or check {log_term('date_order')}."
    )


def _day_number(text: str, order: str) -> float:
    parts = re.findall("[0-9]+", text)
    named = [_MONTHS[word[:3]] for word in words(text) if word[:3] in _MONTHS]
    try:
        if named:
            year, day = parts if len(parts[0]) == 4 else parts[::-1]
            month = str(named[0])
        elif len(parts) == 1 and len(parts[0]) == 8:
            year, month, day = parts[0][:4], parts[0][4:6], parts[0][6:]
        elif len(parts[0]) == 4:
            year, month, day = parts
        elif order == "dmy" or "." in text:
            day, month, year = parts
        else:
            month, day, year = parts
        return datetime.date(int(year) + 2000 * (len(year) == 2), int(month), int(day)).toordinal()
    except (ValueError, IndexError, OverflowError):
        return np.nan
