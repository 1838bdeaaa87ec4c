"""`compare` and `optimize`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nmpc_orc.controllers.spec import ControllerSpec
from nmpc_orc.experiments.records import Optimum, Study, record
from nmpc_orc.experiments.session import Execution, common_grid_s, open_session, optimum_tasks
from nmpc_orc.experiments.setting import CannotStartError, Definitions, Options, choice
from nmpc_orc.experiments.tasks import RunTask
from nmpc_orc.optimal.bound import BoundStatus
from nmpc_orc.optimal.policies import Policy
from nmpc_orc.support.errors import InputError


def compare(
    scenario: str | Path,
    controllers: Sequence[Any],
    horizon_s: float | None,
    with_bound: bool,
    seed: int,
    options: Options,
    execution: Execution,
) -> Study:
    if not controllers:
        raise InputError("Name at least one controller.")
    definitions = Definitions([scenario], controllers, options)
    specs = with_horizon(definitions.controllers, horizon_s)
    [setting] = definitions.settings([seed])
    grid_s = common_grid_s([spec.file.sample_time_s for spec in specs]) if with_bound else None
    with open_session(
        "compare", [setting], specs, {"bound": with_bound}, definitions.notes, execution, grid_s
    ) as session:
        runs = session.run([RunTask(setting, spec) for spec in specs], grid_s)
        session.score(runs)
        session.study.runs = sorted(runs, key=lambda run: run.standing)
    return session.study


def with_horizon(specs: Sequence[ControllerSpec], horizon_s: float | None) -> list[ControllerSpec]:
    """Controllers without a horizon stay as they are."""
    if horizon_s is None:
        return list(specs)
    if not 0 < horizon_s < float("inf"):
        raise InputError(f"--horizon should be a positive number of seconds, not {horizon_s:g}.")
    return [
        spec.with_values({"horizon_s": horizon_s}, "--horizon") if spec.accepts("horizon_s") else spec
        for spec in specs
    ]


def optimize(
    scenario: str | Path, policy: str, sample_time_s: float, seed: int, options: Options, execution: Execution
) -> Study:
    kind = choice(Policy, policy, "--policy")
    if not 0.05 <= sample_time_s <= 60:
        raise InputError(f"--sample-time should be from 0.05 to 60 s, not {sample_time_s:g}.")
    definitions, too_cold = Definitions([scenario], [], options), None
    try:
        [setting] = definitions.settings([seed])
    except CannotStartError as error:
        setting, too_cold = error.setting, str(error)
    request = {"policy": kind, "sample_time_s": sample_time_s}
    jobs = [] if too_cold else optimum_tasks(setting, kind, sample_time_s)
    with open_session(
        "optimize", [setting], [], request, definitions.notes, execution, sample_time_s
    ) as session:
        if too_cold:
            session.study.bounds[setting.scenario.name] = Optimum(
                BoundStatus.INFEASIBLE, kind, sample_time_s, too_cold
            )
        for (name, task), found in zip(jobs, session.complete(jobs), strict=True):
            session.add_optimum(setting, name, task, record(Optimum, found))
    return session.study
