"""Finding the parameters of a user's class, and checking that values suit them before the user's code runs."""

import inspect
import numbers
import os
import types
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np

from nmpc_orc.support.errors import InputError

_ANNOTATED_KINDS = {"float": "a number", "int": "a whole number", "bool": "true or false", "str": "text"}


def parameter_defaults(target: Any) -> dict[str, Any]:
    """The default of each named argument of a class, or the value of each public attribute of an object.

    A required argument has the default `inspect.Parameter.empty`.
    """
    if not isinstance(target, type):
        return {name: value for name, value in getattr(target, "__dict__", {}).items() if name[0] != "_"}
    defaults = {}
    for argument in inspect.signature(target).parameters.values():
        if argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            continue
        # `gain: float = 1` declares a real number, although its default is written as a whole one.
        is_real = argument.annotation in (float, "float") and type(argument.default) is int
        defaults[argument.name] = float(argument.default) if is_real else argument.default
    return defaults


def check_parameter_types(target: Any, values: Mapping[str, Any], source: object) -> None:
    """Refuse a value of another kind than its parameter's annotation or default. Messages name `source`."""
    defaults = parameter_defaults(target)
    arguments = inspect.signature(target).parameters if isinstance(target, type) else {}
    for name, value in values.items():
        if name not in defaults:  # The class takes it through **kwargs, and so states no type for it.
            continue
        default = defaults[name]
        kind = _expected_kind(default, getattr(arguments.get(name), "annotation", None))
        if kind and not _is_of_kind(value, kind):
            example = "" if default is inspect.Parameter.empty else f" Its default is {default!r}."
            advice = " Put the value in quotes." if kind == "text" else ""
            raise InputError(f"{source}: {name} should be {kind}, not {value!r}.{example}{advice}")


def _expected_kind(default: Any, annotation: Any) -> str | None:
    """The kind of value that a parameter takes, in words, or None if any value may suit it.

    A simple annotation decides, and otherwise the default does. A default such as `gain=1` allows any number.
    """
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    if is_union or (isinstance(annotation, str) and ("|" in annotation or "Union" in annotation)):
        return None
    return _ANNOTATED_KINDS.get(getattr(annotation, "__name__", str(annotation))) or _kind_of(default)


def _is_of_kind(value: Any, kind: str) -> bool:
    actual = _kind_of(value)
    if actual == "a number" and kind != actual:
        return (kind == "a whole number" and value % 1 == 0) or (kind == "true or false" and value in (0, 1))
    # Only a script can pass None or an object, and its author knows what the class takes.
    return actual in (kind, None)


def _kind_of(value: Any) -> str | None:
    kinds: dict[str, Any] = {
        "true or false": bool | np.bool_,
        "a number": numbers.Real,
        "text": str | os.PathLike,
        "a list": list | tuple | np.ndarray,
        "a table": Mapping,
    }
    return next((kind for kind, types_ in kinds.items() if isinstance(value, types_)), None)
