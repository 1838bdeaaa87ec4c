"""The actuators' first-order lags and rate limits. By default there are none."""

from typing import Any

import numpy as np

from nmpc_orc.plant.layout import FULL
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Actuator
from nmpc_orc.support.definitions import NonNegative, Positive, table_type

_IDEAL = Actuator("", 0.0, np.inf)
_DECLARED = [signal.actuator for signal in FULL.inputs if signal.actuator]

ActuatorTable = table_type(
    "ActuatorTable",
    __name__,
    [(f"{actuator.name}_lag_s", NonNegative, 0.0) for actuator in _DECLARED]
    + [(f"{actuator.name}_rate_per_s", Positive | None, None) for actuator in _DECLARED],
)
"""The actuators' table in a scenario file: first-order lags, and rate limits in fractions of each range per second."""
REALISTIC_ACTUATORS = ActuatorTable(
    *(actuator.lag_s for actuator in _DECLARED), *(actuator.rate_per_s for actuator in _DECLARED)
)


class Actuators:
    """The actuators of a model's inputs, as an `ActuatorTable` sets them.

    The table has no keys for an added component's actuator. That one is as declared if the table is the realistic
    one, and else ideal.
    """

    def __init__(self, model: Model, table: Any = None) -> None:
        declared = [signal.actuator or _IDEAL for signal in model.layout.inputs]
        defaults = [
            (actuator.name, actuator if table == REALISTIC_ACTUATORS else _IDEAL) for actuator in declared
        ]
        self.lags_s = np.array([getattr(table, f"{name}_lag_s", default.lag_s) for name, default in defaults])
        self.rates_per_s = np.array(
            [getattr(table, f"{name}_rate_per_s", default.rate_per_s) or np.inf for name, default in defaults]
        )
        self._spans = np.ptp(model.input_bounds, axis=0)
        self._is_rate_limited = np.isfinite(self.rates_per_s).any()

    @property
    def is_instant(self) -> bool:
        return not (self.lags_s.any() or self._is_rate_limited)

    def scaled_max_move(self, sample_s: float) -> np.ndarray:
        """Return the largest step in each command that keeps its rate limit, as a fraction of the input's range.

        The step counts from the actuator's position, and the limit applies to the mean rate over a sample.
        """
        return self.rates_per_s * sample_s / (1 - self.remaining(sample_s))

    def max_move(self, sample_s: float) -> np.ndarray:
        """Return the steps of `scaled_max_move` in the inputs' own units."""
        return self._spans * self.scaled_max_move(sample_s)

    def remaining(self, elapsed_s: np.ndarray | float) -> np.ndarray:
        """Return the fraction of a step in each command that is still to come after a time."""
        return remaining(self.lags_s, elapsed_s)

    def rate_limited(self, command: np.ndarray, position: np.ndarray, sample_s: float) -> np.ndarray:
        """Clip a command so that no actuator's mean rate over a sample exceeds its limit."""
        if not self._is_rate_limited:
            return command
        max_move = self.max_move(sample_s)
        return np.clip(command, position - max_move, position + max_move)


def remaining(lags_s: np.ndarray, elapsed_s: np.ndarray | float) -> np.ndarray:
    """Return exp(-elapsed / lag), or 0 for an actuator without a lag. The actuators are on the last axis."""
    return np.exp(-np.asarray(elapsed_s)[..., None] / np.where(lags_s > 0, lags_s, 1)) * (lags_s > 0)
