"""The path constraints, stated once for optimisers and scoring alike."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nmpc_orc.plant.parameters import Limits
from nmpc_orc.plant.polynomials import Expr

GRACE_S = 10.0
"""Violations are excused for this long after the start, and after an unannounced power limit."""


@dataclass(frozen=True)
class PathLimit:
    name: str
    label: str
    output: str
    """The field of `Outputs`, and the trajectory's column, that is limited."""
    unit: str
    direction: int
    """+1 for an upper limit, -1 for a lower one."""
    level: Callable[[Limits, Expr], Expr]
    """From the plant's limits and the power limit in force."""
    tolerance: Callable[[Expr], Expr]
    """By how much a feasible run may exceed a level."""

    def excess(self, outputs: Any, limits: Limits, power_limit_W: Expr) -> Expr:
        """Positive where the limit is violated. `outputs` is an `Outputs` or a trajectory."""
        value = getattr(outputs, self.output) if isinstance(outputs, tuple) else outputs[self.output]
        return self.direction * (value - self.level(limits, power_limit_W))


SUPERHEAT = PathLimit(
    "superheat", "minimum superheat", "superheat_K", "K", -1, lambda at, _: at.min_superheat_K, lambda _: 0.5
)
TEMPERATURE = PathLimit(
    "outlet_temperature",
    "maximum outlet temperature",
    "outlet_temperature_K",
    "K",
    +1,
    lambda at, _: at.max_outlet_temperature_K,
    lambda _: 1.0,
)
LOW_PRESSURE = PathLimit(
    "low_pressure",
    "minimum pressure",
    "pressure_Pa",
    "Pa",
    -1,
    lambda at, _: at.min_pressure_Pa,
    lambda p: 0.01 * p,
)
HIGH_PRESSURE = PathLimit(
    "high_pressure",
    "maximum pressure",
    "pressure_Pa",
    "Pa",
    +1,
    lambda at, _: at.max_pressure_Pa,
    lambda p: 0.01 * p,
)
POWER = PathLimit(
    "power", "power limit", "turbine_power_W", "W", +1, lambda _, limit: limit, lambda p: 0.02 * p
)

PLANT_LIMITS = (SUPERHEAT, TEMPERATURE, LOW_PRESSURE, HIGH_PRESSURE)
PATH_LIMITS = (*PLANT_LIMITS, POWER)


def violation_scale(limit: PathLimit, limits: Limits, power_scale_W: Expr) -> Expr:
    """The excess that optimisers count as 1: about 20 times the tolerance."""
    return 20 * limit.tolerance(limit.level(limits, power_scale_W / 2))
