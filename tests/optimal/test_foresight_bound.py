import numpy as np
import pytest

from nmpc_orc.numerics.collocation import radau
from nmpc_orc.optimal.bound.optimum import Policy
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import solve_optimum
from nmpc_orc.optimal.case import make_case
from nmpc_orc.scenarios.scenario import PowerLimit, Scenario


@pytest.fixture(scope="module")
def case(case_of, short_limit):
    return case_of(short_limit)


def test_the_replay_confirms_the_optimiser_and_keeps_the_limits(case):
    bound, run = solve_optimum(Problem(case, Policy.FSH, 2.0))
    assert bound.net_power_W == pytest.approx(bound.optimizer_net_power_W, rel=5e-4)
    assert run["superheat_K"].min() > 9.5
    assert np.nanmax(run["turbine_power_W"] / run["power_limit_W"]) == pytest.approx(1, abs=0.005)


def test_flexible_superheat_stores_heat_where_minimal_superheat_wastes_it(case):
    fsh, msh = (solve_optimum(Problem(case, policy, 2.0)) for policy in (Policy.FSH, Policy.MSH))
    assert msh.optimum.policy == Policy.MSH_BAND
    assert msh.trajectory["superheat_K"].max() < 11.2 < 20 < fsh.trajectory["superheat_K"].max()
    assert np.mean(1 - msh.trajectory["bypass_valve"]) > 3 * np.mean(1 - fsh.trajectory["bypass_valve"])
    assert fsh.optimum.net_power_W > 1.005 * msh.optimum.net_power_W


def test_two_step_msh_holds_minimal_superheat_on_a_drive(case_of):
    case = case_of("motorway", overrides={"duration_s": 60})
    fsh, msh = (solve_optimum(Problem(case, policy, 2.0)) for policy in (Policy.FSH, Policy.MSH))
    assert msh.optimum.policy == Policy.MSH_TWO_STEP
    assert np.median(msh.trajectory["superheat_K"]) == pytest.approx(10, abs=0.5)
    assert 0.95 * fsh.optimum.net_power_W < msh.optimum.net_power_W < fsh.optimum.net_power_W


def test_an_exhaust_that_stops_is_infeasible_with_time_and_limit(model):
    scenario = Scenario(
        "stop", np.array([0, 20, 21, 200.0]), np.array([0.28, 0.28, 0.01, 0.01]), np.full(4, 580.0)
    )
    bound, _ = solve_optimum(Problem(make_case(model, scenario), Policy.FSH, 2.0))
    assert (bound.status, bound.net_power_W) == ("infeasible", None)
    assert "minimum" in bound.message
    assert 21 < float(bound.message.split(" at ")[-1].split()[0]) < 200


def test_a_limit_below_the_least_power_is_infeasible(model):
    scenario = Scenario(
        "off", np.array([0, 80.0]), np.full(2, 0.28), np.full(2, 580.0), (PowerLimit(40, 60, 100.0),)
    )
    bound, _ = solve_optimum(Problem(make_case(model, scenario), Policy.FSH, 2.0))
    assert bound.status == "infeasible"
    assert "power limit" in bound.message or "minimum pressure" in bound.message


@pytest.mark.parametrize("degree", [2, 3])
def test_collocation_keeps_the_integral_of_an_exhaust_with_a_corner(degree):
    scheme = radau(degree)
    assert np.abs(scheme.samples - 0.5) @ scheme.projection @ scheme.weights == pytest.approx(0.25)
