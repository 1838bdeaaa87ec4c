"""The leaderboard, which summarises each controller over many runs, and the comparison of runs with a baseline."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from nmpc_orc.results.records import Run, RunStatus

REGRESSION_TOLERANCE = 1e-3
"""The fraction by which a run's net power may fall below the baseline's before that counts as a regression."""


@dataclass(frozen=True)
class Standing:
    """A row of the leaderboard: the summary of one controller's runs under one preview.

    The fractions are those of the bound, and cover only the runs that have a bound.
    """

    controller: str
    preview: str
    runs: int
    feasible_runs: int
    errors: int
    solver_failures: int
    mean_fraction: float | None
    seed_deviation: float | None
    """The standard deviation across seeds of the mean over scenarios."""
    worst_fraction: float | None
    worst_case: str | None
    mean_net_power_W: float
    median_step_time_s: float | None
    fallback_runs: int = 0
    """The number of runs in which the fallback controller took most of the steps."""
    unavoidable_runs: int = 0
    """The number of runs whose violations were all unavoidable. They do not count as feasible."""
    mean_fraction_of_plan: float | None = None
    """The mean fraction of the best known plan, over the runs that have such a plan in place of a bound."""

    @property
    def feasible_share(self) -> float:
        return self.feasible_runs / self.runs

    @property
    def mean_score(self) -> float:
        """The mean fraction of the bound, or the mean net power in W where no run has a bound."""
        return self.mean_net_power_W if self.mean_fraction is None else self.mean_fraction

    @property
    def kept_share(self) -> float:
        """The share of its runs that are feasible, or whose violations were all unavoidable."""
        return (self.feasible_runs + self.unavoidable_runs) / self.runs


def leaderboard(runs: Sequence[Run]) -> list[Standing]:
    """Return a row for each controller and preview, with the best first.

    Rows are ordered by their share of feasible runs, then by their share of unavoidably infeasible runs, and then by
    their mean score. A run that ended in an error counts as 0 W.
    """
    groups = defaultdict(list)
    for run in runs:
        groups[run.controller, run.preview].append(run)
    bounded = {run.yardstick_key for run in runs if run.fraction_of_bound is not None}
    planned = {run.yardstick_key for run in runs if run.fraction_of_plan is not None}
    standings = [_standing(group, bounded, planned) for group in groups.values()]
    return sorted(
        standings,
        key=lambda standing: (
            -standing.feasible_share,
            -standing.kept_share,
            -(standing.mean_fraction or 0),
            -standing.mean_net_power_W,
        ),
    )


def _standing(runs: list[Run], bounded: set[str], planned: set[str]) -> Standing:
    """Summarise the runs of one controller under one preview.

    `bounded` and `planned` hold the `yardstick_key`s that have a bound, and those that have a best known plan.
    """
    scored = [(run.fraction_of_bound or 0.0, run) for run in runs if run.yardstick_key in bounded]
    plan_fractions = [run.fraction_of_plan or 0.0 for run in runs if run.yardstick_key in planned]
    by_seed = defaultdict(list)
    for fraction, run in scored:
        by_seed[run.seed].append(fraction)
    worst, worst_run = min(scored, key=lambda pair: pair[0], default=(None, None))
    step_times_s = [median for run in runs if (median := run.step_time_s["median"]) is not None]
    return Standing(
        controller=runs[0].controller,
        preview=runs[0].preview,
        runs=len(runs),
        feasible_runs=sum(run.feasible for run in runs),
        errors=sum(run.status == RunStatus.ERROR for run in runs),
        solver_failures=sum(run.solver_failures for run in runs),
        mean_fraction=statistics.fmean(fraction for fraction, _ in scored) if scored else None,
        seed_deviation=statistics.stdev(map(statistics.fmean, by_seed.values()))
        if len(by_seed) > 1
        else None,
        worst_fraction=worst,
        worst_case=f"{worst_run.family}, seed {worst_run.seed}" if worst_run else None,
        mean_net_power_W=statistics.fmean(run.net_power_W or 0.0 for run in runs),
        median_step_time_s=statistics.median(step_times_s) if step_times_s else None,
        fallback_runs=sum(run.is_mostly_fallback for run in runs),
        unavoidable_runs=sum(run.has_only_unavoidable_violations for run in runs),
        mean_fraction_of_plan=statistics.fmean(plan_fractions) if plan_fractions else None,
    )


def identity(run: Run) -> tuple[str, str, str, int]:
    """Return what a run has in common with its counterpart in a baseline."""
    return run.family, run.controller, run.preview, run.seed


def regressions(runs: Sequence[Run], baseline: Sequence[Run]) -> list[str]:
    """Return a sentence for each run that did worse than its counterpart in the baseline."""
    before = {identity(run): run for run in baseline}
    found = []
    for run in runs:
        if (old := before.get(identity(run))) and (change := _worsening(run, old)):
            found.append(
                f"{run.controller} on {run.family} (preview {run.preview}, seed {run.seed}): {change}."
            )
    return found


def _worsening(new: Run, old: Run) -> str | None:
    """Describe the most serious way in which the new run is worse than the old, or return None."""
    order = list(RunStatus)
    if order.index(RunStatus(new.status)) > order.index(RunStatus(old.status)):
        return f"was {old.status}, is now {new.status}"
    if old.feasible != new.feasible:  # A run that has become feasible is no regression, whatever its power.
        return "is no longer feasible" if old.feasible else None
    if new.solver_failures > old.solver_failures:
        return f"solver failures rose from {old.solver_failures} to {new.solver_failures}"
    old_W, new_W = old.net_power_W, new.net_power_W
    if old_W is not None and new_W is not None and new_W < old_W - REGRESSION_TOLERANCE * abs(old_W):
        return f"net power fell from {old_W:.1f} W to {new_W:.1f} W"
    return None
