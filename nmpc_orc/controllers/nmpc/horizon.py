"""The prediction grid of an NMPC, and a plan on it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from nmpc_orc.codegen.tracing import BuiltIn
from nmpc_orc.numerics.collocation import radau
from nmpc_orc.optimal.problem.stage import Stage, stage
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.model import Model
from nmpc_orc.support.digests import digest

DEGREE = 2
MAX_INTERVALS = 400
_INVERSE_TIMES = 5.5
_LONGEST_INTERVAL_S = 6.0  # one Newton step a sample cannot follow the collocation of much longer ones


def sufficient_horizon_s(inverse_time_s: float, sample_time_s: float) -> float:
    """A plan that floods the evaporator just after its end gains superheat now, by exp(-horizon / inverse time)."""
    return float(min(round(_INVERSE_TIMES * inverse_time_s), (MAX_INTERVALS - 1) * sample_time_s))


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


class Horizon(BuiltIn):
    def __init__(self, lengths_s: np.ndarray, actuators: Actuators) -> None:
        self.lengths_s, self.is_slow = lengths_s, not actuators.is_instant
        self.ends_s = np.cumsum(lengths_s)
        self.starts_s = self.ends_s - lengths_s
        self._scheme = radau(DEGREE)
        self._sample_leads_s = self._within(self._scheme.samples)
        leads_s = lengths_s[:, None] * np.append(0, self._scheme.points)
        self.remaining = actuators.remaining(leads_s).reshape(len(self), -1)
        """As `interval_data` takes it."""
        self.reaches = np.minimum(
            [actuators.scaled_reach(length_s) for length_s in np.append(lengths_s[0], lengths_s[:-1])], 2
        ).T
        """A row an input."""
        self.point_shift = self._shift(self._within(self._scheme.points).ravel())
        self.interval_shift = self._shift(self.starts_s + lengths_s / 2)
        self.key = digest(lengths_s, self.is_slow, self.remaining, self.reaches)

    def __len__(self) -> int:
        return len(self.lengths_s)

    def stage(self, model: Model) -> Stage:
        return stage(model.template, DEGREE, False, self.is_slow)

    def at_points(self, expected: Callable[[np.ndarray], Iterable[np.ndarray]]) -> list[np.ndarray]:
        """Signals over the lead, at the collocation points: each has a row an interval."""
        return [signal @ self._scheme.projection for signal in expected(self._sample_leads_s)]

    def means(self, expected: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The mean of a function of the lead time over each interval."""
        return expected(self._sample_leads_s).mean(axis=1)

    def shifted(self, plan: "Plan") -> "Plan":
        """The plan as seen one sample later."""
        points = (self.point_shift @ plan.points.reshape(len(self) * DEGREE, -1)).reshape(len(self), -1)
        return Plan(self.interval_shift @ plan.inputs, points)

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
