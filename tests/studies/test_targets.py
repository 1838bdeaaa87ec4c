"""The headline figures. They run with rti here, and with do-mpc under `make study`."""

import pytest

import nmpc_orc

SOLVERS = ["rti", pytest.param("do-mpc", marks=pytest.mark.study)]


def fractions(scenario, feasible, **options):
    results = nmpc_orc.compare(scenario, feasible, **options)
    assert results.bound.net_power_W == pytest.approx(results.bound.optimizer_net_power_W, rel=5e-4)
    for run in results.runs:
        assert run.feasible and run.solver_failures == 0 and run.fraction_of_bound <= 1.001, run.controller
    return {run.controller: run.fraction_of_bound for run in results.runs}


def test_do_mpc_comes_near_the_bound_on_a_short_limit(short_limit):
    assert fractions(short_limit, ["economic"], solver="do-mpc")["economic"] >= 0.95


def test_the_page_of_the_demo_stays_under_6_MB(tmp_path):
    nmpc_orc.compare("power-limit", solver="rti", out=tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 6e6


@pytest.mark.parametrize("solver", SOLVERS)
def test_power_limit(solver):
    found = fractions(
        "power-limit", ["msh", "fsh", "economic", "pi", "msh-tracking", "fsh-tracking"], solver=solver
    )
    assert found["fsh-tracking"] >= 0.985 and found["msh-tracking"] >= 0.96
    assert found["fsh"] >= 0.99 and found["fsh"] - found["msh"] >= 0.01
    # This target is a share of the paper's strict optimum, which is 1 W below the bound with grace periods.
    # It leaves 0.3 points
    # for the margin against a lift-off.
    strict_W = nmpc_orc.optimize("power-limit").bound.net_power_W
    excused_W = nmpc_orc.compare("power-limit", ["pi"]).bound.net_power_W
    assert found["economic"] * excused_W >= 0.992 * strict_W


@pytest.mark.parametrize("solver", SOLVERS)
def test_motorway_log(real_logs, solver):
    log = real_logs / "whtc-motorway.csv"
    found = fractions(log, ["msh", "fsh", "economic", "pi"], solver=solver)
    assert found["msh"] >= 0.97 and found["fsh"] >= 0.985 and found["economic"] >= 0.993
    assert fractions(log, ["economic"], solver=solver, preview="perfect")["economic"] >= 0.998


@pytest.mark.parametrize("solver", SOLVERS)
def test_hot_highway_log(real_logs, solver):
    assert fractions(real_logs / "highway-hot.csv", ["fsh", "economic"], solver=solver)["economic"] >= 0.97
