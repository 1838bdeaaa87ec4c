"""The chart of a tuning study, which shows how power, violations and step time trade off."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.chart import Axis, Chart, Line, Panel, Style, fit
from nmpc_orc.report.charts.scenes import runs_by_scenario, timed_limits
from nmpc_orc.report.naming import gap_name
from nmpc_orc.report.tables.table import value_text
from nmpc_orc.results.records import Candidate, Run, RunStatus, Tuning
from nmpc_orc.results.study import Study

_TIMING_LABELS = {"horizon_s": "Horizon (s)", "sample_time_s": "Sample time (s)"}
"""The axis labels of the two parameters that are fields of every candidate."""
_MAX_STORED_HEAT_CANDIDATES = 24
"""The most candidates for which the stored heat is drawn, since that reads the trajectory of each."""
_MAX_LEGEND_CURVES = 12
"""The most curves that the legend names."""


def tuning_curves(study: Study) -> Iterator[Chart]:
    """Yield the chart of each candidate's gap, time in violation and step time, if the study is one of `tune`.

    A fourth panel shows the heat stored during a limit where that can be drawn, and else the gap against the step time.
    """
    if not study.tuning:
        return
    plot = _CandidatePlot(study, study.tuning)
    gaps, violations_s, steps_s = (
        np.array([getattr(candidate, name) for candidate in plot.candidates], dtype=float)
        for name in ("gap", "violation_s", "median_step_time_s")
    )
    gap_title = f"Gap to {gap_name(study)} (%)"
    panels = [
        plot.panel(gap_title, 100 * gaps),
        plot.panel("Time in violation, grace periods included (s)", violations_s),
        plot.panel("Median step time (ms)", 1000 * steps_s),
    ]
    legend = [
        *plot.legend,
        *palette.FEASIBILITY_LEGEND,
        *([("recommended", palette.CHOSEN)] if plot.chosen.any() else []),
    ]
    if (baseline := study.tuning.baseline) and baseline.feasible:
        panels[0].lines.insert(0, Line(panels[0].axes()[0][:2], [100 * baseline.gap] * 2, palette.LIMIT))
        panels[0].y = _axis(100 * np.append(gaps, baseline.gap))
        legend.append(("present setting", palette.LIMIT))
    caption = ""
    if stored := _stored_heat(study, plot):
        panels.insert(1, stored)
        if any(line.style == palette.OPTIMUM for line in stored.lines):
            legend.append(("bound", palette.OPTIMUM))
        caption = "Stored heat is the rise in the evaporator's heat from the start of a limit to its end."
    else:
        x, y = _axis(1000 * steps_s), _axis(100 * gaps)
        panels.append(
            Panel(gap_title, "Median step time (ms)", plot.points(1000 * steps_s, 100 * gaps), x=x, y=y)
        )
    yield Chart("tuning", "Tuning curves", panels, legend, caption)


class _CandidatePlot:
    """A maker of panels that show one value for each candidate.

    The x axis is the first numeric parameter that was swept. In a search, or without such a parameter, it is the number
    of the trial.
    """

    def __init__(self, study: Study, tuning: Tuning) -> None:
        """Choose the x axis, and group the candidates of a sweep into curves."""
        self.candidates = tuning.candidates
        self._style = palette.controller_styles(study)[study.runs[0].controller]
        self._feasible = np.array([candidate.feasible for candidate in self.candidates])
        self.chosen = np.array([candidate.variant == tuning.recommended for candidate in self.candidates])
        varied = _varied_values(self.candidates)
        numeric = [
            name for name, values in varied.items() if all(type(value) in (int, float) for value in values)
        ]
        self.swept = None if study.settings["request"].get("trials") or not numeric else numeric[0]
        self.x = np.array(varied.pop(self.swept) if self.swept else range(1, len(self.candidates) + 1))
        self.x_label = _TIMING_LABELS.get(self.swept, self.swept) if self.swept else "Trial"
        self._curves: list[tuple[np.ndarray, Style]] = []
        self.legend: list[tuple[str, Style]] = []
        if self.swept and not varied:
            self._curves = [(np.full(len(self.x), True), self._style)]
        elif self.swept:  # There is a curve for each combination of the other parameters.
            others = [[_value_label(name, value) for value in values] for name, values in varied.items()]
            labels = np.array([", ".join(parts) for parts in zip(*others, strict=True)])
            names = list(dict.fromkeys(labels.tolist()))
            styles = palette.variant_styles(self._style, names, None)
            self._curves = [(labels == name, style) for name, style in zip(names, styles, strict=True)]
            self.legend = list(zip(names, styles, strict=True))[:_MAX_LEGEND_CURVES]

    def panel(self, title: str, values: np.ndarray) -> Panel:
        """Plot a value for each candidate. The ticks are the swept values, if those are few and far enough apart."""
        lines = [Line(self.x[rows], values[rows], style) for rows, style in self._curves]
        x = fit([self.x], log=bool(self.swept and self.x.min() > 0))
        if not self.swept:
            x = x._replace(ticks=[tick for tick in x.ticks if tick >= 1 and tick % 1 == 0] or [1])
        elif len(tried := np.unique(self.x)) <= 8 and np.diff(x.share(tried)).min() > 0.07:
            x = x._replace(ticks=tried.tolist())
        return Panel(
            title, self.x_label, lines + self.points(self.x, values), x=x, y=_axis(values), height=160
        )

    def points(self, x: np.ndarray, y: np.ndarray) -> list[Line]:
        """Return markers that are hollow for infeasible candidates, with a ring round the recommended one."""
        return [
            Line(x[~self._feasible], y[~self._feasible], Style(self._style.colour, 0, marker="hollow")),
            Line(x[self._feasible], y[self._feasible], Style(self._style.colour, 0, marker="dot")),
            Line(x[self.chosen], y[self.chosen], palette.CHOSEN),
        ]


def _varied_values(candidates: Sequence[Candidate]) -> dict[str, list[Any]]:
    """Return each candidate's value of every parameter that is not the same in all. The horizon comes first."""
    settings = [
        {name: getattr(candidate, name) for name in _TIMING_LABELS} | candidate.values
        for candidate in candidates
    ]
    columns = {name: [setting[name] for setting in settings] for name in settings[0]}
    return {name: values for name, values in columns.items() if any(value != values[0] for value in values)}


def _value_label(name: str, value: Any) -> str:
    return f"sample time {value:g} s" if name == "sample_time_s" else f"{name}={value_text(value)}"


def _axis(values: np.ndarray) -> Axis:
    """Fit an axis to the values. It is logarithmic where one bad setting would hide how the good ones differ."""
    known = values[np.isfinite(values)]
    return fit([values], log=bool(known.size and 0 < 10 * known.min() < known.max()), margin=0.1)


def _stored_heat(study: Study, plot: _CandidatePlot) -> Panel | None:
    """Plot the heat that each candidate of a sweep stores during a limit, on the first scenario that has one."""
    if not plot.swept or len(plot.candidates) > _MAX_STORED_HEAT_CANDIDATES:
        return None
    for scenario, runs in runs_by_scenario(study).items():
        limits = timed_limits(study.settings["scenarios"][scenario]).values()
        if spans_s := [limit[:2] for stretches in limits for limit in stretches]:
            completed = {run.variant: run for run in runs if run.status == RunStatus.COMPLETED}
            values = [
                _stored_kJ(study, completed.get(candidate.variant), spans_s) for candidate in plot.candidates
            ]
            panel = plot.panel("Heat stored during a limit (kJ)", np.array(values))
            if np.isfinite(level := _stored_kJ(study, study.bounds.get(scenario), spans_s)):
                panel.lines.insert(0, Line(panel.axes()[0][:2], (level, level), palette.OPTIMUM))
            panel.y = fit([values, [0, level]], margin=0.1)
            return panel
    return None


def _stored_kJ(study: Study, of: Run | Optimum | None, spans_s: Sequence[tuple[float, float]]) -> float:
    """Return the mean rise of the evaporator's stored heat over these spans, or NaN without a trajectory."""
    if not (trajectory := of and study.trajectory(of, ["stored_heat_J"])):
        return np.nan
    at_start_and_end_J = np.interp(spans_s, trajectory["time_s"], trajectory["stored_heat_J"])
    return float(np.diff(at_start_and_end_J).mean() / 1000)
