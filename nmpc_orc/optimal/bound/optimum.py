"""What is asked of an optimum with perfect foresight, and what was found."""

from dataclasses import dataclass, field
from enum import StrEnum


class Policy(StrEnum):
    FSH = "fsh"
    MSH = "msh"
    """The band if the scenario limits power, and else the two steps, as in the paper."""
    MSH_TWO_STEP = "msh-two-step"
    MSH_BAND = "msh-band"


class OptimumStatus(StrEnum):
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    FAILED = "failed"


@dataclass
class Optimum:
    """That of FSH serves as a scenario's bound, or as the reference on one of its windows."""

    status: str
    policy: str = "fsh"
    sample_time_s: float | None = None
    message: str | None = None
    net_power_W: float | None = None
    """From the replay."""
    optimizer_net_power_W: float | None = None
    guesses_W: dict[str, float | None] = field(default_factory=dict)
    """What each starting guess led to, before the last polish; None where it did not converge."""
    heat_J: dict[str, float] = field(default_factory=dict)
    start_s: float = 0.0
    """Where in the scenario its trajectory's time 0 lies."""
    end_s: float | None = None
    trajectory: str | None = None
    guesses_met: dict[str, str] = field(default_factory=dict)
    """A guess that met another on the way was not solved to the end, and has that one's result."""
