"""The prediction grid of an NMPC, and a plan on it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nmpc_orc.optimal.problem.collocation import radau
from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.scenarios.forecast import Forecast

DEGREE = 2
MAX_INTERVALS = 400
_LONGEST_INTERVAL_S = 6.0  # one Newton step a sample cannot follow the collocation of much longer ones


def interval_lengths(horizon_s: float, sample_time_s: float, growth: float) -> np.ndarray:
    """The first intervals last one sample; each later one is `growth` times the one before, up to a limit."""
    lengths: list[float] = []
    while len(lengths) <= MAX_INTERVALS:
        length = max(
            sample_time_s, min(sample_time_s * growth ** max(0, len(lengths) - 2), _LONGEST_INTERVAL_S)
        )
        if lengths and sum(lengths) + length / 2 > horizon_s:
            break
        lengths.append(length)
    return np.array(lengths)


class Horizon:
    def __init__(self, lengths_s: np.ndarray) -> None:
        self.lengths_s = lengths_s
        self.ends_s = np.cumsum(lengths_s)
        self.starts_s = self.ends_s - lengths_s
        self._scheme = radau(DEGREE)
        self._sample_leads_s = self._within(self._scheme.samples)
        self._point_shift = self._shift(self._within(self._scheme.points).ravel())
        self._interval_shift = self._shift(self.starts_s + lengths_s / 2)

    def __len__(self) -> int:
        return len(self.lengths_s)

    def exhaust(self, forecast: Forecast) -> Exhaust:
        """At the collocation points: a row an interval."""
        flow, temperature = forecast.exhaust(self._sample_leads_s)
        return Exhaust(flow @ self._scheme.projection, temperature @ self._scheme.projection)

    def shifted(self, plan: "Plan") -> "Plan":
        """The plan as seen one sample later."""
        points = (self._point_shift @ plan.points.reshape(len(self) * DEGREE, -1)).reshape(len(self), -1)
        return Plan(self._interval_shift @ plan.inputs, points)

    def _within(self, shares: np.ndarray) -> np.ndarray:
        return self.starts_s[:, None] + self.lengths_s[:, None] * shares

    def _shift(self, times_s: np.ndarray) -> np.ndarray:
        # A plan's tail spends the stored heat before the horizon ends. That stays tied to the horizon's end,
        # so the shift fades out towards it.
        later = times_s + self.lengths_s[0] * np.interp(times_s, [times_s[-1] * 0.3, times_s[-1]], [1, 0])
        return np.column_stack([np.interp(later, times_s, unit) for unit in np.eye(len(times_s))])


@dataclass(frozen=True)
class Plan:
    """Scaled inputs, and scaled states at the collocation points: a row an interval."""

    inputs: np.ndarray
    points: np.ndarray

    @classmethod
    def holding(cls, state: np.ndarray, inputs: np.ndarray, intervals: int) -> Self:
        return cls(np.tile(inputs, (intervals, 1)), np.tile(state, (intervals, DEGREE)))
