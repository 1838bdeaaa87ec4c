"""Summarising each setting that `tune` has tried, and choosing among them."""

import collections
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from nmpc_orc.controllers.nmpc.backend import Solver
from nmpc_orc.controllers.nmpc.horizon import interval_lengths
from nmpc_orc.loading.controller_spec import ControllerSpec
from nmpc_orc.results.records import Candidate, Run, RunStatus
from nmpc_orc.support.terms import term


def summarise(
    spec: ControllerSpec, values: dict[str, Any], runs: Sequence[Run], best_W: Mapping[str, float]
) -> Candidate:
    """Summarise one setting over all of its runs.

    The gap is the mean share by which the net power falls short of `best_W`, which has a value for each scenario. The
    cost is the number of horizon intervals solved per second, a measure of computing effort that is the same on any
    machine.
    """
    horizon_s = runs[0].horizon_s
    sample_s = spec.file.sample_time_s
    growth = spec.parameters.get("grid_growth", 1)
    intervals = len(interval_lengths(horizon_s, sample_s, growth)) if horizon_s else 1
    medians_s = [time_s for run in runs if (time_s := run.step_time_s["median"])]
    return Candidate(
        variant=runs[0].variant or "",
        values=values,
        horizon_s=horizon_s,
        sample_time_s=sample_s,
        feasible=all(run.feasible for run in runs),
        gap=statistics.fmean(_gap(run.net_power_W or 0, best_W[run.scenario]) for run in runs),
        violation_s=statistics.fmean(
            sum(violation["duration_s"] for violation in run.violations.values()) for run in runs
        ),
        solver_failures=sum(run.solver_failures for run in runs),
        median_step_time_s=statistics.median(medians_s) if medians_s else None,
        p99_step_time_s=max((time_s for run in runs if (time_s := run.step_time_s["p99"])), default=None),
        cost=intervals / sample_s,
        fallback_runs=sum(run.is_mostly_fallback for run in runs),
        net_power_W=statistics.fmean(run.net_power_W or 0 for run in runs),
    )


def _gap(power_W: float, best_W: float) -> float:
    """The share by which a net power falls short of the best.

    The best may be zero or negative, as on a drive that ends before the turbine starts. The shortfall is then divided
    by its magnitude, or by 1 W if that is more.
    """
    return 1 - power_W / best_W if best_W > 0 else (best_W - power_W) / max(-best_W, 1.0)


def by_preference(
    candidates: Sequence[Candidate], tolerance: float, budget_s: float | None
) -> Iterator[Candidate]:
    """Yield the feasible candidates that meet the step-time budget. Each is the choice if the earlier ones fail.

    The choice is the cheapest one whose gap is within `tolerance` of the least. Candidates with failed solves come
    last, since they owe part of their score to the fallback controller.
    """
    allowed = [
        candidate
        for candidate in candidates
        if candidate.feasible and (budget_s is None or (candidate.p99_step_time_s or 0) <= budget_s)
    ]
    while allowed:
        preferred = [candidate for candidate in allowed if not candidate.solver_failures] or allowed
        least_gap = min(candidate.gap for candidate in preferred)
        near_best = (candidate for candidate in preferred if candidate.gap <= least_gap + tolerance)
        chosen = min(near_best, key=lambda candidate: (candidate.cost, candidate.gap))
        yield chosen
        allowed = [candidate for candidate in allowed if candidate is not chosen]


def why_chosen(
    chosen: Candidate, candidates: Sequence[Candidate], tolerance: float, budget_s: float | None
) -> str:
    """A sentence that says by which rule the candidate was chosen."""
    conditions = [
        "pass the check" if any(candidate.passes_check is False for candidate in candidates) else "",
        f"meet the step-time budget of {budget_s:g} s" if budget_s else "",
        "have no failed solve"
        if not chosen.solver_failures
        and any(other.feasible and other.solver_failures for other in candidates)
        else "",
    ]
    among = " and ".join(filter(None, conditions))
    among = f"the feasible settings that {among}" if among else "the feasible settings that were tried"
    if len({candidate.cost for candidate in candidates}) == 1:
        return f"{chosen.variant} is not beaten by any of {among}."
    return f"{chosen.variant} is the cheapest within {100 * tolerance:g} % of the best of {among}."


def why_none_is_allowed(
    candidates: Sequence[Candidate], runs: Sequence[Run], labels: Mapping[str, str]
) -> str:
    """A sentence on what ruled every candidate out before the check. `labels` name the constraints."""
    if feasible := [candidate for candidate in candidates if candidate.feasible]:
        fastest_s = min(candidate.p99_step_time_s or 0 for candidate in feasible)
        has_faster_solver = any(run.solver == Solver.DO_MPC for run in runs)
        advice = (
            f"Raise the budget, or try {term(solver='rti')}." if has_faster_solver else "Raise the budget."
        )
        return (
            f"No feasible setting meets the step-time budget; the fastest needs {fastest_s:.2g} s. {advice}"
        )
    faults = collections.Counter(fault for run in runs for fault in _faults(run, labels))
    counts = ", ".join(f"{count} {fault}" for fault, count in faults.most_common())
    return f"No setting is feasible. Of {len(runs)} run{'s' * (len(runs) > 1)}, {counts}."


def _faults(run: Run, labels: Mapping[str, str]) -> Iterator[str]:
    if run.status != RunStatus.COMPLETED:
        yield "tripped" if run.status == RunStatus.TRIPPED else "ended in an error"
    for name, violation in run.violations.items():
        if violation["infeasible_at_s"] is not None:
            yield f"broke the {labels.get(name, name)}"
