"""Driving a loop with a controller, under time-outs."""

import contextlib
import time
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from nmpc_orc.controllers.cooling.defaults import default_inputs
from nmpc_orc.fmu.instance import FmuError
from nmpc_orc.loading.controller_spec import ControllerSpec
from nmpc_orc.loading.dependencies import watching_files
from nmpc_orc.loading.fmu_controller import FmuController
from nmpc_orc.loading.user_errors import describe, prints_to_stderr
from nmpc_orc.loop.closed_loop import Loop
from nmpc_orc.plant.signals import Inputs, Values

SET_UP_TIMEOUT_S = 900.0
"""Covers compiling, and building the longest horizon."""
USER_STEP_TIMEOUT_S, BUILT_IN_STEP_TIMEOUT_S = 20.0, 300.0


class Heartbeat(Protocol):
    def __call__(self, progress: float | None, timeout_s: float) -> None:
        """Report the share done, if known. The task counts as hung if the next call takes longer than this."""


class ControllerFault(Exception):
    pass


class Driver:
    """Connects a controller, which may misbehave in any way, to a loop."""

    def __init__(self, spec: ControllerSpec, loop: Loop, beat: Heartbeat) -> None:
        self.spec, self._loop, self._beat = spec, loop, beat
        self._timeout_s = spec.file.timeout_s or (
            BUILT_IN_STEP_TIMEOUT_S if spec.is_built_in else USER_STEP_TIMEOUT_S
        )
        self._plant_timeout_s = loop.case.simulator.timeout_s or SET_UP_TIMEOUT_S
        self._set_up_timeout_s = SET_UP_TIMEOUT_S if spec.is_built_in else 3 * self._timeout_s
        # An FMU's files are inside it, and its hash covers them.
        self._contexts = (
            [] if spec.is_built_in else [prints_to_stderr, *([] if spec.fmu else [watching_files])]
        )
        self.step_times_s: list[float] = []
        self.solver_failures = 0

    def drive(self) -> None:
        with self.spec.imports():
            self._drive()

    def _drive(self) -> None:
        self.spec = self._call(self._set_up_timeout_s, self.spec.suited_to, self._loop.context)
        controller = self._call(self._set_up_timeout_s, self.spec.build)
        try:
            self._run(controller)
        finally:
            if isinstance(controller, FmuController):
                controller.close()

    def _run(self, controller: Any) -> None:
        loop = self._loop
        while not loop.done:
            if loop.handed_over and hasattr(controller, "reset"):
                self._call(self._set_up_timeout_s, controller.reset, loop.context)
            observation = loop.observe()
            command = self._call(self._timeout_s, controller.step, observation)
            self.step_times_s.append(self._call_s + loop.observer.computing_s)
            loop.step(_checked(command, controller, default_inputs(observation)))
        self.solver_failures = int(getattr(controller, "solver_failures", 0))

    def _call(self, timeout_s: float, function: Any, *arguments: Any) -> Any:
        self._beat(self._loop.progress, timeout_s)
        try:
            with contextlib.ExitStack() as users_code:
                for context in self._contexts:
                    users_code.enter_context(context())
                started = time.perf_counter()
                result = function(*arguments)
                self._call_s = time.perf_counter() - started
        except FmuError as error:
            raise ControllerFault(f"{error}.") from None
        except (Exception, SystemExit) as error:
            raise ControllerFault(f"the controller raised {describe(error)}") from None
        self._beat(self._loop.progress, self._plant_timeout_s)
        return result


def _checked(command: Any, controller: Any, last: Values) -> np.ndarray:
    """An input beyond the usual ones, if the controller leaves it out, is that of `last`."""
    try:
        if isinstance(command, Mapping):
            command = [
                command[name] if name in Inputs._fields else command.get(name, was)
                for name, was in last._asdict().items()
            ]
        values = np.array(command, dtype=float).squeeze()
        if values.shape in ((len(last),), (len(Inputs._fields),)) and np.isfinite(values).all():
            return np.array([*values, *last[len(values) :]])
    except (TypeError, ValueError, KeyError):
        pass
    code = None if isinstance(controller, FmuController) else getattr(controller.step, "__code__", None)
    where = f" (at {code.co_filename}, line {code.co_firstlineno})" if code else ""
    raise ControllerFault(
        f"step{where} returned {repr(command)[:200]}. "
        f"It must return a finite number for each of {', '.join(last._fields)}."
    )
