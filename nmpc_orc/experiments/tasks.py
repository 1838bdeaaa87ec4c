"""The units of work. Each carries all that it needs, and returns a record and a trajectory."""

import contextlib
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from nmpc_orc.controllers.spec import ControllerSpec
from nmpc_orc.controllers.user_code import describe, prints_to_stderr
from nmpc_orc.experiments.loop import Loop, make_loop
from nmpc_orc.experiments.records import Optimum, Run, RunStatus, plain
from nmpc_orc.experiments.scores import heat_budget, loop_scores, step_times
from nmpc_orc.experiments.setting import Setting
from nmpc_orc.optimal.bound import BoundStatus, solve_bound
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.policies import Policy
from nmpc_orc.plant.variables import Inputs
from nmpc_orc.scenarios.trajectory import Trajectory

SET_UP_TIMEOUT_S = 900.0
"""Covers compiling, and building the longest horizon."""
USER_STEP_TIMEOUT_S, BUILT_IN_STEP_TIMEOUT_S = 20.0, 300.0


class Outcome(NamedTuple):
    record: dict[str, Any]
    csv: str | None = None
    retry: bool = False
    """Whether it ended for a reason outside the task, so that resuming should run it again."""


class Heartbeat(Protocol):
    def __call__(self, progress: float | None, timeout_s: float) -> None:
        """Report the share done, if known. The task counts as hung if the next call takes longer than this."""


class Task(Protocol):
    @property
    def label(self) -> str: ...

    def run(self, beat: Heartbeat) -> Outcome: ...

    def failed(self, message: str) -> dict[str, Any]:
        """The record of this task if it could not be finished."""


@dataclass(frozen=True)
class RunTask:
    setting: Setting
    controller: ControllerSpec
    variant: str | None = None

    @property
    def label(self) -> str:
        return " ".join(filter(None, (self.controller.name, self.variant, "on", self.setting.scenario.name)))

    def failed(self, message: str) -> dict[str, Any]:
        return self._record(status=RunStatus.ERROR, message=message)

    def run(self, beat: Heartbeat) -> Outcome:
        file = self.controller.file
        loop = make_loop(
            self.setting, file.sample_time_s, file.estimator, lambda done: beat(done, SET_UP_TIMEOUT_S)
        )
        driver = Driver(self.controller, loop, beat)
        try:
            driver.drive()
        except _ControllerFault as fault:
            record = self.failed(f"At {loop.playback.time_s:g} s, {fault}")
            return Outcome(record, loop.trajectory().to_csv())
        trajectory = loop.trajectory()
        scores = loop_scores(loop, trajectory) | step_times(driver.step_times_s)
        return Outcome(self._record(solver_failures=driver.solver_failures, **scores), trajectory.to_csv())

    def _record(self, **scores: Any) -> dict[str, Any]:
        setting, spec = self.setting, self.controller
        run = Run(
            setting.scenario.name,
            spec.name,
            family=setting.file.name,
            variant=self.variant,
            horizon_s=spec.parameters.get("horizon_s"),
            sample_time_s=spec.file.sample_time_s,
            solver=spec.parameters.get("solver"),
            preview=setting.preview,
            seed=setting.seed,
            parameters=spec.parameters,
            **scores,
        )
        return plain(run)


class _ControllerFault(Exception):
    pass


class Driver:
    """Connects a controller, which may misbehave in any way, to a loop."""

    def __init__(self, spec: ControllerSpec, loop: Loop, beat: Heartbeat) -> None:
        self._spec, self._loop, self._beat = spec, loop, beat
        self._timeout_s = spec.file.timeout_s or (
            BUILT_IN_STEP_TIMEOUT_S if spec.is_built_in else USER_STEP_TIMEOUT_S
        )
        self._set_up_timeout_s = SET_UP_TIMEOUT_S if spec.is_built_in else 3 * self._timeout_s
        self.step_times_s: list[float] = []
        self.solver_failures = 0

    def drive(self) -> None:
        loop = self._loop
        controller = self._call(self._set_up_timeout_s, self._spec.build)
        while not loop.done:
            if loop.handed_over and hasattr(controller, "reset"):
                self._call(self._set_up_timeout_s, controller.reset, loop.context)
            observation = loop.observe()
            command = self._call(self._timeout_s, controller.step, observation)
            self.step_times_s.append(self._call_s + loop.observer.computing_s)
            loop.step(_checked(command, controller))
        self.solver_failures = int(getattr(controller, "solver_failures", 0))

    def _call(self, timeout_s: float, function: Any, *arguments: Any) -> Any:
        self._beat(self._loop.progress, timeout_s)
        try:
            with contextlib.nullcontext() if self._spec.is_built_in else prints_to_stderr():
                started = time.perf_counter()
                result = function(*arguments)
                self._call_s = time.perf_counter() - started
        except (Exception, SystemExit) as error:
            raise _ControllerFault(f"the controller raised {describe(error)}") from None
        self._beat(self._loop.progress, SET_UP_TIMEOUT_S)
        return result


def _checked(command: Any, controller: Any) -> np.ndarray:
    try:
        ordered = [command[name] for name in Inputs._fields] if isinstance(command, Mapping) else command
        values = np.array(ordered, dtype=float).squeeze()
        if values.shape == (3,) and np.isfinite(values).all():
            return values
    except (TypeError, ValueError, KeyError):
        pass
    code = getattr(controller.step, "__code__", None)
    where = f" (at {code.co_filename}, line {code.co_firstlineno})" if code else ""
    raise _ControllerFault(
        f"step{where} returned {repr(command)[:200]}. It must return three finite numbers: {', '.join(Inputs._fields)}."
    )


@dataclass(frozen=True)
class BoundTask:
    case: Case
    policy: Policy
    sample_time_s: float
    start_s: float = 0.0
    start_from: Trajectory | None = None

    @property
    def label(self) -> str:
        return f"{self.policy} optimum of {self.case.scenario.name}" + (
            f" from {self.start_s:g} s" * bool(self.start_s)
        )

    def failed(self, message: str) -> dict[str, Any]:
        return plain(Optimum(BoundStatus.FAILED, self.policy, self.sample_time_s, message, **self._span()))

    def run(self, beat: Heartbeat) -> Outcome:
        timeout_s = SET_UP_TIMEOUT_S + self.case.scenario.duration_s / self.sample_time_s
        bound = solve_bound(
            self.case, self.policy, self.sample_time_s, self.start_from, lambda: beat(None, timeout_s)
        )
        optimum = Optimum(
            bound.status,
            bound.policy,
            bound.sample_time_s,
            bound.message,
            bound.net_power_W,
            bound.optimizer_net_power_W,
            bound.guesses_W,
            heat_budget(bound.trajectory, self.case.model.plant) if bound.trajectory else {},
            **self._span(),
        )
        return Outcome(plain(optimum), bound.trajectory.to_csv() if bound.trajectory else None)

    def _span(self) -> dict[str, Any]:
        return {"start_s": self.start_s, "end_s": self.start_s + self.case.scenario.duration_s}
