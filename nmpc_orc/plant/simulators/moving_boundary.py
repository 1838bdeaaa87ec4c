"""The simulator whose plant is the controllers' own moving-boundary model."""

from typing import Self

import numpy as np

from nmpc_orc.plant.model import SteadyState
from nmpc_orc.plant.simulators.cvodes_problem import TUNING
from nmpc_orc.plant.simulators.simulator import Simulator


class MovingBoundarySimulator(Simulator):
    name = "moving-boundary"
    has_exact_state = True
    has_bound = True
    can_stand_by = False

    def refined(self) -> Self:
        return type(self)(self.model, TUNING.fine_tolerance)

    def start(self, steady: SteadyState | None, cold_K: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        assert steady is not None
        return np.array(steady.state), np.array(steady.inputs)
