"""Driving a simulator through a scenario and recording what happens."""

import math
from collections.abc import Sequence

import numpy as np

from nmpc_orc.plant.actuators import IDEAL_ACTUATORS, Actuators
from nmpc_orc.plant.simulator import Drive, Simulator, Totals, Trip
from nmpc_orc.plant.variables import Inputs, Outputs
from nmpc_orc.scenarios.scenario import Scenario, merge_times
from nmpc_orc.scenarios.trajectory import Trajectory

ROW_SPACING_S = 0.25


class Playback:
    def __init__(
        self,
        simulator: Simulator,
        scenario: Scenario,
        state: Sequence[float] | np.ndarray,
        inputs: Inputs,
        actuators: Actuators = IDEAL_ACTUATORS,
    ) -> None:
        self.simulator, self.scenario = simulator, scenario
        self.time_s = 0.0
        self.state = np.array(state, dtype=float)
        self.positions = np.array(inputs, dtype=float)
        self.totals = np.zeros(len(Totals._fields))
        self.trip: Trip | None = None
        self._lags_s = actuators.lags_s
        self._corners_s = np.union1d(scenario.time_s, scenario.limit_edges_s)
        self._times, self._states, self._totals = [np.zeros(1)], [self.state[None]], [self.totals[None]]
        self._inputs: list[np.ndarray] = []
        self.latest: tuple[np.ndarray, ...] = ()
        """Times, states and actuator positions at the ends of the last `advance`'s steps."""

    def outputs(self) -> Outputs:
        return self.simulator.outputs(self.state, self.positions, self.scenario.exhaust_at(self.time_s))

    def advance(self, command: np.ndarray, until_s: float) -> None:
        """Hold a command until a time, or until the plant trips."""
        rows = max(1, math.ceil((until_s - self.time_s) / ROW_SPACING_S - 1e-9))
        times = merge_times(
            self.time_s + (until_s - self.time_s) / rows * np.arange(rows + 1), self._corners_s
        )
        drive = Drive(np.array(command, dtype=float), self.positions, self._lags_s)
        exhaust = np.column_stack(self.scenario.exhaust_at(times))
        segment = self.simulator.advance(
            self.state, drive, times, exhaust, self.scenario.limit_at(times[:-1])
        )
        self.trip = segment.trip
        if done := len(segment.states):
            positions = drive.positions(times[: done + 1] - self.time_s)
            self._times.append(times[1 : done + 1])
            self._states.append(segment.states)
            self._totals.append(self.totals + segment.totals)
            self._inputs.append(positions[:-1])
            self.latest = self._times[-1], segment.states, positions[1:]
            self.time_s = float(times[done]) if self.trip else until_s
            self.state, self.totals, self.positions = segment.states[-1], self._totals[-1][-1], positions[-1]

    def trajectory(self) -> Trajectory:
        times, states = np.concatenate(self._times), np.vstack(self._states)
        inputs = np.vstack([*self._inputs, self.positions])
        exhaust = self.scenario.exhaust_at(times)
        outputs = self.simulator.output_rows(states, inputs, np.column_stack(exhaust))._asdict()
        # The last row closes the last step, so it keeps that step's limit.
        limits = self.scenario.limit_at(np.minimum(times, self.scenario.duration_s - 1e-6))
        leading = ("pressure_Pa", "outlet_temperature_K", "superheat_K", "turbine_power_W", "pump_power_W")
        return Trajectory(
            {"time_s": times, "exhaust_mass_flow_kg_s": exhaust[0], "exhaust_temperature_K": exhaust[1]}
            | dict(zip(Inputs._fields, inputs.T, strict=True))
            | {name: outputs[name] for name in leading}
            | {"power_limit_W": np.where(np.isfinite(limits), limits, np.nan)}
            | dict(zip(self.simulator.dynamics.state_names, states.T, strict=True))
            | outputs
            | dict(zip(Totals._fields, np.vstack(self._totals).T, strict=True))
        )
