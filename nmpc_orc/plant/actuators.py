"""How the actuators follow their commands. By default, at once."""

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
    [(f"{one.name}_lag_s", NonNegative, 0.0) for one in _DECLARED]
    + [(f"{one.name}_rate_per_s", Positive | None, None) for one in _DECLARED],
)
"""As a scenario file states them: first-order lags, and rate limits in shares of each range per second."""
REALISTIC_ACTUATORS = ActuatorTable(*(one.lag_s for one in _DECLARED), *(one.rate_per_s for one in _DECLARED))


class Actuators:
    """Those of a model's inputs. One that the table has no key for is as declared if the table is realistic."""

    def __init__(self, model: Model, table: Any = None) -> None:
        declared = [signal.actuator or _IDEAL for signal in model.layout.inputs]
        pairs = [(one.name, one if table == REALISTIC_ACTUATORS else _IDEAL) for one in declared]
        self.lags_s = np.array([getattr(table, f"{name}_lag_s", one.lag_s) for name, one in pairs])
        self.rates_per_s = np.array(
            [getattr(table, f"{name}_rate_per_s", one.rate_per_s) or np.inf for name, one in pairs]
        )
        self._spans, self._is_rate_limited = (
            np.ptp(model.input_bounds, axis=0),
            np.isfinite(self.rates_per_s).any(),
        )

    @property
    def is_instant(self) -> bool:
        return not (self.lags_s.any() or self._is_rate_limited)

    def scaled_reach(self, sample_s: float) -> np.ndarray:
        """How far a command may lie from each actuator's position, in shares of its range."""
        return self.rates_per_s * sample_s / (1 - self.remaining(sample_s))

    def reach(self, sample_s: float) -> np.ndarray:
        """Likewise, in the inputs' own units."""
        return self._spans * self.scaled_reach(sample_s)

    def remaining(self, elapsed_s: np.ndarray | float) -> np.ndarray:
        return remaining(self.lags_s, elapsed_s)

    def rate_limited(self, command: np.ndarray, position: np.ndarray, sample_s: float) -> np.ndarray:
        """The command nearest to that given under which no actuator's mean rate over a sample is too high."""
        if not self._is_rate_limited:
            return command
        reach = self.reach(sample_s)
        return np.clip(command, position - reach, position + reach)


def remaining(lags_s: np.ndarray, elapsed_s: np.ndarray | float) -> np.ndarray:
    """The share of a step in each command that is still to come after a time; actuators on the last axis."""
    return np.exp(-np.asarray(elapsed_s)[..., None] / np.where(lags_s > 0, lags_s, 1)) * (lags_s > 0)
