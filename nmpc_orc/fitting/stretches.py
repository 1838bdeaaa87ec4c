"""Cutting a rig's log into stretches in the nominal mode, each on the grid that is simulated."""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import median_filter

from nmpc_orc.logs.resampling import Series
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.model import Model
from nmpc_orc.scenarios.rig_log import RigLog

STEP_S = 0.5
SHORTEST_S = 30.0
LEAST_SUPERHEAT_K = 3.0
_DENSE_S = 0.22  # readings that come faster are averaged over each step
_CLEARANCE_S = (4.0, 10.0)  # before and after a time outside the nominal mode, which sensors report late
_SETTLING_S = np.array([0.0, 2000.0, 4000.0, 6000.0])
_LEAST_FLOW, _LEAST_POWER = 0.5, 0.01  # of the pump's least flow, and of the plant's power scale


class Samples(NamedTuple):
    time_s: np.ndarray
    """In the log. For a steady point, its row."""
    values: np.ndarray
    positions: np.ndarray
    """On the stretch's grid, in steps."""


@dataclass(frozen=True, eq=False)
class Stretch:
    edges_s: np.ndarray
    inputs: np.ndarray
    """A row a step."""
    disturbances: np.ndarray
    """A row an edge."""
    samples: dict[str, Samples]
    is_steady: bool = False
    """If so, it is one point, held until the plant has settled."""

    def beginning(self, length_s: float) -> Self:
        steps = min(len(self.inputs), round(length_s / STEP_S))
        samples = {
            name: Samples(*(part[one.positions <= steps] for part in one))
            for name, one in self.samples.items()
        }
        return dataclasses.replace(
            self,
            edges_s=self.edges_s[: steps + 1],
            inputs=self.inputs[:steps],
            disturbances=self.disturbances[: steps + 1],
            samples={name: one for name, one in samples.items() if len(one.values)},
        )


class LeftOut(NamedTuple):
    start: float
    end: float
    """Seconds in the log, or rows of steady points."""
    reason: str


def nominal_stretches(model: Model, log: RigLog) -> tuple[list[Stretch], list[LeftOut]]:
    grid_s = log.scenario.time_s if log.is_steady else np.arange(0, log.scenario.duration_s + 1e-6, STEP_S)
    reasons = np.full(len(grid_s), "", object)
    for reason, is_outside in reversed(list(_signs(model, log, grid_s))):
        reasons[is_outside] = reason
    if log.is_steady:
        left_out = [LeftOut(rows[0] + 1, rows[-1] + 1, reason) for reason, rows in runs_of(reasons) if reason]
        points = (_point(model, log, row) for row in np.flatnonzero(reasons == "").tolist())
        return [point for point in points if point.samples], left_out
    stretches, left_out, since_s = [], [], 0.0
    for rows in (rows for reason, rows in runs_of(reasons) if not reason):
        before, after = (round(time_s / STEP_S) for time_s in _CLEARANCE_S)
        first, last = rows[0] + after * (rows[0] > 0), rows[-1] - before * (rows[-1] < len(grid_s) - 1)
        if (last - first) * STEP_S >= SHORTEST_S and (
            stretch := _stretch(model, log, grid_s[first : last + 1])
        ).samples:
            left_out += _left_out(grid_s, reasons, since_s, grid_s[first])
            stretches.append(stretch)
            since_s = grid_s[last]
    return stretches, left_out + _left_out(grid_s, reasons, since_s, grid_s[-1])


def _signs(model: Model, log: RigLog, grid_s: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Of a plant outside the nominal mode, as far as the log can show them. The most telling comes first."""
    seen = {
        name: np.interp(
            grid_s, one.time_s, one.values if log.is_steady else median_filter(one.values, 5, mode="mirror")
        )
        for name, one in log.measured.items()
    }
    fit, limits, inputs = model.fluid.range, model.plant.limits, model.layout.Inputs(*log.inputs_at(grid_s).T)
    yield "the pump stands nearly still", inputs.pump_flow_kg_s < _LEAST_FLOW * limits.min_pump_flow_kg_s
    yield "the turbine stands nearly still", inputs.turbine_speed_rpm < 0.1 * limits.min_turbine_speed_rpm
    pressure = seen.get("pressure_Pa", np.full(len(grid_s), fit.min_pressure_Pa))
    if "outlet_temperature_K" in seen:
        within = pressure.clip(fit.min_pressure_Pa / 2, fit.max_pressure_Pa)
        boiling_K = np.array(Isobar(model.fluid, within).saturation_temperature).ravel()
        yield (
            f"the outlet has under {LEAST_SUPERHEAT_K:g} K of superheat",
            seen["outlet_temperature_K"] < boiling_K + LEAST_SUPERHEAT_K,
        )
        yield (
            "the outlet is far above limits.max_outlet_temperature_K",
            seen["outlet_temperature_K"] > fit.max_temperature_K - 15,
        )
    yield "the pressure is far below limits.min_pressure_Pa", pressure < fit.min_pressure_Pa
    yield "the pressure is far above limits.max_pressure_Pa", pressure > fit.max_pressure_Pa
    if "turbine_power_W" in seen:
        yield "the turbine makes no power", seen["turbine_power_W"] < _LEAST_POWER * model.power_scale_W


def runs_of(reasons: np.ndarray) -> Iterator[tuple[str, list[int]]]:
    return (
        (reason, list(rows)) for reason, rows in itertools.groupby(range(len(reasons)), reasons.__getitem__)
    )


def _left_out(grid_s: np.ndarray, reasons: np.ndarray, start_s: float, end_s: float) -> list[LeftOut]:
    """With the reason that holds longest."""
    found = [one for one in reasons[(grid_s >= start_s) & (grid_s <= end_s)] if one]
    reason = max(
        dict.fromkeys(found), key=found.count, default=f"it is under {SHORTEST_S:g} s or has no readings"
    )
    return [LeftOut(float(start_s), float(end_s), reason)] if end_s > start_s else []


def _stretch(model: Model, log: RigLog, edges_s: np.ndarray) -> Stretch:
    scenario, samples = log.scenario, {}
    felt = np.column_stack(scenario.disturbances_at(model.layout, scenario.time_s))
    if np.median(np.diff(scenario.time_s)) < _DENSE_S:
        bounds_s = np.append(edges_s - STEP_S / 2, edges_s[-1] + STEP_S / 2).clip(0, scenario.duration_s)
        integrals = cumulative_trapezoid(felt, scenario.time_s, axis=0, initial=0)
        disturbances = (
            np.diff(_rows_at(bounds_s, scenario.time_s, integrals), axis=0) / np.diff(bounds_s)[:, None]
        )
    else:
        disturbances = _rows_at(edges_s, scenario.time_s, felt)
    for name, series in log.measured.items():
        inside = (series.time_s >= edges_s[0]) & (series.time_s <= edges_s[-1])
        if inside.any():
            time_s, values = _thinned(series.time_s[inside], series.values[inside])
            samples[name] = Samples(time_s, values, (time_s - edges_s[0]) / STEP_S)
    inputs = np.column_stack([_step_means(one, edges_s) for one in log.inputs.values()])
    return Stretch(edges_s, inputs, disturbances, samples)


def _point(model: Model, log: RigLog, row: int) -> Stretch:
    time_s, steps = float(log.scenario.time_s[row]), len(_SETTLING_S) - 1
    samples = {
        name: Samples(np.array([row + 1.0]), one.values[found], np.array([steps]))
        for name, one in log.measured.items()
        if len(found := np.flatnonzero(np.isclose(one.time_s, time_s, rtol=0, atol=1e-3))[:1])
    }
    felt = log.scenario.disturbances_at(model.layout, time_s)
    return Stretch(
        _SETTLING_S, np.tile(log.inputs_at(time_s), (steps, 1)), np.tile(felt, (steps + 1, 1)), samples, True
    )


def _rows_at(times_s: np.ndarray, known_s: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(times_s, known_s, column) for column in rows.T])


def _step_means(held: Series, edges_s: np.ndarray) -> np.ndarray:
    """Of a signal that holds from each of its times on."""
    corners_s = np.concatenate([edges_s[:1], held.time_s[1:].clip(edges_s[0], edges_s[-1]), edges_s[-1:]])
    integral = np.append(0, np.cumsum((held.values - held.values[0]) * np.diff(corners_s)))
    return held.values[0] + np.diff(np.interp(edges_s, corners_s, integral)) / np.diff(edges_s)


def _thinned(time_s: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Dense readings become each step's median."""
    if len(time_s) < 2 or np.median(np.diff(time_s)) >= _DENSE_S:
        return time_s, values
    import pandas

    medians = (
        pandas.DataFrame({"time_s": time_s, "value": values}).groupby((time_s + 1e-6) // STEP_S).median()
    )
    return medians["time_s"].to_numpy(), medians["value"].to_numpy()
