"""Solving the paper's problems, and running the controllers on its base case."""

import dataclasses
from collections.abc import Sequence

from nmpc_orc.execution.tasks import OptimumTask, RunTask
from nmpc_orc.loading.controller_files import DEFAULT_CONTROLLERS
from nmpc_orc.optimal.bound.optimum import Optimum, OptimumStatus, Policy
from nmpc_orc.optimal.bound.problem import Problem as ForesightProblem
from nmpc_orc.results.paper import BASE, Comparison, MapPoint, Saving
from nmpc_orc.results.records import Run, record
from nmpc_orc.results.study import Study
from nmpc_orc.studies.paper.claims import judge_claims
from nmpc_orc.studies.paper.problems import Problem, paper_problems
from nmpc_orc.studies.scoring.scorer import OptimumJob, Scorer
from nmpc_orc.studies.session import open_session
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Name, Options

_CONTROLLERS = (*DEFAULT_CONTROLLERS, "msh-tracking", "fsh-tracking")


def reproduce_paper(log: Name | None, options: Options) -> Study:
    definitions = Definitions(
        [BASE], _CONTROLLERS, dataclasses.replace(options, log_options=None, solver=options.solver or "rti")
    )
    problems = paper_problems(log, options.log_options)
    cases, request = [problem.case for problem in problems], {"suite": "paper", "log": log and str(log)}
    with open_session("reproduce", definitions, cases, request) as session:
        study, scorer = session.study, Scorer(session)
        runs, msh_optima = _compute(
            scorer, problems, [RunTask(cases[0], spec) for spec in definitions.controllers]
        )
        scorer.score(runs, with_blame=False)
        study.runs = sorted(runs, key=lambda run: run.standing)
        study.cases = {
            one.name: _comparison(one, study.bounds[one.name], msh_optima.get(one.name)) for one in problems
        }
        study.map = [
            MapPoint(*one.map_point, one.avoided_loss) for one in study.cases.values() if one.map_point
        ]
        study.closed_loop = [saving(study.cases[BASE], run) for run in study.runs]
        study.claims = judge_claims(study)
    return study


def _compute(
    scorer: Scorer, problems: Sequence[Problem], tasks: Sequence[RunTask]
) -> tuple[list[Run], dict[str, Optimum]]:
    """The runs and the MSH optima. The FSH optima become the study's bounds."""
    session = scorer.session
    optima = [
        OptimumJob(
            f"{problem.name}-{policy}-optimum",
            OptimumTask(
                ForesightProblem(problem.case, policy, problem.grid_s, precise=True), session.time_limit_s
            ),
            problem.name,
        )
        for problem in problems
        for policy in problem.policies
        if not problem.cannot_start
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
    for problem in problems:
        if problem.cannot_start:
            session.study.bounds[problem.name] = Optimum(
                OptimumStatus.INFEASIBLE, message=problem.cannot_start
            )
    return [record(Run, found) for found in records[: len(tasks)]], msh_optima


def _comparison(problem: Problem, fsh: Optimum, msh: Optimum | None) -> Comparison:
    case, limits = problem.case, dataclasses.asdict(problem.case.model.plant.limits)
    net_W, turbine_W = (
        (case.start.outputs.net_power_W, case.start.outputs.turbine_power_W) if case.start else (0.0, 0.0)
    )
    return Comparison(case.scenario.duration_s, net_W, turbine_W, limits, fsh, msh, problem.map_point)


def saving(base: Comparison, run: Run) -> Saving:
    shares = (
        base.saved_share(run.net_power_W, best_W) for best_W in (base.steady_net_power_W, base.fsh.bound_W)
    )
    return Saving(run.controller, run.feasible, *shares)
