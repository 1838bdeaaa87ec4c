"""Checking that a value suits a parameter of a user's class, before the user's code meets it."""

import inspect
import numbers
import os
import types
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np

_ANNOTATED_KINDS = {"float": "a number", "int": "a whole number", "bool": "true or false", "str": "text"}


def expected_kind(default: Any, annotation: Any = inspect.Parameter.empty) -> str | None:
    """In words, the kind of value that a parameter takes. None if any value may suit it.

    A simple annotation decides, and otherwise the default does. A default such as `gain=1` allows any number.
    """
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    if is_union or (isinstance(annotation, str) and ("|" in annotation or "Union" in annotation)):
        return None
    return _ANNOTATED_KINDS.get(getattr(annotation, "__name__", str(annotation))) or _kind_of(default)


def is_of_kind(value: Any, kind: str) -> bool:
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
