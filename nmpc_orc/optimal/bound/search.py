"""The foresight optimum: solved from several guesses, then replayed on the simulator."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.optimal.bound.guesses import DeadEndError, Guesser
from nmpc_orc.optimal.bound.objectives import FREE, SMOOTH, insistent, policy_weights, tracking_weights
from nmpc_orc.optimal.bound.optimum import Optimum, OptimumStatus, Policy
from nmpc_orc.optimal.bound.shortfall import Shortfall, first_shortfall
from nmpc_orc.optimal.bound.staged_solver import Effort
from nmpc_orc.optimal.bound.transcription import Guess, Solution, Transcription
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.violations import broken_limits, violations
from nmpc_orc.plant.signals import by_name, names_of
from nmpc_orc.scenarios.scenario import Scenario
from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.support.cache import cached
from nmpc_orc.support.digests import source_digest
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term, term

MAX_SAMPLES = 20_000
REPLAY_TOLERANCE = 2e-4

_ROUGH = Effort(last_barrier=1e-3, max_iterations=80)
_FINISH = Effort(first_barrier=1e-3)
_POLISH = Effort(first_barrier=1e-5, max_iterations=100)
_SAME_POINT = 0.02  # in scaled variables
_MAX_REFINEMENTS = 2


class Found(NamedTuple):
    optimum: Optimum
    trajectory: Trajectory | None = None


def solve_optimum(
    case: Case,
    policy: Policy,
    sample_time_s: float,
    start_from: Trajectory | None = None,
    on_solve: Callable[[], None] = lambda: None,
) -> Found:
    """Cached by content. `start_from`, a closed-loop run, replaces the usual guesses unless it leads nowhere."""
    scenario = case.scenario
    if policy is Policy.MSH:
        policy = Policy.MSH_BAND if scenario.power_limits else Policy.MSH_TWO_STEP
    guess = None if start_from is None else guess_from(case, start_from)
    problem = (case.model.key, case.steady_start.state, case.steady_start.inputs, case.conditions.actuators)
    exhaust = (scenario.time_s, scenario.mass_flow_kg_s, scenario.temperature_K, scenario.power_limits)
    code = (source_digest("optimal", "scenarios"), ca.__version__)
    return cached(
        "bounds",
        (problem, exhaust, policy, float(sample_time_s), guess, code),
        lambda: _Search(case, policy, sample_time_s, on_solve).run(guess),
        keep=lambda found: found.optimum.status is not OptimumStatus.FAILED,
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
    states, inputs = (
        np.column_stack([trajectory[one.name] for one in kind]) for kind in (layout.states, layout.inputs)
    )
    # A guess holds the inputs that led up to each time; a trajectory, those that follow it.
    states, inputs = np.vstack([start.state, states[1:]]), np.vstack([start.inputs, inputs[:-1]])
    return Guess(trajectory["time_s"], states, inputs)


class _Search:
    def __init__(
        self, case: Case, policy: Policy, sample_time_s: float, on_solve: Callable[[], None]
    ) -> None:
        self.case, self.policy, self.on_solve = case, policy, on_solve
        self.outcome = Optimum(OptimumStatus.FAILED, policy, sample_time_s)
        self.samples_s = case.scenario.sample_times(sample_time_s)
        # Long samples get elements of 2 s wherever the exhaust has that much detail.
        detail_s = np.unique(2 * np.round(case.scenario.time_s / 2)) if sample_time_s > 3 else np.zeros(0)
        self.nlp = Transcription(case, self.samples_s, detail_s)
        self.insisting = False

    def run(self, given: Guess | None) -> Found:
        guesser = Guesser(self.nlp, self.policy, self.on_solve)
        rounds: tuple[Callable[[], dict[str, Solution]], ...] = (
            lambda: self._solve_each({"closed-loop run": given} if given else {}),
            lambda: self._solve_each(guesser.usual()),
            lambda: {"long foresight": self._solve(guesser.patient(), SMOOTH, _FINISH)},
        )
        solutions: dict[str, Solution] = {}
        try:
            for solve in rounds:
                if not any(found.converged for found in solutions.values()):
                    solutions |= solve()
        except DeadEndError as end:
            return self._infeasible(end.shortfall) if end.shortfall else self._failed(str(end))
        reached = {name: found.net_power_W if found.converged else None for name, found in solutions.items()}
        self.outcome = dataclasses.replace(self.outcome, guesses_W=reached)
        converged = [found for found in solutions.values() if found.converged]
        if not converged:
            statuses = ", ".join(sorted({found.solver_status for found in solutions.values()}))
            return self._failed(f"IPOPT converged from no guess ({statuses}). Try a shorter window.")
        if all(first_shortfall(self.case, found) for found in converged):
            self.insisting = True  # a limit may have been broken by choice
            again = self._solve(converged[0].guess, SMOOTH, Effort())
            converged = [again] if again.converged else converged
        shortfalls = [first_shortfall(self.case, found) for found in converged]
        if all(shortfalls):
            return self._infeasible(max(filter(None, shortfalls)))
        feasible = (found for found, shortfall in zip(converged, shortfalls, strict=True) if not shortfall)
        best = max(feasible, key=lambda found: found.net_power_W)
        polished = self._solve(best, FREE, _POLISH)
        if polished.converged and (found := self._replay(polished, FREE)).trajectory:
            return found
        return self._replay(best, SMOOTH)

    def _solve_each(self, guesses: dict[str, Guess]) -> dict[str, Solution]:
        """Guesses that have met on the central path end at the same optimum, so the rest is solved once."""
        if self.policy is Policy.MSH_TWO_STEP:
            return {name: self._solve(guess, SMOOTH, Effort()) for name, guess in guesses.items()}
        solutions: dict[str, Solution] = {}
        followed: dict[str, np.ndarray] = {}
        for name, guess in guesses.items():
            rough = self._solve(guess, SMOOTH, _ROUGH)
            point = rough.iterate.variables
            if met := [other for other, at in followed.items() if np.abs(at - point).max() < _SAME_POINT]:
                solutions[name], self.outcome.guesses_met[name] = solutions[met[0]], met[0]
                continue
            solutions[name] = self._solve(rough, SMOOTH, _FINISH) if rough.converged else rough
            if solutions[name].converged:
                followed[name] = point
        return solutions

    def _solve(self, start: Guess | Solution, moves: float, effort: Effort) -> Solution:
        self.on_solve()
        nlp = self.nlp
        weights, tracking = (kind(nlp, self.policy, moves) for kind in (policy_weights, tracking_weights))
        if self.insisting:
            weights, tracking = insistent(nlp, weights), insistent(nlp, tracking)
        if self.policy is not Policy.MSH_TWO_STEP:
            return nlp.solve(weights, start, effort=effort)
        # The two steps are different problems: neither can use the other's multipliers.
        guess = start.guess if isinstance(start, Solution) else start
        first = nlp.solve(tracking, guess)
        held = by_name(
            names_of(self.case.model.layout.inputs), {"pump_flow_kg_s": 1, "bypass_valve": 1}, np.nan
        )
        return nlp.solve(weights, first.guess, first.commands * held) if first.converged else first

    def _replay(self, solution: Solution, moves: float) -> Found:
        """Simulate a solution. Where the simulator disagrees, halve the elements and solve again."""
        for refinement in range(_MAX_REFINEMENTS + 1):
            playback = self.case.playback().replay(self.samples_s, solution.commands)
            trajectory = playback.trajectory()
            power = float(trajectory["net_energy_J"][-1] / self.case.scenario.duration_s)
            objection = playback.trip.cause if playback.trip else self._objection(trajectory, power, solution)
            if objection is None:
                powers: dict[str, Any] = {"net_power_W": power, "optimizer_net_power_W": solution.net_power_W}
                return Found(
                    dataclasses.replace(self.outcome, status=OptimumStatus.OPTIMAL, **powers), trajectory
                )
            if refinement < _MAX_REFINEMENTS:
                edges = self.nlp.edges_s
                self.nlp = Transcription(
                    self.case, self.samples_s, np.union1d(edges, (edges[:-1] + edges[1:]) / 2)
                )
                if not (solution := self._solve(solution.guess, moves, _FINISH)).converged:
                    break
        return self._failed(
            f"The simulator does not confirm the optimum: {objection}. Try a shorter sample time."
        )

    def _objection(self, replayed: Trajectory, power_W: float, solution: Solution) -> str | None:
        model = self.case.model
        for label, time_s in broken_limits(model, violations(replayed, model, limits_announced=True)).items():
            return f"the {label} is broken at {time_s:g} s"
        allowed = REPLAY_TOLERANCE * max(abs(power_W), 0.1 * model.power_scale_W)
        return "its net power differs" if abs(power_W - solution.net_power_W) > allowed else None

    def _infeasible(self, shortfall: Shortfall) -> Found:
        message = f"No inputs were found that keep the {shortfall.limit} at {shortfall.time_s:g} s."
        return Found(dataclasses.replace(self.outcome, status=OptimumStatus.INFEASIBLE, message=message))

    def _failed(self, message: str) -> Found:
        return Found(dataclasses.replace(self.outcome, message=message))
