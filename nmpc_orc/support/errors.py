"""The two ways a command can fail without it being a bug."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

from nmpc_orc.support.terms import term


class InputError(ValueError):
    """Bad input. The message names the file, the key or line, and the fix."""


class ComputationError(RuntimeError):
    """A computation that could not be finished."""


def whole_number(keyword: str, value: Any, low: int, high: int) -> int:
    """Return an option's value as an int, if it is a Python or NumPy integer from `low` to `high`. Otherwise raise."""
    if not (isinstance(value, numbers.Integral) and low <= int(value) <= high):
        raise InputError(f"{term(keyword)} should be a whole number from {low} to {high}, not {value!r}.")
    return int(value)


def suggestion(unknown: str, known: Iterable[str]) -> str:
    """Return a sentence that points from a misspelt name to the nearest right one, or lists them all."""
    names = list(known)
    nearest = [name for name in names if name.lower() == unknown.lower()]
    nearest += difflib.get_close_matches(unknown, names, n=1)
    nearest += [name for name in names if name.startswith(unknown)]
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(names)}."
