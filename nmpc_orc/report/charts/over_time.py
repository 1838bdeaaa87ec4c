"""Figures over time: trajectories, energy lost, and estimates."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.chart import Bar, Chart, Line, Moment, Panel, Style, fit
from nmpc_orc.report.charts.scenes import Scene, Span, Trace
from nmpc_orc.report.naming import listed
from nmpc_orc.results.records import Run, RunStatus

_EARLY_END = Style(palette.INK, 0, marker="cross")


def trajectories(scene: Scene) -> Iterator[Chart]:
    if not scene.drawn:
        return
    panels, key, plant = [], scene.signals, scene.study.plant_of(scene.scenario)["plant"]
    for shown in (*key.limited, *key.inputs):
        lines = [
            line for trace in scene.drawn for line in _lines(trace, *trace.signals[shown.name], shown.factor)
        ]
        panels.append(_panel(scene, shown.title, lines, shown.levels(plant)))
        if shown in key.limited:
            panels[-1].bands.append((scene.grace_periods(shown.name), palette.GRACE))
        panels[-1].lines += [
            _timed_limit(scene, kind) for kind in scene.limits if kind.signal.name == shown.name
        ]
        panels[-1].moments = [
            Moment(one.anchor, one.time_s or 0, trace.label)
            for one in scene.breaches
            for trace in scene.runs
            if trace.of is one.run and key.limit_signals.get(one.limit) == shown.name
        ]
    power = panels[0]
    power.wide, power.height, power.y = True, 200, None
    longest = max(scene.drawn, key=lambda trace: np.ptp(trace.signals["pressure_Pa"][0]))
    for shown in key.disturbances:
        time_s, values = longest.signals[shown.name]
        panels.append(_panel(scene, shown.title, [Line(time_s, shown.factor * values, palette.GIVEN)]))
    panels += _power_mode(scene)
    missing = [trace.label for trace in scene.runs if not trace.signals]
    caption = (
        f"{scene.selection} There is no trajectory of {listed(missing)}." if missing else scene.selection
    )
    legend = [*scene.legend, ("limit", palette.LIMIT), *_marks(scene)]
    if scene.runs:
        legend.append(("grace period", palette.GRACE))
        caption += " A limit may be exceeded in its grace period."
    if scene.stand_by_bands:
        caption += (
            " In stand-by the turbine is disengaged, and minimum superheat and minimum pressure do not apply."
        )
    yield _chart(scene, "trajectories", "Trajectories", panels, legend, caption.strip())


def energy_lost(scene: Scene) -> Iterator[Chart]:
    runs = [trace for trace in reversed(scene.runs) if trace.signals]
    if not runs:
        return
    if scene.bound:
        yardstick, name, legend = scene.bound, f"the {scene.bound.label}", scene.legend
    else:
        yardstick = min(runs, key=lambda trace: trace.of.standing if isinstance(trace.of, Run) else ())
        name, legend = yardstick.label, [(trace.label, trace.style) for trace in reversed(runs)]
        if len(runs) == 1 or _ended_early(yardstick):
            return
    lines = []
    for trace in [scene.bound, *runs] if scene.bound else runs:
        lost_J = yardstick.energy_J - trace.energy_J
        lines += _lines(trace, scene.grid_s[np.isfinite(lost_J)], lost_J[np.isfinite(lost_J)], 1e-3)
    panel = dataclasses.replace(_panel(scene, "Cumulative loss (kJ)", lines), wide=True, height=220)
    caption = f"A line rises while its controller earns less than {name}, and falls while it earns more."
    if any(map(_ended_early, runs)):
        caption += " A run that ended early earns nothing afterwards, which is not drawn."
    yield _chart(
        scene, "energy-lost", f"Energy lost against {name}", [panel], legend + _marks(scene), caption
    )


def estimates(scene: Scene) -> Iterator[Chart]:
    traces = [trace for trace in scene.runs if len(trace.signals.get("estimated_superheat_K", ((),))[0])]
    if not traces:
        return
    # One run in full: several would hide the difference that this figure is about.
    trace = min(traces, key=lambda trace: trace.of.standing if isinstance(trace.of, Run) else ())
    true, estimated = palette.OPTIMUM, Style(trace.style.colour, 1.1)
    panels = []
    for shown in {one.name: one for one in (*scene.signals.limited, *scene.signals.states)}.values():
        if shown.name in trace.signals and f"estimated_{shown.name}" in trace.signals:
            curves = (shown.name, true, "true"), (f"estimated_{shown.name}", estimated, trace.label)
            lines = [
                Line(trace.signals[name][0], shown.factor * trace.signals[name][1], style, label)
                for name, style, label in curves
            ]
            panels.append(_panel(scene, shown.title, lines))
    errors = [Line(*one.signals["superheat_error_K"], one.style) for one in reversed(traces)]
    panels.append(_panel(scene, "Superheat, estimated − true (K)", errors))
    panels[-1].wide = len(panels) % 2 == 1
    legend = [("true", true), *((one.label, one.style) for one in traces), *_marks(scene, trips=False)]
    caption = f"The states are those of {trace.label}. The last panel has every run's error."
    yield _chart(scene, "estimates", "Estimated against true states", panels, legend, caption)


def _chart(
    scene: Scene, key: str, title: str, panels: list[Panel], legend: list[tuple[str, Style]], caption: str
) -> Chart:
    return Chart(key, scene.titled(title), _in_hours(scene, panels), legend, caption, scene.scenario)


def _ended_early(trace: Trace) -> bool:
    return isinstance(trace.of, Run) and trace.of.status != RunStatus.COMPLETED


def _lines(trace: Trace, time_s: np.ndarray, values: np.ndarray, scale: float) -> list[Line]:
    end = Line(time_s[-1:], scale * values[-1:], Style(trace.style.colour, 0, marker="cross"), trace.label)
    return [Line(time_s, scale * values, trace.style, trace.label), *([end] if _ended_early(trace) else [])]


def _marks(scene: Scene, trips: bool = True) -> list[tuple[str, Style]]:
    ended = trips and any(map(_ended_early, scene.drawn))
    limited = " or ".join(kind.name for kind in scene.limits)
    return [
        *([(f"{limited} limited", palette.LIMITED)] if limited else []),
        *((label, style) for label, _, style in scene.stand_by_bands),
        *([("ended early", _EARLY_END)] if ended else []),
    ]


def _panel(scene: Scene, title: str, lines: list[Line], limits: Sequence[float] = ()) -> Panel:
    spans = scene.merged([(start, end) for start, end, _ in scene.limited])
    panel = time_panel(title, lines, limits, scene.duration_s, spans)
    panel.bands += [(periods_s, style) for _, periods_s, style in scene.stand_by_bands]
    return panel


def time_panel(
    title: str, lines: list[Line], limits: Sequence[float], end_s: float, limited_s: list[Span]
) -> Panel:
    """A limit far from the data would flatten it, so the title names that limit instead."""
    data = fit([line.y for line in lines])
    near = [level for level in limits if abs(data.share(level) - 0.5) < 1.2]
    if far := [f"{level:g}" for level in limits if level not in near]:
        title += f"; {'limits' if len(far) > 1 else 'limit'} at {listed(far)}"
    lines = lines + [Line((0, end_s), (level, level), palette.LIMIT) for level in near]
    x = fit([(0, end_s)], margin=0)
    return Panel(title, "Time (s)", lines, [(limited_s, palette.LIMITED)], x=x, is_over_time=True)


def _timed_limit(scene: Scene, kind: PathLimit) -> Line:
    """The lowest limit in force."""
    edges_s = np.unique([edge for start, end, _ in scene.limits[kind] for edge in (start, end)])
    if len(edges_s) > len(scene.grid_s):
        edges_s = scene.grid_s
    levels_W = np.full(max(len(edges_s) - 1, 0), np.nan)
    for start, end, level_W in scene.limits[kind]:
        covered = slice(np.searchsorted(edges_s, start, "right") - 1, np.searchsorted(edges_s, end))
        levels_W[covered] = np.fmin(levels_W[covered], level_W)
    return Line(np.repeat(edges_s, 2)[1:-1], np.repeat(levels_W, 2) / 1000, palette.LIMIT)


def _power_mode(scene: Scene) -> list[Panel]:
    runs = [one for one in scene.runs if isinstance(one.of, Run) and one.of.time_in_power_mode_s is not None]
    bars = [Bar(row, *span, one.style) for row, one in enumerate(runs) for span in one.power_mode_s]
    panel = _panel(scene, "Power mode: the turbine is engaged", [])
    return (
        [dataclasses.replace(panel, rows=[one.label for one in runs], bars=bars, wide=True)] if runs else []
    )


def _in_hours(scene: Scene, panels: list[Panel]) -> list[Panel]:
    """Only the ticks change."""
    if scene.duration_s > 3 * 3600:
        hours = fit([(0, scene.duration_s / 3600)], margin=0)
        axis = hours._replace(high=scene.duration_s, ticks=[3600 * tick for tick in hours.ticks], unit=3600)
        return [dataclasses.replace(panel, x=axis, x_label="Time (h)") for panel in panels]
    return panels
