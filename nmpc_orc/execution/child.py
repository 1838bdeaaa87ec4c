"""The program of a worker process. It reads pickled tasks from stdin, and answers on what was its stdout.

Each answer is a pickled pair:

    ("alive", (progress, seconds until the task counts as hung))     regularly, while a task runs
    ("done", outcome)                                                when the task has ended
    ("hung", outcome)                                                when its time is up. The process then exits
"""

import os
import pickle
import queue
import shutil
import signal
import sys
import threading
import time
import traceback
from typing import Any, BinaryIO

from nmpc_orc.execution.tasks import Task
from nmpc_orc.loading.user_errors import describe, location
from nmpc_orc.loop.driver import SET_UP_TIMEOUT_S
from nmpc_orc.results.folder import Outcome
from nmpc_orc.support.crash_notes import note_time
from nmpc_orc.support.errors import ComputationError, InputError
from nmpc_orc.support.files import scratch_folder
from nmpc_orc.support.notices import take_notices

_WATCHDOG_PERIOD_S = 0.2
"""How often the watchdog checks the running task and reports its progress."""
READY = b"\0nmpc-orc worker ready\n"
"""The line that precedes the first answer. The parent discards whatever Python printed before it."""


class _Child:
    """The main thread runs the tasks. A second thread receives them, and a third is their watchdog."""

    def __init__(self) -> None:
        self._requests, self._answers = _private_pipes()
        self._tasks: queue.Queue[Task] = queue.Queue()
        self._sending = threading.Lock()
        self._task: Task | None = None
        self._beat(None, SET_UP_TIMEOUT_S)

    def serve(self) -> None:
        """Run tasks until the parent goes away. An error in a task becomes its outcome."""
        for target in (self._listen, self._watch):
            threading.Thread(target=target, daemon=True).start()
        while True:
            task = self._tasks.get()
            self._beat(None, SET_UP_TIMEOUT_S)
            self._task = task
            note_time(None)
            try:
                outcome = task.run(self._beat)
            except (InputError, ComputationError) as error:
                outcome = Outcome(task.failed(str(error), is_ours=True))
            except Exception as error:
                outcome = Outcome(
                    task.failed(describe(error), is_ours=True), retry=isinstance(error, MemoryError | OSError)
                )
            self._task = None
            self._send("done", outcome._replace(notices=take_notices()))

    def _beat(self, progress: float | None, timeout_s: float) -> None:
        # This is one attribute, so that the watchdog never reads half of an update.
        self._last_beat = progress, timeout_s, time.monotonic() + timeout_s

    def _listen(self) -> None:
        try:
            while True:
                self._tasks.put(pickle.load(self._requests))
        finally:  # The parent is gone, however it ended.
            shutil.rmtree(scratch_folder() or "", ignore_errors=True)
            os._exit(0)

    def _watch(self) -> None:
        """Report progress, and end the process with a pointer to the stuck line if a task misses its deadline."""
        while True:
            time.sleep(_WATCHDOG_PERIOD_S)
            task = self._task
            progress, timeout_s, deadline = self._last_beat
            if task is None:
                continue
            if time.monotonic() < deadline:
                self._send("alive", (progress, deadline - time.monotonic()))
                continue
            stack = traceback.extract_stack(sys._current_frames()[threading.main_thread().ident or 0])
            self._send("hung", Outcome(task.failed(hang_message(timeout_s, location(stack)))))
            os._exit(1)

    def _send(self, kind: str, content: Any) -> None:
        with self._sending:
            pickle.dump((kind, content), self._answers)
            self._answers.flush()


def hang_message(timeout_s: float, where: str = "") -> str:
    return (
        f"Hung: no answer within {timeout_s:.0f} s{where}. If it is just slow, raise timeout_s in its file."
    )


def _private_pipes() -> tuple[BinaryIO, BinaryIO]:
    """Take stdin and stdout for the protocol, and send whatever the solvers print nowhere."""
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)
    sys.stderr = sys.stdout
    pipes[1].write(READY)
    return pipes


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C.
    _Child().serve()
