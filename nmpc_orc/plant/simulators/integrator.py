"""Integrating a plant over time, until it leaves the range of its equations. `cvodes_problem` has the method."""

import functools
from typing import NamedTuple, Self

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import BufferedCall, compiled, linked_once, over_rows
from nmpc_orc.plant.actuators import remaining
from nmpc_orc.plant.model import Model, assembled
from nmpc_orc.plant.signals import Values
from nmpc_orc.plant.simulators.cvodes_problem import TUNING, argument_converter, plant_integrator


class ActuatorMotion(NamedTuple):
    """The actuators' motion under one command: each moves from `start` towards `command` as a first-order lag."""

    command: np.ndarray
    start: np.ndarray
    lag_s: np.ndarray

    def positions(self, elapsed_s: np.ndarray | float) -> np.ndarray:
        """Return the positions after each elapsed time, with the actuators on the last axis."""
        if not np.count_nonzero(self.lag_s):
            return self.command + np.zeros((*np.shape(elapsed_s), 1))
        return self.command + (self.start - self.command) * remaining(self.lag_s, elapsed_s)

    def later(self, elapsed_s: float) -> Self:
        """Return the rest of this motion after some time."""
        return self._replace(start=self.positions(elapsed_s))


class Trip(NamedTuple):
    """The end of a simulation, because an event function reached zero or the integrator failed.

    A turbine trip is something else: the turbine's protection disengages it, and the run goes on.
    """

    time_s: float
    cause: str

    @classmethod
    def of_failure(cls, time_s: float, nearest_cause: str) -> Self:
        """Make the trip of an integrator that failed, given the cause of the smallest event function there."""
        return cls(time_s, f"the integrator could not go on (the nearest edge of the model: {nearest_cause})")

    @property
    def message(self) -> str:
        return f"Tripped at {self.time_s:.1f} s: {self.cause}."


class Segment(NamedTuple):
    """The result of `advance`, with a row for the end of each step that was completed."""

    states: np.ndarray
    totals: np.ndarray
    """The integrals of the layout's `Totals` since the segment's start."""
    trip: Trip | None


class Integrator:
    """The numerical evaluation and integration of one model. Vectors are in the order of the model's layout."""

    def __init__(self, model: Model, tolerance: float = TUNING.tolerance) -> None:
        """The tolerance is relative to the states' scales."""
        self.model = model
        self._tolerance = tolerance
        self._scale = np.array(model.state_scale)
        self._output_function, self._causes = _output_function(model.template)
        self._evaluate = BufferedCall(self._output_function)
        self._evaluate.inputs["parameters"][:] = model.parameters
        self._integrators: dict[int, tuple[BufferedCall, BufferedCall]] = {}  # by the number of steps
        self._rows: dict[int, BufferedCall] = {}  # by the number of rows, of which only the latest is kept

    def outputs(self, state: np.ndarray, inputs: np.ndarray, disturbances: object) -> Values:
        """Return the outputs at one point, by name."""
        return self.model.layout.Outputs(
            *self._evaluate(x=state, u=inputs, d=disturbances)["outputs"].tolist()
        )

    def output_rows(self, states: np.ndarray, inputs: np.ndarray, disturbances: np.ndarray) -> Values:
        """Return each output as an array, for arguments that have a row for each point."""
        count = len(states)
        if count not in self._rows:
            self._rows = {count: over_rows(self._output_function, count, parameters=self.model.parameters)}
        outputs = self._rows[count](x=states, u=inputs, d=disturbances)["outputs"]
        return self.model.layout.Outputs(*outputs.reshape(count, -1).T.copy())

    def event_values(
        self, state: np.ndarray, inputs: np.ndarray, disturbances: np.ndarray
    ) -> dict[str, float]:
        """Return the value of each event function, by its cause."""
        return dict(
            zip(self._causes, self._evaluate(x=state, u=inputs, d=disturbances)["events"], strict=True)
        )

    def advance(
        self,
        state: np.ndarray,
        motion: ActuatorMotion,
        times_s: np.ndarray,
        disturbances: np.ndarray,
        limits_W: np.ndarray,
    ) -> Segment:
        """Integrate over the steps between `times_s`, or until the plant trips.

        `disturbances` has a row for each time, and is linear in between. `limits_W` has each step's power limit.
        """
        steps = len(times_s) - 1
        if (changes := (limits_W[1:] != limits_W[:-1]).nonzero()[0]).size:
            # The power that counts jumps with the limit, and CVODES would smear that jump over the next step.
            return self._advance_in_two(changes[0] + 1, state, motion, times_s, disturbances, limits_W)
        convert, integrate = self._integrators.get(steps) or self._new_integrator(steps)
        arguments = convert(
            state=state, motion=motion, times_s=times_s, disturbances=disturbances, limits_W=limits_W
        )
        try:
            rows = integrate(**arguments)["xf"].reshape(steps, -1)
        except RuntimeError:
            return self._advance_in_halves(state, motion, times_s, disturbances, limits_W)
        # A row holds the scaled states, the totals, the time spent frozen, and the clock.
        states = rows[:, : state.size] * self._scale
        integrals = rows[:, state.size : -1] * TUNING.total_scale
        totals, frozen_s = integrals[:, :-1], integrals[:, -1]
        if frozen_s[-1] <= TUNING.event_frozen_s:
            return Segment(states, totals, None)
        step = int(np.argmax(frozen_s > TUNING.event_frozen_s))
        cause = self._nearest_cause(states[step], motion, disturbances[step + 1])
        return Segment(states[:step], totals[:step], Trip(float(times_s[step + 1] - frozen_s[step]), cause))

    def _new_integrator(self, steps: int) -> tuple[BufferedCall, BufferedCall]:
        """Make the calls that convert the arguments and that integrate.

        They are kept apart because, inside another function, an integrator that fails prints its arguments.
        """
        integrator = plant_integrator(self.model.template, self._tolerance, steps)
        convert = BufferedCall(argument_converter(self.model.template, integrator.numel_in("x0"), steps))
        convert.inputs["scale"][:] = self._scale
        convert.inputs["parameters"][:] = self.model.parameters
        self._integrators[steps] = convert, BufferedCall(integrator)
        return self._integrators[steps]

    def _advance_in_halves(
        self,
        state: np.ndarray,
        motion: ActuatorMotion,
        times_s: np.ndarray,
        disturbances: np.ndarray,
        limits_W: np.ndarray,
    ) -> Segment:
        """Bisect after an integrator failure, to keep the steps that succeed and to trip at the first that fails."""
        half = len(limits_W) // 2
        if half > 0:
            return self._advance_in_two(half, state, motion, times_s, disturbances, limits_W)
        trip = Trip.of_failure(float(times_s[0]), self._nearest_cause(state, motion, disturbances[0]))
        return Segment(np.empty((0, state.size)), np.empty((0, len(self.model.layout.Totals._fields))), trip)

    def _advance_in_two(
        self,
        split: int,
        state: np.ndarray,
        motion: ActuatorMotion,
        times_s: np.ndarray,
        disturbances: np.ndarray,
        limits_W: np.ndarray,
    ) -> Segment:
        """Integrate the first `split` steps and then the others, and join the results."""
        first = self.advance(state, motion, times_s[: split + 1], disturbances[: split + 1], limits_W[:split])
        if first.trip:
            return first
        motion = motion.later(times_s[split] - times_s[0])
        second = self.advance(
            first.states[-1], motion, times_s[split:], disturbances[split:], limits_W[split:]
        )
        totals = np.vstack([first.totals, first.totals[-1] + second.totals])
        return Segment(np.vstack([first.states, second.states]), totals, second.trip)

    def _nearest_cause(self, state: np.ndarray, motion: ActuatorMotion, disturbances: np.ndarray) -> str:
        """Return the cause of the smallest event function."""
        values = self.event_values(state, motion.command, disturbances)
        return min(values, key=values.__getitem__)


@functools.cache
def _output_function(template: Model) -> tuple[ca.Function, tuple[str, ...]]:
    """Return the compiled function of the outputs and the event functions, and the cause of each of those."""

    def make() -> tuple[ca.Function, tuple[str, ...]]:
        plant, causes = assembled(template)
        symbols = plant.sx_in()
        _, outputs, events, _ = plant(*symbols)
        labels = [*"xud", "parameters"], ["outputs", "events"]
        return compiled(ca.Function("observe", symbols, [outputs, events], *labels)), causes

    return linked_once("observer", template.key, make)
