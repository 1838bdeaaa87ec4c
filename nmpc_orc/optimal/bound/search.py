"""The foresight optimum: solved from a guess, then replayed on the simulator."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nmpc_orc.optimal.bound.budget import Budget, OutOfTimeError
from nmpc_orc.optimal.bound.guesses import DeadEndError, Guesser
from nmpc_orc.optimal.bound.infeasibility import Shortfall, first_shortfall
from nmpc_orc.optimal.bound.objectives import FREE, SMOOTH, insistent, policy_weights, tracking_weights
from nmpc_orc.optimal.bound.optimum import Optimum, OptimumStatus, Policy
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.staged_solver import Effort
from nmpc_orc.optimal.bound.transcription import Guess, Solution, Transcription
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.violations import first_breach
from nmpc_orc.plant.signals import by_name, names_of
from nmpc_orc.scenarios.scenario import Scenario
from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.support.cache import cached
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term, term

MAX_SAMPLES = 20_000
REPLAY_TOLERANCE = 2e-4

_EXPLORE = Effort()
"""Its large first barrier draws different guesses onto one path, and lets superheat peaks form."""
_NEARBY = Effort(first_barrier=1e-4)
"""From a run, which may lie nearer to a better optimum than that path leads to."""
_CAUTIOUS = Effort(first_barrier=1e-3, damping=2.0, line_search=True)
_POLISH = Effort(first_barrier=3e-6, last_barrier=3e-6, max_iterations=60, stall=1e-5)
_SETTLE = Effort(first_barrier=1e-4, last_barrier=1e-5, largest_defect=0.01, damping=5.0)
_MAX_REFINEMENTS = 2
_RUN = "closed-loop run"


class Found(NamedTuple):
    optimum: Optimum
    trajectory: Trajectory | None = None

    @property
    def power_W(self) -> float:
        return -math.inf if self.optimum.net_power_W is None else self.optimum.net_power_W


def solve_optimum(
    problem: Problem, start_from: Trajectory | None = None, budget: Budget | None = None
) -> Found:
    """Cached by content. `start_from`, a closed-loop run, comes before the usual guesses."""
    if problem.policy is Policy.MSH:
        is_limited = any(map(problem.case.scenario.limits, problem.case.model.layout.timed_limits))
        policy = Policy.MSH_BAND if is_limited else Policy.MSH_TWO_STEP
        problem = dataclasses.replace(problem, policy=policy)
    guess = None if start_from is None else guess_from(problem.case, start_from)
    return cached(
        "bounds",
        (problem.key, guess),
        lambda: _Search(problem, budget or Budget()).run(guess),
        keep=lambda found: found.optimum.is_settled,
    )


def check_size(scenario: Scenario, sample_time_s: float) -> None:
    if scenario.duration_s / sample_time_s > MAX_SAMPLES:
        raise InputError(
            f"The optimum of '{scenario.name}' would have over {MAX_SAMPLES} samples. "
            f"Use a window ({log_term('start_s')} and {log_term('end_s')}), "
            f"a longer sample time, or {term(bound=False)}."
        )


def guess_from(case: Case, trajectory: Trajectory) -> Guess:
    layout, start = case.model.layout, case.steady_start
    states, inputs = (trajectory.table(kind._fields) for kind in (layout.State, layout.Inputs))
    # A guess holds the inputs that led up to each time; a trajectory, those that follow it.
    states, inputs = np.vstack([start.state, states[1:]]), np.vstack([start.inputs, inputs[:-1]])
    return Guess(trajectory["time_s"], states, inputs)


class _Search:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.case, self.budget = problem, problem.case, budget
        sample_s, scenario = problem.sample_time_s, problem.case.scenario
        self.outcome = problem.outcome(OptimumStatus.FAILED)
        self.samples_s = problem.samples_s
        # Long samples get elements of 2 s wherever the exhaust has that much detail.
        detail_s = np.unique(2 * np.round(scenario.time_s / 2)) if sample_s > 3 else np.zeros(0)
        self.nlp = Transcription(problem, self.samples_s, detail_s, budget)
        self.insisting, self.refinements = False, 0
        self.plans = [np.tile(problem.playback().positions, (len(self.samples_s) - 1, 1))]
        """Commands met on the way, to fall back on."""
        self.shortfalls: list[Shortfall] = []
        self.obstacle = ""

    def run(self, given: Guess | None) -> Found:
        try:
            for name, guess in self._guesses(given):
                if found := self._descend(name, guess):
                    return found
                if len(self.shortfalls) > 1:
                    break
        except DeadEndError as end:
            self.shortfalls += [end.shortfall] if end.shortfall else []
            self.obstacle = str(end)
        except OutOfTimeError:
            self.shortfalls, self.obstacle = [], f"The time limit of {self.budget.limit_s:g} s ran out."
        found = self._best_plan() or self._nothing()
        found.optimum.solves = [] if found.optimum.is_settled else self.budget.log
        return found

    def _guesses(self, given: Guess | None) -> Iterator[tuple[str, Guess]]:
        if given:
            yield _RUN, given
        yield from Guesser(self.nlp).guesses()

    def _descend(self, name: str, guess: Guess) -> Found | None:
        """The optimum that a guess leads to, if the simulator confirms it."""
        self.plans.append(self.nlp.commands_of(guess))
        solution = self._solve(guess, SMOOTH, _NEARBY if name == _RUN else _EXPLORE)
        if not solution.converged:
            solution = self._solve(guess, SMOOTH, _CAUTIOUS)
        if solution.converged and first_shortfall(self.case, solution) and not self.insisting:
            self.insisting = True  # a limit may have been broken by choice
            solution = self._solve(solution.guess, SMOOTH, _EXPLORE)
        self.outcome.guesses_W[name] = solution.net_power_W if solution.converged else None
        if not solution.converged:
            self.obstacle = f"IPOPT did not converge ({solution.solver_status})."
            return None
        if shortfall := first_shortfall(self.case, solution):
            self.shortfalls.append(shortfall)
            return None
        polished = self._solve(solution, FREE, _POLISH)
        if polished.converged and (found := self._confirmed(polished)):
            return found
        start: Guess | Solution = solution
        while (solution := self._solve(start, SMOOTH, _SETTLE)).converged:
            if (found := self._confirmed(solution)) or self.refinements == _MAX_REFINEMENTS:
                return found
            edges_s = np.union1d(self.nlp.edges_s, (self.nlp.edges_s[:-1] + self.nlp.edges_s[1:]) / 2)
            self.nlp, start = (
                Transcription(self.problem, self.samples_s, edges_s, self.budget),
                solution.guess,
            )
            self.refinements += 1
        return None

    def _solve(self, start: Guess | Solution, moves: float, effort: Effort) -> Solution:
        nlp, policy = self.nlp, self.problem.policy
        weights, tracking = (kind(nlp, policy, moves) for kind in (policy_weights, tracking_weights))
        if self.problem.precise:
            effort = effort._replace(
                last_barrier=effort.last_barrier / 3, stall=effort.stall / 10, max_iterations=300
            )
        if self.insisting:
            weights, tracking = insistent(nlp, weights), insistent(nlp, tracking)
        if policy is not Policy.MSH_TWO_STEP:
            solution = nlp.solve(weights, start, effort=effort)
        else:
            # The two steps are different problems: neither can use the other's multipliers.
            effort = effort._replace(first_barrier=_EXPLORE.first_barrier, max_iterations=300, stall=0.0)
            solution = nlp.solve(
                tracking, start.guess if isinstance(start, Solution) else start, effort=effort
            )
            held = by_name(
                names_of(self.case.model.layout.inputs), {"pump_flow_kg_s": 1, "bypass_valve": 1}, np.nan
            )
            if solution.converged:
                solution = nlp.solve(weights, solution.guess, solution.commands * held, effort)
        self.plans.append(solution.commands)
        return solution

    def _confirmed(self, solution: Solution) -> Found | None:
        found, objection = self._replay(solution.commands, OptimumStatus.OPTIMAL)
        allowed_W = REPLAY_TOLERANCE * max(abs(found.power_W), 0.1 * self.case.model.power_scale_W)
        if objection or abs(found.power_W - solution.net_power_W) > allowed_W:
            self.obstacle = (
                f"The simulator does not confirm the optimum: {objection or 'its net power differs'}."
            )
            self.budget.log.append(self.obstacle)
            return None
        found.optimum.optimizer_net_power_W = solution.net_power_W
        return found

    def _replay(self, commands: np.ndarray, status: OptimumStatus) -> tuple[Found, str | None]:
        """What the simulator makes of the commands, and why they will not do."""
        playback, problem = self.problem.playback(), self.problem
        before_J = playback.trajectory()["net_energy_J"][-1]
        trajectory = playback.replay(self.samples_s, commands).trajectory()
        power_W = float((trajectory["net_energy_J"][-1] - before_J) / np.ptp(self.samples_s))
        found = Found(dataclasses.replace(self.outcome, status=status, net_power_W=power_W), trajectory)
        if playback.trip:
            return found, playback.trip.cause
        return found, first_breach(
            trajectory, self.case.model, problem.announced, problem.start_s, problem.waived
        )

    def _best_plan(self) -> Found | None:
        if self.problem.policy is not Policy.FSH:  # the simulator cannot tell whether a plan follows a policy
            return None
        self.budget.on_solve()
        self.outcome.message = f"No optimum was reached. {self.obstacle}".strip()
        replays = (self._replay(commands, OptimumStatus.BEST_KNOWN) for commands in self.plans)
        return max(
            (found for found, objection in replays if not objection),
            key=lambda found: found.power_W,
            default=None,
        )

    def _nothing(self) -> Found:
        if not self.shortfalls:
            return Found(dataclasses.replace(self.outcome, message=self.obstacle))
        time_s, limit = max(self.shortfalls)
        message = f"No inputs were found that keep the {limit} at {time_s:g} s."
        return Found(dataclasses.replace(self.outcome, status=OptimumStatus.INFEASIBLE, message=message))
