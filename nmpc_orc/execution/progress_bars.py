"""Showing a study's progress on stderr."""

import contextlib
import threading
import time

from rich import progress as bars
from rich.console import Console
from rich.text import Text

from nmpc_orc.execution.progress import Progress

_REPORT_INTERVAL_S = 20.0
"""Without a terminal, a running task reports its progress this often."""


class ProgressBars(Progress):
    """Draws bars on a terminal. Elsewhere it prints a line when a task ends, and now and then during a long one."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, emoji=False, highlight=False)
        self._bars = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            console=self._console,
            transient=True,
            redirect_stdout=False,
            disable=not self._console.is_terminal,
        )
        self._overall = self._bars.add_task("", total=0)
        self._running: dict[int, bars.TaskID] = {}
        self._done = self._expected = 0
        self._last_report_s: dict[int, float] = {}
        self._lock = threading.Lock()

    def expect(self, tasks: int) -> None:
        self._expected += tasks
        self._update_overall()
        if tasks and self._console.is_terminal:
            self._bars.start()

    def advance(self, index: int, label: str, share: float | None) -> None:
        with self._lock:
            if index not in self._running:
                self._running[index] = self._bars.add_task(f"  {label}", total=None)
            self._bars.update(self._running[index], description=f"  {label}")
            if share is not None:
                self._bars.update(self._running[index], total=1, completed=share)
            now_s = time.monotonic()
            is_due = now_s - self._last_report_s.setdefault(index, now_s) >= _REPORT_INTERVAL_S
            if is_due and share is not None and not self._console.is_terminal:
                self._last_report_s[index] = now_s
                self._console.print(f"{label}: {100 * share:.0f} % done", soft_wrap=True)

    def finish(self, index: int, label: str) -> None:
        with self._lock:
            self._last_report_s.pop(index, None)
            if index in self._running:
                self._bars.remove_task(self._running.pop(index))
        self._done += 1
        self._update_overall()
        if not self._console.is_terminal:
            self._console.print(f"[{self._done}/{self._expected}] {label}", soft_wrap=True)

    def note(self, text: str) -> None:
        self._console.print(f"Note: {text}", style="yellow", soft_wrap=True)

    def busy(self, label: str) -> contextlib.AbstractContextManager[object]:
        return self._console.status(Text(label)) if self._console.is_terminal else contextlib.nullcontext()

    def close(self) -> None:
        if self._console.is_terminal:
            self._bars.stop()

    def _update_overall(self) -> None:
        description = f"{self._done} of {self._expected} done"
        self._bars.update(self._overall, description=description, total=self._expected, completed=self._done)
