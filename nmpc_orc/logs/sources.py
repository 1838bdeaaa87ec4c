"""Opening a log from a file or a DataFrame, and naming it in errors."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nmpc_orc.logs.formats.data_frame import open_data_frame
from nmpc_orc.logs.formats.detection import open_table
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.table import RawTable
from nmpc_orc.support.errors import ComputationError, InputError
from nmpc_orc.support.terms import log_term


def open_log(source: Any, options: LogOptions) -> tuple[str, RawTable]:
    """Open a file, a DataFrame or a dict of columns. Return the name that messages give it, and its table."""
    is_file = isinstance(source, str | os.PathLike)
    origin = str(source) if is_file else "table"
    with naming_errors(origin):
        return origin, open_table(Path(source).expanduser(), options) if is_file else open_data_frame(source)


@contextlib.contextmanager
def naming_errors(origin: object) -> Iterator[None]:
    """Start each error's message with the log's name, and turn the system's errors into advice."""
    try:
        with np.errstate(all="ignore"):  # Absurd numbers overflow before they are refused.
            yield
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    except OSError as error:
        raise InputError(f"{origin}: {error.strerror}. Check the file.") from None
    except MemoryError:
        raise ComputationError(
            f"{origin}: there is too little memory to read it. Export fewer rows or columns."
        ) from None
    except UnicodeError as error:
        raise InputError(f"{origin}: it cannot be decoded ({error}). Check {log_term('encoding')}.") from None
