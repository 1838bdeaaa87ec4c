"""The full-length optimal control problem as one sparse NLP.

Derivatives are taken for one stage and assembled, so building takes the same time for any length.
"""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nmpc_orc.optimal import ipopt
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.collocation import radau
from nmpc_orc.optimal.scaling import physical_inputs, scaled_inputs, scaled_state_range
from nmpc_orc.optimal.stage import Slacks, Stage, Weights, interval_data, stage
from nmpc_orc.plant.variables import Exhaust
from nmpc_orc.scenarios.scenario import merge_times
from nmpc_orc.support.compiled import compiled, evaluate_rows

DEGREE = 3
_SLACKS = len(Slacks._fields)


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


@dataclass(frozen=True)
class Solution:
    converged: bool
    solver_status: str
    iterations: int
    commands: np.ndarray
    """Physical, a row a sample."""
    slacks: Slacks
    """Arrays over the elements, which lie between the `edges_s`."""
    edges_s: np.ndarray
    net_power_W: float
    guess: Guess


class Transcription:
    """Inputs change at `samples_s`. Each sample is one or more collocation elements."""

    def __init__(self, case: Case, samples_s: np.ndarray, extra_edges_s: np.ndarray) -> None:
        self.case, self.samples_s = case, samples_s
        self.edges_s = merge_times(merge_times(samples_s, case.scenario.limit_edges_s), extra_edges_s)
        self._sample_of = np.searchsorted(samples_s, self.edges_s[:-1] + 1e-7) - 1
        self._point_times = self.edges_s[:-1, None] + np.diff(self.edges_s)[:, None] * radau(DEGREE).points
        self._functions = _stage_functions(stage(case.model.template, DEGREE, True))
        self._lay_out_variables()
        self._actuator_rows, self._actuator_low, self._actuator_high = self._actuator_constraints()
        self._solver = self._build_solver()

    def _lay_out_variables(self) -> None:
        """Index 0 of `_input_index` and `_end_index` is the fixed initial value."""
        samples, elements = len(self.samples_s) - 1, len(self._sample_of)
        sizes = (7, 3 * (samples + 1), _SLACKS * elements, 7 * DEGREE * elements)
        first, inputs, slacks, points = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._size = sum(sizes)
        self._input_index, self._slack_index = inputs.reshape(-1, 3), slacks.reshape(elements, -1)
        self._point_index = points.reshape(elements, -1)
        self._end_index = np.vstack([first, self._point_index[:, -7:]])
        before, during = self._input_index[self._sample_of], self._input_index[self._sample_of + 1]
        self._stage_index = np.hstack(
            [self._end_index[:-1], before, during, self._slack_index, self._point_index]
        )

    def _actuator_constraints(self) -> tuple[ca.DM, np.ndarray, np.ndarray]:
        """The variables are positions at the ends of samples. Bound their rates, and the commands behind them."""
        actuators, lengths = self.case.actuators, np.diff(self.samples_s)
        before, after = (
            _selection(index.ravel(), self._size) for index in (self._input_index[:-1], self._input_index[1:])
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

    def _build_solver(self) -> ca.Function:
        count, functions = len(self._sample_of), self._functions
        w, data = ca.MX.sym("w", self._size), ca.MX.sym("data", functions["values"].size1_in(1), count)
        select = _selection(self._stage_index.ravel(), self._size)
        stages = ca.reshape(w[self._stage_index.ravel().tolist()], -1, count)
        p, parameters = ca.vec(data), ca.MX(ca.DM(self.case.model.parameters))

        def each(name: str, *more: ca.MX) -> list[ca.MX]:
            return functions[name].map(count).call([stages, data, parameters, *more])

        def block_diagonal(name: str, blocks: ca.MX) -> ca.MX:
            return ca.sparsity_cast(blocks, ca.kron(ca.Sparsity.diag(count), functions[name].sparsity_out(1)))

        def all_rows(stage_rows: ca.MX) -> ca.MX:
            return ca.vertcat(ca.vec(stage_rows), self._actuator_rows @ w)

        costs, rows, _ = each("values")
        nlp = {"x": w, "p": p, "f": ca.sum2(costs), "g": all_rows(rows)}
        cost_factor, multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", nlp["g"].numel())
        gradient, jacobian = each("gradient"), each("jacobian")
        hessian = each("hessian", cost_factor, ca.reshape(multipliers[: rows.numel()], -1, count))
        derivatives = {
            "grad_f": ([w, p], [ca.sum2(gradient[0]), ca.densify(select.T @ ca.vec(gradient[1]))]),
            "jac_g": (
                [w, p],
                [
                    all_rows(jacobian[0]),
                    ca.vertcat(block_diagonal("jacobian", jacobian[1]) @ select, self._actuator_rows),
                ],
            ),
            "hess_lag": (
                [w, p, cost_factor, multipliers],
                [ca.triu(select.T @ (block_diagonal("hessian", hessian[1]) @ select))],
            ),
        }
        options = {name: ca.Function(name, *signature) for name, signature in derivatives.items()}
        return ca.nlpsol("bound", "ipopt", nlp, ipopt.QUIET | ipopt.STAGED | _IPOPT_OPTIONS | options)

    def solve(self, weights: Weights, guess: Guess, fixed: np.ndarray | None = None) -> Solution:
        """Solve from the guess's state and inputs at the first sample, which stay fixed.

        `weights` may vary by element. `fixed` holds commands that are given, and NaN for free ones.
        """
        model, data = self.case.model, self._data(weights)
        start_point = self._start_point(guess)
        low, high = self._variable_range(start_point, fixed)
        inequalities = self._functions["values"].size1_out(1) - 7 * DEGREE
        row_low = np.tile([*[0.0] * 7 * DEGREE, *[-np.inf] * inequalities], len(data))
        result = self._solver(
            x0=start_point.clip(low, high),
            p=data.ravel(),
            lbx=low,
            ubx=high,
            lbg=np.concatenate([row_low, self._actuator_low]),
            ubg=np.concatenate([np.zeros(row_low.size), self._actuator_high]),
        )
        converged, stats = ipopt.succeeded(self._solver), self._solver.stats()
        w = result["x"].full().ravel()
        energy = evaluate_rows(self._functions["values"], w[self._stage_index], data, model.parameters)[
            2
        ].sum()
        positions, left = w[self._input_index], self.case.actuators.remaining(np.diff(self.samples_s))
        commands = ((positions[1:] - left * positions[:-1]) / (1 - left)).clip(0, 1)
        times = np.append(self.edges_s[0], self._point_times)
        states = np.vstack([w[self._end_index[0]], w[self._point_index].reshape(-1, 7)]) * model.state_scale
        inputs = physical_inputs(model, positions[np.append(0, np.repeat(self._sample_of + 1, DEGREE))].T)
        return Solution(
            converged,
            stats["return_status"],
            stats["iter_count"],
            np.column_stack(physical_inputs(model, commands.T)),
            Slacks(*w[self._slack_index].T),
            self.edges_s,
            float(energy / np.ptp(self.edges_s)),
            Guess(times, states, np.column_stack(inputs)),
        )

    def _data(self, weights: Weights) -> np.ndarray:
        scenario, actuators, scheme = self.case.scenario, self.case.actuators, radau(DEGREE)
        starts, durations = self.edges_s[:-1], np.diff(self.edges_s)
        sampled = scenario.exhaust_at(starts[:, None] + durations[:, None] * scheme.samples)
        limits = scenario.lowest_limit_W(starts, self.edges_s[1:]) / self.case.model.power_scale_W
        sample_start, sample_length = (
            self.samples_s[self._sample_of],
            np.diff(self.samples_s)[self._sample_of],
        )
        left_at_end = actuators.remaining(sample_length)[:, None]
        left = actuators.remaining(np.column_stack([starts, self._point_times]) - sample_start[:, None])
        remaining = ((left - left_at_end) / (1 - left_at_end)).reshape(len(starts), -1)
        # Every element sees its sample's move; together they charge for it once.
        share = (durations / sample_length) ** 2
        moves = {
            name: getattr(weights, name) * share for name in ("pump_moves", "speed_moves", "valve_moves")
        }
        exhaust = Exhaust(*(signal @ scheme.projection for signal in sampled))
        return interval_data(durations, exhaust, limits, weights._replace(**moves), remaining)

    def _variable_range(
        self, start_point: np.ndarray, fixed: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        model = self.case.model
        low, high = np.zeros(self._size), np.full(self._size, np.inf)
        low[self._point_index], high[self._point_index] = np.tile(scaled_state_range(model), DEGREE)
        high[self._input_index] = 1
        if fixed is not None:
            given = ~np.isnan(fixed)
            index = self._input_index[1:][given]
            low[index] = high[index] = scaled_inputs(model, fixed)[given]
        first = np.concatenate([self._end_index[0], self._input_index[0]])
        low[first] = high[first] = start_point[first]
        return low, high

    def _start_point(self, guess: Guess) -> np.ndarray:
        model, w = self.case.model, np.zeros(self._size)
        w[self._end_index[0]] = guess.at(self.samples_s[:1]).states[0] / model.state_scale
        w[self._point_index.reshape(-1, 7)] = guess.at(self._point_times.ravel()).states / model.state_scale
        w[self._input_index] = scaled_inputs(model, guess.at(self.samples_s).inputs)
        return w


_IPOPT_OPTIONS = {
    "ipopt.max_iter": 400,
    "ipopt.tol": 1e-5,
    "ipopt.compl_inf_tol": 1e-6,
    "ipopt.constr_viol_tol": 1e-6,
    "ipopt.mu_strategy": "monotone",
    "ipopt.mu_init": 1e-2,
    "ipopt.constr_mult_init_max": 0,  # least-squares multipliers would inherit the slacks' large penalties
    "ipopt.bound_push": 1e-3,
    "ipopt.bound_frac": 1e-3,
    "ipopt.slack_bound_push": 1e-2,
}


def _selection(index: np.ndarray, size: int) -> ca.DM:
    """The matrix that picks `index` from a vector."""
    return ca.DM(ca.Sparsity.triplet(len(index), size, list(range(len(index))), index.tolist()), 1.0)


@functools.cache
def _stage_functions(one: Stage) -> dict[str, ca.Function]:
    v = ca.vertcat(one.start, one.previous, one.inputs, one.slacks, one.points)
    rows, cost = ca.vertcat(one.defects, one.constraints), one.cost
    cost_factor, multipliers = ca.SX.sym("cost_factor"), ca.SX.sym("multipliers", rows.numel())
    hessian = ca.hessian(cost_factor * cost + ca.dot(multipliers, rows), v)[0]
    arguments = [v, one.data, one.parameters]
    signatures = {
        "values": (arguments, [cost, rows, one.net_energy_J]),
        "gradient": (arguments, [cost, ca.densify(ca.gradient(cost, v))]),
        "jacobian": (arguments, [rows, ca.jacobian(rows, v)]),
        "hessian": ([*arguments, cost_factor, multipliers], [ca.SX(1, 1), hessian]),
    }
    return {
        name: compiled(ca.Function(name, *signature, {"cse": True})) for name, signature in signatures.items()
    }
