"""The parent's handle on one worker process, which is started when needed and replaced when it dies."""

import contextlib
import pickle
import queue
import threading
from collections.abc import Callable
from typing import IO, Any

from nmpc_orc.execution.child import READY, hang_message
from nmpc_orc.execution.launching import Launched, launched
from nmpc_orc.execution.tasks import RunTask, RunUntilCrashTask, Task
from nmpc_orc.loop.driver import SET_UP_TIMEOUT_S
from nmpc_orc.results.folder import Outcome
from nmpc_orc.support.crash_notes import read_crash_notes

_EXTRA_WAIT_S = 5.0
"""How long after a task's deadline the parent waits, so that the worker's watchdog can name the stuck line first."""
_LONGEST_WAIT_S = 1e6
"""The cap on any wait. On Windows, timers overflow not far above this."""


class Worker:
    """A worker runs one task at a time in its process. `child.py` describes the answers that it gets."""

    def __init__(self) -> None:
        self._launched: Launched | None = None
        self._closed = False
        self._crashed_at_s: float | None = None
        """The simulated time at which the latest attempt killed its process, if it did and that is known."""

    def run(self, task: Task, on_progress: Callable[[float | None], None] = lambda _: None) -> Outcome:
        """Run a task. If its process dies, it gets a second try, since the cause may lie elsewhere.

        A run that dies again is repeated up to that time, for its trajectory.
        """
        outcome = self._attempt(task, on_progress)
        if outcome.retry and not self._closed:
            outcome = self._attempt(task, on_progress)
        if self._crashed_at_s and isinstance(task, RunTask) and not self._closed:
            repeated = RunUntilCrashTask(task, self._crashed_at_s, outcome.record["message"])
            outcome = outcome._replace(csv=self._attempt(repeated, on_progress).csv)
        if task.loads_an_fmu:
            # The FMU's library and modules would stay loaded, and clash with the next FMU's.
            self._stop()
        return outcome

    def close(self) -> None:
        self._closed = True
        self._stop()

    def _attempt(self, task: Task, on_progress: Callable[[float | None], None]) -> Outcome:
        """Send the task to the process, and follow its answers until it is done, has hung or has died."""
        process, scratch = self._launched or self._start()
        self._crashed_at_s = None
        assert process.stdin is not None
        # A dead process is noticed below, when its answers end.
        with contextlib.suppress(OSError, ValueError):
            pickle.dump(task, process.stdin)
            process.stdin.flush()
        allowed_s = SET_UP_TIMEOUT_S
        while True:
            try:
                kind, content = self._answers.get(timeout=min(allowed_s + _EXTRA_WAIT_S, _LONGEST_WAIT_S))
            except queue.Empty:
                # The process is stuck in code that lets no other thread run, so its watchdog is silent.
                kind, content = "hung", Outcome(task.failed(hang_message(allowed_s)))
            if kind == "alive":
                progress, allowed_s = content
                on_progress(progress)
                continue
            if kind == "died":
                self._crashed_at_s, printed = read_crash_notes(scratch)
                self._stop()
                message = _crash_message(process.wait(), self._crashed_at_s, printed)
                return Outcome(task.failed(message), retry=True)
            if kind != "done":
                self._stop()
            return content

    def _start(self) -> Launched:
        self._launched = started = launched()
        self._answers: queue.Queue[tuple[str, Any]] = queue.Queue()
        threading.Thread(target=_relay, args=(started.process.stdout, self._answers), daemon=True).start()
        if self._closed:
            self._stop()
        return started

    def _stop(self) -> None:
        started, self._launched = self._launched, None
        if started:
            started.stop()


def _crash_message(exit_status: int, time_s: float | None, printed: str) -> str:
    subject = "The" if time_s is None else f"At {time_s:g} s, the"
    last_words = f" The FMU had just printed: {printed}" if printed else ""
    return f"{subject} worker process died (exit status {exit_status}).{last_words}"


def _relay(pipe: IO[bytes], answers: "queue.Queue[tuple[str, Any]]") -> None:
    """Put the answers of a process into a queue, and ("died", None) after the last."""
    with pipe, contextlib.suppress(Exception):  # Unpickling a cut-off answer can raise any error.
        for line in pipe:
            if line.endswith(READY):
                break
        while True:
            answers.put(pickle.load(pipe))
    answers.put(("died", None))
