"""Simulating the model over a stretch of a log, with the sensitivities of the predicted measurements.

CVODES integrates the model with two terms added to the rate of each wall temperature:

    dx/dt = f(x, u, d, p) + gain (measured outlet temperature - predicted) + barrier(x)

Both keep a model whose parameters are still far off inside the range where its equations hold. The first is an
observer's output injection, and a fit ends with its gain at 0. The barrier is 0 except where the outlet is nearly wet,
or nearly too hot for the property fits.

The sensitivities S = dx / d(log p, x0) obey the forward sensitivity equation dS/dt = A S + B, where A and B are the
Jacobians of the right-hand side. Each step of length h averages them over its two ends, and then applies

    S_next = T (S + (I - h A / 2) h B),    T = (I - h A + (h A)^2 / 2)^-1

T is the (0, 2) Padé approximant of exp(h A). It is of second order, and it gives the exact steady-state sensitivity for
a step that is long enough to settle.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import BufferedCall, compiled, over_rows
from nmpc_orc.fitting.stretches import Stretch
from nmpc_orc.fitting.threads import ONE_THREAD, Threads
from nmpc_orc.plant.components.zones import WALLS
from nmpc_orc.plant.model import Model, assembled
from nmpc_orc.plant.signals import by_name, names_of
from nmpc_orc.plant.simulators.cvodes_problem import cvodes


@dataclass(frozen=True)
class PredictorTuning:
    """The constants of the integrator and of the barrier. All are empirical."""

    tolerance: float = 1e-6
    """The absolute and relative tolerance of CVODES on the scaled state."""
    wet_onset_K: float = 2.0
    """Below this superheat, the barrier heats the walls. A stretch's measured superheat is always higher."""
    wet_rate_K_s: float = 2.0
    """The rate of that heating is this times (onset / superheat - 1)^2."""
    min_superheat_K: float = 1e-3
    """The floor under the superheat in that formula, which keeps it finite."""
    hot_margin_K: float = 10.0
    """The barrier cools the walls when the outlet is closer than this to the upper end of the property fits."""
    hot_gain_per_K_s: float = 0.02
    """The rate of that cooling is this times the square of the excess temperature."""
    rows_per_thread: int = 100
    """A thread gets at least this many evaluations of the Jacobian. Fewer take less time than handing them over."""


_TUNING = PredictorTuning()


class Prediction(NamedTuple):
    """A simulation of one stretch."""

    values: dict[str, np.ndarray]
    """Each sensor's predicted value at the times of its samples."""
    states: np.ndarray
    """The scaled state, with a row for each edge of the stretch's grid."""
    barrier_time_s: float | None
    """The time at which the barrier first acted. About then, the plant itself would leave the nominal mode."""


class Predictor:
    """It simulates one stretch, for any parameters and initial state.

    `keys` name the parameters whose sensitivities are wanted. An observer gain is in 1/s: the walls' rate in K/s for
    each kelvin of error at the outlet. It has no effect if the stretch has no measured outlet temperature.
    """

    def __init__(self, model: Model, stretch: Stretch, keys: Sequence[str]) -> None:
        """Prepare the integrator's data for each step, which stay the same for all predictions."""
        self.stretch = stretch
        self._template = model.template
        self._keys = tuple(keys)
        self._sensors = names_of(model.layout.measured)
        steps = len(stretch.inputs)
        outlet = stretch.samples.get("outlet_temperature_K")
        self._has_outlet = outlet is not None
        outlet_K = (
            np.interp(np.arange(steps + 1), outlet.positions, outlet.values)
            if outlet
            else np.zeros(steps + 1)
        )

        # Over a step the inputs are constant. The disturbances and the measured outlet temperature are linear in time.
        ramped = np.column_stack([stretch.disturbances, outlet_K])
        self._signals_at_starts = np.hstack([stretch.inputs, ramped[:-1]])
        self._signals_at_ends = np.hstack([stretch.inputs, ramped[1:]])
        increments = np.diff(ramped, axis=0)
        offsets = ramped[:-1] - increments * np.arange(steps)[:, None]
        # As in the simulator, rounding makes the steps along one line identical, which spares CVODES a restart.
        step_data = np.column_stack([np.diff(stretch.edges_s), stretch.inputs, offsets, increments]).round(9)
        self._integrate = BufferedCall(_integrator(model.template, steps))
        self._integrate.inputs["u"][...] = step_data.reshape(self._integrate.inputs["u"].shape)

    def predict(
        self, parameters: np.ndarray, initial_state: np.ndarray, observer_gain: float = 0.0
    ) -> Prediction | None:
        """Simulate from a scaled initial state. Return None if the integrator fails."""
        [prediction] = predict_all([self], parameters, [initial_state], observer_gain)
        return prediction

    def _integrated(self, initial_state: np.ndarray, constants: np.ndarray) -> np.ndarray | None:
        try:
            return self._integrate(x0=initial_state, p=constants)["xf"]
        except RuntimeError:
            return None

    def _prediction(
        self, initial_state: np.ndarray, later_states: np.ndarray | None, constants: np.ndarray
    ) -> Prediction | None:
        """Return the sensors' readings along the integrated states, or None if any is not finite."""
        if later_states is None:
            return None
        states = np.vstack([initial_state, later_states.reshape(-1, len(initial_state))])
        (starts, _), (ends, barrier) = self._at_step_ends(
            _equations(self._template).readings, states, constants
        )
        if not (np.isfinite(starts).all() and np.isfinite(ends).all()):
            return None
        barrier_times_s = self.stretch.edges_s[1:][barrier.ravel() != 0]
        if self.stretch.is_steady:  # The transient towards a steady point does not matter.
            barrier_times_s = barrier_times_s[barrier_times_s == self.stretch.edges_s[-1]]
        first_time_s = float(barrier_times_s[0]) if barrier_times_s.size else None
        return Prediction(self._at_samples(starts, ends), states, first_time_s)

    def sensitivities(
        self,
        parameters: np.ndarray,
        prediction: Prediction,
        observer_gain: float = 0.0,
        threads: Threads = ONE_THREAD,
    ) -> dict[str, np.ndarray]:
        """Return the Jacobian of each sensor's predicted values, with a row for each sample.

        The first columns are for the logarithms of the parameters in `keys`, and the rest for the scaled initial state.
        """
        n_states = prediction.states.shape[1]
        n_free = len(self._keys)
        function = _jacobian(self._template, self._keys)
        [starts], [ends] = self._at_step_ends(
            function, prediction.states, self._constants(parameters, observer_gain), threads
        )
        starts = starts.reshape(len(starts), -1, n_free + n_states)
        ends = ends.reshape(starts.shape)
        step_jacobians = (starts + ends)[:, :n_states] * np.diff(self.stretch.edges_s)[:, None, None] / 2
        state_sensitivities = _propagate(step_jacobians[:, :, n_free:], step_jacobians[:, :, :n_free])
        is_parameter = np.arange(n_free + n_states) < n_free

        def chain_rule(partials: np.ndarray, through_state: np.ndarray) -> np.ndarray:
            """A reading depends on the parameters directly, and on all unknowns through the state."""
            return partials[:, n_states:] * is_parameter + partials[:, n_states:, n_free:] @ through_state

        return self._at_samples(
            chain_rule(starts, state_sensitivities[:-1]), chain_rule(ends, state_sensitivities[1:])
        )

    def _constants(self, parameters: np.ndarray, observer_gain: float) -> np.ndarray:
        if self.stretch.ambient_K is not None:
            parameters = (
                self._template.with_parameters(parameters).at_ambient(self.stretch.ambient_K).parameters
            )
        return np.append(parameters, observer_gain * self._has_outlet)

    def _at_step_ends(
        self, function: ca.Function, states: np.ndarray, constants: np.ndarray, threads: Threads = ONE_THREAD
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Evaluate a function at the start and at the end of each step, both under that step's inputs.

        The rows are independent, so each thread takes a part of them.
        """
        all_states = np.vstack([states[:-1], states[1:]])
        signals = np.vstack([self._signals_at_starts, self._signals_at_ends])
        parts = np.array_split(
            np.arange(len(signals)), max(min(threads.count, len(signals) // _TUNING.rows_per_thread), 1)
        )
        state_name, signals_name, constants_name = function.name_in()
        calls = [over_rows(function, len(rows), **{constants_name: constants}) for rows in parts]
        for call, rows in zip(calls, parts, strict=True):
            call.inputs[state_name].reshape(-1)[:] = all_states[rows].ravel()
            call.inputs[signals_name].reshape(-1)[:] = signals[rows].ravel()
        results = threads.run(calls)
        outputs = [
            np.concatenate([result[name].ravel() for result in results]).reshape(2, len(states) - 1, -1)
            for name in function.name_out()
        ]
        return [output[0] for output in outputs], [output[1] for output in outputs]

    def _at_samples(self, starts: np.ndarray, ends: np.ndarray) -> dict[str, np.ndarray]:
        """Interpolate linearly from the ends of the steps to each sensor's samples."""
        interpolated = {}
        for name, samples in self.stretch.samples.items():
            column = self._sensors.index(name)
            # A sample on an edge belongs to the step that starts there, even if rounding puts it just before.
            step = np.minimum(samples.positions + 1e-6, len(starts) - 1).astype(int)
            first, last = starts[step, column].T, ends[step, column].T
            interpolated[name] = (first + (samples.positions - step) * (last - first)).T
        return interpolated


def predict_all(
    predictors: Sequence[Predictor],
    parameters: np.ndarray,
    initial_states: Sequence[np.ndarray],
    observer_gain: float = 0.0,
    threads: Threads = ONE_THREAD,
) -> list[Prediction | None]:
    """Do what `Predictor.predict` does for several stretches, which are integrated side by side."""
    runs = [
        (predictor, state, predictor._constants(parameters, observer_gain))
        for predictor, state in zip(predictors, initial_states, strict=True)
    ]
    integrated = threads.run(
        functools.partial(predictor._integrated, state, constants) for predictor, state, constants in runs
    )
    return [
        predictor._prediction(state, later_states, constants)
        for (predictor, state, constants), later_states in zip(runs, integrated, strict=True)
    ]


def _propagate(hA: np.ndarray, hB: np.ndarray) -> np.ndarray:
    """Return S at every edge, by the recursion at the top of this module. The first axis counts the steps."""
    steps, n_states, n_free = hB.shape
    identity = np.eye(n_states)
    transitions = np.linalg.inv(identity - hA + hA @ hA / 2)
    forcings = np.zeros((steps, n_states, n_free + n_states))
    forcings[:, :, :n_free] = transitions @ (identity - hA / 2) @ hB
    sensitivities = [np.eye(n_states, n_free + n_states, n_free)]  # At the start, S = [0 I].
    for transition, forcing in zip(transitions, forcings, strict=True):
        sensitivities.append(transition @ sensitivities[-1] + forcing)
    return np.array(sensitivities)


class _CorrectedEquations(NamedTuple):
    """Two functions of the scaled state, the signals (u, d, measured outlet) and the constants (p, observer gain)."""

    dynamics: ca.Function
    """It returns the scaled rates and the sensors' readings."""
    readings: ca.Function
    """It returns the sensors' readings and the barrier's term."""


@functools.cache
def _equations(template: Model) -> _CorrectedEquations:
    """Add the observer's term and the barrier to the model's equations."""
    model, parameters = template.symbolic()
    layout = template.layout
    x = ca.SX.sym("x", len(layout.states))
    u = ca.SX.sym("u", len(layout.inputs))
    d = ca.SX.sym("d", len(layout.disturbances))
    measured_outlet_K = ca.SX.sym("measured_outlet")
    observer_gain = ca.SX.sym("observer_gain")
    scale = ca.vertcat(*model.state_scale)
    rates, output_vector, _, _ = assembled(template)[0](x * scale, u, ca.fmax(d, 0), parameters)
    outputs = layout.Outputs(*ca.vertsplit(output_vector))
    too_wet = ca.fmax(_TUNING.wet_onset_K / ca.fmax(outputs.superheat_K, _TUNING.min_superheat_K) - 1, 0)
    too_hot_K = ca.fmax(
        outputs.outlet_temperature_K - model.fluid.range.max_temperature_K + _TUNING.hot_margin_K, 0
    )
    barrier_K_s = _TUNING.wet_rate_K_s * too_wet**2 - _TUNING.hot_gain_per_K_s * too_hot_K**2
    heating_K_s = barrier_K_s + observer_gain * (measured_outlet_K - outputs.outlet_temperature_K)
    corrections = ca.vertcat(*by_name(names_of(layout.states), dict.fromkeys(WALLS, heating_K_s), 0))
    readings = ca.vertcat(*(getattr(outputs, name) for name in names_of(layout.measured)))
    arguments = [x, ca.vertcat(u, d, measured_outlet_K), ca.vertcat(parameters, observer_gain)]
    return _CorrectedEquations(
        ca.Function("dynamics", arguments, [(rates + corrections) / scale, readings], {"cse": True}),
        ca.Function("readings", arguments, [readings, barrier_K_s], {"cse": True}),
    )


@functools.cache
def _jacobian(template: Model, keys: tuple[str, ...]) -> ca.Function:
    """Build the Jacobian of (rates, readings) with respect to (log parameters, state), flattened row by row."""
    dynamics = _equations(template).dynamics
    x, _, constants = arguments = dynamics.sx_in()
    model = template.with_parameters(ca.vertsplit(constants[:-1]))
    free = ca.vertcat(ca.SX(0, 1), *map(model.size, keys))
    results = ca.vertcat(*dynamics(*arguments))
    jacobian = ca.jacobian(results, ca.vertcat(free, x)) @ ca.diag(ca.vertcat(free, ca.DM.ones(x.numel())))
    return ca.Function("sensitivities", arguments, [ca.densify(ca.vec(jacobian.T))], {"cse": True})


@functools.cache
def _dae(template: Model) -> tuple[dict[str, ca.SX], dict[str, ca.Function]]:
    """Build the ODE for CVODES, and compile its functions. As in the simulator, each step lasts 1 in its time."""
    dynamics = _equations(template).dynamics
    x, signals, constants = dynamics.sx_in()
    inputs = ca.SX.sym("inputs", len(template.layout.inputs))
    offsets = ca.SX.sym("offsets", signals.numel() - inputs.numel())
    increments = ca.SX.sym("increments", offsets.numel())
    step = ca.SX.sym("step")
    length_s = ca.SX.sym("length")
    rates, _ = dynamics(x, ca.vertcat(inputs, offsets + increments * step), constants)
    dae = {
        "t": step,
        "x": x,
        "u": ca.vertcat(length_s, inputs, offsets, increments),
        "p": constants,
        "ode": length_s * rates,
    }
    plain = ca.integrator("plain", "cvodes", dae, 0, 1)
    return dae, {name: compiled(plain.get_function(name)) for name in ("daeF", "jacF")}


@functools.lru_cache(maxsize=16)
def _integrator(template: Model, steps: int) -> ca.Function:
    return cvodes(*_dae(template), _TUNING.tolerance, steps)
