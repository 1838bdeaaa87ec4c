"""The search for a plan: it optimises a run's commands, and confirms the best with the turbine's protection at work."""

import contextlib
from typing import NamedTuple

import numpy as np

from nmpc_orc.optimal.bound.budget import Budget, OutOfTimeError
from nmpc_orc.optimal.bound.optimum import OptimumStatus
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import Found
from nmpc_orc.optimal.plan.iteration import PlanOptimiser
from nmpc_orc.optimal.plan.schedule import TurbineMode
from nmpc_orc.optimal.plan.tuning import TUNING
from nmpc_orc.optimal.violations import first_breach
from nmpc_orc.scenarios.trajectory import Trajectory


class _FeasibleRollout(NamedTuple):
    """The physical commands of a rollout, with the best schedule that keeps every constraint, and its cost."""

    cost: float
    commands: np.ndarray
    modes: np.ndarray


def best_plan(problem: Problem, run: Trajectory, budget: Budget) -> Found:
    """Return the best plan that the search finds from a closed-loop run, or the status `failed` if none is confirmed.

    A search that runs out of time still uses the rollouts that it has made.
    """
    optimiser = PlanOptimiser(problem)
    feasible = []
    remark: str | None = f"The time limit of {budget.limit_s:g} s ended its search."
    with contextlib.suppress(OutOfTimeError):
        for rollout in optimiser.rollouts(run, budget):
            modes, cost = optimiser.cost_function.best_schedule(rollout)
            if np.isfinite(cost):
                feasible.append(
                    _FeasibleRollout(cost, rollout.commands * optimiser.simulator.input_spans, modes)
                )
        remark = None
    feasible.sort(key=lambda candidate: candidate.cost)
    objection = "no inputs were found that keep the upper limits"
    duration_s = problem.case.scenario.duration_s
    for cost, commands, modes in feasible[: TUNING.max_replays]:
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
    """Simulate a plan as a run is simulated. Return the trajectory, and why it is infeasible or else an empty text."""
    playback = problem.playback()
    for command, mode, until_s in zip(commands, modes, problem.samples_s[1:].tolist(), strict=True):
        playback.simulator.turbine_permitted = mode != TurbineMode.STAND_BY
        playback.advance(command, until_s)
        if playback.trip:
            return playback.trajectory(), playback.trip.cause
    trajectory = playback.trajectory()
    return trajectory, first_breach(trajectory, problem.case.model, problem.announced) or ""
