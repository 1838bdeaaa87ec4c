"""Printing results on the terminal. A user's text is never interpreted as markup."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

if TYPE_CHECKING:
    from nmpc_orc.report.results import Results
    from nmpc_orc.report.tables.table import Table
    from nmpc_orc.results.study import Study
    from nmpc_orc.studies.inspection import Inspection

console = Console(markup=False, emoji=False, highlight=False)


def print_json(document: Any) -> None:
    sys.stdout.write(json.dumps(document, indent=1, allow_nan=False) + "\n")


def print_lines(lines: Iterable[str], style: str = "") -> None:
    for line in lines:
        console.print(line, style=style, soft_wrap=not console.is_terminal)


def print_table(
    title: str,
    headers: Sequence[str],
    rows: Iterable[Sequence[str]],
    right: Sequence[bool] = (),
    note: str = "",
) -> None:
    """Print a table under its title. `right` says of each column whether it is aligned to the right."""
    table = RichTable(
        box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True, show_header=any(headers)
    )
    for index, header in enumerate(headers):
        table.add_column(header, justify="right" if right and right[index] else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    print_lines([title], "bold")
    console.print(table)
    print_lines([note] if note else [], "dim")
    console.print()


def print_ranking(study: "Study") -> None:
    """Print the first table and the verdict on the runs, while their plan is still to be computed."""
    from nmpc_orc.report.result_tables import main_tables
    from nmpc_orc.report.summary import verdict_on_runs

    print_report_table(main_tables(study)[0])
    print_lines([*verdict_on_runs(study), f"Report: {study.folder / 'report.html'}", ""])


def print_results(results: "Results") -> None:
    from nmpc_orc.report.result_tables import main_tables
    from nmpc_orc.report.summary import remarks, verdict

    for table in main_tables(results):
        print_report_table(table)
    print_lines(verdict(results))
    print_lines(remarks(results), "yellow")
    if name := results.tuning and results.tuning.controller_file:
        print_lines([f"Controller file: {results.folder / name}"])
    if results.fit:
        print_lines([f"Plant file: {results.folder / results.fit.plant_file}"])
    print_lines([f"Report: {results.folder / 'report.html'}"])


def print_report_table(table: "Table") -> None:
    headers = [column.name for column in table.columns]
    right = [column.align == "right" for column in table.columns]
    print_table(table.title, headers, table.rows, right, table.note)


def print_catalogue(catalogue: dict[str, dict[str, dict[str, str]]]) -> None:
    for kind, entries in catalogue.items():
        print_table(
            kind.capitalize(), ("", ""), [(name, entry["description"]) for name, entry in entries.items()]
        )
    print_lines(["--json also gives each definition's file, to copy and edit."])


def print_inspection(inspection: "Inspection") -> None:
    """Print what was read from a log, what was assumed, and its windows with enough heat."""
    from nmpc_orc.report.reading import ReadLog, reading_tables

    found = inspection.document()
    if inspection.log:
        facts = [
            ("rows", f"{found['rows']:,}"),
            ("duration", f"{found['duration_s']:g} s"),
            ("mean mass flow", f"{found['mean_mass_flow_kg_s']:.4f} kg/s"),
            ("mean temperature", f"{found['mean_temperature_K']:.1f} K"),
            ("power limits", str(len(found["power_limits"]) or "none")),
        ]
        print_table(inspection.name, ("", ""), facts)
    for table in reading_tables([ReadLog(inspection.name, inspection.reading, inspection.log is not None)]):
        print_report_table(table)
    print_lines([f"Assumed: {note}" for note in found["assumed"]] or ["Nothing was assumed or repaired."])
    if not inspection.log:
        return
    if not inspection.windows:
        print_lines([f"No window has enough heat for the nominal mode of plant '{inspection.plant}'."])
        return
    console.print()
    windows = [
        (f"--start {start_s:g} --end {end_s:g}", f"{end_s - start_s:g} s")
        for start_s, end_s in inspection.windows
    ]
    print_table(f"Windows with enough heat for plant '{inspection.plant}'", ("", ""), windows, (False, True))
