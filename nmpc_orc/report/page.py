"""Writing `report.html`, a single file that needs no network, and exporting its tables and figures as files."""

import base64
import hashlib
from collections.abc import Iterable
from pathlib import Path

import jinja2

from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.chart import DASHES, Chart, Style
from nmpc_orc.report.charts.interactive import MARGIN, Plots, plotly_script
from nmpc_orc.report.naming import listed, run_name
from nmpc_orc.report.sections import sections
from nmpc_orc.report.set_up import set_up
from nmpc_orc.report.summary import remarks, verdict
from nmpc_orc.report.tables.formats import to_csv, to_latex, to_markdown
from nmpc_orc.report.tables.table import MAX_ROWS, Link, Table
from nmpc_orc.results.study import EXPORT_FOLDER, REPORT_FILE, Study
from nmpc_orc.support.files import write_atomically

_MAX_SETTINGS = 400
"""The most rows that the page shows of a table of settings, or of a table on the paper."""
_PAPER_TITLE = (
    "Optimal operating policies for organic Rankine cycles for waste heat recovery under transient conditions"
)


def write_report(study: Study, export: bool = False) -> Path:
    """Write the page into the study's folder, and return its path. With `export`, also fill the export folder."""
    content = sections(study)
    subject, description = _heading(study)
    scripts = [plotly_script(), (Path(__file__).parent / "templates" / "page.js").read_text(encoding="utf-8")]
    page = _template().render(
        scripts=scripts,
        plots=Plots(),
        margin=MARGIN,
        dashes=DASHES,
        study=study,
        subject=subject,
        description=description,
        set_up=set_up(study),
        verdict=verdict(study),
        remarks=[*study.notes, *remarks(study)],
        sections=content[:-1],
        settings=content[-1],
        styles=_styles(study),
        max_rows=MAX_ROWS if not study.claims else _MAX_SETTINGS,
        max_settings=_MAX_SETTINGS,
    )
    path = study.folder / REPORT_FILE
    # A name that was taken from a file name may not be valid Unicode.
    write_atomically(path, page.encode(errors="replace"))
    if export:
        _export((item for section in content for item in section.items), study.folder / EXPORT_FOLDER)
    return path


def _heading(study: Study) -> tuple[str, str | None]:
    """Return the page's title, and the description that stands below it."""
    if study.claims:
        return "Vaupel et al. (2020), computed afresh", _PAPER_TITLE
    definitions = [scenario["definition"] for scenario in study.settings["scenarios"].values()]
    names = list(dict.fromkeys(definition["name"] for definition in definitions))
    request = study.settings.get("request", {})
    subject = request.get("suite") or listed(request.get("logs", names))
    return subject, definitions[0].get("description") if len(names) == 1 else None


def _template() -> jinja2.Template:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.tests["chart"] = lambda item: isinstance(item, Chart)
    templates.tests["link"] = lambda cell: isinstance(cell, Link)
    templates.filters["digest"] = _digest
    return templates.get_template("page.html")


def _digest(script: str) -> str:
    """Return a script's hash for the page's Content Security Policy, under which the browser runs no other script."""
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def _styles(study: Study) -> dict[str, Style]:
    """Return the line style for each name that a controller or run has in a table.

    A tuning study gets none, because all its runs have the same controller.
    """
    styles = {} if study.tuning else palette.controller_styles(study)
    return styles | {run_name(study, run): styles[run.controller] for run in study.runs if styles}


def _export(items: Iterable[Table | Chart], folder: Path) -> None:
    """Write each chart as PDF and PNG, and each table as CSV, Markdown and LaTeX."""
    from nmpc_orc.report.charts.drawing import save

    for item in items:
        if isinstance(item, Chart):
            save(item, [folder / f"{item.key}.{suffix}" for suffix in ("pdf", "png")])
        else:
            for suffix, render in ("csv", to_csv), ("md", to_markdown), ("tex", to_latex):
                write_atomically(folder / f"{item.key}.{suffix}", render(item).encode(errors="replace"))
