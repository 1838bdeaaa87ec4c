"""The violations that a report lists, and the time of each. The table and the charts both use them."""

from typing import NamedTuple

from nmpc_orc.optimal.violations import Violation
from nmpc_orc.results.records import Run
from nmpc_orc.results.study import Study

_CONTEXT_S = 30.0
"""The time before and after a violation that charts draw in full detail."""


class Breach(NamedTuple):
    """One run's violation of one constraint."""

    run: Run
    limit: str
    """The constraint's name."""
    violation: Violation
    anchor: str
    """The HTML anchor by which the table links to it in a chart."""

    @property
    def time_s(self) -> float | None:
        """The time at which it made the run infeasible, or else that of its peak, which older result files lack."""
        infeasible_at_s = self.violation["infeasible_at_s"]
        return self.violation.get("peak_at_s") if infeasible_at_s is None else infeasible_at_s

    @property
    def is_drawable(self) -> bool:
        return self.time_s is not None and self.run.trajectory is not None

    @property
    def context_s(self) -> tuple[float, float]:
        """The start and end of the period around it that is drawn in full detail."""
        time_s = self.time_s or 0
        return max(time_s - _CONTEXT_S, 0), time_s + _CONTEXT_S


def breaches(study: Study) -> list[Breach]:
    """Return the violations of all runs. Those that made a run infeasible come first."""
    found = [
        Breach(run, limit, violation, f"moment-{number}-{limit}")
        for number, run in enumerate(study.runs, start=1)
        for limit, violation in run.violations.items()
        if violation["duration_s"] or violation["infeasible_at_s"] is not None
    ]
    return sorted(found, key=lambda breach: breach.violation["infeasible_at_s"] is None)
