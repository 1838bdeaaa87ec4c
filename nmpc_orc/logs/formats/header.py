"""Finding the names, the units and the first row of data among titles, comments and metadata."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from nmpc_orc.logs import limits
from nmpc_orc.logs.numerals import is_number, parse_number
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.roles import Role, called, long_format, match
from nmpc_orc.logs.stamps import STAMP
from nmpc_orc.logs.table import Heading
from nmpc_orc.logs.units import parse_unit, split_quantity

Row = tuple[int, list[str]]  # a line number and its cells

COMMENT = re.compile(r"\s*(?:#(?!N/?A|[A-Z/0]+[!?]|#+$)|%|//)")  # but not a spreadsheet's #N/A or #DIV/0!
_HEADER_ROWS = 6  # names, and below them source, description, unit and the like
_ROWS_SEARCHED = 200  # above the data, whose first rows may hold a time and nothing else
_SURE_RUN = 5
_LONG_RUN = 300  # data rows in a row: more than any table of metadata has


@dataclass(frozen=True)
class Header:
    headings: list[Heading]
    data_line: int
    data_width: int
    roles_found: int
    data_rows_seen: int
    purity: float
    """The share of its first data cells that are values. A wrong separator lowers it."""

    @property
    def is_recognised(self) -> bool:
        return self.roles_found >= 2

    @property
    def is_certain(self) -> bool:
        return self.roles_found >= 3 and self.data_rows_seen >= _SURE_RUN

    @property
    def rank(self) -> tuple[int, int, float]:
        return self.roles_found * self.is_recognised, self.data_rows_seen, self.purity


def find_header(rows: Iterable[Row], options: LogOptions) -> Header | None:
    """The header that names the most roles, or else the one above the longest run of data."""
    found: list[Header] = []
    above: list[Row] = []
    labelled: list[list[str]] = []  # a row of units that says so may stand further up, among metadata
    filled = (
        (line, cells)
        for line, raw in itertools.islice(rows, limits.MAX_ROWS_ABOVE_HEADER + 2 * _SURE_RUN)
        if len(raw) <= limits.MAX_COLUMNS
        and any(cells := [cell.strip(" \t\r\n\u00a0\ufeff\"'") for cell in raw])
    )
    for is_data, group in itertools.groupby(filled, lambda row: _is_data(row[1], options)):
        if not is_data:
            above = list(group)[-_ROWS_SEARCHED:]
            labelled = [
                cells for _, cells in above if "unit" in cells[0].lower() and _is_units(cells)
            ] or labelled
            continue
        run = list(itertools.islice(group, _SURE_RUN))
        header = _header_above(above, run, labelled[-1:], options)
        if header.is_certain:
            return header
        length = len(run) + sum(1 for _ in itertools.islice(group, _LONG_RUN))
        found.append(replace(header, data_rows_seen=length))
        if length > _LONG_RUN:
            break
    # Among recognised headers the first wins: the others repeat it further down.
    return max(found, key=lambda h: (h.rank[0], 0 if h.is_recognised else h.data_rows_seen), default=None)


def count_values(cells: list[str]) -> int:
    return sum(1 for cell in cells if cell and (is_number(split_quantity(cell)[0]) or STAMP.fullmatch(cell)))


def _is_units(cells: list[str]) -> bool:
    # '1' is the unit of a ratio.
    return any(map(parse_unit, cells)) and not count_values([cell for cell in cells if cell != "1"])


def _is_data(cells: list[str], options: LogOptions) -> bool:
    values = count_values(cells)
    if values < 2 or COMMENT.match(cells[0]):
        return False
    if values == sum(map(bool, cells)):
        return True
    return not _is_units(cells) and _roles_found(_headings(cells, []), options) < 2


def _header_above(above: list[Row], run: list[Row], labelled: list[list[str]], options: LogOptions) -> Header:
    width = max(len(cells) for _, cells in run)
    purity = sum(count_values(cells) for _, cells in run) / sum(sum(map(bool, cells)) for _, cells in run)
    best = Header([Heading(position, "") for position in range(width)], run[0][0], width, 0, len(run), purity)
    best_rank = (0, 1, 0)
    uncommented = [row for row in above if not COMMENT.match(row[1][0]) or _is_units(row[1])]
    for index, (line, names) in enumerate(above):
        below = [row for row in uncommented if row[0] > line]
        remarks = list(
            itertools.takewhile(
                lambda row: _is_units(row[1]) or not count_values(row[1]), below[:_HEADER_ROWS]
            )
        )
        if len(remarks) >= _HEADER_ROWS or sum(map(bool, names)) < 2:
            continue
        annotations = [cells for _, cells in remarks]
        if COMMENT.match(names[0]) and any(
            len(row) >= width and not _is_all_units(row, len(row)) for row in annotations
        ):
            continue  # a comment that lists the columns, above their real names
        if index and not any(map(_is_units, annotations)) and _is_all_units(above[index - 1][1], len(names)):
            annotations.append(above[index - 1][1])
        elif not any(map(_is_units, annotations)):
            annotations += [["", *cells[1:]] for cells in labelled if len(cells) == len(names)]
        headings = _headings(["", *names] if _has_row_names(names, run) else names, annotations)
        roles = _roles_found(headings, options)
        if roles < 2 and (count_values(names) or len(remarks) < len(below) or _is_all_units(names, width)):
            continue
        rank = (roles * (roles >= 2), min(sum(map(bool, names)), width), not COMMENT.match(names[0]))
        if rank > best_rank:
            best, best_rank = (
                Header(headings, (below + run)[len(remarks)][0], width, roles, len(run), purity),
                rank,
            )
    return best


def _has_row_names(names: list[str], run: list[Row]) -> bool:
    """R numbers its rows, and gives that column no heading."""
    is_wider = all(len(cells) == len(names) + 1 and cells[-1] for _, cells in run)
    if not (is_wider and [cells[0] for _, cells in run] == [str(number + 1) for number in range(len(run))]):
        return False
    first = [parse_number(cells[1].replace(",", "."), ".") for _, cells in run]
    return bool(match(Heading(0, names[0]), Role.TIME)) and all(a < b for a, b in itertools.pairwise(first))


def _is_all_units(cells: list[str], width: int) -> bool:
    return len(cells) == width and sum(parse_unit(cell) is not None for cell in cells) >= 2


def _headings(names: list[str], annotations: list[list[str]]) -> list[Heading]:
    def clean(text: str) -> str:
        return " ".join(text.lstrip("#%/").split())

    columns = itertools.zip_longest(names, *annotations, fillvalue="")
    return [
        Heading(position, clean(name), tuple(clean(text) for text in below if text))
        for position, (name, *below) in enumerate(itertools.islice(columns, len(names)))
    ]


def _roles_found(headings: list[Heading], options: LogOptions) -> int:
    headings = [heading for heading in headings if heading.name and not is_number(heading.name)]

    def positions(role: Role) -> set[int]:
        wanted = getattr(options, role.value)
        by_name = called(headings, wanted) if wanted and not wanted.lstrip("#").isdigit() else []
        return {heading.position for heading in by_name or headings if by_name or match(heading, role)}

    flow = positions(Role.MASS_FLOW) or positions(Role.AIR_FLOW)
    found = [role for role in (positions(Role.TIME), flow, positions(Role.TEMPERATURE)) if role]
    return 3 if long_format(headings) else min(len(found), len(set().union(*found)))
