"""Collecting a few columns from a stream of rows, for text files and workbooks alike."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from nmpc_orc.scenarios.logs.formats.header import COMMENT, Row
from nmpc_orc.scenarios.logs.table import TEXT, Column, Heading, check_row_count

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
