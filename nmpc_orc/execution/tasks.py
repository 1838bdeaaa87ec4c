"""The units of work for worker processes. Each carries all that it needs, and returns a record and a trajectory."""

import contextlib
import dataclasses
from dataclasses import dataclass
from typing import Any, Protocol

from nmpc_orc.loading.controller_spec import ControllerSpec
from nmpc_orc.loading.dependencies import files_read
from nmpc_orc.loading.plant_connections import PlantFault
from nmpc_orc.loading.plant_files import OwnPlant
from nmpc_orc.loop.closed_loop import make_loop
from nmpc_orc.loop.driver import SET_UP_TIMEOUT_S, USER_SET_UP_FACTOR, ControllerFault, Driver, Heartbeat
from nmpc_orc.loop.scores import heat_budget, loop_scores, step_times
from nmpc_orc.loop.start_margin import start_as_cause
from nmpc_orc.optimal.bound.budget import Budget, usual_limit_s
from nmpc_orc.optimal.bound.optimum import OptimumStatus
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import solve_optimum
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.plan.search import best_plan
from nmpc_orc.results.folder import Outcome
from nmpc_orc.results.records import Run, RunStatus, plain
from nmpc_orc.scenarios.scenario import TIME_TOLERANCE_S
from nmpc_orc.scenarios.trajectory import Trajectory


class Task(Protocol):
    """What a worker needs of a unit of work. A task must be picklable."""

    @property
    def label(self) -> str:
        """The task's name in the progress display."""

    @property
    def loads_an_fmu(self) -> bool:
        """Whether it loads an FMU, after which its worker process is not used again."""

    def run(self, beat: Heartbeat) -> Outcome:
        """Do the work, and call `beat` regularly to show that it has not hung."""

    def failed(self, message: str, is_ours: bool = False) -> dict[str, Any]:
        """The record of this task if it could not be finished. `is_ours` rules out the user's code as the cause."""


def start_timeout_s(case: Case) -> float:
    """The time that the case's plant may take to start."""
    return USER_SET_UP_FACTOR * case.simulator.timeout_s if case.simulator.timeout_s else SET_UP_TIMEOUT_S


@dataclass(frozen=True)
class RunTask:
    """One closed-loop run of a controller on a case."""

    case: Case
    controller: ControllerSpec
    variant: str | None = None
    """What sets this run apart in a tuning study."""

    @property
    def label(self) -> str:
        return " ".join(filter(None, (self.controller.name, self.variant, "on", self.case.scenario.name)))

    @property
    def loads_an_fmu(self) -> bool:
        return bool(self.controller.fmu or getattr(self.case.simulator, "fmu", None))

    @property
    def _has_no_user_code(self) -> bool:
        return self.controller.is_built_in and not isinstance(self.case.simulator, OwnPlant)

    def failed(self, message: str, is_ours: bool = False) -> dict[str, Any]:
        return self._record(
            status=RunStatus.ERROR, message=message, internal_error=is_ours or self._has_no_user_code
        )

    def run(self, beat: Heartbeat) -> Outcome:
        """Run the loop and score it. A fault of the user's controller or plant becomes the run's record."""
        file = self.controller.file
        beat(None, start_timeout_s(self.case))
        try:
            playback = self.case.playback()
        except PlantFault as fault:
            return Outcome(self.failed(f"At its start, {fault}."))
        beat(None, SET_UP_TIMEOUT_S)
        loop = make_loop(
            self.case,
            file.sample_time_s,
            file.estimator,
            lambda done: beat(done, start_timeout_s(self.case)),
            playback,
            self.controller.has_own_supervisor,
        )
        driver = Driver(self.controller, loop, beat)
        try:
            driver.drive()
        except ControllerFault as fault:
            record = self.failed(f"At {loop.playback.time_s:g} s, {fault}")
            return Outcome(record, loop.trajectory().to_csv())
        trajectory = loop.trajectory()
        scores = loop_scores(loop, trajectory) | step_times(driver.step_times_s)
        scores["fallback_share"] = min(driver.solver_failures / max(len(driver.step_times_s), 1), 1)
        if self._has_no_user_code and (
            remark := start_as_cause(self.case, scores, lambda case: self._scores(case, beat))
        ):
            scores["message"] = f"{scores['message'].removesuffix('.')}. {remark}"
        # The driver may have lengthened the horizon, so the record takes the spec from it.
        record = dataclasses.replace(self, controller=driver.spec)._record(
            solver_failures=driver.solver_failures, **scores
        )
        return Outcome(record, trajectory.to_csv(), files={} if self._has_no_user_code else files_read())

    def _scores(self, case: Case, beat: Heartbeat) -> dict[str, Any]:
        """Run the same built-in controller on another case, and show no progress for it."""
        file = self.controller.file
        loop = make_loop(case, file.sample_time_s, file.estimator)
        Driver(self.controller, loop, lambda progress, timeout_s: beat(None, timeout_s)).drive()
        return loop_scores(loop, loop.trajectory())

    def _record(self, **scores: Any) -> dict[str, Any]:
        case, spec = self.case, self.controller
        run = Run(
            case.scenario.name,
            spec.name,
            family=case.family,
            variant=self.variant,
            horizon_s=spec.parameters.get("horizon_s"),
            sample_time_s=spec.file.sample_time_s,
            solver=spec.parameters.get("solver"),
            preview=case.preview,
            seed=case.seed,
            parameters=spec.parameters,
            **scores,
        )
        return plain(run)


class _CrashAheadError(BaseException):
    """The repeated run has reached the sample in which it crashed. It passes the handlers for a user's errors."""


@dataclass(frozen=True)
class RunUntilCrashTask:
    """A run that has killed its process, repeated up to the last sample before that, to recover its trajectory."""

    crashed: RunTask
    time_s: float
    """The simulated time of the crash."""
    message: str

    @property
    def label(self) -> str:
        return self.crashed.label

    @property
    def loads_an_fmu(self) -> bool:
        return self.crashed.loads_an_fmu

    def failed(self, message: str, is_ours: bool = False) -> dict[str, Any]:
        return self.crashed.failed(self.message)

    def run(self, beat: Heartbeat) -> Outcome:
        """Stop at the first heartbeat of the sample that holds the crash. A supervised start may lie before any."""
        case, spec = self.crashed.case, self.crashed.controller
        sample_s = spec.file.sample_time_s
        beat(None, start_timeout_s(case))
        playback = case.playback()

        def beat_or_stop(progress: float | None, timeout_s: float = SET_UP_TIMEOUT_S) -> None:
            if playback.time_s + sample_s > self.time_s + TIME_TOLERANCE_S:
                raise _CrashAheadError
            beat(progress, timeout_s)

        loop = None
        with contextlib.suppress(_CrashAheadError):
            beat_or_stop(None)
            loop = make_loop(
                case, sample_s, spec.file.estimator, beat_or_stop, playback, spec.has_own_supervisor
            )
            Driver(spec, loop, beat_or_stop).drive()
        return Outcome(self.failed(self.message), (loop or playback).trajectory().to_csv())


@dataclass(frozen=True)
class OptimumTask:
    """The search for an optimum with perfect foresight: a bound if the simulator has one, and else a plan."""

    problem: Problem
    time_limit_s: float | None = None
    start_s: float = 0.0
    """The time in a longer scenario at which this problem's scenario begins."""
    start_from: Trajectory | None = None
    """A run from which the search starts."""
    purpose: str | None = None
    """The label to show in place of the usual one, which calls it an optimum."""
    loads_an_fmu = False

    @property
    def case(self) -> Case:
        return self.problem.case

    @property
    def label(self) -> str:
        whole = self.purpose or f"{self.problem.policy} optimum of {self.case.scenario.name}"
        return f"{whole} from {self.start_s:g} s" if self.start_s else whole

    def failed(self, message: str, is_ours: bool = False) -> dict[str, Any]:
        return plain(self.problem.outcome(OptimumStatus.FAILED, message)) | self._span()

    def run(self, beat: Heartbeat) -> Outcome:
        problem = self.problem
        samples = len(problem.samples_s)
        limit_s = self.time_limit_s or usual_limit_s(samples)
        # Between two solves, the time-out allows for the set-up, the whole time limit, and a second a sample.
        budget: Budget = Budget(
            limit_s, lambda: beat(budget.share_done, SET_UP_TIMEOUT_S + limit_s + samples)
        )
        solve = solve_optimum if self.case.simulator.has_bound else best_plan
        optimum, trajectory = solve(problem, self.start_from, budget)
        heat_J = heat_budget(trajectory, self.case.model) if trajectory else {}
        return Outcome(
            plain(optimum) | self._span() | {"heat_J": heat_J}, trajectory.to_csv() if trajectory else None
        )

    def _span(self) -> dict[str, Any]:
        return {"start_s": self.start_s, "end_s": self.start_s + self.case.scenario.duration_s}
