"""Direct collocation of the bound's problem: a chain of stages as one sparse nonlinear program (NLP).

The commands change at the *samples*. Each sample consists of one or more collocation *elements*, since an element also
ends where a constraint's level changes. Each element is one stage of `problem/stage.py`. The NLP's variables w are

    the initial state | the inputs at the start and after each sample | each element's slacks | each element's points

An input variable is the actuator's position at the end of its sample, and not the command. With the share r of a move
that the lag leaves undone after a sample, position_after = r position_before + (1 - r) command. So the bounds on the
commands and the rate limits are linear constraints on two neighbouring positions.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import evaluate_rows
from nmpc_orc.numerics.collocation import radau
from nmpc_orc.optimal.bound.budget import Budget
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.rows import ConstraintRows
from nmpc_orc.optimal.bound.staged_solver import IpoptIterate, StagedSolver, selection
from nmpc_orc.optimal.bound.tuning import IpoptSettings
from nmpc_orc.optimal.bound.usable_power import scaled_usable_power, surplus_energy_J, usable_power_edges_s
from nmpc_orc.optimal.problem.constraints import MISSING_HEAT
from nmpc_orc.optimal.problem.scaling import physical_inputs, scaled_inputs, scaled_state_range
from nmpc_orc.optimal.problem.stage import interval_data, stage
from nmpc_orc.optimal.problem.weights import Weights
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.scenarios.scenario import merge_times

DEGREE = 3
"""The number of collocation points in an element."""


@dataclass(frozen=True)
class Guess:
    """A trajectory of physical states and inputs, with a row for each time. It does not depend on a grid."""

    times_s: np.ndarray
    states: np.ndarray
    inputs: np.ndarray

    def at(self, times_s: np.ndarray) -> "Guess":
        """Interpolate linearly. Beyond its ends, the guess keeps its first and its last values."""
        states, inputs = (
            np.column_stack([np.interp(times_s, self.times_s, column) for column in values.T])
            for values in (self.states, self.inputs)
        )
        return Guess(times_s, states, inputs)

    def until(self, end_s: float) -> "Guess":
        return self.at(self.times_s[self.times_s <= end_s + 1e-9])


@dataclass(frozen=True)
class Solution:
    """The result of one solve of a transcription, whether it converged or not."""

    converged: bool
    solver_status: str
    commands: np.ndarray
    """The physical commands, with a row for each sample."""
    excesses: dict[str, np.ndarray]
    """Each constraint's largest excess in each element, in tolerances, by the constraint's label."""
    missing_heat_K_s: np.ndarray
    """The fictitious heating of the wall in each element."""
    edges_s: np.ndarray
    """The times between which the elements lie."""
    net_power_W: float
    guess: Guess
    """The solution as a guess for another transcription, or for other weights."""
    iterate: IpoptIterate
    """The solution as a warm start for this same transcription."""


class Transcription:
    """The NLP of a problem, or of a part of it, on one grid. It can be solved with different weights."""

    def __init__(
        self, problem: Problem, samples_s: np.ndarray, extra_edges_s: np.ndarray, budget: Budget
    ) -> None:
        """The NLP spans `samples_s`. Elements also end at those of the `extra_edges_s` that lie in that span."""
        self.problem = problem
        self.case = case = problem.case
        self.budget = budget
        self.samples_s = samples_s
        self.edges_s = samples_s
        for edges_s in problem.level_edges_s, extra_edges_s, usable_power_edges_s(case):
            self.edges_s = merge_times(self.edges_s, edges_s)
        self._usable_power = scaled_usable_power(case, self.edges_s)
        self._sample_of = np.searchsorted(samples_s, self.edges_s[:-1] + 1e-7) - 1
        """The index of the sample to which each element belongs."""
        self._point_times_s = self.edges_s[:-1, None] + np.diff(self.edges_s)[:, None] * radau(DEGREE).points
        self._stage = stage(case.model.template, DEGREE, True)
        self._state_count = self._stage.start.numel()
        self._slack_of_row = np.array(
            ca.DM(ca.jacobian_sparsity(self._stage.constraints, self._stage.slacks), 1)
        )
        """This matrix is 1 at [row, slack] if that slack softens that constraint, and else 0."""
        check_times_s = np.column_stack([self.edges_s[:-1], self._point_times_s])
        self._rows = ConstraintRows(problem, self._stage, check_times_s, self._usable_power)
        self._lay_out_variables()

        # The NLP's constraints are each element's defects and imposed inequalities, and then the actuators' rows.
        actuator_rows, actuator_low, actuator_high = self._actuator_constraints()
        zeros = np.zeros((len(self._sample_of), self._stage.defects.numel()))
        is_imposed = np.hstack([np.ones(zeros.shape, bool), self._rows.is_imposed])
        lower = np.hstack([zeros, np.full(self._rows.upper.shape, -np.inf)])
        upper = np.hstack([zeros, self._rows.upper])
        self._row_bounds = {
            "lbg": np.append(lower[is_imposed], actuator_low),
            "ubg": np.append(upper[is_imposed], actuator_high),
        }
        self._solver = StagedSolver(
            self._stage, case.model.parameters, self._stage_index, is_imposed, actuator_rows
        )

    def _lay_out_variables(self) -> None:
        """Make the arrays of indices into w. Each has a row for each element, or for each sample if it is of inputs.

        `_input_index` and `_end_index` have a further first row, for the fixed initial values.
        """
        sample_count = len(self.samples_s) - 1
        element_count = len(self._sample_of)
        sizes = (
            self._state_count,
            self._stage.inputs.numel() * (sample_count + 1),
            self._stage.slacks.numel() * element_count,
            self._stage.points.numel() * element_count,
        )
        self._size = sum(sizes)
        initial_state, inputs, slacks, points = np.split(np.arange(self._size), np.cumsum(sizes)[:-1])
        self._input_index = inputs.reshape(sample_count + 1, -1)
        self._slack_index = slacks.reshape(element_count, -1)
        self._missing_heat_index = self._slack_index[:, self._stage.slack_names.index(MISSING_HEAT)]
        self._point_index = points.reshape(element_count, -1)
        self._end_index = np.vstack([initial_state, self._point_index[:, -self._state_count :]])
        before, after = self._input_index[self._sample_of], self._input_index[self._sample_of + 1]
        self._stage_index = np.hstack(
            [self._end_index[:-1], before, after, self._slack_index, self._point_index]
        )

    def _actuator_constraints(self) -> tuple[ca.DM, np.ndarray, np.ndarray]:
        """Return the matrix and the bounds of the linear rows: first the commands' ranges, then the rate limits."""
        actuators = self.case.actuators
        lengths_s = np.diff(self.samples_s)
        before = selection(self._input_index[:-1].ravel(), self._size)
        after = selection(self._input_index[1:].ravel(), self._size)
        remaining = actuators.remaining(lengths_s).ravel()
        max_moves = np.outer(lengths_s, actuators.rates_per_s).ravel()
        lagging = np.flatnonzero(remaining).tolist()
        rate_limited = np.flatnonzero(np.isfinite(max_moves)).tolist()
        rows = [ca.DM(0, self._size)]
        if lagging:
            rows.append((after - ca.diag(ca.DM(remaining)) @ before)[lagging, :])
        if rate_limited:
            rows.append((after - before)[rate_limited, :])
        low = np.concatenate([np.zeros(len(lagging)), -max_moves[rate_limited]])
        high = np.concatenate([1 - remaining[lagging], max_moves[rate_limited]])
        return ca.vertcat(*rows), low, high

    def solve(
        self,
        weights: Weights,
        start: Guess | Solution,
        settings: IpoptSettings,
        fixed: np.ndarray | None = None,
    ) -> Solution:
        """Solve the NLP. The state and the inputs that `start` has at the first sample are its initial condition.

        A `Solution` of this same transcription is resumed with its multipliers. `weights` may vary by element.
        `fixed` holds commands that are given, and NaN for free ones.
        """
        data = self._data(weights)
        iterate = (
            start.iterate if isinstance(start, Solution) else IpoptIterate(self._initial_point(start, data))
        )
        low, high = self._variable_bounds(iterate.variables, fixed)
        iterate = iterate._replace(variables=iterate.variables.clip(low, high))
        result = self._solver.solve(
            iterate, settings, self.budget.left_s(), data, lbx=low, ubx=high, **self._row_bounds
        )
        self.budget.log.append(
            f"{self.edges_s[0]:g} to {self.edges_s[-1]:g} s in {len(data)} elements, {settings}: "
            f"{result.status} after {result.iterations} iterations"
        )
        w = result.iterate.variables
        _, rows, energies_J = self._stage_values(w, data)
        net_J, turbine_J = energies_J.T
        net_energy_J = net_J.sum() - surplus_energy_J(self.case, self.edges_s, turbine_J)
        without_slacks = rows[:, self._stage.defects.numel() :] + w[self._slack_index] @ self._slack_of_row.T
        return Solution(
            converged=result.converged,
            solver_status=result.status,
            commands=self._commands(w[self._input_index]),
            excesses=self._rows.excesses(without_slacks),
            missing_heat_K_s=w[self._missing_heat_index],
            edges_s=self.edges_s,
            net_power_W=float(net_energy_J / np.ptp(self.edges_s)),
            guess=self._as_guess(w),
            iterate=result.iterate,
        )

    def commands_of(self, guess: Guess) -> np.ndarray:
        """Return the physical commands that bring the actuators to a guess's inputs at the end of each sample."""
        return self._commands(scaled_inputs(self.case.model, guess.at(self.samples_s).inputs))

    def _commands(self, positions: np.ndarray) -> np.ndarray:
        remaining = self.case.actuators.remaining(np.diff(self.samples_s))
        commands = ((positions[1:] - remaining * positions[:-1]) / (1 - remaining)).clip(0, 1)
        return np.column_stack(physical_inputs(self.case.model, commands.T))

    def _as_guess(self, w: np.ndarray) -> Guess:
        """Return the physical trajectory at the start and at every collocation point."""
        model = self.case.model
        states = np.vstack([w[self._end_index[0]], w[self._point_index].reshape(-1, self._state_count)])
        positions = w[self._input_index][np.append(0, np.repeat(self._sample_of + 1, DEGREE))]
        inputs = np.column_stack(physical_inputs(model, positions.T))
        return Guess(np.append(self.edges_s[0], self._point_times_s), states * model.state_scale, inputs)

    def _stage_values(self, w: np.ndarray, data: np.ndarray) -> list[np.ndarray]:
        """Return each stage's cost, its defects followed by its inequalities, and its energies."""
        return evaluate_rows(
            self._solver.stage_values, w[self._stage_index], data, self.case.model.parameters
        )

    def _data(self, weights: Weights) -> np.ndarray:
        """Return the stages' data, with a row for each element."""
        model, scenario, actuators = self.case.model, self.case.scenario, self.case.actuators
        layout = self._stage.layout
        scheme = radau(DEGREE)
        starts_s = self.edges_s[:-1]
        durations_s = np.diff(self.edges_s)
        sampled = scenario.disturbances_at(layout, starts_s[:, None] + durations_s[:, None] * scheme.samples)
        disturbances = [signal @ scheme.projection for signal in sampled]
        limits = [
            scenario.lowest_limit_W(starts_s, self.edges_s[1:], kind) / model.size(kind.signal.scale)
            for kind in layout.timed_limits
        ]
        # The stage's inputs are positions, so the share of a move that remains runs from 1 to 0 over the sample.
        sample_lengths_s = np.diff(self.samples_s)[self._sample_of]
        elapsed_s = (
            np.column_stack([starts_s, self._point_times_s]) - self.samples_s[self._sample_of][:, None]
        )
        at_end = actuators.remaining(sample_lengths_s)[:, None]
        remaining = ((actuators.remaining(elapsed_s) - at_end) / (1 - at_end)).reshape(len(starts_s), -1)
        # Every element sees its sample's move. With these shares, they together charge for it once.
        shares = (durations_s / sample_lengths_s) ** 2
        weights = weights._replace(
            moves={name: weight * shares for name, weight in weights.moves.items()},
            usable_power=self._usable_power,
        )
        return interval_data(layout, durations_s, disturbances, limits, weights, remaining)

    def _variable_bounds(
        self, initial: np.ndarray, fixed: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds on w. They fix the initial condition, the `fixed` commands and the unused slacks."""
        model = self.case.model
        low, high = np.zeros(self._size), np.full(self._size, np.inf)
        low[self._point_index], high[self._point_index] = np.tile(scaled_state_range(model), DEGREE)
        high[self._input_index] = 1
        is_slack_used = self._rows.is_imposed @ self._slack_of_row > 0
        high[np.setdiff1d(self._slack_index[~is_slack_used], self._missing_heat_index)] = 0
        # In the initial grace period a violation is allowed, whereas missing heat would count as infeasible.
        high[self._missing_heat_index[self.edges_s[1:] <= GRACE_S]] = 0
        if fixed is not None:
            is_given = ~np.isnan(fixed)
            index = self._input_index[1:][is_given]
            low[index] = high[index] = scaled_inputs(model, fixed)[is_given]
        first = np.concatenate([self._end_index[0], self._input_index[0]])
        low[first] = high[first] = initial[first]
        return low, high

    def _initial_point(self, guess: Guess, data: np.ndarray) -> np.ndarray:
        """Return the variables w that a guess stands for."""
        model = self.case.model
        w = np.zeros(self._size)
        w[self._end_index[0]] = guess.at(self.samples_s[:1]).states[0] / model.state_scale
        point_states = guess.at(self._point_times_s.ravel()).states
        w[self._point_index.reshape(-1, self._state_count)] = point_states / model.state_scale
        w[self._input_index] = scaled_inputs(model, guess.at(self.samples_s).inputs)
        w[self._slack_index] = self._needed_slacks(w, data)
        return w

    def _needed_slacks(self, w: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Return the slacks that cover a guess's violations. IPOPT is slow to raise a slack against its penalty."""
        model = self.case.model
        _, rows, _ = self._stage_values(w, data)
        defects, inequalities = np.split(np.nan_to_num(rows), [self._state_count * DEGREE], axis=1)
        excesses = (inequalities - self._rows.upper).clip(0)
        slacks = (excesses[:, :, None] * self._slack_of_row).max(axis=1)
        # The missing heat is the warming that all walls show at all points, and that the dynamics do not explain.
        unexplained = model.layout.State(*(defects.reshape(len(data), DEGREE, -1) * model.state_scale).T)
        warming_K_s = np.min(unexplained.walls_K, axis=(0, 1)) / np.diff(self.edges_s)
        slacks[:, self._stage.slack_names.index(MISSING_HEAT)] = warming_K_s
        return slacks.clip(0)
