"""Rollouts: simulations of a whole drive on the finite-volume plant, without the turbine's protection.

A rollout is told in which samples the turbine is engaged, but its signals are those of an engaged turbine throughout.
So the schedule can be chosen anew after the rollout. That is exact for a nozzle, which passes what its bypass does.
Where a switch changes the flow, or the heat that a cooling system gets, it is an approximation: the next rollout shows
the effect, and a plan counts only as the simulator replays it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from nmpc_orc.codegen.compiled import BufferedCall, over_rows
from nmpc_orc.numerics.rosenbrock import Rosenbrock
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.plan.plant_functions import cell_names, continuous_states, plant_functions, signal_names
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.simulators.finite_volume.evaporator import DENSITY, ENTHALPY, WALL
from nmpc_orc.plant.simulators.finite_volume.problem import constants, interval_inputs, plant_step
from nmpc_orc.plant.simulators.finite_volume.simulator import cell_model
from nmpc_orc.plant.simulators.integrator import ActuatorMotion
from nmpc_orc.scenarios.playback import ROW_SPACING_S
from nmpc_orc.scenarios.scenario import merge_times

ControlLaw = Callable[[int, np.ndarray], np.ndarray]
"""A function from a sample's index and the point at its start to a command, in units of each input's range."""
_INSTANT_S = 1e-3
"""The plant's state hardly changes within this time."""


class TimeGrid:
    """The times of a rollout. The commands change at samples, and each sample has several steps."""

    def __init__(self, problem: Problem, step_s: float) -> None:
        """No step is longer than `step_s`, or crosses a corner of the exhaust or the edge of a limit."""
        scenario = problem.case.scenario
        self.samples_s = problem.samples_s
        self.sample_count = len(self.samples_s) - 1
        parts = math.ceil(problem.sample_time_s / step_s - 1e-9)
        even_s = self.samples_s[:-1, None] + np.diff(self.samples_s)[:, None] * np.arange(parts) / parts
        # The turbine's power jumps with its speed, so a power limit must also be checked just after each command.
        limited_s = self.samples_s[np.isfinite(scenario.limit_at(self.samples_s))]
        # Power rises towards the end of a limit, and the scoring last checks it one row before.
        checks_s = np.append(limited_s + _INSTANT_S, scenario.limit_edges_s - ROW_SPACING_S)
        corners_s = np.unique(np.concatenate([scenario.time_s, scenario.limit_edges_s, checks_s]))
        self.edges_s = merge_times(np.append(even_s, self.samples_s[-1]), corners_s)
        """The start of the first step, and the end of each."""
        self.steps_s = np.diff(self.edges_s)
        self.usual_step_s = problem.sample_time_s / parts
        self.first_steps = np.searchsorted(self.edges_s, self.samples_s)
        """The index of each sample's first step, followed by the number of steps."""
        self.sample_of = np.repeat(np.arange(self.sample_count), np.diff(self.first_steps))
        """The index of the sample to which each step belongs."""
        self.disturbances = np.column_stack(scenario.disturbances_at(problem.case.model.layout, self.edges_s))
        """The disturbances at each edge."""

    def steps_of(self, samples: range) -> slice:
        return slice(self.first_steps[samples.start], self.first_steps[samples.stop])


@dataclass(frozen=True)
class Rollout:
    """One simulated drive. `plant_functions.py` defines points and signals."""

    commands: np.ndarray
    """The commands in units of each input's range, with a row for each sample."""
    points: np.ndarray
    """The point at each edge of the time grid."""
    signals: np.ndarray
    """The signals at the end of each step."""

    def copy(self) -> Self:
        return type(self)(self.commands.copy(), self.points.copy(), self.signals.copy())


class RolloutSimulator:
    """Simulates a problem's drive, or a part of it, under a control law."""

    def __init__(self, problem: Problem, cells: int, tolerance: float, step_s: float) -> None:
        """The last two arguments are those of a `Discretisation`."""
        self.case = problem.case
        self.grid = TimeGrid(problem, step_s)
        self.model = cell_model(self.case.model.plant, cells)
        layout = self.model.layout
        self.signal_names = signal_names(layout)
        self.input_spans = np.ptp(self.model.input_bounds, axis=0)
        self._continuous = continuous_states(layout)
        self._state_scale = np.array(self.model.state_scale)[self._continuous]
        self._engaged = layout.State._fields.index("turbine_engaged")
        playback = problem.playback()
        state = _resampled(playback.state, playback.simulator.model, self.model)
        self.start = self.point_of(state, playback.positions)
        self.starts_engaged = bool(state[self._engaged])
        no_totals = np.zeros(len(layout.Totals._fields))
        self._state = np.append(0 * state, no_totals)
        absolute = np.append(tolerance * np.array(self.model.state_scale), no_totals + np.inf)
        self._integrator = Rosenbrock(plant_step(self.model.template), absolute, tolerance, step_s, np.inf)
        self._samples = list(map(self._sample_data, range(self.grid.sample_count)))
        self._signal_calls: dict[int, BufferedCall] = {}  # by the number of steps

    def point_of(self, state: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Return the point of the simulator's state and the actuators' positions, or of each row of those."""
        scaled = state[..., self._continuous] / self._state_scale
        return np.concatenate([scaled, positions / self.input_spans], axis=-1)

    def whole_rollout(self, law: ControlLaw, is_engaged: np.ndarray) -> Rollout | None:
        """Simulate the whole drive, or return None if the plant leaves the range in which its model is valid."""
        step_count = len(self.grid.steps_s)
        rollout = Rollout(
            np.zeros((self.grid.sample_count, len(self.input_spans))),
            np.tile(self.start, (step_count + 1, 1)),
            np.zeros((step_count, len(self.signal_names))),
        )
        return rollout if self.roll_out(rollout, range(self.grid.sample_count), law, is_engaged) else None

    def roll_out(self, rollout: Rollout, samples: range, law: ControlLaw, is_engaged: np.ndarray) -> bool:
        """Simulate these samples from the rollout's point at their start, and write the result into the rollout.

        Return False if the plant leaves the range in which its model is valid.
        """
        first_steps = self.grid.first_steps
        for sample in samples:
            first, last = first_steps[sample : sample + 2]
            command = law(sample, rollout.points[first])
            result = self.advance(sample, rollout.points[first], command, is_engaged[sample])
            if result is None:
                return False
            rollout.commands[sample], rollout.points[first + 1 : last + 1] = result
        steps = self.grid.steps_of(samples)
        rollout.signals[steps] = self._signals(rollout.points[1:][steps], self.grid.disturbances[1:][steps])
        return True

    def advance(
        self, sample: int, point: np.ndarray, command: np.ndarray, is_engaged: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Simulate one sample. Return the rate-limited command and the point after each step, or None on a trip."""
        actuators = self.case.actuators
        times_s, inputs, remaining = self._samples[sample]
        count = len(self._continuous)
        self._state[self._continuous] = point[:count] * self._state_scale
        self._state[self._engaged] = is_engaged
        start = point[count:] * self.input_spans
        limited = actuators.rate_limited(command * self.input_spans, start, times_s[-1])
        motion = ActuatorMotion(limited, start, actuators.lags_s)
        states, stop = self._integrator.integrate(self._state, times_s, inputs, constants(self.model, motion))
        if stop:
            return None
        return limited / self.input_spans, self.point_of(states, limited + (start - limited) * remaining)

    def _sample_data(self, sample: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a sample's edges since its start, the integrator's inputs, and what remains of a move at each end."""
        edges = slice(self.grid.first_steps[sample], self.grid.first_steps[sample + 1] + 1)
        times_s = self.grid.edges_s[edges] - self.grid.samples_s[sample]
        inputs = interval_inputs(times_s, self.grid.disturbances[edges], np.full(len(times_s) - 1, np.inf))
        return times_s, inputs, self.case.actuators.remaining(times_s[1:])

    def _signals(self, points: np.ndarray, disturbances: np.ndarray) -> np.ndarray:
        count = len(points)
        if count not in self._signal_calls:
            function = plant_functions(self.model.template).signals
            self._signal_calls[count] = over_rows(function, count, parameters=self.model.parameters)
        return self._signal_calls[count](point=points, disturbances=disturbances)["signals"]


def _resampled(state: np.ndarray, source: Model, target: Model) -> np.ndarray:
    """Convert a state to a model with another number of cells, by linear interpolation along the tube."""
    values = source.layout.State(*state)._asdict()
    # A cell's enthalpy is that at its downstream end, and its other states are those in its middle.
    for quantity, place in ((ENTHALPY, 1.0), (DENSITY, 0.5), (WALL, 0.5)):
        known, wanted = (cell_names(model, quantity) for model in (source, target))
        known_at, wanted_at = ((np.arange(len(names)) + place) / len(names) for names in (known, wanted))
        values |= zip(wanted, np.interp(wanted_at, known_at, [values[name] for name in known]), strict=True)
    return np.array([values[name] for name in target.layout.State._fields])
