"""`report.html`: one file that needs no network and no script."""

from pathlib import Path

import jinja2

from nmpc_orc.experiments.records import Study
from nmpc_orc.report import palette
from nmpc_orc.report.chart import Chart, Style
from nmpc_orc.report.export import write_exports
from nmpc_orc.report.naming import listed, run_name
from nmpc_orc.report.sections import Section, sections
from nmpc_orc.report.summary import remarks, verdict
from nmpc_orc.report.svg import key_svg, panel_svg
from nmpc_orc.support.files import write_atomically

REPORT_FILE, EXPORT_FOLDER = "report.html", "export"
_MAX_ROWS, _MAX_SETTINGS = 30, 400


def write_report(study: Study, export: bool = False) -> Path:
    """With `export`, every table and figure is also written as a file of its own."""
    content, path = sections(study), study.folder / REPORT_FILE
    # A name taken from a file's may hold bytes that are not text.
    write_atomically(path, _render(study, content).encode(errors="replace"))
    if export:
        write_exports((item for section in content for item in section.items), study.folder / EXPORT_FOLDER)
    return path


def page_template() -> jinja2.Template:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.tests["chart"] = lambda item: isinstance(item, Chart)
    templates.filters |= {"panel_svg": panel_svg, "key_svg": key_svg}
    return templates.get_template("page.html")


def _render(study: Study, content: list[Section]) -> str:
    scenarios = [one["definition"] for one in study.settings["scenarios"].values()]
    names = list(dict.fromkeys(one["name"] for one in scenarios))
    *results, settings = content
    return page_template().render(
        study=study,
        subject=study.settings.get("request", {}).get("suite") or listed(names),
        description=scenarios[0].get("description") if len(names) == 1 else None,
        verdict=verdict(study),
        remarks=[*study.notes, *remarks(study)],
        sections=results,
        settings=settings,
        styles=_styles(study),
        max_rows=_MAX_ROWS,
        max_settings=_MAX_SETTINGS,
    )


def _styles(study: Study) -> dict[str, Style]:
    """By every name that a run has in a table. In a tuning study all would be the same."""
    styles = {} if "tuning" in study.extras else palette.controller_styles(study)
    return styles | {run_name(study, run): styles[run.controller] for run in study.runs if styles}
