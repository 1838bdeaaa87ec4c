"""The tables that show how logs were read: their columns, and the stretches that were repaired or left out."""

from collections.abc import Sequence
from typing import NamedTuple

from nmpc_orc.logs.account import Account
from nmpc_orc.report.tables.table import Table, columns

_MAX_NAMED_COLUMNS = 40
"""A row names no more unused columns than this. The result file has them all."""


class ReadLog(NamedTuple):
    name: str
    account: Account
    is_series: bool


def reading_tables(logs: Sequence[ReadLog]) -> list[Table]:
    """Return the tables that have rows. Each names the log in its first column, if there are several."""
    tables = [
        ("columns", "Columns used", ("Column", "Role", "Unit"), _used_rows),
        ("unused-columns", "Columns not used", ("Columns", "Why"), _unused_rows),
        (
            "repairs",
            "Repaired or left out in reading",
            ("Column", "Part", ">Samples", "Found", "Done"),
            _repair_rows,
        ),
    ]
    first = slice(0 if len(logs) > 1 else 1, None)
    return [
        Table(key, title, columns("Log", *headings)[first], rows)
        for key, title, headings, rows_of in tables
        if (rows := [row[first] for row in _with_logs([(log.name, rows_of(log)) for log in logs])])
    ]


def extent(start: float, end: float, is_series: bool) -> str:
    """Describe a part of a log by its times, or by its row numbers if it is a table of points."""
    if is_series:
        return f"{start:g} s" if start == end else f"{start:g} to {end:g} s"
    return f"row {start:g}" if start == end else f"rows {start:g} to {end:g}"


def _with_logs(rows_by_log: list[tuple[str, list[list[str]]]]) -> list[list[str]]:
    """Put its log's name before each row. A row that all logs have is given once."""
    shared = [row for row in rows_by_log[0][1] if all(row in rows for _, rows in rows_by_log)]
    own = [[name, *row] for name, rows in rows_by_log for row in rows if row not in shared]
    return [["all", *row] for row in shared] + own


def _used_rows(log: ReadLog) -> list[list[str]]:
    return [[entry.column, entry.role, entry.unit] for entry in log.account.used]


def _unused_rows(log: ReadLog) -> list[list[str]]:
    names_by_reason: dict[str, list[str]] = {}
    for entry in log.account.unused:
        names_by_reason.setdefault(entry.reason, []).append(entry.column)
    rows = []
    for reason, names in names_by_reason.items():
        more = [f"and {len(names) - _MAX_NAMED_COLUMNS} more"] if len(names) > _MAX_NAMED_COLUMNS else []
        rows.append([", ".join([*names[:_MAX_NAMED_COLUMNS], *more]), reason])
    return rows


def _repair_rows(log: ReadLog) -> list[list[str]]:
    return [
        [
            repair.column,
            extent(repair.start, repair.end, log.is_series),
            str(repair.samples or "–"),
            repair.finding,
            repair.action,
        ]
        for repair in log.account.repairs
    ]
