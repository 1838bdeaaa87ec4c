"""Matching our signals with an FMU's variables, and their units."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.logs.units import Kind, Unit, parse_unit, symbols
from nmpc_orc.logs.vehicle_columns import SPEED, parsed_unit
from nmpc_orc.plant.signals import Signal
from nmpc_orc.support.definitions import Definition
from nmpc_orc.support.errors import InputError, suggestion

_REAL = ("Real", "Float64", "Float32")
_LISTED = 30


@dataclass(frozen=True)
class Variable(Definition):
    """An entry of a [variables] table. What it leaves out is our name, and the FMU's unit."""

    name: str = ""
    unit: str = ""


class Port(NamedTuple):
    """One of the FMU's variables. Our value is its own times `scale`, plus `offset`."""

    name: str
    reference: int
    kind: str
    scale: float = 1.0
    offset: float = 0.0
    start: float | None = None
    """In our unit."""


class Wiring(NamedTuple):
    """By our names."""

    inputs: dict[str, Port]
    outputs: dict[str, Port]


def with_full_variables(table: dict[str, Any]) -> dict[str, Any]:
    """In a file, a name alone stands for {name = ...}."""
    if not isinstance(variables := table.get("variables"), dict):
        return table
    return table | {
        "variables": {key: {"name": one} if isinstance(one, str) else one for key, one in variables.items()}
    }


def wired(
    fmu: Fmu,
    given: Sequence[Signal],
    taken: Sequence[Signal],
    required: Collection[str],
    table: Mapping[str, Variable],
    constants: Collection[str],
) -> Wiring:
    """`given` can go to its inputs, each of which needs one or a constant. `taken` come from any other variable."""
    for key in table.keys() - {one.name for one in (*given, *taken)}:
        known = [one.name for one in (*given, *taken)]
        raise InputError(
            f"{fmu.path}: variables.{key} is no signal that it can be wired to. {suggestion(key, known)}"
        )
    variables = [one for one in fmu.description.modelVariables if one.type in _REAL and not one.dimensions]
    inputs, others = (
        {one.name: one for one in variables if (one.causality == "input") == kind} for kind in (True, False)
    )
    problems: list[str] = []
    wiring = Wiring(
        *(
            _ports(*side, required, table, problems)
            for side in ((given, inputs, "input"), (taken, others, "output"))
        )
    )
    used = {port.name for port in wiring.inputs.values()} | set(constants)
    if idle := [
        one.name
        for one in fmu.description.modelVariables
        if one.causality == "input" and one.name not in used
    ]:
        problems.append(f"nothing feeds its inputs {_listed(idle)}")
    if not problems:
        return wiring
    real_inputs, outputs = (
        _listed([one.name for one in variables if one.causality == side]) for side in ("input", "output")
    )
    raise InputError(
        f"{fmu.path}: {'; '.join(problems)}. Its real inputs are {real_inputs}, and its outputs {outputs}. "
        f'Name the FMU in a TOML file, as type = "{PureWindowsPath(fmu.path).name}". There a table [variables] '
        'maps our names, as in pressure_Pa = { name = "p", unit = "bar" }, and [parameters] holds an input constant. '
        f"It can be given {', '.join(one.name for one in given)}."
    )


def _ports(
    signals: Sequence[Signal],
    variables: Mapping[str, Any],
    side: str,
    required: Collection[str],
    table: Mapping[str, Variable],
    problems: list[str],
) -> dict[str, Port]:
    ports, claimed = {}, {one.name for key, one in table.items() if one.name != key}
    for signal in signals:
        entry = table.get(signal.name)
        name = (entry and entry.name) or signal.name
        if name not in variables or (not entry and name in claimed):
            if entry or signal.name in required:
                problems.append(f"it has no {side} '{name}'")
            continue
        variable = variables[name]
        declared = variable.unit or getattr(variable.declaredType, "unit", None) or ""
        own, unit = (
            _unit(signal, signal.unit),
            _unit(signal, text := (entry and entry.unit) or declared or signal.unit),
        )
        if unit is None or own is None:
            choices = ", ".join(symbols((own.kind,))) if own and signal.unit != "m/s" else signal.unit
            problems.append(f"'{name}' is in '{text}', and {signal.name} needs one of {choices}")
        elif not entry and unit != own:
            problems.append(f"'{name}' is in '{text}', though its name says {signal.unit or 'a fraction'}")
        else:
            offset = 0.0 if signal.name == "superheat_K" else unit.offset  # a difference has none
            start = None if variable.start is None else float(variable.start) * unit.scale + offset
            ports[signal.name] = Port(name, variable.valueReference, variable.type, unit.scale, offset, start)
    return ports


def _unit(signal: Signal, text: str) -> Unit | None:
    """None if it does not suit the signal."""
    if signal.unit == "m/s":
        return parsed_unit(text, SPEED)
    own, unit = (parse_unit("fraction" if one in ("", "1", "-") else one) for one in (signal.unit, text))
    if own is None:  # one that no log has, and so none that we convert
        return Unit(text, Kind.SHARE, 1.0) if text == signal.unit else None
    return unit if unit and unit.kind is own.kind else None


def parameters_of(fmu: Fmu) -> dict[str, Any]:
    """The start value of each scalar parameter."""
    found = (
        one for one in fmu.description.modelVariables if one.causality == "parameter" and not one.dimensions
    )
    return {one.name: value for one in found if (value := _start(one)) is not None}


def constant_of(fmu: Fmu, name: str) -> float | None:
    found = (
        one for one in fmu.description.modelVariables if one.name == name and one.variability == "constant"
    )
    return next((float(one.start) for one in found if one.type in _REAL), None)


def settings_of(fmu: Fmu, values: Mapping[str, Any], source: object) -> list[tuple[Port, Any]]:
    """For parameters, constant inputs and start values."""
    variables, found = settable(fmu), []
    for name, value in values.items():
        if name not in variables:
            hint = (
                suggestion(name, parameters_of(fmu) or variables)
                if variables
                else "The FMU has no parameters."
            )
            raise InputError(f"{source}: unknown key '{name}'. {hint}")
        kind = type(_start(variables[name]))
        if not (
            type(value) is kind
            or (kind is float and isinstance(value, float | int) and type(value) is not bool)
        ):
            raise InputError(f"{source}: {name} should be of the type {variables[name].type}, not {value!r}.")
        found.append((Port(name, variables[name].valueReference, variables[name].type), value))
    return found


def settable(fmu: Fmu) -> dict[str, Any]:
    """The variables that can be set before it starts."""
    return {
        one.name: one
        for one in fmu.description.modelVariables
        if _start(one) is not None and one.variability != "constant" and not one.dimensions
    }


def _start(variable: Any) -> Any:
    if variable.start is None or variable.dimensions or variable.type in ("Binary", "Clock"):
        return None
    if variable.type in ("String", "Boolean"):
        return variable.start if variable.type == "String" else variable.start.lower() in ("true", "1")
    return float(variable.start) if variable.type in _REAL else int(variable.start)


def _listed(names: Sequence[str]) -> str:
    return (", ".join(names[:_LISTED]) or "none") + (
        f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    )
