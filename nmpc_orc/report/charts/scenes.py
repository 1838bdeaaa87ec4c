"""Choosing the runs to draw, and reducing their trajectories to what figures need.

A scene is what one figure over time shows: the runs on one scenario with the same preview and seed, and that scenario's
optima. A trace is one of those runs or optima, ready to be drawn.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.plant.layout import FULL
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.report.breaches import breaches
from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.chart import Style, thin, thin_with_gaps
from nmpc_orc.report.charts.shading import Span, grace_spans, shared_spans, spans_where, stand_by_spans
from nmpc_orc.report.faults import faults_of
from nmpc_orc.report.naming import circumstances, marked, optimum_name, outcome
from nmpc_orc.results.records import Run
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.scenario import TIMED_LIMITS
from nmpc_orc.scenarios.trajectory import Trajectory

MAX_SCENES = 4
"""The most scenarios that a page draws."""
MAX_CONTROLLERS = 12
"""The most controllers that a scene shows."""
MAX_VARIANTS = 6
"""The most settings of a tuning study that a scene shows."""
AUXILIARY_POWERS = [signal for signal in FULL.totalled if signal.heat_budget_entry]
"""The powers that built-in components consume and a heat budget lists apart, such as the fan's."""

_GRID_POINTS = 801
"""The number of evenly spaced times at which traces are compared with each other."""
_BUCKETS = 10_000
"""The buckets for `thin` that all curves of one signal on the page share. More give more detail and a larger page."""
_FEWEST_BUCKETS = 500
"""The buckets that each curve gets, however many curves there are."""
_COINCIDENT = 0.01
"""Two runs cover each other if their power is within this share of its range, nine tenths of the time."""
_GAP_SAMPLES = 1.5
"""The estimator was off between two estimates that are more than this many samples apart."""
_RESOLUTION = 2000
"""A gap between shaded periods is too short to see if it is less than the scenario's duration divided by this."""


@dataclass(frozen=True, eq=False)
class Trace:
    """A run or an optimum, reduced to what figures draw. Its size does not depend on the trajectory's length."""

    of: Run | Optimum
    label: str
    style: Style
    signals: dict[str, tuple[np.ndarray, np.ndarray]]
    """The times in the scenario and the values of each signal, by its name. It is empty without a trajectory."""
    energy_J: np.ndarray
    """The cumulative net energy on the scene's grid. It is NaN where the trajectory does not reach."""
    operating_point: dict[str, float]
    """The mean of each signal over the scene's `focus_s`, counting only the times with the turbine engaged."""
    power_mode_s: list[Span]
    stand_by_s: list[Span]
    blind_s: list[Span]


class Scene:
    """The runs on one scenario with the same preview and seed, and the optima of that scenario."""

    def __init__(self, study: Study, scenario: str, runs: Sequence[Run], scene_count: int = 1) -> None:
        """Choose which of the runs to draw, and read their trajectories.

        `scene_count` is the number of scenes on the page. The more there are, the fewer points each curve keeps.
        """
        described = study.settings["scenarios"][scenario]
        self.study = study
        self.scenario = scenario
        self.duration_s = described["duration_s"]
        self.where = circumstances(study, runs[0]) if runs else ""
        """The scenario, preview and seed in words, as far as they vary within the study."""
        self.grid_s = np.linspace(0, self.duration_s, _GRID_POINTS)
        self.signals = study.signals_of(scenario)
        self.limits = timed_limits(described)
        self.faults = faults_of(described)
        self.limited = [limit for limits in self.limits.values() for limit in limits]
        """The start, the end and the level of each timed limit, whatever its kind."""
        start_s, end_s, _ = max(self.limited, key=lambda limit: limit[1] - limit[0], default=(0, 0, 0))
        self.focus_s = ((start_s + end_s) / 2, end_s) if end_s else (0, self.duration_s)
        """The second half of the longest timed limit, where policies differ most, or else the whole scenario."""

        chosen = _representatives(study, runs)
        self.selection = _selection(study, len(chosen), len(runs))
        """A sentence on which runs are drawn. It is empty if all are."""
        self.breaches = [
            breach
            for breach in breaches(study)
            if breach.is_drawable and any(breach.run is run for run in chosen)
        ]
        self._buckets = max(_BUCKETS // (scene_count * (len(chosen) + 1)), _FEWEST_BUCKETS)
        self.runs = self._uncovered(
            [self._trace(run, _label(run), style) for run, style in _styled(study, chosen)]
        )

        bound = study.yardstick(runs[0].yardstick_key if runs else scenario)
        self.optima = self._optimum_traces(bound, palette.OPTIMUM if runs else palette.OPTIMUM_ALONE)
        self.bound = self.optima[0] if bound and bound.net_power_W is not None and self.optima else None
        """The trace of the bound, or of the best known plan in its place."""

    @property
    def drawn(self) -> list[Trace]:
        """The traces that have a trajectory, in drawing order: the optima at the back, and the first run in front."""
        return [trace for trace in (*reversed(self.optima), *reversed(self.runs)) if trace.signals]

    @property
    def legend(self) -> list[tuple[str, Style]]:
        return list(
            {trace.label: trace.style for trace in (*self.optima, *self.runs) if trace.signals}.items()
        )

    @functools.cached_property
    def stand_by_bands(self) -> list[tuple[str, list[Span], Style]]:
        """The label, the periods and the shade of each kind of stand-by that occurs, from the back to the front."""
        spans_of_each = [trace.stand_by_s for trace in self.runs or self.optima[:1] if trace.signals]
        of_any = self.merged([span for spans in spans_of_each for span in spans])
        of_all = shared_spans(spans_of_each)
        if of_any == of_all:
            return [("stand-by", of_all, palette.STAND_BY)] if of_all else []
        bands = [("some runs in stand-by", of_any, palette.PARTIAL_STAND_BY)]
        return bands + ([("all runs in stand-by", of_all, palette.STAND_BY)] if of_all else [])

    def grace_periods(self, signal: str) -> list[Span]:
        """Return the periods in which runs may violate the limits on this signal. A scene without runs has none."""
        if not self.runs or not isinstance(run := self.runs[0].of, Run):
            return []
        kind = next((kind for kind in TIMED_LIMITS if kind.signal.name == signal), None)
        if kind and kind not in self.limits:
            return []
        return self.merged(grace_spans(kind, self.limits[kind] if kind else (), run.preview != "none"))

    def titled(self, title: str) -> str:
        return f"{title}: {self.where}" if self.where else title

    def _optimum_traces(self, bound: Optimum | None, style: Style) -> list[Trace]:
        """Return the traces of the bound or plan and of the references, leaving out those without a trajectory."""
        optima = [(bound, optimum_name(bound), style)] if bound else []
        for reference in self.study.references.get(self.scenario, []):
            optima.append((reference, "reference (not a bound)", palette.REFERENCE if bound else style))
        return [self._trace(optimum, label, style) for optimum, label, style in optima if optimum.trajectory]

    def _trace(self, of: Run | Optimum, label: str, style: Style) -> Trace:
        """Read the signals that the plant declares from the trajectory of a run or an optimum, and reduce them."""
        declared = self.signals
        drawn = [signal.name for signal in (*declared.limited, *declared.inputs, *declared.disturbances)]
        states = [signal.name for signal in (*declared.limited, *declared.states)]
        estimates = [f"estimated_{name}" for name in states]
        cycle_only = ["outlet_flow_kg_s", *(signal.name for signal in AUXILIARY_POWERS)]
        optional = [*states, *estimates, *cycle_only, "turbine_engaged", "blind"]
        trajectory = self.study.trajectory(of, [*drawn, "net_energy_J"], optional)
        if not trajectory:
            return Trace(of, label, style, {}, self.grid_s * np.nan, {}, [], [], [])
        time_s = trajectory["time_s"] + (of.start_s if isinstance(of, Optimum) else 0)
        in_full_s = [breach.context_s for breach in self.breaches]
        signals = {
            name: thin(time_s, trajectory[name], self._buckets, in_full_s)
            for name in (*drawn, *states)
            if name in trajectory
        }
        if isinstance(of, Run):
            signals |= self._estimate_curves(of, trajectory, estimates, in_full_s)
        is_engaged = trajectory.get("turbine_engaged", np.ones_like(time_s)) > 0
        is_in_focus = is_engaged & (time_s >= self.focus_s[0]) & (time_s <= self.focus_s[1])
        return Trace(
            of,
            label,
            style,
            signals=signals,
            # Times in the file are rounded, so the last may lie just short of the grid's.
            energy_J=np.interp(self.grid_s * (1 - 1e-8), time_s, trajectory["net_energy_J"], np.nan, np.nan),
            operating_point=_means(trajectory, [*drawn, *states, *cycle_only], is_in_focus),
            power_mode_s=self.merged(spans_where(time_s, is_engaged)),
            stand_by_s=self.merged(stand_by_spans(trajectory)),
            blind_s=self.merged(spans_where(time_s, trajectory.get("blind", 0 * time_s) > 0)),
        )

    def _estimate_curves(
        self, run: Run, trajectory: Trajectory, names: Sequence[str], in_full_s: Sequence[Span]
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return the curves of a run's estimates and its error of superheat, with gaps while the estimator is off."""
        curves = {name: trajectory[name] for name in names if name in trajectory}
        if "estimated_superheat_K" in curves:
            curves["superheat_error_K"] = curves["estimated_superheat_K"] - trajectory["superheat_K"]
        longest_step_s = _GAP_SAMPLES * (run.sample_time_s or np.inf)
        return {
            name: thin_with_gaps(trajectory["time_s"], values, longest_step_s, self._buckets, in_full_s)
            for name, values in curves.items()
        }

    def _uncovered(self, traces: list[Trace]) -> list[Trace]:
        """Restyle each trace whose turbine power is hidden by that of earlier ones, which are drawn in front."""
        power = self.signals.limited[0].name
        curves = [
            np.interp(self.grid_s, *trace.signals[power]) if trace.signals else np.nan * self.grid_s
            for trace in traces
        ]
        restyled = []
        for place, (trace, curve) in enumerate(zip(traces, curves, strict=True)):
            near = _COINCIDENT * max(np.ptp(curve), 0.01 * curve.max())
            covers = sum(bool(np.percentile(np.abs(curve - front), 90) < near) for front in curves[:place])
            restyled.append(dataclasses.replace(trace, style=palette.behind(trace.style, covers)))
        return restyled

    def merged(self, spans: Sequence[Span]) -> list[Span]:
        """Join the spans that overlap, or whose gap is too short to see."""
        merged: list[Span] = []
        for start, end in sorted(spans):
            if merged and start - merged[-1][1] < self.duration_s / _RESOLUTION:
                merged[-1] = merged[-1][0], max(end, merged[-1][1])
            else:
                merged.append((start, end))
        return merged


def timed_limits(described: dict[str, Any]) -> dict[PathLimit, list[tuple[float, float, float]]]:
    """Return the start, the end and the level of a scenario's timed limits, for each kind that it has.

    `described` is the scenario's entry in the stored settings. Limits are cut off at the scenario's end.
    """
    end_s = described["duration_s"]
    found = {
        kind: [
            (limit["start_s"], min(limit["end_s"] or end_s, end_s), limit[table.level_key])
            for limit in described.get(f"{kind.name}_limits", ())
            if limit["start_s"] < end_s
        ]
        for kind, table in TIMED_LIMITS.items()
    }
    return {kind: limits for kind, limits in found.items() if limits}


def runs_by_scenario(study: Study) -> dict[str, list[Run]]:
    """Return, for each scenario, the runs that have its first preview and seed."""
    runs_of: dict[str, list[Run]] = defaultdict(list)
    for run in study.runs:
        runs = runs_of[run.scenario]
        if not runs or (runs[0].preview, runs[0].seed) == (run.preview, run.seed):
            runs.append(run)
    return {name: runs_of[name] for name in study.settings["scenarios"]}


def chosen_scenes(study: Study) -> list[Scene]:
    """Return a scene for each of the first few scenarios. A synthetic drive counts once for all its seeds."""
    families: dict[str, tuple[str, list[Run]]] = {}
    for name, runs in runs_by_scenario(study).items():
        family = runs[0].family if runs else ""
        families.setdefault(family or name, (name, runs))
    chosen = list(families.values())[:MAX_SCENES]
    return [Scene(study, name, runs, len(chosen)) for name, runs in chosen]


def _means(trajectory: Trajectory, names: Sequence[str], rows: np.ndarray) -> dict[str, float]:
    """Average those of the named columns that exist over the selected rows. Without any row, the result is empty."""
    if not rows.any():
        return {}
    return {name: float(trajectory[name][rows].mean()) for name in names if name in trajectory}


def _label(run: Run) -> str:
    name = marked(run.variant or run.controller, run.is_mostly_fallback)
    return name if run.feasible else f"{name} ({outcome(run)})"


def _recommended(study: Study) -> str | None:
    return study.tuning.recommended if study.tuning else None


def _representatives(study: Study, runs: Sequence[Run]) -> list[Run]:
    """Choose the runs to draw, if there are too many.

    Of controllers, these are the best and the last. Of a tuning study's settings, they are the recommended one and an
    even spread over the ranks.
    """
    ranked = sorted(runs, key=lambda run: run.standing)
    if not study.tuning:
        return ranked[: MAX_CONTROLLERS - 1] + ranked[MAX_CONTROLLERS - 1 :][-1:]
    if len(ranked) <= MAX_VARIANTS:
        return list(runs)
    ranks = np.linspace(0, len(ranked) - 1, MAX_VARIANTS - 1).round().astype(int)
    variants = {_recommended(study), *(ranked[rank].variant for rank in ranks)}
    return [run for run in runs if run.variant in variants]


def _selection(study: Study, shown: int, total: int) -> str:
    """Say which runs `_representatives` chose, unless it chose all."""
    if shown == total:
        return ""
    if not study.tuning:
        return f"Of {total} controllers, these are the best {shown - 1} and the last."
    recommended = "the recommended one and " if _recommended(study) else ""
    return f"Of {total} settings, these are {recommended}an even spread from the best to the worst."


def _styled(study: Study, runs: Sequence[Run]) -> list[tuple[Run, Style]]:
    """Pair each run with its style, which in a tuning study is a shade of the controller's."""
    styles = palette.controller_styles(study)
    if not study.tuning or not runs:
        return [(run, styles[run.controller]) for run in runs]
    shades = palette.variant_styles(
        styles[runs[0].controller], [run.variant for run in runs], _recommended(study)
    )
    return list(zip(runs, shades, strict=True))
