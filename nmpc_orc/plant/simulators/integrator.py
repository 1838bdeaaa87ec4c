"""Integrating a plant with CVODES."""

import functools
from typing import NamedTuple, Self

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import BufferedCall, compiled, linked_once, over_rows
from nmpc_orc.plant.actuators import remaining
from nmpc_orc.plant.model import Model, assembled, earned_power_W
from nmpc_orc.plant.signals import Values, names_of


class Drive(NamedTuple):
    """The actuators over one call: each moves from `start` towards `command` as a first-order lag."""

    command: np.ndarray
    start: np.ndarray
    lag_s: np.ndarray

    def positions(self, elapsed_s: np.ndarray | float) -> np.ndarray:
        if not np.count_nonzero(self.lag_s):
            return self.command + np.zeros((*np.shape(elapsed_s), 1))
        return self.command + (self.start - self.command) * remaining(self.lag_s, elapsed_s)

    def later(self, elapsed_s: float) -> Self:
        return self._replace(start=self.positions(elapsed_s))


class Trip(NamedTuple):
    time_s: float
    cause: str

    @property
    def message(self) -> str:
        return f"Tripped at {self.time_s:.1f} s: {self.cause}."


class Segment(NamedTuple):
    """States and totals at the end of each step that was completed."""

    states: np.ndarray
    totals: np.ndarray
    trip: Trip | None


TOLERANCE = 1e-7  # with a larger one, states can be off by 1e-4 after a move of the pump
_NO_LAG_S = 1e-9
_FREEZE_MARGIN = 5e-4
_TRIP_FROZEN_S = 1e-7
_NO_LIMIT_W = 1e12
# Totals are integrated as states, so small that they do not steer the step size. As quadratures they would take a
# quarter longer, since CasADi reads the system's clock around each call.
_TOTAL_SCALE = 1e10


class Integrator:
    def __init__(self, model: Model, tolerance: float = TOLERANCE) -> None:
        """The tolerance is relative to the states' scales."""
        self.model, self._tolerance, self._scale = model, tolerance, np.array(model.state_scale)
        self._observer, self._causes = _observer(model.template)
        self._observe = BufferedCall(self._observer)
        self._observe.inputs["parameters"][:] = model.parameters
        self._integrators: dict[int, tuple[BufferedCall, BufferedCall]] = {}
        self._rows: dict[int, BufferedCall] = {}

    def outputs(self, state: np.ndarray, inputs: np.ndarray, disturbances: object) -> Values:
        return self.model.layout.Outputs(
            *self._observe(x=state, u=inputs, d=disturbances)["outputs"].tolist()
        )

    def output_rows(self, states: np.ndarray, inputs: np.ndarray, disturbances: np.ndarray) -> Values:
        if len(states) not in self._rows:
            self._rows = {
                len(states): over_rows(self._observer, len(states), parameters=self.model.parameters)
            }
        outputs = self._rows[len(states)](x=states, u=inputs, d=disturbances)["outputs"]
        return self.model.layout.Outputs(*outputs.reshape(len(states), -1).T.copy())

    def event_values(
        self, state: np.ndarray, inputs: np.ndarray, disturbances: np.ndarray
    ) -> dict[str, float]:
        return dict(
            zip(self._causes, self._observe(x=state, u=inputs, d=disturbances)["margins"], strict=True)
        )

    def advance(
        self,
        state: np.ndarray,
        drive: Drive,
        times_s: np.ndarray,
        disturbances: np.ndarray,
        limits_W: np.ndarray,
    ) -> Segment:
        """Integrate over `times_s`. In each step the disturbances, a row a time, is linear, and the power limit constant.

        Here and above, `disturbances` has all the disturbances that the plant feels.
        """
        steps = len(times_s) - 1
        if (changes := (limits_W[1:] != limits_W[:-1]).nonzero()[0]).size:
            # CVODES would smear the jump in what is earned over the next step.
            return self._advance_in_two(changes[0] + 1, state, drive, times_s, disturbances, limits_W)
        convert, integrate = self._integrators.get(steps) or self._new_integrator(steps)
        arguments = convert(
            state=state, drive=drive, times_s=times_s, disturbances=disturbances, limits_W=limits_W
        )
        try:
            rows = integrate(**arguments)["xf"].reshape(steps, -1)
        except RuntimeError:
            return self._advance_in_halves(state, drive, times_s, disturbances, limits_W)
        states, integrals = rows[:, : state.size] * self._scale, rows[:, state.size : -1] * _TOTAL_SCALE
        frozen_s, totals = integrals[:, -1], integrals[:, :-1]
        if frozen_s[-1] <= _TRIP_FROZEN_S:
            return Segment(states, totals, None)
        step = int(np.argmax(frozen_s > _TRIP_FROZEN_S))
        cause = self._nearest_cause(states[step], drive, disturbances[step + 1])
        return Segment(states[:step], totals[:step], Trip(float(times_s[step + 1] - frozen_s[step]), cause))

    def _new_integrator(self, steps: int) -> tuple[BufferedCall, BufferedCall]:
        """Two calls: inside another function, an integrator that fails would print its arguments."""
        integrator = _integrator(self.model.template, self._tolerance, steps)
        convert = BufferedCall(_arguments(self.model.template, integrator.numel_in("x0"), steps))
        convert.inputs["scale"][:], convert.inputs["parameters"][:] = self._scale, self.model.parameters
        self._integrators[steps] = convert, BufferedCall(integrator)
        return self._integrators[steps]

    def _advance_in_halves(
        self,
        state: np.ndarray,
        drive: Drive,
        times_s: np.ndarray,
        disturbances: np.ndarray,
        limits_W: np.ndarray,
    ) -> Segment:
        """After an integrator failure: keep what can be integrated, and find where the rest breaks down."""
        half = len(limits_W) // 2
        if half == 0:
            nearest = self._nearest_cause(state, drive, disturbances[0])
            trip = Trip(
                float(times_s[0]),
                f"the integrator could not go on (the nearest edge of the model: {nearest})",
            )
            return Segment(
                np.empty((0, state.size)), np.empty((0, len(self.model.layout.Totals._fields))), trip
            )
        return self._advance_in_two(half, state, drive, times_s, disturbances, limits_W)

    def _advance_in_two(
        self,
        at: int,
        state: np.ndarray,
        drive: Drive,
        times_s: np.ndarray,
        disturbances: np.ndarray,
        limits_W: np.ndarray,
    ) -> Segment:
        first = self.advance(state, drive, times_s[: at + 1], disturbances[: at + 1], limits_W[:at])
        if first.trip:
            return first
        drive = drive.later(times_s[at] - times_s[0])
        second = self.advance(first.states[-1], drive, times_s[at:], disturbances[at:], limits_W[at:])
        totals = np.vstack([first.totals, first.totals[-1] + second.totals])
        return Segment(np.vstack([first.states, second.states]), totals, second.trip)

    def _nearest_cause(self, state: np.ndarray, drive: Drive, disturbances: np.ndarray) -> str:
        margins = self.event_values(state, drive.command, disturbances)
        return min(margins, key=margins.__getitem__)


@functools.cache
def _observer(template: Model) -> tuple[ca.Function, tuple[str, ...]]:
    """With each margin's cause."""

    def make() -> tuple[ca.Function, tuple[str, ...]]:
        plant, causes = assembled(template)
        _, outputs, margins, _ = plant(*(symbols := plant.sx_in()))
        labels = [*"xud", "parameters"], ["outputs", "margins"]
        return compiled(ca.Function("observe", symbols, [outputs, margins], *labels)), causes

    return linked_once("observer", template.key, make)


def _dae(template: Model) -> tuple[ca.Function, dict[str, ca.Function]]:
    """The integrator's equations, and compiled stand-ins for the functions that it would derive from them."""
    plant, layout = assembled(template)[0], template.layout
    step, limit = ca.SX.sym("step"), ca.SX.sym("limit")
    x, scale = (ca.SX.sym(name, len(layout.states)) for name in ("x", "scale"))
    offsets, slopes = (ca.SX.sym(name, 1 + len(layout.disturbances)) for name in ("offsets", "slopes"))
    command, gap, lag = (ca.SX.sym(name, len(layout.inputs)) for name in ("command", "gap", "lag"))
    parameters = ca.SX.sym("parameters", template.parameters.size)

    signals = offsets + slopes * step
    inputs = command + gap * ca.exp(-ca.fmax(signals[0], 0) / lag)
    rates, outputs, margins, _ = plant(x * scale, inputs, ca.fmax(signals[1:], 0), parameters)
    out = layout.Outputs(*ca.vertsplit(outputs))
    named = layout.Inputs(*ca.vertsplit(inputs))._asdict() | out._asdict()
    totals = [earned_power_W(out, limit), *(named[name] for name in names_of(layout.totalled))]
    # CasADi's CVODES has no events. Instead the plant freezes just outside its range, before the equations
    # turn singular, and the time spent frozen dates the trip.
    pace = ca.fmin(1, ca.fmax(0, 1 + ca.mmin(margins) / _FREEZE_MARGIN))
    frozen = (
        ca.floor(1e9 * (1 - pace)) / 1e9
    )  # without a slope, by which Newton's method could make up a trip
    integrands = ca.vertcat(pace * ca.vertcat(*totals), frozen)
    dae = {
        "t": step,
        "x": ca.vertcat(x, ca.SX.sym("integrals", integrands.numel()), ca.SX.sym("clock")),
        "u": ca.vertcat(offsets, slopes, limit),
        "p": ca.vertcat(command, gap, lag, scale, parameters),
        # By the clock, CVODES notices a step of another length even while the plant rests.
        "ode": slopes[0] * ca.vertcat(pace * rates / scale, integrands / _TOTAL_SCALE, 1),
    }
    plain = ca.integrator("plain", "cvodes", dae, 0, 1)
    return ca.Function("dae", dae, ["t", "x", "u", "p"], ["ode"]), {
        name: compiled(plain.get_function(name)) for name in ("daeF", "jacF")
    }


@functools.cache
def _integrator(template: Model, tolerance: float, steps: int) -> ca.Function:
    equations, functions = linked_once("dae", template.key, lambda: _dae(template))
    symbols = dict(zip(equations.name_in(), equations.mx_in(), strict=True))
    # CVODES bounds the error's root mean square, which the totals would thin out.
    share = len(template.layout.states) / symbols["x"].numel()
    return cvodes(symbols | equations.call(symbols), functions, tolerance * share**0.5, steps)


@functools.cache
def _arguments(template: Model, length: int, steps: int) -> ca.Function:
    """From those of `advance` to the integrator's, whose state has that length. NumPy would be slower at this."""
    layout, size = template.layout, len(template.layout.states)
    shapes = {
        "state": (size, 1),
        "drive": (len(layout.inputs), len(Drive._fields)),
        "times_s": (steps + 1, 1),
        "disturbances": (len(layout.disturbances), steps + 1),
        "limits_W": (steps, 1),
        "scale": (size, 1),
        "parameters": (template.parameters.size, 1),
    }
    given = [ca.MX.sym(name, *shape) for name, shape in shapes.items()]
    state, drive, times_s, disturbances, limits_W, scale, parameters = given
    command, start, lag_s = ca.horzsplit(drive)
    found = [
        # A clock that began at 0 would make the first step tiny.
        ca.vertcat(state / scale, ca.DM.zeros(length - size - 1), 1),
        ca.vertcat(
            _lines(ca.vertcat(times_s.T - times_s[0], disturbances)), ca.fmin(limits_W.T, _NO_LIMIT_W)
        ),
        ca.vertcat(command, (start - command) * (lag_s > 0), ca.fmax(lag_s, _NO_LAG_S), scale, parameters),
    ]
    return ca.Function("arguments", given, found, list(shapes), ["x0", "u", "p"])


def _lines(signals: ca.MX) -> ca.MX:
    """Offsets and slopes, a column a step, in the integrator's own time, in which every step lasts 1.

    CVODES stops wherever these change. Rounding makes the steps along one line identical.
    """
    slopes = ca.diff(signals, 1, 1)
    offsets = signals[:, :-1] - slopes * np.tile(np.arange(slopes.size2()), (slopes.size1(), 1))
    return ca.floor(1e9 * ca.vertcat(offsets, slopes) + 0.5) / 1e9


def cvodes(
    dae: dict[str, ca.SX], functions: dict[str, ca.Function], tolerance: float, steps: int
) -> ca.Function:
    """A quiet integrator over so many steps of length 1."""
    options = {
        "cache": functions,
        "abstol": tolerance,
        "reltol": tolerance,
        "max_num_steps": 5000,
        # These two save a tenth of the evaluations, and leave the error as it is.
        "max_order": 4,
        "nonlin_conv_coeff": 1 / 3,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    return ca.integrator("simulator", "cvodes", dae, 0, np.arange(1.0, steps + 1), options)
