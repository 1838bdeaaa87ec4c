"""The declaration of a path constraint, which optimisers, scoring and charts all use."""

import operator
from dataclasses import dataclass
from typing import Any

from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Signal

GRACE_S = 10.0
"""The default grace period after the start, and after a timed limit falls unannounced."""


@dataclass(frozen=True)
class PathLimit:
    """A constraint that a signal must meet at all times: direction * (signal - level) <= 0."""

    name: str
    label: str
    signal: Signal
    direction: int
    """It is +1 for an upper bound, and -1 for a lower bound."""
    level: str | None
    """The dotted key of the parameter that holds its level. With None it is a timed limit, which the scenario sets."""
    tolerance: float
    """The amount by which a feasible run may exceed the level."""
    is_relative: bool = False
    """Whether tolerance and back-off are fractions of the level. If not, they are in the signal's unit."""
    is_slow: bool = False
    """Whether the signal is slow enough for an NMPC to check it only at the end of each interval."""
    needs_turbine: bool = False
    """Whether it applies only while the turbine is engaged."""
    grace_s: float = GRACE_S

    @property
    def column(self) -> str:
        """The name under which trajectories and observations hold a timed limit's level."""
        return f"{self.name}_limit_W"

    @property
    def slack(self) -> str:
        """The name of its slack variable. The constraints low_x and high_x share one, as only one can be violated."""
        return self.name.removeprefix("low_").removeprefix("high_")

    @property
    def uncertainty_field(self) -> str:
        """The field of an observation's `uncertainty` that belongs to it."""
        return f"relative_{self.slack}" if self.is_relative else self.signal.name

    def level_of(self, plant: Any, timed_W: Expr = None) -> Expr:
        """Return its level in this plant, or `timed_W` if it is a timed limit."""
        return operator.attrgetter(self.level)(plant) if self.level else timed_W

    def in_units(self, margin: Expr, level: Expr) -> Expr:
        """Convert a tolerance or a back-off to the signal's unit."""
        return margin * level if self.is_relative else margin

    def excess(self, value: Expr, level: Expr) -> Expr:
        """Return how far a value is beyond the level, which is positive where the constraint is violated."""
        return self.direction * (value - level)
