"""What the result folder of `reproduce` holds beyond that of any study."""

import dataclasses
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any, Self

from nmpc_orc.experiments.records import RESULTS_FILE, Optimum, Run, Study, record
from nmpc_orc.support.errors import InputError

COMMAND = "reproduce"

# The cases, which are also the study's scenarios.
BASE, HIGH_FLOW, HOTTER = "power-limit", "power-limit-high-flow", "power-limit-hotter"
DRIVE, FIXED_EFFICIENCIES, CYCLOPENTANE = "drive", "drive-fixed-efficiencies", "drive-cyclopentane"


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
    """Always there if the claim does not hold: the likely reason."""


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
        return self.saved_share(self.fsh.net_power_W, self.steady_net_power_W)


class Reproduction(Study):
    """A study whose bounds are the FSH optima, and whose runs are the controllers on the base case."""

    @classmethod
    def of(cls, study: Study) -> Self:
        return cls(**{item.name: getattr(study, item.name) for item in dataclasses.fields(Study)})

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        found = super().load(folder)
        try:
            if found.command == COMMAND and found.claims and BASE in found.cases:
                return found
        except (KeyError, TypeError, AttributeError):
            pass
        raise InputError(
            f"{found.folder / RESULTS_FILE} holds no claims as `nmpc-orc reproduce` writes them. Run that again."
        )

    @property
    def claims(self) -> list[Claim]:
        return [record(Claim, claim) for claim in self.extras["claims"]]

    @property
    def cases(self) -> dict[str, Comparison]:
        return {name: _comparison(fields) for name, fields in self.extras["cases"].items()}

    @property
    def complete(self) -> bool:
        """False if an optimum could not be computed. A claim that does not hold is a result."""
        optima = [optimum for case in self.cases.values() for optimum in (case.fsh, case.msh) if optimum]
        return all(optimum.status != "failed" for optimum in optima)

    def share_of_saving(self, run: Run) -> float | None:
        """What a run saves over the MSH optimum, as a share of what the FSH optimum saves."""
        base = self.cases[BASE]
        return base.saved_share(run.net_power_W, base.fsh.net_power_W)


def _comparison(fields: dict[str, Any]) -> Comparison:
    optima = {policy: fields[policy] and record(Optimum, fields[policy]) for policy in ("fsh", "msh")}
    point = fields["map_point"]
    return record(Comparison, fields | optima | {"map_point": point and tuple(point)})
