import dataclasses
import itertools
import re

import numpy as np
import pytest

from nmpc_orc.optimal.bound.budget import Budget
from nmpc_orc.optimal.bound.guesses import Guesser
from nmpc_orc.optimal.bound.optimum import Policy
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import solve_optimum
from nmpc_orc.optimal.bound.staged_solver import StagedSolver
from nmpc_orc.optimal.case import make_case
from nmpc_orc.scenarios.scenario import Scenario, Window
from nmpc_orc.scenarios.trajectory import Trajectory


@pytest.fixture(scope="module")
def drive(case_of):
    return case_of("motorway", overrides={"duration_s": 40})


@pytest.fixture(scope="module")
def bound_W(drive):
    return solve_optimum(Problem(drive, Policy.FSH, 2.0)).optimum.net_power_W


@pytest.fixture
def uncached(monkeypatch):
    monkeypatch.setattr("nmpc_orc.optimal.bound.search.cached", lambda kind, key, compute, keep: compute())


def test_shooting_with_linear_inputs_finds_the_same_power(script, drive, bound_W):
    shooting = script("shooting").Shooting(drive, 2.0, 0.5)
    shot = shooting.solve(iterations=45)
    assert shooting.worst_excess(shot).max() < 1e-3
    assert shot.net_power_W == pytest.approx(bound_W, rel=1e-3)


def test_halving_the_grid_gains_next_to_nothing(drive, bound_W):
    assert 1 - 1e-5 < solve_optimum(Problem(drive, Policy.FSH, 1.0)).optimum.net_power_W / bound_W < 1.001


def test_runs_of_other_controllers_and_plants_lead_to_the_same_optimum(script, case_of, drive, bound_W):
    check = script("bound_checks")
    other = case_of("motorway", overrides={"duration_s": 40, "wall_capacity_J_K": 28e3})
    runs = {"own": check.closed_loop(drive, "pi")[1], "other": check.closed_loop(other, "pi")[1]}
    assert list(check.from_runs(drive, runs).values()) == pytest.approx([bound_W] * 2, rel=1e-4)


def test_a_useless_start_falls_back_on_the_usual_guesses(drive, bound_W):
    run = solve_optimum(Problem(drive, Policy.FSH, 2.0)).trajectory
    # Zones that overlap: the equations cannot even be evaluated sensibly.
    useless = Trajectory(
        dict(run) | dict.fromkeys(("liquid_length", "vapour_length"), np.full_like(run["time_s"], 0.5))
    )
    assert solve_optimum(Problem(drive, Policy.FSH, 2.0), useless).optimum.net_power_W == pytest.approx(
        bound_W, rel=1e-4
    )


def test_other_guesses_take_over_when_the_first_leads_nowhere(drive, bound_W, uncached, monkeypatch):
    guesses = Guesser.guesses
    monkeypatch.setattr(Guesser, "guesses", lambda self: itertools.islice(guesses(self), 2, None))
    bound, _ = solve_optimum(Problem(drive))
    assert list(bound.guesses_W) == ["long foresight"]
    assert bound.net_power_W == pytest.approx(bound_W, rel=1e-4)


def test_a_solver_that_never_converges_claims_no_bound(drive, bound_W, uncached, monkeypatch):
    solve = StagedSolver.solve

    def hasty(self, start, settings, *more, **bounds):
        return solve(self, start, dataclasses.replace(settings, max_iterations=1), *more, **bounds)

    monkeypatch.setattr(StagedSolver, "solve", hasty)
    bound, run = solve_optimum(Problem(drive))
    assert (bound.status, bound.bound_W) == ("best-known", None) and bound.net_power_W < bound_W
    assert run["superheat_K"][run["time_s"] >= 10].min() > 9.5
    assert "Maximum_Iterations_Exceeded" in bound.solves[-1]


def test_a_dip_in_superheat_within_the_grace_period_is_not_taken_for_infeasible(script):
    case = script("bound_scenarios").random_scenario(24)[1]
    run = solve_optimum(Problem(make_case(case.model, case.scenario.during(Window(0, 60))))).trajectory
    superheat = run["superheat_K"]
    in_grace_period = run["time_s"] < 10
    assert superheat[in_grace_period].min() < 9.5 < superheat[~in_grace_period].min()


def idle(model, length_s, duration_s):
    """Strong exhaust, which from 100 s on is for a while too weak for any steady state."""
    times = np.array([0, 100, 102, 100 + length_s, 102 + length_s, duration_s], dtype=float)
    return make_case(
        model, Scenario("idle", times, np.array([0.3, 0.3, 0.05, 0.05, 0.3, 0.3]), np.full(6, 600.0))
    )


def test_foresight_bridges_an_idle_by_storing_heat_before_it(model):
    bound, run = solve_optimum(Problem(idle(model, 70, 200), Policy.FSH, 4.0))
    assert bound.status == "optimal"
    assert run["pressure_Pa"].min() > 0.99 * model.plant.limits.min_pressure_Pa


def test_a_long_idle_is_found_infeasible_without_solving_the_rest(model, uncached):
    solves = []
    bound, _ = solve_optimum(
        Problem(idle(model, 600, 4000), Policy.FSH, 4.0), budget=Budget(on_solve=lambda: solves.append(1))
    )
    assert (bound.status, bound.net_power_W) == ("infeasible", None)
    assert 100 < float(re.search(r"minimum .* at (\d+) s", bound.message)[1]) < 400
    assert len(solves) < 60


@pytest.mark.study
@pytest.mark.parametrize(("log", "idles_s"), [("whtc.csv", (100, 450)), ("rural.csv", (1580, 2050))])
def test_whole_logs_are_infeasible_where_they_idle(case_of, real_logs, log, idles_s):
    bound, _ = solve_optimum(Problem(case_of(real_logs / log), Policy.FSH, 2.0))
    assert bound.status == "infeasible"
    assert idles_s[0] < float(re.search(r" at (\d+) s", bound.message)[1]) < idles_s[1]
