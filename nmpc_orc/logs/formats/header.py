"""Finding the names, the units and the first row of data among titles, comments and metadata.

The top of a file is cut into runs of data rows and the rows of text between them. For each run, the row above it
that names the most essential quantities (time, a gas flow and a temperature) is taken as its names. The search ends
at the first run whose names have all three; failing that, the best of the runs is chosen.
"""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from nmpc_orc.logs import limits
from nmpc_orc.logs.exhaust_columns import AIR_FLOW, MASS_FLOW, TEMPERATURE, TIME
from nmpc_orc.logs.formats.long_format import long_format_headings
from nmpc_orc.logs.matching import columns_called, match
from nmpc_orc.logs.numerals import is_number, parse_number
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.quantity import Quantity
from nmpc_orc.logs.stamps import STAMP
from nmpc_orc.logs.table import Heading
from nmpc_orc.logs.units import parse_unit, split_quantity

Row = tuple[int, list[str]]
"""A line number and the cells in that line."""

COMMENT = re.compile(r"\s*(?:#(?!N/?A|[A-Z/0]+[!?]|#+$)|%|//)")
"""The start of a comment. A spreadsheet's #N/A, #DIV/0! or ### is none."""
_ESSENTIAL_QUANTITIES = 3
"""An exhaust log needs a time, a gas flow and a temperature."""


@dataclass(frozen=True)
class HeaderSearch:
    """The settings of the search for a header. They are empirical."""

    recognised_quantities: int = 2
    """A row that names this many essential quantities is a row of names. One match alone may be a word in a title."""
    header_rows: int = 6
    """A header has at most so many rows: the names, and below them the source, description, unit and the like."""
    rows_above_data: int = 200
    """The names are looked for so far above the data, because a log's first rows may hold a time and nothing else."""
    certain_data_rows: int = 5
    """So many data rows below names with all essential quantities end the search."""
    long_run_rows: int = 300
    """A run of more data rows also ends the search, since no table of metadata is that long."""


_SEARCH = HeaderSearch()


@dataclass(frozen=True)
class Header:
    """A possible header, and the evidence for it."""

    headings: list[Heading]
    data_line: int
    """The number of the first line below the header."""
    data_width: int
    """The number of cells in the first data rows."""
    quantities_found: int
    """The number of essential quantities that it names."""
    data_rows_seen: int
    value_share: float
    """The share of its first data cells that are values. A wrong separator lowers it."""

    @property
    def recognised_quantities(self) -> int:
        """The number of essential quantities that it names, or 0 if they are too few to mean anything."""
        return self.quantities_found if self.quantities_found >= _SEARCH.recognised_quantities else 0

    @property
    def is_certain(self) -> bool:
        has_all = self.quantities_found >= _ESSENTIAL_QUANTITIES
        return has_all and self.data_rows_seen >= _SEARCH.certain_data_rows


def find_header(rows: Iterable[Row], options: LogOptions) -> Header | None:
    """Return the header that names the most essential quantities, or else the one above the longest run of data."""
    found: list[Header] = []
    above: list[Row] = []
    labelled_units: list[
        str
    ] = []  # A row of units that is labelled as such may stand among metadata further up.
    for is_data, group in itertools.groupby(_filled_rows(rows), lambda row: _is_data(row[1], options)):
        if not is_data:
            above = list(group)[-_SEARCH.rows_above_data :]
            for _, cells in above:
                if "unit" in cells[0].lower() and _is_units(cells):
                    labelled_units = cells
            continue
        data = list(itertools.islice(group, _SEARCH.certain_data_rows))
        header = _header_above(above, data, labelled_units, options)
        if header.is_certain:
            return header
        length = len(data) + sum(1 for _ in itertools.islice(group, _SEARCH.long_run_rows))
        found.append(replace(header, data_rows_seen=length))
        if length > _SEARCH.long_run_rows:
            break

    def rank(header: Header) -> tuple[int, int]:
        # Among recognised headers the length does not count, so the first wins: the others repeat it further down.
        return header.recognised_quantities, 0 if header.recognised_quantities else header.data_rows_seen

    return max(found, key=rank, default=None)


def count_values(cells: list[str]) -> int:
    """Count the cells that hold a number, with or without a unit, or a clock time."""
    return sum(1 for cell in cells if cell and (is_number(split_quantity(cell)[0]) or STAMP.fullmatch(cell)))


def _count_filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _filled_rows(rows: Iterable[Row]) -> Iterator[Row]:
    """Yield the rows that are searched, without padding and quotes. Empty and overlong rows are left out."""
    for line, raw in itertools.islice(rows, limits.MAX_ROWS_ABOVE_HEADER + 2 * _SEARCH.certain_data_rows):
        if len(raw) <= limits.MAX_COLUMNS:
            cells = [cell.strip(" \t\r\n\u00a0\ufeff\"'") for cell in raw]
            if any(cells):
                yield line, cells


def _is_units(cells: list[str]) -> bool:
    """Whether a row has a unit and no value. A '1' is no value here, but the unit of a ratio."""
    return any(map(parse_unit, cells)) and not count_values([cell for cell in cells if cell != "1"])


def _is_full_row_of_units(cells: list[str], width: int) -> bool:
    return len(cells) == width and sum(parse_unit(cell) is not None for cell in cells) >= 2


def _is_data(cells: list[str], options: LogOptions) -> bool:
    """Whether a row has two or more values, and is not a comment, a row of units or a row of names."""
    values = count_values(cells)
    if values < 2 or COMMENT.match(cells[0]):
        return False
    if values == _count_filled(cells):
        return True
    if _is_units(cells):
        return False
    return _count_quantities(_headings(cells, []), options) < _SEARCH.recognised_quantities


def _header_above(
    above: list[Row], data: list[Row], labelled_units: list[str], options: LogOptions
) -> Header:
    """Try each row of text above a run of data as its names, and return the best header.

    Rows are ranked by the essential quantities that they name, then by the number of columns that they name, and
    then by not being a comment. If no row will do, the columns have no names.
    """
    width = max(len(cells) for _, cells in data)
    value_count = sum(count_values(cells) for _, cells in data)
    value_share = value_count / sum(_count_filled(cells) for _, cells in data)
    unnamed = [Heading(position, "") for position in range(width)]
    best = Header(unnamed, data[0][0], width, 0, len(data), value_share)
    best_rank = (0, 1, False)
    uncommented = [(line, cells) for line, cells in above if not COMMENT.match(cells[0]) or _is_units(cells)]
    for index, (line, names) in enumerate(above):
        below = [row for row in uncommented if row[0] > line]
        annotations = _annotation_rows(below)
        if len(annotations) >= _SEARCH.header_rows or _count_filled(names) < 2:
            continue
        is_comment = bool(COMMENT.match(names[0]))
        if is_comment and any(
            len(row) >= width and not _is_full_row_of_units(row, len(row)) for row in annotations
        ):
            continue  # This comment lists the columns, and their real names are below it.
        data_line = (below + data)[len(annotations)][0]
        adjoins_data = len(annotations) == len(below)
        if not any(map(_is_units, annotations)):
            annotations += _units_from_above(names, above[index - 1][1] if index else [], labelled_units)
        headings = _headings(["", *names] if _has_row_names(names, data) else names, annotations)
        header = Header(
            headings, data_line, width, _count_quantities(headings, options), len(data), value_share
        )
        # Names that are not recognised count only if they are plain words directly above the data.
        if not header.recognised_quantities and (
            count_values(names) or not adjoins_data or _is_full_row_of_units(names, width)
        ):
            continue
        rank = (header.recognised_quantities, min(_count_filled(names), width), not is_comment)
        if rank > best_rank:
            best = header
            best_rank = rank
    return best


def _annotation_rows(below: list[Row]) -> list[list[str]]:
    """Return the rows of units and descriptions that directly follow a row of names."""
    rows = (cells for _, cells in below[: _SEARCH.header_rows])
    return list(itertools.takewhile(lambda cells: _is_units(cells) or not count_values(cells), rows))


def _units_from_above(names: list[str], previous: list[str], labelled_units: list[str]) -> list[list[str]]:
    """Return the row of units just above the names, or else the labelled one further up, if either fits them."""
    if _is_full_row_of_units(previous, len(names)):
        return [previous]
    return [["", *labelled_units[1:]]] if len(labelled_units) == len(names) else []


def _has_row_names(names: list[str], data: list[Row]) -> bool:
    """Whether the data starts with row numbers that have no heading, as R writes them, followed by the time."""
    if not all(len(cells) == len(names) + 1 and cells[-1] for _, cells in data):
        return False
    if not all(cells[0] == str(number) for number, (_, cells) in enumerate(data, 1)):
        return False
    times = [parse_number(cells[1].replace(",", "."), ".") for _, cells in data]
    is_increasing = all(earlier < later for earlier, later in itertools.pairwise(times))
    return is_increasing and bool(match(Heading(0, names[0]), TIME))


def _headings(names: list[str], annotations: list[list[str]]) -> list[Heading]:
    def clean(text: str) -> str:
        is_unit = text.startswith("%") and text.strip("% ") in ("", "open")  # Otherwise that marks a comment.
        return " ".join((text if is_unit else text.lstrip("#%/")).split())

    columns = itertools.zip_longest(names, *annotations, fillvalue="")
    return [
        Heading(position, clean(name), tuple(clean(text) for text in below if text))
        for position, (name, *below) in enumerate(itertools.islice(columns, len(names)))
    ]


def _count_quantities(headings: list[Heading], options: LogOptions) -> int:
    """Count the essential quantities that the headings name. A table in long format counts as having them all."""
    headings = [heading for heading in headings if heading.name and not is_number(heading.name)]
    if long_format_headings(headings):
        return _ESSENTIAL_QUANTITIES

    def positions(quantity: Quantity) -> set[int]:
        given = quantity.given_column(options)
        # A position such as '#3' would fit every row, and so is no evidence.
        named = columns_called(headings, given) if given and not given.lstrip("#").isdigit() else []
        matched = named or [heading for heading in headings if match(heading, quantity)]
        return {heading.position for heading in matched}

    essentials = (positions(TIME), positions(MASS_FLOW) or positions(AIR_FLOW), positions(TEMPERATURE))
    found = [columns for columns in essentials if columns]
    return min(len(found), len(set().union(*found)))  # One column cannot count for two quantities.
