"""Figures of the scores in `results.json`: the leaderboard, heat and step times."""

from collections.abc import Iterator

from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.chart import Axis, Bar, Chart, Line, Panel, Style, fit
from nmpc_orc.report.charts.scenes import Scene
from nmpc_orc.report.heat_parts import HEAT_PARTS
from nmpc_orc.report.naming import marked
from nmpc_orc.report.tables.table import MAX_ROWS
from nmpc_orc.results.leaderboard import leaderboard
from nmpc_orc.results.records import Run
from nmpc_orc.results.study import Study

_MEDIAN = Style(palette.INK, 2.2)
_SMALLEST_BAR_PERCENT = 0.01
"""A part of the heat budget that is smaller than this is not drawn."""
_LABELLED_BAR_PERCENT = 9
"""A part of the heat budget that is larger than this has room for its number."""


def standings(study: Study) -> Iterator[Chart]:
    """Yield a benchmark's chart of every run's share of the bound, with a row for each row of the leaderboard."""
    all_standings = leaderboard(study.runs) if study.command == "benchmark" else []
    if not (
        ranked := [standing for standing in all_standings if standing.mean_fraction is not None][:MAX_ROWS]
    ):
        return
    styles = palette.controller_styles(study)
    lines = []
    for row, standing in enumerate(ranked):
        colour = styles[standing.controller].colour
        runs = [
            run
            for run in study.runs
            if (run.controller, run.preview) == (standing.controller, standing.preview)
        ]
        for feasible in False, True:
            shares = [
                100 * run.fraction_of_bound
                for run in runs
                if run.feasible == feasible and run.fraction_of_bound is not None
            ]
            lines.append(
                Line(shares, [row] * len(shares), Style(colour, 0, marker="dot" if feasible else "hollow"))
            )
        lines.append(Line([100 * (standing.mean_fraction or 0)], [row], palette.CHOSEN))
    rows = [
        f"{marked(standing.controller, standing.fallback_runs)}, preview {standing.preview}"
        for standing in ranked
    ]
    x = fit([*(line.x for line in lines), [100]])
    guides = [Line((x.low, x.high), (row, row), palette.GUIDE) for row in range(len(rows))]
    panel = Panel("", "Net power (% of the bound)", guides + lines, rows=rows, x=x, wide=True)
    legend = [*palette.FEASIBILITY_LEGEND, ("mean", palette.CHOSEN)]
    yield Chart("standings", "Every run beside its controller's mean", [panel], legend)


def heat(scene: Scene) -> Iterator[Chart]:
    """Yield the chart of the heat budgets, with a stacked bar for each run and for up to three optima."""
    traces = [trace for trace in (*scene.optima[:3], *scene.runs) if sum(trace.of.heat_J.values()) > 0]
    if not traces:
        return
    bars = []
    for row, trace in enumerate(traces):
        # Heat that the evaporator gave up is a source, not a destination.
        parts_J = {name: max(trace.of.heat_J[name], 0) for name in HEAT_PARTS if name in trace.of.heat_J}
        start = 0.0
        for name, part_J in parts_J.items():
            if (share := 100 * part_J / sum(parts_J.values())) >= _SMALLEST_BAR_PERCENT:
                text = f"{share:.1f}" if share > _LABELLED_BAR_PERCENT else ""
                bars.append(Bar(row, start, start + share, Style(HEAT_PARTS[name].colour, area=True), text))
                start += share
    x = Axis(0, 100, False, range(0, 101, 20))
    rows = [trace.label for trace in traces]
    panel = Panel("", "Share of the exhaust's heat above ambient (%)", rows=rows, bars=bars, x=x, wide=True)
    legend = [(HEAT_PARTS[name].label.lower(), Style(HEAT_PARTS[name].colour, area=True)) for name in parts_J]
    yield Chart("heat", scene.titled("Where the exhaust heat went"), [panel], legend)


def step_times(scene: Scene) -> Iterator[Chart]:
    """Yield a box plot of each run's step times on a logarithmic axis, beside its sample time."""
    timed = [
        (trace, trace.of)
        for trace in scene.runs
        if isinstance(trace.of, Run) and trace.of.step_time_percentiles_s
    ]
    if not timed:
        return
    lines, bars = [], []
    for row, (trace, run) in enumerate(timed):
        times_ms = [max(1000 * time_s, 1e-4) for time_s in run.step_time_percentiles_s]
        percentile_ms = dict(zip(range(0, 101, 5), times_ms, strict=True))
        colour = trace.style.colour
        bars.append(Bar(row, percentile_ms[5], percentile_ms[95], Style(colour, area=True)))
        lines.append(Line((percentile_ms[0], percentile_ms[100]), (row, row), Style(colour)))
        lines.append(Line([percentile_ms[50]] * 2, (row - 0.24, row + 0.24), _MEDIAN))
        if run.sample_time_s:
            lines.append(Line([1000 * run.sample_time_s] * 2, (row - 0.6, row + 0.35), palette.LIMIT))
    x = fit([line.x for line in lines], log=True)
    rows = [trace.label for trace, _ in timed]
    panel = Panel("", "Step time (ms)", lines, rows=rows, bars=bars, x=x, wide=True)
    legend = [
        ("5 to 95 %", Style(palette.GIVEN.colour, area=True)),
        ("shortest to longest", palette.GIVEN),
        ("median", _MEDIAN),
        ("sample time", palette.LIMIT),
    ]
    caption = "Step times are those of the machine that ran the study, and include any estimator."
    yield Chart("step-time", scene.titled("Step time"), [panel], legend, caption)
