"""Rollouts: simulations of a whole drive on the finite-volume plant, and the plant's Jacobians along them.

The vapour passes the same nozzle whether it goes through the turbine or round it. So a rollout does not depend on when
the turbine is engaged, and `schedule.py` chooses that afterwards.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import BufferedCall, compiled, evaluate_rows
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.plan.tuning import TUNING
from nmpc_orc.plant.model import Model, assembled
from nmpc_orc.plant.signals import names_of
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.scenarios.playback import Playback

OTHER_POWER = "other_power_W"
"""The name of the net power without the turbine's. It is negative, since it is what the auxiliaries draw."""


@dataclass(frozen=True)
class Rollout:
    """One simulated drive. The commands change at samples, and each sample has several of the simulator's steps.

    A *point* is the plant's scaled state, followed by the actuators' positions. Commands and positions are in units of
    each input's range.
    """

    commands: np.ndarray
    """The commands, with a row for each sample."""
    start_states: np.ndarray
    """The point at the start of each sample."""
    time_s: np.ndarray
    """The time at the end of each step."""
    steps_s: np.ndarray
    """The length of each step."""
    sample_of: np.ndarray
    """The index of the sample to which each step belongs."""
    points: np.ndarray
    """The point at the end of each step."""
    signals: dict[str, np.ndarray]
    """The signals that the cost function reads, at the end of each step, as if the turbine were engaged."""


class RolloutSimulator:
    """Simulates a problem's drive under a control law, and evaluates the Jacobians along the result."""

    def __init__(self, problem: Problem) -> None:
        self.case = problem.case
        self._samples_s = problem.samples_s
        self._simulator = FiniteVolumeSimulator(self.case.model, tolerance=TUNING.integrator_tolerance)
        self._simulator.turbine_permitted = False
        self.model = self._simulator.model
        self._start = self.case.start_on(self._simulator)
        self.starts_engaged = self._simulator.is_engaged(self._start[0])
        self.input_spans = np.ptp(self.model.input_bounds, axis=0)
        self._point_scale = np.append(self.model.state_scale, self.input_spans)
        self._signal_names, self._signals, jacobians = _plant_functions(self.model.template)
        self._jacobians = BufferedCall(jacobians)
        self._jacobians.inputs["parameters"][:] = self.model.parameters

    def roll_out(self, law: Callable[[int, np.ndarray], np.ndarray]) -> Rollout | None:
        """Simulate the drive, or return None if the plant leaves the range in which its model is valid.

        `law` maps a sample's index and the point at its start to a scaled command, which is then rate-limited.
        """
        actuators = self.case.actuators
        playback = Playback(self._simulator, self.case.scenario, *self._start, actuators)
        starts, commands, segments = [], [], []
        for sample, until_s in enumerate(self._samples_s[1:].tolist()):
            starts.append(np.append(playback.state, playback.positions) / self._point_scale)
            requested = law(sample, starts[-1]) * self.input_spans
            commands.append(actuators.rate_limited(requested, playback.positions, until_s - playback.time_s))
            playback.advance(commands[-1], until_s)
            if playback.trip:
                return None
            segments.append(playback.latest[:3])
        time_s, states, positions = map(np.concatenate, zip(*segments, strict=True))
        points = np.hstack([states, positions]) / self._point_scale
        [signals] = evaluate_rows(self._signals, points, self._disturbances(time_s), self.model.parameters)
        return Rollout(
            commands=np.array(commands) / self.input_spans,
            start_states=np.array(starts),
            time_s=time_s,
            steps_s=np.diff(time_s, prepend=0),
            sample_of=np.repeat(np.arange(len(segments)), [len(segment[0]) for segment in segments]),
            points=points,
            signals=dict(zip(self._signal_names, signals.T, strict=True)),
        )

    def jacobians(self, rollout: Rollout, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the Jacobians of the states' rates and of the signals, by the point at the end of a step.

        The next call overwrites both arrays.
        """
        disturbances = self._disturbances(rollout.time_s[step])
        jacobians = self._jacobians(point=rollout.points[step], disturbances=disturbances)
        return jacobians["rates"].T, jacobians["signals"].T

    def _disturbances(self, time_s: np.ndarray) -> np.ndarray:
        return np.transpose(self.case.scenario.disturbances_at(self.model.layout, time_s))


@functools.cache
def _plant_functions(template: Model) -> tuple[list[str], ca.Function, ca.Function]:
    """Return the names of a rollout's signals, the function that evaluates them, and that of the Jacobians."""
    model, parameters = template.symbolic()
    layout = template.layout
    state = ca.SX.sym("state", len(layout.states))
    scaled_inputs = ca.SX.sym("inputs", len(layout.inputs))
    disturbances = ca.SX.sym("disturbances", len(layout.disturbances))
    state_scale = ca.vertcat(*model.state_scale)
    engaged = layout.State(*ca.vertsplit(state * state_scale))._replace(turbine_engaged=1)
    low, high = (ca.vertcat(*ends) for ends in model.input_range)
    inputs = scaled_inputs * (high - low)
    rates, outputs, _, _ = assembled(template)[0](ca.vertcat(*engaged), inputs, disturbances, parameters)

    all_names = names_of((*layout.outputs, *layout.inputs))
    values = dict(zip(all_names, ca.vertsplit(ca.vertcat(outputs, inputs)), strict=True))
    values[OTHER_POWER] = values["net_power_W"] - values["turbine_power_W"]
    constrained = [limit.signal.name for limit in layout.path_limits]
    names = list(dict.fromkeys([*constrained, OTHER_POWER, "pump_flow_kg_s"]))
    signals = ca.vertcat(*map(values.get, names))

    point = ca.vertcat(state, scaled_inputs)
    jacobians = [ca.densify(ca.jacobian(vector, point)) for vector in (rates / state_scale, signals)]
    arguments = [point, disturbances, parameters]
    argument_names = ["point", "disturbances", "parameters"]
    jacobian_function = ca.Function(
        "plan_jacobians", arguments, jacobians, argument_names, ["rates", "signals"], {"cse": True}
    )
    return names, ca.Function("plan_signals", arguments, [signals]), compiled(jacobian_function)
