"""A Co-Simulation FMU as a controller."""

from collections.abc import Mapping
from typing import Any

from nmpc_orc.controllers.interface import Context, Controller, Observation
from nmpc_orc.controllers.ports import (
    ENGAGE_TURBINE,
    IN_CONTROL,
    MODE,
    NO_LIMIT_W,
    TIME,
    TURBINE_ENGAGED,
    USABLE_POWER,
    last_commands,
    named_numbers,
    raw_samples,
    timed_limits,
)
from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.fmu.instance import CoSimulation
from nmpc_orc.fmu.variables import Variable, settable, settings_of, wired
from nmpc_orc.plant.components.evaporator import SUPERHEAT
from nmpc_orc.plant.layout import FULL
from nmpc_orc.plant.signals import USUAL_SURROUNDINGS, Inputs

SAMPLE_TIME = "sample_time_s"
"""The name of the variable in which an FMU states its sample time, or is sample_time it."""
_OFFERED_SIGNALS = [
    TIME,
    *FULL.measured,
    SUPERHEAT.signal,
    *FULL.disturbances,
    *timed_limits(FULL),
    USABLE_POWER,
    *last_commands(FULL),
    IN_CONTROL,
]
"""The signals that an FMU may take as its inputs."""
_DEFAULTS = {limit.column: NO_LIMIT_W for limit in FULL.timed_limits} | USUAL_SURROUNDINGS._asdict()
"""The values that an FMU gets for the limits and surroundings that the plant does not declare."""


def has_own_supervisor(fmu: Fmu) -> bool:
    """Return whether the FMU starts the cycle and stands it by itself, as its output `engage_turbine` shows."""
    variables = fmu.description.modelVariables
    return any(
        variable.name == ENGAGE_TURBINE.name and variable.causality == "output" for variable in variables
    )


class FmuController(Controller):
    """A controller that steps an FMU. The constructor checks all that it can without running the FMU's code."""

    def __init__(
        self,
        fmu: Fmu,
        variables: Mapping[str, Variable],
        parameters: Mapping[str, Any],
        step_s: float | None,
        source: object,
    ) -> None:
        fmu.interface(CoSimulation.interface)
        self._fmu = fmu
        self._step_s = step_s
        self._settings = settings_of(fmu, parameters, source)
        given, taken, required = _OFFERED_SIGNALS, list(FULL.inputs), list(Inputs._fields)
        if has_own_supervisor(fmu):
            given, taken = [*given, TURBINE_ENGAGED], [*taken, ENGAGE_TURBINE, MODE]
            required.append(ENGAGE_TURBINE.name)
        self._wiring = wired(fmu, given, taken, required, variables, parameters)
        self._instance: CoSimulation | None = None

    def reset(self, context: Context) -> None:
        super().reset(context)
        self.close()
        sample_time = (
            {SAMPLE_TIME: float(context.sample_time_s)} if SAMPLE_TIME in settable(self._fmu) else {}
        )
        settings = [*self._settings, *settings_of(self._fmu, sample_time, self._fmu.path)]
        self._instance = CoSimulation(self._fmu, self._wiring, settings, self._step_s)
        self._is_started = False

    def step(self, observation: Observation) -> dict[str, float]:
        """Advance the FMU by one sample with its inputs held, and return its outputs.

        An FMU with the input `in_control` has its own estimator, and gets every sample since it was last asked.
        """
        assert self._instance
        sample_s = self.context.sample_time_s
        if IN_CONTROL.name in self._wiring.inputs:
            samples = raw_samples(observation, sample_s, not self._is_started)
        else:
            samples = [named_numbers(observation)]
        for sample in samples:
            given = _DEFAULTS | sample
            if not self._is_started:
                self._instance.start(given[TIME.name], given)
                self._is_started = True
            self._instance.advance(given[TIME.name] + sample_s, given, given)
        return self._instance.outputs()

    def close(self) -> None:
        if self._instance:
            self._instance.close()
