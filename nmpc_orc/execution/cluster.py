"""Running tasks on a Dask cluster. Tasks and outcomes carry all their data, so no file system need be shared."""

import itertools
import pickle
import sys
import threading
import time
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any
from uuid import uuid4

from nmpc_orc.execution.progress import Progress
from nmpc_orc.execution.tasks import Task
from nmpc_orc.execution.worker import Worker
from nmpc_orc.results.folder import Outcome
from nmpc_orc.support.digests import source_digest
from nmpc_orc.support.errors import ComputationError, InputError
from nmpc_orc.support.terms import term
from nmpc_orc.support.versions import library_versions

_CONNECT_TIMEOUT_S = 10
_POLL_S = 2.0
"""The longest wait for a result before the scheduler is asked again how many workers it has."""
_this_thread = threading.local()
"""On a Dask worker, each thread keeps its own `Worker` here, and the study that it serves."""


class ClusterPool:
    """A `Pool` that submits tasks to the Dask scheduler at an address."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                f"{term('scheduler')} needs Dask. Install the extra: pip install '.[dask]'."
            ) from None
        self._dask: Any = distributed
        self._study = uuid4().hex
        self._versions = _versions()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._client = self._dask.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"{term('scheduler')}: no Dask scheduler answers at '{address}'. Check the address."
            ) from None

    def map(self, tasks: Sequence[Task], progress: Progress) -> Iterator[tuple[int, Outcome]]:
        """Yield each task's index and outcome as it finishes. About two tasks a thread are submitted at a time."""
        waiting = enumerate(tasks)
        running: dict[Any, int] = {}
        has_noted_no_workers = False
        while True:
            threads = self._threads()
            if tasks and not threads and not has_noted_no_workers:
                has_noted_no_workers = True
                progress.note("The scheduler has no workers. Waiting for some.")
            free_places = max(0, 2 * threads + 2 - len(running))
            for index, task in itertools.islice(waiting, free_places):
                arguments = pickle.dumps(task), self._versions, self._study
                running[self._client.submit(_run, *arguments, pure=False)] = index
            if not running:
                return
            for future in _finished(running):
                index = running.pop(future)
                yield index, self._outcome(future, tasks[index])

    def _threads(self) -> int:
        try:
            return sum(self._client.nthreads().values())
        except (OSError, RuntimeError, AttributeError):
            raise _scheduler_gone() from None

    def _outcome(self, future: Any, task: Task) -> Outcome:
        try:
            return future.result()
        except ComputationError:
            raise
        except self._dask.client.CancelledError:
            raise _scheduler_gone() from None
        except Exception as error:
            return Outcome(task.failed(f"The cluster could not run this: {error!r}"), retry=True)
        finally:
            future.release()

    def close(self) -> None:
        self._client.close(timeout=2)


def _finished(futures: Collection[Any]) -> list[Any]:
    """Wait for futures to finish, but return after `_POLL_S` in any case, so that new workers can be given tasks.

    Dask's own `wait` is not used, since it needs a global client.
    """
    deadline = time.monotonic() + _POLL_S
    while not (done := [future for future in futures if future.done()]) and time.monotonic() < deadline:
        time.sleep(0.05)
    return done


def _scheduler_gone() -> ComputationError:
    return ComputationError("The Dask scheduler is gone. Start it again and repeat the command to resume.")


def _versions() -> dict[str, str]:
    """The versions that must agree between this process and the cluster.

    Python is compared up to its minor version, which determines its pickles and its byte code.
    """
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    return library_versions() | {"python": python, "the source of nmpc-orc": source_digest()}


def _run(pickled_task: bytes, versions: dict[str, str], study: str) -> Outcome:
    """Run a task on a Dask worker. It gets a process of its own there too, which can be stopped if it hangs."""
    if getattr(_this_thread, "study", None) != study:
        there = _versions()
        if differences := [
            f"{name} {there.get(name)}, not {here}"
            for name, here in versions.items()
            if there.get(name) != here
        ]:
            raise ComputationError(
                f"A Dask worker has {'; '.join(differences)}. Install the same versions everywhere."
            )
        if hasattr(_this_thread, "worker"):
            _this_thread.worker.close()  # It may have imported code that has been edited since.
        _this_thread.worker = Worker()
        _this_thread.study = study
    return _this_thread.worker.run(pickle.loads(pickled_task))
