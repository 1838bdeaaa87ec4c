"""An FMU as a controller."""

import math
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
from nmpc_orc.fmu.instance import FmuError, Instance
from nmpc_orc.fmu.running import controller_instance
from nmpc_orc.fmu.scalars import Scalar, scalars_of, settings_of
from nmpc_orc.fmu.stepping import Stepping, stepping_note
from nmpc_orc.fmu.variables import Port, Variable, Wiring, has_variable, wired
from nmpc_orc.logs.units import words
from nmpc_orc.plant.components.evaporator import SUPERHEAT
from nmpc_orc.plant.layout import FULL
from nmpc_orc.plant.signals import USUAL_SURROUNDINGS, Inputs, names_of
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.notices import give_notice

SAMPLE_TIME = "sample_time_s"
"""The name of the variable in which an FMU states its sample time, or is told it."""
_SAME_TIME = 1e-6
"""Sample times that differ by less than this, relatively, are the same. It covers single precision."""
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


def has_own_supervisor(fmu: Fmu, variables: Mapping[str, Variable]) -> bool:
    """Return whether the FMU starts the cycle and stands it by itself, as its output `engage_turbine` shows."""
    return has_variable(fmu, ENGAGE_TURBINE, "output", variables)


class FmuController(Controller):
    """A controller that steps an FMU. The constructor checks all that it can without running the FMU's code.

    A command that the FMU does not give has its value among the `parameters`, or else stays as it was.
    """

    def __init__(
        self,
        fmu: Fmu,
        variables: Mapping[str, Variable],
        parameters: Mapping[str, Any],
        stepping: Stepping,
        source: object,
    ) -> None:
        """`source` is what an error message calls the place of the `parameters`."""
        self._fmu = fmu
        self._stepping = stepping
        if SAMPLE_TIME in parameters:
            raise InputError(f"{source}: {SAMPLE_TIME} belongs above the table [parameters]. Move it there.")
        self._held = _held_commands(fmu, parameters, source)
        own = {name: value for name, value in parameters.items() if name not in self._held}
        self._settings = settings_of(fmu, own, source)
        self._wiring = self._wired(variables)
        for name in self._held.keys() & self._wiring.outputs.keys():
            raise InputError(
                f"{source}: the FMU sets {name}, so [parameters] cannot hold it. Remove it there."
            )
        self._instance: Instance | None = None

    def _wired(self, variables: Mapping[str, Variable]) -> Wiring:
        """Connect the FMU. It may leave out a command, unless a spare output has a word of that command's name."""
        fmu = self._fmu
        given, taken, required = _OFFERED_SIGNALS, list(FULL.inputs), []
        if has_own_supervisor(fmu, variables):
            given, taken = [*given, TURBINE_ENGAGED], [*taken, ENGAGE_TURBINE, MODE]
            required.append(ENGAGE_TURBINE.name)
        scalars = scalars_of(fmu)
        used = {getattr(variables.get(name), "name", "") or name for name in (*names_of(taken), SAMPLE_TIME)}
        addresses = {scalars[name].address for name in used & scalars.keys()}
        spare_words = {
            word
            for name, scalar in scalars.items()
            if scalar.causality == "output" and scalar.address not in addresses
            for word in words(name)
        }
        sets_any = any(has_variable(fmu, signal, "output", variables) for signal in FULL.inputs)
        required += [
            signal.name
            for signal in FULL.inputs[: len(Inputs._fields)]
            if signal.name not in self._held and (not sets_any or spare_words & set(words(signal.stem)))
        ]
        return wired(fmu, given, taken, required, variables, self._settings)

    def reset(self, context: Context) -> None:
        """Make a new instance, which is told the sample time if it can be. It starts at the first sample."""
        super().reset(context)
        self.close()
        wiring, settings = self._wiring, self._settings
        stated: Scalar | None = scalars_of(self._fmu).get(SAMPLE_TIME)
        if stated and stated.is_settable and stated.causality != "output":
            settings = [*settings, (stated, type(stated.start)(context.sample_time_s))]
        if stated:
            wiring = wiring._replace(outputs=wiring.outputs | {SAMPLE_TIME: Port(stated)})
        self._instance = controller_instance(self._fmu, wiring, settings, self._stepping)
        self._samples = 0
        self._give_notices(stated is not None)

    def step(self, observation: Observation) -> dict[str, float]:
        """Advance the FMU by one sample with its inputs held, and return its outputs.

        An FMU with the input `in_control` has its own estimator, and gets every sample since it was last asked.
        """
        assert self._instance
        sample_s = self.context.sample_time_s
        if IN_CONTROL.name in self._wiring.inputs:
            samples = raw_samples(observation, sample_s, not self._samples)
        else:
            samples = [named_numbers(observation)]
        for sample in samples:
            given = _DEFAULTS | sample
            if not self._samples:
                self._instance.start(given)
            self._samples += 1
            self._instance.advance(self._samples * sample_s, given, given)
        outputs = self._instance.outputs()
        if not math.isclose(stated_s := outputs.pop(SAMPLE_TIME, sample_s), sample_s, rel_tol=_SAME_TIME):
            raise FmuError(
                f"the FMU's {SAMPLE_TIME} is {stated_s:g}, and the run's is {sample_s:g}. "
                f"Set {SAMPLE_TIME} = {stated_s:g} in its controller file"
            )
        return {name: getattr(observation.inputs, name) for name in Inputs._fields} | self._held | outputs

    def close(self) -> None:
        if self._instance:
            self._instance.close()

    def _give_notices(self, states_sample_time: bool) -> None:
        sample_s = self.context.sample_time_s
        note = stepping_note(self._fmu, self._stepping, sample_s)
        if not states_sample_time:
            note += f" It has no variable {SAMPLE_TIME}, and gets new readings every {sample_s:g} s."
        if kept := [name for name in Inputs._fields if name not in self._wiring.outputs | self._held]:
            note += f" The last command is kept for {' and '.join(kept)}, unless [parameters] gives a value."
        give_notice(note)


def _held_commands(fmu: Fmu, parameters: Mapping[str, Any], source: object) -> dict[str, float]:
    """Return the parameters that are named as a command, and are no parameter or input of the FMU itself."""
    scalars = scalars_of(fmu)
    held = {
        name: value
        for name, value in parameters.items()
        if name in names_of(FULL.inputs) and (name not in scalars or scalars[name].causality == "output")
    }
    for name, value in held.items():
        if type(value) is bool or not isinstance(value, int | float) or not math.isfinite(value):
            raise InputError(f"{source}: {name} should be a number, not {value!r}.")
    return held
