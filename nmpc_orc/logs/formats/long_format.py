"""Tables with one reading a row."""

import numpy as np

from nmpc_orc.logs.limits import MAX_COLUMNS
from nmpc_orc.logs.roles import long_format
from nmpc_orc.logs.table import Heading, RawColumn, RawTable


def pivoted(table: RawTable) -> RawTable:
    """A table with one reading a row, under its signal's name, as one with a column a signal. Others stay."""

    if not (wanted := long_format(table.headings)):
        return table
    clock, names, values, *units = table.load(wanted)
    signals, columns = np.array([" ".join(cell.split()) for cell in names.cells.tolist()]), []
    for position, signal in enumerate(list(dict.fromkeys(signals.tolist()))[:MAX_COLUMNS]):
        rows = signals == signal
        lines = None if clock.lines is None else clock.lines[rows]
        heading = Heading(position, str(signal), tuple(set(units[0].cells[rows].tolist())) if units else ())
        columns.append(
            RawColumn(heading, values.cells[rows], lines, RawColumn(clock.heading, clock.cells[rows], lines))
        )
    return RawTable(
        [one.heading for one in columns],
        lambda wanted: [columns[one.position] for one in wanted],
        table.notes,
    )
