"""Columns from a stream of rows, for text files and workbooks alike."""

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np

from nmpc_orc.scenarios.logs.formats.header import COMMENT, Row
from nmpc_orc.scenarios.logs.limits import MAX_COLUMNS
from nmpc_orc.scenarios.logs.roles import Role, match
from nmpc_orc.scenarios.logs.table import TEXT, Column, Heading, Table, check_row_count

_CHUNK_ROWS = 8192


def collect(rows: Iterable[Row], wanted: Sequence[Heading]) -> list[Column]:
    """The wanted columns, without comments and rows that are empty in all of them."""
    positions = [heading.position for heading in wanted]
    width = max(positions) + 1

    def pick(line: int, cells: list[str]) -> tuple[int, list[str]]:
        if len(cells) < width:
            cells += [""] * (width - len(cells))
        return line, [cells[position] for position in positions]

    picked = (pick(line, cells) for line, cells in rows if cells and not COMMENT.match(cells[0]))
    lines, parts = [np.empty(0, int)], [[np.empty(0, TEXT)] for _ in wanted]
    count = 0
    while chunk := list(itertools.islice(picked, _CHUNK_ROWS)):
        block = np.strings.strip(np.array([cells for _, cells in chunk], TEXT), ' \t\n\u00a0"\x1a')
        filled = (block != "").any(axis=1)
        check_row_count(count := count + int(filled.sum()))
        lines.append(np.array([line for line, _ in chunk])[filled])
        for part, cells in zip(parts, block.T, strict=True):
            part.append(cells[filled])
    all_lines = np.concatenate(lines)
    return [Column(heading, np.concatenate(parts.pop(0)), all_lines) for heading in wanted]


def pivoted(table: Table) -> Table:
    """A table with one reading a row, under its signal's name, as one with a column a signal. Others stay."""

    def first(pattern: str) -> Heading | None:
        return next((one for one in table.headings if re.fullmatch(pattern, one.name, re.IGNORECASE)), None)

    time = next((one for one in table.headings if match(one, Role.TIME)), None)
    name, value = first("pid|(signal|channel|parameter|variable|tag)?[ _]?(name)?(?<=.)"), first("value")
    if not (time and name and value) or any(match(one, Role.TEMPERATURE) for one in table.headings):
        return table
    clock, names, values, *units = table.load([time, name, value, *filter(None, [first("units?")])])
    columns = []
    for position, signal in enumerate(list(dict.fromkeys(names.cells.tolist()))[:MAX_COLUMNS]):
        rows = names.cells == signal
        lines = None if clock.lines is None else clock.lines[rows]
        heading = Heading(position, str(signal), tuple(set(units[0].cells[rows].tolist())) if units else ())
        columns.append(
            Column(heading, values.cells[rows], lines, Column(clock.heading, clock.cells[rows], lines))
        )
    return Table(
        [one.heading for one in columns],
        lambda wanted: [columns[one.position] for one in wanted],
        table.notes,
    )
