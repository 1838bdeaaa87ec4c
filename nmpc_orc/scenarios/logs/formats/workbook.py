"""Excel workbooks."""

import datetime
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

from nmpc_orc.scenarios.log_options import LogOptions
from nmpc_orc.scenarios.logs import limits
from nmpc_orc.scenarios.logs.formats.guard import reading
from nmpc_orc.scenarios.logs.formats.header import Header, Row, find_header
from nmpc_orc.scenarios.logs.formats.rows import collect
from nmpc_orc.scenarios.logs.table import Column, Heading, Table
from nmpc_orc.support.errors import InputError, suggestion
from nmpc_orc.support.terms import log_term

_FORMAT = "an xlsx workbook"


def open_workbook(path: Path, options: LogOptions, open_files: ExitStack) -> Table:
    with reading(_FORMAT):
        sheets = _sheets(open_files.enter_context(path.open("rb")))
        name, header = _choose_sheet(sheets, options)

    def load(wanted: Sequence[Heading]) -> list[Column]:
        with reading(_FORMAT):
            return collect(_rows(sheets[name], header.data_line), wanted)

    chosen = options.sheet is None and len(sheets) > 1
    return Table(
        header.headings, load, (f"The sheet '{name}' was read; see {log_term('sheet')}.",) if chosen else ()
    )


def _sheets(file: BinaryIO) -> dict[str, Any]:
    import openpyxl

    members = zipfile.ZipFile(file).infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise InputError("it is an archive, not an xlsx workbook. Unpack it, or save it as xlsx or CSV.")
    if sum(member.file_size for member in members) > limits.MAX_FILE_BYTES:
        raise InputError(f"it unpacks to over {limits.MAX_FILE_BYTES / 1e9:g} GB. Save the log as CSV.")
    workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
    return {sheet.title: sheet for sheet in workbook.worksheets}


def _choose_sheet(sheets: dict[str, Any], options: LogOptions) -> tuple[str, Header]:
    names = list(sheets)
    if options.sheet is not None:
        names = [name for name in sheets if name.strip().casefold() == options.sheet.strip().casefold()]
        if not names:
            raise InputError(
                f"there is no {log_term('sheet')} '{options.sheet}'. {suggestion(options.sheet, sheets)}"
            )
    headers = {name: header for name in names if (header := find_header(_rows(sheets[name], 1), options))}
    if not headers:
        raise InputError(
            f"there are no rows of numbers in {_listed(names)}. A log needs columns of time, mass flow and "
            "temperature; formulas count only once a spreadsheet has saved their values."
        )
    most_roles = max(header.rank[0] for header in headers.values())
    best = [name for name, header in headers.items() if header.rank[0] == most_roles]
    if len(best) > 1:
        raise InputError(
            f"several sheets could hold the log: {_listed(best)}. Choose one with {log_term('sheet')}."
        )
    return best[0], headers[best[0]]


def _listed(names: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def _rows(sheet: Any, first_line: int) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the log short
    for line, cells in enumerate(sheet.iter_rows(min_row=first_line, values_only=True), first_line):
        yield line, [_as_text(cell) for cell in cells]


def _as_text(cell: object) -> str:
    match cell:
        case None:
            return ""
        case float():  # with an exponent, 1.234 cannot be taken for thousands
            return text if "e" in (text := repr(cell)) else f"{text}e0"
        case datetime.datetime() | datetime.time():
            return cell.isoformat()
        case datetime.timedelta():
            minutes, seconds = divmod(cell.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)
