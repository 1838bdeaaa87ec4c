"""What an NMPC asks of a solver back end."""

from enum import StrEnum
from typing import NamedTuple, Protocol

import numpy as np


class Solver(StrEnum):
    DO_MPC = "do-mpc"
    RTI = "rti"


class Problem(NamedTuple):
    """The numbers that fill a chain of `optimal.stage.Stage`."""

    state: np.ndarray
    previous_inputs: np.ndarray
    data: np.ndarray
    parameters: np.ndarray


class Backend(Protocol):
    def solve(self, problem: Problem) -> np.ndarray | None:
        """The first scaled inputs, or None after a failure, which leaves no trace in the next solve."""

    def forget(self) -> None:
        """Drop the warm start."""
