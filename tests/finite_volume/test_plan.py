"""The best known plan for a whole drive."""

import itertools

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.numerics.ilqr import backward_pass
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.plan.cost_function import CostFunction, Penalty
from nmpc_orc.optimal.plan.linearisation import RolloutLinearisation
from nmpc_orc.optimal.plan.rollout import RolloutSimulator
from nmpc_orc.optimal.plan.schedule import TurbineMode, cheapest_schedule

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


def test_the_backward_pass_has_the_gradient_that_differences_on_the_simulator_give(case_of):
    """Under a very large regularisation, the feedforward step is minus the gradient divided by it."""
    problem = Problem(
        case_of("steady", simulator="finite-volume", overrides={"duration_s": 20}, conditions="realistic")
    )
    simulator = RolloutSimulator(problem)
    held = problem.playback().positions / simulator.input_spans

    def rollout_and_costs(commands):
        rollout = simulator.roll_out(lambda *_: commands)
        modes = np.full(10, TurbineMode.ENGAGED)
        return rollout, CostFunction(problem, True).step_costs(rollout, modes, Penalty(0.0, 1.0))

    rollout, costs = rollout_and_costs(held)
    regularisation = np.full((10, 3), 1e6)
    bounds = np.zeros((10, 3)), np.full((10, 3), 9)
    linearise = RolloutLinearisation(simulator, rollout, costs).stage
    law = backward_pass(
        linearise, rollout.start_states, rollout.commands, bounds, regularisation, trust_radius=1
    )
    change = np.array([0.02, 0, 0])
    above, below = (rollout_and_costs(held + sign * change)[1].values.sum() for sign in (1, -1))
    assert -(law.k * regularisation).sum(axis=0) @ change == pytest.approx((above - below) / 2, rel=0.1)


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
