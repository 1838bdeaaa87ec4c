"""`report.html`: one file that needs no network; and its tables and figures as files of their own."""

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
_PAPER = (
    "Optimal operating policies for organic Rankine cycles for waste heat recovery under transient conditions"
)


def write_report(study: Study, export: bool = False) -> Path:
    content, path = sections(study), study.folder / REPORT_FILE
    scenarios = [one["definition"] for one in study.settings["scenarios"].values()]
    names = list(dict.fromkeys(one["name"] for one in scenarios))
    request = study.settings.get("request", {})
    subject = request.get("suite") or listed(request.get("logs", names))
    description = scenarios[0].get("description") if len(names) == 1 else None
    if study.claims:
        subject, description = "Vaupel et al. (2020), computed afresh", _PAPER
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
    write_atomically(path, page.encode(errors="replace"))  # a name taken from a file's may not be text
    if export:
        _export((item for section in content for item in section.items), study.folder / EXPORT_FOLDER)
    return path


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
    """The browser runs only the scripts that the page names so."""
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def _styles(study: Study) -> dict[str, Style]:
    """By every name that a run has in a table. In a tuning study all would be the same."""
    styles = {} if study.tuning else palette.controller_styles(study)
    return styles | {run_name(study, run): styles[run.controller] for run in study.runs if styles}


def _export(items: Iterable[Table | Chart], folder: Path) -> None:
    from nmpc_orc.report.charts.drawing import save

    for item in items:
        if isinstance(item, Chart):
            save(item, [folder / f"{item.key}.{suffix}" for suffix in ("pdf", "png")])
        else:
            for suffix, render in ("csv", to_csv), ("md", to_markdown), ("tex", to_latex):
                write_atomically(folder / f"{item.key}.{suffix}", render(item).encode(errors="replace"))
