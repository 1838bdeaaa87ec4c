"""Matching this package's signals with an FMU's variables, and converting between their units."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.logs.units import Kind, Unit, parse_unit, symbols
from nmpc_orc.logs.vehicle_columns import SPEED
from nmpc_orc.plant.signals import Signal
from nmpc_orc.support.definitions import Definition
from nmpc_orc.support.errors import InputError, suggestion

_REAL = ("Real", "Float64", "Float32")
"""The floating-point types of FMI 2 and 3."""
_MAX_LISTED = 30
"""A message names at most this many of an FMU's variables."""


@dataclass(frozen=True)
class Variable(Definition):
    """An entry of a [variables] table. The name defaults to the signal's, and the unit to what the FMU declares."""

    name: str = ""
    unit: str = ""


class Port(NamedTuple):
    """A variable of the FMU. The signal's value is the variable's times `scale`, plus `offset`."""

    name: str
    reference: int
    """Its FMI value reference."""
    kind: str
    """Its FMI type, such as "Real"."""
    scale: float = 1.0
    offset: float = 0.0
    start: float | None = None
    """Its start value, in the signal's unit."""


class Wiring(NamedTuple):
    """The FMU's variable for each signal that is connected, by the signal's name."""

    inputs: dict[str, Port]
    outputs: dict[str, Port]


def with_full_variables(table: dict[str, Any]) -> dict[str, Any]:
    """Expand the short form in a file's [variables] table, where a name alone stands for {name = ...}."""
    if not isinstance(variables := table.get("variables"), dict):
        return table
    entries = {key: {"name": entry} if isinstance(entry, str) else entry for key, entry in variables.items()}
    return table | {"variables": entries}


def wired(
    fmu: Fmu,
    given: Sequence[Signal],
    taken: Sequence[Signal],
    required: Collection[str],
    table: Mapping[str, Variable],
    constants: Collection[str],
) -> Wiring:
    """Connect signals to the FMU's variables: as the [variables] `table` says, or else by equal names.

    The `given` signals can go to its inputs, and the `taken` signals can come from any of its other variables. Each
    `required` signal must be connected. Each input of the FMU must get a signal, or be among the `constants`. One
    InputError lists everything that is wrong.
    """
    known = [signal.name for signal in (*given, *taken)]
    for key in table.keys() - set(known):
        raise InputError(
            f"{fmu.path}: variables.{key} is not a signal that it can be wired to. {suggestion(key, known)}"
        )
    variables = fmu.description.modelVariables
    reals = [variable for variable in variables if variable.type in _REAL and not variable.dimensions]
    inputs = {variable.name: variable for variable in reals if variable.causality == "input"}
    others = {variable.name: variable for variable in reals if variable.causality != "input"}
    problems: list[str] = []
    wiring = Wiring(
        _ports(given, inputs, "input", required, table, problems),
        _ports(taken, others, "output", required, table, problems),
    )
    fed = {port.name for port in wiring.inputs.values()} | set(constants)
    unfed = [
        variable.name for variable in variables if variable.causality == "input" and variable.name not in fed
    ]
    if unfed:
        problems.append(f"nothing feeds its inputs {_listed(unfed)}")
    if not problems:
        return wiring
    outputs = [variable.name for variable in reals if variable.causality == "output"]
    raise InputError(
        f"{fmu.path}: {'; '.join(problems)}. Its real inputs are {_listed(list(inputs))}, "
        f"and its outputs {_listed(outputs)}. "
        f'Name the FMU in a TOML file, as type = "{PureWindowsPath(fmu.path).name}". There a table [variables] '
        'maps our names, as in pressure_Pa = { name = "p", unit = "bar" }, and [parameters] holds an input constant. '
        f"It can be given {', '.join(signal.name for signal in given)}."
    )


def _ports(
    signals: Sequence[Signal],
    variables: Mapping[str, Any],
    side: str,
    required: Collection[str],
    table: Mapping[str, Variable],
    problems: list[str],
) -> dict[str, Port]:
    """Connect signals to the variables of one `side` of the FMU, and append what is wrong to `problems`.

    A signal's name states its unit. So a variable of the same name in another unit needs an entry in the table, to
    confirm that it should be converted.
    """
    ports = {}
    # A variable that the table gives to another signal is not also matched by its own name.
    claimed = {entry.name for key, entry in table.items() if entry.name != key}
    for signal in signals:
        entry = table.get(signal.name)
        name = (entry and entry.name) or signal.name
        if name not in variables or (not entry and name in claimed):
            if entry or signal.name in required:
                problems.append(f"it has no {side} '{name}'")
            continue
        variable = variables[name]
        declared = variable.unit or getattr(variable.declaredType, "unit", None) or ""
        text = (entry and entry.unit) or declared or signal.unit
        unit = _unit(signal, text)
        own = _unit(signal, signal.unit)
        if unit is None or own is None:
            choices = ", ".join(symbols((own.kind,))) if own and signal.unit != "m/s" else signal.unit
            problems.append(f"'{name}' is in '{text}', and {signal.name} needs one of {choices}")
        elif not entry and unit != own:
            problems.append(f"'{name}' is in '{text}', though its name says {signal.unit or 'a fraction'}")
        else:
            # Superheat is a difference of temperatures, so it is the same in K and in °C.
            offset = 0.0 if signal.name == "superheat_K" else unit.offset
            start = None if variable.start is None else float(variable.start) * unit.scale + offset
            ports[signal.name] = Port(name, variable.valueReference, variable.type, unit.scale, offset, start)
    return ports


def _unit(signal: Signal, text: str) -> Unit | None:
    """Parse a unit for this signal. Return None if it is unknown, or measures another quantity."""
    if signal.unit == "m/s":
        return SPEED.parse_unit(text)
    own, unit = (
        parse_unit("fraction" if symbol in ("", "1", "-") else symbol) for symbol in (signal.unit, text)
    )
    if own is None:  # The log reader does not know the signal's unit, so only that same unit is accepted.
        return Unit(text, Kind.SHARE, 1.0) if text == signal.unit else None
    return unit if unit and unit.kind is own.kind else None


def parameters_of(fmu: Fmu) -> dict[str, Any]:
    """Return the start value of each scalar parameter."""
    return {
        variable.name: value
        for variable in fmu.description.modelVariables
        if variable.causality == "parameter" and (value := _start(variable)) is not None
    }


def constant_of(fmu: Fmu, name: str) -> float | None:
    """Return the value of the FMU's real constant with this name, or None if it has none."""
    for variable in fmu.description.modelVariables:
        if variable.name == name and variable.variability == "constant" and variable.type in _REAL:
            return float(variable.start)
    return None


def settings_of(fmu: Fmu, values: Mapping[str, Any], source: object) -> list[tuple[Port, Any]]:
    """Check values for parameters, constant inputs or initial states, and pair each with its variable.

    `source` is what an error message calls the place where they were given.
    """
    variables = settable(fmu)
    settings = []
    for name, value in values.items():
        if name not in variables:
            hint = (
                suggestion(name, parameters_of(fmu) or variables)
                if variables
                else "The FMU has no parameters."
            )
            raise InputError(f"{source}: unknown key '{name}'. {hint}")
        variable = variables[name]
        expected_type = type(_start(variable))
        is_number = isinstance(value, float | int) and type(value) is not bool
        if not (type(value) is expected_type or (expected_type is float and is_number)):
            raise InputError(f"{source}: {name} should be of the type {variable.type}, not {value!r}.")
        settings.append((Port(name, variable.valueReference, variable.type), value))
    return settings


def settable(fmu: Fmu) -> dict[str, Any]:
    """Return the scalar variables that can be set before the FMU starts, by their names."""
    return {
        variable.name: variable
        for variable in fmu.description.modelVariables
        if _start(variable) is not None and variable.variability != "constant"
    }


def _start(variable: Any) -> Any:
    """Return a variable's start value as a Python scalar. Arrays, binary data and clocks give None."""
    if variable.start is None or variable.dimensions or variable.type in ("Binary", "Clock"):
        return None
    if variable.type == "String":
        return variable.start
    if variable.type == "Boolean":
        return variable.start.lower() in ("true", "1")
    return float(variable.start) if variable.type in _REAL else int(variable.start)


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return (", ".join(names[:_MAX_LISTED]) or "none") + more
