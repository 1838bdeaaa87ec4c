"""The outcome of a fit: its estimates, and each log's measurements beside the predictions before and after it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from nmpc_orc.fitting.identifiability import ParameterEstimate
from nmpc_orc.fitting.stretches import LeftOut
from nmpc_orc.numerics.outliers import find_spikes, running_median
from nmpc_orc.plant.signals import Signal

Stage = Literal["before", "after"]
"""It selects the starting plant or the fitted one."""


class SensorComparison(NamedTuple):
    """One sensor's samples in one stretch. A prediction is NaN if the model could not be integrated."""

    abscissae: np.ndarray
    """The samples' times in seconds, or their row numbers in a table of points."""
    measured: np.ndarray
    before: np.ndarray
    after: np.ndarray


class StretchComparison(NamedTuple):
    """One stretch of a log, or all points of a table."""

    sensors: dict[str, SensorComparison]
    given: dict[str, tuple[np.ndarray, np.ndarray]]
    """The abscissae and values of each input and disturbance."""


@dataclass(frozen=True)
class LogComparison:
    """One file, which was either fitted or only used to check the fit."""

    origin: str
    is_check: bool
    is_series: bool
    """Whether its abscissae are times, and not row numbers."""
    stretches: list[StretchComparison]
    left_out: list[LeftOut]
    is_ordered: bool
    """Whether its samples follow each other in time, so that noise and outliers show against their neighbours."""
    start_leaves_at: float | None = None
    """The first abscissa at which the starting plant leaves the nominal mode, or cannot be integrated."""
    fitted_leaves_at: float | None = None
    """The first abscissa at which the fitted plant does."""
    start_s: float = 0.0
    """The time in its file from which the abscissae count."""

    def place(self, abscissa: float) -> str:
        """Say where an abscissa is in the file, for a message."""
        return f"from {self.start_s + abscissa:g} s" if self.is_series else f"in row {abscissa:g}"

    def samples_of(self, name: str) -> list[SensorComparison]:
        """Return a sensor's comparison from each stretch in which it has samples."""
        return [stretch.sensors[name] for stretch in self.stretches if name in stretch.sensors]

    def errors(self, name: str, stage: Stage) -> Iterator[np.ndarray]:
        """Yield predicted minus measured for each stretch, without the sensor's outliers.

        At both stages, the outliers are the spikes in the residual of the fitted plant.
        """
        for samples in self.samples_of(name):
            errors = getattr(samples, stage) - samples.measured
            if self.is_ordered:
                errors = errors[~find_spikes(np.nan_to_num(samples.after - samples.measured))]
            yield errors


@dataclass(frozen=True)
class FitOutcome:
    """The result of fitting a whole plant or a turbine alone."""

    estimates: dict[str, ParameterEstimate]
    starts: dict[str, float]
    converged: bool
    comparisons: list[LogComparison]
    sensors: list[Signal]
    given: list[Signal]
    """The signals that drive the model: its inputs and disturbances."""
    tolerances: Mapping[str, float]
    """The largest acceptable RMS error of each sensor: in K for a temperature, and otherwise relative to its mean."""
    notes: list[str]

    def logs(self, is_check: bool) -> list[LogComparison]:
        """Return the checking logs, or the fitted ones."""
        return [log for log in self.comparisons if log.is_check == is_check]

    def measured(self, name: str, is_check: bool) -> np.ndarray:
        """Return all of a sensor's measurements in those logs."""
        parts = [samples.measured for log in self.logs(is_check) for samples in log.samples_of(name)]
        return np.concatenate([np.zeros(0), *parts])

    def rms(self, is_check: bool, stage: Stage = "after", without_noise: bool = False) -> dict[str, float]:
        """Return the RMS error of each sensor in those logs. `without_noise` takes a running median first."""
        rms_errors = {}
        for sensor in self.sensors:
            parts = [
                running_median(errors) if without_noise and log.is_ordered else errors
                for log in self.logs(is_check)
                for errors in log.errors(sensor.name, stage)
            ]
            if parts:
                rms_errors[sensor.name] = float(np.sqrt(np.mean(np.concatenate(parts) ** 2)))
        return rms_errors
