"""Bringing the exhaust's flow and temperature onto one time grid of at most about 1 Hz."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

TIME_DECIMALS = 6
"""Times are rounded to microseconds, which removes the rounding error that subtracting an epoch leaves."""
TIME_RESOLUTION_S = 1e-6
"""Times that are closer together than this are therefore the same."""

_FAST_RATE_HZ = 1.2
"""A log with a higher mean sample rate is averaged to 1 Hz. The margin leaves a slightly uneven 1 Hz log as it is."""
_NO_FLOW_KG_S = 1e-12
"""Below this flow, the temperature is averaged without weighting, to avoid a division by zero."""


@dataclass(frozen=True, eq=False)
class Series:
    """The samples of one signal."""

    time_s: np.ndarray
    values: np.ndarray

    def at(self, time_s: np.ndarray | float) -> np.ndarray:
        """Interpolate linearly. Beyond the samples, the end values are held."""
        return np.interp(time_s, self.time_s, self.values)

    def mean(self, start_s: float, end_s: float) -> float:
        """Return the time average of the interpolated signal over an interval."""
        time_s = np.unique(np.append(self.time_s, [start_s, end_s]).clip(start_s, end_s))
        return float(np.trapezoid(self.at(time_s), time_s) / (end_s - start_s))


@dataclass(frozen=True, eq=False)
class ExhaustSeries:
    """The exhaust's flow and temperature on a common time grid."""

    time_s: np.ndarray
    mass_flow_kg_s: np.ndarray
    temperature_K: np.ndarray


def combine(
    flows: Sequence[Series], temperature: Series, window: tuple[float, float], extra_times_s: np.ndarray
) -> ExhaustSeries:
    """Return the summed flows and the temperature at the window's ends, every reading, and `extra_times_s`."""
    all_s = np.concatenate([extra_times_s, temperature.time_s, *(flow.time_s for flow in flows)])
    all_s = all_s.round(TIME_DECIMALS)
    inside = (all_s > window[0] + TIME_RESOLUTION_S) & (all_s < window[1] - TIME_RESOLUTION_S)
    time_s = np.unique(np.concatenate([window, all_s[inside]]))
    return ExhaustSeries(time_s, np.sum([flow.at(time_s) for flow in flows], axis=0), temperature.at(time_s))


def is_fast(exhaust: ExhaustSeries) -> bool:
    """Whether the exhaust has clearly more than one sample a second, apart from the two at the window's ends."""
    return len(exhaust.time_s) > _FAST_RATE_HZ * np.ptp(exhaust.time_s) + 2


def downsample(exhaust: ExhaustSeries) -> ExhaustSeries:
    """Return the means over each second, with the temperature weighted by the flow.

    Each mean spans half the way to both neighbours. Those are the trapezoidal rule's weights, so the
    integrals of flow and of flow times temperature are the same before and after.
    """
    start_s = exhaust.time_s[0]
    end_s = exhaust.time_s[-1]
    time_s = np.append(start_s + np.arange(max(1, round(end_s - start_s))), end_s)
    edges_s = np.concatenate([[start_s], (time_s[:-1] + time_s[1:]) / 2, [end_s]])
    fine_s = np.union1d(exhaust.time_s, edges_s)
    first_of_each_mean = np.searchsorted(fine_s, edges_s[:-1])

    def means(values: np.ndarray) -> np.ndarray:
        fine = np.interp(fine_s, exhaust.time_s, values)
        trapezoids = np.diff(fine_s) * (fine[:-1] + fine[1:]) / 2
        return np.add.reduceat(trapezoids, first_of_each_mean) / np.diff(edges_s)

    flow_kg_s = means(exhaust.mass_flow_kg_s)
    weighted = means(exhaust.mass_flow_kg_s * exhaust.temperature_K)
    temperature_K = np.divide(
        weighted, flow_kg_s, out=means(exhaust.temperature_K), where=flow_kg_s > _NO_FLOW_KG_S
    )
    return ExhaustSeries(time_s, flow_kg_s, temperature_K)
