"""The moments of violations whose runs the trajectories do not show."""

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
    """For the rows of the table that the page has."""
    shown = {one.anchor for scene in scenes for one in scene.breaches}
    others = [one for one in breaches(study)[:MAX_ROWS] if one.is_drawable and one.anchor not in shown]
    if panels := [_panel(study, one) for one in others]:
        styles = palette.controller_styles(study)
        legend = [(name, styles[name]) for name in sorted({one.run.controller for one in others})]
        legend += [("limit", palette.LIMIT), ("grace period", palette.GRACE)]
        if any(breach.run.time_in_power_mode_s is not None for breach in others):
            legend.append(("stand-by", palette.STAND_BY))
        title = "Violations of runs that are not drawn above"
        yield Chart("close-ups", title, panels, legend, is_close_ups=True)


def _panel(study: Study, breach: Breach) -> Panel:
    run, key, timed = breach.run, study.signals_of(breach.run.scenario), f"{breach.limit}_limit_W"
    [shown] = [one for one in key.limited if one.name == key.limit_signals[breach.limit]]
    trajectory = study.trajectory(run, [shown.name], [timed, "turbine_engaged"])
    assert trajectory is not None
    rows = slice(*np.searchsorted(trajectory["time_s"], breach.context_s))
    time_s, values = trajectory["time_s"][rows], shown.factor * trajectory[shown.name][rows]
    if timed in trajectory:
        levels = shown.factor * trajectory[timed][rows]
    else:  # of a range, the end that was broken
        then = np.interp(breach.time_s or 0, time_s, values)
        plant = study.plant_of(run.scenario)["plant"]
        levels = np.full_like(time_s, min(shown.levels(plant), key=lambda level: abs(level - then)))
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
