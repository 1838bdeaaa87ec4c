"""Running a controller in a loop, with time-outs and with checks of what it returns."""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from nmpc_orc.controllers.cooling.defaults import default_inputs
from nmpc_orc.fmu.instance import FmuError
from nmpc_orc.loading.controller_spec import ControllerSpec
from nmpc_orc.loading.dependencies import watching_files
from nmpc_orc.loading.fmu_controller import FmuController
from nmpc_orc.loading.user_errors import describe, prints_to_stderr
from nmpc_orc.loop.closed_loop import Loop, SelfSupervisedLoop
from nmpc_orc.plant.signals import Inputs, Values
from nmpc_orc.support.crash_notes import note_time

SET_UP_TIMEOUT_S = 900.0
"""The time allowed for setting up built-in code. It covers compiling, and building the longest horizon."""
USER_STEP_TIMEOUT_S = 20.0
BUILT_IN_STEP_TIMEOUT_S = 300.0
"""The time allowed for one step of a user's and of a built-in controller, unless its file gives `timeout_s`."""
USER_SET_UP_FACTOR = 3
"""A user's controller or plant may take this many times its step's time-out to set itself up."""


class Heartbeat(Protocol):
    def __call__(self, progress: float | None, timeout_s: float) -> None:
        """Report the share done, if known. The task counts as hung if the next call takes longer than this."""


class ControllerFault(Exception):
    """The controller raised an error, or returned something that is no command."""


class Driver:
    """A driver builds a controller and runs it in a loop. It allows for a controller that misbehaves in any way."""

    def __init__(self, spec: ControllerSpec, loop: Loop, beat: Heartbeat) -> None:
        self.spec = spec
        self._loop = loop
        self._beat = beat
        self._timeout_s = spec.file.timeout_s or (
            BUILT_IN_STEP_TIMEOUT_S if spec.is_built_in else USER_STEP_TIMEOUT_S
        )
        self._plant_timeout_s = loop.case.simulator.timeout_s or SET_UP_TIMEOUT_S
        self._set_up_timeout_s = (
            SET_UP_TIMEOUT_S if spec.is_built_in else USER_SET_UP_FACTOR * self._timeout_s
        )
        self._contexts: list[Callable[[], contextlib.AbstractContextManager[None]]] = []
        if not spec.is_built_in:
            self._contexts.append(prints_to_stderr)
            if not spec.fmu:  # An FMU's files are inside it, and its hash covers them.
                self._contexts.append(watching_files)
        self.step_times_s: list[float] = []
        """The computing time of each sample, for the controller and the estimator together."""
        self.solver_failures = 0

    def drive(self) -> None:
        """Run the loop to its end. Raise `ControllerFault` if the controller fails."""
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
        loop.is_safe_when_blind = not getattr(controller, "acts_when_blind", False)
        while not loop.done:
            if loop.handed_over and hasattr(controller, "reset"):
                self._call(self._set_up_timeout_s, controller.reset, loop.context)
            observation = loop.observe()
            command = self._call(self._timeout_s, controller.step, observation)
            self.step_times_s.append(self._call_s + loop.observer.computing_s)
            if isinstance(loop, SelfSupervisedLoop):
                loop.follow(command)
            loop.step(_command_vector(command, controller, default_inputs(observation)))
        self.solver_failures = int(getattr(controller, "solver_failures", 0))

    def _call(self, timeout_s: float, function: Any, *arguments: Any) -> Any:
        """Call the controller's code under a time-out, and store the time that it took in `_call_s`.

        Afterwards the plant's time-out is in force, since the plant is simulated next.
        """
        self._beat(self._loop.progress, timeout_s)
        if not self.spec.is_built_in:
            note_time(self._loop.playback.time_s)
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


def _command_vector(command: Any, controller: Any, defaults: Values) -> np.ndarray:
    """Turn what the controller returned, a sequence or a mapping by name, into a vector of all inputs.

    The three inputs of every plant are required. Any further input that is left out gets its value in `defaults`.
    """
    try:
        if isinstance(command, Mapping):
            command = [
                command[name] if name in Inputs._fields else command.get(name, default)
                for name, default in defaults._asdict().items()
            ]
        values = np.array(command, dtype=float).squeeze()
        if values.shape in ((len(defaults),), (len(Inputs._fields),)) and np.isfinite(values).all():
            return np.array([*values, *defaults[len(values) :]])
    except (TypeError, ValueError, KeyError):
        pass
    code = None if isinstance(controller, FmuController) else getattr(controller.step, "__code__", None)
    where = f" (at {code.co_filename}, line {code.co_firstlineno})" if code else ""
    raise ControllerFault(
        f"step{where} returned {repr(command)[:200]}. "
        f"It must return a finite number for each of {', '.join(defaults._fields)}."
    )
