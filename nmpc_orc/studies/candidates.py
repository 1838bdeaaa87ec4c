"""The settings that `tune` tries, and choosing among them."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from nmpc_orc.controllers.nmpc.horizon import interval_lengths
from nmpc_orc.loading.controller_spec import ControllerSpec
from nmpc_orc.results.records import Candidate, Run, RunStatus
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import term

_BATCH = 4  # fixed, so that the search does not depend on the number of jobs


def summarise(
    spec: ControllerSpec, values: dict[str, Any], runs: Sequence[Run], best_W: Mapping[str, float]
) -> Candidate:
    horizon_s, sample_s = runs[0].horizon_s, spec.file.sample_time_s
    intervals = (
        len(interval_lengths(horizon_s, sample_s, spec.parameters.get("grid_growth", 1))) if horizon_s else 1
    )
    medians, p99s = (
        [time_s for run in runs if (time_s := run.step_time_s[kind])] for kind in ("median", "p99")
    )
    return Candidate(
        variant=runs[0].variant or "",
        values=values,
        horizon_s=horizon_s,
        sample_time_s=sample_s,
        feasible=all(run.feasible for run in runs),
        gap=statistics.fmean(1 - (run.net_power_W or 0) / best_W[run.scenario] for run in runs),
        violation_s=statistics.fmean(
            sum(one["duration_s"] for one in run.violations.values()) for run in runs
        ),
        solver_failures=sum(run.solver_failures for run in runs),
        median_step_time_s=statistics.median(medians) if medians else None,
        p99_step_time_s=max(p99s, default=None),
        cost=intervals / sample_s,
        fallback_runs=sum(run.is_mostly_fallback for run in runs),
    )


def recommend(
    candidates: Sequence[Candidate], tolerance: float, budget_s: float | None
) -> tuple[Candidate | None, str]:
    """The cheapest feasible candidate within `tolerance` of the best, and a sentence on the choice."""
    feasible = [candidate for candidate in candidates if candidate.feasible]
    if not feasible:
        return (
            None,
            f"No setting is feasible. Try longer horizons, shorter samples or more back-off ({term('trials')}).",
        )
    # A run with failed solves owes part of its score to the fallback.
    sound = [candidate for candidate in feasible if not candidate.solver_failures] or feasible
    allowed = [c for c in sound if budget_s is None or (c.p99_step_time_s or 0) <= budget_s]
    if not allowed:
        fastest_s = min(candidate.p99_step_time_s or 0 for candidate in sound)
        return None, (
            f"No feasible setting meets the step-time budget; the fastest needs {fastest_s:.2g} s. "
            f"Raise the budget, or try {term(solver='rti')}."
        )
    least_gap = min(candidate.gap for candidate in allowed)
    chosen = min((c for c in allowed if c.gap <= least_gap + tolerance), key=lambda c: (c.cost, c.gap))
    budget = f" under a step-time budget of {budget_s:g} s" if budget_s else ""
    return (
        chosen,
        f"{chosen.variant} is the cheapest feasible setting within {100 * tolerance:g} % of the best{budget}.",
    )


def search_ranges(spec: ControllerSpec) -> dict[str, tuple[float, float]]:
    """The file's [search] table, or else a factor of 4 each way on every positive float parameter."""
    guessed = {
        name: (value / 4, value * 4)
        for name, value in spec.parameters.items()
        if isinstance(value, float) and value > 0 and name != "horizon_s" and not spec.is_built_in
    }
    if not (ranges := spec.file.search or guessed):
        raise InputError(
            f"{term('trials')}: {spec.name} has nothing to search. Give its controller file a [search] table."
        )
    return ranges


def search(
    spec: ControllerSpec,
    choices: Mapping[str, Sequence[float]],
    trials: int,
    seed: int,
    evaluate: Callable[[list[dict[str, Any]]], list[list[Run]]],
) -> None:
    """Propose batches of values with Optuna. The first trial is the controller as it is."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, n_startup_trials=2 * _BATCH))
    ranges = search_ranges(spec)
    study.enqueue_trial(
        {name: min(max(spec.parameters[name], low), high) for name, (low, high) in ranges.items()}
    )
    for first in range(0, trials, _BATCH):
        batch = [study.ask() for _ in range(min(_BATCH, trials - first))]
        proposals = [
            {name: trial.suggest_categorical(name, options) for name, options in choices.items()}
            | {name: _suggest(trial, name, *span, spec.parameters[name]) for name, span in ranges.items()}
            for trial in batch
        ]
        for trial, runs in zip(batch, evaluate(proposals), strict=True):
            study.tell(trial, statistics.fmean(map(_loss, runs)))


def _suggest(trial: Any, name: str, low: float, high: float, present: Any) -> float:
    if is_whole(present, low, high):
        return trial.suggest_int(name, round(low), round(high))
    value = trial.suggest_float(name, low, high, log=low > 0)
    digits = 3 + max(0, round(math.log10(max(abs(low), abs(high)) / (high - low))))  # more for a narrow range
    return value if value == present else min(max(float(f"{value:.{digits}g}"), low), high)


def is_whole(present: Any, low: float, high: float) -> bool:
    """Whether a parameter is searched over whole numbers only."""
    return isinstance(present, int) and low % 1 == high % 1 == 0


def _loss(run: Run) -> float:
    """Power in kW, negated. Any violation outweighs it, and grows with its size, which leads the search back."""
    if run.status != RunStatus.COMPLETED:
        return 1e6
    peaks = (
        one["unexcused_peak"] / _PEAK_SCALES.get(one["unit"], 1.0)
        for one in run.violations.values()
        if one["infeasible_at_s"]
    )
    return 1e3 * ((not run.feasible) + sum(peaks) / 10) - (run.net_power_W or 0) / 1e3


_PEAK_SCALES = {"Pa": 1e4, "W": 50.0}
