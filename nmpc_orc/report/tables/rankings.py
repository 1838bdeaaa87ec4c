"""The ranking and the leaderboard. These tables fit a terminal of 80 columns."""

from nmpc_orc.report.naming import (
    marked,
    outcome_cell,
    run_name,
    share,
    share_heading,
    unavoidable_note,
)
from nmpc_orc.report.tables.table import (
    Number,
    Table,
    columns,
    milliseconds,
    percent,
    watts,
)
from nmpc_orc.results.leaderboard import Standing
from nmpc_orc.results.ranking import leaderboard_ranks, run_ranks, score_accuracy
from nmpc_orc.results.study import Study

_STEP_NOTE = "Failures are failed solves, and the step time is the median."


def ranking_table(study: Study) -> Table:
    """Rank the runs of a comparison on one scenario."""
    has_shares = any(share(run) is not None for run in study.runs)
    runs = sorted(study.runs, key=lambda run: run.standing)
    accuracy = score_accuracy(study.settings)
    ranks = run_ranks(runs, accuracy)
    rows = [
        [
            Number(rank),
            run_name(study, run),
            watts(run.net_power_W),
            *([percent(share(run))] if has_shares else []),
            outcome_cell(run),
            Number(run.solver_failures, "d"),
            milliseconds(run.step_time_s["median"]),
        ]
        for rank, run in zip(ranks, runs, strict=True)
    ]
    names = (
        ">Rank",
        "Controller",
        ">Net (W)",
        *([share_heading(study.runs)] if has_shares else []),
        "Outcome",
        ">Failures",
        ">Step (ms)",
    )
    return Table(
        "ranking",
        "Ranking",
        columns(*names),
        rows,
        _STEP_NOTE + _tie_note(ranks, accuracy) + unavoidable_note(study.runs),
    )


def _tie_note(ranks: list[int], accuracy: float) -> str:
    """Return the note that explains shared ranks, with a leading space, if there are any."""
    has_ties = len(set(ranks)) < len(ranks)
    return f" Scores within {100 * accuracy:g} %, their accuracy, tie and share a rank." if has_ties else ""


def leaderboard_table(study: Study, standings: list[Standing]) -> Table:
    """Rank the controllers of a benchmark. It has columns for the bound and the plan only where there is one."""
    accuracy = score_accuracy(study.settings)
    ranks = leaderboard_ranks(standings, accuracy)
    has_bound = _has_bound(standings)
    has_plan = any(standing.mean_fraction_of_plan is not None for standing in standings)
    rows = []
    for rank, standing in zip(ranks, standings, strict=True):
        fractions = (
            [standing.mean_fraction, standing.seed_deviation, standing.worst_fraction] if has_bound else []
        )
        if has_plan:
            fractions.append(standing.mean_fraction_of_plan)
        unavoidable = f" +{standing.unavoidable_runs}†" if standing.unavoidable_runs else ""
        rows.append(
            [
                Number(rank),
                marked(standing.controller, standing.fallback_runs),
                str(standing.preview),
                *map(percent, fractions),
                f"{standing.feasible_runs} of {standing.runs}{unavoidable}",
                watts(standing.mean_net_power_W),
            ]
        )
    shares = []
    note = ""
    if has_bound:
        shares += [">Mean %", ">Spread", ">Worst %"]
        note += "Percentages are of the bound; the spread is the standard deviation across seeds. "
    if has_plan:
        shares.append(">Plan %")
        note += "Plan % is of the best known plan, where there is no bound. "
    if any(standing.unavoidable_runs for standing in standings):
        note += "† Further runs whose violations were all unavoidable: no inputs were found that keep those limits. "
    note += "The share of feasible runs ranks first. A run in error counts as 0." + _tie_note(ranks, accuracy)
    names = ">Rank", "Controller", "Preview", *shares, "Feasible", ">Net (W)"
    return Table("leaderboard", "Leaderboard", columns(*names), rows, note)


def costs_table(standings: list[Standing]) -> Table:
    """List each controller's worst case, failed solves and step time, in the leaderboard's order."""
    has_bound = _has_bound(standings)
    rows = [
        [
            marked(standing.controller, standing.fallback_runs),
            str(standing.preview),
            *([standing.worst_case or "–"] if has_bound else []),
            Number(standing.solver_failures, "d"),
            milliseconds(standing.median_step_time_s),
        ]
        for standing in standings
    ]
    names = "Controller", "Preview", *(["Worst case"] if has_bound else []), ">Failures", ">Step (ms)"
    return Table("costs", "Worst case and cost" if has_bound else "Cost", columns(*names), rows, _STEP_NOTE)


def _has_bound(standings: list[Standing]) -> bool:
    return any(standing.mean_fraction is not None for standing in standings)
