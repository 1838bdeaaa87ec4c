"""Naming an option as the caller does: by its flag on the command line, and by its keyword in Python."""

import re
import shlex
from typing import Any

# These keywords have flags that are spelt differently.
_IRREGULAR = {"overrides": "set", "horizons_s": "horizon", "sample_times_s": "sample_time", "seeds": "seed"}
_IRREGULAR |= {"columns": "column", "units": "unit"}

on_command_line = False
"""Whether the caller is the command line, which sets this when it starts."""


def flag(keyword: str) -> str:
    """Return the flag of a keyword. A flag leaves out its keyword's unit."""
    return "--" + re.sub("_(s|Hz|J_K)$", "", _IRREGULAR.get(keyword, keyword)).replace("_", "-")


def term(*keywords: str, **values: Any) -> str:
    """Return options as a message should show them: `keywords` by name alone, and `values` as they would be typed."""
    if on_command_line:
        return " ".join([*map(flag, keywords), *(_typed(*item) for item in values.items())])
    return ", ".join([*keywords, *(f"{keyword}={_literal(value)}" for keyword, value in values.items())])


def log_term(*keys: str, **values: Any) -> str:
    """Do what `term` does, for the options that Python takes in the dict `log_options`."""
    if on_command_line:
        return term(*keys, **values)
    if keys:
        return ", ".join(f"log_options[{key!r}]" for key in keys)
    return "log_options={" + ", ".join(f"{key!r}: {_literal(value)}" for key, value in values.items()) + "}"


def _typed(keyword: str, value: Any) -> str:
    """Return an option with its value, as it is typed on the command line."""
    if isinstance(value, dict):
        return " ".join(_typed(keyword, f"{key}={item}") for key, item in value.items())
    if isinstance(value, bool):
        return flag(keyword if value else f"no_{keyword}")
    return f"{flag(keyword)} {shlex.quote(value) if isinstance(value, str) else _literal(value)}"


def _literal(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else repr(value)
