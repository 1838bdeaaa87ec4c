"""Cutting a rig's log into the stretches that can be fitted, and resampling each onto the simulation's grid.

The moving-boundary model holds only in the nominal mode: the pump runs, the outlet is superheated, and the turbine
produces power. A stretch is an unbroken part of a log in that mode, or one steady point.
"""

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
"""The step of the grid on which a stretch is simulated."""


@dataclass(frozen=True)
class StretchTuning:
    """The thresholds that detect the nominal mode, and the constants of resampling. All are empirical."""

    min_pump_flow_share: float = 0.5
    """The pump counts as stopped below this share of the plant's minimum flow."""
    min_speed_share: float = 0.1
    """The turbine counts as stopped below this share of the plant's minimum speed."""
    min_power_share: float = 0.01
    """The turbine counts as bypassed below this share of the model's power scale."""
    min_superheat_K: float = 3.0
    """The outlet counts as wet below this superheat, since a sensor's error could hide a wet outlet."""
    temperature_margin_K: float = 15.0
    """The outlet must stay this far below the upper end of the property fits."""
    median_samples: int = 5
    """The length of a running median that is taken before these tests, so that a spike does not cut a stretch."""
    gap_before_s: float = 4.0
    """A stretch ends this long before the rig is seen to leave the nominal mode, since sensors report that late."""
    gap_after_s: float = 10.0
    """A stretch starts this long after the rig is seen to return."""
    min_duration_s: float = 30.0
    """A shorter stretch is left out. Its initial state is unknown too, so it says little about the parameters."""
    dense_spacing_s: float = 0.22
    """Samples that lie closer together than this are reduced to one value for each step."""
    settling_edges_s: tuple[float, ...] = (0.0, 2000.0, 4000.0, 6000.0)
    """The grid over which a steady point's inputs are held. It is long enough for the model to settle."""


STRETCH_TUNING = StretchTuning()


class Samples(NamedTuple):
    """One sensor's measurements within a stretch."""

    time_s: np.ndarray
    """Their times in the log. A steady point has its row number here."""
    values: np.ndarray
    positions: np.ndarray
    """Their times on the stretch's grid, counted in steps."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """The data of one simulation. The edges of its grid are the times at which steps start and end."""

    edges_s: np.ndarray
    inputs: np.ndarray
    """It has a row for each step, over which the inputs are constant."""
    disturbances: np.ndarray
    """It has a row for each edge. The disturbances are linear in between."""
    samples: dict[str, Samples]
    is_steady: bool = False
    """Whether it is one steady point, which is held until the model has settled."""
    ambient_K: float | None = None
    """The mean ambient temperature of its log, if that gives one. It replaces the plant file's."""

    def beginning(self, length_s: float) -> Self:
        """Return the first `length_s` of this stretch, without the sensors that have no sample there."""
        steps = min(len(self.inputs), round(length_s / STEP_S))
        early_samples = {
            name: Samples(*(column[is_early] for column in samples))
            for name, samples in self.samples.items()
            if (is_early := samples.positions <= steps).any()
        }
        return dataclasses.replace(
            self,
            edges_s=self.edges_s[: steps + 1],
            inputs=self.inputs[:steps],
            disturbances=self.disturbances[: steps + 1],
            samples=early_samples,
        )


class LeftOut(NamedTuple):
    """A part of a log that is not fitted. Its ends are times in seconds, or the row numbers of steady points."""

    start: float
    end: float
    reason: str


def nominal_stretches(model: Model, log: RigLog) -> tuple[list[Stretch], list[LeftOut]]:
    """Return the stretches of a log that are in the nominal mode, and the parts that are left out."""
    grid_s = log.scenario.time_s if log.is_steady else np.arange(0, log.scenario.duration_s + 1e-6, STEP_S)
    reasons = np.full(len(grid_s), "", object)  # An empty reason means that the rig is in the nominal mode.
    for reason, is_outside in reversed(list(_off_nominal_tests(model, log, grid_s))):
        reasons[is_outside] = reason
    outages = log.outage_reasons(grid_s)
    reasons = np.where(outages == "", reasons, outages)
    if log.point_rows is not None:
        points = {index: _steady_point(model, log, index) for index in np.flatnonzero(reasons == "").tolist()}
        reasons[[index for index, point in points.items() if not point.samples]] = "it has no measurement"
        return [point for point in points.values() if point.samples], left_out_rows(reasons, log.point_rows)

    steps_before = round(STRETCH_TUNING.gap_before_s / STEP_S)
    steps_after = round(STRETCH_TUNING.gap_after_s / STEP_S)
    stretches = []
    left_out = []
    previous_end_s = 0.0
    for reason, rows in _runs(reasons):
        first = rows[0] + (steps_after if rows[0] > 0 else 0)
        last = rows[-1] - (steps_before if rows[-1] < len(grid_s) - 1 else 0)
        if reason or (last - first) * STEP_S < STRETCH_TUNING.min_duration_s:
            continue
        stretch = _resampled_stretch(model, log, grid_s[first : last + 1])
        if stretch.samples:
            left_out += _left_out_between(grid_s, reasons, previous_end_s, grid_s[first])
            stretches.append(stretch)
            previous_end_s = grid_s[last]
    return stretches, left_out + _left_out_between(grid_s, reasons, previous_end_s, grid_s[-1])


def left_out_rows(reasons: np.ndarray, numbers: np.ndarray | None = None) -> list[LeftOut]:
    """Group a table's consecutive rows that have the same reason. An empty reason keeps a row.

    `numbers` are the rows' numbers in their file. By default, they count from 1.
    """
    labels = list(range(1, len(reasons) + 1)) if numbers is None else numbers.tolist()
    return [LeftOut(labels[rows[0]], labels[rows[-1]], reason) for reason, rows in _runs(reasons) if reason]


def _off_nominal_tests(model: Model, log: RigLog, grid_s: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each reason that the log can show for being outside the nominal mode, and where on the grid it holds.

    Where several hold, the first is reported, so causes come before their consequences.
    """
    tuning = STRETCH_TUNING
    measured = {}
    for name, series in log.measured.items():
        values = (
            series.values
            if log.is_steady
            else median_filter(series.values, tuning.median_samples, mode="mirror")
        )
        measured[name] = np.interp(grid_s, series.time_s, values)
        if log.is_steady:  # A point that lacks a measurement must not be judged by its neighbours'.
            measured[name][~np.isin(grid_s, series.time_s)] = np.nan
    valid = model.fluid.range
    limits = model.plant.limits
    inputs = model.layout.Inputs(*log.inputs_at(grid_s).T)
    yield (
        "the pump stands nearly still",
        inputs.pump_flow_kg_s < tuning.min_pump_flow_share * limits.min_pump_flow_kg_s,
    )
    min_speed_rpm = tuning.min_speed_share * limits.min_turbine_speed_rpm
    yield f"the {model.layout.machine} stands nearly still", inputs.turbine_speed_rpm < min_speed_rpm
    pressure_Pa = np.nan_to_num(measured.get("pressure_Pa", grid_s * np.nan), nan=valid.min_pressure_Pa)
    if (outlet_K := measured.get("outlet_temperature_K")) is not None:
        isobar = Isobar(model.fluid, pressure_Pa.clip(valid.min_pressure_Pa / 2, valid.max_pressure_Pa))
        min_outlet_K = np.array(isobar.saturation_temperature).ravel() + tuning.min_superheat_K
        max_outlet_K = valid.max_temperature_K - tuning.temperature_margin_K
        yield f"the outlet has under {tuning.min_superheat_K:g} K of superheat", outlet_K < min_outlet_K
        yield "the outlet is far above limits.max_outlet_temperature_K", outlet_K > max_outlet_K
    yield "the pressure is far below limits.min_pressure_Pa", pressure_Pa < valid.min_pressure_Pa
    yield "the pressure is far above limits.max_pressure_Pa", pressure_Pa > valid.max_pressure_Pa
    if (power_W := measured.get("turbine_power_W")) is not None:
        yield (
            f"the {model.layout.machine} makes no power",
            power_W < tuning.min_power_share * model.power_scale_W,
        )


def _runs(reasons: np.ndarray) -> Iterator[tuple[str, list[int]]]:
    """Yield each run of equal reasons, with its indices."""
    for reason, rows in itertools.groupby(range(len(reasons)), reasons.__getitem__):
        yield reason, list(rows)


def _left_out_between(grid_s: np.ndarray, reasons: np.ndarray, start_s: float, end_s: float) -> list[LeftOut]:
    """Return the gap between two stretches with the reason that holds longest in it, or nothing if it is empty."""
    if end_s <= start_s:
        return []
    within = [reason for reason in reasons[(grid_s >= start_s) & (grid_s <= end_s)] if reason]
    too_short = f"it is under {STRETCH_TUNING.min_duration_s:g} s or has no readings"
    return [
        LeftOut(float(start_s), float(end_s), max(dict.fromkeys(within), key=within.count, default=too_short))
    ]


def _resampled_stretch(model: Model, log: RigLog, edges_s: np.ndarray) -> Stretch:
    """Put a log's inputs and disturbances on this grid. The measurements keep their own times."""
    samples = {}
    for name, series in log.measured.items():
        inside = (series.time_s >= edges_s[0]) & (series.time_s <= edges_s[-1])
        if inside.any():
            time_s, values = _downsampled(series.time_s[inside], series.values[inside])
            samples[name] = Samples(time_s, values, (time_s - edges_s[0]) / STEP_S)
    inputs = np.column_stack([_step_means(series, edges_s) for series in log.inputs.values()])
    disturbances = _disturbances_at(model, log, edges_s)
    return Stretch(edges_s, inputs, disturbances, samples, ambient_K=log.scenario.mean_ambient_K)


def _disturbances_at(model: Model, log: RigLog, edges_s: np.ndarray) -> np.ndarray:
    """Interpolate the disturbances at the edges. Dense ones are averaged over a step's length around each edge."""
    scenario = log.scenario
    disturbances = np.column_stack(scenario.disturbances_at(model.layout, scenario.time_s))
    if not _is_dense(scenario.time_s):
        return _interpolated_rows(edges_s, scenario.time_s, disturbances)
    bounds_s = np.append(edges_s - STEP_S / 2, edges_s[-1] + STEP_S / 2).clip(0, scenario.duration_s)
    integrals = cumulative_trapezoid(disturbances, scenario.time_s, axis=0, initial=0)
    return (
        np.diff(_interpolated_rows(bounds_s, scenario.time_s, integrals), axis=0) / np.diff(bounds_s)[:, None]
    )


def _steady_point(model: Model, log: RigLog, index: int) -> Stretch:
    """Turn a row into a long stretch with constant inputs, whose measurements are compared at its end."""
    edges_s = np.array(STRETCH_TUNING.settling_edges_s)
    steps = len(edges_s) - 1
    time_s = float(log.scenario.time_s[index])
    assert log.point_rows is not None
    samples = {}
    for name, series in log.measured.items():
        values = series.values[np.isclose(series.time_s, time_s, rtol=0, atol=1e-3)]
        if values.size:
            samples[name] = Samples(np.array([float(log.point_rows[index])]), values[:1], np.array([steps]))
    inputs = np.tile(log.inputs_at(time_s), (steps, 1))
    disturbances = np.tile(log.scenario.disturbances_at(model.layout, time_s), (steps + 1, 1))
    return Stretch(
        edges_s, inputs, disturbances, samples, is_steady=True, ambient_K=log.scenario.mean_ambient_K
    )


def _interpolated_rows(times_s: np.ndarray, known_s: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(times_s, known_s, column) for column in rows.T])


def _step_means(held: Series, edges_s: np.ndarray) -> np.ndarray:
    """Return the mean over each step of a signal with a zero-order hold."""
    corners_s = np.concatenate([edges_s[:1], held.time_s[1:].clip(edges_s[0], edges_s[-1]), edges_s[-1:]])
    integral = np.append(0, np.cumsum((held.values - held.values[0]) * np.diff(corners_s)))
    return held.values[0] + np.diff(np.interp(edges_s, corners_s, integral)) / np.diff(edges_s)


def _is_dense(time_s: np.ndarray) -> bool:
    return len(time_s) > 1 and bool(np.median(np.diff(time_s)) < STRETCH_TUNING.dense_spacing_s)


def _downsampled(time_s: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace dense samples by the median time and the median value within each step."""
    if not _is_dense(time_s):
        return time_s, values
    import pandas

    medians = (
        pandas.DataFrame({"time_s": time_s, "value": values}).groupby((time_s + 1e-6) // STEP_S).median()
    )
    return medians["time_s"].to_numpy(), medians["value"].to_numpy()
