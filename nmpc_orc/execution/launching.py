"""Starting worker processes.

This module imports little, so that a command can start spare workers, which load while it does its own imports.
"""

import atexit
import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from typing import NamedTuple

from nmpc_orc.support.files import SCRATCH_VARIABLE

# A worker is a new interpreter, and not a child by multiprocessing, so users' scripts need no `__main__` guard.
_START = (
    "import gc, json, sys; gc.set_threshold(50_000); sys.path[:] = json.loads(sys.argv[1]); "
    "from nmpc_orc.execution.child import main; main()"
)
# Each worker is meant to occupy one core, so the numerical libraries get one thread.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# IPOPT's linear solver frees its workspace after each step. With these settings malloc keeps that memory, since
# getting it anew from the system slows the optimisation of a long drive.
_KEEP_MEMORY = dict.fromkeys(("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(2**29))
_MAX_SPARES = 4
"""The most workers that are started before it is known how many the command needs."""


class Launched(NamedTuple):
    """A started worker process, and the folder for its temporary files."""

    process: "subprocess.Popen[bytes]"
    scratch: str

    def stop(self) -> None:
        with contextlib.suppress(OSError):
            if hasattr(os, "killpg"):
                os.killpg(self.process.pid, signal.SIGKILL)  # This ends any compiler that it started, too.
            self.process.kill()
        self.process.wait()
        shutil.rmtree(self.scratch, ignore_errors=True)
        with contextlib.suppress(OSError):
            assert self.process.stdin is not None
            self.process.stdin.close()


_spares: list[Launched] = []


def cores() -> int:
    """The number of cores that this process may use."""
    return (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()) or 1


def start_spares(jobs: int | None) -> None:
    """Start workers ahead of need. Those that are never used are stopped at exit."""
    _spares.extend(_launch() for _ in range(min(jobs or cores(), _MAX_SPARES)))
    atexit.register(lambda: [spare.stop() for spare in _spares])


def launched() -> Launched:
    """Take a spare worker process, or start one if there is none."""
    with contextlib.suppress(IndexError):
        return _spares.pop(0)
    return _launch()


def _launch() -> Launched:
    scratch = tempfile.mkdtemp(prefix="nmpc-orc-")
    process = subprocess.Popen(
        [sys.executable, "-P", "-B", "-c", _START, json.dumps(list(map(str, sys.path)))],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=_KEEP_MEMORY | dict(os.environ) | _ONE_THREAD | {"MPLBACKEND": "agg", SCRATCH_VARIABLE: scratch},
        # Only the parent should get Ctrl-C. The first argument says so on POSIX, and the second on Windows.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    return Launched(process, scratch)
