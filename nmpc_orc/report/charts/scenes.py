"""Choosing the runs to draw, and reducing their trajectories to what figures need."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.report.breaches import breaches
from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.chart import Style, thin
from nmpc_orc.report.charts.shading import Span, grace_spans, shared_spans, spans_where, stand_by_spans
from nmpc_orc.report.naming import circumstances, marked, optimum_name, outcome
from nmpc_orc.results.records import Run
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.scenario import TIMED_LIMITS
from nmpc_orc.scenarios.trajectory import Trajectory

MAX_SCENES, MAX_CONTROLLERS, MAX_VARIANTS = 4, 12, 6
_GRID_POINTS = 801
_BUCKETS, _FEWEST_BUCKETS = 10_000, 500
"""For `thin`: shared by all curves of a signal on the page, and at least so many for each."""
_COINCIDENT = 0.01
"""Two runs cover each other if their power is within this share of its range, nine tenths of the time."""
_COOLING_POINT = "condenser_pressure_Pa", "coolant_temperature_K", "ambient_temperature_K", "fan_power_W"


@dataclass(frozen=True, eq=False)
class Trace:
    """Its size does not depend on the length of the trajectory."""

    of: Run | Optimum
    label: str
    style: Style
    signals: dict[str, tuple[np.ndarray, np.ndarray]]
    """Times in the scenario, and values. Empty without a trajectory."""
    energy_J: np.ndarray
    """Net, on the scene's grid; NaN where the trajectory does not reach."""
    operating_point: dict[str, float]
    """Means over the scene's focus, while the turbine ran."""
    power_mode_s: list[Span]
    stand_by_s: list[Span]


class Scene:
    """Runs that faced the same scenario, preview and seed, and the optima of that scenario."""

    def __init__(self, study: Study, scenario: str, contest: Sequence[Run], scene_count: int = 1) -> None:
        described = study.settings["scenarios"][scenario]
        self.study, self.scenario, self.duration_s = study, scenario, described["duration_s"]
        self.where = circumstances(study, contest[0]) if contest else ""
        self.grid_s = np.linspace(0, self.duration_s, _GRID_POINTS)
        self.signals, self.limits = study.signals_of(scenario), timed_limits(described)
        self.limited = [one for stretches in self.limits.values() for one in stretches]
        start_s, end_s, _ = max(self.limited, key=lambda one: one[1] - one[0], default=(0, 0, 0))
        self.focus_s = ((start_s + end_s) / 2, end_s) if end_s else (0, self.duration_s)
        """The second half of the longest timed limit, where policies differ most, or else all of it."""
        runs = _representatives(study, contest)
        self.selection = _selection(study, len(runs), len(contest))
        self.breaches = [
            one for one in breaches(study) if one.is_drawable and any(one.run is run for run in runs)
        ]
        self._buckets = max(_BUCKETS // (scene_count * (len(runs) + 1)), _FEWEST_BUCKETS)
        self.runs = self._uncovered(
            [self._trace(run, _label(run), style) for run, style in _styled(study, runs)]
        )
        bound = study.yardstick(contest[0].yardstick_key if contest else scenario)
        style = palette.OPTIMUM if contest else palette.OPTIMUM_ALONE
        optima = [(bound, optimum_name(bound), style)] if bound else []
        references = study.references.get(scenario, [])
        optima += [
            (one, "reference (not a bound)", palette.REFERENCE if bound else style) for one in references
        ]
        self.optima = [self._trace(*one) for one in optima if one[0].trajectory]
        self.bound = self.optima[0] if bound and bound.net_power_W is not None and self.optima else None

    @property
    def drawn(self) -> list[Trace]:
        """From the back to the front, where the best run is."""
        return [trace for trace in (*reversed(self.optima), *reversed(self.runs)) if trace.signals]

    @property
    def legend(self) -> list[tuple[str, Style]]:
        return list({one.label: one.style for one in (*self.optima, *self.runs) if one.signals}.items())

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
        """The periods in which runs may violate the limits on this signal. An optimum alone has none."""
        if not self.runs or not isinstance(run := self.runs[0].of, Run):
            return []
        kind = next((kind for kind in TIMED_LIMITS if kind.signal.name == signal), None)
        if kind and kind not in self.limits:
            return []
        return self.merged(grace_spans(kind, self.limits[kind] if kind else (), run.preview != "none"))

    def titled(self, title: str) -> str:
        return f"{title}: {self.where}" if self.where else title

    def _trace(self, of: Run | Optimum, label: str, style: Style) -> Trace:
        key = self.signals
        drawn = [one.name for one in (*key.limited, *key.inputs, *key.disturbances)]
        states = [prefix + one.name for prefix in ("", "estimated_") for one in (*key.limited, *key.states)]
        required = *drawn, "net_energy_J"
        if not (
            trajectory := self.study.trajectory(
                of, required, [*states, "turbine_engaged", "outlet_flow_kg_s", *_COOLING_POINT]
            )
        ):
            return Trace(of, label, style, {}, self.grid_s * np.nan, {}, [], [])
        time_s = trajectory["time_s"] + (of.start_s if isinstance(of, Optimum) else 0)
        detail = self._buckets, [one.context_s for one in self.breaches]
        signals = {
            name: thin(time_s, trajectory[name], *detail) for name in {*drawn, *states} & {*trajectory}
        }
        if "estimated_superheat_K" in trajectory:
            error_K = trajectory["estimated_superheat_K"] - trajectory["superheat_K"]
            signals["superheat_error_K"] = thin(time_s, error_K, *detail)
        # Times in the file are rounded, so the last may lie just short of the grid's.
        energy_J = np.interp(self.grid_s * (1 - 1e-8), time_s, trajectory["net_energy_J"], np.nan, np.nan)
        engaged = trajectory.get("turbine_engaged", np.ones_like(time_s)) > 0
        spans = self.merged(spans_where(time_s, engaged))
        focus = engaged & (time_s >= self.focus_s[0]) & (time_s <= self.focus_s[1])
        return Trace(
            of,
            label,
            style,
            signals,
            energy_J,
            _means(trajectory, focus),
            spans,
            self.merged(stand_by_spans(trajectory)),
        )

    def _uncovered(self, traces: list[Trace]) -> list[Trace]:
        """Each is restyled if others lie on it and are drawn in front."""
        power = self.signals.limited[0].name
        curves = [
            np.interp(self.grid_s, *one.signals[power]) if one.signals else np.nan * self.grid_s
            for one in traces
        ]
        restyled = []
        for place, (trace, curve) in enumerate(zip(traces, curves, strict=True)):
            near = _COINCIDENT * max(np.ptp(curve), 0.01 * curve.max())
            covers = sum(bool(np.percentile(np.abs(curve - front), 90) < near) for front in curves[:place])
            restyled.append(dataclasses.replace(trace, style=palette.behind(trace.style, covers)))
        return restyled

    def merged(self, spans: Sequence[Span]) -> list[Span]:
        """Without the gaps that are too short to see."""
        merged: list[Span] = []
        for start, end in sorted(spans):
            if merged and start - merged[-1][1] < self.duration_s / 2000:
                start, end = merged[-1][0], max(end, merged.pop()[1])
            merged.append((start, end))
        return merged


def timed_limits(described: dict[str, Any]) -> dict[PathLimit, list[tuple[float, float, float]]]:
    """Of each kind that the scenario has: start, end and level of each limit, within the scenario."""
    end_s = described["duration_s"]
    found = {
        kind: [
            (one["start_s"], min(one["end_s"] or end_s, end_s), one[table.level_key])
            for one in described.get(f"{kind.name}_limits", ())
            if one["start_s"] < end_s
        ]
        for kind, table in TIMED_LIMITS.items()
    }
    return {kind: stretches for kind, stretches in found.items() if stretches}


def first_contests(study: Study) -> dict[str, list[Run]]:
    """For each scenario, the runs with its first preview and seed."""
    contests: dict[str, list[Run]] = defaultdict(list)
    for run in study.runs:
        own = contests[run.scenario]
        if not own or (own[0].preview, own[0].seed) == (run.preview, run.seed):
            own.append(run)
    return {name: contests[name] for name in study.settings["scenarios"]}


def chosen_scenes(study: Study) -> list[Scene]:
    """One for each of the first few scenarios, a synthetic drive counting once for all its seeds."""
    families: dict[str, tuple[str, list[Run]]] = {}
    for name, contest in first_contests(study).items():
        families.setdefault(contest[0].family or name if contest else name, (name, contest))
    chosen = list(families.values())[:MAX_SCENES]
    return [Scene(study, name, contest, len(chosen)) for name, contest in chosen]


def _means(trajectory: Trajectory, rows: np.ndarray) -> dict[str, float]:
    names = ("pressure_Pa", "outlet_temperature_K", "turbine_power_W", "outlet_flow_kg_s", *_COOLING_POINT)
    return (
        {name: float(trajectory[name][rows].mean()) for name in names if name in trajectory}
        if rows.any()
        else {}
    )


def _label(run: Run) -> str:
    return marked(run.variant or run.controller, run.is_mostly_fallback) + (
        "" if run.feasible else f" ({outcome(run)})"
    )


def _recommended(study: Study) -> str | None:
    return study.tuning.recommended if study.tuning else None


def _representatives(study: Study, contest: Sequence[Run]) -> list[Run]:
    ranked = sorted(contest, key=lambda run: run.standing)
    if not study.tuning:
        return ranked[: MAX_CONTROLLERS - 1] + ranked[MAX_CONTROLLERS - 1 :][-1:]
    if len(ranked) <= MAX_VARIANTS:
        return list(contest)
    ranks = np.linspace(0, len(ranked) - 1, MAX_VARIANTS - 1).round().astype(int)
    variants = {_recommended(study), *(ranked[rank].variant for rank in ranks)}
    return [run for run in contest if run.variant in variants]


def _selection(study: Study, shown: int, total: int) -> str:
    if shown == total:
        return ""
    if not study.tuning:
        return f"Of {total} controllers, these are the best {shown - 1} and the last."
    recommended = "the recommended one and " if _recommended(study) else ""
    return f"Of {total} settings, these are {recommended}an even spread from the best to the worst."


def _styled(study: Study, runs: Sequence[Run]) -> list[tuple[Run, Style]]:
    styles = palette.controller_styles(study)
    if not study.tuning or not runs:
        return [(run, styles[run.controller]) for run in runs]
    shades = palette.variant_styles(
        styles[runs[0].controller], [run.variant for run in runs], _recommended(study)
    )
    return list(zip(runs, shades, strict=True))
