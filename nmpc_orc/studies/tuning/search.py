"""Searching a controller's parameters with Optuna's tree-structured Parzen estimator (TPE)."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from nmpc_orc.loading.controller_spec import ControllerSpec
from nmpc_orc.results.records import Run, RunStatus
from nmpc_orc.studies.tuning.request import is_number
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import term

Range = tuple[float, float]


@dataclass(frozen=True)
class SearchTuning:
    """The constants of the search. A loss is in kW of net power."""

    batch_size: int = 4
    """The number of trials that are proposed at once. It is fixed, so that the number of jobs changes no result."""
    random_batches: int = 2
    """The number of batches that are sampled at random first, to give the estimator data from the whole range."""
    default_range_factor: float = 4.0
    """Without a [search] table, a parameter is searched from its value divided by this to its value times this."""
    infeasible_loss_kW: float = 1e3
    """The penalty of an infeasible run. It is far above any net power, so that every feasible trial is preferred."""
    loss_per_violation_kW: float = 100.0
    """The penalty for each unit of a violation's peak. It leads the search towards feasible trials."""
    violation_units: Mapping[str, float] = field(default_factory=lambda: {"Pa": 1e4, "W": 50.0})
    """The peak that counts like 1 K: about the tolerance of a pressure limit and of a power limit."""
    ended_early_loss_kW: float = 1e6
    """The loss of a run that trips or fails, which is worse than any violation."""
    edge_share: float = 0.05
    """A value within this share of a range's end is at its edge, since a random search never hits the end itself."""


TUNING = SearchTuning()


def search_ranges(spec: ControllerSpec, listed: Mapping[str, Sequence[Any]]) -> dict[str, Range]:
    """The file's [search] table, or else a range around each positive float parameter of a user's controller.

    A parameter whose values are `listed` is chosen among those, and has no range.
    """
    factor = TUNING.default_range_factor
    guessed = {
        name: (value / factor, value * factor)
        for name, value in spec.parameters.items()
        if isinstance(value, float) and value > 0 and name != "horizon_s" and not spec.is_built_in
    }
    if not (ranges := spec.file.search or guessed):
        raise InputError(
            f"{term('trials')}: {spec.name} has nothing to search. Give its controller file a [search] table."
        )
    return {name: span for name, span in ranges.items() if name not in listed}


def search(
    spec: ControllerSpec,
    listed: Mapping[str, Sequence[Any]],
    trials: int,
    seed: int,
    evaluate: Callable[[list[dict[str, Any]]], list[list[Run]]],
) -> None:
    """Propose batches of values, and have each evaluated. The first trial has the controller's own parameters."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(
        seed=seed, n_startup_trials=TUNING.random_batches * TUNING.batch_size
    )
    study = optuna.create_study(sampler=sampler)
    ranges = search_ranges(spec, listed)
    study.enqueue_trial(
        {name: min(max(spec.parameters[name], low), high) for name, (low, high) in ranges.items()}
    )
    for first in range(0, trials, TUNING.batch_size):
        batch = [study.ask() for _ in range(min(TUNING.batch_size, trials - first))]
        proposals = [
            {
                name: values[trial.suggest_categorical(name, range(len(values)))]
                for name, values in listed.items()
            }
            | {name: _suggest(trial, name, *span, spec.parameters[name]) for name, span in ranges.items()}
            for trial in batch
        ]
        for trial, runs in zip(batch, evaluate(proposals), strict=True):
            study.tell(trial, statistics.fmean(map(_loss_kW, runs)))


def edges_reached(
    values: Mapping[str, Any], listed: Mapping[str, Sequence[Any]], ranges: Mapping[str, Range]
) -> dict[str, str]:
    """Map each parameter whose value is at an edge of what was searched to "lower" or "upper"."""
    edges = {}
    for name, tried in listed.items():
        if len(tried) > 1 and all(map(is_number, tried)) and values[name] in (tried[0], tried[-1]):
            edges[name] = "lower" if values[name] == tried[0] else "upper"
    for name, (low, high) in ranges.items():
        scaled: Callable[[float], float] = math.log if low > 0 else float
        share = (scaled(values[name]) - scaled(low)) / (scaled(high) - scaled(low))
        if min(share, 1 - share) <= TUNING.edge_share:
            edges[name] = "lower" if share < 0.5 else "upper"
    return edges


def is_whole(present: Any, low: float, high: float) -> bool:
    """Whether a parameter is searched over whole numbers only."""
    return isinstance(present, int) and low % 1 == high % 1 == 0


def _suggest(trial: Any, name: str, low: float, high: float, present: Any) -> float:
    """A value in the range, rounded to three digits, or to more if the range is narrow."""
    if is_whole(present, low, high):
        return trial.suggest_int(name, round(low), round(high))
    value = trial.suggest_float(name, low, high, log=low > 0)
    digits = 3 + max(0, round(math.log10(max(abs(low), abs(high)) / (high - low))))
    return value if value == present else min(max(float(f"{value:.{digits}g}"), low), high)


def _loss_kW(run: Run) -> float:
    """The net power, negated, plus the penalties for violations."""
    if run.status != RunStatus.COMPLETED:
        return TUNING.ended_early_loss_kW
    peaks = sum(
        violation["unexcused_peak"] / TUNING.violation_units.get(violation["unit"], 1.0)
        for violation in run.violations.values()
        if violation["infeasible_at_s"]
    )
    penalty_kW = TUNING.infeasible_loss_kW * (not run.feasible) + TUNING.loss_per_violation_kW * peaks
    return penalty_kW - (run.net_power_W or 0) / 1e3
