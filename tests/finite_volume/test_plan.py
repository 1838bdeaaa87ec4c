"""The best known plan for a whole drive."""

import dataclasses
import itertools
import time

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.numerics.ilqr import backward_pass
from nmpc_orc.optimal.bound.budget import Budget
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.plan import search
from nmpc_orc.optimal.plan.cost_function import CostFunction, Penalty
from nmpc_orc.optimal.plan.first_guess import best_pump_schedule
from nmpc_orc.optimal.plan.linearisation import Lineariser
from nmpc_orc.optimal.plan.rollout import RolloutSimulator
from nmpc_orc.optimal.plan.schedule import TurbineMode, cheapest_schedule
from nmpc_orc.optimal.plan.tuning import TUNING
from nmpc_orc.plant.simulators.finite_volume.simulator import DEFAULT_CELLS

EXHAUST = {
    "time_s": [0, 10, 12, 70, 72],
    "mass_flow_kg_s": [0.2, 0.2, 0.03, 0.03, 0.3],
    "temperature_K": [580],
}
IDLE = {"duration_s": 110, "exhaust": EXHAUST}


def test_the_plan_keeps_heat_through_an_idle_and_beats_the_supervised_run():
    results = nmpc_orc.compare("steady", "pi", simulator="finite-volume", overrides=IDLE)
    plan, [run] = results.plans["steady"], results.runs
    assert results.bound is None and run.fraction_of_bound is None and plan.status == "best-known"
    assert run.feasible and run.fraction_of_plan == pytest.approx(run.net_power_W / plan.net_power_W)
    assert run.fraction_of_plan < 0.95
    ours, theirs = results.trajectory(plan), results.trajectory(run)
    engaged = ours["turbine_engaged"] > 0
    assert not engaged.all() and ours["turbine_trips"][-1] == 0
    assert ours["superheat_K"][engaged].min() > 9.5 and ours["pressure_Pa"][engaged].min() > 0.99 * 6e5
    wasted = [
        np.trapezoid(columns["fluid_heat_W"] * (1 - columns["turbine_engaged"]), columns["time_s"])
        for columns in (ours, theirs)
    ]
    assert wasted[0] < wasted[1]
    assert nmpc_orc.load(results.folder).plans == results.plans


def test_a_plan_that_had_no_time_is_still_not_below_a_feasible_run():
    overrides = {"duration_s": 30}
    results = nmpc_orc.compare(
        "steady", "economic", solver="rti", simulator="finite-volume", overrides=overrides, time_limit_s=1e-3
    )
    assert results.runs[0].feasible and results.runs[0].fraction_of_plan <= 1


@pytest.fixture
def problem_of(case_of):
    def make(overrides, **options):
        case = case_of("steady", simulator="finite-volume", overrides=overrides, **options)
        return Problem(case, has_grace_periods=True)

    return make


def uncached_plan(problem, start_from=None, budget=None):
    return search._PlanSearch(problem, budget or Budget()).run(start_from)


def test_the_plan_does_not_depend_on_the_clock_and_hardly_on_a_tiny_change_of_the_plant(problem_of):
    problem = problem_of(IDLE)
    power_W = uncached_plan(problem).power_W
    nearly_spent = Budget(limit_s=1e6, _began_s=time.monotonic() - 0.99e6)
    assert uncached_plan(problem, budget=nearly_spent).power_W == power_W
    model = problem.case.model.with_factors({"evaporator.wall_capacity_J_K": 1 + 1e-6})
    changed = dataclasses.replace(problem, case=dataclasses.replace(problem.case, model=model))
    assert uncached_plan(changed).power_W == pytest.approx(power_W, rel=3e-3)


def test_the_pump_pauses_in_a_long_idle_and_feeds_while_there_is_heat(problem_of):
    problem = problem_of({"duration_s": 300, "exhaust": EXHAUST | {"time_s": [0, 60, 62, 200, 202]}})
    feeds = best_pump_schedule(problem, Budget())
    time_s = problem.samples_s[:-1]
    assert feeds[time_s < 40].all() and feeds[(time_s > 240) & (time_s < 280)].all()
    assert not feeds[(time_s > 110) & (time_s < 190)].any()


def test_a_search_from_a_run_improves_on_that_run(problem_of, run_here):
    problem = problem_of(IDLE, conditions="realistic")
    run, trajectory = run_here(problem.case, "pi")
    assert uncached_plan(problem, trajectory).power_W > 1.003 * run.net_power_W


def test_the_plan_keeps_a_power_limit_at_every_row_and_stands_by_for_a_limit_of_zero(problem_of):
    limits = [{"start_s": 20, "end_s": 60, "power_W": 2800}, {"start_s": 80, "end_s": 110, "power_W": 0}]
    rows = uncached_plan(problem_of({"duration_s": 140, "power_limits": limits})).trajectory
    time_s, power_W = rows["time_s"], rows["turbine_power_W"]
    limited_W = power_W[(time_s >= 30) & (time_s < 56)]
    assert limited_W.max() <= 1.02 * 2800 and limited_W.mean() > 0.97 * 2800
    assert not power_W[(time_s >= 90) & (time_s < 110)].any() and power_W[time_s > 116].all()


def test_a_plan_that_the_replay_rejects_is_repaired_on_the_fine_grid(problem_of, monkeypatch):
    replay, costs = search._replay, []

    def rejecting_the_first(problem, simulator, plan):
        costs.append(plan.cost)
        trajectory, objection = replay(problem, simulator, plan)
        return trajectory, objection if len(costs) > 1 else "a limit is broken"

    problem = problem_of({"duration_s": 40})
    power_W = uncached_plan(problem).power_W
    monkeypatch.setattr(search, "_replay", rejecting_the_first)
    assert uncached_plan(problem).power_W == pytest.approx(power_W, rel=2e-3)
    assert len(costs) == 2 and costs[0] != costs[1]


@pytest.mark.parametrize(
    ("sample_s", "change"), [(2.0, [0.01, 0, 0]), (2.0, [0, 0.01, 0]), (5.0, [0, 0, 0.01])]
)
def test_the_backward_pass_has_the_gradient_that_differences_on_the_simulator_give(
    problem_of, sample_s, change
):
    """Under a very large regularisation, the feedforward step is minus the gradient divided by it."""
    problem = dataclasses.replace(
        problem_of({"duration_s": 20}, conditions="realistic"), sample_time_s=sample_s
    )
    simulator = RolloutSimulator(problem, DEFAULT_CELLS, TUNING.fine.tolerance, TUNING.fine.step_s)
    cost_function, penalty = CostFunction(problem, simulator), Penalty(2e-3, 3.0)
    samples = range(simulator.grid.sample_count)
    modes, is_engaged = np.full(len(samples), TurbineMode.ENGAGED), np.ones(len(samples), bool)
    held = simulator.start[-3:] - [0, 0.2, 0.1]

    def rollout_of(commands):
        return simulator.whole_rollout(lambda *_: commands, is_engaged)

    rollout = rollout_of(held)
    derivatives = cost_function.derivatives(rollout, modes, penalty)
    linearise = Lineariser(simulator, TUNING.coarse.jacobian_interval_s).around(
        rollout, is_engaged, *derivatives, cost_function.moves(rollout, samples)
    )
    ones = np.ones_like(rollout.commands)
    states = rollout.points[simulator.grid.first_steps[:-1]]
    law = backward_pass(linearise, states, rollout.commands, (0 * ones, 9 * ones), 1e6 * ones)
    above, below = (
        cost_function.cost(rollout_of(held + sign * np.array(change)), modes, penalty, samples)
        for sign in (1, -1)
    )
    assert -1e6 * law.k.sum(axis=0) @ change == pytest.approx((above - below) / 2, rel=0.1)


def test_the_schedule_is_the_cheapest_of_all_that_engage_properly():
    def is_proper(path):
        pairs = itertools.pairwise((TurbineMode.STAND_BY, *path))
        return all(
            now == TurbineMode.STAND_BY or (now == TurbineMode.ENGAGING) == (before == TurbineMode.STAND_BY)
            for before, now in pairs
        )

    for seed in range(10):
        costs = np.random.default_rng(seed).normal(size=(6, len(TurbineMode)))
        totals = {
            path: costs[range(6), path].sum()
            for path in itertools.product(TurbineMode, repeat=6)
            if is_proper(path)
        }
        path, cost = cheapest_schedule(costs, starts_engaged=False)
        assert tuple(path) == min(totals, key=totals.get) and cost == pytest.approx(min(totals.values()))
