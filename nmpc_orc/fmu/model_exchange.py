"""Integrating an FMU that gives only its derivatives and event indicators, with FMPy's CVODE from event to event."""

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.fmu.instance import EndRequestedError, FmuError, Instance, Values, interpolated
from nmpc_orc.fmu.messages import FATAL
from nmpc_orc.fmu.scalars import Settings
from nmpc_orc.fmu.stepping import FmuKind
from nmpc_orc.fmu.variables import Wiring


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
    """An FMU is taken to chatter if it has more events in one `advance`, not counting its clocks' ticks."""
    time_tolerance_s: float = 1e-6
    """Times that are closer than this count as equal. It covers the rounding in a clock that adds up its periods."""
    input_tolerance: float = 1e-10
    """Inputs that continue the present ramp to within this relative error do not restart CVODE."""


_TUNING = ModelExchangeTuning()


class _InputRamp(NamedTuple):
    """Inputs that are linear in time. The line continues beyond `length_s`."""

    start_s: float
    length_s: float
    first: Values
    last: Values

    def at(self, time_s: float) -> Values:
        return interpolated(self.first, self.last, (time_s - self.start_s) / self.length_s)


class ModelExchange(Instance):
    """A Model Exchange FMU. A time event at the end of an `advance` is handled within it."""

    kind = FmuKind.MODEL_EXCHANGE

    def __init__(self, fmu: Fmu, wiring: Wiring, settings: Settings, clock_offset_s: float = 0.0) -> None:
        """`clock_offset_s` is added to the end of each `advance`."""
        super().__init__(fmu, wiring, settings)
        self._offset_s = clock_offset_s

    def _tolerance(self) -> float:
        return _TUNING.relative_tolerance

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
            self._nan_on_failure(fmu.getDerivatives if self._is_fmi2 else fmu.getContinuousStateDerivatives),
            self._nan_on_failure(fmu.getEventIndicators),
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
        until_s += self._offset_s
        tolerance_s = _TUNING.time_tolerance_s
        if not (_are_close(self._ramp.at(self.time_s), first) and _are_close(self._ramp.at(until_s), last)):
            length_s = max(until_s - self.time_s, tolerance_s)
            self._ramp = _InputRamp(self.time_s, length_s, dict(first), dict(last))
            self._handle_event()
        events = 0
        while events < _TUNING.max_events:
            from_s = self.time_s
            has_time_event = self._next_event_s <= until_s + tolerance_s
            is_state_event = self._integrate(self._next_event_s if has_time_event else until_s)
            is_step_event, terminates = self._fmu.completedIntegratorStep()
            if terminates:
                raise EndRequestedError
            is_time_event = self.time_s >= self._next_event_s
            if is_state_event or is_step_event or is_time_event:
                self._handle_event()
            if self.time_s >= until_s - tolerance_s and self._next_event_s > until_s + tolerance_s:
                return
            events += not (is_time_event and self.time_s > from_s + tolerance_s)
        raise FmuError(f"it had over {_TUNING.max_events} events in one step")

    def _integrate(self, end_s: float) -> bool:
        """Integrate until this time or a state event, and return whether there was one.

        CVODE refuses an interval that is only a rounding error long, so the clock alone is moved over that.
        """
        is_state_event = False
        if end_s - self.time_s > _TUNING.time_tolerance_s:
            is_state_event, _, self.time_s = self._solver.step(self.time_s, end_s)
        else:
            self.time_s = max(self.time_s, end_s)
        self._set_time(self.time_s)
        return is_state_event

    def _set_time(self, time_s: float) -> None:
        """Set the FMU's time, and its inputs for that time. CVODE calls this before it evaluates the FMU."""
        self._fmu.setTime(time_s)
        if self._ramp.first != self._ramp.last:
            self._set(self._ramp.at(time_s), only_continuous=True)

    def _handle_event(self) -> None:
        self._fmu.enterEventMode()
        self._set(self._ramp.at(self.time_s))
        self._iterate_discrete_states()
        self._solver.reset(self.time_s)

    def _iterate_discrete_states(self) -> None:
        """Run FMI's event iteration to its end, note the next time event, and return to continuous time."""
        update = self._fmu.newDiscreteStates if self._is_fmi2 else self._fmu.updateDiscreteStates
        for _ in range(_TUNING.max_events):
            needs_update, terminates, _, _, has_next_event, next_event_s = update()
            if terminates:
                raise EndRequestedError
            if not needs_update:
                break
        else:
            raise FmuError(f"its event iteration did not end in {_TUNING.max_events} rounds")
        self._next_event_s = next_event_s if has_next_event else math.inf
        self._fmu.enterContinuousTimeMode()

    def _nan_on_failure(self, getter: Any) -> Any:
        """Wrap a getter to give NaN on failure. CVODE cannot handle an exception, but on NaN it shortens its step."""

        def get(target: Any, count: int) -> None:
            try:
                getter(target, count)
            except Exception as error:
                self._is_corrupt |= getattr(error, "status", None) == FATAL
                np.ctypeslib.as_array(target, (count,))[:] = np.nan

        return get


def _are_close(values: Values, others: Values) -> bool:
    return values.keys() == others.keys() and all(
        math.isclose(values[name], others[name], rel_tol=_TUNING.input_tolerance) for name in values
    )
