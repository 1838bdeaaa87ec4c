"""An FMU's variables as named scalars, and the values that a user may give them.

An array of FMI 3 becomes one scalar for each element. They are named as FMI 2 and Modelica name them, with indices that
count from 1, as in `table[2,1]`. An alias is a second name with the same `Address`.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.support.errors import InputError, suggestion

REAL = ("Real", "Float64", "Float32")
"""The floating-point types of FMI 2 and 3."""
STRUCTURAL = "structuralParameter"
"""The causality of a parameter that may set the size of arrays."""


class Address(NamedTuple):
    """The place of a value in an FMU."""

    type: str
    """Its FMI type, such as "Real"."""
    reference: int
    """Its FMI value reference."""
    element: int = 0
    """Its position in its array, row by row."""


class Scalar(NamedTuple):
    """A variable of an FMU, or one element of an array."""

    name: str
    address: Address
    causality: str
    variability: str
    unit: str
    starts: tuple[Any, ...]
    """The start value of each element of its variable, or None for each. A variable that is no array has one."""

    @property
    def start(self) -> Any:
        return self.starts[self.address.element]

    @property
    def is_settable(self) -> bool:
        """Whether it can be set before the FMU starts."""
        return self.start is not None and self.variability != "constant"


Settings = list[tuple[Scalar, Any]]
"""Values that are written to an FMU before it starts."""


def scalars_of(fmu: Fmu, values: Mapping[str, Any] | None = None) -> dict[str, Scalar]:
    """Return the FMU's scalars by name. Structural parameters among the `values` set the sizes of its arrays."""
    scalars = _scalars(fmu, ())
    sizes = tuple(
        (scalars[name].address.reference, value)
        for name, value in _flattened(values or {})
        if name in scalars and scalars[name].causality == STRUCTURAL and type(value) is int
    )
    return _scalars(fmu, sizes) if sizes else scalars


@functools.lru_cache(maxsize=16)
def _scalars(fmu: Fmu, sizes: tuple[tuple[int, int], ...]) -> dict[str, Scalar]:
    """`sizes` holds the value reference and the value of each structural parameter that has been given one."""
    scalars = {}
    for variable in fmu.description.modelVariables:
        if variable.type in ("Binary", "Clock"):
            continue
        shape = [
            dict(sizes).get(dimension.valueReference, declared)
            for dimension, declared in zip(variable.dimensions, variable.shape or (), strict=True)
        ]
        starts = _starts(variable, math.prod(shape))
        unit = variable.unit or getattr(variable.declaredType, "unit", None) or ""
        for index, position in enumerate(itertools.product(*(range(1, size + 1) for size in shape))):
            name = variable.name + (f"[{','.join(map(str, position))}]" if shape else "")
            address = Address(variable.type, variable.valueReference, index)
            scalars[name] = Scalar(name, address, variable.causality, variable.variability, unit, starts)
    return scalars


def _starts(variable: Any, count: int) -> tuple[Any, ...]:
    """Return the start values as Python scalars. The last one fills the rest of an array."""
    if variable.start is None or (variable.type == "String" and variable.dimensions):
        return (None,) * count
    values: list[Any]
    if variable.type == "String":
        values = [variable.start]
    elif variable.type == "Boolean":
        values = [text.lower() in ("true", "1") for text in variable.start.split()]
    else:
        values = list(map(float if variable.type in REAL else int, variable.start.split()))
    return tuple((values + (values[-1:] or [None]) * count)[:count])


def parameters_of(fmu: Fmu, values: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the start value of each parameter, with arrays of the sizes that the `values` set."""
    return {
        name: scalar.start
        for name, scalar in scalars_of(fmu, values).items()
        if scalar.causality in ("parameter", STRUCTURAL) and scalar.start is not None
    }


def constant_of(fmu: Fmu, name: str) -> float | None:
    """Return the value of the FMU's real constant with this name, or None if it has none."""
    scalar = scalars_of(fmu).get(name)
    return (
        scalar.start if scalar and scalar.variability == "constant" and scalar.address.type in REAL else None
    )


def settings_of(fmu: Fmu, values: Mapping[str, Any], source: object) -> Settings:
    """Check values for parameters, constant inputs or initial states, and pair each with its variable.

    A list gives all elements of an array. `source` is what an error message calls the place where they were given.
    """
    settable = {name: scalar for name, scalar in scalars_of(fmu, values).items() if scalar.is_settable}
    settings = []
    for key, given in _flattened(values):
        elements = dict(_elements(key, given))
        in_array = [name for name in settable if name.rpartition("[")[0] == key and name.endswith("]")]
        if in_array and elements.keys() != set(in_array):
            raise InputError(
                f"{source}: {key} is an array from {in_array[0]} to {in_array[-1]}. Give a list with all "
                f"{len(in_array)} values, with an inner list for each row, or name single elements."
            )
        if not in_array and key not in settable:
            hint = (
                suggestion(key, parameters_of(fmu) or settable) if settable else "The FMU has no parameters."
            )
            raise InputError(f"{source}: unknown key '{key}'. {hint}")
        for name, value in elements.items() if in_array else [(key, given)]:
            scalar = settable[name]
            is_number = isinstance(value, float | int) and type(value) is not bool
            if not (type(value) is type(scalar.start) or (type(scalar.start) is float and is_number)):
                raise InputError(
                    f"{source}: {name} should be of the type {scalar.address.type}, not {value!r}."
                )
            settings.append((scalar, value))
    return settings


def by_element(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values with each one under its scalar's name, in place of lists and inner tables."""
    return dict(element for key, given in _flattened(values) for element in _elements(key, given))


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value with its dotted name, since TOML reads an unquoted `pi.gain` as a table within a table."""
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _elements(name: str, value: Any, position: tuple[int, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Yield the name and the value of each element of nested lists."""
    if isinstance(value, list | tuple):
        for number, element in enumerate(value, start=1):
            yield from _elements(name, element, (*position, number))
    else:
        yield name + (f"[{','.join(map(str, position))}]" if position else ""), value
