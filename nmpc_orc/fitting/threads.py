"""The threads of one fit. CasADi releases Python's lock while it computes, so they use several cores."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Threads:
    """It runs calls side by side. They may evaluate CasADi's functions, but building one is not thread-safe."""

    count: int = 1
    _executor: ThreadPoolExecutor | None = None

    def run(self, calls: Iterable[Callable[[], T]]) -> list[T]:
        """Return the results in the order of the calls, so that they do not depend on the number of threads."""
        calls = list(calls)
        if self._executor is None or len(calls) < 2:
            return [call() for call in calls]
        return [future.result() for future in [self._executor.submit(call) for call in calls]]


ONE_THREAD = Threads()


@contextlib.contextmanager
def open_threads(count: int) -> Iterator[Threads]:
    if count == 1:
        yield ONE_THREAD
        return
    executor = ThreadPoolExecutor(count, "fit")
    try:
        yield Threads(count, executor)
    finally:
        executor.shutdown(cancel_futures=True)
