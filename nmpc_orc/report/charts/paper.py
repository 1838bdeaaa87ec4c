"""Our version of each result figure of the paper, and the two that it lacks."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.chart import Bar, Chart, Line, Panel, Style, fit, thin
from nmpc_orc.report.charts.over_time import time_panel
from nmpc_orc.report.tables.paper import MAP_NOTE
from nmpc_orc.results import paper as names
from nmpc_orc.results.records import Run
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.trajectory import Trajectory

FSH, MSH = Style(palette.BUILT_IN["fsh"]), Style(palette.BUILT_IN["msh"])
_STEADY = dataclasses.replace(palette.GIVEN, dash="dotted")
_GREEN, _RED = Style("#009e73"), Style("#d55e00")


class Curve(NamedTuple):
    label: str
    trajectory: Trajectory
    style: Style


class PaperCharts:
    """The figures of a reproduction. A figure whose optima are all missing is left out."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._cases = study.cases
        signals = study.signals
        self._shown = {
            signal.name: signal for signal in (*signals.limited, *signals.inputs, *signals.disturbances)
        }
        # As in the paper, the inputs come first and power comes last.
        self._columns = [
            signal.name for signal in (*signals.inputs, *signals.limited[1:], signals.limited[0])
        ]

    def drive_cycle(self) -> Iterator[Chart]:
        if not (curves := self._policies(names.DRIVE)):
            return
        given = [curves[0]._replace(style=palette.GIVEN)]
        panels = [self._panel(names.DRIVE, signal.name, given) for signal in self._study.signals.disturbances]
        yield Chart(
            "drive-exhaust", "The drive cycle's exhaust", panels, [], "In place of the paper's test-rig data."
        )
        yield self._chart("drive", "Optima on the drive cycle", names.DRIVE, self._columns, curves)

    def superheat_peaks(self) -> Iterator[Chart]:
        variants = {
            names.DRIVE: ("ethanol", FSH),
            names.FIXED_EFFICIENCIES: ("ethanol, fixed turbine efficiencies", _GREEN),
            names.CYCLOPENTANE: ("cyclopentane", _RED),
        }
        curves = self._curves(
            [(label, self._cases[name].fsh, style) for name, (label, style) in variants.items()]
        )
        if curves:
            title = "Superheat of the FSH optimum on the drive cycle"
            yield self._chart("peaks", title, names.DRIVE, ["superheat_K"], curves)

    def power_limit(self) -> Iterator[Chart]:
        if curves := self._policies(names.BASE):
            yield self._chart("power-limit", "Optima under a power limit", names.BASE, self._columns, curves)
        yield from self._losses("power-limit-losses", names.BASE, "base case")

    def high_flow(self) -> Iterator[Chart]:
        if curves := self._policies(names.HIGH_FLOW):
            columns = ["bypass_valve", "outlet_temperature_K", "pump_flow_kg_s", "turbine_speed_rpm"]
            yield self._chart("high-flow", "Optima with 5 % more exhaust", names.HIGH_FLOW, columns, curves)
        yield from self._losses("high-flow-losses", names.HIGH_FLOW, "5 % more exhaust")

    def limit_map(self) -> Iterator[Chart]:
        """What FSH gains over MSH against the limit's duration, with a line for each level of the limit."""
        points = sorted((case.map_point, name) for name, case in self._cases.items() if case.map_point)
        avoided = Panel("MSH's loss that FSH avoids (%)", "Duration of the limit (s)", height=200)
        saved = Panel("Energy that FSH saves (kJ)", avoided.x_label, height=200)
        legend = []
        levels = sorted({level for (_, level), _ in points})
        for level, colour in zip(levels, (_RED, FSH, _GREEN), strict=False):
            rows = []
            for (duration_s, case_level), name in points:
                case = self._cases[name]
                share = case.avoided_loss
                msh_W = case.msh.net_power_W if case.msh else None
                if case_level == level and share is not None and msh_W:
                    saved_kJ = share * (case.steady_net_power_W - msh_W) * case.duration_s / 1000
                    rows.append((duration_s, 100 * share, saved_kJ))
            if rows:
                style = dataclasses.replace(colour, marker="dot")
                durations, shares, energies = np.transpose(rows)
                avoided.lines.append(Line(durations, shares, style))
                saved.lines.append(Line(durations, energies, style))
                legend.append((f"limit at {100 * level:g} %", style))
        if legend:
            yield Chart(
                "map", "The advantage over the limit's duration and level", [avoided, saved], legend, MAP_NOTE
            )

    def closed_loop(self) -> Iterator[Chart]:
        styles = palette.controller_styles(self._study)
        runs = [(run.controller, run, styles[run.controller]) for run in reversed(self._study.runs)]
        if curves := self._curves([("FSH optimum", self._cases[names.BASE].fsh, palette.OPTIMUM), *runs]):
            columns = ["superheat_K", "bypass_valve", "turbine_power_W"]
            yield self._chart("closed-loop-runs", "Controllers on the base case", names.BASE, columns, curves)

    def _losses(self, key: str, name: str, where: str) -> Iterator[Chart]:
        """A bar for the net power that each policy loses against steady operation."""
        case = self._cases[name]
        if case.avoided_loss is None or case.msh is None:
            return
        shares = [
            100 * (optimum.net_power_W or 0) / case.steady_net_power_W for optimum in (case.fsh, case.msh)
        ]
        bars = [
            Bar(row, 0, 100 - share, style, f"{100 - share:.2f}")
            for row, (share, style) in enumerate(zip(shares, (FSH, MSH), strict=True))
        ]
        rows = [
            f"{policy}: {share:.2f} % of steady" for policy, share in zip(("FSH", "MSH"), shares, strict=True)
        ]
        axis = fit([(0, *(1.05 * bar.end for bar in bars))], margin=0)
        panel = Panel(
            "", "Net power lost against steady operation (%)", rows=rows, bars=bars, x=axis, wide=True
        )
        yield Chart(key, f"FSH avoids {100 * case.avoided_loss:.0f} % of MSH's loss: {where}", [panel], [])

    def _policies(self, name: str) -> list[Curve]:
        return self._curves([("MSH", self._cases[name].msh, MSH), ("FSH", self._cases[name].fsh, FSH)])

    def _curves(self, wanted: Sequence[tuple[str, Run | Optimum | None, Style]]) -> list[Curve]:
        read = ((label, result and self._study.trajectory(result), style) for label, result, style in wanted)
        return [Curve(label, trajectory, style) for label, trajectory, style in read if trajectory]

    def _chart(self, key: str, title: str, name: str, columns: Sequence[str], curves: list[Curve]) -> Chart:
        """A panel over time for each column, with the limits of the case `name`."""
        panels = [self._panel(name, column, curves) for column in columns]
        legend = [*((curve.label, curve.style) for curve in reversed(curves)), ("limit", palette.LIMIT)]
        if len(panels) % 2:
            panels[-1].wide, panels[-1].height = True, 200
        if "turbine_power_W" in columns and not name.startswith(names.DRIVE):
            case = self._cases[name]
            steady = Line((0, case.duration_s), [case.steady_turbine_power_W / 1000] * 2, _STEADY)
            panels[columns.index("turbine_power_W")].lines.insert(0, steady)
            legend.append(("steady, without the limit", _STEADY))
        return Chart(
            key, title, panels, legend + ([("power limited", palette.LIMITED)] if self._limits(name) else [])
        )

    def _panel(self, name: str, column: str, curves: list[Curve]) -> Panel:
        case = self._cases[name]
        shown = self._shown[column]
        limits = self._limits(name)
        lines = [
            Line(*thin(curve.trajectory["time_s"], shown.factor * curve.trajectory[column]), curve.style)
            for curve in curves
        ]
        if column == "turbine_power_W":
            lines += [Line(span, [shown.factor * power_W] * 2, palette.LIMIT) for span, power_W in limits]
        levels = shown.levels({"limits": case.limits})
        return time_panel(shown.title, lines, levels, case.duration_s, [span for span, _ in limits])

    def _limits(self, name: str) -> list[tuple[tuple[float, float], float]]:
        """The period and the level in W of each of the case's power limits."""
        limits = self._study.settings["scenarios"][name]["power_limits"]
        return [((limit["start_s"], limit["end_s"]), limit["power_W"]) for limit in limits]
