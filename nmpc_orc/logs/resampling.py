"""Bringing flow and temperature onto one time grid of at most about 1 Hz."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Series:
    time_s: np.ndarray
    values: np.ndarray

    def at(self, time_s: np.ndarray | float) -> np.ndarray:
        return np.interp(time_s, self.time_s, self.values)

    def mean(self, start_s: float, end_s: float) -> float:
        time_s = np.unique(np.append(self.time_s, [start_s, end_s]).clip(start_s, end_s))
        return float(np.trapezoid(self.at(time_s), time_s) / (end_s - start_s))


@dataclass(frozen=True, eq=False)
class ExhaustSeries:
    time_s: np.ndarray
    mass_flow_kg_s: np.ndarray
    temperature_K: np.ndarray


def combine(
    flows: Sequence[Series], temperature: Series, window: tuple[float, float], rows_s: np.ndarray
) -> ExhaustSeries:
    """The summed flows and the temperature at the window's ends, the times `rows_s` and every reading."""
    time = np.concatenate([rows_s, temperature.time_s, *(flow.time_s for flow in flows)]).round(6)
    time = np.unique(np.concatenate([window, time[(time > window[0] + 1e-6) & (time < window[1] - 1e-6)]]))
    return ExhaustSeries(time, np.sum([flow.at(time) for flow in flows], axis=0), temperature.at(time))


def is_fast(exhaust: ExhaustSeries) -> bool:
    return len(exhaust.time_s) > 1.2 * np.ptp(exhaust.time_s) + 2


def downsample(exhaust: ExhaustSeries) -> ExhaustSeries:
    """Means over each second, the temperature weighted by flow.

    Each mean spans half the way to both neighbours. Those are the trapezoidal rule's weights, so the
    integrals of flow and of flow times temperature are the same before and after.
    """
    start, end = exhaust.time_s[0], exhaust.time_s[-1]
    time = np.append(start + np.arange(max(1, round(end - start))), end)
    edges = np.concatenate([[start], (time[:-1] + time[1:]) / 2, [end]])
    fine = np.union1d(exhaust.time_s, edges)
    first = np.searchsorted(fine, edges[:-1])

    def mean(values: np.ndarray) -> np.ndarray:
        values = np.interp(fine, exhaust.time_s, values)
        return np.add.reduceat(np.diff(fine) * (values[:-1] + values[1:]) / 2, first) / np.diff(edges)

    flow = mean(exhaust.mass_flow_kg_s)
    heat = mean(exhaust.mass_flow_kg_s * exhaust.temperature_K)
    return ExhaustSeries(
        time, flow, np.divide(heat, flow, out=mean(exhaust.temperature_K), where=flow > 1e-12)
    )
