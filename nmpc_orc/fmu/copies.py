"""The unpacked copies of FMUs in this process. Each is unpacked and loaded once, and then used again and again.

A library is never unloaded, since some FMUs crash on that. A copy serves one instance at a time, because many
libraries have global state: some declare so, and OpenModelica's free the memory pool of all instances with any one.
So a process has as many copies of an FMU as it has ever run side by side.
"""

import atexit
import gc
import multiprocessing.util
import os
from collections import defaultdict

from nmpc_orc.fmu.archive import Fmu

_idle: defaultdict[tuple[int, str], list[str]] = defaultdict(list)
"""The folders that are not in use, by process and FMU. A forked process must not rely on its parent's files."""


def take_copy(fmu: Fmu) -> str:
    """Return a folder with the unpacked FMU, which no other instance uses until it is given back."""
    key = os.getpid(), fmu.key
    if key in _idle and not _idle[key]:
        gc.collect()  # An abandoned run may still hold a copy.
    if _idle[key]:
        return _idle[key].pop()
    folder = fmu.unpacked()
    atexit.register(folder.cleanup)
    # The processes of a vectorised Gymnasium environment end without running `atexit`.
    multiprocessing.util.Finalize(None, folder.cleanup, exitpriority=0)
    return folder.name


def give_back_copy(fmu: Fmu, folder: str) -> None:
    _idle[os.getpid(), fmu.key].append(folder)
