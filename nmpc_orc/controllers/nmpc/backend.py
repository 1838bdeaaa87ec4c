"""The interface between an NMPC and its solver back end."""

from enum import StrEnum
from typing import NamedTuple, Protocol

import numpy as np


class Solver(StrEnum):
    DO_MPC = "do-mpc"
    RTI = "rti"


class HorizonProblem(NamedTuple):
    """The numbers of one sample's optimal control problem, which is a chain of `optimal.problem.stage.Stage`."""

    state: np.ndarray
    """The scaled state at the horizon's start."""
    previous_inputs: np.ndarray
    """The scaled inputs from which the first move counts."""
    data: np.ndarray
    """The forecast and the weights, with a row of `interval_data` for each interval."""
    parameters: np.ndarray
    """The model's parameters."""


class FirstMove(NamedTuple):
    inputs: np.ndarray
    """The scaled inputs of the first interval."""
    is_found: float


class Backend(Protocol):
    def solve(self, problem: HorizonProblem) -> FirstMove:
        """Solve the problem. One that is not finite is a failure, and no failure affects the next solve."""

    def forget(self) -> None:
        """Drop any warm start. It is called before the first solve too."""
