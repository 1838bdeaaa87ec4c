"""Figures over time: trajectories, energy lost, and estimates."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.chart import Bar, Chart, Line, Moment, Panel, Style, fit
from nmpc_orc.report.charts.scenes import Scene, Span, Trace
from nmpc_orc.report.faults import fault_text
from nmpc_orc.report.naming import listed
from nmpc_orc.results.records import Run, RunStatus
from nmpc_orc.results.signals import Shown

_EARLY_END = Style(palette.INK, 0, marker="cross")
_NEAR_LIMIT = 1.2
"""A limit is drawn if it is within this many heights of the data's axis from the middle of that axis."""
_MOST_FAULT_ROWS = 12
"""With more different faults than this, all faults of one sensor share a row."""
_HOURS_ABOVE_S = 3 * 3600
"""The time axis of a scenario that is longer than this is labelled in hours."""


def trajectories(scene: Scene) -> Iterator[Chart]:
    """Yield the chart of a scene's constrained outputs, inputs and disturbances, if it has any trajectory."""
    if not scene.drawn:
        return
    panels = [_signal_panel(scene, shown) for shown in (*scene.signals.limited, *scene.signals.inputs)]
    panels[0] = dataclasses.replace(panels[0], wide=True, height=200)  # The first is that of turbine power.
    # The disturbances are the same for all runs, so they are taken from the run that lasted longest.
    longest = max(scene.drawn, key=lambda trace: np.ptp(trace.signals["pressure_Pa"][0]))
    for shown in scene.signals.disturbances:
        time_s, values = longest.signals[shown.name]
        panels.append(_panel(scene, shown.title, [Line(time_s, shown.factor * values, palette.GIVEN)]))
    panels += _power_mode(scene) + _sensor_faults(scene)
    caption = scene.selection
    if missing := [trace.label for trace in scene.runs if not trace.signals]:
        caption += f" There is no trajectory of {listed(missing)}."
    legend = [*scene.legend, ("limit", palette.LIMIT), *_marks(scene)]
    if scene.runs:
        legend.append(("grace period", palette.GRACE))
        caption += " A limit may be exceeded in its grace period."
    if scene.stand_by_bands:
        caption += (
            f" In stand-by the {scene.signals.machine} is disengaged, and minimum superheat and minimum pressure "
            "do not apply."
        )
    yield _chart(scene, "trajectories", "Trajectories", panels, legend, caption.strip())


def _signal_panel(scene: Scene, shown: Shown) -> Panel:
    """Plot one signal of every run and optimum, with its limits, its grace periods and the times of violations."""
    plant = scene.study.plant_of(scene.scenario)["plant"]
    lines = [
        line for trace in scene.drawn for line in _lines(trace, *trace.signals[shown.name], shown.factor)
    ]
    panel = _panel(scene, shown.title, lines, shown.levels(plant))
    if shown in scene.signals.limited:
        panel.bands.append((scene.grace_periods(shown.name), palette.GRACE))
    panel.lines += [_timed_limit(scene, kind) for kind in scene.limits if kind.signal.name == shown.name]
    panel.moments = [
        Moment(breach.anchor, breach.time_s or 0, trace.label)
        for breach in scene.breaches
        for trace in scene.runs
        if trace.of is breach.run and scene.signals.limit_signals.get(breach.limit) == shown.name
    ]
    return panel


def energy_lost(scene: Scene) -> Iterator[Chart]:
    """Yield the chart of the bound's cumulative net energy minus each run's, which shows when a run loses.

    Without a bound or a plan, the best run takes its place.
    """
    runs = [trace for trace in reversed(scene.runs) if trace.signals]
    if not runs:
        return
    if scene.bound:
        best = scene.bound
        name = f"the {scene.bound.label}"
        legend = scene.legend
    else:
        best = _best(runs)
        name = best.label
        legend = [(trace.label, trace.style) for trace in reversed(runs)]
        if len(runs) == 1 or _ended_early(best):
            return
    lines = []
    for trace in [scene.bound, *runs] if scene.bound else runs:
        lost_J = best.energy_J - trace.energy_J
        lines += _lines(trace, scene.grid_s[np.isfinite(lost_J)], lost_J[np.isfinite(lost_J)], 1e-3)
    panel = dataclasses.replace(_panel(scene, "Cumulative loss (kJ)", lines), wide=True, height=220)
    caption = (
        f"A line rises while its controller produces less than {name}, and falls while it produces more."
    )
    if any(map(_ended_early, runs)):
        caption += " A run that ended early produces nothing afterwards, which is not drawn."
    yield _chart(
        scene, "energy-lost", f"Energy lost against {name}", [panel], legend + _marks(scene), caption
    )


def estimates(scene: Scene) -> Iterator[Chart]:
    """Yield the chart of estimated against true states, if any run has an estimator.

    It shows the states of the best such run only, since several runs would hide the estimation error. The last panel
    has the superheat error of all of them.
    """
    name = "estimated_superheat_K"
    traces = [trace for trace in scene.runs if name in trace.signals and len(trace.signals[name][0])]
    if not traces:
        return
    best = _best(traces)
    estimate_style = Style(best.style.colour, 1.1)
    panels = []
    for shown in {signal.name: signal for signal in (*scene.signals.limited, *scene.signals.states)}.values():
        if shown.name in best.signals and f"estimated_{shown.name}" in best.signals:
            curves = (
                (shown.name, palette.OPTIMUM, "true"),
                (f"estimated_{shown.name}", estimate_style, best.label),
            )
            lines = [
                Line(best.signals[column][0], shown.factor * best.signals[column][1], style, label)
                for column, style, label in curves
            ]
            panels.append(_panel(scene, shown.title, lines))
    errors = [Line(*trace.signals["superheat_error_K"], trace.style) for trace in reversed(traces)]
    panels.append(_panel(scene, "Superheat, estimated − true (K)", errors))
    panels[-1].wide = len(panels) % 2 == 1
    legend = [("true", palette.OPTIMUM), *((trace.label, trace.style) for trace in traces)]
    legend += _marks(scene, with_early_ends=False)
    caption = f"The states are those of {best.label}. The last panel has every run's error."
    if any(np.isnan(trace.signals[name][1]).any() for trace in traces):
        caption += " There is no estimate in stand-by and run-up, or while the controller is blind."
    yield _chart(scene, "estimates", "Estimated against true states", panels, legend, caption)


def _best(traces: list[Trace]) -> Trace:
    """Return the trace of the run that ranks first."""
    return min(traces, key=lambda trace: trace.of.standing if isinstance(trace.of, Run) else ())


def _chart(
    scene: Scene, key: str, title: str, panels: list[Panel], legend: list[tuple[str, Style]], caption: str
) -> Chart:
    return Chart(key, scene.titled(title), _in_hours(scene, panels), legend, caption, scene.scenario)


def _ended_early(trace: Trace) -> bool:
    return isinstance(trace.of, Run) and trace.of.status != RunStatus.COMPLETED


def _lines(trace: Trace, time_s: np.ndarray, values: np.ndarray, scale: float) -> list[Line]:
    """Return a trace's curve, with a cross at its end if the run ended early."""
    end = Line(time_s[-1:], scale * values[-1:], Style(trace.style.colour, 0, marker="cross"), trace.label)
    return [Line(time_s, scale * values, trace.style, trace.label), *([end] if _ended_early(trace) else [])]


def _marks(scene: Scene, with_early_ends: bool = True) -> list[tuple[str, Style]]:
    """Return the legend's entries for the shaded periods, and for the cross that marks an early end."""
    ended = with_early_ends and any(map(_ended_early, scene.drawn))
    limited = " or ".join(kind.name for kind in scene.limits)
    return [
        *([(f"{limited} limited", palette.LIMITED)] if limited else []),
        *([("sensor fault", palette.FAULT)] if scene.faults and scene.runs else []),
        *((label, style) for label, _, style in scene.stand_by_bands),
        *([("ended early", _EARLY_END)] if ended else []),
    ]


def _panel(scene: Scene, title: str, lines: list[Line], limits: Sequence[float] = ()) -> Panel:
    """Return a panel over the scene's time, with its limited periods, sensor faults and stand-bys shaded."""
    spans = scene.merged([(start, end) for start, end, _ in scene.limited])
    panel = time_panel(title, lines, limits, scene.duration_s, spans)
    if scene.faults and scene.runs:
        panel.bands.append(
            (scene.merged([(fault.start_s, fault.end_s) for fault in scene.faults]), palette.FAULT)
        )
    panel.bands += [(periods_s, style) for _, periods_s, style in scene.stand_by_bands]
    return panel


def time_panel(
    title: str, lines: list[Line], limits: Sequence[float], end_s: float, limited_s: list[Span]
) -> Panel:
    """Return a panel from 0 to `end_s`, with a line for each constant limit and the spans `limited_s` shaded.

    A limit that is far from the data would flatten the curves, so the title names that limit instead.
    """
    data = fit([line.y for line in lines])
    near = [level for level in limits if abs(data.share(level) - 0.5) < _NEAR_LIMIT]
    if far := [f"{level:g}" for level in limits if level not in near]:
        title += f"; {'limits' if len(far) > 1 else 'limit'} at {listed(far)}"
    lines = lines + [Line((0, end_s), (level, level), palette.LIMIT) for level in near]
    x = fit([(0, end_s)], margin=0)
    return Panel(title, "Time (s)", lines, [(limited_s, palette.LIMITED)], x=x, is_over_time=True)


def _timed_limit(scene: Scene, kind: PathLimit) -> Line:
    """Return the step curve, in kW, of the lowest limit of this kind that is in force at each time."""
    edges_s = np.unique([edge for start, end, _ in scene.limits[kind] for edge in (start, end)])
    if len(edges_s) > len(scene.grid_s):
        edges_s = scene.grid_s
    levels_W = np.full(max(len(edges_s) - 1, 0), np.nan)
    for start, end, level_W in scene.limits[kind]:
        covered = slice(np.searchsorted(edges_s, start, "right") - 1, np.searchsorted(edges_s, end))
        levels_W[covered] = np.fmin(levels_W[covered], level_W)
    return Line(np.repeat(edges_s, 2)[1:-1], np.repeat(levels_W, 2) / 1000, palette.LIMIT)


def _power_mode(scene: Scene) -> list[Panel]:
    """Return a panel with bars where each run's turbine is engaged, or none if no run recorded that."""
    runs = [
        trace
        for trace in scene.runs
        if isinstance(trace.of, Run) and trace.of.time_in_power_mode_s is not None
    ]
    if not runs:
        return []
    bars = [Bar(row, *span, trace.style) for row, trace in enumerate(runs) for span in trace.power_mode_s]
    panel = _panel(scene, f"Power mode: the {scene.signals.machine} is engaged", [])
    return [dataclasses.replace(panel, rows=[trace.label for trace in runs], bars=bars, wide=True)]


def _sensor_faults(scene: Scene) -> list[Panel]:
    """Return a panel with bars for each sensor's faults and each run's times of blindness, or none without any."""
    faults = scene.faults if scene.runs else []
    labels = list(map(fault_text, faults))
    if len(set(labels)) > _MOST_FAULT_ROWS:
        labels = [fault.sensor for fault in faults]
    rows = list(dict.fromkeys(labels))
    bars = [
        Bar(rows.index(label), fault.start_s, fault.end_s, palette.FAULT_BAR)
        for label, fault in zip(labels, faults, strict=True)
    ]
    for trace in scene.runs:
        if trace.blind_s:
            bars += [Bar(len(rows), *span, trace.style) for span in trace.blind_s]
            rows.append(f"{trace.label} is blind")
    if not rows:
        return []
    return [dataclasses.replace(_panel(scene, "Sensor faults", []), rows=rows, bars=bars, wide=True)]


def _in_hours(scene: Scene, panels: list[Panel]) -> list[Panel]:
    """Label the time axes of a long scenario in hours. The data stay in seconds."""
    if scene.duration_s > _HOURS_ABOVE_S:
        hours = fit([(0, scene.duration_s / 3600)], margin=0)
        axis = hours._replace(high=scene.duration_s, ticks=[3600 * tick for tick in hours.ticks], unit=3600)
        return [dataclasses.replace(panel, x=axis, x_label="Time (h)") for panel in panels]
    return panels
