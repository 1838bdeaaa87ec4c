"""The plant's extended Kalman filter (EKF).

`numerics.kalman` has the filter's equations, `augmented` has the model, and `tuning` has the constants. This module
supplies what is particular to the plant: the initial guess, the actuators' lags, the error of the exhaust's flow, and
the uncertainty of the constrained outputs. The measured disturbances are treated as known inputs.
"""

import math
from typing import NamedTuple

import numpy as np

from nmpc_orc.codegen.algebra import (
    all_finite,
    clip,
    entries,
    exp,
    is_finite,
    maximum,
    side_by_side,
    sqrt,
    vector,
    where,
)
from nmpc_orc.codegen.tracing import call, when
from nmpc_orc.controllers.estimation.augmented import AugmentedModel, limited_signals
from nmpc_orc.controllers.estimation.filter_steps import constrained_outputs, measurement_update, prediction
from nmpc_orc.controllers.estimation.readings import filled
from nmpc_orc.controllers.estimation.tuning import FILTER_TUNING
from nmpc_orc.controllers.interface import Context, Estimate
from nmpc_orc.optimal.rough_states import state_for_outlet
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.components.evaporator import EXHAUST_FLOW, SUPERHEAT, TEMPERATURE
from nmpc_orc.plant.signals import Values


class Belief(NamedTuple):
    """A Gaussian estimate of the augmented state."""

    mean: np.ndarray
    covariance: np.ndarray


class FilterPrediction(NamedTuple):
    """The result of the filter's prediction over one sample."""

    belief: Belief
    flow_covariances: np.ndarray
    """The covariance of each entry of the augmented state with the error of the exhaust's flow."""
    known_inputs: np.ndarray
    """The actuators' positions and the disturbances, with a row for each substep."""
    rms_flow_change: float
    """The recent RMS change of the exhaust's flow per sample."""


class ExtendedKalmanFilter:
    """The filter, whose methods run on numbers and can also be traced (`codegen.tracing`).

    After `start`, call `predict` and `correct` once a sample. `innovation_checks` does so, and checks in between.

    Attributes:
        belief: The estimate at the latest sample.
        positions: The actuators' positions, as they follow from the commands and the lags.
        held: The latest reading of each sensor that was not lost.
        failures: How often the estimate diverged, or a solve of a subclass failed.
    """

    def __init__(self, context: Context) -> None:
        """Prepare all that follows from the model and the conditions. `start` sets the estimate."""
        self.context = context
        self.system = AugmentedModel(context.model, context.conditions)
        self.failures = 0.0
        conditions, sample_s = context.conditions, context.sample_time_s
        self._substeps = FILTER_TUNING.discretisation.substeps(sample_s)
        self._midpoints = (np.arange(self._substeps) + 0.5) / self._substeps  # in fractions of the sample
        actuators = Actuators(context.model, conditions.actuators)
        self._remaining_at_midpoints = actuators.remaining(self._midpoints * sample_s)
        self._remaining_at_end = actuators.remaining(sample_s)
        self._bounds = np.column_stack([self.system.low, self.system.high])
        self._flow_noise = conditions.sensor(EXHAUST_FLOW).noise
        # A sensor's bias is unobservable, so its variance is added to the reported uncertainty. The bias is uniform,
        # hence the root of 3. Superheat has the bias of the outlet's temperature sensor.
        sensed = [
            (TEMPERATURE if limit is SUPERHEAT else limit).signal
            for limit in limited_signals(context.model.layout)
        ]
        self._bias_stds = np.array([conditions.sensor(signal).bias for signal in sensed]) / math.sqrt(3)

    def start(self, readings: Values, inputs: np.ndarray) -> None:
        """Start from complete readings. The states that no sensor shows are guessed from a steady state."""
        system, model = self.system, self.context.model
        state = state_for_outlet(
            model,
            readings.pressure_Pa,
            readings.outlet_temperature_K,
            inputs,
            self._disturbances(readings),
            model.states_seen(readings),
        )
        sensor_states, _ = system.scaled_readings(readings)
        # A user's plant may lack a sensor.
        sensor_states = where(is_finite(sensor_states), sensor_states, 0.0)
        log_factors = np.zeros(len(model.layout.estimated_parameters))
        mean = vector([vector(state) / vector(model.state_scale), sensor_states, log_factors])
        self.belief = Belief(clip(mean, system.low, system.high), np.eye(system.size) * system.initial_std**2)
        self.positions = inputs
        self.held = readings
        self._rms_flow_change = 0.0

    def predict(
        self, readings: Values, command: np.ndarray, flow_error_kg_s: float = 0.0
    ) -> FilterPrediction:
        """Predict over the sample that has passed under this command. The filter itself is left as it is.

        Of the readings at the sample's end, only the disturbances count. A lost one is held. `flow_error_kg_s` is a
        further standard deviation of the exhaust's flow.
        """
        before, held = self.held, filled(readings, self.held)
        flow = held.exhaust.mass_flow_kg_s
        change = flow - before.exhaust.mass_flow_kg_s
        weight = FILTER_TUNING.flow_change_weight
        rms_flow_change = sqrt((1 - weight) * self._rms_flow_change**2 + weight * change**2)
        # The flow is uncertain through its sensor's noise, and because it is not quite linear between two readings.
        interpolation_std = FILTER_TUNING.interpolation_error * rms_flow_change
        flow_std = sqrt((self._flow_noise * flow) ** 2 + interpolation_std**2 + flow_error_kg_s**2)
        known_inputs = self._known_inputs(command, self._disturbances(before), self._disturbances(held))
        return FilterPrediction(*self._predicted(known_inputs, flow_std), known_inputs, rms_flow_change)

    def innovations(self, prediction: FilterPrediction, readings: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return each output's scaled reading less its prediction, and the standard deviation of that difference."""
        values, noise_stds = self.system.scaled_readings(readings)
        expected, variances = self._of_sensors(prediction.belief)
        return values - expected, sqrt(abs(variances) + noise_stds**2)

    def correct(self, prediction: FilterPrediction, readings: Values, command: np.ndarray) -> None:
        """Complete a sample: correct its prediction with the readings, of which the lost ones are NaN.

        If the estimate diverges, the filter counts a failure and starts again.
        """
        measurements = *self.system.scaled_readings(readings), self.system.constants, self._bounds
        update = measurement_update(self.context.model.template)
        self.belief = Belief(*call(update, *prediction.belief, *measurements))
        self._refine(prediction.known_inputs, readings)

        self.positions = command + (self.positions - command) * self._remaining_at_end
        self.held = held = filled(readings, self.held)
        self._rms_flow_change = prediction.rms_flow_change
        total_variance = sum(abs(self.belief.covariance[index, index]) for index in range(self.system.size))
        is_bounded = all_finite(self.belief.covariance) * (total_variance < FILTER_TUNING.diverged_variance)
        has_failed = 1 - all_finite(self.belief.mean) * is_bounded
        self.failures += has_failed
        when(has_failed, self, lambda: self.start(held, command), None)

    def estimate(self, pending: np.ndarray | None = None) -> Estimate:
        """Return the estimate for now. With a pending command, predict one sample ahead to compensate its delay."""
        model, system, belief = self.context.model, self.system, self.belief
        disturbances = self._disturbances(self.held)
        if pending is not None:
            # The disturbances are held, so the flow's error is a whole sample's change.
            ahead, _ = self._predicted(
                self._known_inputs(pending, disturbances, disturbances), self._rms_flow_change
            )
            is_usable = all_finite(ahead.covariance)
            belief = Belief(*(where(is_usable, *pair) for pair in zip(ahead, belief, strict=True)))
        values, variances = call(
            constrained_outputs(model.template),
            *belief,
            vector([self.positions, *disturbances]),
            system.constants,
        )
        outputs = dict(zip(limited_signals(model.layout), entries(values), strict=True))
        # A relative constraint has a relative uncertainty. The floor of 1 avoids a division by zero.
        units = vector(limit.in_units(1.0, maximum(value, 1.0)) for limit, value in outputs.items())
        uncertainty = model.layout.Uncertainty(*entries(sqrt(variances / units**2 + self._bias_stds**2)))
        state = model.layout.State(*entries(belief.mean[system.slices.plant] * vector(model.state_scale)))
        corrected = system.corrected(entries(exp(belief.mean[system.slices.factors])))
        return Estimate(state, corrected, outputs[SUPERHEAT], uncertainty)

    def predicted_readings(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what each output's sensor should read now, and the standard deviation of that, in its own unit."""
        mean, variances = self._of_sensors(self.belief)
        return mean * self.system.reading_scale, sqrt(abs(variances)) * self.system.reading_scale

    def _of_sensors(self, belief: Belief) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the variances of the sensors' states."""
        sensors = self.system.slices.sensors
        variances = vector(belief.covariance[index, index] for index in range(sensors.start, sensors.stop))
        return belief.mean[sensors], variances

    def _refine(self, known_inputs: np.ndarray, readings: Values) -> None:
        """Do nothing. A subclass may improve on the filter's mean here, after each update."""

    def _disturbances(self, readings: Values) -> tuple[float, ...]:
        return readings[len(self.context.model.layout.measured) :]

    def _known_inputs(self, command: np.ndarray, before: Values, after: Values) -> np.ndarray:
        """Return a row for each substep, with the actuators' positions and the disturbances at its midpoint."""
        moves = enumerate(zip(entries(self.positions), entries(command), strict=True))
        positions = (
            end + (start - end) * self._remaining_at_midpoints[:, index] for index, (start, end) in moves
        )
        disturbances = (
            start + self._midpoints * (end - start) for start, end in zip(before, after, strict=True)
        )
        return side_by_side(self._substeps, [*positions, *disturbances])

    def _predicted(self, known_inputs: np.ndarray, flow_std: float) -> tuple[Belief, np.ndarray]:
        """Return the belief one sample later, and the covariance of each of its states with the flow's error."""
        system = self.system
        step_s = self.context.sample_time_s / self._substeps
        given = flow_std, known_inputs.T, system.constants, self._bounds, system.process_noise, step_s
        predict = prediction(self.context.model.template, self._substeps)
        mean, covariance, flow_covariances = call(predict, *self.belief, *given)
        return Belief(mean, covariance), flow_covariances
