"""The manual's links, its reference and its notebook."""

import re
import tomllib
from pathlib import Path

import nbclient
import nbformat
import pytest

import nmpc_orc

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    """With anchors as GitHub makes them. The site's own are checked when it is built."""
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ], anchor


def test_the_files_that_code_and_manual_name_exist():
    sources = [*ROOT.glob("nmpc_orc/**/*.py"), *ROOT.glob("benchmarks/*.py"), *DOCS.glob("*.md")]
    pattern = r"(?<![\w/-])(?:docs|benchmarks|tests)/[\w/-]+\.(?:md|py)"
    named = {name for source in sources for name in re.findall(pattern, source.read_text(encoding="utf-8"))}
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def test_the_reference_has_every_public_name():
    listed = re.findall(r"(?m)^::: nmpc_orc\.(\w+)", (DOCS / "python.md").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(nmpc_orc.__all__)


def test_the_citation_is_of_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()


# Jupyter's client leaves its sockets and event loop to the garbage collector.
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning:jupyter.*")
def test_the_notebook_runs_and_shows_what_it_says(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(DOCS / "notebook.ipynb", as_version=4)
    claims = """
assert phase_margin_deg > 30 and gain_margin > 2
assert all(run.feasible and run.fraction_of_bound > 0.9 for run in steady.runs)
assert [run.controller for run in drive.runs] == ["fsh", "pi", "SuperheatLoop"]
"""
    notebook.cells.append(nbformat.v4.new_code_cell(claims))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2
