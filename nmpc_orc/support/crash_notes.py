"""What a worker process leaves in its scratch folder, so that its parent can say where and why it crashed."""

import contextlib
import functools
import mmap
import struct
from pathlib import Path
from typing import NamedTuple

from nmpc_orc.support.files import scratch_folder

_TIME_FILE, _PRINTED_FILE = "simulated-time", "printed"
_TIME = struct.Struct("?d")
"""Whether a time has been noted, and that time in seconds."""
_MAX_PRINTED_LENGTH = 300


class CrashNotes(NamedTuple):
    time_s: float | None
    """The simulated time at which a user's code was last called."""
    printed: str
    """The end of what an FMU printed in the call that it did not return from."""


def note_time(time_s: float | None) -> None:
    """Note the simulated time before a user's code is called. None withdraws it. Outside a worker this does nothing."""
    if (memory := _time_memory()) is not None:
        _TIME.pack_into(memory, 0, time_s is not None, time_s or 0.0)


def printed_file() -> Path | None:
    """The file for what an FMU prints during a call, or None outside a worker."""
    return Path(folder, _PRINTED_FILE) if (folder := scratch_folder()) else None


def read_crash_notes(folder: str) -> CrashNotes:
    """Read the notes in the scratch folder of a worker that has died."""
    is_noted, time_s, printed = False, 0.0, ""
    with contextlib.suppress(OSError, struct.error):
        is_noted, time_s = _TIME.unpack(Path(folder, _TIME_FILE).read_bytes())
    with contextlib.suppress(OSError):
        printed = " ".join(Path(folder, _PRINTED_FILE).read_text("utf-8", "replace").split())
    return CrashNotes(time_s if is_noted else None, printed[-_MAX_PRINTED_LENGTH:])


@functools.cache
def _time_memory() -> mmap.mmap | None:
    """A file that is mapped into memory. Writing to it needs no system call, and outlives the process."""
    if not (folder := scratch_folder()):
        return None
    with Path(folder, _TIME_FILE).open("w+b") as file:
        file.truncate(_TIME.size)
        return mmap.mmap(file.fileno(), _TIME.size)
