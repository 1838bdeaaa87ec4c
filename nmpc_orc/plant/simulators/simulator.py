"""What every simulator offers, and what it says that it can do."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from nmpc_orc.plant.model import SteadyState
from nmpc_orc.plant.simulators.integrator import Integrator


class Simulator(Integrator, ABC):
    name: ClassVar[str]
    has_exact_state: ClassVar[bool]
    """Whether its state is the controllers' model's. If not, they see it through an estimator."""
    has_bound: ClassVar[bool]
    """Whether that model's optimum bounds its runs. If not, the optimum of each warm window is a reference."""
    can_stand_by: ClassVar[bool]
    """Whether it runs outside the nominal mode too, and starts cold. A supervisor then sets `turbine_permitted`."""

    turbine_permitted = True

    @abstractmethod
    def start(self, steady: SteadyState | None) -> tuple[np.ndarray, np.ndarray]:
        """Its own steady state at that point, or else its cold one; and the inputs there."""

    def is_engaged(self, state: np.ndarray) -> bool:
        return True
