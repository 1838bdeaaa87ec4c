"""The entry point of the command line. It turns each expected error into one message and an exit status."""

import atexit
import gc
import os
import signal
import sys
from typing import NoReturn

from nmpc_orc.support import terms
from nmpc_orc.support.errors import ComputationError, InputError

_COLLECT_AFTER = 50_000
"""The number of new objects that starts a garbage collection. At Python's 700, those take a tenth of the start-up."""

_received_signals: list[int] = []


def main() -> None:
    """Run the command in `sys.argv`.

    The exit status is 2 for bad input, 1 for a computation that could not be finished, and 128 plus the signal's
    number after an interrupt.
    """
    # The matrices are tiny, and starting threads takes time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGINT, _interrupt)
    signal.signal(signal.SIGTERM, _interrupt)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    terms.on_command_line = True
    gc.set_threshold(_COLLECT_AFTER)
    atexit.register(gc.freeze)  # This skips the garbage collection at exit.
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
        if not _received_signals:
            raise
    finally:
        # Solvers turn an interrupt into errors of their own, so the signal itself decides.
        if _received_signals:
            _stop(
                "Interrupted. Repeating a tune or benchmark command resumes it.",
                128 + _received_signals[0],
            )


def _interrupt(number: int, _: object) -> NoReturn:
    _received_signals.append(number)
    raise KeyboardInterrupt


def _stop(message: str, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)
