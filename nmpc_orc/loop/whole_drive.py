"""The best known plan for a whole drive, which starts from a supervised run."""

import dataclasses

from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.loop.closed_loop import make_loop
from nmpc_orc.loop.driver import Driver
from nmpc_orc.optimal.bound.budget import Budget
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import Found
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.plan.search import best_plan
from nmpc_orc.scenarios.conditions import Conditions
from nmpc_orc.scenarios.forecast import Preview
from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.support.cache import cached
from nmpc_orc.support.digests import source_digest

PLAN_LIMIT_S = 600.0
"""The computing time allowed for a plan, unless the user sets another."""


def whole_drive_plan(problem: Problem, start_from: Trajectory | None, budget: Budget) -> Found:
    """Optimise the inputs of a whole drive, or return the cached result.

    Unless `start_from` is given, the search starts from a run of the PI controller. The plan is then the same
    whichever controllers are compared with it.
    """
    return cached(
        "plans",
        (problem.key, dict(start_from or {}), budget.limit_s, source_digest("controllers", "loop")),
        lambda: best_plan(problem, start_from or _pi_run(problem, budget), budget),
        keep=lambda found: found.trajectory is not None,
    )


def with_exact_sensors(case: Case) -> Case:
    """The same plant, actuators and drive, without noise, delay, model errors or a preview."""
    conditions = Conditions(actuators=case.conditions.actuators)
    return dataclasses.replace(case, conditions=conditions, preview=Preview.NONE, seed=0)


def _pi_run(problem: Problem, budget: Budget) -> Trajectory:
    case = with_exact_sensors(problem.case)
    spec = load_controller("pi")
    loop = make_loop(case, spec.file.sample_time_s, on_sample=lambda _: budget.on_solve())
    Driver(spec, loop, lambda *_: budget.on_solve()).drive()
    return loop.trajectory()
