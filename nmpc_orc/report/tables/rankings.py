"""The tables that state a study's result. They fit a terminal of 80 columns."""

from collections.abc import Iterator

from nmpc_orc.logs.units import DIESEL_KG_L
from nmpc_orc.report.fit import fit_tables
from nmpc_orc.report.naming import (
    blame_note,
    judged,
    marked,
    outcome,
    run_name,
    share,
    share_heading,
    window_name,
)
from nmpc_orc.report.simulation import errors_table
from nmpc_orc.report.tables.paper import claims_table, closed_loop_table
from nmpc_orc.report.tables.table import Number, Table, columns, milliseconds, percent, rounded, watts
from nmpc_orc.results.leaderboard import leaderboard
from nmpc_orc.results.records import Tuning
from nmpc_orc.results.study import Study

MAX_ROWS = 30
_STEP_NOTE = "Failures are failed solves, and the step time is the median."


def main_tables(study: Study) -> list[Table]:
    return [table.head(MAX_ROWS) for table in result_tables(study)]


def result_tables(study: Study) -> list[Table]:
    """With all their rows."""
    if study.fit:
        return [table for table in fit_tables(study.fit) if table.rows]
    if study.claims:
        return [claims_table(study, with_tests=False), closed_loop_table(study)]
    if study.simulation:
        tables = [errors_table(study, study.simulation)]
    elif tuning := study.tuning:
        tables = [_candidates(study, tuning), *_check(tuning)]
    elif study.command == "benchmark":
        tables = _leaderboard(study)
    else:
        tables = [_ranking(study) if study.runs else _optima(study)]
    return [table for table in (*tables, _fuel(study), _power_mode(study), _windows(study)) if table.rows]


def _ranking(study: Study) -> Table:
    bounded = any(share(run) is not None for run in study.runs)
    rows = [
        [
            Number(run.rank),
            run_name(study, run),
            watts(run.net_power_W),
            *([percent(share(run))] if bounded else []),
            judged(run),
            Number(run.solver_failures, "d"),
            milliseconds(run.step_time_s["median"]),
        ]
        for run in sorted(study.runs, key=lambda run: run.standing)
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
    return Table("ranking", "Ranking", columns(*names), rows, _STEP_NOTE + blame_note(study.runs))


def _optima(study: Study) -> Table:
    optima = [*study.bounds.items(), *((f"{name}, whole", plan) for name, plan in study.plans.items())]
    optima += [(window_name(one), one) for windows in study.references.values() for one in windows]
    rows = [
        [name, str(one.policy), str(one.status), watts(one.net_power_W), watts(one.optimizer_net_power_W)]
        for name, one in optima
    ]
    names = "Window" if study.references else "Scenario", "Policy", "Status", ">Net (W)", ">Optimiser (W)"
    title = "Plan and references (not bounds)" if study.references or study.plans else "Optimum"
    note = "Net power is that of the optimal inputs replayed on the simulator, beside the optimiser's own."
    return Table("optimum", title, columns(*names), rows, note)


def gap_name(study: Study) -> str:
    """What a candidate's gap is measured from."""
    bounded = sum(bool(bound.bound_W) for bound in study.bounds.values())
    if bounded == len(study.settings["scenarios"]):
        return "the bound"
    return "the bound or best run" if bounded else "the best run"


def _candidates(study: Study, tuning: Tuning) -> Table:
    candidates, chosen = tuning.candidates, tuning.recommended
    if len(candidates) > MAX_ROWS:
        candidates = sorted(candidates, key=lambda c: (c.variant != chosen, not c.feasible, c.gap))
    rows = [
        [
            marked(one.variant, one.fallback_runs),
            percent(one.gap),
            "yes" if one.feasible else "no",
            Number(one.violation_s, ".1f"),
            milliseconds(one.median_step_time_s),
            "*" if one.variant == chosen else "",
        ]
        for one in candidates
    ]
    names = "Setting", ">Gap %", "Feasible", ">Violated (s)", ">Step (ms)", "Pick"
    note = f"The gap is to {gap_name(study)}. The time in violation includes what is excused."
    return Table(
        "candidates", "Settings tried", columns(*names), rows, note + (" * Recommended." if chosen else "")
    )


def _check(tuning: Tuning) -> Iterator[Table]:
    if tuning.check:
        run = tuning.check.run
        row = [
            marked(run.scenario, run.is_mostly_fallback),
            watts(run.net_power_W),
            percent(share(run)),
            judged(run),
        ]
        names = "Scenario", ">Net (W)", share_heading([run]), "Outcome", ">Failures"
        title = "Check on a scenario it was not tuned on"
        yield Table(
            "check",
            title,
            columns(*names),
            [[*row, Number(run.solver_failures, "d")]],
            blame_note([run]).strip(),
        )


def _leaderboard(study: Study) -> list[Table]:
    standings = leaderboard(study.runs)
    bounded = any(one.mean_fraction is not None for one in standings)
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
        for rank, one in enumerate(standings, start=1)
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
            note + "The share of feasible runs ranks first. A run in error earns nothing.",
        ),
        Table(
            "costs",
            "Worst case and cost" if bounded else "Cost",
            columns("Controller", "Preview", *(["Worst case"] if bounded else []), ">Failures", ">Step (ms)"),
            costs,
            _STEP_NOTE,
        ),
    ]


def _fuel(study: Study) -> Table:
    scenarios, rows, assumptions = study.settings.get("scenarios", {}), [], {}
    for run in sorted(study.runs, key=lambda run: (run.scenario, run.standing)) if not study.tuning else ():
        if run.fuel_saved_kg is not None:
            litres, described = run.fuel_saved_kg / DIESEL_KG_L, scenarios[run.scenario]
            amounts = Number(litres, ".3f"), Number(3600 * litres / described["duration_s"], ".2f")
            name = run_name(study, run) + ("" if run.feasible else f" ({outcome(run)})")
            rows.append([name, percent(run.share_of_engine_work), *amounts])
            assumptions[described["engine"]["assumptions"]] = run.scenario
    stated = (
        f"{scenario}: {text}" if len(assumptions) > 1 else text for text, scenario in assumptions.items()
    )
    note = " ".join([*list(stated)[:MAX_ROWS], f"A litre of diesel is {DIESEL_KG_L} kg."])
    names = "Controller", ">% of engine work", ">Fuel saved (L)", ">(L/h)"
    return Table("fuel", "Against the engine", columns(*names), rows, note)


def _power_mode(study: Study) -> Table:
    rows = [
        [run_name(study, run), rounded(time_s), Number(run.turbine_trips), Number(run.stand_bys)]
        for run in study.runs
        if (time_s := run.time_in_power_mode_s) is not None
    ]
    names = "Controller", ">Power mode (s)", ">Turbine trips", ">Stand-bys"
    return Table("power-mode", "Time in power mode", columns(*names), rows)


def _windows(study: Study) -> Table:
    rows = []
    for run in study.runs:
        references = study.references.get(run.scenario, [])
        for one, power_W in zip(references, run.window_net_power_W, strict=False):
            of_reference = percent(power_W / one.net_power_W if one.net_power_W else None)
            rows.append(
                [run_name(study, run), window_name(one), watts(power_W), watts(one.net_power_W), of_reference]
            )
    names = "Controller", "Window", ">Net (W)", ">Reference (W)", ">% of ref."
    note = "The reference is the moving-boundary optimum, started warm on that window. A run may exceed it."
    return Table("windows", "Beside the reference (not a bound)", columns(*names), rows, note)
