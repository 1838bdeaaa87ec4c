"""Driving a simulator through a scenario and recording what happens."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np

from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.layout import in_released_order
from nmpc_orc.plant.signals import Values, names_of
from nmpc_orc.plant.simulators.integrator import ActuatorMotion, Trip
from nmpc_orc.plant.simulators.simulator import Simulator
from nmpc_orc.scenarios.engine import Crankshaft
from nmpc_orc.scenarios.scenario import TIME_TOLERANCE_S, Scenario, merge_times
from nmpc_orc.scenarios.trajectory import Trajectory

ROW_SPACING_S = 0.25
"""The longest time between two rows of a trajectory."""


class Playback:
    """A simulator in a scenario: its present time, state and actuator positions, and the record of its past."""

    def __init__(
        self,
        simulator: Simulator,
        scenario: Scenario,
        state: Values,
        inputs: Values,
        actuators: Actuators | None = None,
    ) -> None:
        self.simulator = simulator
        self.scenario = scenario
        self._lags_s = actuators.lags_s if actuators else np.zeros(len(inputs))
        # Steps end at these times, so that within a step the exhaust is linear and the limits are constant.
        self._breakpoints_s = np.union1d(scenario.time_s, scenario.limit_edges_s)
        self.restart(0.0, state, inputs)

    def restart(self, time_s: float, state: Values, inputs: Values) -> None:
        """Discard the record, and begin again at this time, state and inputs."""
        self.time_s = time_s
        self.disturbances = np.array(self.disturbances_at(time_s))
        """The disturbances at this time."""
        self.state = np.array(state, dtype=float)
        self.positions = np.array(inputs, dtype=float)
        self.totals = np.zeros(len(self.simulator.model.layout.Totals._fields))
        self.trip: Trip | None = None
        """It is set once the plant has left the range of its model, which ends the run with the status `tripped`.

        A turbine trip is something else: the turbine's protection disengages it, and the run goes on.
        """
        self._times = [np.array([time_s])]
        self._states = [self.state[None]]
        self._totals = [self.totals[None]]
        self._inputs: list[np.ndarray] = []
        self.latest: tuple[np.ndarray, ...] = ()
        """The times, states, actuator positions and disturbances at the ends of the last `advance`'s steps."""

    def resumed(self, past: Trajectory) -> Self:
        """Continue from the last row of an earlier trajectory, which becomes the beginning of this record."""
        layout = self.simulator.model.layout
        states, inputs, totals = (
            past.table(kind._fields) for kind in (layout.State, layout.Inputs, layout.Totals)
        )
        self._times = [past["time_s"]]
        self._states = [states]
        self._totals = [totals]
        self._inputs = [inputs[:-1]]
        self.time_s = float(past["time_s"][-1])
        self.state = states[-1]
        self.totals = totals[-1]
        self.disturbances = np.array(self.disturbances_at(self.time_s))
        # An actuator without a lag has already jumped to its next command in that row.
        self.positions = np.where(self._lags_s > 0, inputs[-1], np.vstack([self.positions, inputs])[-2])
        return self

    def outputs(self) -> Values:
        return self.simulator.outputs(self.state, self.positions, self.disturbances)

    @property
    def net_energy_J(self) -> float:
        return self.simulator.model.layout.Totals(*self.totals.tolist()).net_energy_J

    @property
    def advances(self) -> int:
        """How many calls of `advance` have added rows to the record."""
        return len(self._inputs)

    def signals_since(self, advances: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The record after so many `advances`: the edges of its steps, and the states and outputs at their starts."""
        edges_s = np.concatenate([self._times[advances][-1:], *self._times[advances + 1 :]])
        states = np.concatenate([self._states[advances][-1:], *self._states[advances + 1 :]])[:-1]
        disturbances = np.array(self.disturbances_at(edges_s[:-1])).T
        outputs = self.simulator.output_rows(states, np.concatenate(self._inputs[advances:]), disturbances)
        return edges_s, self.simulator.model.layout.State(*states.T)._asdict() | outputs._asdict()

    def disturbances_at(self, time_s: np.ndarray | float) -> Values:
        return self.scenario.disturbances_at(self.simulator.model.layout, time_s)

    def advance(self, command: np.ndarray, until_s: float) -> None:
        """Hold a command until a time, or until the plant leaves the range of its model."""
        rows = max(1, math.ceil((until_s - self.time_s) / ROW_SPACING_S - 1e-9))
        times = merge_times(
            self.time_s + (until_s - self.time_s) / rows * np.arange(rows + 1), self._breakpoints_s
        )
        motion = ActuatorMotion(np.array(command, dtype=float), self.positions, self._lags_s)
        disturbances = np.array(self.disturbances_at(times)).T
        limits_W = self.scenario.limit_at(times[:-1])
        segment = self.simulator.advance(self.state, motion, times, disturbances, limits_W)
        self.trip = segment.trip
        if done := len(segment.states):
            if self.scenario.crankshaft:
                self._deduct_surplus(
                    self.scenario.crankshaft, segment.totals, times[: done + 1], limits_W[:done]
                )
            positions = motion.positions(times[: done + 1] - self.time_s)
            self._times.append(times[1 : done + 1])
            self._states.append(segment.states)
            self._totals.append(self.totals + segment.totals)
            self._inputs.append(positions[:-1])
            self.latest = self._times[-1], segment.states, positions[1:], disturbances[1 : done + 1]
            self.time_s = float(times[done]) if self.trip else until_s
            self.disturbances = disturbances[done]
            self.state = segment.states[-1]
            self.totals = self._totals[-1][-1]
            self.positions = positions[-1]

    def _deduct_surplus(
        self, crankshaft: Crankshaft, totals: np.ndarray, edges_s: np.ndarray, limits_W: np.ndarray
    ) -> None:
        """Take the turbine's energy that the crankshaft cannot use out of the net energy in `totals`.

        The turbine's power is taken as its mean over each step. What exceeds a power limit is already left out.
        """
        named = self.simulator.model.layout.Totals(*totals.T)
        steps_s = np.diff(edges_s)
        turbine_W = np.minimum(np.diff(named.turbine_energy_J, prepend=0) / steps_s, limits_W)
        named.net_energy_J[:] -= np.cumsum(crankshaft.surplus(edges_s, turbine_W).mean_W * steps_s)

    def replay(
        self, times_s: np.ndarray, commands: np.ndarray, on_step: Callable[[float], None] = lambda _: None
    ) -> Self:
        """Apply commands, a row for each interval between the times, until the last one or until the run trips.

        `on_step` is called with the share that is done.
        """
        for command, until_s in zip(commands, times_s[1:], strict=True):
            self.advance(command, float(until_s))
            on_step(float(until_s / times_s[-1]))
            if self.trip:
                break
        return self

    def trajectory(self) -> Trajectory:
        """The record so far, with the limits, disturbances, inputs, states, outputs and totals in each row."""
        layout = self.simulator.model.layout
        times = np.concatenate(self._times)
        states = np.vstack(self._states)
        inputs = np.vstack([*self._inputs, self.positions])
        disturbances = self.disturbances_at(times)
        columns = {"time_s": times}
        for kind in layout.timed_limits:
            # The last row closes the last step, so it keeps that step's limit.
            limits = self.scenario.limit_at(
                np.minimum(times, self.scenario.duration_s - TIME_TOLERANCE_S), kind
            )
            columns[kind.column] = np.where(np.isfinite(limits), limits, np.nan)
        columns |= zip(names_of(layout.disturbances), disturbances, strict=True)
        outputs = self.simulator.output_rows(states, inputs, np.column_stack(disturbances))
        for part in (
            layout.Inputs(*inputs.T),
            layout.State(*states.T),
            outputs,
            layout.Totals(*np.vstack(self._totals).T),
        ):
            columns |= part._asdict()
        if self.scenario.crankshaft:
            columns["usable_power_W"] = self.scenario.usable_power_at(times)
        return Trajectory({name: columns[name] for name in in_released_order(columns)})
