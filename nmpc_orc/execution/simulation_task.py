"""Applying a log's inputs to a plant in open loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmpc_orc.execution.tasks import start_timeout_s
from nmpc_orc.loading.plant_connections import PlantFault
from nmpc_orc.logs.resampling import TIME_RESOLUTION_S
from nmpc_orc.loop.driver import SET_UP_TIMEOUT_S, Heartbeat
from nmpc_orc.optimal.case import Case
from nmpc_orc.results.folder import Outcome
from nmpc_orc.results.records import RunStatus, Simulation, plain
from nmpc_orc.scenarios.playback import Playback
from nmpc_orc.scenarios.rig_log import RigLog
from nmpc_orc.scenarios.scenario import merge_times
from nmpc_orc.scenarios.trajectory import Trajectory

_LONGEST_HOLD_S = 10.0
"""The simulator is advanced by at most this much at a time, and progress is reported after each advance."""
_TIMEOUT_SAMPLE_S = 2.0
"""A simulator's time limit is meant for one control sample, taken to be this long. A longer hold gets more time."""


@dataclass(frozen=True)
class SimulationTask:
    """An open-loop simulation on a user's own plant, whose code has to run in a worker process."""

    case: Case
    log: RigLog

    @property
    def label(self) -> str:
        return self.log.name

    @property
    def loads_an_fmu(self) -> bool:
        return True

    def failed(self, message: str, is_ours: bool = False) -> dict[str, Any]:
        return {"status": RunStatus.ERROR, "message": message}

    def run(self, beat: Heartbeat) -> Outcome:
        """Start the plant under the log's first inputs and simulate it. `beat` takes progress and time limits."""
        case = self.case
        inputs = self.log.inputs_at(0.0)
        beat(None, start_timeout_s(case))
        simulator = case.simulator(case.model)
        try:
            state, _ = simulator.start_at(
                inputs, case.scenario.disturbances_at(case.model.layout, 0.0), case.start
            )
        except PlantFault as fault:
            return Outcome(self.failed(f"At its start, {fault}."))
        timeout_s = (case.simulator.timeout_s or SET_UP_TIMEOUT_S) * _LONGEST_HOLD_S / _TIMEOUT_SAMPLE_S
        beat(0.0, timeout_s)
        playback = Playback(simulator, case.scenario, state, inputs)
        return simulated(playback, self.log, lambda done: beat(done, timeout_s))


def simulated(playback: Playback, log: RigLog, on_step: Callable[[float], None]) -> Outcome:
    """Replay a log's inputs until its end or a trip, and compare the result with the log's measurements.

    `on_step` is called with the share of the log that is done.
    """
    changes_s = [series.time_s[1:][np.diff(series.values) != 0] for series in log.inputs.values()]
    times_s = merge_times(log.scenario.sample_times(_LONGEST_HOLD_S), np.unique(np.concatenate(changes_s)))
    playback.replay(times_s, log.inputs_at(times_s[:-1]), on_step)
    trajectory = _with_measurements(playback.trajectory(), log)
    trip = playback.trip
    simulation = Simulation(
        status=RunStatus.TRIPPED if trip else RunStatus.COMPLETED,
        message=trip and trip.message,
        tripped_at_s=trip and trip.time_s,
        net_power_W=float(trajectory["net_energy_J"][-1] / log.scenario.duration_s),
        errors=_rms_errors(trajectory, log),
        trajectory="",
    )
    return Outcome(plain(simulation), trajectory.to_csv())


def _with_measurements(trajectory: Trajectory, log: RigLog) -> Trajectory:
    """Add a column for each measurement. It has values in the rows of its own samples, and NaN in all others."""
    columns = dict(trajectory)
    time_s = trajectory["time_s"]
    for name, series in log.measured.items():
        reached = (series.time_s >= 0) & (series.time_s <= time_s[-1] + TIME_RESOLUTION_S)
        # A sample's row may be slightly earlier than the sample, because times that nearly agree were merged.
        rows = np.searchsorted(time_s, series.time_s[reached] - 2 * TIME_RESOLUTION_S)
        column = np.full_like(time_s, np.nan)
        column[rows] = series.values[reached]
        columns[f"measured_{name}"] = column
    return Trajectory(columns)


def _rms_errors(trajectory: Trajectory, log: RigLog) -> dict[str, float]:
    """Return the RMS of simulated minus measured values, for each signal that has both at some time."""
    rms_errors = {}
    for name in log.measured:
        if name in trajectory:
            errors = trajectory[name] - trajectory[f"measured_{name}"]
            if np.isfinite(errors).any():
                rms_errors[name] = float(np.sqrt(np.nanmean(errors**2)))
    return rms_errors
