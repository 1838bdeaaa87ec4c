"""Stepping an FMU that has its own solver."""

import math

import numpy as np

from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.fmu.instance import EndRequestedError, Instance, Values, interpolated
from nmpc_orc.fmu.messages import DISCARD
from nmpc_orc.fmu.scalars import Settings
from nmpc_orc.fmu.stepping import FmuKind, Stepping, has_own_clock
from nmpc_orc.fmu.variables import Wiring

_ROUNDING_STEPS = 1e-6
"""The allowance for rounding, where a duration is divided into a whole number of steps."""
_DEFAULT_TOLERANCE = 1e-6
"""The relative tolerance for an FMU whose default experiment states none."""
_TERMINATED = 3
"""FMI 2's code for asking whether an FMU that has discarded a step wants to end the simulation."""


class CoSimulation(Instance):
    """A Co-Simulation FMU. Over each communication step, it gets the inputs at that step's middle."""

    kind = FmuKind.CO_SIMULATION

    def __init__(
        self, fmu: Fmu, wiring: Wiring, settings: Settings, stepping: Stepping, clock_offset_s: float
    ) -> None:
        """`clock_offset_s` is added to the end of each step, if the FMU has its own clock and its steps may vary.

        An FMU with a fixed step counts its steps in whole numbers, so no rounding can move its samples.
        """
        super().__init__(fmu, wiring, settings)
        self._step_s = stepping.step_s
        self._is_step_fixed = stepping.is_step_fixed
        capabilities = fmu.description.coSimulation
        may_vary = (
            capabilities.canHandleVariableCommunicationStepSize and not capabilities.fixedInternalStepSize
        )
        self._offset_s = clock_offset_s if may_vary and has_own_clock(fmu) else 0.0
        self._requested_s = 0.0  # This is the caller's clock, and `time_s` is the FMU's.
        self._steps_done = 0

    def _tolerance(self) -> float:
        return float(getattr(self._description.defaultExperiment, "tolerance", None) or _DEFAULT_TOLERANCE)

    def _advance(self, until_s: float, first: Values, last: Values) -> None:
        from_s = self._requested_s
        self._requested_s = until_s
        ends_s = (self._communication_points(from_s, until_s) + self._offset_s).tolist()
        for end_s in ends_s:
            if first is not last or end_s == ends_s[0]:  # Constant inputs are set only once.
                share = ((self.time_s + end_s) / 2 - from_s) / (until_s - from_s)
                self._set(interpolated(first, last, min(max(share, 0), 1)))
            if end_s > self.time_s:
                self._do_step(end_s)

    def _do_step(self, end_s: float) -> None:
        try:
            answer = self._fmu.doStep(self.time_s, end_s - self.time_s)
        except Exception as error:
            is_discarded = self._is_fmi2 and getattr(error, "status", None) == DISCARD
            if is_discarded and self._wants_to_end():
                raise EndRequestedError from None
            raise
        if answer and answer[1]:  # Only FMI 3 answers, and its second item is terminateSimulation.
            raise EndRequestedError
        self.time_s = end_s

    def _wants_to_end(self) -> bool:
        try:
            return self._fmu.getBooleanStatus(_TERMINATED)
        except Exception:  # An FMU need not answer this.
            return False

    def _communication_points(self, from_s: float, until_s: float) -> np.ndarray:
        """Return the ends of the steps that cover the next interval.

        Variable steps divide it evenly. Fixed steps keep to their own grid, within half a step of the caller's clock.
        """
        length_s = until_s - from_s
        if not self._is_step_fixed:
            count = max(math.ceil(length_s / (self._step_s or length_s) - _ROUNDING_STEPS), 1)
            return np.linspace(from_s, until_s, count + 1)[1:]
        self._step_s = self._step_s or length_s
        first_step = self._steps_done + 1
        self._steps_done = math.floor(until_s / self._step_s + 0.5 + _ROUNDING_STEPS)
        return self._step_s * np.arange(first_step, self._steps_done + 1)
