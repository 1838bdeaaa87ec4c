"""What a reader needs to judge a result: what was run, ties, and the periods in which limits do not bind."""

import nmpc_orc
from nmpc_orc.plant.components.machine import POWER
from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.over_time import trajectories
from nmpc_orc.report.charts.scenes import chosen_scenes
from nmpc_orc.report.charts.shading import grace_spans, shared_spans
from nmpc_orc.report.result_tables import result_tables
from nmpc_orc.report.set_up import set_up
from nmpc_orc.report.summary import verdict


def shaded(results, title, style):
    [chart] = trajectories(chosen_scenes(results)[0])
    [panel] = [panel for panel in chart.panels if panel.title.startswith(title)]
    assert style in dict(chart.legend).values()
    return [span for spans, own in panel.bands if own == style for span in spans]


def test_the_top_of_the_page_says_what_was_run(short_limit, tmp_path):
    options = {"solver": "rti", "conditions": "realistic", "seed": 3, "overrides": {"back_off_K": 2.5}}
    results = nmpc_orc.compare(short_limit, "fsh", bound=False, out=tmp_path, **options)
    assert dict(set_up(results)) == {
        "Plant": "ethanol",
        "Simulator": "moving-boundary",
        "Conditions": "realistic",
        "Seed": "3",
        "Solver": "rti",
        "Preview": "none",
        "--set": "back_off_K=2.5",
    }
    header = (tmp_path / "report.html").read_text(encoding="utf-8").split("<header>")[1].split("</header>")[0]
    assert "<dd>realistic</dd>" in header and "<dd>back_off_K=2.5</dd>" in header
    assert shaded(results, "Turbine power", palette.GRACE) == [(0, 10), (20, 30)]
    assert shaded(results, "Superheat", palette.GRACE) == [(0, 10)]


def test_a_stand_by_is_shaded(cold_start):
    assert shaded(cold_start, "Superheat", palette.STAND_BY) == [(0, 45)]


def test_only_an_unannounced_fall_has_a_grace_period():
    limits = [(20, 100, 3000), (40, 60, 3500), (70, 80, 2000)]
    assert grace_spans(POWER, limits, is_announced=False) == [(0, 10), (20, 30), (70, 80)]
    assert grace_spans(POWER, limits, is_announced=True) == [(0, 10)]


def test_the_periods_that_all_runs_share():
    assert shared_spans([[(0, 10), (20, 30)], [(5, 25)]]) == [(5, 10), (20, 25)]
    assert shared_spans([[(0, 10)], []]) == []


def test_scores_within_their_accuracy_share_a_rank_and_the_verdict(folder):
    results = folder().scenario().run("fsh", 3960).run("economic", 3959.4).run("pi", 3958.9).results()
    assert [row[0] for row in result_tables(results)[0].rows] == ["1", "1", "3"]
    assert verdict(results)[0].startswith("fsh and economic tie")
