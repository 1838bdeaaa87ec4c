"""The time that a search may take, and the record of what it spent it on."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

_LONGEST_S = 1e9
"""This stands for no time limit, and is finite so that IPOPT can be given it."""


def usual_limit_s(samples: int) -> float:
    """Return the default time limit. It is about a hundred times what a search takes, so it ends only stuck ones."""
    return 60.0 + samples


class OutOfTimeError(Exception):
    """The search has used up its time limit."""


@dataclass
class Budget:
    """The time limit of one search, and its reports on its progress."""

    limit_s: float = _LONGEST_S
    on_solve: Callable[[], None] = lambda: None
    """This is called before each solve, as a sign of life."""
    log: list[str] = field(default_factory=list)
    """One line for each solve."""
    share_done: float | None = None
    """A search that can tell how far it has come says so here, for the display of progress."""
    _began_s: float | None = None

    def left_s(self) -> float:
        """Return the time that is left, or raise `OutOfTimeError`.

        A search calls this before each solve. The clock starts with the first call, so compiling does not count.
        """
        self.on_solve()
        now_s = time.monotonic()
        self._began_s = self._began_s or now_s
        # In this order the first call returns the limit exactly. The plan's search would amplify a rounding error.
        if (left_s := self.limit_s - (now_s - self._began_s)) <= 0:
            raise OutOfTimeError
        return min(left_s, _LONGEST_S)
