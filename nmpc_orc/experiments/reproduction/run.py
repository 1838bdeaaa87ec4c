"""Solving the paper's cases, and running the controllers on its base case."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nmpc_orc.controllers.files import DEFAULT_CONTROLLERS
from nmpc_orc.experiments.records import Optimum, Run, plain, record
from nmpc_orc.experiments.reproduction.cases import PaperCase, paper_cases
from nmpc_orc.experiments.reproduction.claims import judge_claims
from nmpc_orc.experiments.reproduction.result import BASE, COMMAND, Comparison, Reproduction
from nmpc_orc.experiments.session import Execution, Session, open_session
from nmpc_orc.experiments.setting import Definitions, Options
from nmpc_orc.experiments.tasks import BoundTask, RunTask
from nmpc_orc.optimal.bound import BoundStatus
from nmpc_orc.optimal.policies import Policy


def reproduce_paper(
    log: str | Path | None, log_options: Mapping[str, Any] | None, solver: str | None, execution: Execution
) -> Reproduction:
    definitions = Definitions([BASE], DEFAULT_CONTROLLERS, Options(solver=solver))
    cases, controllers = paper_cases(log, log_options), definitions.controllers
    settings, request = [case.setting for case in cases], {"suite": "paper", "log": log and str(log)}
    with open_session(COMMAND, settings, controllers, request, definitions.notes, execution) as session:
        study = session.study
        runs, msh_optima = _compute(session, cases, [RunTask(settings[0], spec) for spec in controllers])
        session.score(runs)
        study.runs = sorted(runs, key=lambda run: run.standing)
        compared = {
            case.name: _comparison(case, study.bounds[case.name], msh_optima.get(case.name)) for case in cases
        }
        # The reproduction shares the study's `extras`, in which the claims keep the first place.
        study.extras |= {"claims": [], "closed_loop": [], "map": [], "cases": plain(compared)}
        reproduction = Reproduction.of(study)
        study.extras["map"] = [_map_entry(one) for one in compared.values() if one.map_point]
        study.extras["closed_loop"] = [_closed_loop(reproduction, run) for run in study.runs]
        study.extras["claims"] = plain(judge_claims(reproduction))
    return reproduction


def _compute(
    session: Session, cases: Sequence[PaperCase], tasks: Sequence[RunTask]
) -> tuple[list[Run], dict[str, Optimum]]:
    """The runs and the MSH optima. The FSH optima become the study's bounds."""
    problems = [
        (case, f"{case.name}-{policy}-optimum", BoundTask(case.setting.case, policy, case.grid_s))
        for case in cases
        for policy in case.policies
        if case.setting.case
    ]
    # The runs take longest, so they start first.
    jobs = [(f"{BASE}-{task.controller.name}", task) for task in tasks]
    records = session.complete([*jobs, *((name, task) for _, name, task in problems)])
    msh_optima = {}
    for (case, name, task), found in zip(problems, records[len(jobs) :], strict=True):
        if task.policy is Policy.FSH:
            session.add_optimum(case.setting, name, task, record(Optimum, found))
        else:
            msh_optima[case.name] = record(Optimum, found)
    for case in cases:
        if case.cannot_start:
            session.study.bounds[case.name] = Optimum(BoundStatus.INFEASIBLE, message=case.cannot_start)
    return [record(Run, found) for found in records[: len(jobs)]], msh_optima


def _comparison(case: PaperCase, fsh: Optimum, msh: Optimum | None) -> Comparison:
    setting = case.setting
    start = setting.case.start if setting.case else None
    return Comparison(
        setting.scenario.duration_s,
        start.net_power_W if start else 0.0,
        start.outputs.turbine_power_W if start else 0.0,
        dataclasses.asdict(setting.model.plant.limits),
        fsh,
        msh,
        case.map_point,
    )


def _closed_loop(reproduction: Reproduction, run: Run) -> dict[str, Any]:
    base = reproduction.cases[BASE]
    return {
        "controller": run.controller,
        "feasible": run.feasible,
        "avoided_loss": base.saved_share(run.net_power_W, base.steady_net_power_W),
        "share_of_saving": reproduction.share_of_saving(run),
    }


def _map_entry(comparison: Comparison) -> dict[str, Any]:
    assert comparison.map_point
    duration_s, level = comparison.map_point
    return {"duration_s": duration_s, "fraction_of_steady": level, "avoided_loss": comparison.avoided_loss}
