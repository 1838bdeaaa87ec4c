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
        self.study, self.cases = study, study.cases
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
        for policy in ("fsh", "msh"):
            self.optimum(case, policy)
        if (avoided := self.cases[case].avoided_loss) is None:
            raise MissingError(f"MSH loses nothing in {case}.")
        return avoided

    def _trajectory(self, case: str, policy: str = "fsh") -> Trajectory:
        trajectory = self.study.trajectory(self.optimum(case, policy))
        assert trajectory is not None
        return trajectory


@dataclass(frozen=True)
class OpenClaim:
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
        try:
            found = self.measure(evidence)
            remark = None if found.holds else found.checked or f"A possible cause, not checked: {self.if_not}"
        except MissingError as error:
            found, remark = Finding(None, False, "not computed"), str(error)
        return Claim(
            self.id, self.role, self.statement, self.test, self.paper, found.value, bool(found.holds),
            self.paper_text, found.text, remark, found.per_seed,
        )  # fmt: skip


def claim(
    role: Role, statement: str, paper: tuple[float | bool | None, str], test: str, if_not: str
) -> Callable[[Callable[[Evidence], Finding]], OpenClaim]:
    """Make a claim of the function that measures it. The function's name becomes its id."""
    return lambda measure: OpenClaim(measure.__name__, role, statement, *paper, test, measure, if_not)


def percent(share: float, decimals: int = 1) -> str:
    return f"{100 * share:z.{decimals}f} %"
