"""The closed loop, one sample at a time. Runs and the Gymnasium environment both drive this."""

from collections.abc import Callable

import numpy as np

from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.supervisor import Mode, Supervisor
from nmpc_orc.loading.controller_spec import EstimatorKind
from nmpc_orc.loop.instruments import believed_model
from nmpc_orc.loop.observer import EstimatingObserver, ExactObserver, needs_estimator
from nmpc_orc.optimal.case import Case
from nmpc_orc.plant.signals import Values
from nmpc_orc.scenarios.playback import Playback
from nmpc_orc.scenarios.trajectory import Trajectory


class Loop:
    """Alternate `observe` and `step` until `done`."""

    def __init__(
        self, case: Case, sample_time_s: float, estimator: EstimatorKind, playback: Playback | None = None
    ) -> None:
        self.case, conditions = case, case.conditions
        believed, self.model_errors = believed_model(
            case.belief or case.model, conditions.mismatch, case.seed
        )
        self.context = Context(believed, sample_time_s, conditions, case.preview)
        self.playback = playback or case.playback()
        watched = case, self.context, self.playback
        self.observer = (
            EstimatingObserver(*watched, estimator) if needs_estimator(case) else ExactObserver(*watched)
        )
        self.saturated_commands = 0
        self.handed_over = True
        """Whether the controller has just been given the plant, and should be reset."""
        self._times_s, self._sample = case.scenario.sample_times(sample_time_s), 0
        self._accepted = self.playback.positions

    @property
    def done(self) -> bool:
        return self.playback.trip is not None or self._sample == len(self._times_s) - 1

    @property
    def progress(self) -> float:
        return self._sample / (len(self._times_s) - 1)

    @property
    def inputs(self) -> Values:
        return self.case.model.layout.Inputs(*self._accepted.tolist())

    def observe(self) -> Observation:
        return self.observer.observe(self.inputs)

    def step(self, command: np.ndarray) -> None:
        self.handed_over = False
        self._advance(self._saturated(command))

    def _saturated(self, command: np.ndarray) -> np.ndarray:
        low, high = self.case.model.input_bounds
        within = np.minimum(np.maximum(command, low), high)
        self.saturated_commands += bool(np.count_nonzero(np.abs(within - command) > 1e-9 * high))
        return within

    def _advance(self, command: np.ndarray) -> None:
        applied = self._accepted if self.case.conditions.computing_delay else command
        self._accepted = command
        applied = self.case.actuators.rate_limited(
            applied, self.playback.positions, self.context.sample_time_s
        )
        self._sample += 1
        self.playback.advance(applied, float(self._times_s[self._sample]))
        if not self.done:
            self.observer.update(applied, self.inputs)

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


class SupervisedLoop(Loop):
    """On a simulator that can stand by. Outside the power mode it runs by itself, and the controller is not asked."""

    observer: EstimatingObserver

    def __init__(
        self,
        case: Case,
        sample_time_s: float,
        estimator: EstimatorKind,
        on_sample: Callable[[float], None],
        playback: Playback | None = None,
    ) -> None:
        super().__init__(case, sample_time_s, estimator, playback)
        self._simulator, self._on_sample = self.playback.simulator, on_sample
        self.supervisor = Supervisor(
            self.context, self.observer.readings, self.inputs, case.start is not None
        )
        self._modes: list[int] = []
        self._supervise()
        self._run_until_power_mode()

    def step(self, command: np.ndarray) -> None:
        self.handed_over = False
        self._supervised_step(self._saturated(command))
        self._run_until_power_mode()

    def _run_until_power_mode(self) -> None:
        while not self.done and self.supervisor.mode is not Mode.POWER:
            self.handed_over = True
            self._supervised_step(None)
            self._on_sample(self.progress)

    def _supervised_step(self, requested: np.ndarray | None) -> None:
        self._modes.append(self.supervisor.mode)
        self._advance(self.supervisor.command(requested))
        if not self.done:
            self._supervise()

    def _supervise(self) -> None:
        observer, supervisor, before = self.observer, self.supervisor, self.supervisor.mode
        engaged = self._simulator.is_engaged(self.playback.state)
        supervisor.update(observer.readings, observer.superheat_K, self.inputs, engaged, observer.limits_W())
        self._simulator.turbine_permitted = supervisor.mode is not Mode.STAND_BY
        if supervisor.mode is Mode.STAND_BY:
            observer.stop_estimating()
        elif before is Mode.STAND_BY:
            observer.start_estimating()

    def trajectory(self) -> Trajectory:
        columns = dict(super().trajectory())
        modes = np.array(self._modes or [self.supervisor.mode], dtype=float)
        samples = np.searchsorted(self._times_s, columns["time_s"] + 1e-9) - 1
        return Trajectory(columns | {"supervisor_mode": modes[samples.clip(0, len(modes) - 1)]})


def make_loop(
    case: Case,
    sample_time_s: float,
    estimator: EstimatorKind = EstimatorKind.EKF,
    on_sample: Callable[[float], None] = lambda _: None,
    playback: Playback | None = None,
) -> Loop:
    """`playback` is the case's, if it has been started already."""
    if case.simulator.can_stand_by:
        return SupervisedLoop(case, sample_time_s, estimator, on_sample, playback)
    return Loop(case, sample_time_s, estimator, playback)
