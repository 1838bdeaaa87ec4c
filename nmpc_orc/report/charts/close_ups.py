"""Close-ups of the violations of those runs that the chart of trajectories does not show."""

from collections.abc import Iterator, Sequence

import numpy as np

from nmpc_orc.report.breaches import Breach, breaches
from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.chart import Chart, Line, Moment, Panel, fit, shorten
from nmpc_orc.report.charts.scenes import Scene, timed_limits
from nmpc_orc.report.charts.shading import grace_spans, stand_by_spans
from nmpc_orc.report.naming import run_name
from nmpc_orc.report.tables.table import MAX_ROWS
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.scenario import TIMED_LIMITS


def close_ups(study: Study, scenes: Sequence[Scene]) -> Iterator[Chart]:
    """Yield a chart with a panel for each violation that the page's table lists and no scene shows."""
    shown = {breach.anchor for scene in scenes for breach in scene.breaches}
    others = [
        breach for breach in breaches(study)[:MAX_ROWS] if breach.is_drawable and breach.anchor not in shown
    ]
    if panels := [_panel(study, breach) for breach in others]:
        styles = palette.controller_styles(study)
        legend = [(name, styles[name]) for name in sorted({breach.run.controller for breach in others})]
        legend += [("limit", palette.LIMIT), ("grace period", palette.GRACE)]
        if any(breach.run.time_in_power_mode_s is not None for breach in others):
            legend.append(("stand-by", palette.STAND_BY))
        title = "Violations of runs that are not drawn above"
        yield Chart("close-ups", title, panels, legend, is_close_ups=True)


def _panel(study: Study, breach: Breach) -> Panel:
    """Plot the violated signal and its limit around the time of the violation."""
    run = breach.run
    signals = study.signals_of(run.scenario)
    [shown] = [signal for signal in signals.limited if signal.name == signals.limit_signals[breach.limit]]
    limit_column = f"{breach.limit}_limit_W"
    trajectory = study.trajectory(run, [shown.name], [limit_column, "turbine_engaged"])
    assert trajectory is not None
    rows = slice(*np.searchsorted(trajectory["time_s"], breach.context_s))
    time_s = trajectory["time_s"][rows]
    values = shown.factor * trajectory[shown.name][rows]
    if limit_column in trajectory:
        levels = shown.factor * trajectory[limit_column][rows]
    else:  # If the signal has a lower and an upper limit, the nearer one was violated.
        value_at_breach = np.interp(breach.time_s or 0, time_s, values)
        plant = study.plant_of(run.scenario)["plant"]
        levels = np.full_like(
            time_s, min(shown.levels(plant), key=lambda level: abs(level - value_at_breach))
        )
    lines = [
        Line(time_s, values, palette.controller_styles(study)[run.controller]),
        Line(time_s, levels, palette.LIMIT),
    ]
    kind = next((kind for kind in TIMED_LIMITS if kind.name == breach.limit), None)
    limits = timed_limits(study.settings["scenarios"][run.scenario]).get(kind, []) if kind else []
    grace_s = grace_spans(kind, limits, run.preview != "none")
    return Panel(
        f"{shorten(run_name(study, run), 40)}: {shown.title}",
        "Time (s)",
        lines,
        [(stand_by_spans(trajectory), palette.STAND_BY), (grace_s, palette.GRACE)],
        x=fit([time_s], margin=0),
        is_over_time=True,
        moments=[Moment(breach.anchor, breach.time_s or 0, run.controller)],
    )
