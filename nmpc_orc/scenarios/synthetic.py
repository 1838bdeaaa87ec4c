"""Synthetic drives: seeded random exhaust with given statistics."""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.scenarios.forecast import correlated_noise
from nmpc_orc.support.definitions import Definition, NonNegative, Positive


@dataclass(frozen=True)
class Idle(Definition):
    start_s: NonNegative
    end_s: Positive
    mass_flow_kg_s: NonNegative = 0.05
    temperature_K: Positive = 470.0

    def __post_init__(self) -> None:
        if self.end_s <= self.start_s:
            raise ValueError(f"end_s ({self.end_s:g}) must be after start_s ({self.start_s:g}).")


@dataclass(frozen=True)
class SyntheticDrive(Definition):
    """The defaults are the statistics of the motorway part of a logged World Harmonized Transient Cycle."""

    mean_mass_flow_kg_s: Positive = 0.245
    mass_flow_deviation_kg_s: NonNegative = 0.088
    mass_flow_correlation_time_s: Positive = 8.0
    mean_temperature_K: Positive = 626.5
    temperature_deviation_K: NonNegative = 18.5
    temperature_correlation_time_s: Positive = 35.0
    idles: tuple[Idle, ...] = ()


def synthetic_exhaust(drive: SyntheticDrive, duration_s: float, seed: int) -> tuple[np.ndarray, Exhaust]:
    """Times a second apart, and the exhaust at them. Outside idles its mean and deviation are exact."""
    time_s = np.append(np.arange(0.0, duration_s - 1e-6), duration_s)
    rng = np.random.default_rng([seed, 0])
    # Long enough that standardising it does not exaggerate the swings of a short drive.
    seconds, run_in = max(len(time_s), 500), 200
    load = _lagged(correlated_noise(rng, seconds + run_in, drive.mass_flow_correlation_time_s), 1.0)[run_in:]
    slow = drive.temperature_correlation_time_s
    warmth = _lagged(correlated_noise(rng, seconds + run_in, slow), slow)[run_in:]
    # An engine's flow has a floor and a ceiling, and lies nearer the floor.
    flow = _standard(np.exp(0.6 * np.tanh(_standard(load) / 2.2)))[: len(time_s)]
    flow = np.maximum(drive.mean_mass_flow_kg_s + drive.mass_flow_deviation_kg_s * flow, 0)
    temperature = drive.mean_temperature_K + drive.temperature_deviation_K * _standard(warmth)[: len(time_s)]
    for idle in drive.idles:
        idling = ((time_s >= idle.start_s) & (time_s < idle.end_s)).astype(float)
        flow += (idle.mass_flow_kg_s - flow) * _lagged(idling, 2.0)
        temperature += (idle.temperature_K - temperature) * _lagged(idling, 60.0)
    return time_s, Exhaust(flow, temperature)


def _standard(signal: np.ndarray) -> np.ndarray:
    return (signal - signal.mean()) / signal.std()


def _lagged(signal: np.ndarray, lag_s: float) -> np.ndarray:
    result, gain = signal.copy(), 1 - np.exp(-1 / lag_s)
    for second in range(1, len(signal)):
        result[second] = result[second - 1] + gain * (signal[second] - result[second - 1])
    return result
