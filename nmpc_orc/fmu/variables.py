"""Matching this package's signals with an FMU's variables, and converting between their units."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.fmu.scalars import REAL, Scalar, Settings, scalars_of
from nmpc_orc.logs.units import Kind, Unit, parse_unit, symbols
from nmpc_orc.logs.vehicle_columns import SPEED
from nmpc_orc.plant.signals import Signal
from nmpc_orc.support.definitions import Definition
from nmpc_orc.support.errors import InputError, suggestion

_NO_UNIT = ("", "1", "-")
_MAX_LISTED = 30
"""A message names at most this many of an FMU's variables."""


@dataclass(frozen=True)
class Variable(Definition):
    """An entry of a [variables] table. The name defaults to the signal's, and the unit to what the FMU declares."""

    name: str = ""
    unit: str = ""


class Port(NamedTuple):
    """A variable of the FMU. The signal's value is the variable's times `scale`, plus `offset`."""

    scalar: Scalar
    scale: float = 1.0
    offset: float = 0.0

    @property
    def start(self) -> float | None:
        """Its start value, in the signal's unit."""
        return None if self.scalar.start is None else self.scalar.start * self.scale + self.offset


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
    settings: Settings,
) -> Wiring:
    """Connect signals to the FMU's variables: as the [variables] `table` says, or else by equal names.

    The `given` signals can go to its inputs, and the `taken` signals can come from any of its other variables. Each
    `required` signal must be connected. Each input of the FMU must either get a signal, or be held constant by the
    `settings`. One InputError lists everything that is wrong.
    """
    known = [signal.name for signal in (*given, *taken)]
    for key in table.keys() - set(known):
        raise InputError(
            f"{fmu.path}: variables.{key} is not a signal that it can be wired to. {suggestion(key, known)}"
        )
    scalars = scalars_of(fmu, {scalar.name: value for scalar, value in settings})
    numbers = {name: scalar for name, scalar in scalars.items() if scalar.address.type != "String"}
    inputs = {name: scalar for name, scalar in numbers.items() if scalar.causality == "input"}
    others = {name: scalar for name, scalar in numbers.items() if scalar.causality != "input"}
    problems: list[str] = []
    wiring = Wiring(
        _ports(given, inputs, "input", required, table, problems),
        _ports(taken, others, "output", required, table, problems),
    )
    fed = {port.scalar.address: name for name, port in wiring.inputs.items()}
    for scalar, _ in settings:
        if scalar.address in fed:
            raise InputError(
                f"{fmu.path}: [parameters] gives a value for '{scalar.name}', but that input gets the run's "
                f"{fed[scalar.address]}. Remove it from [parameters]."
            )
    supplied = {*fed, *(scalar.address for scalar, _ in settings)}
    unfed = {
        scalar.address: name
        for name, scalar in reversed(scalars.items())  # So a variable's own name replaces its aliases.
        if scalar.causality == "input" and scalar.address not in supplied
    }
    if unfed:
        problems.append(f"nothing feeds its inputs {_listed(list(unfed.values())[::-1])}")
    if not problems:
        return wiring
    outputs = [name for name, scalar in numbers.items() if scalar.causality == "output"]
    raise InputError(
        f"{fmu.path}: {'; '.join(problems)}. Its inputs are {_listed(list(inputs))}, "
        f"and its outputs {_listed(outputs)}. "
        f'Name the FMU in a TOML file, as type = "{PureWindowsPath(fmu.path).name}". There a table [variables] '
        'maps our names, as in pressure_Pa = { name = "p", unit = "bar" }, and [parameters] holds an input constant, '
        f"or a command that a controller does not set. It can be given {', '.join(signal.name for signal in given)}."
    )


def has_variable(fmu: Fmu, signal: Signal, causality: str, table: Mapping[str, Variable]) -> bool:
    """Whether the [variables] `table` lists this signal, or the FMU has an "input" or "output" of its name."""
    scalar = scalars_of(fmu).get(signal.name)
    return signal.name in table or (scalar is not None and scalar.causality == causality)


def _ports(
    signals: Sequence[Signal],
    scalars: Mapping[str, Scalar],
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
        if name not in scalars or (not entry and name in claimed):
            if entry or signal.name in required:
                problems.append(f"it has no {side} '{name}'")
            continue
        scalar = scalars[name]
        text = (entry and entry.unit) or scalar.unit or signal.unit
        unit = _unit(signal, text)
        own = _unit(signal, signal.unit)
        if unit is None or own is None:
            choices = ", ".join(symbols((own.kind,))) if own and signal.unit != "m/s" else signal.unit
            problems.append(f"'{name}' is in '{text}', and {signal.name} needs one of {choices}")
        elif not entry and unit != own:
            problems.append(f"'{name}' is in '{text}', though its name says {signal.unit or 'a fraction'}")
        elif _contradicts(signal, unit, scalar.unit):
            problems.append(f"it declares '{name}' in '{scalar.unit}', but [variables] says '{text}'")
        elif signal.unit and scalar.address.type == "Boolean":
            problems.append(f"'{name}' is a Boolean, and {signal.name} needs a {REAL[0]}")
        else:
            ports[signal.name] = Port(scalar, unit.scale, _offset(signal, unit))
    return ports


def _offset(signal: Signal, unit: Unit) -> float:
    """Superheat is a difference of temperatures, so it is the same in K and in °C."""
    return 0.0 if signal.name == "superheat_K" else unit.offset


def _contradicts(signal: Signal, unit: Unit, declared_text: str) -> bool:
    """Whether the FMU declares a known unit that means something else. "1" is also what tools write for no unit."""
    if declared_text in _NO_UNIT:
        return False
    if (declared := _unit(signal, declared_text)) is None:
        return parse_unit(declared_text) is not None
    # An FMU cannot declare a gauge pressure, so the table may add that.
    has_same_zero = unit.kind is Kind.PRESSURE or _offset(signal, unit) == _offset(signal, declared)
    return not (has_same_zero and math.isclose(unit.scale, declared.scale))


def _unit(signal: Signal, text: str) -> Unit | None:
    """Parse a unit for this signal. Return None if it is unknown, or measures another quantity."""
    if signal.unit == "m/s":
        return SPEED.parse_unit(text)
    own, unit = (parse_unit("fraction" if symbol in _NO_UNIT else symbol) for symbol in (signal.unit, text))
    if own is None:  # The log reader does not know the signal's unit, so only that same unit is accepted.
        return Unit(text, Kind.SHARE, 1.0) if text == signal.unit else None
    return unit if unit and unit.kind is own.kind else None


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return (", ".join(names[:_MAX_LISTED]) or "none") + more
