"""The closed loop, one sample at a time. Runs and the Gymnasium environment both drive this."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.ports import ENGAGE_TURBINE, MODE
from nmpc_orc.controllers.safe_inputs import safe_inputs
from nmpc_orc.controllers.supervisor.modes import Mode
from nmpc_orc.controllers.supervisor.sample import Sample
from nmpc_orc.controllers.supervisor.traced import TracedSupervisor, WallEstimate
from nmpc_orc.loading.controller_spec import EstimatorKind
from nmpc_orc.loading.plant_files import OwnPlant
from nmpc_orc.loop.instruments import believed_model
from nmpc_orc.loop.observer import EstimatingObserver, ExactObserver, needs_estimator
from nmpc_orc.optimal.case import Case
from nmpc_orc.plant.signals import Values
from nmpc_orc.scenarios.playback import Playback
from nmpc_orc.scenarios.trajectory import Trajectory

_SATURATION_TOLERANCE = 1e-9
"""A command counts as saturated if it is clipped by more than this share of its input's upper bound."""
_ROUNDING_S = 1e-9
"""Times that differ by less than this are the same instant."""


class Loop:
    """The plant with its sensors and actuators, as a controller meets it. Alternate `observe` and `step` until `done`.

    A command is clipped to the input bounds, and is then called accepted. It is applied at once, or one sample later
    if the conditions have a computing delay, and passes through the actuators' rate limits and lags. While too many
    sensors have failed to know the plant's state, the safe commands take the place of the controller's.
    """

    def __init__(
        self, case: Case, sample_time_s: float, estimator: EstimatorKind, playback: Playback | None = None
    ) -> None:
        """`playback` is the case's playback, if that has been started already."""
        self.case = case
        conditions = dataclasses.replace(case.conditions, faults=())  # No controller knows of them.
        believed, self.model_errors = believed_model(
            case.belief or case.model, conditions.mismatch, case.seed
        )
        # A user's plant may move quite unlike the model. If no reading can be wrong, each alarm would be false.
        is_trusted = isinstance(case.simulator, OwnPlant) and not (
            conditions.sensors or case.conditions.faults
        )
        self.context = Context(believed, sample_time_s, conditions, case.preview, float(is_trusted))
        self.playback = playback or case.playback()
        self.observer = (
            EstimatingObserver(case, self.context, self.playback, estimator)
            if needs_estimator(case)
            else ExactObserver(case, self.context, self.playback)
        )
        self.saturated_commands = 0
        self.is_safe_when_blind = True
        self.handed_over = True
        """Whether the controller has just been given the plant, and should be reset."""
        self._times_s = case.scenario.sample_times(sample_time_s)
        self._sample = 0
        self._accepted = self._applied = self.playback.positions

    @property
    def done(self) -> bool:
        """Whether the scenario has ended, or the run has tripped since the plant left the range of its model."""
        return self.playback.trip is not None or self._sample == len(self._times_s) - 1

    @property
    def progress(self) -> float:
        return self._sample / (len(self._times_s) - 1)

    @property
    def inputs(self) -> Values:
        """The last accepted command."""
        return self.case.model.layout.Inputs(*self._accepted.tolist())

    def observe(self) -> Observation:
        return self.observer.observe(self.inputs)

    def step(self, command: np.ndarray) -> None:
        is_overridden = self.is_safe_when_blind and self.observer.is_blind
        self._advance(
            safe_inputs(self.context.model, self._accepted) if is_overridden else self._saturated(command)
        )
        self.handed_over = is_overridden and not self.observer.is_blind

    @property
    def _bounds(self) -> np.ndarray:
        return self.case.model.input_bounds

    def _saturated(self, command: np.ndarray) -> np.ndarray:
        """Clip a command to the input bounds, and count it if that changes it."""
        low, high = self._bounds
        clipped = np.minimum(np.maximum(command, low), high)
        self.saturated_commands += bool(
            np.count_nonzero(np.abs(clipped - command) > _SATURATION_TOLERANCE * high)
        )
        return clipped

    def _advance(self, command: np.ndarray) -> None:
        """Accept a command, simulate one sample, and let the observer take in that sample."""
        applied = self._accepted if self.case.conditions.computing_delay else command
        self._accepted = command
        applied = self.case.actuators.rate_limited(
            applied, self.playback.positions, self.context.sample_time_s
        )
        self._applied = applied
        self._sample += 1
        self.playback.advance(applied, float(self._times_s[self._sample]))
        if not self.done:
            self.observer.update(applied, self.inputs)

    def trajectory(self) -> Trajectory:
        """The run so far. Any estimates are added in the rows of the samples, and are NaN in the other rows."""
        columns = dict(self.playback.trajectory())
        if self.observer.estimates:
            times_s, estimates = zip(*self.observer.estimates, strict=True)
            rows = np.searchsorted(columns["time_s"], np.array(times_s) - _ROUNDING_S)
            for name in estimates[0]:
                column = columns[f"estimated_{name}"] = np.full_like(columns["time_s"], np.nan)
                column[rows] = [estimate[name] for estimate in estimates]
        if self.observer.checks:
            rejected, is_blind = np.array(self.observer.checks, dtype=float).T
            samples = self._latest_samples(columns["time_s"], len(rejected))
            columns["rejected_readings"] = rejected.cumsum()[samples]
            columns["blind"] = is_blind[samples]
        return Trajectory(columns)

    def _latest_samples(self, times_s: np.ndarray, count: int) -> np.ndarray:
        """Return the number of the latest sample at each of these times, among the first `count` samples."""
        return (np.searchsorted(self._times_s, times_s + _ROUNDING_S) - 1).clip(0, count - 1)


class StandByLoop(Loop):
    """The loop on a simulator that can stand by. A subclass says whose supervisor chooses the mode."""

    observer: EstimatingObserver

    def __init__(
        self, case: Case, sample_time_s: float, estimator: EstimatorKind, playback: Playback | None = None
    ) -> None:
        super().__init__(case, sample_time_s, estimator, playback)
        self._modes: list[Mode] = []
        self.stand_bys = 0
        """How often the supervisor has stopped an engaged turbine."""

    @property
    def _is_engaged(self) -> bool:
        return self.playback.simulator.is_engaged(self.playback.state)

    def _enter(self, mode: Mode) -> None:
        """Record this sample's mode, and switch the turbine's permit and the controller's estimator by it."""
        self._modes.append(mode)
        self.stand_bys += bool(mode < Mode.RUN_UP and self._is_engaged)
        self.playback.simulator.turbine_permitted = mode >= Mode.RUN_UP
        if mode < Mode.HANDOVER:
            self.observer.stop_estimating()
        else:
            self.observer.start_estimating()

    def trajectory(self) -> Trajectory:
        """The run so far, with the supervisor's mode in each row."""
        columns = dict(super().trajectory())
        if self._modes:
            modes = np.array(self._modes, dtype=float)[
                self._latest_samples(columns["time_s"], len(self._modes))
            ]
            columns["supervisor_mode"] = 1.0 * (modes >= Mode.RUN_UP) + (modes == Mode.POWER)
            columns["supervisor_state"] = modes
        return Trajectory(columns)


class SupervisedLoop(StandByLoop):
    """The loop with the built-in supervisor between the controller and the plant.

    Outside the power mode the supervisor alone sets the inputs. The loop then runs on by itself, and the controller
    is not asked.
    """

    def __init__(
        self,
        case: Case,
        sample_time_s: float,
        estimator: EstimatorKind,
        on_sample: Callable[[float], None],
        playback: Playback | None = None,
    ) -> None:
        """`on_sample` is called with the progress after each sample that passes without the controller."""
        super().__init__(case, sample_time_s, estimator, playback)
        self._on_sample = on_sample
        self.supervisor = TracedSupervisor(self.context, self._supervisor_sample(self.observer.readings))
        self._wall_estimates: list[WallEstimate] = []
        self.observer.hide_power_limits_below(self.supervisor.lowest_power_limit_W)
        self._follow_mode()
        self._run_until_power_mode()

    def step(self, command: np.ndarray) -> None:
        self.handed_over = False
        self._supervised_step(self._saturated(command))
        self._run_until_power_mode()

    def _run_until_power_mode(self) -> None:
        while not self.done and self.supervisor.mode is not Mode.POWER:
            self.handed_over = True
            self._supervised_step(self._accepted)
            self._on_sample(self.progress)

    def _supervised_step(self, requested: np.ndarray) -> None:
        self._advance(self.supervisor.command(requested))
        if not self.done:
            self.supervisor.update(self._supervisor_sample(self.observer.accepted))
            self._follow_mode()

    def _supervisor_sample(self, readings: Values) -> Sample:
        """Collect what the supervisor is told now."""
        applied = self.context.model.layout.Inputs(*self._applied.tolist())
        is_engaged = self._is_engaged
        sample = Sample(
            readings, applied, is_engaged, self.observer.limits_W(), readings.exhaust, self.observer.is_blind
        )
        preview = self.observer.preview(self.case.scenario)
        return sample.with_preview(preview, self.context) if preview else sample

    def _follow_mode(self) -> None:
        self._enter(self.supervisor.mode)
        self._wall_estimates.append(self.supervisor.estimate)

    def trajectory(self) -> Trajectory:
        """The run so far, with the supervisor's latest estimate in each row."""
        columns = dict(super().trajectory())
        samples = self._latest_samples(columns["time_s"], len(self._modes))
        for name, values in zip(WallEstimate._fields, np.transpose(self._wall_estimates), strict=True):
            columns[f"estimated_{name}"] = values[samples]
        return Trajectory(columns)


class SelfSupervisedLoop(StandByLoop):
    """The loop for a controller that brings its own supervisor, as an FMU from `export controller --supervisor` does.

    That controller is asked at every sample, is never reset, and may stop the pump. Call `follow` before each `step`.
    """

    def observe(self) -> Observation:
        """The observation with this sample's raw readings. The first has those of the time before a warm start too."""
        now = super().observe()
        earlier = now.samples[:-1] if self._sample == 0 else ()
        samples = (*earlier, (self.observer.raw_readings, now.inputs))
        return dataclasses.replace(now, samples=samples, is_turbine_engaged=self._is_engaged)

    def follow(self, outputs: Mapping[str, float]) -> None:
        """Take the turbine's permit from the controller's outputs, and its mode if it gives one that agrees."""
        engages, mode = outputs[ENGAGE_TURBINE.name] > 0.5, outputs.get(MODE.name)
        agreeing = [known for known in Mode if known == mode and (known >= Mode.RUN_UP) == engages]
        self._enter(agreeing[0] if agreeing else Mode.POWER if engages else Mode.STORING)

    def step(self, command: np.ndarray) -> None:
        self.handed_over = False
        self._advance(self._saturated(command))

    @property
    def _bounds(self) -> np.ndarray:
        low, high = self.case.model.input_range
        return np.array([low._replace(pump_flow_kg_s=0.0), high])


def make_loop(
    case: Case,
    sample_time_s: float,
    estimator: EstimatorKind = EstimatorKind.EKF,
    on_sample: Callable[[float], None] = lambda _: None,
    playback: Playback | None = None,
    has_own_supervisor: bool = False,
) -> Loop:
    """Make the kind of loop that the case's simulator and the controller need. The classes explain the arguments."""
    if case.simulator.can_stand_by and has_own_supervisor:
        return SelfSupervisedLoop(case, sample_time_s, estimator, playback)
    if case.simulator.can_stand_by:
        return SupervisedLoop(case, sample_time_s, estimator, on_sample, playback)
    return Loop(case, sample_time_s, estimator, playback)
