"""The outer loop of the whole-drive optimiser: iterative LQR (iLQR) with penalty continuation.

It maximises the net energy of a whole drive, with perfect foresight. The cost is that energy, negated and divided by
the plant's power scale, so costs and their weights are in seconds. The unknowns are the commands of each sample, and
the turbine's on/off schedule. Each iteration

1. picks the best schedule for the present rollout, by dynamic programming;
2. makes one iLQR backward pass on the commands, with that schedule fixed;
3. makes forward passes on the simulator, with ever shorter steps, until one is accepted or the trials run out.
   The line search is non-monotone: it accepts a small rise of the cost.

The constraints are smoothed quadratic penalties (`cost_function.py`). Their weight grows geometrically over the
iterations, while their smoothing and the trust region shrink. A drive is long, and a step that helps most of it may
harm one part. So each sample has its own step length and its own regularisation. `tuning.py` explains the constants.
"""

from collections.abc import Iterator

import numpy as np

from nmpc_orc.numerics.ilqr import IlqrLaw, adapted_regularisation, backward_pass
from nmpc_orc.optimal.bound.budget import Budget
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.plan.cost_function import CostFunction, Penalty
from nmpc_orc.optimal.plan.initial_commands import commands_of, with_bursts
from nmpc_orc.optimal.plan.linearisation import RolloutLinearisation
from nmpc_orc.optimal.plan.rollout import Rollout, RolloutSimulator
from nmpc_orc.optimal.plan.schedule import TurbineMode
from nmpc_orc.optimal.plan.tuning import TUNING
from nmpc_orc.plant.signals import by_name, names_of
from nmpc_orc.scenarios.trajectory import Trajectory


class PlanOptimiser:
    """Holds what carries over from one iteration to the next, which is the regularisation and the last step."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.simulator = RolloutSimulator(problem)
        self.cost_function = CostFunction(problem, self.simulator.starts_engaged)
        inputs = names_of(self.simulator.model.layout.inputs)
        lowest, highest = TUNING.regularisation_range_s
        # The speed has a higher floor, which stands in for the second derivative of the turbine's efficiency map.
        lowest_by_input = by_name(inputs, {"turbine_speed_rpm": TUNING.min_speed_regularisation_s}, lowest)
        self._regularisation_range = lowest_by_input, highest
        shape = len(problem.samples_s) - 1, len(inputs)
        self._regularisation = np.full(shape, TUNING.initial_regularisation_s)
        self._previous_step = np.zeros(shape)

    def rollouts(self, run: Trajectory, budget: Budget) -> Iterator[Rollout]:
        """Yield the initial rollouts, which come from a closed-loop run, and then that of each iteration.

        The last need not be the best, since the constraints are only penalties and a step may raise the cost.
        """
        initial = self._initial_rollouts(run)
        yield from initial
        if not initial:
            return
        rollout = initial[-1]
        final_costs = []  # Costs can be compared only once the penalty has stopped changing.
        for iteration in range(TUNING.max_iterations):
            time_share = 1 - budget.left_s() / budget.limit_s
            budget.share_done = max(iteration / TUNING.max_iterations, time_share)
            by_iterations = iteration / TUNING.continuation_iterations
            progress = min(max(by_iterations, time_share / TUNING.continuation_time_share), 1)
            rollout, cost = self._iterate(rollout, progress)
            yield rollout
            if progress == 1:
                final_costs.append(cost)
            earlier_costs = final_costs[: -TUNING.stall_iterations]
            if earlier_costs and min(earlier_costs) - min(final_costs) < TUNING.stall_gain * abs(cost):
                return

    def _initial_rollouts(self, run: Trajectory) -> list[Rollout]:
        """Simulate the run's own commands, and a variant that stores weak heat and spends it in bursts of pump flow.

        A rollout that fails is left out.
        """
        own = commands_of(self._problem, run)
        bursting = with_bursts(self._problem, run, own)
        candidates = [own] if np.array_equal(own, bursting) else [own, bursting]
        return [rollout for rollout in map(self._open_loop, candidates) if rollout]

    def _open_loop(self, commands: np.ndarray) -> Rollout | None:
        return self.simulator.roll_out(lambda sample, _: commands[sample] / self.simulator.input_spans)

    def _iterate(self, rollout: Rollout, progress: float) -> tuple[Rollout, float]:
        """Make one iteration, and return the new rollout and its cost, or the old ones if no step is accepted.

        `progress` is that of the penalty continuation, from 0 to 1.
        """
        penalty = Penalty(
            weight=_geometric(TUNING.penalty_weight, progress),
            smoothing_width=_geometric(TUNING.smoothing_width, progress),
        )
        modes, cost = self.cost_function.best_schedule(rollout, penalty)
        costs = self.cost_function.step_costs(rollout, modes, penalty)
        # Early on the pump may stop anywhere, since its minimum flow would keep new stand-bys from forming.
        pump_may_stop = (modes == TurbineMode.STAND_BY) | (progress < TUNING.free_pump_progress)
        law = backward_pass(
            RolloutLinearisation(self.simulator, rollout, costs).stage,
            rollout.start_states,
            rollout.commands,
            self._input_bounds(rollout, pump_may_stop),
            self._regularisation,
            _geometric(TUNING.trust_radius, progress),
        )
        step_lengths = np.ones(len(modes))
        for attempt in range(TUNING.line_search_trials):
            if trial := self._forward_pass(law, step_lengths):
                penalty_rise = (
                    self.cost_function.step_costs(trial, modes, penalty).penalties - costs.penalties
                )
                precedes_violation = self._leading_up_to(
                    np.bincount(rollout.sample_of, penalty_rise) > TUNING.new_violation_s
                )
            else:
                precedes_violation = np.ones(len(modes), bool)
            self._regularisation[precedes_violation] *= TUNING.violation_regularisation_growth
            if trial:
                _, trial_cost = self.cost_function.best_schedule(trial, penalty)
                if trial_cost < cost + TUNING.max_relative_cost_rise * abs(cost):
                    self._adapt_regularisation(trial.commands - rollout.commands)
                    return trial, trial_cost
            # The first retry shortens only the steps before a new violation, if there is one. Otherwise all are.
            shortened = precedes_violation if attempt == 0 and precedes_violation.any() else slice(None)
            step_lengths[shortened] /= TUNING.backtracking_divisor
        return rollout, cost

    def _forward_pass(self, law: IlqrLaw, step_lengths: np.ndarray) -> Rollout | None:
        return self.simulator.roll_out(
            lambda sample, point: law.input_at(sample, point, step_lengths[sample])
        )

    def _adapt_regularisation(self, step: np.ndarray) -> None:
        growth, decay = TUNING.regularisation_growth, TUNING.regularisation_decay
        adapted = adapted_regularisation(self._regularisation, step, self._previous_step, growth, decay)
        self._regularisation = np.clip(adapted, *self._regularisation_range)
        self._previous_step = step

    def _leading_up_to(self, is_violated: np.ndarray) -> np.ndarray:
        """Return, for each sample, whether it or one shortly after it has a new violation."""
        samples_s = self._problem.samples_s
        violations_before = np.append(0, is_violated.cumsum())
        ends = np.searchsorted(samples_s, samples_s[:-1] + TUNING.violation_lead_s).clip(max=len(is_violated))
        return violations_before[ends] > violations_before[:-1]

    def _input_bounds(self, rollout: Rollout, pump_may_stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and the highest scaled commands, with a row for each sample.

        The pump must stop while the evaporator is colder than the pump's liquid. The ideal condenser holds that liquid
        at a fixed temperature, and would be a free source of heat. A plant that cold is at the condenser's pressure, so
        the test can compare its superheat with the subcooling.
        """
        model = self.simulator.model
        scaled_range = model.input_bounds / self.simulator.input_spans
        lower, upper = np.repeat(scaled_range[:, None], len(pump_may_stop), axis=1)
        pump = names_of(model.layout.inputs).index("pump_flow_kg_s")
        cold_samples = rollout.sample_of[rollout.signals["superheat_K"] < -model.plant.condenser.subcooling_K]
        lower[pump_may_stop, pump] = 0
        lower[cold_samples, pump] = upper[cold_samples, pump] = 0
        return lower, upper


def _geometric(ends: tuple[float, float], progress: float) -> float:
    """Interpolate geometrically, from the first value at a progress of 0 to the second at 1."""
    first, last = ends
    return first ** (1 - progress) * last**progress
