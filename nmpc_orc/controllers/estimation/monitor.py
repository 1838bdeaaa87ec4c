"""Fault detection and accommodation: the checks of all readings, the estimator behind them, and the test for blindness.

Each reading must pass `reading_checks`, and while the estimator is on, `innovation_checks` too.

A reading that is lost or rejected is held at first. If it stays away, the sensor has failed, and analytical redundancy
takes its place: an output is replaced by the filter's prediction of it, and the exhaust's flow or temperature by an
estimate from the exhaust's outlet temperature. A reading of the surroundings stays held.

The controller is blind when that no longer works. There are four essential sensors, each with a backup:

    pressure                the turbine's power
    outlet temperature      all other readings, for a limited time and while the filter's uncertainty stays small
    exhaust flow            the exhaust's outlet temperature
    exhaust temperature     the same

It is blind if two essential sensors have failed, or one together with its backup, or all sensors of a further component
such as the cooling system. The estimator then stops. While it is off, as in stand-by, nothing has a backup. The
controller is then blind without any one essential sensor, or any one of a further component.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nmpc_orc.codegen.algebra import entries, is_finite, maximum, vector, where
from nmpc_orc.codegen.tracing import when
from nmpc_orc.controllers.estimation.ekf import ExtendedKalmanFilter
from nmpc_orc.controllers.estimation.innovation_checks import InnovationChecks
from nmpc_orc.controllers.estimation.reading_checks import ReadingChecks
from nmpc_orc.controllers.estimation.readings import readings_type
from nmpc_orc.controllers.interface import Context, Estimate
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.evaporator import EXHAUST_FLOW, TEMPERATURE
from nmpc_orc.plant.layout import STANDARD, Layout
from nmpc_orc.plant.signals import Signal, Values, names_of

_BACKUPS = {
    "pressure_Pa": ["turbine_power_W"],
    "outlet_temperature_K": ["turbine_power_W", "exhaust_outlet_temperature_K"],
    "exhaust_mass_flow_kg_s": ["exhaust_outlet_temperature_K"],
    "exhaust_temperature_K": ["exhaust_outlet_temperature_K"],
}
"""The essential sensors, each with the others that the filter needs to do without it."""


@dataclass(frozen=True)
class MonitorTuning(TuningConstants):
    """The constants of the monitor."""

    failed_samples: int = 3
    """A sensor has failed when it has been missing for this many samples."""
    chance_of_dropouts: float = 1e-5
    """It takes more samples if a series of the sensor's stated dropouts would be likelier than this."""
    largest_outlet_std_K: float = 6.0
    """The outlet's temperature is unknown when the standard deviation of its prediction exceeds this. After a minute
    it is about 1 K with ethanol, and up to 5 K with water, whose controllers keep a wider margin."""
    longest_without_outlet_s: float = 300.0
    """It is also unknown after this time without a reading, since the filter overlooks the errors of its own model."""


TUNING = MonitorTuning()


class SensorMonitor:
    """An estimator behind the checks of its readings. Its methods run on numbers and can also be traced.

    Call `start` once, and then `update` with each sample's raw readings, the first too. The estimator is off until
    `start_estimating` is called, and again after `stop_estimating` or once the monitor is blind:

        monitor.update(raw_readings, within_range(model, applied_command))
        monitor.start_estimating(positions, wanted)
        commands = where(monitor.is_blind, safe_inputs(model, last), controller(monitor.readings, monitor.estimate()))

    Attributes:
        estimator: The Kalman filter, or the moving-horizon estimator.
        is_estimating: Whether the estimator is on.
        is_blind: Whether the readings fail to determine the plant's state. That includes the time before each needed
            sensor has given its first good reading. `safe_inputs.safe_inputs` has the commands to apply.
        rejected: How many of the latest sample's readings were rejected. A lost one, which is NaN, is not counted.
        readings: What a controller should use: the accepted readings, with each other one held or estimated. One
            that has never been accepted, and is not estimated, is NaN.
        accepted: What the supervisor should use: the same, but with NaN in place of a held value.
    """

    def __init__(self, context: Context, estimator: ExtendedKalmanFilter | None = None) -> None:
        self._tuning = TUNING
        self._checks = ReadingChecks(context)
        self._model_checks = InnovationChecks(estimator or ExtendedKalmanFilter(context))
        self._further_outputs = [
            name for name in names_of(self._layout.measured) if name not in names_of(STANDARD.measured)
        ]
        dropouts = [context.conditions.sensor(signal).dropout for signal in self._layout.sensed]
        self._failed_samples = np.array([_samples_to_fail(dropout) for dropout in dropouts], dtype=float)

    @property
    def estimator(self) -> ExtendedKalmanFilter:
        return self._model_checks.estimator

    @property
    def failures(self) -> float:
        return self.estimator.failures

    @property
    def _layout(self) -> Layout:
        return self.estimator.context.model.layout

    def start(self, inputs: np.ndarray) -> None:
        """Forget all readings. The estimator is started on these inputs only to give its memory a shape."""
        self._checks.start()
        self.readings = self.accepted = self._named(self._checks.held)
        self._model_checks.start(self.readings, inputs)
        self.is_estimating = self.rejected = 0.0
        self.is_blind = 1.0

    def start_estimating(self, positions: np.ndarray, wanted: float = 1.0) -> None:
        """Start the estimator from the latest readings and the actuators' positions, if it is off and not blind."""
        starts = wanted * (1 - self.is_estimating) * (1 - self.is_blind)
        when(starts, self._model_checks, lambda: self._model_checks.start(self.readings, positions), None)
        self.is_estimating = maximum(self.is_estimating, starts)

    def stop_estimating(self, wanted: float = 1.0) -> None:
        self.is_estimating = self.is_estimating * (1 - wanted)

    def update(self, raw: Values, command: np.ndarray) -> None:
        """Check one sample's readings, which may be any numbers. `command` was applied over it, and must be finite."""
        checks = self._checks
        is_flow = self._marks(lambda signal: signal is EXHAUST_FLOW)
        contradictions = is_flow * self.is_estimating * self._model_checks.contradictions
        screened = checks.screen(raw, contradictions, self.is_estimating)
        passed = when(
            self.is_estimating, self._model_checks, lambda: self._estimated(screened, command), screened
        )
        accepted = where(is_finite(passed), screened, math.nan)
        is_pumping = self._layout.Inputs(*entries(command)).pump_flow_kg_s > 0
        self.rejected = checks.accept(accepted, is_pumping)

        has_failed = checks.missing >= self._failed_samples
        self.stop_estimating(self._lacks_backup(self._named(has_failed)))
        self.is_blind = (1 - self.is_estimating) * self._cannot_start(self._named(has_failed))

        outputs, _ = self.estimator.predicted_readings()
        estimated = vector([outputs, *self.estimator.held[len(self._layout.measured) :]])
        # A plant may have no sensor at the exhaust's outlet, and the supervisor's observer must then not get one.
        is_optional = self._marks(lambda signal: signal.name == "exhaust_outlet_temperature_K")
        is_estimated = self.is_estimating * has_failed * maximum(is_finite(checks.held), 1 - is_optional)
        self.accepted = self._named(where(is_estimated, estimated, accepted))
        self.readings = self._named(where(is_estimated, estimated, checks.held))

    def estimate(self, pending: np.ndarray | None = None) -> Estimate:
        """Return the estimator's `estimate`, which is up to date only while that is on."""
        return self.estimator.estimate(pending)

    def _estimated(self, screened: np.ndarray, command: np.ndarray) -> np.ndarray:
        """Advance the estimator, and return the readings that pass its checks.

        Until it estimates a missing disturbance, it is given the held value, which is not that of a frozen reading.
        """
        checks = self._checks
        is_surroundings = self._marks(lambda signal: signal in self._layout.surroundings)
        is_disturbance = self._marks(lambda signal: signal in self._layout.disturbances)
        is_unestimated = maximum(is_surroundings, is_disturbance * (checks.missing < self._failed_samples))
        is_held = is_unestimated * (1 - is_finite(screened))
        has_failed = (checks.missing + 1 >= self._failed_samples) * (1 - is_finite(screened))
        readings = self._named(where(is_held, checks.held, screened))
        return self._model_checks.update(
            readings, command, self._named(checks.missing), self._named(has_failed)
        )

    def _lacks_backup(self, has_failed: Values) -> float:
        """Return whether the estimator cannot do without the sensors that have failed."""
        failed = has_failed._asdict()
        outlet = self._layout.measured.index(TEMPERATURE.signal)
        _, stds = self.estimator.predicted_readings()
        is_outlet_uncertain = maximum(
            stds[outlet] > self._tuning.largest_outlet_std_K,
            self._checks.missing[outlet] * self.estimator.context.sample_time_s
            > self._tuning.longest_without_outlet_s,
        )
        return maximum(
            sum(failed[name] for name in _BACKUPS) > 1,
            has_failed.outlet_temperature_K * is_outlet_uncertain,
            math.prod(failed[name] for name in self._further_outputs) if self._further_outputs else 0.0,
            *(failed[name] * failed[backup] for name, backups in _BACKUPS.items() for backup in backups),
        )

    def _cannot_start(self, has_failed: Values) -> float:
        """Return whether a reading is missing that a start needs. Of the surroundings, an old one will do."""
        held = self._named(self._checks.held)
        return maximum(
            *(getattr(has_failed, name) for name in (*_BACKUPS, *self._further_outputs)),
            *(1 - is_finite(getattr(held, signal.name)) for signal in self._layout.surroundings),
        )

    def _marks(self, holds: Callable[[Signal], bool]) -> np.ndarray:
        """Return a vector with 1 for each sensor for which this holds, and 0 for the others."""
        return np.array([holds(signal) for signal in self._layout.sensed], dtype=float)

    def _named(self, values: np.ndarray) -> Values:
        return readings_type(self._layout)(*entries(values))


def _samples_to_fail(dropout: float) -> int:
    by_chance = math.log(TUNING.chance_of_dropouts) / math.log(dropout) if dropout else 0
    return max(TUNING.failed_samples, math.ceil(by_chance))
