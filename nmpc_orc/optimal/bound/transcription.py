"""The full-length optimal control problem as one sparse NLP."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import evaluate_rows
from nmpc_orc.numerics.collocation import radau
from nmpc_orc.optimal.bound.budget import Budget
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.rows import Rows
from nmpc_orc.optimal.bound.staged_solver import Effort, Iterate, StagedSolver, selection
from nmpc_orc.optimal.bound.usable_power import scaled_usable_power, surplus_energy_J, usable_power_edges_s
from nmpc_orc.optimal.problem.scaling import physical_inputs, scaled_inputs, scaled_state_range
from nmpc_orc.optimal.problem.stage import MISSING_HEAT, Weights, interval_data, stage
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.scenarios.scenario import merge_times

DEGREE = 3
_WHOLE_PATH = Effort()


@dataclass(frozen=True)
class Guess:
    """Physical states and inputs, a row a time."""

    times_s: np.ndarray
    states: np.ndarray
    inputs: np.ndarray

    def at(self, times_s: np.ndarray) -> "Guess":
        states, inputs = (
            np.column_stack([np.interp(times_s, self.times_s, column) for column in values.T])
            for values in (self.states, self.inputs)
        )
        return Guess(times_s, states, inputs)

    def until(self, end_s: float) -> "Guess":
        return self.at(self.times_s[self.times_s <= end_s + 1e-9])


@dataclass(frozen=True)
class Solution:
    converged: bool
    solver_status: str
    commands: np.ndarray
    """Physical, a row a sample."""
    excesses: dict[str, np.ndarray]
    """Of each limit by its label, in tolerances, over the elements, which lie between the `edges_s`."""
    missing_heat_K_s: np.ndarray
    edges_s: np.ndarray
    net_power_W: float
    guess: Guess
    iterate: Iterate


class Transcription:
    """Inputs change at `samples_s`. Each sample is one or more collocation elements."""

    def __init__(
        self, problem: Problem, samples_s: np.ndarray, extra_edges_s: np.ndarray, budget: Budget
    ) -> None:
        self.budget = budget
        self.problem, self.case, self.samples_s = problem, (case := problem.case), samples_s
        self.edges_s = samples_s
        for edges_s in problem.level_edges_s, extra_edges_s, usable_power_edges_s(case):
            self.edges_s = merge_times(self.edges_s, edges_s)
        self._usable_power = scaled_usable_power(case, self.edges_s)
        self._sample_of = np.searchsorted(samples_s, self.edges_s[:-1] + 1e-7) - 1
        self._point_times = self.edges_s[:-1, None] + np.diff(self.edges_s)[:, None] * radau(DEGREE).points
        self._stage = stage(case.model.template, DEGREE, True)
        self._rows = Rows(
            problem, self._stage, np.column_stack([self.edges_s[:-1], self._point_times]), self._usable_power
        )
        self._lay_out_variables()
        actuator_rows, actuator_low, actuator_high = self._actuator_constraints()
        defects = np.zeros((len(self._sample_of), self._stage.defects.numel()))
        kept = np.hstack([defects == 0, self._rows.hold])
        self._solver = StagedSolver(
            self._stage, case.model.parameters, self._stage_index, kept, actuator_rows
        )
        self._row_range = {
            "lbg": np.append(
                np.hstack([defects, np.full(self._rows.hold.shape, -np.inf)])[kept], actuator_low
            ),
            "ubg": np.append(np.hstack([defects, self._rows.upper])[kept], actuator_high),
        }

    def _lay_out_variables(self) -> None:
        """Index 0 of `_input_index` and `_end_index` is the fixed initial value."""
        samples, elements = len(self.samples_s) - 1, len(self._sample_of)
        one = self._stage
        self._states, moves = one.start.numel(), one.inputs.numel() * (samples + 1)
        sizes = (self._states, moves, one.slacks.numel() * elements, one.points.numel() * elements)
        first, inputs, slacks, points = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._size = sum(sizes)
        self._input_index, self._slack_index = inputs.reshape(samples + 1, -1), slacks.reshape(elements, -1)
        self._missing_heat_index = self._slack_index[:, one.slack_names.index(MISSING_HEAT)]
        self._softens = np.array(ca.DM(ca.jacobian_sparsity(one.constraints, one.slacks), 1))
        self._point_index = points.reshape(elements, -1)
        self._end_index = np.vstack([first, self._point_index[:, -self._states :]])
        before, during = self._input_index[self._sample_of], self._input_index[self._sample_of + 1]
        self._stage_index = np.hstack(
            [self._end_index[:-1], before, during, self._slack_index, self._point_index]
        )

    def _actuator_constraints(self) -> tuple[ca.DM, np.ndarray, np.ndarray]:
        """The variables are positions at the ends of samples. Bound their rates, and the commands behind them."""
        actuators, lengths = self.case.actuators, np.diff(self.samples_s)
        before, after = (
            selection(index.ravel(), self._size) for index in (self._input_index[:-1], self._input_index[1:])
        )
        left, reach = actuators.remaining(lengths).ravel(), np.outer(lengths, actuators.rates_per_s).ravel()
        lagging, slow = np.flatnonzero(left).tolist(), np.flatnonzero(np.isfinite(reach)).tolist()
        rows = [ca.DM(0, self._size)]
        if lagging:
            rows.append((after - ca.diag(ca.DM(left)) @ before)[lagging, :])
        if slow:
            rows.append((after - before)[slow, :])
        low = np.concatenate([np.zeros(len(lagging)), -reach[slow]])
        return ca.vertcat(*rows), low, np.concatenate([1 - left[lagging], reach[slow]])

    def solve(
        self,
        weights: Weights,
        start: Guess | Solution,
        fixed: np.ndarray | None = None,
        effort: Effort = _WHOLE_PATH,
    ) -> Solution:
        """Solve from the start's state and inputs at the first sample, which stay fixed.

        A solution of this same transcription is resumed with its multipliers. `weights` may vary by element.
        `fixed` holds commands that are given, and NaN for free ones.
        """
        model, data = self.case.model, self._data(weights)
        iterate = start.iterate if isinstance(start, Solution) else Iterate(self._start_point(start, data))
        low, high = self._variable_range(iterate.variables, fixed)
        within = iterate._replace(variables=iterate.variables.clip(low, high))
        attempt = self._solver.solve(
            within, effort, self.budget.left_s(), data, lbx=low, ubx=high, **self._row_range
        )
        self.budget.log.append(
            f"{self.edges_s[0]:g} to {self.edges_s[-1]:g} s in {len(data)} elements, {effort}: "
            f"{attempt.status} after {attempt.iterations} iterations"
        )
        w = attempt.iterate.variables
        _, rows, energies = self._stage_values(w, data)
        net_J, turbine_J = energies.T
        net_energy_J = net_J.sum() - surplus_energy_J(self.case, self.edges_s, turbine_J)
        constraints = rows[:, self._stage.defects.numel() :] + w[self._slack_index] @ self._softens.T
        positions = w[self._input_index]
        times = np.append(self.edges_s[0], self._point_times)
        states = (
            np.vstack([w[self._end_index[0]], w[self._point_index].reshape(-1, self._states)])
            * model.state_scale
        )
        inputs = physical_inputs(model, positions[np.append(0, np.repeat(self._sample_of + 1, DEGREE))].T)
        return Solution(
            attempt.converged,
            attempt.status,
            self._commands(positions),
            self._rows.excesses(constraints),
            w[self._missing_heat_index],
            self.edges_s,
            float(net_energy_J / np.ptp(self.edges_s)),
            Guess(times, states, np.column_stack(inputs)),
            attempt.iterate,
        )

    def commands_of(self, guess: Guess) -> np.ndarray:
        return self._commands(scaled_inputs(self.case.model, guess.at(self.samples_s).inputs))

    def _commands(self, positions: np.ndarray) -> np.ndarray:
        left = self.case.actuators.remaining(np.diff(self.samples_s))
        commands = ((positions[1:] - left * positions[:-1]) / (1 - left)).clip(0, 1)
        return np.column_stack(physical_inputs(self.case.model, commands.T))

    def _stage_values(self, w: np.ndarray, data: np.ndarray) -> list[np.ndarray]:
        """Each stage's cost, rows and energies."""
        return evaluate_rows(
            self._solver.stage_values, w[self._stage_index], data, self.case.model.parameters
        )

    def _data(self, weights: Weights) -> np.ndarray:
        scenario, actuators, scheme = self.case.scenario, self.case.actuators, radau(DEGREE)
        starts, durations = self.edges_s[:-1], np.diff(self.edges_s)
        layout, model = self._stage.layout, self.case.model
        sampled = scenario.disturbances_at(layout, starts[:, None] + durations[:, None] * scheme.samples)
        limits = [
            scenario.lowest_limit_W(starts, self.edges_s[1:], kind) / model.size(kind.signal.scale)
            for kind in layout.timed_limits
        ]
        sample_start, sample_length = (
            self.samples_s[self._sample_of],
            np.diff(self.samples_s)[self._sample_of],
        )
        left_at_end = actuators.remaining(sample_length)[:, None]
        left = actuators.remaining(np.column_stack([starts, self._point_times]) - sample_start[:, None])
        remaining = ((left - left_at_end) / (1 - left_at_end)).reshape(len(starts), -1)
        # Every element sees its sample's move; together they charge for it once.
        share = (durations / sample_length) ** 2
        weights = weights._replace(
            moves={name: weight * share for name, weight in weights.moves.items()},
            usable_power=self._usable_power,
        )
        felt = [signal @ scheme.projection for signal in sampled]
        return interval_data(layout, durations, felt, limits, weights, remaining)

    def _variable_range(
        self, start_point: np.ndarray, fixed: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        model = self.case.model
        low, high = np.zeros(self._size), np.full(self._size, np.inf)
        low[self._point_index], high[self._point_index] = np.tile(scaled_state_range(model), DEGREE)
        high[self._input_index] = 1
        needed = self._rows.hold @ self._softens > 0
        high[np.setdiff1d(self._slack_index[~needed], self._missing_heat_index)] = 0
        # Scoring excuses a broken limit at first, whereas borrowed heat would make the problem infeasible.
        high[self._missing_heat_index[self.edges_s[1:] <= GRACE_S]] = 0
        if fixed is not None:
            given = ~np.isnan(fixed)
            index = self._input_index[1:][given]
            low[index] = high[index] = scaled_inputs(model, fixed)[given]
        first = np.concatenate([self._end_index[0], self._input_index[0]])
        low[first] = high[first] = start_point[first]
        return low, high

    def _start_point(self, guess: Guess, data: np.ndarray) -> np.ndarray:
        model, w = self.case.model, np.zeros(self._size)
        w[self._end_index[0]] = guess.at(self.samples_s[:1]).states[0] / model.state_scale
        w[self._point_index.reshape(-1, self._states)] = (
            guess.at(self._point_times.ravel()).states / model.state_scale
        )
        w[self._input_index] = scaled_inputs(model, guess.at(self.samples_s).inputs)
        w[self._slack_index] = self._needed_slacks(w, data)
        return w

    def _needed_slacks(self, w: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The slacks that make up for what a guess violates. IPOPT is slow to raise one against its penalty."""
        defects, excess = np.split(
            np.nan_to_num(self._stage_values(w, data)[1]), [self._states * DEGREE], axis=1
        )
        slacks, model = (
            ((excess - self._rows.upper).clip(0)[:, :, None] * self._softens).max(axis=1),
            self.case.model,
        )
        unexplained = model.layout.State(*(defects.reshape(len(data), DEGREE, -1) * model.state_scale).T)
        warming = np.min(unexplained.walls_K, axis=(0, 1)) / np.diff(self.edges_s)
        slacks[:, self._stage.slack_names.index(MISSING_HEAT)] = warming
        return slacks.clip(0)
