"""The first guess of a plan: a simple control law, with the pump's pauses chosen by forward dynamic programming.

iLQR cannot find out when to stand by, since no small change of a steady flow leads towards a pause, and each restart is
a local optimum of its own. So the pauses are searched over the whole drive first, on a plant with few cells. Every few
seconds, each candidate drive branches into one that feeds the evaporator and one that pauses. Each candidate carries
its whole state, but of those that have stored about the same heat only the best goes on. This is also known as a beam
search. Its time is proportional to the drive's length.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nmpc_orc.optimal.bound.budget import Budget
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.plan.rollout import Rollout, RolloutSimulator
from nmpc_orc.optimal.plan.simple_law import LawMemory, SimpleLaw
from nmpc_orc.optimal.plan.tuning import GUESS
from nmpc_orc.plant.model import Model
from nmpc_orc.scenarios.trajectory import Trajectory

FirstGuess = tuple[Rollout, np.ndarray]
"""A rollout, and for each sample whether the turbine is meant to be engaged."""


class _Branch(NamedTuple):
    """A candidate drive, up to the present."""

    point: np.ndarray
    memory: LawMemory
    feeds: bool
    """Whether its pump has fed since it branched from its parent."""
    parent: "_Branch | None"


def searched_guess(problem: Problem, simulator: RolloutSimulator, budget: Budget) -> FirstGuess | None:
    """Return the simple law's rollout with the best pauses, or None if the plant leaves the range of its model.

    A flooded evaporator is too nonlinear for iLQR. So the law's margin is raised before each place where the superheat
    gets too low, and the rollout is repeated.
    """
    if (feeds := best_pump_schedule(problem, budget)) is None:
        return None
    law, grid = SimpleLaw(simulator), simulator.grid
    low_K = GUESS.low_superheat * simulator.model.plant.limits.min_superheat_K
    guess = None
    for _ in range(GUESS.max_rollouts):
        if not (following := _rollout_of_law(simulator, law, feeds)):
            break
        rollout, is_engaged = following
        guess = rollout, is_engaged | _short_gaps(problem, is_engaged)
        is_low = rollout.signals[:, simulator.signal_names.index("superheat_K")] < low_K
        low_s = grid.edges_s[1:][is_low & is_engaged[grid.sample_of]]
        if not low_s.size:
            break
        starts_s = grid.samples_s[:-1]
        precedes_low = low_s.searchsorted(starts_s + GUESS.margin_lead_s) > low_s.searchsorted(starts_s)
        law.margins[precedes_low] += GUESS.enthalpy_margin
    return guess


def _rollout_of_law(simulator: RolloutSimulator, law: SimpleLaw, feeds: np.ndarray) -> FirstGuess | None:
    memory = law.initial_memory
    is_engaged = np.zeros(len(feeds), bool)

    def command_at(sample: int, point: np.ndarray) -> np.ndarray:
        nonlocal memory
        command, memory = law(sample, point, memory, feeds[sample])
        is_engaged[sample] = LawMemory(*memory).is_engaged
        return command

    rollout = simulator.whole_rollout(command_at, is_engaged)
    return (rollout, is_engaged) if rollout else None


def _short_gaps(problem: Problem, is_engaged: np.ndarray) -> np.ndarray:
    """Return which samples belong to a short stand-by that no power limit forces. iLQR first tries to do without."""
    in_gap = np.zeros_like(is_engaged)
    samples_s = problem.samples_s
    for last, following in itertools.pairwise(np.flatnonzero(is_engaged)):
        start_s, end_s = samples_s[last + 1], samples_s[following]
        if 0 < end_s - start_s <= GUESS.short_gap_s:
            in_gap[last:following] = np.isinf(problem.case.scenario.lowest_limit_W(start_s, end_s))
    return in_gap


def guess_from_run(simulator: RolloutSimulator, run: Trajectory) -> FirstGuess | None:
    """Return the rollout of a closed-loop run's commands, or None if the plant leaves the range of its model.

    A command is recovered from how the actuators moved over the first step of its sample.
    """
    time_s = run["time_s"]
    positions = run.table(simulator.model.layout.Inputs._fields)
    # If the run ended early, its last step stands for the rest.
    rows = np.searchsorted(time_s, simulator.grid.samples_s[:-1] - 1e-6).clip(max=len(time_s) - 2)
    remaining = simulator.case.actuators.remaining(time_s[rows + 1] - time_s[rows])
    behind_lag = (positions[rows + 1] - remaining * positions[rows]) / (1 - remaining)
    commands = np.where(remaining > 0, behind_lag, positions[rows]) / simulator.input_spans
    is_engaged = run["turbine_engaged"][rows + 1] > 0
    rollout = simulator.whole_rollout(lambda sample, _: commands[sample], is_engaged)
    return (rollout, is_engaged) if rollout else None


def best_pump_schedule(problem: Problem, budget: Budget) -> np.ndarray | None:
    """Return for each sample whether the pump feeds, or None if all candidates leave the range of the model."""
    simulator = RolloutSimulator(problem, GUESS.cells, GUESS.integrator_tolerance, problem.sample_time_s)
    law = SimpleLaw(simulator)
    count = simulator.grid.sample_count
    stride = max(1, round(GUESS.decision_interval_s / problem.sample_time_s))
    branches = [_Branch(simulator.start, LawMemory(*law.initial_memory), True, None)]
    for first in range(0, count, stride):
        budget.left_s()
        samples = range(first, min(first + stride, count))
        children = [
            child
            for parent in branches
            for feeds in (True, False)
            if (child := _continued(simulator, law, parent, samples, feeds))
        ]
        if not children:
            return None
        branches = _survivors(children, problem.case.model)
    last = max(branches, key=lambda branch: branch.memory.energy_s)
    backwards = []
    while last.parent:
        backwards.append(last.feeds)
        last = last.parent
    return np.repeat(backwards[::-1], stride)[:count]


def _continued(
    simulator: RolloutSimulator, law: SimpleLaw, parent: _Branch, samples: range, feeds: bool
) -> _Branch | None:
    """Simulate a candidate over some more samples. Return None if it leaves the range of the model."""
    point, memory = parent.point, np.array(parent.memory)
    for sample in samples:
        command, memory = law(sample, point, memory, feeds)
        if not (result := simulator.advance(sample, point, command, LawMemory(*memory).is_engaged)):
            return None
        point = result[1][-1]
    return _Branch(point, LawMemory(*memory.tolist()), feeds, parent)


def _survivors(branches: Iterable[_Branch], model: Model) -> list[_Branch]:
    """Keep the best candidate in each band of stored heat, and drop those that cannot catch up with another."""
    band_J = GUESS.heat_band_K * model.plant.evaporator.wall_capacity_J_K
    # A joule of heat is worth the most at the pump's largest flow, where the turbine makes about the power scale.
    max_heat_value_s_J = 1 / (model.plant.limits.max_pump_flow_kg_s * model.fluid.dew_enthalpy[0])

    def merit(branch: _Branch) -> float:
        return branch.memory.energy_s + GUESS.heat_value * max_heat_value_s_J * branch.memory.after_boil_off_J

    by_band = {
        (branch.feeds, branch.memory.after_boil_off_J // band_J): branch
        for branch in sorted(branches, key=merit)
    }
    kept = list(by_band.values())

    # Entry [i, j] of these matrices compares candidate i with candidate j.
    memories = np.transpose([branch.memory for branch in kept])
    lead = LawMemory(*memories[:, :, None] - memories[:, None])
    feeds = np.array([branch.feeds for branch in kept])
    is_alike = feeds[:, None] == feeds
    at_best_s = lead.energy_s + max_heat_value_s_J * np.maximum(
        np.where(is_alike, lead.after_boil_off_J, lead.stored_J), 0
    )
    is_hopeless = (at_best_s < -np.where(is_alike, GUESS.pruning_gap_s, GUESS.opposite_pruning_gap_s)).any(
        axis=1
    )
    return [branch for branch, hopeless in zip(kept, is_hopeless, strict=True) if not hopeless]
