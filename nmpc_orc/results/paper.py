"""What the result folder of `reproduce` holds beyond that of any study."""

from collections.abc import Container
from dataclasses import dataclass
from enum import StrEnum

from nmpc_orc.optimal.bound.optimum import Optimum

# The names of the cases, which are also the study's scenarios.
BASE, HIGH_FLOW, HOTTER = "power-limit", "power-limit-high-flow", "power-limit-hotter"
DRIVE, FIXED_EFFICIENCIES, CYCLOPENTANE = "drive", "drive-fixed-efficiencies", "drive-cyclopentane"

DRIVE_SEEDS = (0, 1, 2, 3, 4)
"""The seeds of the synthetic drives. They are the first five, so that none is picked for its result."""


def on_seed(case: str, seed: int) -> str:
    """The name of a drive-cycle case on a seed. The first seed, which a log also uses, adds nothing to the name."""
    return case if seed == DRIVE_SEEDS[0] else f"{case}-seed-{seed}"


def drives_of(case: str, among: Container[str]) -> list[str]:
    """The names of a drive-cycle case on each seed, as far as they are `among` a study's cases."""
    return [name for seed in DRIVE_SEEDS if (name := on_seed(case, seed)) in among]


class Role(StrEnum):
    """Whether a claim was in view when the plant was calibrated."""

    FITTED = "fitted"
    """The claim is about the steady state or the base case's FSH optimum, which the calibration saw."""
    PREDICTED = "predicted"


@dataclass(frozen=True)
class Claim:
    """A result of the paper beside ours, and whether ours confirms it."""

    id: str
    role: str
    statement: str
    test: str
    """What our value must meet."""
    paper: float | bool | None
    """The paper's value. It is True where the paper gives no number, and None where it has no such result."""
    ours: float | bool | None
    """Our value, or None if it could not be computed."""
    holds: bool
    paper_text: str
    ours_text: str
    remark: str | None = None
    """What is known of the cause. It is always given if the claim does not hold."""
    per_seed: list[float] | None = None
    """The value on each drive, for a claim that is judged on the median over several."""


@dataclass(frozen=True)
class Comparison:
    """The optima of one case with flexible superheat (FSH) and with minimal superheat (MSH)."""

    duration_s: float
    steady_net_power_W: float
    """The steady net power at the exhaust of 0 s, without a power limit."""
    steady_turbine_power_W: float
    limits: dict[str, float]
    """The limits of this case's plant."""
    fsh: Optimum
    msh: Optimum | None = None
    map_point: tuple[float, float] | None = None
    """The power limit's duration in s, and its level as a share of steady turbine power."""

    def saved_share(self, net_power_W: float | None, out_of_W: float | None) -> float | None:
        """Where a net power lies between the MSH optimum (0) and `out_of_W` (1), or None if that is undefined."""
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
    """The saving as a share of MSH's loss against steady operation."""
    share_of_saving: float | None
    """The saving as a share of what the FSH optimum saves."""


@dataclass(frozen=True)
class MapPoint:
    """The share of MSH's loss that FSH avoids, for one duration and level of the power limit."""

    duration_s: float
    fraction_of_steady: float
    avoided_loss: float | None
