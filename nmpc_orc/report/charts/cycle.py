"""The thermodynamic cycle on a T-s diagram, from the table of fluid properties in the result file.

That table has a row for each of several pressures, with the bubble point, the dew point and two superheated states:
a hot one, and a warm one whose temperature is halfway between it and the dew point.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.chart import Chart, Line, Panel, Style, fit
from nmpc_orc.report.charts.scenes import AUXILIARY_POWERS, MAX_CONTROLLERS, Scene, Trace
from nmpc_orc.report.naming import listed

_DOME = Style(palette.INK, 0.7)
_VAPOUR_POINTS = 41
"""The number of points on the superheated part of an isobar. It is odd, so that the warm state is one of them."""
_DETAIL_WIDTH_KJ_KG_K = 0.45
"""The range of entropy that the enlarged panel shows to the left of the turbines' outlets."""


class _HeatSink(NamedTuple):
    """A temperature that is drawn as a horizontal line below each cycle, if the plant declares its signal."""

    signal: str
    label: str
    style: Style
    depends_on_run: bool
    """Whether the controller affects it. Its line then has the run's colour."""


_HEAT_SINKS = (
    _HeatSink("coolant_temperature_K", "coolant", Style(palette.INK, 1, "dotted"), depends_on_run=True),
    _HeatSink("ambient_temperature_K", "air", Style(palette.INK, 1, "dash-dot"), depends_on_run=False),
)


class IsobarCurve(NamedTuple):
    """Points along an isobar, in SI units: the bubble point, and then the vapour from the dew point upwards."""

    entropy: np.ndarray
    temperature: np.ndarray
    enthalpy: np.ndarray


def isobar(fluid: dict[str, Any], pressure_Pa: float) -> IsobarCurve:
    """Interpolate the fluid's table at a pressure, linearly in its logarithm.

    The vapour's entropy is the parabola in log(T) through the dew point and the warm and hot states. Its enthalpy
    follows from dh = T ds, which holds at constant pressure.
    """

    def at(name: str) -> float:
        return float(np.interp(np.log(pressure_Pa), np.log(fluid["pressure_Pa"]), fluid[name]))

    saturation_K = at("saturation_temperature_K")
    vapour_K = np.linspace(saturation_K, at("hot_temperature_K"), _VAPOUR_POINTS)
    known_K = vapour_K[:: _VAPOUR_POINTS // 2]
    known_entropy = [at(f"{name}_entropy_J_kg_K") for name in ("dew", "warm", "hot")]
    vapour_entropy = np.polynomial.Polynomial.fit(np.log(known_K), known_entropy, 2)(np.log(vapour_K))
    superheating = np.cumsum(np.diff(vapour_entropy) * (vapour_K[1:] + vapour_K[:-1]) / 2)
    return IsobarCurve(
        np.r_[at("bubble_entropy_J_kg_K"), vapour_entropy],
        np.r_[saturation_K, vapour_K],
        np.r_[at("bubble_enthalpy_J_kg"), at("dew_enthalpy_J_kg") + np.r_[0, superheating]],
    )


def cycle(fluid: dict[str, Any], lowest_Pa: float, point: dict[str, float]) -> np.ndarray:
    """Return the entropies and the temperatures of a closed path round the cycle, starting at the condensate.

    The liquid is drawn along the bubble line. The turbine's outlet has the inlet's enthalpy less the specific work.

    Args:
        fluid: The table of fluid properties.
        lowest_Pa: The condenser's lowest pressure. It is the condensing pressure unless `point` has another.
        point: The operating point, as the value of each signal by its name.
    """
    evaporating = isobar(fluid, point["pressure_Pa"])
    condensing = isobar(fluid, point.get("condenser_pressure_Pa", lowest_Pa))
    inlet_K = max(point["outlet_temperature_K"], evaporating.temperature[0])
    inlet_entropy = np.interp(inlet_K, evaporating.temperature[1:], evaporating.entropy[1:])
    inlet_enthalpy = np.interp(inlet_K, evaporating.temperature[1:], evaporating.enthalpy[1:])
    exit_enthalpy = inlet_enthalpy - point["turbine_power_W"] / max(point["outlet_flow_kg_s"], 1e-9)
    exit_entropy = np.interp(exit_enthalpy, condensing.enthalpy, condensing.entropy)
    exit_K = np.interp(exit_enthalpy, condensing.enthalpy, condensing.temperature)
    # The condensate has the same subcooling as at the lowest pressure, where its entropy is zero by definition.
    coldest = isobar(fluid, lowest_Pa)
    condensate = (
        condensing.entropy[0] - coldest.entropy[0],
        fluid["condensate_temperature_K"] + condensing.temperature[0] - coldest.temperature[0],
    )
    bubble_line = np.column_stack([fluid["bubble_entropy_J_kg_K"], fluid["saturation_temperature_K"]])
    return np.vstack(
        [
            condensate,
            bubble_line[(bubble_line[:, 0] > condensate[0]) & (bubble_line[:, 0] < evaporating.entropy[0])],
            np.column_stack([evaporating.entropy, evaporating.temperature])[
                evaporating.entropy < inlet_entropy
            ],
            (inlet_entropy, inlet_K),
            (exit_entropy, exit_K),
            np.column_stack([condensing.entropy, condensing.temperature])[condensing.entropy < exit_entropy][
                ::-1
            ],
            condensate,
        ]
    ).T


def cycles(scene: Scene) -> Iterator[Chart]:
    """Yield the T-s diagram of the scene's runs and its first optimum, each at its mean operating point."""
    described = scene.study.plant_of(scene.scenario)
    fluid = described.get("fluid")
    plant = described["plant"]
    traces = [
        trace
        for trace in scene.drawn
        if "outlet_flow_kg_s" in trace.operating_point and (trace not in scene.optima[1:])
    ]
    if not fluid or not traces:
        return
    lines = []
    sink_lines: list[Line] = []
    for trace in traces:
        entropy, temperature_K = cycle(fluid, plant["condenser"]["pressure_Pa"], trace.operating_point)
        lines.append(Line(entropy / 1000, temperature_K, trace.style))
        sink_lines += _sink_lines(trace, lines[-1])
    all_lines = [*lines, _saturation_dome(fluid), *sink_lines]
    whole = Panel("Temperature (K)", "Entropy above the condensate's (kJ/(kg K))", all_lines, height=280)
    highest_entropies = [np.max(line.x) for line in lines]
    x = fit([[min(highest_entropies) - _DETAIL_WIDTH_KJ_KG_K, max(highest_entropies)]])
    detail = Panel(
        f"The {scene.signals.machine}, enlarged",
        whole.x_label,
        whole.lines,
        x=x,
        y=whole.axes()[1],
        height=280,
    )
    labels = {trace.label for trace in traces}
    sinks = [sink for sink in _HEAT_SINKS if any(sink.signal in trace.operating_point for trace in traces)]
    legend = [entry for entry in scene.legend if entry[0] in labels]
    legend += [("saturation", _DOME), *((sink.label, sink.style) for sink in sinks)]
    caption = _caption(scene, plant["fluid"], traces)
    yield Chart("cycle", scene.titled("The cycle on a T-s diagram"), [whole, detail], legend, caption)


def _saturation_dome(fluid: dict[str, Any]) -> Line:
    """Return the curve that runs up the bubble line and down the dew line."""
    entropies = np.r_[fluid["bubble_entropy_J_kg_K"], fluid["dew_entropy_J_kg_K"][::-1]]
    temperatures_K = np.r_[fluid["saturation_temperature_K"], fluid["saturation_temperature_K"][::-1]]
    return Line(entropies / 1000, temperatures_K, _DOME)


def _sink_lines(trace: Trace, cycle_line: Line) -> Iterator[Line]:
    """Yield a horizontal line across a cycle for each heat sink whose temperature its trajectory has."""
    ends = np.min(cycle_line.x), np.max(cycle_line.x)
    for sink in _HEAT_SINKS:
        if sink.signal in trace.operating_point:
            colour = trace.style.colour if sink.depends_on_run else sink.style.colour
            style = dataclasses.replace(sink.style, colour=colour)
            yield Line(ends, [trace.operating_point[sink.signal]] * 2, style, trace.label)


def _caption(scene: Scene, fluid_name: str, traces: list[Trace]) -> str:
    """Say over which period the cycles are averaged, and how much power any auxiliaries take in it."""
    when = ", late in the longest limit" if scene.limits else ""
    caption = (
        f"{fluid_name}, at each run's mean state from {scene.focus_s[0]:g} s to {scene.focus_s[1]:g} s"
        f"{when}. The end of the expansion follows "
        f"from the {scene.signals.machine}'s power, so its mechanical losses count as heat in the vapour."
    )
    for signal in AUXILIARY_POWERS:
        powers = [
            f"{trace.operating_point[signal.name]:.0f} W for {trace.label}"
            for trace in traces
            if signal.name in trace.operating_point
        ]
        if powers:
            caption += f" {signal.label} is {listed(powers, MAX_CONTROLLERS)}."
    return caption
