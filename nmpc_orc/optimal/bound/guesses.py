"""Initial guesses for the bound, from a receding-horizon pass over the scenario in short, overlapping windows.

The windows' solutions obey the dynamics, which is what IPOPT needs most from a guess. The pass also shows that a
scenario is infeasible, long before a solve of the whole would. Where windows fail, there are three remedies:

- A *constant-input rollout* stands in for a window on which IPOPT does not converge.
- The *maximum-storage guess* is a pass that keeps the wall as hot as the constraints allow. It takes over where short
  foresight has spent heat that is needed later.
- If that pass fails too, *feasibility restoration* solves the last minutes as one problem. If even that violates a
  constraint, the scenario counts as infeasible.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from nmpc_orc.optimal.bound import objectives
from nmpc_orc.optimal.bound.infeasibility import (
    Infeasibility,
    first_infeasibility,
    lack_of_heat,
    missing_heat_K,
)
from nmpc_orc.optimal.bound.optimum import Policy
from nmpc_orc.optimal.bound.transcription import Guess, Solution, Transcription
from nmpc_orc.optimal.bound.tuning import TUNING
from nmpc_orc.optimal.problem.weights import Weights

Objective = Callable[[Transcription, Policy, float], Weights]
"""A function of `objectives.py` that makes a window's weights, given the policy and the penalty on moves."""


class NoGuessError(Exception):
    """No guess gets through the scenario. It is infeasible if there is an `infeasibility`, and else IPOPT failed."""

    def __init__(self, message: str = "", infeasibility: Infeasibility | None = None) -> None:
        super().__init__(message)
        self.infeasibility = infeasibility


class Guesser:
    """Makes the initial guesses for the transcription of a whole problem."""

    def __init__(self, whole: Transcription) -> None:
        self._whole = whole
        self._policy = whole.problem.policy
        self._playback = whole.case.playback()
        self._storage_guess: Guess | None = None
        is_two_step = self._policy is Policy.MSH_TWO_STEP
        self._objective = objectives.tracking_weights if is_two_step else objectives.energy_weights

    def guesses(self) -> Iterator[tuple[str, Guess]]:
        """Yield each guess with its name. Each takes longer to make than the one before, and is made only on demand."""
        samples_s = self._whole.samples_s
        spacing_s = TUNING.window_spacing_s
        yield "short foresight", self._receding_horizon(self._objective, self._coarse(samples_s), spacing_s)
        if self._policy is not Policy.MSH_TWO_STEP:
            yield (
                "low superheat",
                self._receding_horizon(objectives.low_superheat_weights, samples_s, spacing_s),
            )
        short = self._receding_horizon(self._objective, samples_s, spacing_s)
        yield (
            "long foresight",
            self._receding_horizon(self._objective, samples_s, TUNING.long_window_spacing_s, short),
        )

    def _coarse(self, samples_s: np.ndarray) -> np.ndarray:
        """Thin out the samples, but keep the last one and those on both sides of each change of a level."""
        stride = max(1, round(TUNING.coarse_sample_s / self._whole.problem.sample_time_s))
        changes_s = self._whole.problem.level_edges_s
        last = len(samples_s) - 1
        after = np.searchsorted(samples_s, changes_s)
        before = np.searchsorted(samples_s, changes_s, "right") - 1
        beside_changes = np.append(after, before).clip(max=last)
        return samples_s[np.union1d(np.arange(0, len(samples_s), stride), [*beside_changes, last])]

    def _receding_horizon(
        self, objective: Objective, samples_s: np.ndarray, spacing_s: float, guess: Guess | None = None
    ) -> Guess:
        """Solve the windows in turn, each from the state that those before it reached, and join their solutions."""
        guess = guess or self._start()
        failures = 0
        for window in self._windows(samples_s, spacing_s):
            solution = self._solve_window(window, objective, guess)
            if not solution.converged and (bridged := self._bridged(guess, window.samples_s)):
                guess = bridged
                continue
            is_feasible = solution.converged and not first_infeasibility(window.case, solution)
            failures = 0 if is_feasible else failures + 1
            if failures >= TUNING.failed_windows_to_store:
                guess = self._maximum_storage().until(window.samples_s[-1])
            elif solution.converged:
                guess = _spliced(guess, solution.guess)
        return guess

    def _maximum_storage(self) -> Guess:
        """Return the guess that keeps the wall as hot as it may be. Raise `NoGuessError` if even that fails."""
        if self._storage_guess is not None:
            return self._storage_guess
        guess = self._start()
        failures = 0
        earliest = None  # This is the first infeasibility among the present series of failures.
        for window in self._windows(self._whole.samples_s, TUNING.window_spacing_s):
            end_s = window.samples_s[-1]
            solution = self._solve_window(window, objectives.maximum_storage_weights, guess)
            infeasibility = first_infeasibility(window.case, solution) if solution.converged else None
            if solution.converged:
                guess = _spliced(guess, solution.guess)
            if solution.converged and not infeasibility:
                failures, earliest = 0, None
            elif not solution.converged and (bridged := self._bridged(guess, window.samples_s)):
                guess = bridged
            elif restored := self._restore_feasibility(guess, end_s):
                guess = restored
                failures, earliest = 0, None
            else:
                failures += 1
                earliest = earliest or infeasibility
            if failures >= TUNING.failed_windows_to_stop:
                message = f"IPOPT does not converge near {end_s:g} s ({solution.solver_status})."
                raise NoGuessError(message, earliest or lack_of_heat(window.case, guess, end_s))
        self._storage_guess = guess
        return guess

    def _restore_feasibility(self, guess: Guess, end_s: float) -> Guess | None:
        """Solve the minutes before `end_s` as one problem, since earlier action may keep what a window violated.

        Return the repaired guess, or None if IPOPT does not converge. Raise `NoGuessError` if a violation remains.
        """
        samples_s = self._whole.samples_s
        nlp = self._part(samples_s[(samples_s >= end_s - TUNING.restoration_span_s) & (samples_s <= end_s)])
        solution = nlp.solve(objectives.restoration_weights(nlp, self._policy), guess, TUNING.restoration)
        is_hopeless = missing_heat_K(solution)[-1] > TUNING.hopeless_missing_heat_K
        if solution.converged and not is_hopeless and first_infeasibility(nlp.case, solution):
            # The low penalties of the restoration may themselves be the cause of the violation.
            weights = objectives.energy_weights(nlp, self._policy, TUNING.move_weight)
            solution = nlp.solve(
                objectives.with_strict_penalties(nlp, weights), solution.guess, TUNING.restoration
            )
        if not solution.converged:
            return None
        if infeasibility := first_infeasibility(nlp.case, solution):
            raise NoGuessError(infeasibility=infeasibility)
        return _spliced(guess, solution.guess)

    def _solve_window(self, nlp: Transcription, objective: Objective, guess: Guess) -> Solution:
        """Solve one window, in up to three tries, each of which is slower and more robust than the one before."""
        start = guess
        if guess.times_s[-1] < nlp.samples_s[-1]:
            # The window before ended by spending its heat, so its end is a poor guess for what follows.
            start = self._constant_input_rollout(guess, nlp.samples_s, guess.at(nlp.samples_s[1:2]).inputs[0])
        weights = objectives.with_squared_penalty(nlp, objective(nlp, self._policy, TUNING.guess_move_weight))
        solution = nlp.solve(weights, start, TUNING.window)
        if solution.converged:
            return solution
        constant_state = guess.at(nlp.samples_s[:1])
        retry = dataclasses.replace(TUNING.window, damping=TUNING.window_retry_damping, line_search=True)
        solution = nlp.solve(weights, constant_state, retry)
        if solution.converged:
            return solution
        return nlp.solve(
            objectives.restoration_weights(nlp, self._policy), constant_state, TUNING.restoration
        )

    def _bridged(self, guess: Guess, samples_s: np.ndarray) -> Guess | None:
        """Extend a guess through a window by a rollout, at the highest constant pump flow that keeps the superheat.

        Return None if no flow keeps it, or if the pressure falls below its minimum at that flow.
        """
        model = self._whole.case.model
        low, high = model.input_range
        inputs = low._make(guess.at(samples_s[1:2]).inputs[0])
        for flow in np.linspace(high.pump_flow_kg_s, low.pump_flow_kg_s, TUNING.constant_flow_trials):
            rollout = self._constant_input_rollout(
                guess, samples_s, np.array(inputs._replace(pump_flow_kg_s=flow))
            )
            if rollout.times_s[-1] > samples_s[-1] - 1e-6:
                pressure_Pa = model.layout.State(*rollout.states.T).pressure_Pa
                return (
                    _spliced(guess, rollout)
                    if pressure_Pa.min() > model.plant.limits.min_pressure_Pa
                    else None
                )
        return None

    def _constant_input_rollout(self, guess: Guess, samples_s: np.ndarray, command: np.ndarray) -> Guess:
        """Simulate a constant command from the guess's state at the first sample, while the superheat holds."""
        start = guess.at(samples_s[:1])
        min_superheat_K = self._whole.case.model.plant.limits.min_superheat_K
        playback = self._playback
        playback.restart(float(samples_s[0]), start.states[0], start.inputs[0])
        times_s, states = [start.times_s], [start.states]
        for until_s in samples_s[1:].tolist():
            playback.advance(command, until_s)
            if playback.trip or playback.outputs().superheat_K < min_superheat_K:
                break
            times_s.append(playback.latest[0])
            states.append(playback.latest[1])
        inputs = np.vstack([start.inputs, np.tile(command, (sum(map(len, times_s)) - 1, 1))])
        return Guess(np.concatenate(times_s), np.vstack(states), inputs)

    def _start(self) -> Guess:
        """Return the guess that holds only the problem's initial state and inputs."""
        start = self._whole.problem.playback()
        return Guess(np.array([start.time_s]), np.array([start.state]), np.array([start.positions]))

    def _windows(self, samples_s: np.ndarray, spacing_s: float) -> Iterator[Transcription]:
        """Yield the overlapping windows. Each spans at least two samples, unless the scenario ends first."""
        starts_s = np.arange(samples_s[0], samples_s[-1], spacing_s)
        for first in np.unique(np.searchsorted(samples_s, starts_s + 1e-9) - 1):
            last = np.searchsorted(samples_s, samples_s[first] + TUNING.window_length_factor * spacing_s)
            yield self._part(samples_s[first : max(last, first + 2) + 1])

    def _part(self, samples_s: np.ndarray) -> Transcription:
        """Transcribe the problem on these samples only, with the edges that the whole has between its own."""
        whole = self._whole
        return Transcription(
            whole.problem, samples_s, np.setdiff1d(whole.edges_s, whole.samples_s), whole.budget
        )


def _spliced(old: Guess, new: Guess) -> Guess:
    """Return the new guess over the time that it covers, and the old one before and after that."""
    before = old.times_s < new.times_s[0] - 1e-9
    after = old.times_s > new.times_s[-1] + 1e-9
    pairs = zip(dataclasses.astuple(old), dataclasses.astuple(new), strict=True)
    return Guess(*(np.concatenate([outer[before], inner, outer[after]]) for outer, inner in pairs))
