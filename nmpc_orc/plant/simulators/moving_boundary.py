"""The controllers' own model as the plant."""

import numpy as np

from nmpc_orc.plant.model import SteadyState
from nmpc_orc.plant.simulators.simulator import Simulator


class MovingBoundarySimulator(Simulator):
    name = "moving-boundary"
    has_exact_state, has_bound, can_stand_by = True, True, False

    def start(self, steady: SteadyState | None) -> tuple[np.ndarray, np.ndarray]:
        assert steady is not None
        return np.array(steady.state), np.array(steady.inputs)
