"""Starting guesses for the bound, from chains of short overlapping windows.

Their solutions obey the dynamics, which is what IPOPT needs most. On the way they show a scenario that no
inputs can hold, long before a full solve would.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from nmpc_orc.optimal.bound import objectives
from nmpc_orc.optimal.bound.objectives import SMOOTH, firm, insistent
from nmpc_orc.optimal.bound.optimum import Policy
from nmpc_orc.optimal.bound.shortfall import Shortfall, borrowed_warming_K, first_shortfall, starvation
from nmpc_orc.optimal.bound.staged_solver import Effort
from nmpc_orc.optimal.bound.transcription import Guess, Solution, Transcription
from nmpc_orc.optimal.problem.stage import Weights

_WINDOW_S, _LONG_WINDOW_S = 24.0, 120.0
_MEMORY_S = 300.0  # heat stored longer ago than this has left the wall
_PATIENCE = 3  # windows in a row that break a limit or do not converge
_HOPELESS_WARMING_K = 1.0  # of the whole wall: far more than quicker moves could save
# Most iterations go into the last hundredths of a percent, which neither a guess nor a verdict needs.
_BRIEF = Effort(last_barrier=1e-3, max_iterations=60)
_FORGIVING = Effort(last_barrier=1e-4, max_iterations=100)

Objective = Callable[[Transcription, Policy, float], Weights]


class DeadEndError(Exception):
    """With a shortfall, the scenario is infeasible. Without, IPOPT could not get through it."""

    def __init__(self, message: str = "", shortfall: Shortfall | None = None) -> None:
        super().__init__(message)
        self.shortfall = shortfall


class Guesser:
    def __init__(self, whole: Transcription, policy: Policy, on_solve: Callable[[], None]) -> None:
        self._whole, self._policy, self._on_solve = whole, policy, on_solve
        self._hoarding: Guess | None = None

    def usual(self) -> dict[str, Guess]:
        aims = {
            "short foresight": objectives.policy_weights,
            "low superheat": objectives.low_superheat_weights,
        }
        if self._policy is Policy.MSH_TWO_STEP:
            aims = {"minimal superheat": objectives.tracking_weights}
        return {name: self._chain(objective, _WINDOW_S) for name, objective in aims.items()}

    def patient(self) -> Guess:
        """Slower to make, and so near the optimum that IPOPT has little room to stray."""
        two_step = self._policy is Policy.MSH_TWO_STEP
        objective = objectives.tracking_weights if two_step else objectives.policy_weights
        return self._chain(objective, _LONG_WINDOW_S, self._chain(objective, _WINDOW_S))

    def _chain(self, objective: Objective, window_s: float, guess: Guess | None = None) -> Guess:
        guess, troubled = guess or self._start(), 0
        for window in self._windows(window_s):
            solution = self._solve_window(window, objective, guess)
            kept = solution.converged and not first_shortfall(window.case, solution)
            if (troubled := 0 if kept else troubled + 1) >= _PATIENCE - 1:
                # Short foresight may have spent heat that is needed now. Take over from a plant that saved it.
                guess = self._hoard().until(window.samples_s[-1])
            elif solution.converged:
                guess = _joined(guess, solution.guess)
        return guess

    def _hoard(self) -> Guess:
        """Keep the wall as hot as the limits allow. A scenario that fails even so need not be solved."""
        if self._hoarding is not None:
            return self._hoarding
        guess, troubled, first_broken = self._start(), 0, None
        for window in self._windows(_WINDOW_S):
            solution = self._solve_window(window, objectives.hoarding_weights, guess)
            shortfall = first_shortfall(window.case, solution) if solution.converged else None
            if solution.converged:
                guess = _joined(guess, solution.guess)
            if solution.converged and not shortfall:
                troubled, first_broken = 0, None
            elif mended := self._mended(guess, window.samples_s[-1]):
                guess, troubled, first_broken = mended, 0, None
            else:
                troubled, first_broken = troubled + 1, first_broken or shortfall
            if troubled >= _PATIENCE:
                where = f"near {window.samples_s[-1]:g} s ({solution.solver_status})"
                first_broken = first_broken or starvation(window.case, guess, window.samples_s[-1])
                raise DeadEndError(f"IPOPT does not converge {where}.", first_broken)
        self._hoarding = guess
        return guess

    def _mended(self, guess: Guess, end_s: float) -> Guess | None:
        """Earlier action may keep a limit that a window broke. None if IPOPT cannot tell."""
        samples = self._whole.samples_s
        nlp = self._part(samples[(samples >= end_s - _MEMORY_S) & (samples <= end_s)])
        solution = nlp.solve(objectives.forgiving_weights(nlp, self._policy), guess, effort=_FORGIVING)
        starved = borrowed_warming_K(solution)[-1] > _HOPELESS_WARMING_K
        if solution.converged and not starved and first_shortfall(nlp.case, solution):
            # The forgiving weights themselves may be what breaks the limit.
            solution = nlp.solve(
                insistent(nlp, objectives.policy_weights(nlp, self._policy, SMOOTH)),
                solution.guess,
                effort=_BRIEF,
            )
        if not solution.converged:
            return None
        if shortfall := first_shortfall(nlp.case, solution):
            raise DeadEndError(shortfall=shortfall)
        return _joined(guess, solution.guess)

    def _solve_window(self, nlp: Transcription, objective: Objective, guess: Guess) -> Solution:
        solution = nlp.solve(firm(nlp, objective(nlp, self._policy, SMOOTH)), guess, effort=_BRIEF)
        if solution.converged:
            return solution
        # The last window may have ended by flooding the evaporator, which is no place to start from.
        held = guess.at(nlp.samples_s[:1])
        return nlp.solve(objectives.forgiving_weights(nlp, self._policy), held, effort=_FORGIVING)

    def _start(self) -> Guess:
        start = self._whole.case.steady_start
        return Guess(np.zeros(1), np.array([start.state]), np.array([start.inputs]))

    def _windows(self, window_s: float) -> Iterator[Transcription]:
        """Each reaches half-way into the next."""
        samples = self._whole.samples_s
        stride = max(1, round(window_s / samples[1]))
        for first in range(0, len(samples) - 1, stride):
            yield self._part(samples[first : first + stride + stride // 2 + 2])

    def _part(self, samples_s: np.ndarray) -> Transcription:
        self._on_solve()
        return Transcription(self._whole.case, samples_s, self._whole.edges_s)


def _joined(old: Guess, new: Guess) -> Guess:
    """The old one, where the new one has nothing to say."""
    before, after = old.times_s < new.times_s[0] - 1e-9, old.times_s > new.times_s[-1] + 1e-9
    pairs = zip(dataclasses.astuple(old), dataclasses.astuple(new), strict=True)
    return Guess(*(np.concatenate([outer[before], inner, outer[after]]) for outer, inner in pairs))
