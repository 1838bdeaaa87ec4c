"""Collecting what an FMU logs and prints during a call, so that its failure can be explained.

An FMU's logger and the standard streams belong to the whole process. So only one FMU is called at a time, and whatever
arrives meanwhile is that FMU's. The callbacks here live as long as the process, because C code keeps pointers to them.
"""

import contextlib
import ctypes
import functools
import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from typing import Any, ClassVar

from nmpc_orc.support.crash_notes import printed_file

WARNING, DISCARD, ERROR, FATAL = 1, 2, 3, 4
"""FMI's status codes."""
_MAX_LINES = 4
_MAX_LINE_LENGTH = 300
"""An explanation has at most this many of the FMU's lines, each cut to this many characters."""
_MAX_PRINTED_BYTES = 100_000
"""No more than this much of what one call prints is searched for errors."""
_PRINTED_ERROR = re.compile(r"assert|error|fail|fatal|terminat|exception", re.IGNORECASE)
_PRINTED_PREFIX = re.compile(r"^\s*(LOG_\w+|\|)\s*\|\s*(\w+|\|)\s*\|[\s|]*")
"""OpenModelica begins each printed line with two columns, as in `LOG_ASSERT | error | `."""
_LOCK = threading.RLock()


class Messages:
    """What one FMU has said during its latest call."""

    listener: ClassVar["Messages | None"] = None
    """Those of the FMU that is being called."""

    def __init__(self) -> None:
        self._errors: list[str] = []
        self._warnings: list[str] = []
        self._printed: list[str] = []
        self.reason_to_end: str | None = None
        """The text of a Modelica `terminate`, once that has been called."""

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        """Forget the earlier messages, and collect those of the block."""
        with _LOCK:
            self._errors, self._warnings, self._printed = [], [], []
            outer, Messages.listener = Messages.listener, self
            fmi2_callbacks()  # Any other user of FMPy in this process may have taken its one logger.
            try:
                with _capturing(self._printed):
                    yield
            finally:
                Messages.listener = outer

    def add(self, status: int, text: str) -> None:
        lines = self._errors if status > WARNING else self._warnings
        if status >= WARNING and len(lines) < _MAX_LINES and text not in lines:
            lines.append(text)

    def explanation(self) -> str:
        """The first errors, since later ones are mostly their consequences. Failing any, the first warnings."""
        printed = "".join(self._printed).splitlines()
        first = next((row for row, line in enumerate(printed) if _PRINTED_ERROR.search(line)), len(printed))
        lines = [_PRINTED_PREFIX.sub("", line) for line in printed[first:]]
        groups = [_first_lines(lines), _first_lines(self._errors or self._warnings)]
        return "; ".join(dict.fromkeys(line for group in groups for line in group))


def _first_lines(texts: list[str]) -> list[str]:
    lines = (" ".join(text.split()).removesuffix(".")[:_MAX_LINE_LENGTH] for text in texts)
    return list(dict.fromkeys(filter(None, lines)))[:_MAX_LINES]


def log(*arguments: Any) -> None:
    """The logger of every FMU. The callbacks of FMI 2 and 3 end with the same three arguments."""
    *_, status, _, message = arguments
    text = (message or b"").decode(errors="replace")
    if Messages.listener:
        Messages.listener.add(status, text)
    elif status >= WARNING:
        print(text, file=sys.stderr)


def fmi2_callbacks() -> Any:
    """Return FMI 2's callbacks, and point FMPy's proxy, which formats the messages of all FMUs, at `log`."""
    callbacks, logger, add_proxy = _fmi2_parts()
    proxied = type(callbacks)(logger)
    add_proxy(ctypes.byref(proxied))
    callbacks.logger = proxied.logger
    return callbacks


@functools.cache
def _fmi2_parts() -> tuple[Any, Any, Any]:
    from fmpy import fmi2

    defaults = fmi2.defaultCallbacks
    callbacks = fmi2.fmi2CallbackFunctions(defaults.logger, defaults.allocateMemory, defaults.freeMemory)
    # FMPy has no proxy on some platforms. Messages then arrive with their placeholders unfilled.
    return callbacks, fmi2.fmi2CallbackLoggerTYPE(log), getattr(fmi2, "addLoggerProxy", lambda _: None)


class _SourcePosition(ctypes.Structure):
    """The structure FILE_INFO of OpenModelica's runtime."""

    _fields_ = (("file", ctypes.c_char_p), ("lines_columns_and_flag", ctypes.c_int * 5))


@ctypes.CFUNCTYPE(None, _SourcePosition, ctypes.c_char_p)
def _note_terminate(_: _SourcePosition, text: bytes | None) -> None:
    if Messages.listener:
        Messages.listener.reason_to_end = (text or b"").decode(errors="replace")


def catch_modelica_terminate(library: ctypes.CDLL) -> None:
    """Replace the handler of `terminate` in an OpenModelica FMU, whose own handler crashes the process."""
    with contextlib.suppress(ValueError):  # The library has no such pointer.
        handler = ctypes.c_void_p.in_dll(library, "omc_terminate")
        handler.value = ctypes.cast(_note_terminate, ctypes.c_void_p).value


@contextlib.contextmanager
def _capturing(printed: list[str]) -> Iterator[None]:
    """Append to `printed` what C code writes to the standard output in the block, and then pass it on."""
    file = _capture_file(os.getpid())
    flush = _c_library().fflush
    flush(None)
    try:
        original = os.dup(1)
    except OSError:  # The process has no standard output.
        yield
        return
    os.dup2(file, 1)
    try:
        yield
    finally:
        flush(None)
        os.dup2(original, 1)
        os.close(original)
        if size := os.lseek(file, 0, os.SEEK_CUR):
            os.lseek(file, 0, os.SEEK_SET)
            content = os.read(file, size)
            os.lseek(file, 0, os.SEEK_SET)
            os.ftruncate(file, 0)
            printed.append(content[:_MAX_PRINTED_BYTES].decode(errors="replace"))
            with contextlib.suppress(OSError):
                os.write(1, content)


@functools.cache
def _capture_file(process: int) -> int:
    """The descriptor of the file that takes the output. It stays open, since FMUs are still freed as Python exits.

    A forked process gets its own. A worker's file can be read after a crash.
    """
    path = printed_file()
    with path.open("w+b") if path else tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


@functools.cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
