"""Choosing the interface through which an FMU is run, and its communication step."""

import io
import zipfile
from enum import StrEnum
from pathlib import PureWindowsPath
from typing import NamedTuple

from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.support.errors import InputError

_EULER_STEP_S = 0.01
"""The longest default step for an FMU that takes one explicit Euler step in each. It is stable for lags above 5 ms."""


class FmuKind(StrEnum):
    """The values of the key `kind`."""

    MODEL_EXCHANGE = "model-exchange"
    CO_SIMULATION = "co-simulation"

    @property
    def interface(self) -> str:
        """Its name in the FMI standard."""
        return self.title().replace("-", "")


class Stepping(NamedTuple):
    """How an FMU is run."""

    kind: FmuKind
    step_s: float | None = None
    """Co-Simulation's communication step. With None, one step covers all that the caller asks for."""
    is_step_fixed: bool = False
    """If not, the step is shortened to divide the caller's interval evenly."""


def stepping_of(fmu: Fmu, kind: FmuKind | None, step_s: float | None) -> Stepping:
    """Choose by a file's keys `kind` and `step_s`.

    Without them, Model Exchange comes first, because its error is controlled. The solver inside a Co-Simulation FMU
    may be explicit Euler, and the standard has no way to ask.
    """
    if kind is FmuKind.MODEL_EXCHANGE and step_s:
        raise InputError(
            f"{fmu.path}: step_s is for co-simulation, and the kind is {kind}. Remove one of them."
        )
    wanted = [kind] if kind else list(FmuKind)[:: -1 if step_s else 1]
    if fmu.interface(*(kind.interface for kind in wanted)) == FmuKind.MODEL_EXCHANGE.interface:
        return Stepping(FmuKind.MODEL_EXCHANGE)
    capabilities = fmu.description.coSimulation
    is_fixed = (
        step_s
        or capabilities.fixedInternalStepSize
        or not capabilities.canHandleVariableCommunicationStepSize
    )
    return Stepping(FmuKind.CO_SIMULATION, step_s or _default_step_s(fmu), bool(is_fixed))


def stepping_note(fmu: Fmu, stepping: Stepping, interval_s: float) -> str:
    """Tell the user the kind and the step. `interval_s` is the longest time by which the FMU is advanced at once."""
    name = PureWindowsPath(fmu.path).name
    if stepping.kind is FmuKind.MODEL_EXCHANGE:
        how = f"model exchange, integrated by CVODE with error control, and read every {interval_s:g} s"
    else:
        step_s = stepping.step_s or interval_s
        how = (
            f"co-simulation, in steps of {step_s if stepping.is_step_fixed else min(step_s, interval_s):g} s"
        )
        how += " of explicit Euler, which step_s changes" if _uses_explicit_euler(fmu) else ""
    has_both = fmu.description.coSimulation and fmu.description.modelExchange
    choice = " It offers both kinds, and the key kind chooses." if has_both else ""
    return f"{name} runs as {how}.{choice}"


def has_own_clock(fmu: Fmu) -> bool:
    """Whether the FMU may sample on a clock of its own, as its discrete variables or its origin suggest."""
    description = fmu.description
    return bool(description.modelExchange or is_from_openmodelica(fmu)) or any(
        variable.variability == "discrete" and variable.causality != "input" and variable.type != "Boolean"
        for variable in description.modelVariables
    )


def is_from_openmodelica(fmu: Fmu) -> bool:
    return (fmu.description.generationTool or "").startswith("OpenModelica")


def _default_step_s(fmu: Fmu) -> float | None:
    """Return the FMU's fixed internal step, or else the step of its default experiment, if it declares either."""
    description = fmu.description
    step = description.coSimulation.fixedInternalStepSize or getattr(
        description.defaultExperiment, "stepSize", None
    )
    step_s = float(step) if step and float(step) > 0 else None
    return min(step_s or _EULER_STEP_S, _EULER_STEP_S) if _uses_explicit_euler(fmu) else step_s


def _uses_explicit_euler(fmu: Fmu) -> bool:
    """Whether it has continuous states and OpenModelica's default solver. A file of flags would name another."""
    if not (is_from_openmodelica(fmu) and fmu.description.derivatives):
        return False
    with zipfile.ZipFile(io.BytesIO(fmu.content)) as archive:
        flags = [name for name in archive.namelist() if name.endswith("_flags.json")]
        return not any(b"cvode" in archive.read(name) for name in flags)
