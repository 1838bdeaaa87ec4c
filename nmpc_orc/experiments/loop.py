"""The closed loop, one sample at a time. Runs and the Gymnasium environment both drive this."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.spec import EstimatorKind
from nmpc_orc.controllers.supervisor import Mode, Supervisor
from nmpc_orc.experiments.instruments import model_errors
from nmpc_orc.experiments.observer import EstimatingObserver, ExactObserver, needs_estimator
from nmpc_orc.experiments.setting import Setting
from nmpc_orc.plant.finite_volume import FiniteVolumeSimulator
from nmpc_orc.plant.finite_volume.state import ENGAGED
from nmpc_orc.plant.variables import Inputs
from nmpc_orc.scenarios.files import SimulatorKind
from nmpc_orc.scenarios.playback import Playback
from nmpc_orc.scenarios.trajectory import Trajectory


class Loop:
    """Alternate `observe` and `step` until `done`."""

    def __init__(self, setting: Setting, sample_time_s: float, estimator: EstimatorKind) -> None:
        self.setting, self._estimator_kind = setting, estimator
        conditions = setting.file.conditions
        self.model_errors = model_errors(conditions.mismatch, np.random.default_rng([setting.seed, 1]))
        self.context = Context(setting.model.with_factors(self.model_errors), sample_time_s, conditions)
        self.playback = self._start_plant()
        self.observer = self._start_observer()
        self.saturated_commands = 0
        self.handed_over = True
        """Whether the controller has just been given the plant, and should be reset."""
        self._times_s, self._sample = setting.scenario.sample_times(sample_time_s), 0
        self._accepted = self.playback.positions

    def _start_plant(self) -> Playback:
        assert self.setting.case is not None
        return self.setting.case.playback()

    def _start_observer(self) -> ExactObserver:
        if needs_estimator(self.context):
            return EstimatingObserver(self.setting, self.context, self.playback, self._estimator_kind)
        return ExactObserver(self.setting, self.context, self.playback)

    @property
    def done(self) -> bool:
        return self.playback.trip is not None or self._sample == len(self._times_s) - 1

    @property
    def progress(self) -> float:
        return self._sample / (len(self._times_s) - 1)

    @property
    def inputs(self) -> Inputs:
        return Inputs(*self._accepted.tolist())

    def observe(self) -> Observation:
        return self.observer.observe(self.inputs)

    def step(self, command: np.ndarray) -> None:
        self.handed_over = False
        self._advance(self._saturated(command))

    def _saturated(self, command: np.ndarray) -> np.ndarray:
        low, high = self.setting.model.input_bounds
        within = np.minimum(np.maximum(command, low), high)
        self.saturated_commands += bool((np.abs(within - command) > 1e-9 * high).any())
        return within

    def _advance(self, command: np.ndarray) -> None:
        conditions = self.context.conditions
        applied = self._accepted if conditions.computing_delay else command
        self._accepted = command
        applied = conditions.actuators.rate_limited(
            self.setting.model, applied, self.playback.positions, self.context.sample_time_s
        )
        self._sample += 1
        self.playback.advance(applied, float(self._times_s[self._sample]))
        if not self.done:
            self.observer.update(applied)

    def trajectory(self) -> Trajectory:
        """With the estimates, if any, in the rows of the samples."""
        columns = dict(self.playback.trajectory())
        if self.observer.estimates:
            times_s, estimates = zip(*self.observer.estimates, strict=True)
            rows = np.searchsorted(columns["time_s"], np.array(times_s) - 1e-9)
            for name in estimates[0]:
                column = columns[f"estimated_{name}"] = np.full_like(columns["time_s"], np.nan)
                column[rows] = [estimate[name] for estimate in estimates]
        return Trajectory(columns)

    def extra_scores(self) -> dict[str, Any]:
        return {}


class SupervisedLoop(Loop):
    """On the finite-volume plant. Outside the power mode it runs by itself, and the controller is not asked."""

    observer: EstimatingObserver

    def __init__(
        self,
        setting: Setting,
        sample_time_s: float,
        estimator: EstimatorKind,
        on_sample: Callable[[float], None],
    ) -> None:
        self._simulator, self._on_sample = FiniteVolumeSimulator(setting.model), on_sample
        super().__init__(setting, sample_time_s, estimator)
        self._supervisor = Supervisor(
            self.context, self.observer.readings, self.inputs, setting.case is not None
        )
        self._modes: list[int] = []
        self._supervise()
        self._run_until_power_mode()

    def _start_plant(self) -> Playback:
        setting = self.setting
        if setting.case is None:
            low, high = setting.model.input_range
            state, inputs = (
                self._simulator.cold_state(),
                Inputs(0.0, low.turbine_speed_rpm, high.bypass_valve),
            )
        else:
            start = setting.case.start
            state, inputs = self._simulator.steady_state(
                start.inputs, start.exhaust, start.outputs.superheat_K
            )
        return Playback(self._simulator, setting.scenario, state, inputs, setting.file.conditions.actuators)

    def _start_observer(self) -> ExactObserver:
        return EstimatingObserver(self.setting, self.context, self.playback, self._estimator_kind)

    def step(self, command: np.ndarray) -> None:
        self.handed_over = False
        self._supervised_step(self._saturated(command))
        self._run_until_power_mode()

    def _run_until_power_mode(self) -> None:
        while not self.done and self._supervisor.mode is not Mode.POWER:
            self.handed_over = True
            self._supervised_step(None)
            self._on_sample(self.progress)

    def _supervised_step(self, requested: np.ndarray | None) -> None:
        self._modes.append(self._supervisor.mode)
        self._advance(self._supervisor.command(requested))
        if not self.done:
            self._supervise()

    def _supervise(self) -> None:
        observer, supervisor, before = self.observer, self._supervisor, self._supervisor.mode
        engaged = bool(self.playback.state[ENGAGED])
        supervisor.update(observer.readings, observer.superheat_K, self.inputs, engaged, observer.limit_W())
        self._simulator.turbine_permitted = supervisor.mode is not Mode.STAND_BY
        if supervisor.mode is Mode.STAND_BY:
            observer.stop_estimating()
        elif before is Mode.STAND_BY:
            observer.start_estimating()

    def trajectory(self) -> Trajectory:
        columns = dict(super().trajectory())
        modes = np.array(self._modes or [self._supervisor.mode], dtype=float)
        samples = np.searchsorted(self._times_s, columns["time_s"] + 1e-9) - 1
        return Trajectory(columns | {"supervisor_mode": modes[samples.clip(0, len(modes) - 1)]})

    def extra_scores(self) -> dict[str, Any]:
        return {"stand_bys": self._supervisor.stand_bys}


def make_loop(
    setting: Setting,
    sample_time_s: float,
    estimator: EstimatorKind = EstimatorKind.EKF,
    on_sample: Callable[[float], None] = lambda _: None,
) -> Loop:
    if setting.simulator is SimulatorKind.FINITE_VOLUME:
        return SupervisedLoop(setting, sample_time_s, estimator, on_sample)
    return Loop(setting, sample_time_s, estimator)
