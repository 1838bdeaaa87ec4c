"""Starting guesses for the bound, from chains of short overlapping windows.

Their solutions obey the dynamics, which is what IPOPT needs most. On the way they show a scenario that no
inputs can hold, long before a full solve would.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from nmpc_orc.optimal.bound import objectives
from nmpc_orc.optimal.bound.infeasibility import Shortfall, borrowed_warming_K, first_shortfall, starvation
from nmpc_orc.optimal.bound.objectives import SMOOTH, firm, insistent
from nmpc_orc.optimal.bound.optimum import Policy
from nmpc_orc.optimal.bound.staged_solver import Effort
from nmpc_orc.optimal.bound.transcription import Guess, Solution, Transcription
from nmpc_orc.optimal.problem.stage import Weights

_WINDOW_S, _LONG_WINDOW_S = 24.0, 120.0
_COARSE_S = 4.0  # between the first guess's moves
_CALM = 3.0  # the penalty on a guess's moves
_MEMORY_S = 300.0  # heat stored longer ago than this has left the wall
_PATIENCE = 3  # windows in a row that break a limit or do not converge
_HOPELESS_WARMING_K = 1.0  # of the whole wall: far more than quicker moves could save
# Most iterations go into the last hundredths of a percent, which neither a guess nor a verdict needs.
_BRIEF = Effort(last_barrier=1e-2, max_iterations=40, stall=1e-3, largest_defect=0.03)
_FORGIVING = Effort(last_barrier=1e-4, max_iterations=100, largest_defect=0.01)

Objective = Callable[[Transcription, Policy, float], Weights]


class DeadEndError(Exception):
    """With a shortfall, the scenario is infeasible. Without, IPOPT could not get through it."""

    def __init__(self, message: str = "", shortfall: Shortfall | None = None) -> None:
        super().__init__(message)
        self.shortfall = shortfall


class Guesser:
    def __init__(self, whole: Transcription) -> None:
        self._whole, self._policy = whole, whole.problem.policy
        self._playback = whole.case.playback()
        self._hoarding: Guess | None = None
        two_step = self._policy is Policy.MSH_TWO_STEP
        self._aim = objectives.tracking_weights if two_step else objectives.policy_weights

    def guesses(self) -> Iterator[tuple[str, Guess]]:
        """Each is slower to make than the last, and is made only if that one leads nowhere."""
        samples_s = self._whole.samples_s
        yield "short foresight", self._chain(self._aim, self._coarse(samples_s), _WINDOW_S)
        if self._policy is not Policy.MSH_TWO_STEP:
            yield "low superheat", self._chain(objectives.low_superheat_weights, samples_s, _WINDOW_S)
        short = self._chain(self._aim, samples_s, _WINDOW_S)
        yield "long foresight", self._chain(self._aim, samples_s, _LONG_WINDOW_S, short)

    def _coarse(self, samples_s: np.ndarray) -> np.ndarray:
        """Fewer of them, but all those next to a change of limit."""
        every = np.arange(0, len(samples_s), max(1, round(_COARSE_S / self._whole.problem.sample_time_s)))
        changes_s = self._whole.problem.level_edges_s
        beside = np.append(
            np.searchsorted(samples_s, changes_s), np.searchsorted(samples_s, changes_s, "right") - 1
        )
        return samples_s[np.union1d(every, [*beside.clip(max=len(samples_s) - 1), len(samples_s) - 1])]

    def _chain(
        self, objective: Objective, samples_s: np.ndarray, window_s: float, guess: Guess | None = None
    ) -> Guess:
        guess, troubled = guess or self._start(), 0
        for window in self._windows(samples_s, window_s):
            solution = self._solve_window(window, objective, guess)
            if not solution.converged and (coasted := self._coasted_through(guess, window.samples_s)):
                guess = coasted
                continue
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
        for window in self._windows(self._whole.samples_s, _WINDOW_S):
            solution = self._solve_window(window, objectives.hoarding_weights, guess)
            shortfall = first_shortfall(window.case, solution) if solution.converged else None
            if solution.converged:
                guess = _joined(guess, solution.guess)
            if solution.converged and not shortfall:
                troubled, first_broken = 0, None
            elif not solution.converged and (coasted := self._coasted_through(guess, window.samples_s)):
                guess = coasted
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
                effort=_FORGIVING,
            )
        if not solution.converged:
            return None
        if shortfall := first_shortfall(nlp.case, solution):
            raise DeadEndError(shortfall=shortfall)
        return _joined(guess, solution.guess)

    def _solve_window(self, nlp: Transcription, objective: Objective, guess: Guess) -> Solution:
        # The last window ended by spending its heat, which is no place to start from.
        sound = guess
        if guess.times_s[-1] < nlp.samples_s[-1]:
            sound = self._coasting(guess, nlp.samples_s, guess.at(nlp.samples_s[1:2]).inputs[0])
        weights = firm(nlp, objective(nlp, self._policy, _CALM))
        solution = nlp.solve(weights, sound, effort=_BRIEF)
        if solution.converged:
            return solution
        held = guess.at(nlp.samples_s[:1])
        solution = nlp.solve(weights, held, effort=_BRIEF._replace(damping=2.0, line_search=True))
        if solution.converged:
            return solution
        return nlp.solve(objectives.forgiving_weights(nlp, self._policy), held, effort=_FORGIVING)

    def _coasted_through(self, guess: Guess, samples_s: np.ndarray) -> Guess | None:
        """Where IPOPT cannot solve a window, the most pump flow that keeps the superheat may do for a guess."""
        low, high = self._whole.case.model.input_range
        held = low._make(guess.at(samples_s[1:2]).inputs[0])
        for flow in np.linspace(high.pump_flow_kg_s, low.pump_flow_kg_s, 9):
            coasted = self._coasting(guess, samples_s, np.array(held._replace(pump_flow_kg_s=flow)))
            if coasted.times_s[-1] > samples_s[-1] - 1e-6:
                pressure_Pa = self._whole.case.model.layout.State(*coasted.states.T).pressure_Pa
                is_warm = pressure_Pa.min() > self._whole.case.model.plant.limits.min_pressure_Pa
                return _joined(guess, coasted) if is_warm else None
        return None

    def _coasting(self, guess: Guess, samples_s: np.ndarray, command: np.ndarray) -> Guess:
        """From the guess at the first sample, with a command held for as long as superheat allows."""
        start, playback, model = guess.at(samples_s[:1]), self._playback, self._whole.case.model
        playback.restart(float(samples_s[0]), start.states[0], start.inputs[0])
        times_s, states = [start.times_s], [start.states]
        for until_s in samples_s[1:].tolist():
            playback.advance(command, until_s)
            if playback.trip or playback.outputs().superheat_K < model.plant.limits.min_superheat_K:
                break
            times_s.append(playback.latest[0])
            states.append(playback.latest[1])
        inputs = np.vstack([start.inputs, np.tile(command, (sum(map(len, times_s)) - 1, 1))])
        return Guess(np.concatenate(times_s), np.vstack(states), inputs)

    def _start(self) -> Guess:
        start = self._whole.problem.playback()
        return Guess(np.array([start.time_s]), np.array([start.state]), np.array([start.positions]))

    def _windows(self, samples_s: np.ndarray, window_s: float) -> Iterator[Transcription]:
        """Each reaches half-way into the next."""
        starts_s = np.arange(samples_s[0], samples_s[-1], window_s)
        for first in np.unique(np.searchsorted(samples_s, starts_s + 1e-9) - 1):
            last = np.searchsorted(samples_s, samples_s[first] + 1.5 * window_s)
            yield self._part(samples_s[first : max(last, first + 2) + 1])

    def _part(self, samples_s: np.ndarray) -> Transcription:
        whole = self._whole
        return Transcription(
            whole.problem, samples_s, np.setdiff1d(whole.edges_s, whole.samples_s), whole.budget
        )


def _joined(old: Guess, new: Guess) -> Guess:
    """The old one, where the new one has nothing to say."""
    before, after = old.times_s < new.times_s[0] - 1e-9, old.times_s > new.times_s[-1] + 1e-9
    pairs = zip(dataclasses.astuple(old), dataclasses.astuple(new), strict=True)
    return Guess(*(np.concatenate([outer[before], inner, outer[after]]) for outer, inner in pairs))
