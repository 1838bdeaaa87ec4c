"""Integrating a plant with CVODES."""

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.plant.dynamics import Dynamics
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.variables import Outputs
from nmpc_orc.support.compiled import BufferedCall, compiled, evaluate_rows


class Totals(NamedTuple):
    """Integrals over time, taken by the integrator itself."""

    net_energy_J: Expr
    """Of min(turbine power, limit) - pump power."""
    turbine_energy_J: Expr
    pump_energy_J: Expr
    exhaust_heat_J: Expr
    ambient_loss_J: Expr
    fluid_heat_J: Expr
    mass_in_kg: Expr
    mass_out_kg: Expr


class Drive(NamedTuple):
    """The actuators over one call: each moves from `start` towards `command` as a first-order lag."""

    command: np.ndarray
    start: np.ndarray
    lag_s: np.ndarray

    def positions(self, elapsed_s: np.ndarray) -> np.ndarray:
        if not self.lag_s.any():
            return np.broadcast_to(self.command, (len(elapsed_s), 3))
        remaining = np.exp(-elapsed_s[:, None] / np.maximum(self.lag_s, _NO_LAG_S)) * (self.lag_s > 0)
        return self.command + (self.start - self.command) * remaining


class Trip(NamedTuple):
    time_s: float
    cause: str


class Segment(NamedTuple):
    """States and totals at the end of each step that was completed."""

    states: np.ndarray
    totals: np.ndarray
    trip: Trip | None


_NO_LAG_S = 1e-9
_FREEZE_MARGIN = 5e-4
_TRIP_FROZEN_S = 1e-7
_NO_LIMIT_W = 1e12


class Simulator:
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self._observe = BufferedCall(_machine_code(dynamics.function))
        self._observe.inputs["i3"][:] = dynamics.parameters
        self._integrators: dict[int, BufferedCall] = {}

    def outputs(self, state: np.ndarray, inputs: np.ndarray, exhaust: object) -> Outputs:
        return Outputs(*self._observe(i0=state, i1=inputs, i2=exhaust)["o1"].tolist())

    def output_rows(self, states: np.ndarray, inputs: np.ndarray, exhaust: np.ndarray) -> Outputs:
        function = _machine_code(self.dynamics.function)
        return Outputs(*evaluate_rows(function, states, inputs, exhaust, self.dynamics.parameters)[1].T)

    def advance(
        self, state: np.ndarray, drive: Drive, times_s: np.ndarray, exhaust: np.ndarray, limits_W: np.ndarray
    ) -> Segment:
        """Integrate over `times_s`. The exhaust, a row a time, is linear and the limit constant in each step."""
        steps = len(times_s) - 1
        if steps not in self._integrators:
            dynamics = self.dynamics
            self._integrators[steps] = BufferedCall(_integrator(dynamics.function, dynamics.tolerance, steps))
        call, scale = self._integrators[steps], self.dynamics.state_scale
        gap = (drive.start - drive.command) * (drive.lag_s > 0)
        lags = np.maximum(drive.lag_s, _NO_LAG_S)
        call.inputs["p"][:] = np.concatenate([drive.command, gap, lags, scale, self.dynamics.parameters])
        try:
            result = call(x0=state / scale, u=_step_data(times_s, exhaust, limits_W))
        except RuntimeError:
            return self._advance_in_halves(state, drive, times_s, exhaust, limits_W)
        states, integrals = result["xf"].reshape(steps, -1) * scale, result["qf"].reshape(steps, -1)
        frozen_s, totals = integrals[:, -1], integrals[:, :-1] * _TOTAL_SCALE
        if frozen_s[-1] <= _TRIP_FROZEN_S:
            return Segment(states, totals, None)
        step = int(np.argmax(frozen_s > _TRIP_FROZEN_S))
        cause = self._nearest_cause(states[step], drive, exhaust[step + 1])
        return Segment(states[:step], totals[:step], Trip(float(times_s[step + 1] - frozen_s[step]), cause))

    def _advance_in_halves(
        self, state: np.ndarray, drive: Drive, times_s: np.ndarray, exhaust: np.ndarray, limits_W: np.ndarray
    ) -> Segment:
        """After an integrator failure: keep what can be integrated, and find where the rest breaks down."""
        half = len(limits_W) // 2
        if half == 0:
            nearest = self._nearest_cause(state, drive, exhaust[0])
            trip = Trip(float(times_s[0]), f"the integrator could not go on, just before {nearest}")
            return Segment(np.empty((0, state.size)), np.empty((0, len(Totals._fields))), trip)
        first = self.advance(state, drive, times_s[: half + 1], exhaust[: half + 1], limits_W[:half])
        if first.trip:
            return first
        drive = drive._replace(start=drive.positions(times_s[half : half + 1] - times_s[0])[0])
        second = self.advance(first.states[-1], drive, times_s[half:], exhaust[half:], limits_W[half:])
        totals = np.vstack([first.totals, first.totals[-1] + second.totals])
        return Segment(np.vstack([first.states, second.states]), totals, second.trip)

    def _nearest_cause(self, state: np.ndarray, drive: Drive, exhaust: np.ndarray) -> str:
        margins = self._observe(i0=state, i1=drive.command, i2=exhaust)["o2"]
        return self.dynamics.trip_causes[int(np.argmin(margins))]


def _step_data(times_s: np.ndarray, exhaust: np.ndarray, limits_W: np.ndarray) -> np.ndarray:
    """Time and exhaust as lines in the integrator's own time, in which every step lasts 1.

    CVODES restarts wherever these change. Rounding makes the steps along one line identical.
    """
    signals = np.column_stack([times_s - times_s[0], exhaust])
    slopes = signals[1:] - signals[:-1]
    offsets = signals[:-1] - slopes * np.arange(len(slopes))[:, None]
    return np.column_stack([offsets, slopes, np.minimum(limits_W, _NO_LIMIT_W)]).round(9)


_TOTAL_SCALE = np.array([1e4, 1e4, 1e4, 1e5, 1e5, 1e5, 0.1, 0.1])
_machine_code = functools.cache(compiled)


@functools.cache
def _dae(plant: ca.Function) -> tuple[dict[str, ca.SX], dict[str, ca.Function]]:
    """The integrator's equations, and compiled stand-ins for the functions that it would derive from them."""
    size = plant.size1_in(0)
    step, x, scale = ca.SX.sym("step"), ca.SX.sym("x", size), ca.SX.sym("scale", size)
    offsets, slopes, limit = ca.SX.sym("offsets", 3), ca.SX.sym("slopes", 3), ca.SX.sym("limit")
    command, gap, lag = (ca.SX.sym(name, 3) for name in ("command", "gap", "lag"))
    parameters = ca.SX.sym("parameters", plant.size1_in(3))

    signals = offsets + slopes * step
    inputs = command + gap * ca.exp(-ca.fmax(signals[0], 0) / lag)
    rates, outputs, margins = plant(x * scale, inputs, ca.fmax(signals[1:], 0), parameters)
    out = Outputs(*ca.vertsplit(outputs))
    totals = Totals(
        ca.fmin(out.turbine_power_W, limit) - out.pump_power_W,
        out.turbine_power_W,
        out.pump_power_W,
        out.exhaust_heat_W,
        out.ambient_loss_W,
        out.fluid_heat_W,
        inputs[0],
        out.outlet_flow_kg_s,
    )
    # CasADi's CVODES has no events. Instead the plant freezes just outside its range, before the equations
    # turn singular, and the time spent frozen dates the trip.
    pace = ca.fmin(1, ca.fmax(0, 1 + ca.mmin(margins) / _FREEZE_MARGIN))
    dae = {
        "t": step,
        "x": x,
        "u": ca.vertcat(offsets, slopes, limit),
        "p": ca.vertcat(command, gap, lag, scale, parameters),
        "ode": slopes[0] * pace * rates / scale,
        "quad": slopes[0] * ca.vertcat(pace * ca.vertcat(*totals) / _TOTAL_SCALE, 1 - pace),
    }
    plain = ca.integrator("plain", "cvodes", dae, 0, 1)
    return dae, {name: compiled(plain.get_function(name)) for name in ("daeF", "quadF", "jacF")}


@functools.cache
def _integrator(plant: ca.Function, tolerance: float, steps: int) -> ca.Function:
    dae, functions = _dae(plant)
    options = {
        "cache": functions,
        "abstol": tolerance,
        "reltol": tolerance,
        "max_num_steps": 5000,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    return ca.integrator("simulator", "cvodes", dae, 0, np.arange(1.0, steps + 1), options)
