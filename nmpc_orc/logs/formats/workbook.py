"""Reading workbooks: xlsx, xlsb, xls and ods."""

import datetime
import itertools
import operator
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nmpc_orc.logs import limits
from nmpc_orc.logs.formats.guard import reading
from nmpc_orc.logs.formats.header import COMMENT, Header, Row, find_header
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.table import TEXT, Heading, RawColumn, RawTable
from nmpc_orc.support.errors import InputError, suggestion
from nmpc_orc.support.terms import log_term

_FORMAT = "a workbook without a password"
"""The format's name in the message for a file that cannot be read."""
_DAY_ZERO_YEARS = (1899, 1900, 1904)
"""The years in which spreadsheets start to count days. A date in one of them is only a time of day."""


def open_workbook(path: Path, options: LogOptions) -> RawTable:
    """Load a workbook, and find the sheet and the header of its log."""
    with reading(_FORMAT):
        sheets = _sheets(path)
        name, header = _choose_sheet(sheets, options)

    def load(wanted: Sequence[Heading]) -> list[RawColumn]:
        with reading(_FORMAT):
            return _columns(sheets[name], header.data_line, wanted)

    had_choice = options.sheet is None and len(sheets) > 1
    notes = (f"The sheet '{name}' was read; see {log_term('sheet')}.",) if had_choice else ()
    return RawTable(header.headings, load, notes)


def _sheets(path: Path) -> dict[str, Any]:
    """Load all worksheets, by their names, after checking what a zip archive unpacks to."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        if not any(member.filename.startswith(("xl/", "content.xml", "theme/")) for member in members):
            raise InputError("it is an archive, not a workbook. Unpack it, or save it as xlsx or CSV.")
        if sum(member.file_size for member in members) > limits.MAX_FILE_BYTES:
            raise InputError(f"it unpacks to over {limits.MAX_FILE_BYTES / 1e9:g} GB. Save the log as CSV.")
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as workbook:
        names = [sheet.name for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        return {name: workbook.get_sheet_by_name(name) for name in names}


def _choose_sheet(sheets: dict[str, Any], options: LogOptions) -> tuple[str, Header]:
    """Return the sheet that the user named, or else the only one whose header names the most quantities."""
    names = list(sheets)
    if options.sheet is not None:
        names = [name for name in sheets if name.strip().casefold() == options.sheet.strip().casefold()]
        if not names:
            raise InputError(
                f"there is no {log_term('sheet')} '{options.sheet}'. {suggestion(options.sheet, sheets)}"
            )
    headers = {name: header for name in names if (header := find_header(_text_rows(sheets[name]), options))}
    if not headers:
        raise InputError(
            f"there are no rows of numbers in {_listed(names)}. A log needs columns of time, mass flow and "
            "temperature; formulas count only once a spreadsheet has saved their values."
        )
    most_quantities = max(header.recognised_quantities for header in headers.values())
    best = [name for name, header in headers.items() if header.recognised_quantities == most_quantities]
    if len(best) > 1:
        raise InputError(
            f"several sheets could hold the log: {_listed(best)}. Choose one with {log_term('sheet')}."
        )
    return best[0], headers[best[0]]


def _listed(names: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def _rows(sheet: Any) -> Iterator[list[Any]]:
    if not sheet.start:  # The sheet is empty.
        return iter(())
    margin = [""] * sheet.start[1]  # Calamine leaves out the empty columns on the left.
    return (margin + cells for cells in sheet.iter_rows())


def _text_rows(sheet: Any) -> Iterator[Row]:
    return enumerate((list(map(_as_text, cells)) for cells in _rows(sheet)), 1)


def _columns(sheet: Any, first_line: int, wanted: Sequence[Heading]) -> list[RawColumn]:
    """Gather the wanted columns, without comments and empty rows. Only one with more than numbers becomes text."""
    # The sheet's first column is picked too, because it marks the comments.
    pick = operator.itemgetter(0, *(heading.position for heading in wanted))
    table = np.array(list(map(pick, itertools.islice(_rows(sheet), first_line - 1, None))), object)
    is_comment = np.array([isinstance(cell, str) and bool(COMMENT.match(cell)) for cell in table[:, 0]])
    rows = np.flatnonzero((table[:, 1:] != "").any(axis=1) & ~is_comment)
    columns = []
    for heading, cells in zip(wanted, table[rows, 1:].T, strict=True):
        if set(map(type, cells[cells != ""])) <= {float, int}:
            values = np.where(cells == "", np.nan, cells).astype(float)
        else:
            values = np.array([_as_text(cell).strip() for cell in cells], TEXT)
        columns.append(RawColumn(heading, values, rows + first_line))
    return columns


def _as_text(cell: object) -> str:
    """Write a cell's value so that the parsers of text read it back without ambiguity."""
    match cell:
        case float():  # With an exponent, 1.234 cannot be taken for thousands.
            text = repr(cell).removesuffix(".0")
            return f"{text}e0" if "." in text and "e" not in text else text
        case datetime.date():  # A time past midnight comes with the spreadsheet's first day.
            stamp = cell.isoformat() if isinstance(cell, datetime.datetime) else f"{cell}T00:00:00"
            return stamp.partition("T")[2] if cell.year in _DAY_ZERO_YEARS else stamp
        case datetime.timedelta():
            minutes, seconds = divmod(cell.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)
