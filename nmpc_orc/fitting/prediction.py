"""What the model predicts for a stretch's readings, and how that changes with its parameters and its first state.

CVODES integrates the stretch, and the slopes are carried along its path from CasADi's Jacobians. Two terms that the
plant lacks warm or cool the wall, so that a model which is still far off stays inside its equations:
a pull towards the measured outlet, which a fit ends without, and a guard that acts only next to a trip.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import BufferedCall, compiled, evaluate_rows
from nmpc_orc.fitting.stretches import Stretch
from nmpc_orc.plant.components.zones import WALLS
from nmpc_orc.plant.model import Model, assembled
from nmpc_orc.plant.signals import by_name, names_of
from nmpc_orc.plant.simulators.integrator import cvodes

_TOLERANCE = 1e-6
_WETTEST_K = 2.0  # of superheat: below it, the guard warms the wall without bound
_HOTTEST_K = 10.0  # likewise, below the end of the property fits


class Prediction(NamedTuple):
    values: dict[str, np.ndarray]
    """At each of the stretch's samples."""
    states: np.ndarray
    """Scaled, at each edge."""
    guarded_s: float | None
    """When the guard first acted: about where the plant itself would trip."""


class Predictor:
    """The `pull` is in K/s of the wall for each kelvin that the outlet is off."""

    def __init__(self, model: Model, stretch: Stretch, keys: Sequence[str]) -> None:
        self.stretch, self._template, self._keys = stretch, model.template, tuple(keys)
        self._columns = names_of(model.layout.measured)
        steps, outlet = len(stretch.inputs), stretch.samples.get("outlet_temperature_K")
        self._is_led = outlet is not None
        lead_K = (
            np.interp(np.arange(steps + 1), outlet.positions, outlet.values)
            if outlet
            else np.zeros(steps + 1)
        )
        felt = np.column_stack([stretch.disturbances, lead_K])
        self._drives = [np.hstack([stretch.inputs, ends]) for ends in (felt[:-1], felt[1:])]
        slopes = np.diff(felt, axis=0)
        # As in the simulator, rounding makes the steps along one line identical, and spares CVODES a restart.
        data = [
            np.diff(stretch.edges_s),
            stretch.inputs,
            felt[:-1] - slopes * np.arange(steps)[:, None],
            slopes,
        ]
        self._integrate = BufferedCall(_integrator(model.template, steps))
        self._integrate.inputs["u"][...] = (
            np.column_stack(data).round(9).reshape(self._integrate.inputs["u"].shape)
        )

    def predict(self, parameters: np.ndarray, first: np.ndarray, pull: float = 0.0) -> Prediction | None:
        """None if the integrator fails."""
        constants = np.append(parameters, pull * self._is_led)
        try:
            states = np.vstack([first, self._integrate(x0=first, p=constants)["xf"].reshape(-1, len(first))])
        except RuntimeError:
            return None
        (starts, _), (ends, guard) = self._at_both_ends(_functions(self._template)[1], states, constants)
        if not (np.isfinite(starts).all() and np.isfinite(ends).all()):
            return None
        guarded_s = self.stretch.edges_s[1:][guard.ravel() != 0]
        if self.stretch.is_steady:  # only where it ends counts
            guarded_s = guarded_s[guarded_s == self.stretch.edges_s[-1]]
        return Prediction(
            self._sampled(starts, ends), states, float(guarded_s[0]) if guarded_s.size else None
        )

    def slopes(
        self, parameters: np.ndarray, prediction: Prediction, pull: float = 0.0
    ) -> dict[str, np.ndarray]:
        """A row a sample. The columns are the parameters' logarithms, and then the scaled first state."""
        size, count = prediction.states.shape[1], len(self._keys)
        constants, function = np.append(parameters, pull * self._is_led), _slopes(self._template, self._keys)
        starts, ends = (
            found.reshape(len(found), -1, count + size)
            for [found] in self._at_both_ends(function, prediction.states, constants)
        )
        rates = (starts + ends)[:, :size] * np.diff(self.stretch.edges_s)[:, None, None] / 2
        # The Pade approximant (0, 2) of the exponential: of second order, and exact for a step that settles.
        own, identity = rates[:, :, count:], np.eye(size)
        transitions = np.linalg.inv(identity - own + own @ own / 2)
        pushes = np.zeros(rates.shape)
        pushes[:, :, :count] = transitions @ (identity - own / 2) @ rates[:, :, :count]
        carried = [np.eye(size, count + size, count)]
        for transition, push in zip(transitions, pushes, strict=True):
            carried.append(transition @ carried[-1] + push)
        direct = np.arange(count + size) < count
        return self._sampled(
            *(
                found[:, size:] * direct + found[:, size:, count:] @ np.array(states)
                for found, states in ((starts, carried[:-1]), (ends, carried[1:]))
            )
        )

    def _at_both_ends(
        self, function: ca.Function, states: np.ndarray, constants: np.ndarray
    ) -> list[list[np.ndarray]]:
        """Of each step, under its own inputs."""
        return [
            evaluate_rows(function, rows, drives, constants)
            for rows, drives in zip((states[:-1], states[1:]), self._drives, strict=True)
        ]

    def _sampled(self, starts: np.ndarray, ends: np.ndarray) -> dict[str, np.ndarray]:
        found = {}
        for name, samples in self.stretch.samples.items():
            column, step = (
                self._columns.index(name),
                np.minimum(samples.positions + 1e-6, len(starts) - 1).astype(int),
            )
            first, last = starts[step, column].T, ends[step, column].T
            found[name] = (first + (samples.positions - step) * (last - first)).T
        return found


@functools.cache
def _functions(template: Model) -> tuple[ca.Function, ca.Function]:
    """Of the scaled state, the drive and the constants: rates and readings; and readings and the guard's warming."""
    (model, parameters), layout = template.symbolic(), template.layout
    x, u, d = (
        ca.SX.sym("each", len(signals)) for signals in (layout.states, layout.inputs, layout.disturbances)
    )
    lead_K, pull, scale = ca.SX.sym("lead"), ca.SX.sym("pull"), ca.vertcat(*model.state_scale)
    rates, outputs, _, _ = assembled(template)[0](x * scale, u, ca.fmax(d, 0), parameters)
    out = layout.Outputs(*ca.vertsplit(outputs))
    too_wet = ca.fmax(_WETTEST_K / ca.fmax(out.superheat_K, 1e-3) - 1, 0)
    too_hot = ca.fmax(out.outlet_temperature_K - model.fluid.range.max_temperature_K + _HOTTEST_K, 0)
    guard_K_s = 2 * too_wet**2 - 0.02 * too_hot**2
    warming = by_name(
        names_of(layout.states),
        dict.fromkeys(WALLS, guard_K_s + pull * (lead_K - out.outlet_temperature_K)),
        0,
    )
    readings = ca.vertcat(*(getattr(out, name) for name in names_of(layout.measured)))
    arguments = [x, ca.vertcat(u, d, lead_K), ca.vertcat(parameters, pull)]
    return (
        ca.Function("guided", arguments, [(rates + ca.vertcat(*warming)) / scale, readings], {"cse": True}),
        ca.Function("readings", arguments, [readings, guard_K_s], {"cse": True}),
    )


@functools.cache
def _slopes(template: Model, keys: tuple[str, ...]) -> ca.Function:
    guided = _functions(template)[0]
    x, _, constants = arguments = guided.sx_in()
    model = template.with_parameters(ca.vertsplit(constants[:-1]))
    free, results = ca.vertcat(ca.SX(0, 1), *map(model.size, keys)), ca.vertcat(*guided(*arguments))
    slopes = ca.jacobian(results, ca.vertcat(free, x)) @ ca.diag(ca.vertcat(free, ca.DM.ones(x.numel())))
    return ca.Function("slopes", arguments, [ca.densify(ca.vec(slopes.T))], {"cse": True})


@functools.cache
def _dae(template: Model) -> tuple[dict[str, ca.SX], dict[str, ca.Function]]:
    """In a time in which every step lasts 1, as the simulator's."""
    guided, inputs = _functions(template)[0], ca.SX.sym("inputs", len(template.layout.inputs))
    (x, drive, constants), step, length_s = guided.sx_in(), ca.SX.sym("step"), ca.SX.sym("length")
    offsets, slopes = (ca.SX.sym("each", drive.numel() - inputs.numel()) for _ in range(2))
    rates, _ = guided(x, ca.vertcat(inputs, offsets + slopes * step), constants)
    dae = {
        "t": step,
        "x": x,
        "u": ca.vertcat(length_s, inputs, offsets, slopes),
        "p": constants,
        "ode": length_s * rates,
    }
    plain = ca.integrator("plain", "cvodes", dae, 0, 1)
    return dae, {name: compiled(plain.get_function(name)) for name in ("daeF", "jacF")}


@functools.lru_cache(maxsize=16)
def _integrator(template: Model, steps: int) -> ca.Function:
    return cvodes(*_dae(template), _TOLERANCE, steps)
