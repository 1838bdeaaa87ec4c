"""`report.html`."""

import html
from pathlib import Path

from nmpc_orc.experiments.records import Study
from nmpc_orc.report.summary import verdict
from nmpc_orc.support.files import write_atomically


def write_report(study: Study, export: bool = False) -> Path:
    path = study.folder / "report.html"
    write_atomically(path, f"<!doctype html><meta charset=utf-8><p>{html.escape(' '.join(verdict(study)))}")
    return path
