"""The search for a plan: it optimises a first guess, and confirms the best result on the simulator that runs use."""

from collections.abc import Iterable

from nmpc_orc.optimal.bound.budget import Budget, OutOfTimeError
from nmpc_orc.optimal.bound.optimum import OptimumStatus
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import Found
from nmpc_orc.optimal.plan.first_guess import guess_from_run, searched_guess
from nmpc_orc.optimal.plan.iteration import FeasiblePlan, PlanOptimiser
from nmpc_orc.optimal.plan.rollout import RolloutSimulator
from nmpc_orc.optimal.plan.tuning import TUNING
from nmpc_orc.optimal.violations import first_breach
from nmpc_orc.plant.simulators.finite_volume.simulator import DEFAULT_CELLS
from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.support.cache import cached


def best_plan(problem: Problem, start_from: Trajectory | None, budget: Budget) -> Found:
    """Return the best plan that the search finds, or the status `failed` if the simulator confirms none.

    Unless a closed-loop run is given to start from, the plan depends on no controller. A search that runs out of time
    still uses the iterations that it has made. Only the plan of a finished search is cached.
    """
    return cached(
        "plans",
        (problem.key, problem.case.scenario.surroundings_at(0.0), dict(start_from or {}), budget.limit_s),
        lambda: _search(problem, start_from, budget),
        keep=lambda found: found.optimum.message is None,
    )


def _search(problem: Problem, start_from: Trajectory | None, budget: Budget) -> Found:
    """Iterate from the first guess on a coarse time grid, and replay the best result.

    If that fails, a constraint is probably violated between that grid's points. The plan is then repaired on a fine
    grid, whose best results are replayed in turn.
    """
    best: list[FeasiblePlan] = []
    remark = None
    for discretisation, replays in ((TUNING.coarse, 1), (TUNING.fine, TUNING.max_replays)):
        simulator = RolloutSimulator(problem, DEFAULT_CELLS, discretisation.tolerance, discretisation.step_s)
        earlier, best = best[:1], []
        objection = "no inputs were found that keep the upper limits"
        try:
            for plan in _feasible_plans(problem, simulator, earlier[0] if earlier else start_from, budget):
                best = sorted([*best, plan], key=lambda each: each.cost)[:replays]
        except OutOfTimeError:
            remark = f"The time limit of {budget.limit_s:g} s ended its search."
        for plan in best:
            budget.on_solve()
            trajectory, objection = _replay(problem, simulator, plan)
            if not objection:
                optimum = problem.outcome(OptimumStatus.BEST_KNOWN, remark)
                duration_s = problem.case.scenario.duration_s
                optimum.net_power_W = float(trajectory["net_energy_J"][-1] / duration_s)
                optimum.optimizer_net_power_W = -plan.cost * problem.case.model.power_scale_W / duration_s
                return Found(optimum, trajectory)
        if remark or not best:
            break
    message = f"The simulator confirms no plan: {objection}. {remark or ''}".strip()
    return Found(problem.outcome(OptimumStatus.FAILED, message))


def _feasible_plans(
    problem: Problem, simulator: RolloutSimulator, start: FeasiblePlan | Trajectory | None, budget: Budget
) -> Iterable[FeasiblePlan]:
    """Iterate from an earlier plan, from a run, or else from the searched first guess."""
    first_iteration = 0
    if isinstance(start, FeasiblePlan):
        rollout = simulator.whole_rollout(start.law.input_at, start.is_engaged)
        guess = (rollout, start.is_engaged) if rollout else None
        first_iteration = TUNING.continuation_iterations
    else:
        guess = guess_from_run(simulator, start) if start else searched_guess(problem, simulator, budget)
    return PlanOptimiser(problem, simulator).feasible_plans(*guess, first_iteration, budget) if guess else ()


def _replay(problem: Problem, simulator: RolloutSimulator, plan: FeasiblePlan) -> tuple[Trajectory, str]:
    """Simulate a plan as a run is simulated. Return the trajectory, and why it is infeasible or else an empty text.

    The plan's feedback makes up for the errors of the rollouts' coarser integration.
    """
    playback, actuators = problem.playback(), problem.case.actuators
    for sample, until_s in enumerate(problem.samples_s[1:].tolist()):
        point = simulator.point_of(playback.state, playback.positions)
        command = plan.law.input_at(sample, point) * simulator.input_spans
        playback.simulator.turbine_permitted = bool(plan.is_engaged[sample])
        playback.advance(
            actuators.rate_limited(command, playback.positions, until_s - playback.time_s), until_s
        )
        if playback.trip:
            return playback.trajectory(), playback.trip.cause
    trajectory = playback.trajectory()
    return trajectory, first_breach(trajectory, problem.case.model, problem.announced) or ""
