"""Running an FMU through FMPy, with one interface for FMI 2 and 3, and for Co-Simulation and Model Exchange."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.fmu.variables import Port, Wiring

Values = Mapping[str, float]
_WARNING = 1
"""FMI's status code for a warning. A message that is logged with this status or a higher one may explain a failure."""
_MAX_MESSAGE_LENGTH = 300
"""An FMU's message is cut to this many characters."""
_ROUNDING_STEPS = 1e-6
"""The allowance for rounding, where a duration is divided into a whole number of steps."""


@dataclass(frozen=True)
class ModelExchangeTuning:
    """The settings of CVODE and of the event loop around it. All are empirical."""

    relative_tolerance: float = 1e-7
    """CVODE's tolerance on the FMU's states."""
    max_step_s: float = 1.0
    """The longest step that CVODE may take."""
    max_steps: int = 20_000
    """CVODE gives up after this many steps between two events."""
    max_events: int = 1000
    """An FMU with more events in one call of `advance` is taken to chatter, and is stopped."""
    time_tolerance_s: float = 1e-9
    """Times that are closer than this count as equal."""
    input_tolerance: float = 1e-10
    """Inputs that continue the present ramp to within this relative error do not restart CVODE."""


_TUNING = ModelExchangeTuning()


class FmuError(Exception):
    """An FMU failed. The message includes what it logged last."""


class Instance:
    """A running FMU. Call `start`, and then `advance` and `outputs` in turn.

    Values have this package's names and units, and the wiring converts them. `settings` are written to the FMU before
    it is initialised.
    """

    interface: str

    def __init__(self, fmu: Fmu, wiring: Wiring, settings: Sequence[tuple[Port, Any]]) -> None:
        from fmpy.simulation import instantiate_fmu

        self._description = fmu.description
        self._wiring = wiring
        self._last_message = ""
        self._is_fmi2 = fmu.description.fmiVersion.startswith("2.")
        self._folder = fmu.unpacked()
        # FMPy leaves the working folder changed if the library does not load.
        with self._reporting_failure("could not be loaded"), contextlib.chdir(Path.cwd()):
            self._fmu = instantiate_fmu(self._folder.name, fmu.description, self.interface, logger=self._log)
            for port, value in settings:
                self._accessor("set", port)([port.reference], [value])

    def start(self, time_s: float, inputs: Values) -> None:
        """Initialise the FMU at this time, with these inputs."""
        self.time_s = time_s
        with self._reporting_failure("could not be initialised"):
            if self._is_fmi2:
                self._fmu.setupExperiment(startTime=time_s)
            self._fmu.enterInitializationMode(**{} if self._is_fmi2 else {"startTime": time_s})
            self._set(inputs)
            self._fmu.exitInitializationMode()
            self._started()

    def advance(self, until_s: float, first: Values, last: Values) -> None:
        """Simulate up to `until_s`, while the inputs ramp linearly from `first` to `last`."""
        with self._reporting_failure("stopped"):
            self._advance(until_s, first, last)

    def outputs(self) -> dict[str, float]:
        with self._reporting_failure("gave no outputs"):
            return {
                name: self._accessor("get", port)([port.reference])[0] * port.scale + port.offset
                for name, port in self._wiring.outputs.items()
            }

    def close(self) -> None:
        """Terminate the FMU and delete its files. Its library stays loaded, since some FMUs crash on unloading."""
        with contextlib.suppress(Exception):
            self._fmu.terminate()
        self._folder.cleanup()

    def _started(self) -> None:
        """A subclass prepares its stepping here, after the FMU has been initialised."""

    def _advance(self, until_s: float, first: Values, last: Values) -> None:
        raise NotImplementedError

    def _set(self, inputs: Values) -> None:
        for name, port in self._wiring.inputs.items():
            if (value := inputs.get(name)) is not None:
                self._accessor("set", port)([port.reference], [(value - port.offset) / port.scale])

    def _accessor(self, verb: str, port: Port) -> Any:
        """Return FMPy's "get" or "set" method for the port's type, such as `getReal`."""
        enumeration = "Integer" if self._is_fmi2 else "Int64"
        return getattr(self._fmu, verb + (enumeration if port.kind == "Enumeration" else port.kind))

    def _log(self, *arguments: Any) -> None:
        """Keep the FMU's latest warning or error. The callbacks of FMI 2 and 3 end with the same three arguments."""
        *_, status, _, message = arguments
        if status >= _WARNING and message:
            self._last_message = message.decode(errors="replace").strip()[:_MAX_MESSAGE_LENGTH]

    @contextlib.contextmanager
    def _reporting_failure(self, what: str) -> Iterator[None]:
        """Turn any exception in the block into an FmuError, which says `what` happened and what the FMU logged."""
        self._last_message = ""
        try:
            yield
        except Exception as error:  # FMPy raises plain Exceptions.
            raise FmuError(
                f"the FMU {what}: {(self._last_message or str(error)).removesuffix('.')}"
            ) from None


class CoSimulation(Instance):
    """An FMU that has its own solver. Over each communication step, it gets the inputs at that step's middle.

    The step is `step_s`, or else the one that the FMU declares, or else the interval of `advance`.
    """

    interface = "CoSimulation"

    def __init__(
        self, fmu: Fmu, wiring: Wiring, settings: Sequence[tuple[Port, Any]], step_s: float | None
    ) -> None:
        super().__init__(fmu, wiring, settings)
        self._step_s = step_s or _declared_step_s(fmu)
        capabilities = fmu.description.coSimulation
        self._has_variable_step = capabilities.canHandleVariableCommunicationStepSize and not (
            step_s or capabilities.fixedInternalStepSize
        )

    def _started(self) -> None:
        self._origin_s = self.time_s
        self._requested_s = self.time_s  # This is the caller's clock, and `time_s` is the FMU's.
        self._steps_done = 0

    def _advance(self, until_s: float, first: Values, last: Values) -> None:
        from_s = self._requested_s
        self._requested_s = until_s
        ends_s = self._communication_points(from_s, until_s)
        for end_s in ends_s.tolist():
            if first is not last or end_s == ends_s[0]:  # Constant inputs are set only once.
                share = ((self.time_s + end_s) / 2 - from_s) / (until_s - from_s)
                self._set(_interpolated(first, last, min(max(share, 0), 1)))
            answer = self._fmu.doStep(self.time_s, end_s - self.time_s)
            if answer and answer[1]:  # Only FMI 3 answers, and its second item is terminateSimulation.
                raise FmuError("it asked to end the simulation")
            self.time_s = end_s

    def _communication_points(self, from_s: float, until_s: float) -> np.ndarray:
        """Return the ends of the steps that cover the next interval.

        Variable steps divide it evenly. Fixed steps keep to their own grid, within half a step of the caller's clock.
        """
        length_s = until_s - from_s
        if self._has_variable_step:
            count = math.ceil(length_s / (self._step_s or length_s) - _ROUNDING_STEPS)
            return np.linspace(from_s, until_s, count + 1)[1:]
        self._step_s = self._step_s or length_s
        first_step = self._steps_done + 1
        self._steps_done = math.floor((until_s - self._origin_s) / self._step_s + 0.5 + _ROUNDING_STEPS)
        return self._origin_s + self._step_s * np.arange(first_step, self._steps_done + 1)


class _InputRamp(NamedTuple):
    """Inputs that are linear in time. The line continues beyond `length_s`."""

    start_s: float
    length_s: float
    first: Values
    last: Values

    def at(self, time_s: float) -> Values:
        return _interpolated(self.first, self.last, (time_s - self.start_s) / self.length_s)


class ModelExchange(Instance):
    """An FMU that gives only its derivatives and event indicators. FMPy's CVODE integrates it from event to event."""

    interface = "ModelExchange"

    def _started(self) -> None:
        """Handle the initial event, and create the solver."""
        from fmpy.sundials import CVodeSolver

        fmu = self._fmu
        self._ramp = _InputRamp(self.time_s, 1.0, {}, {})
        self._iterate_discrete_states()
        self._solver = CVodeSolver(
            self._description.numberOfContinuousStates,
            self._description.numberOfEventIndicators,
            fmu.getContinuousStates,
            fmu.setContinuousStates,
            _nan_on_failure(fmu.getDerivatives if self._is_fmi2 else fmu.getContinuousStateDerivatives),
            _nan_on_failure(fmu.getEventIndicators),
            fmu.getNominalsOfContinuousStates,
            self._set_time,
            SimpleNamespace(apply=lambda _: None),  # FMPy need not apply inputs, since `_set_time` does.
            self.time_s,
            maxStep=_TUNING.max_step_s,
            relativeTolerance=_TUNING.relative_tolerance,
            maxNumSteps=_TUNING.max_steps,
        )

    def _advance(self, until_s: float, first: Values, last: Values) -> None:
        """Integrate from event to event. A jump or a kink in the inputs is an event too."""
        if not (_are_close(self._ramp.at(self.time_s), first) and _are_close(self._ramp.at(until_s), last)):
            self._ramp = _InputRamp(self.time_s, until_s - self.time_s, dict(first), dict(last))
            self._handle_event()
        for _ in range(_TUNING.max_events):
            is_state_event, _, self.time_s = self._solver.step(self.time_s, min(until_s, self._next_event_s))
            self._set_time(self.time_s)
            is_step_event, terminates = self._fmu.completedIntegratorStep()
            if terminates:
                raise FmuError("it asked to end the simulation")
            if (
                is_state_event
                or is_step_event
                or self.time_s >= self._next_event_s - _TUNING.time_tolerance_s
            ):
                self._handle_event()
            if self.time_s >= until_s - _TUNING.time_tolerance_s:
                return
        raise FmuError(f"it had over {_TUNING.max_events} events in one step")

    def _set_time(self, time_s: float) -> None:
        """Set the FMU's time, and its inputs for that time. CVODE calls this before it evaluates the FMU."""
        self._fmu.setTime(time_s)
        if self._ramp.first != self._ramp.last:
            self._set(self._ramp.at(time_s))

    def _handle_event(self) -> None:
        self._fmu.enterEventMode()
        self._set(self._ramp.at(self.time_s))
        self._iterate_discrete_states()
        self._solver.reset(self.time_s)

    def _iterate_discrete_states(self) -> None:
        """Run FMI's event iteration to its end, note the next time event, and return to continuous time."""
        update = self._fmu.newDiscreteStates if self._is_fmi2 else self._fmu.updateDiscreteStates
        needs_update = True
        while needs_update:
            needs_update, terminates, _, _, has_next_event, next_event_s = update()
            if terminates:
                raise FmuError("it asked to end the simulation")
        self._next_event_s = next_event_s if has_next_event else math.inf
        self._fmu.enterContinuousTimeMode()


def _declared_step_s(fmu: Fmu) -> float | None:
    """Return the FMU's fixed internal step, or else the step of its default experiment, if it declares either."""
    description = fmu.description
    step = description.coSimulation.fixedInternalStepSize or getattr(
        description.defaultExperiment, "stepSize", None
    )
    return float(step) if step and float(step) > 0 else None


def _interpolated(first: Values, last: Values, share: float) -> Values:
    return {name: value + share * (last[name] - value) for name, value in first.items()}


def _are_close(values: Values, others: Values) -> bool:
    return values.keys() == others.keys() and all(
        math.isclose(values[name], others[name], rel_tol=_TUNING.input_tolerance) for name in values
    )


def _nan_on_failure(getter: Any) -> Any:
    """Wrap a getter to give NaN on failure. CVODE cannot handle an exception, but on NaN it tries a shorter step."""

    def get(target: Any, count: int) -> None:
        try:
            getter(target, count)
        except Exception:
            np.ctypeslib.as_array(target, (count,))[:] = np.nan

    return get
