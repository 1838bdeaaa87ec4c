"""Solving the paper's problems, and running the controllers on its base case."""

import dataclasses
from collections.abc import Sequence

from nmpc_orc.execution.tasks import OptimumTask, RunTask
from nmpc_orc.loading.controller_files import DEFAULT_CONTROLLERS
from nmpc_orc.optimal.bound.optimum import Optimum, OptimumStatus, Policy
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.results.paper import BASE, Comparison, MapPoint, Saving
from nmpc_orc.results.records import Run, record
from nmpc_orc.results.study import Study
from nmpc_orc.studies.paper.claims import judge_claims
from nmpc_orc.studies.paper.problems import PaperCase, paper_problems
from nmpc_orc.studies.scoring.scorer import OptimumJob, Scorer
from nmpc_orc.studies.session import open_session
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Name, Options

_CONTROLLERS = (*DEFAULT_CONTROLLERS, "msh-tracking", "fsh-tracking")


def reproduce_paper(log: Name | None, options: Options) -> Study:
    """Compute the optima of all the paper's cases and the controllers' runs, and judge the claims on them."""
    definitions = Definitions(
        [BASE], _CONTROLLERS, dataclasses.replace(options, log_options=None, solver=options.solver or "rti")
    )
    paper_cases = paper_problems(log, options.log_options)
    cases = [paper_case.case for paper_case in paper_cases]
    request = {"suite": "paper", "log": log and str(log)}
    with open_session("reproduce", definitions, cases, request) as session:
        study = session.study
        scorer = Scorer(session)
        tasks = [RunTask(cases[0], spec) for spec in definitions.controllers]
        runs, msh_optima = _compute(scorer, paper_cases, tasks)
        scorer.score(runs, search_for_proof=False)
        study.runs = sorted(runs, key=lambda run: run.standing)
        study.cases = {
            paper_case.name: _comparison(
                paper_case, study.bounds[paper_case.name], msh_optima.get(paper_case.name)
            )
            for paper_case in paper_cases
        }
        study.map = [
            MapPoint(*comparison.map_point, comparison.avoided_loss)
            for comparison in study.cases.values()
            if comparison.map_point
        ]
        study.closed_loop = [saving(study.cases[BASE], run) for run in study.runs]
        study.claims = judge_claims(study)
    return study


def _compute(
    scorer: Scorer, paper_cases: Sequence[PaperCase], tasks: Sequence[RunTask]
) -> tuple[list[Run], dict[str, Optimum]]:
    """Do all tasks, and return the runs and the MSH optima. The FSH optima become the study's bounds."""
    session = scorer.session
    optima = [
        OptimumJob(
            f"{paper_case.name}-{policy}-optimum",
            OptimumTask(
                Problem(paper_case.case, policy, paper_case.grid_s, precise=True), session.time_limit_s
            ),
            paper_case.name,
        )
        for paper_case in paper_cases
        for policy in paper_case.policies
        if not paper_case.cannot_start
    ]
    # The runs take longest, so they start first.
    named = [(f"{BASE}-{task.controller.name}", task) for task in tasks]
    records = session.complete([*named, *((job.name, job.task) for job in optima)])
    msh_optima = {}
    for job, found in zip(optima, records[len(tasks) :], strict=True):
        if job.task.problem.policy is Policy.FSH:
            scorer.keep(job, record(Optimum, found))
        else:
            msh_optima[job.key] = record(Optimum, found)
    for paper_case in paper_cases:
        if paper_case.cannot_start:
            session.study.bounds[paper_case.name] = Optimum(
                OptimumStatus.INFEASIBLE, message=paper_case.cannot_start
            )
    return scorer.runs_of(tasks, records[: len(tasks)]), msh_optima


def _comparison(paper_case: PaperCase, fsh: Optimum, msh: Optimum | None) -> Comparison:
    case = paper_case.case
    limits = dataclasses.asdict(case.model.plant.limits)
    net_W = case.start.outputs.net_power_W if case.start else 0.0
    turbine_W = case.start.outputs.turbine_power_W if case.start else 0.0
    return Comparison(case.scenario.duration_s, net_W, turbine_W, limits, fsh, msh, paper_case.map_point)


def saving(base: Comparison, run: Run) -> Saving:
    """What a run on the base case saves over the MSH optimum."""
    return Saving(
        run.controller,
        run.feasible,
        avoided_loss=base.saved_share(run.net_power_W, base.steady_net_power_W),
        share_of_saving=base.saved_share(run.net_power_W, base.fsh.bound_W),
    )
