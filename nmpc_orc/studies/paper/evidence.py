"""A claim before it is judged, and the results on which it is judged."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.results.paper import BASE, Claim, Role
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.trajectory import Trajectory


class Finding(NamedTuple):
    """What was measured for a claim, whether the claim holds, and the value as the table shows it."""

    value: float | bool | None
    holds: bool
    text: str
    checked: str = ""
    """What was measured of the cause, should the claim not hold."""
    per_seed: list[float] | None = None


class MissingError(Exception):
    """A result that a claim needs could not be computed."""


class Evidence:
    """A reproduction's results. Asking for one that is not there raises `MissingError`."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.cases = study.cases
        self.trajectory = functools.cache(self._trajectory)
        [limit] = study.settings["scenarios"][BASE]["power_limits"]
        self.limit_start_s, self.limit_end_s = limit["start_s"], limit["end_s"]

    def optimum(self, case: str, policy: str = "fsh") -> Optimum:
        optimum: Optimum = getattr(self.cases[case], policy)
        if optimum.bound_W is None:
            raise MissingError(
                f"The {policy.upper()} optimum of {case} is {optimum.status}. {optimum.message}"
            )
        return optimum

    def power_W(self, case: str, policy: str = "fsh") -> float:
        return self.optimum(case, policy).net_power_W or 0.0

    def avoided_loss(self, case: str) -> float:
        """The share of MSH's loss against steady operation that FSH avoids in this case."""
        for policy in ("fsh", "msh"):
            self.optimum(case, policy)  # This raises MissingError if it is missing.
        if (avoided := self.cases[case].avoided_loss) is None:
            raise MissingError(f"MSH loses nothing in {case}.")
        return avoided

    def _trajectory(self, case: str, policy: str = "fsh") -> Trajectory:
        trajectory = self.study.trajectory(self.optimum(case, policy))
        assert trajectory is not None
        return trajectory


@dataclass(frozen=True)
class OpenClaim:
    """A claim that is not yet judged, with the function that measures it. `Claim` explains the shared fields."""

    id: str
    role: Role
    statement: str
    paper: float | bool | None
    paper_text: str
    test: str
    measure: Callable[[Evidence], Finding]
    if_not: str
    """A possible cause, should it not hold."""

    def judged(self, evidence: Evidence) -> Claim:
        """Measure the claim. If a result that it needs is missing, it does not hold."""
        try:
            found = self.measure(evidence)
            remark = None if found.holds else found.checked or f"A possible cause, not checked: {self.if_not}"
        except MissingError as error:
            found = Finding(None, False, "not computed")
            remark = str(error)
        return Claim(
            id=self.id,
            role=self.role,
            statement=self.statement,
            test=self.test,
            paper=self.paper,
            ours=found.value,
            holds=bool(found.holds),
            paper_text=self.paper_text,
            ours_text=found.text,
            remark=remark,
            per_seed=found.per_seed,
        )


def claim(
    role: Role, statement: str, paper: tuple[float | bool | None, str], test: str, if_not: str
) -> Callable[[Callable[[Evidence], Finding]], OpenClaim]:
    """A decorator that makes a claim of the function that measures it. The function's name becomes the claim's id.

    `paper` is the paper's value and its text, `test` says in words what our value must meet, and `if_not` names a
    possible cause if it does not.
    """
    return lambda measure: OpenClaim(measure.__name__, role, statement, *paper, test, measure, if_not)


def percent(share: float, decimals: int = 1) -> str:
    return f"{100 * share:z.{decimals}f} %"
