"""A log beside what the plant makes of it, before the fit and after."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nmpc_orc.fitting.identifiability import ParameterEstimate
from nmpc_orc.fitting.stretches import LeftOut
from nmpc_orc.numerics.outliers import find_spikes, running_median
from nmpc_orc.plant.signals import Signal


class SensorComparison(NamedTuple):
    """One sensor, over one stretch. NaN where the model could not be integrated."""

    places: np.ndarray
    """Times, or rows."""
    measured: np.ndarray
    before: np.ndarray
    after: np.ndarray


class StretchComparison(NamedTuple):
    """A stretch, or all of a table's points."""

    sensors: dict[str, SensorComparison]
    given: dict[str, tuple[np.ndarray, np.ndarray]]
    """Places and values of what drove the plant."""


@dataclass(frozen=True)
class LogComparison:
    origin: str
    is_check: bool
    is_series: bool
    """Whether its places are times."""
    pieces: list[StretchComparison]
    left_out: list[LeftOut]
    is_ordered: bool
    """Whether its samples follow each other in time, so that noise and outliers show against their neighbours."""
    trips_before: float | None = None
    trips_after: float | None = None
    """The first place at which the model needed the guard, or could not be integrated."""

    def errors(self, name: str, when: str) -> Iterable[np.ndarray]:
        """Without the spikes of the fitted plant's residual, which are the sensor's outliers."""
        for one in (piece.sensors[name] for piece in self.pieces if name in piece.sensors):
            kept = ~find_spikes(np.nan_to_num(one.after - one.measured)) if self.is_ordered else slice(None)
            yield (getattr(one, when) - one.measured)[kept]


@dataclass(frozen=True)
class FitOutcome:
    estimates: dict[str, ParameterEstimate]
    starts: dict[str, float]
    converged: bool
    comparisons: list[LogComparison]
    sensors: list[Signal]
    given: list[Signal]
    tolerances: Mapping[str, float]
    """The largest RMS error with which the model still describes a sensor: in K, or else relative."""
    notes: list[str]

    def of(self, is_check: bool) -> list[LogComparison]:
        return [one for one in self.comparisons if one.is_check == is_check]

    def measured(self, name: str, is_check: bool) -> np.ndarray:
        pieces = (piece for one in self.of(is_check) for piece in one.pieces if name in piece.sensors)
        return np.concatenate([np.zeros(0), *(piece.sensors[name].measured for piece in pieces)])

    def rms(self, is_check: bool, when: str = "after", without_noise: bool = False) -> dict[str, float]:
        found = {}
        for sensor in self.sensors:
            errors = [
                running_median(part) if without_noise and one.is_ordered else part
                for one in self.of(is_check)
                for part in one.errors(sensor.name, when)
            ]
            if errors:
                found[sensor.name] = float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))
        return found
