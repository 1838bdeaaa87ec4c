"""The record of an optimum with perfect foresight, as results.json holds it."""

from dataclasses import dataclass, field
from enum import StrEnum


class Policy(StrEnum):
    """The paper's operating policies: flexible superheat (FSH) and minimal superheat (MSH)."""

    FSH = "fsh"
    """Maximise net energy."""
    MSH = "msh"
    """Use the band if the scenario limits power or cooling, and else the two steps, as the paper does."""
    MSH_TWO_STEP = "msh-two-step"
    """Track the minimum superheat. Then fix the pump and the valve, and maximise net energy."""
    MSH_BAND = "msh-band"
    """Maximise net energy with the superheat in a narrow band above its minimum."""


class OptimumStatus(StrEnum):
    OPTIMAL = "optimal"
    BEST_KNOWN = "best-known"
    """The inputs keep the constraints on the simulator, but others may do better."""
    INFEASIBLE = "infeasible"
    FAILED = "failed"


class Excuses(StrEnum):
    """The grace periods that an optimum was solved with. A violation within one does not count."""

    NONE = "none"
    """This is the paper's strict problem, in which only the timed limits have the initial grace period."""
    START = "start"
    """Every constraint has the initial grace period."""
    START_AND_LIMITS = "start-and-limits"
    """A timed limit also has one after each unannounced fall."""


@dataclass
class Optimum:
    """The result of a search. It serves as a scenario's bound, as the reference on a window, or as a drive's plan."""

    status: str
    policy: str = "fsh"
    sample_time_s: float | None = None
    message: str | None = None
    net_power_W: float | None = None
    """The net power in the replay on the simulator."""
    optimizer_net_power_W: float | None = None
    """The net power that the optimiser itself predicted."""
    guesses_W: dict[str, float | None] = field(default_factory=dict)
    """The net power that each initial guess led to before the polish, or None where IPOPT did not converge."""
    heat_J: dict[str, float] = field(default_factory=dict)
    """Where the exhaust's heat went in the replay."""
    start_s: float = 0.0
    """The time in the scenario at which its trajectory's time is 0."""
    end_s: float | None = None
    trajectory: str | None = None
    """The file that holds the replay."""
    guesses_met: dict[str, str] = field(default_factory=dict)
    """Only older results fill this. It names each guess that met another on the way, and took over its result."""
    excuses: str = Excuses.NONE
    solves: list[str] = field(default_factory=list)
    """One line for each solve, if the search reached no conclusion."""
    problem_files: list[str] = field(default_factory=list)
    """The scenario and the plant of such a search, for a bug report."""

    @property
    def is_settled(self) -> bool:
        """Whether its search reached a conclusion, so that more time would change nothing."""
        return self.status in (OptimumStatus.OPTIMAL, OptimumStatus.INFEASIBLE)

    @property
    def bound_W(self) -> float | None:
        """The net power if it is an optimum's, since only that bounds a run."""
        return self.net_power_W if self.status == OptimumStatus.OPTIMAL else None
