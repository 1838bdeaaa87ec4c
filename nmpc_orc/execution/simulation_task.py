"""Applying a log's inputs to a plant in open loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmpc_orc.execution.tasks import start_timeout_s
from nmpc_orc.loading.plant_connections import PlantFault
from nmpc_orc.loop.driver import SET_UP_TIMEOUT_S, Heartbeat
from nmpc_orc.optimal.case import Case
from nmpc_orc.results.folder import Outcome
from nmpc_orc.results.records import RunStatus, Simulation, plain
from nmpc_orc.scenarios.playback import Playback
from nmpc_orc.scenarios.rig_log import RigLog
from nmpc_orc.scenarios.scenario import merge_times
from nmpc_orc.scenarios.trajectory import Trajectory

_LONGEST_HOLD_S = 10.0


@dataclass(frozen=True)
class SimulationTask:
    """On a user's own plant, which needs a worker."""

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
        case, inputs = self.case, self.log.inputs_at(0.0)
        beat(None, start_timeout_s(case))
        simulator = case.simulator(case.model)
        try:
            state, _ = simulator.start_at(
                inputs, case.scenario.disturbances_at(case.model.layout, 0.0), case.start
            )
        except PlantFault as fault:
            return Outcome(self.failed(f"At its start, {fault}."))
        timeout_s = (
            (case.simulator.timeout_s or SET_UP_TIMEOUT_S) * _LONGEST_HOLD_S / 2
        )  # it is meant for a sample
        beat(0.0, timeout_s)
        return simulated(
            Playback(simulator, case.scenario, state, inputs), self.log, lambda done: beat(done, timeout_s)
        )


def simulated(playback: Playback, log: RigLog, on_step: Callable[[float], None]) -> Outcome:
    changes_s = [one.time_s[1:][np.diff(one.values) != 0] for one in log.inputs.values()]
    times_s = merge_times(log.scenario.sample_times(_LONGEST_HOLD_S), np.unique(np.concatenate(changes_s)))
    playback.replay(times_s, log.inputs_at(times_s[:-1]), on_step)
    trajectory, trip = _with_measurements(playback.trajectory(), log), playback.trip
    deviations = {
        one: trajectory[one] - trajectory[f"measured_{one}"] for one in log.measured if one in trajectory
    }
    simulation = Simulation(
        RunStatus.TRIPPED if trip else RunStatus.COMPLETED,
        trip and trip.message,
        trip and trip.time_s,
        float(trajectory["net_energy_J"][-1] / log.scenario.duration_s),
        {
            one: float(np.sqrt(np.nanmean(errors**2)))
            for one, errors in deviations.items()
            if np.isfinite(errors).any()
        },
        "",
    )
    return Outcome(plain(simulation), trajectory.to_csv())


def _with_measurements(trajectory: Trajectory, log: RigLog) -> Trajectory:
    """Each in the rows of its own samples."""
    columns, time_s = dict(trajectory), trajectory["time_s"]
    for name, series in log.measured.items():
        reached = (series.time_s >= 0) & (series.time_s <= time_s[-1] + 1e-6)
        column = columns[f"measured_{name}"] = np.full_like(time_s, np.nan)
        column[np.searchsorted(time_s, series.time_s[reached] - 2e-6)] = series.values[reached]
    return Trajectory(columns)
