"""Exported files, the log's figure and the `Results` object."""

import csv
import io
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import nmpc_orc
from nmpc_orc.logs.log import Log
from nmpc_orc.report.charts.fonts import literal
from nmpc_orc.report.charts.log import log_chart, write_log_figure
from nmpc_orc.report.page import write_report
from nmpc_orc.report.result_tables import main_tables
from nmpc_orc.report.tables.formats import to_csv, to_latex, to_markdown
from nmpc_orc.report.tables.table import Number, Table, columns, watts
from nmpc_orc.scenarios.scenario import Window
from nmpc_orc.studies.inspection import Inspection
from nmpc_orc.support.errors import InputError


@pytest.fixture(autouse=True)
def headless():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def test_every_table_and_figure_is_exported_whatever_the_names(oddly_named, caplog):
    settings = dict(matplotlib.rcParams)
    write_report(oddly_named, export=True)
    files = {path.name: path.read_bytes() for path in (oddly_named.folder / "export").iterdir()}
    for name in "trajectories", "energy-lost", "heat", "step-time", "cycle":
        assert files[f"{name}.png"].startswith(b"\x89PNG")
        assert files[f"{name}.pdf"].startswith(b"%PDF") and b"/Type3" not in files[f"{name}.pdf"]
    for name in "ranking", "heat", "travel", "step-time", "settings-plant":
        assert {f"{name}.csv", f"{name}.md", f"{name}.tex"} <= set(files)
    assert "制御 Регулятор" in files["ranking.csv"].decode()
    assert not [record for record in caplog.records if record.name.startswith("matplotlib")]
    assert dict(matplotlib.rcParams) == settings and not pyplot.get_fignums()


def test_csv_keeps_numbers_and_disarms_formulas():
    rows = [["=cmd()", watts(-1.23456)], ["-1+1", Number(None)], ['a,"b"\nc', Number(0.995, ".0f", 100)]]
    text = to_csv(Table("t", "T", columns("Name", ">Value"), rows))
    assert list(csv.reader(io.StringIO(text)))[1:] == [
        ["'=cmd()", "-1.23456"],
        ["'-1+1", ""],
        ['a,"b"\nc', "99.5"],
    ]


@pytest.mark.parametrize(
    ("name", "markdown", "latex"),
    [
        ("<script>", r"\<script\>", r"\textless{}script\textgreater{}"),
        ("$x_1$", r"\$x\_1\$", r"\$x\_1\$"),
        ("a|b", r"a\|b", r"a\textbar{}b"),
        ("50% & #1", r"50% \& \#1", r"50\% \& \#1"),
        ("[a](b)\n\n*c--d", r"\[a\](b) \*c--d", "{[}a{]}(b) {*}c-{}-d"),
        (r"\input{x}", r"\\input{x}", r"\textbackslash{}input\{x\}"),
    ],
)
def test_names_stay_text_in_markdown_and_latex(name, markdown, latex):
    table = Table("t", "T", columns("Name", ">Value"), [[name, watts(2)]])
    assert to_markdown(table).splitlines()[-2:] == ["| :--- | ---: |", f"| {markdown} | 2.0 |"]
    assert rf"{latex} & 2.0 \\" in to_latex(table).splitlines()
    assert r"\begin{tabular}{lr}" in to_latex(table)


def test_a_character_that_no_font_has_is_spelled_out():
    assert literal("Регулятор \ue123")[0] == "Регулятор <U+E123>"


def test_plot_draws_the_runs_over_the_bound_with_their_names_as_they_are(oddly_named, odd_names):
    figure = oddly_named.plot()
    figure.canvas.draw()
    assert [text.get_text() for text in figure.legends[0].get_texts()][:7] == ["bound", *odd_names[:6]]
    bound, *_, best, _limit = figure.axes[0].lines
    assert (bound.get_ydata()[0], best.get_ydata()[0]) == pytest.approx((4.07, 3.97))


def test_plot_takes_a_scenario_with_or_without_its_seed(suite):
    assert suite.plot("motorway-braking (seed 1)").texts[0].get_text().endswith("seed 1")
    assert suite.plot("motorway-braking").texts[0].get_text().endswith("seed 0")
    with pytest.raises(InputError, match=r"no scenario 'town'\. They have motorway-braking"):
        suite.plot("town")


def test_plot_says_why_there_is_nothing_to_draw(folder):
    with pytest.raises(InputError, match="every run ended in an error"):
        folder().scenario(bound_W=None).run("a", None).results().plot()


def test_to_pandas_has_a_flat_row_a_run(comparison):
    frame = comparison.to_pandas().set_index("controller")
    assert len(frame) == 6 and not frame.map(lambda cell: isinstance(cell, dict | list)).any(axis=None)
    assert frame.loc["greedy", "violations.power.peak"] == 500
    assert frame["step_time_s.median"].dtype == float and np.isnan(frame.loc["buggy", "net_power_W"])


def test_to_pandas_without_runs_still_has_columns(folder):
    frame = folder("optimize").scenario().results().to_pandas()
    assert frame.empty and "net_power_W" in frame


def test_a_study_becomes_results(comparison):
    results = nmpc_orc.load(comparison.folder)
    assert results == comparison and main_tables(results) == main_tables(comparison)
    assert repr(results).startswith("<Results of compare, 6 runs in") and "fsh wins" in repr(results)


def test_heavy_libraries_are_imported_only_when_needed(comparison):
    code = """
import sys
from nmpc_orc.report import results
from nmpc_orc.report import summary
from nmpc_orc.report.tables import rankings as tables
assert not {"matplotlib", "pandas", "jinja2"} & set(sys.modules)
from nmpc_orc.report.page import write_report
write_report(results.Results.load(sys.argv[1]))
assert not {"matplotlib", "pandas", "CoolProp", "do_mpc", "scipy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code, comparison.folder], check=True)


def test_the_figure_of_a_log_is_in_the_time_of_its_file(tmp_path):
    time_s = np.arange(101.0)
    log = Log(time_s, 0.2 + time_s / 1000, 500 + time_s, ((10, 20, 3e3),), 101, {}, ())
    inspection = Inspection("$log_", log, 1000.0, [Window(1030, 1090)], "ethanol")
    flow, temperature = log_chart(inspection).panels
    assert (flow.x.low, flow.x.high) == (1000, 1100) and temperature.lines[0].y[-1] == 600
    assert flow.bands[0][0] == [(1030, 1090)] and flow.lines[1].x[:2] == [1010, 1020]
    write_log_figure(inspection, tmp_path / "log.png")
    assert (tmp_path / "log.png").read_bytes().startswith(b"\x89PNG")
