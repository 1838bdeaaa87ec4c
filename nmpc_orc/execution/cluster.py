"""Running tasks on Dask distributed. Tasks and outcomes travel whole, so no file system need be shared."""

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
_this_thread = threading.local()


class ClusterPool:
    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                f"{term('scheduler')} needs Dask. Install the extra: pip install '.[dask]'."
            ) from None
        self._dask: Any = distributed
        self._study, self._versions = uuid4().hex, _versions()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._client = self._dask.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"{term('scheduler')}: no Dask scheduler answers at '{address}'. Check the address."
            ) from None

    def map(self, tasks: Sequence[Task], progress: Progress) -> Iterator[tuple[int, Outcome]]:
        waiting = enumerate(tasks)
        running: dict[Any, int] = {}
        told = False
        while True:
            threads = self._threads()
            if tasks and not threads and not told:
                told = True
                progress.note("The scheduler has no workers. Waiting for some.")
            for index, task in itertools.islice(waiting, max(0, 2 * threads + 2 - len(running))):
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
            raise _lost() from None

    def _outcome(self, future: Any, task: Task) -> Outcome:
        try:
            return future.result()
        except ComputationError:
            raise
        except self._dask.client.CancelledError:
            raise _lost() from None
        except Exception as error:
            return Outcome(task.failed(f"The cluster could not run this: {error!r}"), retry=True)
        finally:
            future.release()

    def close(self) -> None:
        self._client.close(timeout=2)


def _finished(futures: Collection[Any]) -> list[Any]:
    """Waits a little, then returns so that new workers can be given tasks. Dask's `wait` needs a global client."""
    deadline = time.monotonic() + _POLL_S
    while not (done := [future for future in futures if future.done()]) and time.monotonic() < deadline:
        time.sleep(0.05)
    return done


def _lost() -> ComputationError:
    return ComputationError("The Dask scheduler is gone. Start it again and repeat the command to resume.")


def _versions() -> dict[str, str]:
    """Python counts to its minor version, which fixes its pickles and its byte code."""
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    return library_versions() | {"python": python, "the source of nmpc-orc": source_digest()}


def _run(pickled_task: bytes, versions: dict[str, str], study: str) -> Outcome:
    """Runs on a Dask worker. The task gets a process of its own there too, which can be stopped if it hangs."""
    if getattr(_this_thread, "study", None) != study:
        there = _versions()
        if others := [
            f"{name} {there.get(name)}, not {here}"
            for name, here in versions.items()
            if there.get(name) != here
        ]:
            raise ComputationError(
                f"A Dask worker has {'; '.join(others)}. Install the same versions everywhere."
            )
        if hasattr(_this_thread, "worker"):
            _this_thread.worker.close()  # it may have imported code that has been edited since
        _this_thread.worker, _this_thread.study = Worker(), study
    return _this_thread.worker.run(pickle.loads(pickled_task))
