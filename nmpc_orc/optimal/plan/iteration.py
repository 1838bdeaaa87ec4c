"""The whole-drive optimiser: iterative LQR (iLQR) with penalty continuation, and a line search in windows.

It maximises the net energy of a whole drive, with perfect foresight. The unknowns are the commands of each sample, and
the turbine's on/off schedule. Each iteration

1. picks the best schedule for the present rollout, by dynamic programming;
2. makes one iLQR backward pass on the commands, with that schedule fixed;
3. makes one forward pass, window by window.

A drive is long, and a step that helps most of it may harm one part. So each window of about a minute has its own line
search. With the cost c of the window and the backward pass's cost to go V, a trial is accepted if

    c(trial) + V(deviation at the window's end)  <  c(old rollout) + V(deviation at its start)

The sum of these inequalities says that the whole cost falls, up to a small tolerance. So the number of iterations does
not grow with the drive's length. If no trial passes, the best is taken, and the cost can then rise. Each command also
has its own regularisation.

The constraints are smoothed quadratic penalties (`cost_function.py`). Their weight grows geometrically over the
iterations, while their smoothing and the trust region shrink. `tuning.py` explains the constants.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from nmpc_orc.numerics.ilqr import IlqrLaw, adapted_regularisation, backward_pass
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.plan.cost_function import CostFunction, Penalty
from nmpc_orc.optimal.plan.linearisation import Lineariser
from nmpc_orc.optimal.plan.plant_functions import SUBCOOLING
from nmpc_orc.optimal.plan.rollout import Rollout, RolloutSimulator
from nmpc_orc.optimal.plan.schedule import TurbineMode, modes_of
from nmpc_orc.optimal.plan.tuning import TUNING


class PlanIterate(NamedTuple):
    """The result of one iteration."""

    cost: float
    """Its cost under the best schedule that keeps every constraint. It is infinite if there is no such schedule."""
    penalised_cost: float
    """Its cost under the best schedule with the constraints as penalties."""
    is_engaged: np.ndarray
    """Whether the turbine is engaged in each sample, under the first of those schedules."""
    is_engaged_with_penalties: np.ndarray
    """The same under the second."""
    law: IlqrLaw
    """Its commands, with feedback on any deviation from its rollout."""


class PlanOptimiser:
    """Holds what carries over from one iteration to the next, which is the regularisation and the last step."""

    def __init__(self, problem: Problem, simulator: RolloutSimulator, jacobian_interval_s: float) -> None:
        self._simulator = simulator
        self._grid = simulator.grid
        self._cost_function = CostFunction(problem, simulator)
        self._lineariser = Lineariser(simulator, jacobian_interval_s)
        shape = self._grid.sample_count, len(simulator.input_spans)
        self._regularisation = np.full(shape, TUNING.initial_regularisation_s)
        self._previous_step = np.zeros(shape)
        self._window = max(1, round(TUNING.window_s / problem.sample_time_s))

    def iterates(
        self, rollout: Rollout, is_engaged: np.ndarray, numbers: Iterable[int]
    ) -> Iterator[PlanIterate]:
        """Iterate from a first guess. An iteration's number sets how far the continuation has come."""
        modes = modes_of(is_engaged, self._simulator.starts_engaged)
        for number in numbers:
            progress = min(number / TUNING.continuation_iterations, 1)
            penalty = Penalty(
                _geometric(TUNING.penalty_weight, progress), _geometric(TUNING.smoothing_width, progress)
            )
            if number >= TUNING.iterations_with_first_schedule:
                modes, _ = self._cost_function.best_schedule(rollout, penalty)
            edges = self._window_edges(number)
            law = self._backward_pass(
                rollout, modes, penalty, _geometric(TUNING.trust_radius, progress), edges
            )
            rollout = self._forward_pass(law, rollout, modes, penalty, edges)
            yield self._result(rollout, penalty, law.K)

    def _result(self, rollout: Rollout, penalty: Penalty, gains: np.ndarray) -> PlanIterate:
        modes, cost = self._cost_function.best_schedule(rollout)
        penalised_modes, penalised_cost = self._cost_function.best_schedule(rollout, penalty)
        is_engaged = modes != TurbineMode.STAND_BY
        states = rollout.points[self._grid.first_steps[:-1]]
        bounds = self._input_bounds(rollout, is_engaged & np.isfinite(cost))
        law = IlqrLaw(states, rollout.commands, 0 * rollout.commands, gains, *bounds, {})
        return PlanIterate(cost, penalised_cost, is_engaged, penalised_modes != TurbineMode.STAND_BY, law)

    def _window_edges(self, iteration: int) -> list[int]:
        """Return the first sample of each window, and the number of samples.

        Each iteration shifts them by the golden ratio of their distance, so that no place stays near an edge.
        """
        offset = int(iteration * 0.618 % 1 * self._window)
        return sorted({0, *range(offset, self._grid.sample_count, self._window), self._grid.sample_count})

    def _backward_pass(
        self, rollout: Rollout, modes: np.ndarray, penalty: Penalty, trust_radius: float, edges: list[int]
    ) -> IlqrLaw:
        """Return the control law around a rollout, with the cost to go at the windows' edges."""
        is_engaged = modes != TurbineMode.STAND_BY
        derivatives = self._cost_function.derivatives(rollout, modes, penalty)
        moves = self._cost_function.moves(rollout, range(len(modes)))
        return backward_pass(
            self._lineariser.around(rollout, is_engaged, *derivatives, moves),
            rollout.points[self._grid.first_steps[:-1]],
            rollout.commands,
            self._input_bounds(rollout, is_engaged),
            self._regularisation,
            trust_radius,
            set(edges),
        )

    def _forward_pass(
        self, law: IlqrLaw, rollout: Rollout, modes: np.ndarray, penalty: Penalty, edges: list[int]
    ) -> Rollout:
        """Return the new rollout, or the old one if all trials of some window leave the range of the model."""
        new = rollout.copy()
        for index in range(1, len(edges)):
            # If no step length suits a window, the cause lies before it. So the search is repeated from further back.
            for back in range(min(TUNING.max_joined_windows, index)):
                samples = range(edges[index - 1 - back], edges[index])
                step_lengths = TUNING.step_lengths[1:] if back else TUNING.step_lengths
                rise = self._line_search(law, rollout, new, samples, step_lengths, modes, penalty)
                if rise < TUNING.max_forced_rise_s:
                    break
            if not np.isfinite(rise):
                return rollout
        step = new.commands - rollout.commands
        adapted = adapted_regularisation(
            self._regularisation,
            step,
            self._previous_step,
            TUNING.regularisation_growth,
            TUNING.regularisation_decay,
        )
        self._regularisation = np.clip(adapted, *TUNING.regularisation_range_s)
        self._previous_step = step
        return new

    def _line_search(
        self,
        law: IlqrLaw,
        old: Rollout,
        new: Rollout,
        samples: range,
        step_lengths: tuple[float, ...],
        modes: np.ndarray,
        penalty: Penalty,
    ) -> float:
        """Write the first acceptable trial on some samples into `new`, or else the best.

        Return by how much it raises the cost, which is infinite if it leaves the range of the model.
        """
        steps = self._grid.steps_of(samples)
        is_engaged = modes != TurbineMode.STAND_BY
        before = self._cost_function.cost(old, modes, penalty, samples)
        before += law.cost_to_go(samples.start, new.points[steps.start])

        def rise_with(step_length: float) -> float:
            if not self._simulator.roll_out(
                new, samples, functools.partial(law.input_at, step_length=step_length), is_engaged
            ):
                return np.inf
            later = law.cost_to_go(samples.stop, new.points[steps.stop])
            return self._cost_function.cost(new, modes, penalty, samples) + later - before

        rises = []
        for step_length in step_lengths:
            rises.append(rise_with(step_length))
            if rises[-1] < TUNING.max_cost_rise_s:
                return rises[-1]
            self._regularisation[samples.start : samples.stop] *= TUNING.rejection_growth
        return rises[-1] if rises[-1] == min(rises) else rise_with(step_lengths[np.argmin(rises)])

    def _input_bounds(self, rollout: Rollout, is_engaged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and the highest scaled commands, with a row for each sample.

        The pump may stop in stand-by. It must stop while the evaporator is colder than the pump's liquid. The ideal
        condenser holds that liquid at a fixed temperature, and would be a free source of heat. A plant that cold is at
        the condenser's pressure, so the test can compare the two subcoolings.
        """
        model = self._simulator.model
        scaled_range = model.input_bounds / self._simulator.input_spans
        lower, upper = np.repeat(scaled_range[:, None], len(is_engaged), axis=1)
        pump = model.layout.Inputs._fields.index("pump_flow_kg_s")
        subcooling_K = rollout.signals[:, self._simulator.signal_names.index(SUBCOOLING)]
        cold_samples = self._grid.sample_of[subcooling_K > model.plant.condenser.subcooling_K]
        lower[~is_engaged, pump] = 0
        lower[cold_samples, pump] = upper[cold_samples, pump] = 0
        return lower, upper


def _geometric(ends: tuple[float, float], progress: float) -> float:
    """Interpolate geometrically, from the first value at a progress of 0 to the second at 1."""
    first, last = ends
    return first ** (1 - progress) * last**progress
