"""The search for the foresight optimum, by direct collocation with multiple starts and mesh refinement.

It maximises a scenario's net energy, under the policy of flexible superheat (FSH) or of minimal superheat (MSH). The
problem is not convex, so the optimum is a local one. For each initial guess in turn, until one succeeds, the search

1. solves the whole problem with IPOPT, with a penalty on input moves that makes it converge reliably;
2. polishes that solution, with almost no such penalty;
3. replays the commands on the simulator, which must confirm the net power and the constraints;
4. failing that, solves for more accurate dynamics, if need be on finer grids, and replays again.

If no guess succeeds, the result is the status `infeasible` or `failed`; or, for FSH, the best feasible command
sequence of all guesses and solves. `tuning.py` explains the constants, and docs/bound.md the statuses.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nmpc_orc.optimal.bound.budget import Budget, OutOfTimeError
from nmpc_orc.optimal.bound.guesses import Guesser, NoGuessError
from nmpc_orc.optimal.bound.infeasibility import Infeasibility, first_infeasibility
from nmpc_orc.optimal.bound.objectives import energy_weights, tracking_weights, with_strict_penalties
from nmpc_orc.optimal.bound.optimum import Optimum, OptimumStatus, Policy
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.transcription import Guess, Solution, Transcription
from nmpc_orc.optimal.bound.tuning import TUNING, IpoptSettings
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.problem.weights import Weights
from nmpc_orc.optimal.violations import first_breach
from nmpc_orc.plant.components.machine import SPEED
from nmpc_orc.plant.signals import by_name, names_of
from nmpc_orc.scenarios.scenario import Scenario
from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.support.cache import cached
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term, term

MAX_SAMPLES = 20_000
"""The size of the largest problem that is attempted. Time and memory grow with the number of samples."""
_RUN = "closed-loop run"
"""The name of a guess that comes from a run, in `Optimum.guesses_W`."""


class Found(NamedTuple):
    """The result of a search: its record, and the simulator's trajectory if there are feasible inputs."""

    optimum: Optimum
    trajectory: Trajectory | None = None

    @property
    def power_W(self) -> float:
        """The net power, or minus infinity if there is none, so that results can be ranked by it."""
        return -math.inf if self.optimum.net_power_W is None else self.optimum.net_power_W


def solve_optimum(
    problem: Problem, start_from: Trajectory | None = None, budget: Budget | None = None
) -> Found:
    """Return the problem's optimum, from the cache if it is there.

    `start_from` is a closed-loop run, which is tried as a guess before the usual ones.
    """
    if problem.policy is Policy.MSH:
        is_limited = any(map(problem.case.scenario.limits, problem.case.model.layout.timed_limits))
        policy = Policy.MSH_BAND if is_limited else Policy.MSH_TWO_STEP
        problem = dataclasses.replace(problem, policy=policy)
    guess = None if start_from is None else _guess_from(problem.case, start_from)
    return cached(
        "bounds",
        (problem.key, guess),
        lambda: _BoundSearch(problem, budget or Budget()).run(guess),
        keep=lambda found: found.optimum.is_settled,
    )


def check_size(scenario: Scenario, sample_time_s: float) -> None:
    """Raise an `InputError` if the scenario is too long for its optimum to be attempted."""
    if scenario.duration_s / sample_time_s > MAX_SAMPLES:
        raise InputError(
            f"The optimum of '{scenario.name}' would have over {MAX_SAMPLES} samples. "
            f"Use a window ({log_term('start_s')} and {log_term('end_s')}), "
            f"a longer sample time, or {term(bound=False)}."
        )


def _guess_from(case: Case, run: Trajectory) -> Guess:
    """Convert a run to a guess, whose input k acts from time k - 1 to time k. In a run it acts from time k on."""
    layout = case.model.layout
    states = np.vstack([case.steady_start.state, run.table(layout.State._fields)[1:]])
    inputs = np.vstack([case.steady_start.inputs, run.table(layout.Inputs._fields)[:-1]])
    return Guess(run["time_s"], states, inputs)


class _BoundSearch:
    """One search. Finer grids and stricter penalties, once they were needed, stay for the guesses that follow."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        """Transcribe the problem on its first grid."""
        self._problem = problem
        self._case = problem.case
        self._budget = budget
        self._samples_s = problem.samples_s
        # One element cannot follow the exhaust over a long sample, so that is divided where the exhaust has detail.
        extra_edges_s = np.zeros(0)
        if problem.sample_time_s > TUNING.long_sample_s:
            extra_edges_s = np.unique(
                TUNING.element_s * np.round(self._case.scenario.time_s / TUNING.element_s)
            )
        self._nlp = Transcription(problem, self._samples_s, extra_edges_s, budget)
        self._refinements = 0
        self._least_speed_move_weight = 0.0
        self._has_strict_penalties = False
        self._outcome = problem.outcome(OptimumStatus.FAILED)
        self._fallback_commands = [np.tile(problem.playback().positions, (len(self._samples_s) - 1, 1))]
        """The command sequences of all guesses and solves so far. The first holds the initial inputs."""
        self._infeasibilities: list[Infeasibility] = []
        self._failure = ""
        """A sentence on the latest failure, other than a solution that violates a constraint."""

    def run(self, given: Guess | None) -> Found:
        """Try the `given` guess and then the usual ones, and return the best result that there is."""
        try:
            for name, guess in self._guesses(given):
                if found := self._optimum_from(name, guess):
                    return found
                if len(self._infeasibilities) >= TUNING.infeasible_guesses:
                    break
        except NoGuessError as error:
            if error.infeasibility:
                self._infeasibilities.append(error.infeasibility)
            self._failure = str(error)
        except OutOfTimeError:
            self._infeasibilities = []  # A search that was cut short cannot call the problem infeasible.
            self._failure = f"The time limit of {self._budget.limit_s:g} s ran out."
        found = self._best_fallback() or self._infeasible_or_failed()
        found.optimum.solves = [] if found.optimum.is_settled else self._budget.log
        return found

    def _guesses(self, given: Guess | None) -> Iterator[tuple[str, Guess]]:
        if given:
            yield _RUN, given
        yield from Guesser(self._nlp).guesses()

    def _optimum_from(self, name: str, guess: Guess) -> Found | None:
        """Return the optimum that a guess leads to, if the simulator confirms it."""
        self._fallback_commands.append(self._nlp.commands_of(guess))
        solution = self._solve(
            guess, TUNING.move_weight, TUNING.from_run if name == _RUN else TUNING.from_guess
        )
        if not solution.converged:
            solution = self._solve(guess, TUNING.move_weight, TUNING.retry)
        if (
            solution.converged
            and first_infeasibility(self._case, solution)
            and not self._has_strict_penalties
        ):
            # The penalty on the slacks may be too small to be exact, so raise it.
            self._has_strict_penalties = True
            solution = self._solve(solution.guess, TUNING.move_weight, TUNING.from_guess)
        self._outcome.guesses_W[name] = solution.net_power_W if solution.converged else None
        if not solution.converged:
            self._failure = f"IPOPT did not converge ({solution.solver_status})."
            return None
        if infeasibility := first_infeasibility(self._case, solution):
            self._infeasibilities.append(infeasibility)
            return None
        polished = self._solve(solution, TUNING.polish_move_weight, TUNING.polish)
        if polished.converged and (found := self._confirmed(polished)):
            return found
        if self._case.model.plant.machine.flow_follows_speed:
            return self._smooth_until_confirmed(solution)
        return self._refine_until_confirmed(solution)

    def _smooth_until_confirmed(self, solution: Solution) -> Found | None:
        """Penalise the speed's moves ever more, until the replay agrees. If it never does, refine the mesh.

        After a jump of a speed that sets the flow, the outlet moves faster than a mesh of practical size resolves.
        """
        for weight in TUNING.smoothing_speed_move_weights:
            self._least_speed_move_weight = weight
            smoothed = self._solve(solution.guess, TUNING.move_weight, TUNING.smoothing)
            if smoothed.converged:
                solution = smoothed
                if found := self._confirmed(solution):
                    return found
        return self._refine_until_confirmed(solution)

    def _refine_until_confirmed(self, start: Guess | Solution) -> Found | None:
        """Solve with small defects, and bisect the mesh until the replay agrees, IPOPT fails or the limit is met."""
        while (solution := self._solve(start, TUNING.move_weight, TUNING.accurate_dynamics)).converged:
            if (found := self._confirmed(solution)) or self._refinements == TUNING.max_refinements:
                return found
            edges_s = self._nlp.edges_s
            halved_s = np.union1d(edges_s, (edges_s[:-1] + edges_s[1:]) / 2)
            self._nlp = Transcription(self._problem, self._samples_s, halved_s, self._budget)
            self._refinements += 1
            start = solution.guess
        return None

    def _solve(self, start: Guess | Solution, move_weight: float, settings: IpoptSettings) -> Solution:
        """Solve the whole problem once under its policy, and keep the commands as a fallback."""
        nlp, policy = self._nlp, self._problem.policy
        if self._problem.precise:
            settings = dataclasses.replace(
                settings,
                last_barrier=settings.last_barrier / TUNING.precise_barrier_divisor,
                stall_gain=settings.stall_gain / TUNING.precise_stall_divisor,
                max_iterations=TUNING.long_solve_iterations,
            )
        energy = self._penalised(energy_weights(nlp, policy, move_weight))
        if policy is Policy.MSH_TWO_STEP:
            tracking = self._penalised(tracking_weights(nlp, policy, move_weight))
            solution = self._solve_in_two_steps(tracking, energy, start, settings)
        else:
            solution = nlp.solve(energy, start, settings)
        self._fallback_commands.append(solution.commands)
        return solution

    def _penalised(self, weights: Weights) -> Weights:
        speed_weight = max(weights.moves[SPEED.name], self._least_speed_move_weight)
        weights = weights._replace(moves={**weights.moves, SPEED.name: speed_weight})
        return with_strict_penalties(self._nlp, weights) if self._has_strict_penalties else weights

    def _solve_in_two_steps(
        self, tracking: Weights, energy: Weights, start: Guess | Solution, settings: IpoptSettings
    ) -> Solution:
        """Track the minimum superheat. Then fix the pump and the valve, and maximise energy by the other inputs."""
        # The two steps are different problems, so neither can use the other's multipliers. The tracking cost is
        # nearly flat, so the solves must not stop early for lack of progress.
        settings = dataclasses.replace(
            settings,
            first_barrier=TUNING.from_guess.first_barrier,
            max_iterations=TUNING.long_solve_iterations,
            stall_gain=0.0,
        )
        first = self._nlp.solve(tracking, start.guess if isinstance(start, Solution) else start, settings)
        if not first.converged:
            return first
        inputs = names_of(self._case.model.layout.inputs)
        # NaN marks an input that stays free.
        fixed = first.commands * by_name(inputs, {"pump_flow_kg_s": 1, "bypass_valve": 1}, np.nan)
        return self._nlp.solve(energy, first.guess, settings, fixed)

    def _confirmed(self, solution: Solution) -> Found | None:
        """Return the solution as the optimum if its replay is feasible and gives the same net power."""
        found, objection = self._replay(solution.commands, OptimumStatus.OPTIMAL)
        reference_W = max(abs(found.power_W), TUNING.min_replay_power * self._case.model.power_scale_W)
        if objection or abs(found.power_W - solution.net_power_W) > TUNING.replay_tolerance * reference_W:
            self._failure = (
                f"The simulator does not confirm the optimum: {objection or 'its net power differs'}."
            )
            self._budget.log.append(self._failure)
            return None
        found.optimum.optimizer_net_power_W = solution.net_power_W
        return found

    def _replay(self, commands: np.ndarray, status: OptimumStatus) -> tuple[Found, str | None]:
        """Simulate the commands. Return the result, and why it is infeasible or else None."""
        problem = self._problem
        playback = problem.playback()
        before_J = playback.trajectory()["net_energy_J"][-1]
        trajectory = playback.replay(self._samples_s, commands).trajectory()
        power_W = float((trajectory["net_energy_J"][-1] - before_J) / np.ptp(self._samples_s))
        found = Found(dataclasses.replace(self._outcome, status=status, net_power_W=power_W), trajectory)
        if playback.trip:
            return found, playback.trip.cause
        return found, first_breach(
            trajectory, self._case.model, problem.announced, problem.start_s, problem.waived
        )

    def _best_fallback(self) -> Found | None:
        """Return the best of the fallback commands that is feasible on the simulator, if any is."""
        # A replay cannot tell whether commands follow an MSH policy.
        if self._problem.policy is not Policy.FSH:
            return None
        self._budget.on_solve()
        self._outcome.message = f"No optimum was reached. {self._failure}".strip()
        replays = (self._replay(commands, OptimumStatus.BEST_KNOWN) for commands in self._fallback_commands)
        feasible = (found for found, objection in replays if not objection)
        return max(feasible, key=lambda found: found.power_W, default=None)

    def _infeasible_or_failed(self) -> Found:
        """Return the result of a search without feasible inputs. It names the latest time that any try reached."""
        if not self._infeasibilities:
            return Found(dataclasses.replace(self._outcome, message=self._failure))
        time_s, constraints = max(self._infeasibilities)
        message = f"No inputs were found that keep the {constraints} at {time_s:g} s."
        return Found(dataclasses.replace(self._outcome, status=OptimumStatus.INFEASIBLE, message=message))
