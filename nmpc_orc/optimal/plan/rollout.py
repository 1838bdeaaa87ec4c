"""A drive on the finite-volume plant under given commands, and the plant's slopes along it.

The vapour takes the same nozzle round the turbine as through it. So a course does not depend on when the turbine
is engaged, and that is chosen afterwards.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import BufferedCall, compiled, evaluate_rows
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.plant.model import Model, assembled
from nmpc_orc.plant.signals import names_of
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.scenarios.playback import Playback

_SEARCH_TOLERANCE = 1e-4

Law = Callable[[int, np.ndarray], np.ndarray]
"""From a sample's number and `Course.starts` there to its command. All are scaled."""


@dataclass(frozen=True)
class Course:
    """A row for the end of each of the simulator's steps."""

    commands: np.ndarray
    """A row a sample, in units of each input's range."""
    starts: np.ndarray
    """The scaled states and actuator positions at the start of each sample."""
    time_s: np.ndarray
    steps_s: np.ndarray
    sample_of: np.ndarray
    points: np.ndarray
    """As `starts`."""
    signals: dict[str, np.ndarray]
    """Those that limits and earnings depend on, as if the turbine were engaged."""


class Driver:
    def __init__(self, problem: Problem) -> None:
        self.case, self.samples_s = problem.case, problem.samples_s
        self._simulator = FiniteVolumeSimulator(self.case.model, tolerance=_SEARCH_TOLERANCE)
        self._simulator.turbine_permitted = False
        self.model = model = self._simulator.model
        self._start = self._simulator.start(self.case.start)
        self.starts_engaged = self._simulator.is_engaged(self._start[0])
        self.spans = np.ptp(model.input_bounds, axis=0)
        self._scale = np.append(model.state_scale, self.spans)
        self.signal_names, self._signals, slopes = _functions(model.template)
        self._slopes = BufferedCall(slopes)
        self._slopes.inputs["parameters"][:] = model.parameters

    def drive(self, law: Law) -> Course | None:
        """None if the plant leaves its range."""
        case = self.case
        playback = Playback(self._simulator, case.scenario, *self._start, case.actuators)
        starts, commands, parts = [], [], []
        for sample, until_s in enumerate(self.samples_s[1:].tolist()):
            starts.append(np.append(playback.state, playback.positions) / self._scale)
            wish = law(sample, starts[-1]) * self.spans
            commands.append(case.actuators.rate_limited(wish, playback.positions, until_s - playback.time_s))
            playback.advance(commands[-1], until_s)
            if playback.trip:
                return None
            parts.append(playback.latest[:3])
        time_s, states, positions = map(np.concatenate, zip(*parts, strict=True))
        points = np.hstack([states, positions]) / self._scale
        [signals] = evaluate_rows(self._signals, points, self._exhaust(time_s), self.model.parameters)
        return Course(
            np.array(commands) / self.spans,
            np.array(starts),
            time_s,
            np.diff(time_s, prepend=0),
            np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts]),
            points,
            dict(zip(self.signal_names, signals.T, strict=True)),
        )

    def slopes(self, course: Course, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the states' rates and of the signals, over that row's point. The next call overwrites them."""
        found = self._slopes(point=course.points[row], exhaust=self._exhaust(course.time_s[row]))
        return found["rates"].T, found["signals"].T

    def _exhaust(self, time_s: np.ndarray) -> np.ndarray:
        return np.transpose(self.case.scenario.disturbances_at(self.model.layout, time_s))


@functools.cache
def _functions(template: Model) -> tuple[list[str], ca.Function, ca.Function]:
    (model, parameters), layout = template.symbolic(), template.layout
    state, inputs = ca.SX.sym("state", len(layout.states)), ca.SX.sym("inputs", len(layout.inputs))
    exhaust, scale = ca.SX.sym("exhaust", len(layout.disturbances)), ca.vertcat(*model.state_scale)
    engaged = layout.State(*ca.vertsplit(state * scale))._replace(turbine_engaged=1)
    low, high = (ca.vertcat(*ends) for ends in model.input_range)
    physical = inputs * (high - low)
    rates, outputs, _, _ = assembled(template)[0](ca.vertcat(*engaged), physical, exhaust, parameters)
    known = dict(
        zip(
            names_of((*layout.outputs, *layout.inputs)),
            ca.vertsplit(ca.vertcat(outputs, physical)),
            strict=True,
        )
    )
    known["other_power_W"] = known["net_power_W"] - known["turbine_power_W"]
    names = list(
        dict.fromkeys([*(one.signal.name for one in layout.path_limits), "other_power_W", "pump_flow_kg_s"])
    )
    point, signals = ca.vertcat(state, inputs), ca.vertcat(*map(known.get, names))
    slopes = [ca.densify(ca.jacobian(one, point)) for one in (rates / scale, signals)]
    arguments, given = [point, exhaust, parameters], ["point", "exhaust", "parameters"]
    return (
        names,
        ca.Function("plan_signals", arguments, [signals]),
        compiled(ca.Function("plan_slopes", arguments, slopes, given, ["rates", "signals"], {"cse": True})),
    )
