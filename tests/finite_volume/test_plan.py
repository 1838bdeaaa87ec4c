"""The best known plan for a whole drive."""

import itertools

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.plan.cost_function import Judge, Mode, Penalty, _cheapest_path
from nmpc_orc.optimal.plan.linearisation import improvement
from nmpc_orc.optimal.plan.rollout import Driver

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
        np.trapezoid(one["fluid_heat_W"] * (1 - one["turbine_engaged"]), one["time_s"])
        for one in (ours, theirs)
    ]
    assert wasted[0] < wasted[1]
    assert nmpc_orc.load(results.folder).plans == results.plans


def test_a_plan_that_had_no_time_is_still_not_below_a_feasible_run():
    overrides = {"duration_s": 30}
    results = nmpc_orc.compare(
        "steady", "economic", solver="rti", simulator="finite-volume", overrides=overrides, time_limit_s=1e-3
    )
    assert results.runs[0].feasible and results.runs[0].fraction_of_plan <= 1


def test_the_backward_pass_has_the_slope_that_differences_on_the_simulator_give(case_of):
    problem = Problem(
        case_of("steady", simulator="finite-volume", overrides={"duration_s": 20}, conditions="realistic")
    )
    driver = Driver(problem)
    judge, penalty, modes = Judge(problem, True), Penalty(0.0, 1.0), np.full(10, Mode.ENGAGED)
    held = problem.playback().positions / driver.spans
    course, damping = driver.drive(lambda *_: held), np.full((10, 3), 1e6)
    steps = improvement(
        driver,
        course,
        judge.costs(course, modes, penalty),
        damping,
        np.array([0, 9])[:, None, None] + 0 * damping,
        1,
    ).steps
    push = np.array([0.02, 0, 0])
    costs = [
        judge.costs(driver.drive(lambda *_, way=way: held + way * push), modes, penalty).values.sum()
        for way in (1, -1)
    ]
    assert -(steps * damping).sum(axis=0) @ push == pytest.approx((costs[0] - costs[1]) / 2, rel=0.1)


def test_the_schedule_is_the_cheapest_of_all_that_engage_properly():
    def is_proper(path):
        pairs = itertools.pairwise((Mode.STAND_BY, *path))
        return all(
            now == Mode.STAND_BY or (now == Mode.ENGAGING) == (before == Mode.STAND_BY)
            for before, now in pairs
        )

    for seed in range(10):
        costs = np.random.default_rng(seed).normal(size=(6, len(Mode)))
        totals = {
            path: costs[range(6), path].sum() for path in itertools.product(Mode, repeat=6) if is_proper(path)
        }
        path, cost = _cheapest_path(costs, Mode.STAND_BY)
        assert tuple(path) == min(totals, key=totals.get) and cost == pytest.approx(min(totals.values()))
