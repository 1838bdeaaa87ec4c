"""Running many tasks: on local processes, or on a Dask cluster."""

import contextlib
import functools
import itertools
import queue
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Protocol

from nmpc_orc.execution.launching import cores
from nmpc_orc.execution.progress import Progress
from nmpc_orc.execution.tasks import Task
from nmpc_orc.execution.worker import Worker
from nmpc_orc.results.folder import Outcome
from nmpc_orc.support.errors import whole_number

MAX_JOBS = 512
"""The most worker processes that a user may ask for."""
_POLL_S = 0.2
"""The time-out of each wait for a result. On Windows, Ctrl-C does not end a wait that has none."""


class Pool(Protocol):
    def map(self, tasks: Sequence[Task], progress: Progress) -> Iterator[tuple[int, Outcome]]:
        """Yield each task's index and outcome as it finishes. Only a few outcomes are held at a time."""

    def close(self) -> None: ...


class LocalPool:
    """A `Pool` of worker processes on this machine. A thread of this process waits for each of them."""

    def __init__(self, jobs: int) -> None:
        self._workers = [Worker() for _ in range(jobs)]
        # The worker that was used last is taken first, so no more processes are started than are needed.
        self._idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(jobs)

    def map(self, tasks: Sequence[Task], progress: Progress) -> Iterator[tuple[int, Outcome]]:
        waiting = enumerate(tasks)
        running: dict[Future[Outcome], int] = {}
        while True:
            for index, task in itertools.islice(waiting, len(self._workers) + 1 - len(running)):
                running[self._threads.submit(self._run, index, task, progress)] = index
            if not running:
                return
            for future in wait(running, _POLL_S, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()

    def _run(self, index: int, task: Task, progress: Progress) -> Outcome:
        worker = self._idle.get()
        try:
            return worker.run(task, functools.partial(progress.advance, index, task.label))
        finally:
            self._idle.put(worker)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.close()


def job_count(jobs: int | None) -> int:
    """Check the option `jobs`, and return it. By default it is the number of cores."""
    return cores() if jobs is None else whole_number("jobs", jobs, 1, MAX_JOBS)


def open_pool(jobs: int | None, scheduler: str | None) -> contextlib.closing[Pool]:
    """Open the cluster at the address `scheduler`, or else `jobs` local workers, by default one for each core."""
    jobs = job_count(jobs)
    if scheduler is None:
        return contextlib.closing(LocalPool(jobs))
    from nmpc_orc.execution.cluster import ClusterPool

    return contextlib.closing(ClusterPool(scheduler))
