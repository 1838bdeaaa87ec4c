"""Improving a run's commands on the simulator itself, and confirming the best with the protection at work."""

import contextlib

import numpy as np

from nmpc_orc.optimal.bound.budget import Budget, OutOfTimeError
from nmpc_orc.optimal.bound.optimum import OptimumStatus
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import Found
from nmpc_orc.optimal.plan.cost_function import Mode
from nmpc_orc.optimal.plan.iteration import Iteration
from nmpc_orc.optimal.violations import first_breach
from nmpc_orc.scenarios.trajectory import Trajectory

_MAX_REPLAYS = 4


def best_plan(problem: Problem, run: Trajectory, budget: Budget) -> Found:
    iteration, plans = Iteration(problem), []
    remark: str | None = f"The time limit of {budget.limit_s:g} s ended its search."
    with contextlib.suppress(OutOfTimeError):
        for course in iteration.courses(run, budget):
            modes, cost = iteration.judge.schedule(course)
            if np.isfinite(cost):
                plans.append((cost, course.commands * iteration.driver.spans, modes))
        remark = None
    objection, duration_s = "no course kept the upper limits", problem.case.scenario.duration_s
    for cost, commands, modes in sorted(plans, key=lambda plan: plan[0])[:_MAX_REPLAYS]:
        budget.on_solve()
        trajectory, objection = _replay(problem, commands, modes)
        if not objection:
            plan = problem.outcome(OptimumStatus.BEST_KNOWN, remark)
            plan.net_power_W = float(trajectory["net_energy_J"][-1] / duration_s)
            plan.optimizer_net_power_W = -cost * problem.case.model.power_scale_W / duration_s
            return Found(plan, trajectory)
    message = f"The simulator confirms no plan: {objection}. {remark or ''}".strip()
    return Found(problem.outcome(OptimumStatus.FAILED, message))


def _replay(problem: Problem, commands: np.ndarray, modes: np.ndarray) -> tuple[Trajectory, str]:
    """The trajectory, and why it will not do."""
    playback, model = problem.playback(), problem.case.model
    for command, mode, until_s in zip(commands, modes, problem.samples_s[1:].tolist(), strict=True):
        playback.simulator.turbine_permitted = mode != Mode.STAND_BY
        playback.advance(command, until_s)
        if playback.trip:
            return playback.trajectory(), playback.trip.cause
    trajectory = playback.trajectory()
    return trajectory, first_breach(trajectory, model, problem.announced) or ""
