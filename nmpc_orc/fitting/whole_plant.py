"""Fitting the moving-boundary model to stretches of logs, each of which has an unknown first state."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from nmpc_orc.fitting.identifiability import (
    MAX_ESTIMATION_ITERATIONS,
    ParameterEstimate,
    estimate_parameters,
    estimation_problem,
)
from nmpc_orc.fitting.parameters import NOZZLE, FreeParameter
from nmpc_orc.fitting.prediction import Prediction, Predictor
from nmpc_orc.fitting.stretches import LEAST_SUPERHEAT_K, STEP_S, Samples, Stretch
from nmpc_orc.numerics.least_squares import ByGroup
from nmpc_orc.optimal.rough_states import state_for_outlet
from nmpc_orc.plant.components.cooling import CONDENSER, COOLANT
from nmpc_orc.plant.components.zones import WALLS
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import by_name, names_of
from nmpc_orc.support.errors import ComputationError

_PULLS = (0.03, 0.003)  # the first corrects the outlet within seconds, and the second within a minute
_PULLED_ITERATIONS, _START_ITERATIONS = 10, 8
MOST_ITERATIONS = len(_PULLS) * _PULLED_ITERATIONS + MAX_ESTIMATION_ITERATIONS
_ROUGH_K, _ROUGH_SHARE = 10.0, 0.05  # what counts as a usual error until the fit is near
_WINDOW_S = 16.0
"""Residuals are averaged this far to either side: the model is least true just after a move of the pump."""
_USUAL_SUPERHEAT_K = 25.0
START_S = 20.0
"""Where parameters are given, only so much of a stretch is used to find its first state."""
# The standard deviation of each first state's logarithm around its guess.
_STATE_SPREADS = {"pressure_Pa": 0.05} | dict.fromkeys((*WALLS, CONDENSER.name, COOLANT.name), 0.02)
_OTHER_STATE_SPREAD = 0.25


class PlantResiduals:
    """The first states are unknowns too, apart from those of steady points, which do not matter."""

    def __init__(
        self, model: Model, stretches: Sequence[Stretch], free: Sequence[FreeParameter], window_s: float
    ) -> None:
        self._model, self._keys, self.stretches = model, [one.key for one in free], stretches
        self._predictors = [Predictor(model, stretch, self._keys) for stretch in stretches]
        self._spreads = np.array(by_name(names_of(model.layout.states), _STATE_SPREADS, _OTHER_STATE_SPREAD))
        ends = len(free) + np.cumsum([0, *(len(self._spreads) * (not one.is_steady) for one in stretches)])
        self._own, self.size = list(map(slice, ends[:-1], ends[1:])), int(ends[-1])
        self.measured = self._joined(
            [{name: one.values for name, one in each.samples.items()} for each in stretches]
        )
        self.is_series = not all(one.is_steady for one in stretches)
        self.windows = {
            name: sparse.block_diag(
                [_windows(one.samples[name], window_s) for one in stretches if name in one.samples], "csr"
            )
            for name in self.measured
        }

    def restart(self, unknowns: np.ndarray, pull: float) -> np.ndarray:
        """Guess the first states anew, for these parameters."""
        model = self.model_at(unknowns)
        self._pull, self._guesses = pull, [_first_state(model, stretch) for stretch in self.stretches]
        self._latest: tuple[bytes, list[Prediction | None]] = b"", []
        return np.where(np.arange(self.size) < len(self._keys), unknowns, 0)

    def model_at(self, unknowns: np.ndarray) -> Model:
        return self._model.with_factors(dict(zip(self._keys, np.exp(unknowns).tolist(), strict=False)))

    def predictions(self, unknowns: np.ndarray) -> list[Prediction | None]:
        if self._latest[0] != unknowns.tobytes():
            parameters, found = self.model_at(unknowns).parameters, []
            for predictor, guess, own in zip(self._predictors, self._guesses, self._own, strict=True):
                first = (
                    guess if predictor.stretch.is_steady else guess * np.exp(self._spreads * unknowns[own])
                )
                found.append(predictor.predict(parameters, first, self._pull))
            self._latest = unknowns.tobytes(), found
        return self._latest[1]

    def values(self, unknowns: np.ndarray) -> ByGroup | None:
        found = [one.values for one in self.predictions(unknowns) if one]
        if len(found) < len(self.stretches):
            return None
        return {name: values - self.measured[name] for name, values in self._joined(found).items()}

    def jacobians(self, unknowns: np.ndarray) -> ByGroup:
        parameters, count, found = self.model_at(unknowns).parameters, len(self._keys), []
        for predictor, prediction, own in zip(
            self._predictors, self.predictions(unknowns), self._own, strict=True
        ):
            assert prediction
            found.append(predictor.slopes(parameters, prediction, self._pull))
            for name, slopes in found[-1].items():
                rows = found[-1][name] = np.zeros((len(slopes), self.size))
                rows[:, :count] = slopes[:, :count]
                if not predictor.stretch.is_steady:
                    rows[:, own] = slopes[:, count:] * prediction.states[0] * self._spreads
        return self._joined(found)

    def _joined(self, parts: Sequence[ByGroup]) -> ByGroup:
        found = {
            name: [one[name] for one in parts if name in one]
            for name in names_of(self._model.layout.measured)
        }
        return {name: np.concatenate(pieces) for name, pieces in found.items() if pieces}


@dataclasses.dataclass(frozen=True)
class PlantFit:
    model: Model
    estimates: dict[str, ParameterEstimate]
    predictions: list[Prediction | None]
    converged: bool


def fit_plant(
    model: Model,
    stretches: Sequence[Stretch],
    free: Sequence[FreeParameter],
    on_iteration: Callable[[], None],
) -> PlantFit:
    residuals = PlantResiduals(model, stretches, free, _WINDOW_S)
    problem = estimation_problem(residuals, free, residuals.size, on_iteration)
    rough, unknowns = _rough_noises(residuals.measured), np.zeros(residuals.size)
    unknowns[: len(free)] = [_nozzle_log(model, stretches) * (one.key == NOZZLE) for one in free]
    for pull in (*_PULLS, 0.0):
        unknowns = residuals.restart(unknowns, pull)
        if residuals.values(unknowns) is None:
            raise ComputationError(
                "The model cannot be integrated under the log's inputs, so the fit cannot go on. Check the units of "
                "pump flow, speed and valve, and start from a plant of about the rig's size."
            )
        if pull:
            unknowns = problem.solve(unknowns, _PULLED_ITERATIONS, rough).unknowns
    (unknowns, converged), estimates = estimate_parameters(problem, free, unknowns)
    return PlantFit(
        residuals.model_at(unknowns),
        estimates,
        residuals.predictions(unknowns),
        converged,
    )


def replayed(model: Model, stretch: Stretch) -> Prediction | None:
    """With the parameters as given, from the first state that suits the stretch's beginning."""
    first = _first_state(model, stretch)
    if not stretch.is_steady and (beginning := stretch.beginning(START_S)).samples:
        residuals = PlantResiduals(model, [beginning], [], 2 * STEP_S)
        unknowns = residuals.restart(np.zeros(residuals.size), 0.0)
        if residuals.values(unknowns) is not None:
            noises = {name: noise / 5 for name, noise in _rough_noises(residuals.measured).items()}
            [found] = residuals.predictions(
                estimation_problem(residuals, [], residuals.size)
                .solve(unknowns, _START_ITERATIONS, noises)
                .unknowns
            )
            first = found.states[0] if found else first
    return Predictor(model, stretch, []).predict(model.parameters, first)


def _windows(samples: Samples, window_s: float) -> sparse.csr_array:
    """Triangles that reach so far to either side, and overlap by three quarters."""
    places = 2 * samples.positions * STEP_S / window_s
    centres = np.floor(places)[:, None] + np.arange(-1, 3)
    weights = 1 - np.abs(centres - places[:, None]) / 2
    used = weights > 1e-9
    if len(places) == 1:
        return sparse.csr_array([[1.0]])
    return sparse.csr_array(
        (weights[used], (np.unique(centres[used], return_inverse=True)[1], np.nonzero(used)[0]))
    )


def _rough_noises(measured: ByGroup) -> dict[str, float]:
    return {
        name: _ROUGH_K if name.endswith("_K") else _ROUGH_SHARE * float(np.median(np.abs(values))) + 1e-9
        for name, values in measured.items()
    }


def _nozzle_flow(model: Model, pressure_Pa: float) -> float:
    """At a usual superheat."""
    density = Isobar(model.fluid, pressure_Pa).vapour_density(model.state_scale.excess_enthalpy_J_kg)
    return model.plant.turbine.nozzle_flow(pressure_Pa, density)


def _nozzle_log(model: Model, stretches: Sequence[Stretch]) -> float:
    """On average, the nozzle passes what is pumped."""
    ratios = [
        model.layout.Inputs(*one.inputs.T).pump_flow_kg_s.mean()
        / _nozzle_flow(model, float(np.median(pressure.values)))
        for one in stretches
        if (pressure := one.samples.get("pressure_Pa"))
    ]
    return float(np.log(np.median(ratios))) if ratios else 0.0


def _first_state(model: Model, stretch: Stretch) -> np.ndarray:
    """Scaled. Its outlet is the one measured first, as far as the log has it."""
    seen = {name: float(np.median(one.values[:3])) for name, one in stretch.samples.items()}
    inputs, fit = model.layout.Inputs(*stretch.inputs[:20].mean(axis=0)), model.fluid.range
    ends_Pa = 1.05 * fit.min_pressure_Pa, 0.95 * fit.max_pressure_Pa
    flow = np.clip(inputs.pump_flow_kg_s, _nozzle_flow(model, ends_Pa[0]), _nozzle_flow(model, ends_Pa[1]))
    pressure_Pa = seen.get("pressure_Pa") or brentq(lambda p: _nozzle_flow(model, p) - flow, *ends_Pa)
    boiling_K = Isobar(model.fluid, pressure_Pa := np.clip(pressure_Pa, *ends_Pa)).saturation_temperature
    outlet_K = max(
        seen.get("outlet_temperature_K", boiling_K + _USUAL_SUPERHEAT_K), boiling_K + LEAST_SUPERHEAT_K
    )
    known = {}
    if (cooling := model.plant.cooling) and COOLANT.name in seen:
        rise_K = flow * model.fluid.dew_enthalpy[0] / cooling.condenser_conductance_W_K
        known = {COOLANT.name: seen[COOLANT.name], CONDENSER.name: seen[COOLANT.name] + rise_K}
    state = state_for_outlet(
        model, pressure_Pa, outlet_K, inputs, stretch.disturbances[:20].mean(axis=0), known
    )
    return np.divide(state, model.state_scale)
