"""An extended Kalman filter on the augmented model."""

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
from nmpc_orc.controllers.estimation.filter_steps import correction, limited_outputs, prediction
from nmpc_orc.controllers.interface import Context, Estimate
from nmpc_orc.optimal.rough_states import state_for_outlet
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.components.evaporator import EXHAUST_FLOW, SUPERHEAT, TEMPERATURE
from nmpc_orc.plant.signals import Values

_SUBSTEP_S = 0.4


class Belief(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


class ExtendedKalmanFilter:
    """Its methods can be traced."""

    def __init__(self, context: Context) -> None:
        self.context, self.system = context, AugmentedModel(context.model, context.conditions)
        self.failures = 0.0
        """How often the estimate broke down, or a solve failed."""
        conditions, sample_s = context.conditions, context.sample_time_s
        self._substeps = math.ceil(sample_s / _SUBSTEP_S)
        self._shares = (np.arange(self._substeps) + 0.5) / self._substeps
        remaining = Actuators(context.model, conditions.actuators).remaining
        self._left_within, self._left_after = remaining(self._shares * sample_s), remaining(sample_s)
        self._box = np.column_stack([self.system.low, self.system.high])
        self._flow_noise = conditions.sensor(EXHAUST_FLOW).noise
        # No filter can see a sensor's bias, so its spread is added. Superheat is read from the outlet's temperature.
        read = [
            (TEMPERATURE if limit is SUPERHEAT else limit).signal
            for limit in limited_signals(context.model.layout)
        ]
        self._biases = np.array([conditions.sensor(signal).bias for signal in read]) / math.sqrt(3)

    def start(self, readings: Values, inputs: np.ndarray) -> None:
        """Begin from complete readings, with a rough guess at what cannot be measured."""
        system, model = self.system, self.context.model
        seen = {
            name: value
            for part in model.plant.components
            for name, value in part.states_seen(readings).items()
        }
        state = state_for_outlet(
            model, readings.pressure_Pa, readings.outlet_temperature_K, inputs, self._felt(readings), seen
        )
        sensed = system.scaled(readings)[0]
        sensed = where(is_finite(sensed), sensed, 0.0)  # a plant may lack a sensor
        mean = vector(
            [vector(state) / vector(model.state_scale), sensed, np.zeros(system.size)[system.factors]]
        )
        self.belief = Belief(clip(mean, system.low, system.high), np.eye(system.size) * system.prior**2)
        self.positions, self.held, self._flow_change = inputs, readings, 0.0

    def update(self, readings: Values, command: np.ndarray) -> None:
        """Advance by a sample under a command, and take in readings."""
        before, now = self.held, vector(readings)
        held = before._make(entries(where(is_finite(now), now, vector(before))))
        change = held.exhaust.mass_flow_kg_s - before.exhaust.mass_flow_kg_s
        self._flow_change = sqrt(0.9 * self._flow_change**2 + 0.1 * change**2)
        # Between two readings the flow is not quite a straight line.
        flow_error = sqrt(
            (self._flow_noise * held.exhaust.mass_flow_kg_s) ** 2 + (0.2 * self._flow_change) ** 2
        )
        drives = self._drives(command, self._felt(before), self._felt(held))
        measured = *self.system.scaled(readings), self.system.constants, self._box
        self.belief = Belief(
            *call(correction(self.context.model.template), *self._predicted(drives, flow_error), *measured)
        )
        self._refine(drives, readings)
        self.positions, self.held = command + (self.positions - command) * self._left_after, held
        has_failed = 1 - all_finite(self.belief.mean) * all_finite(self.belief.covariance)
        self.failures += has_failed
        when(has_failed, self, lambda: self.start(held, command), None)

    def estimate(self, pending: np.ndarray | None = None) -> Estimate:
        """For now, or for one sample on if a command is pending."""
        belief, felt, model, system = self.belief, self._felt(self.held), self.context.model, self.system
        if pending is not None:
            ahead = self._predicted(self._drives(pending, felt, felt), self._flow_change)
            is_sound = all_finite(ahead.covariance)
            belief = Belief(*(where(is_sound, *pair) for pair in zip(ahead, belief, strict=True)))
        values, variances = call(
            limited_outputs(model.template), *belief, vector([self.positions, *felt]), system.constants
        )
        limited = dict(zip(limited_signals(model.layout), entries(values), strict=True))
        units = vector(limit.in_units(1.0, maximum(value, 1.0)) for limit, value in limited.items())
        uncertainty = model.layout.Uncertainty(*entries(sqrt(variances / units**2 + self._biases**2)))
        state = model.layout.State(*entries(belief.mean[system.plant] * vector(model.state_scale)))
        return Estimate(
            state,
            system.corrected(entries(exp(belief.mean[system.factors]))),
            limited[SUPERHEAT],
            uncertainty,
        )

    def _refine(self, drives: np.ndarray, readings: Values) -> None:
        """A subclass may improve on the filter's mean."""

    def _felt(self, readings: Values) -> tuple[float, ...]:
        return readings[len(self.context.model.layout.measured) :]

    def _drives(self, command: np.ndarray, before: Values, after: Values) -> np.ndarray:
        """Inputs and disturbances in the middle of each substep, a row each."""
        moves = enumerate(zip(entries(self.positions), entries(command), strict=True))
        inputs = (to + (start - to) * self._left_within[:, index] for index, (start, to) in moves)
        felt = (start + self._shares * (to - start) for start, to in zip(before, after, strict=True))
        return side_by_side(self._substeps, [*inputs, *felt])

    def _predicted(self, drives: np.ndarray, flow_error: float) -> Belief:
        system, step_s = self.system, self.context.sample_time_s / self._substeps
        given = flow_error, drives.T, system.constants, self._box, system.drift, step_s
        return Belief(*call(prediction(self.context.model.template, self._substeps), *self.belief, *given))
