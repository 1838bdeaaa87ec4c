"""Ranking runs, with ties between scores that differ by less than their accuracy (docs/scoring.md)."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from nmpc_orc.plant.simulators.moving_boundary import MovingBoundarySimulator
from nmpc_orc.results.leaderboard import Standing
from nmpc_orc.results.records import Run

T = TypeVar("T")

MOVING_BOUNDARY_ACCURACY = 2e-4
"""The relative accuracy of net power on the moving-boundary simulator.

The bound and its replay on the simulator agree to this, and so do the two NMPC solvers.
"""
OTHER_SIMULATORS_ACCURACY = 1e-3
"""The relative accuracy of net power on any other simulator.

It is coarser, since the two NMPC solvers differ by several hundredths of a per cent on a drive with stand-bys.
"""


def score_accuracy(settings: dict[str, Any], scenario: str | None = None) -> float:
    """Return the relative accuracy of net power in one of a study's scenarios, or the coarsest over all of them."""
    scenarios = settings["scenarios"]
    described = [scenarios[scenario]] if scenario in scenarios else scenarios.values()
    is_moving_boundary = all(entry["simulator"] == MovingBoundarySimulator.name for entry in described)
    return MOVING_BOUNDARY_ACCURACY if is_moving_boundary else OTHER_SIMULATORS_ACCURACY


def is_tie(better: float | None, worse: float | None, accuracy: float) -> bool:
    """Return whether two scores differ by no more than their relative accuracy. A missing score ties with none."""
    return better is not None and worse is not None and abs(better - worse) <= accuracy * abs(better)


def run_ranks(runs: Sequence[Run], accuracy: float) -> list[int]:
    """Return the ranks of runs on the same scenario, preview and seed, which must be sorted by `standing`."""

    def ties(first: Run, other: Run) -> bool:
        is_alike = (first.feasible, first.status) == (other.feasible, other.status)
        return is_alike and is_tie(first.net_power_W, other.net_power_W, accuracy)

    return _competition_ranks(runs, ties)


def leaderboard_ranks(standings: Sequence[Standing], accuracy: float) -> list[int]:
    """Return the rank of each row of a leaderboard."""

    def ties(first: Standing, other: Standing) -> bool:
        is_alike = (first.feasible_share, first.kept_share) == (other.feasible_share, other.kept_share)
        return is_alike and is_tie(first.mean_score, other.mean_score, accuracy)

    return _competition_ranks(standings, ties)


def assign_ranks(runs: Sequence[Run], settings: dict[str, Any]) -> None:
    """Set each run's `rank` among those with the same scenario, preview and seed."""

    def group_of(run: Run) -> tuple[str, str, int]:
        return run.scenario, run.preview, run.seed

    for (scenario, _, _), group in itertools.groupby(sorted(runs, key=group_of), group_of):
        ordered = sorted(group, key=lambda run: run.standing)
        for run, rank in zip(ordered, run_ranks(ordered, score_accuracy(settings, scenario)), strict=True):
            run.rank = rank


def _competition_ranks(ordered: Sequence[T], ties: Callable[[T, T], bool]) -> list[int]:
    """Return standard competition ranks, such as 1, 1, 3.

    An entry shares a rank if it ties with the first entry that has that rank.
    """
    ranks: list[int] = []
    for place, entry in enumerate(ordered, start=1):
        ranks.append(ranks[-1] if ranks and ties(ordered[ranks[-1] - 1], entry) else place)
    return ranks
