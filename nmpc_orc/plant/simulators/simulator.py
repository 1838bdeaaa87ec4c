"""The interface of a simulator, and the capabilities that it declares."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.simulators.integrator import Integrator


class SimulatorKind(Protocol):
    """A factory of simulators: a subclass of `Simulator`, or a user's own plant. `Simulator` explains the members."""

    @property
    def name(self) -> str: ...

    @property
    def has_exact_state(self) -> bool: ...

    @property
    def has_bound(self) -> bool: ...

    @property
    def has_plan(self) -> bool: ...

    @property
    def can_stand_by(self) -> bool: ...

    @property
    def timeout_s(self) -> float | None: ...

    def __call__(self, model: Model) -> Any: ...


class Simulator(Integrator, ABC):
    """An integrator that can also find its initial state."""

    name: ClassVar[str]
    has_exact_state: ClassVar[bool]
    """Whether it has the same states as the controllers' model. If not, they see it through an estimator."""
    has_bound: ClassVar[bool]
    """Whether that model's optimum bounds its runs. If not, the optimum of each warm window is a reference."""
    has_plan: ClassVar[bool] = False
    """Whether a plan for a whole drive can be optimised on it."""
    can_stand_by: ClassVar[bool]
    """Whether it runs outside the nominal mode too, and starts cold. A supervisor then sets `turbine_permitted`."""
    timeout_s: ClassVar[float | None] = None
    """How long a sample may take before the run counts as hung. Only a user's own plant has this limit."""

    turbine_permitted = True
    """Whether the turbine may be engaged. While it is false, the vapour goes round the turbine."""

    @abstractmethod
    def start(self, steady: SteadyState | None, cold_K: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the initial state and inputs: its own steady state near the given one, or else a cold plant.

        A cold plant has the temperature `cold_K`, which by default is the ambient temperature of its model.
        """

    def refined(self) -> Self:
        """Return a more accurate simulator if there is one, for when the trajectory itself is the result."""
        return self

    def is_engaged(self, state: np.ndarray) -> bool:
        """Return whether the vapour passes through the turbine in this state."""
        return True
