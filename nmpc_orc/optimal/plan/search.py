"""The search for a plan: it optimises a first guess, and confirms the best result on the simulator that runs use."""

import collections
import math

from nmpc_orc.optimal.bound.budget import Budget, OutOfTimeError
from nmpc_orc.optimal.bound.optimum import OptimumStatus
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import Found
from nmpc_orc.optimal.plan.first_guess import FirstGuess, guess_from_run, searched_guess
from nmpc_orc.optimal.plan.iteration import PlanIterate, PlanOptimiser
from nmpc_orc.optimal.plan.rollout import RolloutSimulator
from nmpc_orc.optimal.plan.tuning import TUNING, Discretisation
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
        lambda: _PlanSearch(problem, budget).run(start_from),
        keep=lambda found: found.optimum.message is None,
    )


class _PlanSearch:
    """One search. It iterates on a coarse discretisation, and goes on with a fine one only if that is not enough."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem = problem
        self._budget = budget
        self._coarse = self._simulator(TUNING.coarse)
        self._best: list[PlanIterate] = []
        """The best feasible results that have not been replayed yet, with the cheapest first."""
        self._last_resorts: list[PlanIterate] = []
        self._failure_reason = "the search ended without inputs that keep every constraint"

    def run(self, start_from: Trajectory | None) -> Found:
        """Return the first result that the simulator confirms, or else a failure."""
        remark = None
        try:
            if start_from:
                guess = guess_from_run(self._coarse, start_from)
            else:
                guess = searched_guess(self._problem, self._coarse, self._budget)
            if not guess:
                self._failure_reason = "the first guess leaves the range of the plant's model"
            elif found := self._from_guess(guess):
                return found
        except OutOfTimeError:
            remark = f"The time limit of {self._budget.limit_s:g} s ended its search."
        for plan in [*self._best, *self._last_resorts]:
            if found := self._confirmed(plan, remark):
                return found
        message = f"The simulator confirms no plan: {self._failure_reason}. {remark or ''}".strip()
        return Found(self._problem.outcome(OptimumStatus.FAILED, message))

    def _from_guess(self, guess: FirstGuess) -> Found | None:
        """Return the plan if the coarse iterations lead to one. Otherwise add the fine ones' results to `_best`."""
        last = self._iterate(self._coarse, TUNING.coarse, guess, 0)
        if self._has_small_gap(last):
            if found := self._confirmed(self._best[0]):
                return found
            self._last_resorts = self._best[1:]  # They are much like the best, and so are tried last.
            self._best = []
        fine = self._simulator(TUNING.fine)
        if rollout := fine.whole_rollout(last.law.input_at, last.is_engaged_with_penalties):
            self._iterate(
                fine, TUNING.fine, (rollout, last.is_engaged_with_penalties), TUNING.continuation_iterations
            )
        return None

    def _iterate(
        self, simulator: RolloutSimulator, discretisation: Discretisation, guess: FirstGuess, first: int
    ) -> PlanIterate:
        """Iterate from the number `first` on, keep the best results, and return the last."""
        optimiser = PlanOptimiser(self._problem, simulator, discretisation.jacobian_interval_s)
        costs: collections.deque[float] = collections.deque(maxlen=3)
        for done, iterate in enumerate(
            optimiser.iterates(*guess, range(first, TUNING.max_iterations)), first + 1
        ):
            if math.isfinite(iterate.cost):
                self._best = sorted([*self._best, iterate], key=lambda each: each.cost)[: TUNING.max_replays]
            costs.append(iterate.penalised_cost)
            has_stalled = costs[0] - costs[-1] <= TUNING.stall_gain * abs(costs[-1])
            if done >= TUNING.min_iterations and has_stalled and self._has_small_gap(iterate):
                break
            self._budget.share_done = max(
                self._budget.share_done or 0, done / max(TUNING.min_iterations, done + 1)
            )
            self._budget.left_s()
        return iterate

    def _has_small_gap(self, last: PlanIterate) -> bool:
        """Return whether the best feasible result is about as good as the last one is with its penalties."""
        gap = TUNING.max_feasibility_gap * abs(last.penalised_cost)
        return bool(self._best) and self._best[0].cost <= last.penalised_cost + gap

    def _confirmed(self, plan: PlanIterate, remark: str | None = None) -> Found | None:
        """Return the plan with its replay, if that is feasible."""
        self._budget.on_solve()
        trajectory, self._failure_reason = _replay(self._problem, self._coarse, plan)
        if self._failure_reason:
            return None
        case = self._problem.case
        optimum = self._problem.outcome(OptimumStatus.BEST_KNOWN, remark)
        optimum.net_power_W = float(trajectory["net_energy_J"][-1] / case.scenario.duration_s)
        optimum.optimizer_net_power_W = -plan.cost * case.model.power_scale_W / case.scenario.duration_s
        return Found(optimum, trajectory)

    def _simulator(self, discretisation: Discretisation) -> RolloutSimulator:
        return RolloutSimulator(self._problem, DEFAULT_CELLS, discretisation.tolerance, discretisation.step_s)


def _replay(problem: Problem, simulator: RolloutSimulator, plan: PlanIterate) -> tuple[Trajectory, str]:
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
