"""How the actuators follow their commands. By default, at once."""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.plant.model import Model
from nmpc_orc.support.definitions import Definition, NonNegative, Positive


@dataclass(frozen=True)
class Actuators(Definition):
    """First-order lags, and rate limits in shares of each actuator's range per second."""

    pump_lag_s: NonNegative = 0.0
    speed_lag_s: NonNegative = 0.0
    valve_lag_s: NonNegative = 0.0
    pump_rate_per_s: Positive | None = None
    speed_rate_per_s: Positive | None = None
    valve_rate_per_s: Positive | None = None

    @property
    def lags_s(self) -> np.ndarray:
        return np.array([self.pump_lag_s, self.speed_lag_s, self.valve_lag_s])

    @property
    def rates_per_s(self) -> np.ndarray:
        rates = (self.pump_rate_per_s, self.speed_rate_per_s, self.valve_rate_per_s)
        return np.array([rate or np.inf for rate in rates])

    def remaining(self, elapsed_s: np.ndarray | float) -> np.ndarray:
        """The share of a step in each command that is still to come after a time; actuators on the last axis."""
        lags = self.lags_s
        return np.exp(-np.asarray(elapsed_s)[..., None] / np.where(lags > 0, lags, 1)) * (lags > 0)

    def rate_limited(
        self, model: Model, command: np.ndarray, position: np.ndarray, sample_s: float
    ) -> np.ndarray:
        """The command nearest to that given under which no actuator's mean rate over a sample is too high."""
        if self == IDEAL_ACTUATORS:
            return command
        low, high = model.input_bounds
        reach = self.rates_per_s * (high - low) * sample_s / (1 - self.remaining(sample_s))
        return np.clip(command, position - reach, position + reach)


IDEAL_ACTUATORS = Actuators()
