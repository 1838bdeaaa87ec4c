"""Tables in long format, which have one reading in each row, beside its time and the name of its signal."""

import re
from collections.abc import Sequence

import numpy as np

from nmpc_orc.logs.exhaust_columns import TEMPERATURE, TIME
from nmpc_orc.logs.limits import MAX_COLUMNS
from nmpc_orc.logs.matching import match
from nmpc_orc.logs.table import Heading, RawColumn, RawTable


def long_format_headings(headings: Sequence[Heading]) -> list[Heading]:
    """Return the columns of the time, the signal's name, the value and perhaps the unit; none in another format."""

    def first_named(pattern: str) -> Heading | None:
        named = (heading for heading in headings if heading.name)
        return next(
            (heading for heading in named if re.fullmatch(pattern, heading.name, re.IGNORECASE)), None
        )

    time = next((heading for heading in headings if match(heading, TIME)), None)
    signal = first_named("pid|(signal|channel|parameter|variable|tag)?[ _]?(name)?")
    value = first_named("value")
    if not (time and signal and value) or any(match(heading, TEMPERATURE) for heading in headings):
        return []
    unit = first_named("units?")
    return [time, signal, value, unit] if unit else [time, signal, value]


def pivoted(table: RawTable) -> RawTable:
    """Turn a table in long format into one with a column for each signal. Return any other table as it is."""
    if not (long_headings := long_format_headings(table.headings)):
        return table
    clock, names, values, *units = table.load(long_headings)
    signal_of_row = np.array([" ".join(cell.split()) for cell in names.cells.tolist()])
    signals = list(dict.fromkeys(signal_of_row.tolist()))[:MAX_COLUMNS]
    columns = []
    for position, signal in enumerate(signals):
        rows = signal_of_row == signal
        lines = None if clock.lines is None else clock.lines[rows]
        heading = Heading(position, str(signal), tuple(set(units[0].cells[rows].tolist())) if units else ())
        own_clock = RawColumn(clock.heading, clock.cells[rows], lines)
        columns.append(RawColumn(heading, values.cells[rows], lines, own_clock))
    return RawTable(
        [column.heading for column in columns],
        lambda wanted: [columns[heading.position] for heading in wanted],
        table.notes,
    )
