"""What the result folder of `reproduce` holds beyond that of any study."""

from collections.abc import Container
from dataclasses import dataclass
from enum import StrEnum

from nmpc_orc.optimal.bound.optimum import Optimum

# The cases, which are also the study's scenarios.
BASE, HIGH_FLOW, HOTTER = "power-limit", "power-limit-high-flow", "power-limit-hotter"
DRIVE, FIXED_EFFICIENCIES, CYCLOPENTANE = "drive", "drive-fixed-efficiencies", "drive-cyclopentane"

# The first five, so that none is picked for its result.
DRIVE_SEEDS = (0, 1, 2, 3, 4)


def on_seed(case: str, seed: int) -> str:
    """The name of a drive-cycle case. A log has only the first seed's."""
    return case if seed == DRIVE_SEEDS[0] else f"{case}-seed-{seed}"


def drives_of(case: str, among: Container[str]) -> list[str]:
    """That case on each seed that a study has."""
    return [name for seed in DRIVE_SEEDS if (name := on_seed(case, seed)) in among]


class Role(StrEnum):
    FITTED = "fitted"
    """About the steady state or the base case's FSH optimum, which the calibration saw."""
    PREDICTED = "predicted"


@dataclass(frozen=True)
class Claim:
    id: str
    role: str
    statement: str
    test: str
    """What our value must meet."""
    paper: float | bool | None
    """True where the paper gives no number, and None where it has no such result."""
    ours: float | bool | None
    """None if it could not be computed."""
    holds: bool
    paper_text: str
    ours_text: str
    remark: str | None = None
    """Always there if the claim does not hold: what is known of the cause."""
    per_seed: list[float] | None = None
    """For a claim that is judged on the median over several drives: what was measured on each."""


@dataclass(frozen=True)
class Comparison:
    """The optima of one case."""

    duration_s: float
    steady_net_power_W: float
    """At the exhaust of 0 s, without a limit."""
    steady_turbine_power_W: float
    limits: dict[str, float]
    """Of this case's plant."""
    fsh: Optimum
    msh: Optimum | None = None
    map_point: tuple[float, float] | None = None
    """The power limit's duration in s, and its level as a share of steady turbine power."""

    def saved_share(self, net_power_W: float | None, out_of_W: float | None) -> float | None:
        """Of the way from the MSH optimum to `out_of_W`."""
        msh_W = self.msh.net_power_W if self.msh else None
        if net_power_W is None or out_of_W is None or msh_W is None or out_of_W <= msh_W:
            return None
        return (net_power_W - msh_W) / (out_of_W - msh_W)

    @property
    def avoided_loss(self) -> float | None:
        """The share of MSH's loss against steady operation that FSH avoids."""
        return self.saved_share(self.fsh.bound_W, self.steady_net_power_W)


@dataclass(frozen=True)
class Saving:
    """What a controller saves over the base case's MSH optimum."""

    controller: str
    feasible: bool
    avoided_loss: float | None
    share_of_saving: float | None
    """Of what the FSH optimum saves."""


@dataclass(frozen=True)
class MapPoint:
    duration_s: float
    fraction_of_steady: float
    avoided_loss: float | None
