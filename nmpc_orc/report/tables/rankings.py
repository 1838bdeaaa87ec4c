"""The tables that state a study's result. They fit a terminal of 80 columns."""

from nmpc_orc.report.fit import fit_tables
from nmpc_orc.report.naming import (
    blame_note,
    judged,
    marked,
    run_name,
    share,
    share_heading,
)
from nmpc_orc.report.simulation import errors_table
from nmpc_orc.report.tables.fuel import fuel_table
from nmpc_orc.report.tables.operation import power_mode_table, superheat_table
from nmpc_orc.report.tables.optima import optimum_table, windows_table
from nmpc_orc.report.tables.paper import claims_table, closed_loop_table
from nmpc_orc.report.tables.table import (
    MAX_ROWS,
    Number,
    Table,
    columns,
    milliseconds,
    percent,
    watts,
)
from nmpc_orc.report.tables.tuning import tuning_tables
from nmpc_orc.results.leaderboard import leaderboard
from nmpc_orc.results.ranking import leaderboard_ranks, run_ranks, score_accuracy
from nmpc_orc.results.study import Study

_STEP_NOTE = "Failures are failed solves, and the step time is the median."


def main_tables(study: Study) -> list[Table]:
    """Those for the terminal. The tables with a row for every run of a long study are left to the report."""
    tables = result_tables(study)
    if study.command in ("tune", "benchmark"):
        tables = [table for table in tables if table.key != "superheat"]
    return [table.head(MAX_ROWS) for table in tables]


def result_tables(study: Study) -> list[Table]:
    """With all their rows."""
    if study.fit:
        return [table for table in fit_tables(study.fit) if table.rows]
    if study.claims:
        return [claims_table(study, with_tests=False), closed_loop_table(study)]
    if study.simulation:
        tables = [errors_table(study, study.simulation)]
    elif tuning := study.tuning:
        tables = tuning_tables(study, tuning)
    elif study.command == "benchmark":
        tables = _leaderboard(study)
    else:
        tables = [_ranking(study) if study.runs else optimum_table(study)]
    return [
        table
        for table in (
            *tables,
            fuel_table(study),
            superheat_table(study),
            power_mode_table(study),
            windows_table(study),
        )
        if table.rows
    ]


def _ranking(study: Study) -> Table:
    bounded = any(share(run) is not None for run in study.runs)
    runs = sorted(study.runs, key=lambda run: run.standing)
    accuracy = score_accuracy(study.settings)
    ranks = run_ranks(runs, accuracy)
    rows = [
        [
            Number(rank),
            run_name(study, run),
            watts(run.net_power_W),
            *([percent(share(run))] if bounded else []),
            judged(run),
            Number(run.solver_failures, "d"),
            milliseconds(run.step_time_s["median"]),
        ]
        for rank, run in zip(ranks, runs, strict=True)
    ]
    names = (
        ">Rank",
        "Controller",
        ">Net (W)",
        *([share_heading(study.runs)] if bounded else []),
        "Outcome",
        ">Failures",
        ">Step (ms)",
    )
    return Table(
        "ranking",
        "Ranking",
        columns(*names),
        rows,
        _STEP_NOTE + _tie_note(ranks, accuracy) + blame_note(study.runs),
    )


def _tie_note(ranks: list[int], accuracy: float) -> str:
    has_ties = len(set(ranks)) < len(ranks)
    return f" Scores within {100 * accuracy:g} %, their accuracy, tie and share a rank." if has_ties else ""


def _leaderboard(study: Study) -> list[Table]:
    standings = leaderboard(study.runs)
    bounded = any(one.mean_fraction is not None for one in standings)
    accuracy = score_accuracy(study.settings)
    ranks = leaderboard_ranks(standings, accuracy)
    planned = any(one.mean_fraction_of_plan is not None for one in standings)
    blameless = any(one.unavoidable_runs for one in standings)
    scores = [
        [
            Number(rank),
            marked(one.controller, one.fallback_runs),
            str(one.preview),
            *(
                [percent(one.mean_fraction), percent(one.seed_deviation), percent(one.worst_fraction)]
                if bounded
                else []
            ),
            *([percent(one.mean_fraction_of_plan)] if planned else []),
            f"{one.feasible_runs} of {one.runs}"
            + (f" +{one.unavoidable_runs}†" if one.unavoidable_runs else ""),
            watts(one.mean_net_power_W),
        ]
        for rank, one in zip(ranks, standings, strict=True)
    ]
    costs = [
        [
            marked(one.controller, one.fallback_runs),
            str(one.preview),
            *([one.worst_case or "–"] if bounded else []),
            Number(one.solver_failures, "d"),
            milliseconds(one.median_step_time_s),
        ]
        for one in standings
    ]
    shares = [">Mean %", ">Spread", ">Worst %"] if bounded else []
    note = (
        "Percentages are of the bound; the spread is the standard deviation across seeds. " if bounded else ""
    )
    if planned:
        shares.append(">Plan %")
        note += "Plan % is of the best known plan, where there is no bound. "
    if blameless:
        note += "† Further runs that broke only limits that no inputs were found to keep. "
    return [
        Table(
            "leaderboard",
            "Leaderboard",
            columns(">Rank", "Controller", "Preview", *shares, "Feasible", ">Net (W)"),
            scores,
            note
            + "The share of feasible runs ranks first. A run in error counts as 0."
            + _tie_note(ranks, accuracy),
        ),
        Table(
            "costs",
            "Worst case and cost" if bounded else "Cost",
            columns("Controller", "Preview", *(["Worst case"] if bounded else []), ">Failures", ">Step (ms)"),
            costs,
            _STEP_NOTE,
        ),
    ]
