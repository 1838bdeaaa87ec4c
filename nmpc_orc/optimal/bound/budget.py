"""The time that a search may take, and the record of what it spent it on."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

_LONGEST_S = 1e9


def usual_limit_s(samples: int) -> float:
    """About a hundred times what a search takes, so that it ends only those that are lost."""
    return 60.0 + samples


class OutOfTimeError(Exception):
    pass


@dataclass
class Budget:
    limit_s: float = _LONGEST_S
    on_solve: Callable[[], None] = lambda: None
    log: list[str] = field(default_factory=list)
    """A line a solve."""
    share_done: float | None = None
    """A search that can tell how far it has come says so here, for the display of progress."""
    _began_s: float | None = None

    def left_s(self) -> float:
        """Call before each solve. The clock starts with the first, so compiling does not count."""
        self.on_solve()
        now_s = time.monotonic()
        self._began_s = self._began_s or now_s
        if (left_s := self._began_s + self.limit_s - now_s) <= 0:
            raise OutOfTimeError
        return min(left_s, _LONGEST_S)
