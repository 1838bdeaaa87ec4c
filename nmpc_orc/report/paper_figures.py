"""The report of `reproduce`: the claims, and our version of each result figure of the paper."""

from pathlib import Path

from nmpc_orc.experiments.reproduction.result import Reproduction
from nmpc_orc.report import paper_tables as tables
from nmpc_orc.report.detail_tables import settings_tables
from nmpc_orc.report.export import write_exports
from nmpc_orc.report.page import EXPORT_FOLDER, REPORT_FILE, page_template
from nmpc_orc.report.palette import controller_styles
from nmpc_orc.report.paper_charts import PaperCharts
from nmpc_orc.report.sections import Section
from nmpc_orc.support.files import write_atomically

_PAPER = (
    "Optimal operating policies for organic Rankine cycles for waste heat recovery under transient conditions"
)
_MAX_ROWS = 400


def write_paper_report(reproduction: Reproduction) -> Path:
    """Write report.html, and every table and figure as a file of its own, from the result files alone."""
    content, path = _sections(reproduction), reproduction.folder / REPORT_FILE
    # A name taken from a file's may hold bytes that are not text.
    write_atomically(path, _render(reproduction, content).encode(errors="replace"))
    write_exports(
        (item for section in content for item in section.items), reproduction.folder / EXPORT_FOLDER
    )
    return path


def _sections(reproduction: Reproduction) -> list[Section]:
    charts = PaperCharts(reproduction)
    found = [
        Section("Claims", [tables.claims_table(reproduction)]),
        Section(
            "Power limit",
            [*charts.power_limit(), *charts.high_flow()],
            "FSH lets superheat vary, and MSH keeps it minimal. Both are optima with perfect foresight.",
        ),
        Section("Longer and lower limits", [*charts.limit_map()]),
        Section("Drive cycle", [*charts.drive_cycle(), *charts.superheat_peaks()]),
        Section("Closed loop", [tables.closed_loop_table(reproduction), *charts.closed_loop()]),
        Section("Optima", [tables.optima_table(reproduction)]),
    ]
    return [section for section in found if section.items]


def _render(reproduction: Reproduction, content: list[Section]) -> str:
    page = page_template().render(
        study=reproduction,
        subject="Vaupel et al. (2020), computed afresh",
        description=_PAPER,
        verdict=tables.verdict(reproduction),
        remarks=[*tables.remarks(reproduction), *reproduction.notes],
        sections=content,
        settings=Section("Settings and versions", settings_tables(reproduction)),
        styles=controller_styles(reproduction),
        max_rows=_MAX_ROWS,
        max_settings=_MAX_ROWS,
    )
    # Claims and their tests are phrases, which unlike numbers may wrap.
    return page.replace("</style>", "#section-1 td:nth-child(4n+1) { white-space: normal; }</style>", 1)
