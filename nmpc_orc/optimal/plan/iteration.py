"""Better and better courses: the stand-bys and the commands are improved in turn, under ever firmer limits."""

from collections.abc import Iterator

import numpy as np

from nmpc_orc.optimal.bound.budget import Budget
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.plan.cost_function import Judge, Mode, Penalty
from nmpc_orc.optimal.plan.initial_commands import commands_of, with_bursts
from nmpc_orc.optimal.plan.linearisation import Improvement, improvement
from nmpc_orc.optimal.plan.rollout import Course, Driver
from nmpc_orc.plant.signals import by_name, names_of
from nmpc_orc.scenarios.trajectory import Trajectory

# From the first iteration to the last of those that firm the limits.
_FIRMNESS, _ROUNDING, _REACH = (5e-4, 0.2), (4.0, 0.7), (0.5, 0.12)
_FIRMING_ITERATIONS, _MAX_ITERATIONS = 28, 48
_FIRMING_SHARE = 0.7  # of the time limit, at most
_PUMP_FREE_UNTIL = 0.7  # of the firming: a pump held to its least flow would keep stand-bys from growing
_STALL, _STALL_ITERATIONS = 2e-4, 4
# Of the cost. Where one stretch gets worse, its damping rises and the next iteration mends it.
_SETBACK = 2e-3
_ATTEMPTS = 3
_HARM, _LEAD_S = 0.3, 40.0  # a rise in one sample's penalty, and how long before it commands are to blame
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1.0, 0.02, 100.0
_LEAST_SPEED_DAMPING = 0.3  # stands in for the curvature of the turbine's map


class Iteration:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.driver = problem, Driver(problem)
        self.judge = Judge(problem, self.driver.starts_engaged)
        inputs = names_of(self.driver.model.layout.inputs)
        self._least_damping = by_name(inputs, {"turbine_speed_rpm": _LEAST_SPEED_DAMPING}, _LEAST_DAMPING)
        self._damping = np.full((len(problem.samples_s) - 1, len(inputs)), _FIRST_DAMPING)
        self._last_step = np.zeros(self._damping.shape)

    def courses(self, run: Trajectory, budget: Budget) -> Iterator[Course]:
        own = commands_of(self.problem, run)
        bursting = with_bursts(self.problem, run, own)
        firsts = list(
            filter(None, map(self._held, [own] if np.array_equal(own, bursting) else [own, bursting]))
        )
        yield from firsts
        if not firsts:
            return
        course, costs = firsts[-1], []
        for iteration in range(_MAX_ITERATIONS):
            spent = 1 - budget.left_s() / budget.limit_s
            budget.share_done = max(iteration / _MAX_ITERATIONS, spent)
            progress = min(max(iteration / _FIRMING_ITERATIONS, spent / _FIRMING_SHARE), 1)
            course, cost = self._improved(course, progress)
            yield course
            costs += [cost] if progress == 1 else []
            if (earlier := costs[:-_STALL_ITERATIONS]) and min(earlier) - min(costs) < _STALL * abs(cost):
                return

    def _improved(self, course: Course, progress: float) -> tuple[Course, float]:
        firmness, rounding, reach = (
            a ** (1 - progress) * b**progress for a, b in (_FIRMNESS, _ROUNDING, _REACH)
        )
        judge, penalty = self.judge, Penalty(firmness, rounding)
        modes, cost = judge.schedule(course, penalty)
        room = self._room(course, may_stop=(modes == Mode.STAND_BY) | (progress < _PUMP_FREE_UNTIL))
        costs = judge.costs(course, modes, penalty)
        change, shares = (
            improvement(self.driver, course, costs, self._damping, room, reach),
            np.ones(len(modes)),
        )
        for attempt in range(_ATTEMPTS):
            blamed, new_cost = np.ones(len(modes), bool), np.inf
            if trial := self._changed(course, change, shares, room):
                harm = np.bincount(
                    course.sample_of, judge.costs(trial, modes, penalty).penalties - costs.penalties
                )
                blamed, new_cost = self._leading_to(harm > _HARM), judge.schedule(trial, penalty)[1]
            self._damping[blamed] *= 3
            if trial and new_cost < cost + _SETBACK * abs(cost):
                self._adapt_damping(trial.commands - course.commands)
                return trial, new_cost
            shares[blamed if blamed.any() and attempt == 0 else slice(None)] /= 4
        return course, cost

    def _adapt_damping(self, step: np.ndarray) -> None:
        """A command that turns back has overshot, and one that goes on could go faster."""
        factors = np.where(step * self._last_step < 0, 1.5, 0.6)
        self._damping, self._last_step = (
            np.clip(self._damping * factors, self._least_damping, _MOST_DAMPING),
            step,
        )

    def _leading_to(self, is_harmed: np.ndarray) -> np.ndarray:
        """The samples shortly before those."""
        samples_s, counts = self.problem.samples_s, np.append(0, is_harmed.cumsum())
        return (
            counts[np.searchsorted(samples_s, samples_s[:-1] + _LEAD_S).clip(max=len(is_harmed))]
            > counts[:-1]
        )

    def _held(self, commands: np.ndarray) -> Course | None:
        return self.driver.drive(lambda sample, _: commands[sample] / self.driver.spans)

    def _changed(
        self, course: Course, change: Improvement, shares: np.ndarray, room: np.ndarray
    ) -> Course | None:
        def law(sample: int, start: np.ndarray) -> np.ndarray:
            step = shares[sample] * change.steps[sample] + change.gains[sample] @ (
                start - course.starts[sample]
            )
            return np.clip(course.commands[sample] + step, *room[:, sample])

        return self.driver.drive(law)

    def _room(self, course: Course, may_stop: np.ndarray) -> np.ndarray:
        """The pump must stop while the evaporator is colder than its feed, or the ideal condenser would warm it."""
        model = self.driver.model
        room = np.repeat((model.input_bounds / self.driver.spans)[:, None], len(may_stop), axis=1)
        low, high = (model.layout.Inputs(*ends.T).pump_flow_kg_s for ends in room)
        cold = course.sample_of[course.signals["superheat_K"] < -model.plant.condenser.subcooling_K]
        low[may_stop] = low[cold] = high[cold] = 0
        return room
