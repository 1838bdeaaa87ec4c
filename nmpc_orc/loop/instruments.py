"""Imperfect sensors on the simulated plant, and the imperfect model that controllers are given."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from nmpc_orc.controllers.estimation.augmented import largest_error
from nmpc_orc.controllers.estimation.readings import error_units, readings_type
from nmpc_orc.controllers.interface import Context
from nmpc_orc.plant.components.evaporator import TEMPERATURE
from nmpc_orc.plant.layout import STANDARD, Layout
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Values
from nmpc_orc.scenarios.conditions import LOST, STUCK, Mismatch, SensorFault
from nmpc_orc.scenarios.playback import Playback

_NO_LAG_S = 1e-9
"""This stands for a lag of zero, by which the lag's equation cannot divide."""
_SLOW_FLOW_SHARE = 0.5
"""The fluid's thermocouple has its stated lag down to this share of the pump's least flow. The value is assumed."""
_FLOW_EXPONENT = 0.8
"""Below that, its lag grows as the heat transfer of forced convection falls, by this power of the flow."""
_LONGEST_LAG_FACTOR = 100.0
"""In fluid at rest, its lag is this many times the stated one. The value is assumed."""


class Instruments:
    """The sensors of one run. Each has a first-order lag, a constant bias, white noise and random dropouts."""

    def __init__(self, context: Context, playback: Playback, rng: np.random.Generator) -> None:
        self._playback = playback
        self._rng = rng
        self._layout = context.model.layout
        self._readings_type = readings_type(self._layout)
        sensors = [dataclasses.astuple(context.conditions.sensor(signal)) for signal in self._layout.sensed]
        self._noise, largest_bias, self._lags_s, self._dropout = np.transpose(sensors)
        self._bias = largest_bias * rng.uniform(-1, 1, len(largest_bias))
        self._thermocouple = self._layout.sensed.index(TEMPERATURE.signal)
        self._slow_flow_kg_s = _SLOW_FLOW_SHARE * context.limits.min_pump_flow_kg_s
        self._time_s = 0.0
        disturbances = np.array([playback.disturbances_at(0.0)])
        outputs = playback.simulator.output_rows(playback.state[None], playback.positions[None], disturbances)
        self._true = self._lagged = self._true_values(outputs, disturbances)[0]
        self.first = self._readings_type(*self._with_errors().tolist())
        """A first reading of each sensor, of which none is lost."""

    def follow(self) -> None:
        """Pass the stretch that the plant has just simulated through the sensors' lags.

        This solves lag dy/dt = x - y exactly for a signal x that is linear over each step. The error y - x decays
        with the lag, and each step drives it towards -lag dx/dt, which is the steady error behind a ramp.
        """
        times_s, states, positions, disturbances = self._playback.latest
        outputs = self._playback.simulator.output_rows(states, positions, disturbances)
        true = np.vstack([self._true, self._true_values(outputs, disturbances)])
        lags_s = np.maximum(self._lags_s, _NO_LAG_S)
        if self._lags_s[self._thermocouple]:
            lags_s[self._thermocouple] *= self._lag_factor(outputs)
        edges_s = np.append(self._time_s, times_s)[:, None]
        ramp_errors = (true[1:] - true[:-1]) * lags_s / (edges_s[1:] - edges_s[:-1])
        decay = np.exp((edges_s - edges_s[-1]) / lags_s)  # from each edge to the stretch's end
        from_ramps = (ramp_errors * (decay[1:] - decay[:-1])).sum(axis=0)
        self._lagged = true[-1] + (self._lagged - true[0]) * decay[0] - from_ramps
        self._true = true[-1]
        self._time_s = times_s[-1]

    def read(self) -> Values:
        """Take a reading of each sensor. A lost one is NaN."""
        values = self._with_errors()
        is_lost = self._rng.random(len(self._bias)) < self._dropout
        return self._readings_type(*np.where(is_lost, np.nan, values).tolist())

    def _with_errors(self) -> np.ndarray:
        """Return the lagged values with bias and new noise. No sensor reads below zero."""
        errors = self._bias + self._noise * self._rng.standard_normal(len(self._bias))
        return np.maximum(self._lagged + errors * error_units(self._layout.sensed, self._lagged), 0)

    def _lag_factor(self, outputs: Values) -> float:
        """Return how much slower the fluid's thermocouple is than stated. A user's plant may not give its flow."""
        flow_kg_s = np.abs(getattr(outputs, "outlet_flow_kg_s", np.nan)).mean()
        if not flow_kg_s < self._slow_flow_kg_s:
            return 1.0
        return 1 / max((flow_kg_s / self._slow_flow_kg_s) ** _FLOW_EXPONENT, 1 / _LONGEST_LAG_FACTOR)

    def _true_values(self, outputs: Values, disturbances: np.ndarray) -> np.ndarray:
        """Return the sensed signals with a row for each time. An output that a user's plant lacks is NaN."""
        missing = np.full(len(disturbances), np.nan)
        measured = (getattr(outputs, signal.name, missing) for signal in self._layout.measured)
        return np.array([*measured, *disturbances.T]).T


class FaultInjector:
    """The faults of a scenario, which replace the readings of sensors for a time."""

    def __init__(self, faults: Sequence[SensorFault], layout: Layout, first: Values) -> None:
        stems = [signal.stem for signal in layout.sensed]
        self._faults = [(stems.index(fault.sensor), fault) for fault in faults]
        self._latest = list(first)
        """The latest reading of each sensor that was not lost, which a stuck one repeats."""

    def applied(self, readings: Values, time_s: float) -> Values:
        """Return the readings as the faults at this time leave them. Call it once for each sample."""
        if not self._faults:
            return readings
        values = list(readings)
        for index, fault in self._faults:
            if fault.is_active(time_s):
                values[index] = float(
                    {LOST: np.nan, STUCK: self._latest[index]}.get(fault.reads, fault.reads)
                )
        self._latest = np.where(np.isnan(values), self._latest, values).tolist()
        return readings._make(values)


def believed_model(model: Model, mismatch: Mismatch, seed: int) -> tuple[Model, dict[str, float]]:
    """Return the model that a controller is given, and the factors by which its parameters are wrong."""
    errors = model_errors(model.layout, mismatch, np.random.default_rng([seed, 1]))
    return model.with_factors(errors), errors


def model_errors(layout: Layout, mismatch: Mismatch, rng: np.random.Generator) -> dict[str, float]:
    """Sample the factors from the true plant's parameters to those of the controller's model, each uniformly."""
    # The order fixes which random number each parameter gets. The standard plant's parameters come first, so that an
    # added component does not change their errors, and the estimated ones precede the others.
    parameters = sorted(
        (parameter for parameter in layout.uncertain_parameters if parameter.mismatch),
        key=lambda parameter: (parameter not in STANDARD.uncertain_parameters, not parameter.is_estimated),
    )
    largest = {parameter.key: largest_error(parameter, mismatch) for parameter in parameters}
    factors = {key: 1 + error * rng.uniform(-1, 1) for key, error in largest.items()}
    return {key: factor for key, factor in factors.items() if largest[key]}
