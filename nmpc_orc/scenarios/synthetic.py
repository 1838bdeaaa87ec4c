"""Synthetic drives: seeded random exhaust with given statistics.

The flow and the temperature are independent Gauss-Markov processes, each smoothed by a first-order lag and scaled to
the given mean and standard deviation. Gear shifts and idling are then laid over them.
"""

import itertools
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Le

from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.scenarios.forecast import correlated_noise
from nmpc_orc.scenarios.scenario import TIME_TOLERANCE_S
from nmpc_orc.support.definitions import Definition, NonNegative, Positive


@dataclass(frozen=True)
class _DriveShape:
    """The properties of a synthetic drive that a scenario file does not set. All are assumed or empirical."""

    min_length_s: int = 500
    """At least this much noise is generated, so that scaling it does not exaggerate the swings of a short drive."""
    run_in_s: int = 200
    """This much of the noise's beginning is discarded, while the lags settle."""
    flow_lag_s: float = 1.0
    """The time constant that smooths the flow."""
    flow_saturation: float = 2.2
    """The flow's noise x becomes exp(skew * tanh(x / saturation)), with x in standard deviations.

    This gives the flow a floor and a ceiling, as an engine's has. Raising the saturation moves them apart.
    """
    flow_skew: float = 0.6
    """Raising this dimensionless factor keeps the flow nearer to its floor for more of the time."""
    idle_flow_lag_s: float = 2.0
    idle_temperature_lag_s: float = 60.0
    """The time constants with which the flow and the temperature move to their idling values and back."""
    shift_flow_shares: tuple[float, float] = (0.3, 0.6)
    """While the clutch is open, the flow falls to a share of itself that is sampled from this range."""
    shift_lengths_s: tuple[int, ...] = (1, 2, 3)
    """A gear shift lasts one of these times."""
    shortest_gear_s: int = 6
    """The least time from the start of one gear shift to the next."""


_SHAPE = _DriveShape()


@dataclass(frozen=True)
class Idle(Definition):
    """A period in which the engine idles, and the exhaust that it then gives."""

    start_s: NonNegative
    end_s: Positive
    mass_flow_kg_s: NonNegative = 0.05
    temperature_K: Positive = 470.0

    def __post_init__(self) -> None:
        if self.end_s <= self.start_s:
            raise ValueError(f"end_s ({self.end_s:g}) must be after start_s ({self.start_s:g}).")


@dataclass(frozen=True)
class SyntheticDrive(Definition):
    """A scenario file's [synthetic] table.

    The defaults are the statistics of the motorway part of a logged World Harmonized Transient Cycle.
    """

    mean_mass_flow_kg_s: Positive = 0.245
    mass_flow_deviation_kg_s: NonNegative = 0.088
    mass_flow_correlation_time_s: Positive = 8.0
    mean_temperature_K: Positive = 626.5
    temperature_deviation_K: NonNegative = 18.5
    temperature_correlation_time_s: Positive = 35.0
    gear_shifts_per_minute: Annotated[NonNegative, Le(6)] = 0.0
    idles: tuple[Idle, ...] = ()


def synthetic_exhaust(drive: SyntheticDrive, duration_s: float, seed: int) -> tuple[np.ndarray, Exhaust]:
    """Return times a second apart, and the exhaust at them.

    Before gear shifts and idling, the mean and standard deviation are exact over the generated noise, which is
    longer than a short drive.
    """
    time_s = np.append(np.arange(0.0, duration_s - TIME_TOLERANCE_S), duration_s)
    rng = np.random.default_rng([seed, 0])
    seconds = max(len(time_s), _SHAPE.min_length_s) + _SHAPE.run_in_s

    def smooth_noise(correlation_time_s: float, lag_s: float) -> np.ndarray:
        return _standardised(
            _lagged(correlated_noise(rng, seconds, correlation_time_s), lag_s)[_SHAPE.run_in_s :]
        )

    flow_noise = smooth_noise(drive.mass_flow_correlation_time_s, _SHAPE.flow_lag_s)
    temperature_noise = smooth_noise(
        drive.temperature_correlation_time_s, drive.temperature_correlation_time_s
    )
    flow_noise = _standardised(np.exp(_SHAPE.flow_skew * np.tanh(flow_noise / _SHAPE.flow_saturation)))
    flow = np.maximum(
        drive.mean_mass_flow_kg_s + drive.mass_flow_deviation_kg_s * flow_noise[: len(time_s)], 0
    )
    temperature = drive.mean_temperature_K + drive.temperature_deviation_K * temperature_noise[: len(time_s)]
    flow *= _gear_shifts(drive.gear_shifts_per_minute, time_s, np.random.default_rng([seed, 5]))
    for idle in drive.idles:
        idling = ((time_s >= idle.start_s) & (time_s < idle.end_s)).astype(float)
        flow += (idle.mass_flow_kg_s - flow) * _lagged(idling, _SHAPE.idle_flow_lag_s)
        temperature += (idle.temperature_K - temperature) * _lagged(idling, _SHAPE.idle_temperature_lag_s)
    return time_s, Exhaust(flow, temperature)


def _gear_shifts(per_minute: float, time_s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The share of the flow that is left at each time."""
    shares = np.ones_like(time_s)
    start_s = 0.0
    while per_minute and start_s < time_s[-1]:
        start_s += _SHAPE.shortest_gear_s + rng.exponential(60 / per_minute - _SHAPE.shortest_gear_s)
        share = rng.uniform(*_SHAPE.shift_flow_shares)
        length_s = rng.choice(_SHAPE.shift_lengths_s)
        shares[(time_s >= start_s) & (time_s < start_s + length_s)] = share
    return shares


def _standardised(signal: np.ndarray) -> np.ndarray:
    return (signal - signal.mean()) / signal.std()


def _lagged(signal: np.ndarray, lag_s: float) -> np.ndarray:
    """Pass a signal with one value a second through a first-order lag, which starts at its first value."""
    gain = float(1 - np.exp(-1 / lag_s))
    return np.array(list(itertools.accumulate(signal.tolist(), lambda last, now: last + gain * (now - last))))
