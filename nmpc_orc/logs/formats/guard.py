"""Shielding the user from third-party readers, which warn about oddities and raise anything on a damaged file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from nmpc_orc.support.errors import InputError

_QUOTED_CHARACTERS = 120
"""A message quotes no more of a reader's own error than this."""


@contextmanager
def reading(format_name: str) -> Iterator[None]:
    """Silence a reader's warnings, and turn its failure into an `InputError`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in a reader that is written in Rust is no `Exception`.
        cause = str(error)[:_QUOTED_CHARACTERS] or type(error).__name__
        raise InputError(f"it cannot be read as {format_name} ({cause}). Export it again.") from None
