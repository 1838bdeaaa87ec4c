"""Fault detection and accommodation: the checks of all readings, the estimator behind them, and the test for blindness.

Each reading passes the checks of `reading_checks`. While the estimator is on, the reading y of an output must also pass
the validation gate of the Kalman filter, which has predicted it as m with the variance P:

    |y - m| / sqrt(P + R) <= (gate + gate_growth * z) * (n + 1)

Here R is the variance of the sensor's noise, z the left side for its last accepted reading, and n the number of samples
for which it has been missing. So this gate also widens until a sensor that is right is accepted again. The exhaust and
the surroundings are inputs of the model, which does not predict them. Their true changes therefore pass at once.

A reading that is lost or rejected is held at first. If it stays away, the sensor has failed, and analytical redundancy
takes its place: an output is replaced by the filter's prediction of it, and the exhaust's flow by an estimate from the
exhaust's outlet temperature. Any other input stays held.

The controller is blind when that no longer works. There are four essential sensors, each with a backup:

    pressure                the turbine's power
    outlet temperature      all other readings, as long as the filter's uncertainty of it stays small
    exhaust flow            the exhaust's outlet temperature
    exhaust temperature     the same

It is blind if two essential sensors have failed, or one together with its backup. The estimator then stops. While it is
off, as in stand-by, nothing has a backup. Then each essential sensor is needed, as is each that the estimator starts
from.
"""

import math
from dataclasses import dataclass

import numpy as np

from nmpc_orc.codegen.algebra import entries, is_finite, largest, maximum, vector, where
from nmpc_orc.codegen.tracing import when
from nmpc_orc.controllers.estimation.ekf import ExtendedKalmanFilter
from nmpc_orc.controllers.estimation.reading_checks import ReadingChecks
from nmpc_orc.controllers.estimation.readings import readings_type
from nmpc_orc.controllers.interface import Context, Estimate
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.signals import Values, names_of

_BACKUPS = {
    "pressure_Pa": ["turbine_power_W"],
    "outlet_temperature_K": ["turbine_power_W", "exhaust_outlet_temperature_K"],
    "exhaust_mass_flow_kg_s": ["exhaust_outlet_temperature_K"],
    "exhaust_temperature_K": ["exhaust_outlet_temperature_K"],
}
"""The essential sensors, each with the others that the filter needs to do without it."""
_NEVER_NEEDED = ("turbine_power_W", "exhaust_outlet_temperature_K")
"""The estimator starts without these readings."""


@dataclass(frozen=True)
class MonitorTuning(TuningConstants):
    """The constants of the monitor."""

    gate: float = 10.0
    """The half-width of the validation gate, in standard deviations of the innovation. It is far wider than noise alone
    needs, since the innovations reach 6 standard deviations on the finite-volume plant, which the model does not
    match."""
    gate_growth: float = 2.0
    """The gate widens by this multiple of the last accepted innovation. An error of the model builds up over several
    samples, whereas a sensor fails at once."""
    failed_samples: int = 3
    """A sensor has failed when it has been missing for this many samples."""
    chance_of_dropouts: float = 1e-5
    """It takes more samples if a series of the sensor's stated dropouts would be likelier than this."""
    unknown_flow_share: float = 0.2
    """The standard deviation of the exhaust flow's estimate in each sample, as a share of the reference flow."""
    unknown_temperature_share: float = 0.05
    """The error of the flow that stands for that of a held exhaust temperature, as a share of the reference flow."""
    largest_outlet_std_K: float = 3.0
    """The outlet's temperature is unknown when the standard deviation of its prediction exceeds this."""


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
        readings: What a controller should use: the accepted readings, with each other one held or estimated. Only a
            sensor that has never been accepted is NaN.
        accepted: What the supervisor should use: the same, but with NaN in place of a held value.
    """

    def __init__(self, context: Context, estimator: ExtendedKalmanFilter | None = None) -> None:
        self._tuning = TUNING
        self._context = context
        self._checks = ReadingChecks(context)
        self.estimator = estimator or ExtendedKalmanFilter(context)
        dropouts = [context.conditions.sensor(signal).dropout for signal in context.model.layout.sensed]
        self._failed_samples = np.array([_samples_to_fail(dropout) for dropout in dropouts], dtype=float)

    def start(self, inputs: np.ndarray) -> None:
        """Forget all readings. The estimator is started on these inputs only to give its memory a shape."""
        self._checks.start()
        self.readings = self.accepted = self._named(self._checks.held)
        self.estimator.start(self.readings, inputs)
        self.is_estimating = self.rejected = self._contradictions = 0.0
        self.is_blind = 1.0

    def start_estimating(self, positions: np.ndarray, wanted: float = 1.0) -> None:
        """Start the estimator from the latest readings and the actuators' positions, if it is off and not blind."""
        starts = wanted * (1 - self.is_estimating) * (1 - self.is_blind)
        when(starts, self.estimator, lambda: self.estimator.start(self.readings, positions), None)
        self.is_estimating = maximum(self.is_estimating, starts)

    def stop_estimating(self, wanted: float = 1.0) -> None:
        self.is_estimating = self.is_estimating * (1 - wanted)

    def update(self, raw: Values, command: np.ndarray) -> None:
        """Check one sample's readings, which may be any numbers. `command` was applied over it, and must be finite."""
        checks, outputs = self._checks, len(self._context.model.layout.measured)
        is_pumping = self._context.model.layout.Inputs(*entries(command)).pump_flow_kg_s > 0
        screened = checks.screen(raw, self._contradicted())
        when(self.is_estimating, self.estimator, lambda: self._update_estimator(screened, command), None)
        is_outlier = vector([self.is_estimating * self.estimator.is_outlier, *[0.0] * (len(raw) - outputs)])
        accepted = where(is_outlier, math.nan, screened)
        self.rejected = checks.accept(accepted, is_pumping)
        self._contradictions = self._named(is_outlier).exhaust_outlet_temperature_K * (
            self._contradictions + 1
        )

        has_failed = checks.missing >= self._failed_samples
        self.stop_estimating(self._lacks_backup(self._named(has_failed)))
        is_needed = np.array([name not in _NEVER_NEEDED for name in raw._fields], dtype=float)
        self.is_blind = (1 - self.is_estimating) * largest(is_needed * has_failed)

        predicted, _ = self.estimator.predicted_readings()
        estimated = self._named(vector([predicted, checks.held[outputs:]]))._replace(
            exhaust_mass_flow_kg_s=self.estimator.held.exhaust_mass_flow_kg_s
        )
        is_estimated = self.is_estimating * has_failed * is_finite(checks.held)
        self.accepted = self._named(where(is_estimated, vector(estimated), accepted))
        self.readings = self._named(where(is_estimated, vector(estimated), checks.held))

    def estimate(self, pending: np.ndarray | None = None) -> Estimate:
        """Return the estimator's `estimate`, which is up to date only while that is on."""
        return self.estimator.estimate(pending)

    @property
    def failures(self) -> float:
        return self.estimator.failures

    def _update_estimator(self, screened: np.ndarray, command: np.ndarray) -> None:
        """Give the estimator the readings that have passed so far, and tell it how uncertain the exhaust is."""
        tuning, checks, model = self._tuning, self._checks, self._context.model
        outputs = len(model.layout.measured)
        is_failing = self._named((checks.missing + 1 >= self._failed_samples) * (1 - is_finite(screened)))
        flow_error_kg_s = model.plant.evaporator.exhaust_reference_flow_kg_s * maximum(
            tuning.unknown_flow_share * is_failing.exhaust_mass_flow_kg_s,
            tuning.unknown_temperature_share * is_failing.exhaust_temperature_K,
        )
        filled = where(is_finite(screened), screened, checks.held)
        readings = self._named(vector([screened[:outputs], filled[outputs:]]))._replace(
            exhaust_mass_flow_kg_s=self._named(screened).exhaust_mass_flow_kg_s
        )
        gates = (tuning.gate + tuning.gate_growth * abs(self.estimator.innovations)) * (
            checks.missing[:outputs] + 1
        )
        self.estimator.update(readings, command, gates, flow_error_kg_s)

    def _contradicted(self) -> np.ndarray:
        """Mark the exhaust's sensor that is to blame if its outlet temperature keeps contradicting the filter.

        It is the one whose reading stopped changing last. It is found stuck only if that reading now repeats.
        """
        repeats = self._named(self._checks.repeats)
        flow, temperature = repeats.exhaust
        is_contradicted = (self._contradictions >= 2) * (repeats.exhaust_outlet_temperature_K == 0)
        blames_flow = (flow > 0) * maximum(flow <= temperature, temperature == 0)
        nothing = self._named(np.zeros(len(repeats)))
        return vector(
            nothing._replace(
                exhaust_mass_flow_kg_s=is_contradicted * blames_flow,
                exhaust_temperature_K=is_contradicted * (1 - blames_flow),
            )
        )

    def _lacks_backup(self, has_failed: Values) -> float:
        """Return whether the estimator cannot do without the sensors that have failed."""
        failed = has_failed._asdict()
        outlet = names_of(self._context.model.layout.measured).index("outlet_temperature_K")
        is_outlet_uncertain = (
            self.estimator.predicted_readings()[1][outlet] > self._tuning.largest_outlet_std_K
        )
        return maximum(
            sum(failed[name] for name in _BACKUPS) > 1,
            has_failed.outlet_temperature_K * is_outlet_uncertain,
            *(failed[name] * failed[backup] for name, backups in _BACKUPS.items() for backup in backups),
        )

    def _named(self, values: np.ndarray) -> Values:
        return readings_type(self._context.model.layout)(*entries(values))


def _samples_to_fail(dropout: float) -> int:
    by_chance = math.log(TUNING.chance_of_dropouts) / math.log(dropout) if dropout else 0
    return max(TUNING.failed_samples, math.ceil(by_chance))
