"""The prediction grid of an NMPC, and the inputs and states that are predicted on it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from nmpc_orc.codegen.tracing import BuiltIn
from nmpc_orc.controllers.feed_forward import FeedForward
from nmpc_orc.numerics.collocation import radau
from nmpc_orc.optimal.problem.stage import Stage, stage
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.model import Model
from nmpc_orc.support.digests import digest

DEGREE = 2
"""The number of Radau collocation points in each interval."""
MAX_INTERVALS = 400
"""A horizon that needs more intervals is refused."""
UNLIMITED_MOVE = 2.0
"""This bound on an input's move never binds, since a scaled input runs from 0 to 1."""


@dataclass(frozen=True)
class GridTuning:
    """The constants of the grid. Their values are empirical."""

    horizon_per_zero: float = 5.5
    """The least horizon, in units of the time constant T_z of the right-half-plane zero from pump to superheat.
    Flooding the evaporator just after the horizon gains superheat now, in proportion to exp(-horizon / T_z)."""
    horizon_per_speed_zero: float = 3.2
    """The same for the zero from speed to superheat at the least flow, where the flow follows the speed. Slowing down
    raises the superheat at first, and floods the evaporator later."""
    long_growth: float = 1.15
    """That horizon is about three times the usual one. With this growth, it needs few more intervals."""
    uniform_intervals: int = 3
    """So many intervals last one sample each before the grid grows."""
    longest_interval_s: float = 6.0
    """No interval grows beyond this. One Newton step a sample cannot follow the collocation of much longer ones."""
    shifted_share: float = 0.3
    """The share of the horizon that a warm start shifts by a whole sample. The shift then fades to nothing, because
    a prediction's tail spends the stored heat, and that stays tied to the horizon's end."""


_TUNING = GridTuning()


def sufficient_grid(table: FeedForward, sample_time_s: float) -> dict[str, float]:
    """Return the least `horizon_s` for a plant, with the `grid_growth` to use if it is the speed that needs it."""
    for_pump_s = _TUNING.horizon_per_zero * table.response.zero_time_constant_s
    for_speed_s = _TUNING.horizon_per_speed_zero * table.speed_zero_s
    horizon_s = float(min(round(max(for_pump_s, for_speed_s)), (MAX_INTERVALS - 1) * sample_time_s))
    return {"horizon_s": horizon_s} | (
        {"grid_growth": _TUNING.long_growth} if for_speed_s > for_pump_s else {}
    )


def interval_lengths(horizon_s: float, sample_time_s: float, growth: float) -> np.ndarray:
    """Return the grid. The first intervals last one sample, and each later one `growth` times the one before."""
    lengths_s: list[float] = []
    while len(lengths_s) <= MAX_INTERVALS:
        grown_s = sample_time_s * growth ** max(0, len(lengths_s) + 1 - _TUNING.uniform_intervals)
        length_s = max(sample_time_s, min(grown_s, _TUNING.longest_interval_s))
        if lengths_s and sum(lengths_s) + length_s / 2 > horizon_s:
            break
        lengths_s.append(length_s)
    return np.array(lengths_s)


class Horizon(BuiltIn):
    """A grid of intervals, with all that follows from it and from the actuators. Times count from the present."""

    def __init__(self, lengths_s: np.ndarray, actuators: Actuators) -> None:
        """Tabulate the actuators' lags and rate limits on the grid, and the matrices of the warm start."""
        self.lengths_s = lengths_s
        self.ends_s = np.cumsum(lengths_s)
        self.starts_s = self.ends_s - lengths_s
        self.is_slow = not actuators.is_instant
        """Whether the actuators have lags or rate limits."""
        self._scheme = radau(DEGREE)
        self._sample_leads_s = self._times_within(self._scheme.samples)
        elapsed_s = lengths_s[:, None] * np.append(0, self._scheme.points)
        self.remaining = actuators.remaining(elapsed_s).reshape(len(self), -1)
        """The share of each actuator's move that is still to come, at each interval's start and points."""
        previous_lengths_s = np.append(lengths_s[0], lengths_s[:-1])
        moves = [actuators.scaled_max_move(length_s) for length_s in previous_lengths_s]
        self.largest_moves = np.minimum(moves, UNLIMITED_MOVE).T
        """The largest scaled move into each interval, with a row for each input."""
        self.point_shift = self._shift(self._times_within(self._scheme.points).ravel())
        self.interval_shift = self._shift(self.starts_s + lengths_s / 2)
        self.key = digest(lengths_s, self.is_slow, self.remaining, self.largest_moves)

    def __len__(self) -> int:
        return len(self.lengths_s)

    def stage(self, model: Model) -> Stage:
        """Return one interval of the optimal control problem."""
        return stage(model.template, DEGREE, False, self.is_slow)

    def at_points(self, expected: Callable[[np.ndarray], Iterable[np.ndarray]]) -> list[np.ndarray]:
        """Project functions of the lead time onto the collocation points. Each result has a row for each interval."""
        return [signal @ self._scheme.projection for signal in expected(self._sample_leads_s)]

    def means(self, expected: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the mean of a function of the lead time over each interval."""
        return expected(self._sample_leads_s).mean(axis=1)

    def shifted(self, prediction: "PredictedTrajectory") -> "PredictedTrajectory":
        """Return the prediction as seen one sample later, for a warm start."""
        points = self.point_shift @ prediction.points.reshape(len(self) * DEGREE, -1)
        return PredictedTrajectory(self.interval_shift @ prediction.inputs, points.reshape(len(self), -1))

    def _times_within(self, shares: np.ndarray) -> np.ndarray:
        """Return the times at these shares of each interval, with a row for each interval."""
        return self.starts_s[:, None] + self.lengths_s[:, None] * shares

    def _shift(self, times_s: np.ndarray) -> np.ndarray:
        """Return the matrix that interpolates values at these times up to one sample later."""
        fading = np.interp(times_s, [times_s[-1] * _TUNING.shifted_share, times_s[-1]], [1, 0])
        later_s = times_s + self.lengths_s[0] * fading
        return np.column_stack([np.interp(later_s, times_s, unit) for unit in np.eye(len(times_s))])


@dataclass(frozen=True)
class PredictedTrajectory:
    """The predicted inputs, and the states at the collocation points. Both are scaled, with a row for each interval."""

    inputs: np.ndarray
    points: np.ndarray

    @classmethod
    def holding(cls, state: np.ndarray, inputs: np.ndarray, intervals: int) -> Self:
        """Return the guess that nothing changes."""
        return cls(np.tile(inputs, (intervals, 1)), np.tile(state, (intervals, DEGREE)))
