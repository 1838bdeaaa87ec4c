"""Reading CSV, TSV and columns of text. Rows are streamed, so that only the columns that are used take memory."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nmpc_orc.logs import limits
from nmpc_orc.logs.formats.encoding import FALLBACK, find_encoding
from nmpc_orc.logs.formats.header import COMMENT, Header, Row, count_values, find_header
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.table import TEXT, Heading, RawColumn, RawTable, check_row_count
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_CHUNK_ROWS = 8192
"""So many rows are held as Python lists at a time, before they are packed into arrays."""
_START_BYTES = 4_000_000
"""The encoding, the delimiter and the header are found from this much of the file's start."""
_SPACES = " "
"""The delimiter of columns that any run of spaces separates."""
_WIDE_SPACES = "  "
"""The delimiter of columns that two or more spaces separate, so that a name may contain single spaces."""
_DELIMITERS = (",", ";", "\t", "|", _WIDE_SPACES, _SPACES)
"""The delimiters in the order in which they are tried."""


@dataclass(frozen=True)
class _Dialect:
    """How a line is split into cells."""

    delimiter: str
    quoted: bool
    """Whether a delimiter or a line break between double quotes belongs to the cell."""

    @property
    def is_spaced(self) -> bool:
        return self.delimiter in (_SPACES, _WIDE_SPACES)


def open_text(path: Path, options: LogOptions) -> RawTable:
    """Find a text file's encoding, dialect and header. The data is read only when columns are loaded."""
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    encoding = find_encoding(start, options.encoding)
    dialect, header = _find_layout(start, encoding, options)

    def load(wanted: Sequence[Heading]) -> list[RawColumn]:
        with path.open(encoding=encoding, errors="replace") as file:
            lines = itertools.islice(file, header.data_line - 1, None)
            rows = _rows(lines, dialect, header.data_line)
            return _collect(_aligned(rows, len(header.headings), dialect), wanted)

    notes = []
    # A degree sign is no sign of a wrong code page.
    names = "".join(heading.name for heading in header.headings).replace("°", "")
    if encoding == FALLBACK and options.encoding is None and not names.isascii():
        notes.append(f"Column names were read as Windows-1252; see {log_term('encoding')}.")
    if any(heading.name for heading in header.headings[header.data_width :]):
        notes.append(
            f"The first rows have {header.data_width} cells under {len(header.headings)} column names; "
            "the last columns are taken to be the empty ones."
        )
    return RawTable(header.headings, load, tuple(notes))


def _collect(rows: Iterable[Row], wanted: Sequence[Heading]) -> list[RawColumn]:
    """Gather the wanted columns, without comments and without rows that are empty in all of them."""
    positions = [heading.position for heading in wanted]
    width = max(positions) + 1

    def pick(line: int, cells: list[str]) -> tuple[int, list[str]]:
        if len(cells) < width:
            cells += [""] * (width - len(cells))
        return line, [cells[position] for position in positions]

    picked = (pick(line, cells) for line, cells in rows if cells and not COMMENT.match(cells[0]))
    lines = [np.empty(0, int)]
    parts = [[np.empty(0, TEXT)] for _ in wanted]
    count = 0
    while chunk := list(itertools.islice(picked, _CHUNK_ROWS)):
        block = np.strings.strip(np.array([cells for _, cells in chunk], TEXT), ' \t\n\u00a0"\x1a')
        filled = (block != "").any(axis=1)
        count += int(filled.sum())
        check_row_count(count)
        lines.append(np.array([line for line, _ in chunk])[filled])
        for part, cells in zip(parts, block.T, strict=True):
            part.append(cells[filled])
    all_lines = np.concatenate(lines)
    # Each column's parts are released as soon as they are joined, which limits the peak of memory.
    return [RawColumn(heading, np.concatenate(parts.pop(0)), all_lines) for heading in wanted]


def _find_layout(start: bytes, encoding: str, options: LogOptions) -> tuple[_Dialect, Header]:
    """Try each dialect on the file's start. Return the first whose header is certain, or else the best."""
    text = start.decode(encoding, errors="replace")
    if not text or text.isspace():
        raise InputError("it is empty. Export the log again.")
    delimiters = [delimiter for delimiter in _DELIMITERS if delimiter in text]
    found = []
    # Ignoring quotes gets past a stray one in a title.
    for quoted, delimiter in itertools.product((True, False) if '"' in text else (True,), delimiters):
        dialect = _Dialect(delimiter, quoted)
        lines = io.TextIOWrapper(io.BytesIO(start), encoding, errors="replace")
        try:
            header = find_header(_rows(lines, dialect, 1), options)
        except InputError:
            continue
        if header and header.is_certain:
            return dialect, header
        if header:
            found.append((dialect, header))
    if not found:
        raise InputError(
            f"there are no rows of numbers in its first {limits.MAX_ROWS_ABOVE_HEADER} lines. A log needs "
            "columns of time, mass flow and temperature, separated by commas, semicolons, tabs or spaces, "
            f"and at most {limits.MAX_COLUMNS:,} columns in all."
        )

    def rank(layout: tuple[_Dialect, Header]) -> tuple[int, int, float]:
        _, header = layout
        return header.recognised_quantities, header.data_rows_seen, header.value_share

    return max(found, key=rank)


def _rows(lines: Iterable[str], dialect: _Dialect, first_line: int) -> Iterator[Row]:
    """Split lines into cells, and number the rows by their lines. A quoted cell may span several lines."""
    if dialect.is_spaced:
        yield from enumerate((_split_at_spaces(line, dialect.delimiter) for line in lines), first_line)
        return
    quotes = {} if dialect.quoted else {"quotechar": None}
    reader = csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=True, **quotes)  # type: ignore[arg-type]
    line = first_line
    try:
        for cells in reader:
            following = first_line + reader.line_num
            if following > line + 1 and _swallows_rows(cells, dialect.delimiter):
                raise csv.Error
            yield line, cells
            line = following
    except csv.Error:
        raise InputError(f"line {line} has an unclosed quote or an overlong cell. Correct it.") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines has rows of data in it, as it does after a quote that was not closed."""
    return any(count_values(line.split(delimiter)) >= 2 for cell in cells for line in cell.split("\n")[1:])


def _split_at_spaces(line: str, delimiter: str) -> list[str]:
    """Split a line at runs of spaces. A comment's mark is joined to the first word, so that it is no cell."""
    if line.lstrip()[:1] in "0123456789+-." and delimiter == _SPACES:
        return line.split()
    line = re.sub(r"^\s*(#|%|//)\s+", r"\1", line).strip()
    if delimiter == _WIDE_SPACES:
        return re.split(r"\s{2,}|\t", line)
    # A unit in brackets belongs to the name before it.
    return re.findall(r'"[^"]*"|[\[(][^\])]*[\])]|\S+(?: [\[(][^\])]*[\])])?', line)


def _aligned(rows: Iterable[Row], width: int, dialect: _Dialect) -> Iterator[Row]:
    """Pass the rows on, but refuse one whose values may stand under the wrong names."""
    spaced = dialect.is_spaced
    for line, cells in rows:
        shifted = len(cells) != width and (spaced or "".join(cells[width:]).strip())
        if shifted and count_values(cells) >= 2 and not COMMENT.match(cells[0]):
            if spaced:
                fix = "Spaces cannot mark an empty cell or join a name: save the log with commas or tabs."
            elif dialect.delimiter == ",":
                fix = "If its numbers contain commas, save the log with semicolons; else correct the line."
            else:
                fix = "Correct the line, or name every column."
            raise InputError(f"line {line} has {len(cells)} cells under {width} column names. {fix}")
        yield line, cells
