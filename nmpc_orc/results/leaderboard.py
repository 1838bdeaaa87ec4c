"""Summaries over many runs, and comparing them with a baseline."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from nmpc_orc.results.records import Run, RunStatus

REGRESSION_TOLERANCE = 1e-3
"""Of net power."""


@dataclass(frozen=True)
class Standing:
    """One controller under one preview. Fractions of the bound cover the runs that have one."""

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
    """Those that the fallback mostly drove."""
    unavoidable_runs: int = 0
    """Those that broke only limits that no inputs could have kept. They are not among the feasible."""
    mean_fraction_of_plan: float | None = None
    """Over the runs that have a best known plan in place of a bound."""

    @property
    def feasible_share(self) -> float:
        return self.feasible_runs / self.runs

    @property
    def mean_score(self) -> float:
        """The mean fraction of the bound, or the mean net power in W where no run has a bound."""
        return self.mean_net_power_W if self.mean_fraction is None else self.mean_fraction

    @property
    def kept_share(self) -> float:
        """Of its runs, those that are feasible or that nothing could have made so."""
        return (self.feasible_runs + self.unavoidable_runs) / self.runs


def leaderboard(runs: Sequence[Run]) -> list[Standing]:
    """Best first: by the share of feasible runs, then of unavoidably infeasible ones, then by the mean.

    A run in error counts as earning nothing.
    """
    groups = defaultdict(list)
    for run in runs:
        groups[run.controller, run.preview].append(run)
    bounded = {run.yardstick_key for run in runs if run.fraction_of_bound is not None}
    planned = {run.yardstick_key for run in runs if run.fraction_of_plan is not None}
    standings = [_standing(group, bounded, planned) for group in groups.values()]
    return sorted(
        standings,
        key=lambda s: (
            -s.feasible_share,
            -s.kept_share,
            -(s.mean_fraction or 0),
            -s.mean_net_power_W,
        ),
    )


def _standing(runs: list[Run], bounded: set[str], planned: set[str]) -> Standing:
    scored = [(run.fraction_of_bound or 0.0, run) for run in runs if run.yardstick_key in bounded]
    of_plan = [run.fraction_of_plan or 0.0 for run in runs if run.yardstick_key in planned]
    by_seed = defaultdict(list)
    for fraction, run in scored:
        by_seed[run.seed].append(fraction)
    worst, worst_run = min(scored, key=lambda pair: pair[0], default=(None, None))
    steps = [median for run in runs if (median := run.step_time_s["median"]) is not None]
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
        median_step_time_s=statistics.median(steps) if steps else None,
        fallback_runs=sum(run.is_mostly_fallback for run in runs),
        unavoidable_runs=sum(run.is_blameless for run in runs),
        mean_fraction_of_plan=statistics.fmean(of_plan) if of_plan else None,
    )


def identity(run: Run) -> tuple[str, str, str, int]:
    return run.family, run.controller, run.preview, run.seed


def regressions(runs: Sequence[Run], baseline: Sequence[Run]) -> list[str]:
    """A sentence for each run that did worse than its counterpart in the baseline."""
    before = {identity(run): run for run in baseline}
    found = []
    for run in runs:
        if (old := before.get(identity(run))) and (change := _worsening(run, old)):
            found.append(
                f"{run.controller} on {run.family} (preview {run.preview}, seed {run.seed}): {change}."
            )
    return found


def _worsening(new: Run, old: Run) -> str | None:
    order = list(RunStatus)
    if order.index(RunStatus(new.status)) > order.index(RunStatus(old.status)):
        return f"was {old.status}, is now {new.status}"
    if old.feasible != new.feasible:  # becoming feasible is worth some power
        return "is no longer feasible" if old.feasible else None
    if new.solver_failures > old.solver_failures:
        return f"solver failures rose from {old.solver_failures} to {new.solver_failures}"
    was, now = old.net_power_W, new.net_power_W
    if was is not None and now is not None and now < was - REGRESSION_TOLERANCE * abs(was):
        return f"net power fell from {was:.1f} W to {now:.1f} W"
    return None
