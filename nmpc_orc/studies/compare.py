"""`compare` and `optimize`: the controllers, or the foresight optimum alone, on one scenario."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nmpc_orc.execution.tasks import RunTask
from nmpc_orc.loading.controller_spec import ControllerSpec, check_sample_time
from nmpc_orc.optimal.bound.optimum import Optimum, OptimumStatus, Policy
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.results.study import Study
from nmpc_orc.studies.scoring.plans import Publish, add_whole_drive_plans
from nmpc_orc.studies.scoring.scorer import Scorer
from nmpc_orc.studies.session import common_grid_s, open_session
from nmpc_orc.studies.setup.cases import CannotStartError
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options, choice
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import term


def compare(
    scenario: str | Path,
    controllers: Sequence[Any],
    horizon_s: float | None,
    with_bound: bool,
    seed: int,
    publish: Publish,
    options: Options,
) -> Study:
    """Run the controllers on one scenario, and rank them."""
    if not controllers:
        raise InputError("Name at least one controller.")
    definitions = Definitions([scenario], controllers, options, chooses_simulator=True)
    specs = definitions.controllers = with_horizon(definitions.controllers, horizon_s)
    case = definitions.case(seed)
    grid_s = common_grid_s([spec.file.sample_time_s for spec in specs]) if with_bound else None
    with open_session("compare", definitions, [case], {"bound": with_bound}, grid_s) as session:
        scorer = Scorer(session)
        runs = scorer.run([RunTask(case, spec) for spec in specs], grid_s)
        scorer.score(runs)
        session.study.runs = sorted(runs, key=lambda run: run.standing)
        add_whole_drive_plans(session, [(scorer, runs)], publish)
    return session.study


def with_horizon(specs: Sequence[ControllerSpec], horizon_s: float | None) -> list[ControllerSpec]:
    """Set the horizon of each controller that has one."""
    if horizon_s is None:
        return list(specs)
    if not 0 < horizon_s < float("inf"):
        raise InputError(f"{term('horizon_s')} should be a positive number of seconds, not {horizon_s:g}.")
    return [
        spec.with_values({"horizon_s": horizon_s}, term("horizon_s")) if spec.accepts("horizon_s") else spec
        for spec in specs
    ]


def optimize(scenario: str | Path, policy: str, sample_time_s: float, seed: int, options: Options) -> Study:
    """Solve one scenario with perfect foresight. One that has no steady state to start from is infeasible."""
    kind = choice("policy", policy, Policy)
    check_sample_time(sample_time_s)
    definitions = Definitions([scenario], [], options)
    start_failure = None
    try:
        case = definitions.case(seed)
    except CannotStartError as error:
        case = error.case
        start_failure = str(error)
    request = {"policy": kind, "sample_time_s": sample_time_s}
    with open_session("optimize", definitions, [case], request, sample_time_s) as session:
        if start_failure:
            session.study.bounds[case.scenario.name] = Optimum(
                OptimumStatus.INFEASIBLE, kind, sample_time_s, start_failure
            )
        else:
            scorer = Scorer(session)
            scorer.complete(scorer.jobs(Problem(case, kind, sample_time_s)))
    return session.study
