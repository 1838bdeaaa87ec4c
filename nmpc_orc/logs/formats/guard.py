"""Third-party readers warn about oddities and fail on damaged files in any way they like."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from nmpc_orc.support.errors import InputError


@contextmanager
def reading(format_name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # as which a panic in Rust arrives
        cause = str(error)[:120] or type(error).__name__
        raise InputError(f"it cannot be read as {format_name} ({cause}). Export it again.") from None
