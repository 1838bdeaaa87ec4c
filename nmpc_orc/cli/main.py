"""The entry point: exit statuses, and errors as one message."""

import atexit
import gc
import os
import signal
import sys
from typing import NoReturn

from nmpc_orc.support import terms
from nmpc_orc.support.errors import ComputationError, InputError

_COLLECT_AFTER = 50_000  # new objects. At Python's 700, a tenth of the start-up is spent collecting.


def main() -> None:
    os.environ.setdefault(
        "OPENBLAS_NUM_THREADS", "1"
    )  # the matrices are tiny, and starting threads takes time
    signal.signal(signal.SIGINT, _interrupt)
    signal.signal(signal.SIGTERM, _interrupt)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    terms.on_command_line = True
    gc.set_threshold(_COLLECT_AFTER)
    atexit.register(gc.freeze)  # spares the last collection
    try:
        from nmpc_orc.cli.commands import app

        app()
    except InputError as error:
        _stop(f"Error: {error}", 2)
    except ComputationError as error:
        _stop(f"Error: {error}", 1)
    except MemoryError:
        _stop("Error: there is too little memory. Use a shorter window, or fewer --jobs.", 1)
    except OSError as error:
        _stop(f"Error: {error.filename or 'a file operation failed'}: {error.strerror or error}.", 1)
    except BaseException:
        if not _interrupted:
            raise
    finally:
        # Solvers turn an interrupt into errors of their own, so the signal itself decides.
        if _interrupted:
            _stop(
                "Interrupted. Repeating a tune or benchmark command resumes it.",
                128 + _interrupted[0],
            )


_interrupted: list[int] = []


def _interrupt(number: int, _: object) -> NoReturn:
    _interrupted.append(number)
    raise KeyboardInterrupt


def _stop(message: str, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)
