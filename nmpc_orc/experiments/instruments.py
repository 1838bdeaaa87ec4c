"""Imperfect sensors on the simulated plant, and the imperfect model that controllers are given."""

import dataclasses

import numpy as np

from nmpc_orc.controllers.estimation.augmented import DISTURBANCES
from nmpc_orc.controllers.estimation.readings import Readings
from nmpc_orc.scenarios.conditions import Mismatch, Sensors
from nmpc_orc.scenarios.playback import Playback

_IS_RELATIVE = np.array([not name.endswith("_K") for name in Readings._fields])


class Instruments:
    def __init__(self, sensors: Sensors, playback: Playback, rng: np.random.Generator) -> None:
        self._playback, self._rng = playback, rng
        self._noise, largest_bias, self._lags_s, self._dropout = np.transpose(dataclasses.astuple(sensors))
        self._bias = largest_bias * rng.uniform(-1, 1, len(largest_bias))
        self._time_s = 0.0
        self._true = self._lagged = self._signals(0.0, playback.state, playback.positions)
        self.held = Readings(*self._with_errors().tolist())
        """The latest reading of each sensor that arrived."""

    def follow(self) -> None:
        """Pass the plant's latest stretch through the sensors' lags."""
        rows = list(zip(*self._playback.latest, strict=True))
        lags = np.maximum(self._lags_s, 1e-9)
        for time_s, state, positions in rows if self._lags_s.any() else rows[-1:]:
            true, step_s = self._signals(time_s, state, positions), time_s - self._time_s
            trail = (true - self._true) * lags / step_s  # exact for a signal that is linear over the step
            self._lagged = true - trail + (self._lagged - self._true + trail) * np.exp(-step_s / lags)
            self._true, self._time_s = true, time_s

    def read(self) -> Readings:
        values, lost = self._with_errors(), self._rng.random(len(self._bias)) < self._dropout
        self.held = Readings(*np.where(lost, self.held, values).tolist())
        return Readings(*np.where(lost, np.nan, values).tolist())

    def _with_errors(self) -> np.ndarray:
        errors = self._bias + self._noise * self._rng.standard_normal(len(self._bias))
        return np.maximum(self._lagged + errors * np.where(_IS_RELATIVE, self._lagged, 1), 0)

    def _signals(self, time_s: float, state: np.ndarray, positions: np.ndarray) -> np.ndarray:
        exhaust = self._playback.scenario.exhaust_at(time_s)
        outputs = self._playback.simulator.outputs(state, positions, exhaust)
        return np.array([*(getattr(outputs, name) for name in Readings._fields[:4]), *exhaust])


def model_errors(mismatch: Mismatch, rng: np.random.Generator) -> dict[str, float]:
    """Factors from the true plant's parameters to those of the controller's model."""
    largest = {name: getattr(mismatch, part) for name, (part, _) in DISTURBANCES.items() if part}
    factors = {name: 1 + error * rng.uniform(-1, 1) for name, error in largest.items()}
    return {name: factor for name, factor in factors.items() if largest[name]}
