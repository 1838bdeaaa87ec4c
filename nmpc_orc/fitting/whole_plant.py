"""Fitting the moving-boundary model to stretches of logs, by the output-error method with single shooting.

The unknowns are log(value / start) for each free parameter, followed by the initial state of each stretch. A residual
is a simulated minus a measured value, and `numerics/least_squares.py` states the cost.

With poor parameters, an open-loop simulation soon floods or overheats. So the fit is a homotopy: its first stages
simulate with an observer that corrects the walls towards the measured outlet temperature. The observer's gain falls
from stage to stage, and the last stage has none.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nmpc_orc.fitting.identifiability import (
    MAX_ESTIMATION_ITERATIONS,
    ParameterEstimate,
    estimate_parameters,
    estimation_problem,
)
from nmpc_orc.fitting.initial_guesses import initial_state, size_log_factor
from nmpc_orc.fitting.parameters import FreeParameter
from nmpc_orc.fitting.prediction import Prediction, Predictor, predict_all
from nmpc_orc.fitting.stretches import STEP_S, Samples, Stretch
from nmpc_orc.fitting.threads import ONE_THREAD, Threads
from nmpc_orc.numerics.least_squares import ByGroup
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Signal, names_of
from nmpc_orc.support.errors import ComputationError


@dataclass(frozen=True)
class PlantFitTuning:
    """The constants of the fit, and of replaying a stretch with given parameters. All are empirical."""

    observer_gains_per_s: tuple[float, ...] = (0.03, 0.003)
    """The gain in each early stage. The first corrects the outlet within seconds, and the second within a minute."""
    observer_evaluations: int = 10
    """The most simulations in each of those stages. They only have to bring the parameters near."""
    rough_noise_K: float = 10.0
    """The standard deviation that those stages assume for a temperature's residuals."""
    rough_relative_noise: float = 0.05
    """The standard deviation that they assume for any other sensor, relative to its median."""
    window_s: float = 16.0
    """Residuals are averaged this far to either side, since the model is least accurate just after the pump moves."""

    pressure_log_deviation: float = 0.05
    """The prior standard deviation of log(initial pressure / its guess)."""
    temperature_log_deviation: float = 0.02
    """The same deviation for a state that is a temperature in K. It amounts to about 10 K at a wall."""
    other_log_deviation: float = 0.25
    """The same deviation for any other state, such as a zone's length."""

    replay_start_s: float = 20.0
    """A replay fits its initial state to only this much of the stretch, so that the rest is a true prediction."""
    replay_evaluations: int = 8
    """The most simulations in that fit."""
    replay_window_s: float = 2 * STEP_S
    """It takes the place of `window_s` there, which would span nearly all the data."""
    replay_noise_divisor: float = 5.0
    """The rough noises are divided by this there. Raising it makes the state follow the samples more closely."""


_TUNING = PlantFitTuning()

MAX_ITERATIONS = len(_TUNING.observer_gains_per_s) * _TUNING.observer_evaluations + MAX_ESTIMATION_ITERATIONS
"""The iterations of all stages. Progress is shown as a share of them."""


class PlantResiduals:
    """The residuals of all stretches, in the form that `RobustLeastSquares` takes. Call `restart` first.

    A stretch's initial state is guess * exp(log deviation * unknown), so its unknowns have a standard normal prior. A
    steady point has no such unknowns, because it settles to the same state from any guess.
    """

    def __init__(
        self,
        model: Model,
        stretches: Sequence[Stretch],
        free: Sequence[FreeParameter],
        window_s: float,
        threads: Threads = ONE_THREAD,
    ) -> None:
        """Lay out the vector of unknowns, and collect each sensor's measurements from all stretches."""
        self._model = model
        self._threads = threads
        self._keys = [parameter.key for parameter in free]
        self._stretches = stretches
        self._predictors = [Predictor(model, stretch, self._keys) for stretch in stretches]
        self._state_deviations = np.array([_log_deviation(signal) for signal in model.layout.states])
        state_counts = [0 if stretch.is_steady else len(model.layout.states) for stretch in stretches]
        ends = len(free) + np.cumsum([0, *state_counts])
        self._state_slices = list(map(slice, ends[:-1], ends[1:]))
        self.size = int(ends[-1])
        self.measured = self._concatenated(
            [{name: samples.values for name, samples in stretch.samples.items()} for stretch in stretches]
        )
        self.is_series = not all(stretch.is_steady for stretch in stretches)
        self.windows = {}
        for name in self.measured:
            blocks = [
                _windows(stretch.samples[name], window_s) for stretch in stretches if name in stretch.samples
            ]
            self.windows[name] = sparse.block_diag(blocks, "csr")

    def restart(self, unknowns: np.ndarray, observer_gain: float) -> np.ndarray:
        """Begin a stage: guess the initial states anew for these parameters, and return the unknowns at that guess."""
        model = self.model_at(unknowns)
        self._observer_gain = observer_gain
        self._guesses = [initial_state(model, stretch) for stretch in self._stretches]
        self._cached_unknowns = b""
        self._cached_predictions: list[Prediction | None] = []
        return np.where(np.arange(self.size) < len(self._keys), unknowns, 0)

    def model_at(self, unknowns: np.ndarray) -> Model:
        return self._model.with_factors(dict(zip(self._keys, np.exp(unknowns).tolist(), strict=False)))

    def predictions(self, unknowns: np.ndarray) -> list[Prediction | None]:
        """Simulate every stretch. The result is kept, since the Jacobian is usually wanted at the same point."""
        if self._cached_unknowns != unknowns.tobytes():
            parameters = self.model_at(unknowns).parameters
            states = [
                guess if stretch.is_steady else guess * np.exp(self._state_deviations * unknowns[columns])
                for stretch, guess, columns in zip(
                    self._stretches, self._guesses, self._state_slices, strict=True
                )
            ]
            self._cached_predictions = predict_all(
                self._predictors, parameters, states, self._observer_gain, self._threads
            )
            self._cached_unknowns = unknowns.tobytes()
        return self._cached_predictions

    def values(self, unknowns: np.ndarray) -> ByGroup | None:
        """Return each sensor's residuals, or None if any stretch cannot be integrated."""
        predicted = [prediction.values for prediction in self.predictions(unknowns) if prediction]
        if len(predicted) < len(self._stretches):
            return None
        return {name: values - self.measured[name] for name, values in self._concatenated(predicted).items()}

    def jacobians(self, unknowns: np.ndarray) -> ByGroup:
        """Return each sensor's Jacobian. A stretch's rows depend on the parameters and on its own initial state."""
        parameters = self.model_at(unknowns).parameters
        n_free = len(self._keys)
        blocks = []
        for predictor, prediction, columns in zip(
            self._predictors, self.predictions(unknowns), self._state_slices, strict=True
        ):
            assert prediction
            block = {}
            for name, sensitivities in predictor.sensitivities(
                parameters, prediction, self._observer_gain, self._threads
            ).items():
                rows = np.zeros((len(sensitivities), self.size))
                rows[:, :n_free] = sensitivities[:, :n_free]
                if not predictor.stretch.is_steady:
                    rows[:, columns] = (
                        sensitivities[:, n_free:] * prediction.states[0] * self._state_deviations
                    )
                block[name] = rows
            blocks.append(block)
        return self._concatenated(blocks)

    def _concatenated(self, by_stretch: Sequence[ByGroup]) -> ByGroup:
        """Join each sensor's arrays from all stretches, with the sensors in the model's order."""
        return {
            name: np.concatenate(parts)
            for name in names_of(self._model.layout.measured)
            if (parts := [arrays[name] for arrays in by_stretch if name in arrays])
        }


@dataclass(frozen=True)
class PlantFit:
    """The fitted model, and its simulation of each stretch that was fitted."""

    model: Model
    estimates: dict[str, ParameterEstimate]
    predictions: list[Prediction | None]
    converged: bool


def fit_plant(
    model: Model,
    stretches: Sequence[Stretch],
    free: Sequence[FreeParameter],
    on_iteration: Callable[[], None],
    threads: Threads = ONE_THREAD,
) -> PlantFit:
    """Fit the free parameters: first roughly with the observer, and then in open loop with estimated weights."""
    residuals = PlantResiduals(model, stretches, free, _TUNING.window_s, threads)
    problem = estimation_problem(residuals, free, residuals.size, on_iteration)
    unknowns = np.zeros(residuals.size)
    for index, parameter in enumerate(free):
        if parameter.key == model.plant.machine.size_key:
            unknowns[index] = size_log_factor(model, stretches)
    noises = _rough_noises(residuals.measured)
    for gain in _TUNING.observer_gains_per_s:
        start = _begin_stage(residuals, unknowns, gain)
        unknowns = problem.solve(start, _TUNING.observer_evaluations, noises).unknowns
    start = _begin_stage(residuals, unknowns, observer_gain=0.0)
    (unknowns, converged), estimates = estimate_parameters(problem, free, start)
    return PlantFit(residuals.model_at(unknowns), estimates, residuals.predictions(unknowns), converged)


def replay(model: Model, stretch: Stretch) -> Prediction | None:
    """Simulate a stretch with the model's own parameters, from the initial state that best fits its beginning."""
    state = initial_state(model, stretch)
    if not stretch.is_steady and (beginning := stretch.beginning(_TUNING.replay_start_s)).samples:
        residuals = PlantResiduals(model, [beginning], [], _TUNING.replay_window_s)
        start = residuals.restart(np.zeros(residuals.size), observer_gain=0.0)
        if residuals.values(start) is not None:
            rough_noises = _rough_noises(residuals.measured)
            noises = {name: noise / _TUNING.replay_noise_divisor for name, noise in rough_noises.items()}
            problem = estimation_problem(residuals, [], residuals.size)
            [prediction] = residuals.predictions(
                problem.solve(start, _TUNING.replay_evaluations, noises).unknowns
            )
            if prediction:
                state = prediction.states[0]
    return Predictor(model, stretch, []).predict(model.parameters, state)


def _begin_stage(residuals: PlantResiduals, unknowns: np.ndarray, observer_gain: float) -> np.ndarray:
    """Restart the residuals with this gain, and make sure that the model can be integrated from there."""
    start = residuals.restart(unknowns, observer_gain)
    if residuals.values(start) is None:
        raise ComputationError(
            "The model cannot be integrated under the log's inputs, so the fit cannot go on. Check the units of "
            "pump flow, speed and valve, and start from a plant of about the rig's size."
        )
    return start


def _log_deviation(state: Signal) -> float:
    """Return the prior standard deviation of log(initial state / its guess)."""
    by_unit = {"Pa": _TUNING.pressure_log_deviation, "K": _TUNING.temperature_log_deviation}
    return by_unit.get(state.unit, _TUNING.other_log_deviation)


def _windows(samples: Samples, window_s: float) -> sparse.csr_array:
    """Return the weights of triangular windows over the samples, with a row for each window that holds any.

    A window reaches `window_s` to either side. Their centres are half that apart, so a sample lies in up to four.
    """
    if len(samples.positions) == 1:
        return sparse.csr_array([[1.0]])
    positions = 2 * samples.positions * STEP_S / window_s  # In this unit, the centres are the integers.
    centres = np.floor(positions)[:, None] + np.arange(-1, 3)
    weights = 1 - np.abs(centres - positions[:, None]) / 2
    is_used = weights > 1e-9
    _, rows = np.unique(centres[is_used], return_inverse=True)
    columns, _ = np.nonzero(is_used)
    return sparse.csr_array((weights[is_used], (rows, columns)))


def _rough_noises(measured: ByGroup) -> dict[str, float]:
    """Return the standard deviation that is assumed for each sensor while the model is still far off. It is never 0."""
    return {
        name: _TUNING.rough_noise_K
        if name.endswith("_K")
        else _TUNING.rough_relative_noise * float(np.median(np.abs(values))) + 1e-9
        for name, values in measured.items()
    }
