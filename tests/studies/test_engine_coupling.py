"""A turbine on the crankshaft: its power counts only up to the engine's."""

import tomllib

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.scenarios.engine import Crankshaft

CRANKSHAFT = {"engine.coupling": "crankshaft"}
WORK_PER_FUEL_J_KG = 0.42 * 42.7e6
TIME_S = np.arange(161.0)
FUEL_KG_S = np.where((TIME_S >= 30) & (TIME_S < 110), 0.0, 0.005)


@pytest.fixture(scope="module")
def descent(tmp_path_factory):
    """Steady exhaust, with the fuel cut off for half of the time."""
    path = tmp_path_factory.mktemp("logs") / "descent.csv"
    header = "time_s,exhaust_mass_flow_kg_s,exhaust_temperature_K,fuel_flow_kg_s"
    rows = np.column_stack(np.broadcast_arrays(TIME_S, 0.28, 580, FUEL_KG_S))
    np.savetxt(path, rows, delimiter=",", header=header, comments="")
    return path


def on_the_crankshaft_W(trajectory):
    """The net power by a separate calculation, on a fine grid."""
    time_s = np.linspace(0, TIME_S[-1], 100_001)
    turbine_W, pump_W = (
        np.interp(time_s, trajectory["time_s"], trajectory[name])
        for name in ("turbine_power_W", "pump_power_W")
    )
    return np.mean(np.minimum(turbine_W, WORK_PER_FUEL_J_KG * np.interp(time_s, TIME_S, FUEL_KG_S)) - pump_W)


def test_the_surplus_is_the_exact_integral():
    rng = np.random.default_rng(0)
    crankshaft = Crankshaft(np.cumsum(rng.uniform(0.1, 1, 40)), rng.uniform(-2e3, 6e3, 40).clip(0))
    edges_s, turbine_W = np.sort(rng.uniform(-1, 25, 30)), rng.uniform(0, 4e3, 29)
    surplus = crankshaft.surplus(edges_s, turbine_W)
    excess_W = turbine_W - crankshaft.power_at(np.linspace(edges_s[:-1], edges_s[1:], 20_001))
    assert surplus.mean_W == pytest.approx(excess_W.clip(0).mean(axis=0), abs=0.5)
    assert surplus.share_of_time == pytest.approx((excess_W > 0).mean(axis=0), abs=1e-3)


def test_runs_and_bound_count_only_usable_power_and_store_the_rest(descent):
    battery, crankshaft = (
        nmpc_orc.compare(descent, ["economic", "pi"], solver="rti", overrides=overrides)
        for overrides in ({}, CRANKSHAFT)
    )
    assert crankshaft.bound.status == "optimal"
    for scored in *crankshaft.runs, crankshaft.bound:
        assert scored.net_power_W == pytest.approx(
            on_the_crankshaft_W(crankshaft.trajectory(scored)), rel=1e-3
        )
    for run in crankshaft.runs:
        assert run.feasible and run.fraction_of_bound < 1
        assert run.fuel_saved_kg == pytest.approx(run.net_power_W * TIME_S[-1] / WORK_PER_FUEL_J_KG)
    for told, untold in (crankshaft.bound, battery.bound), (crankshaft.runs[0], battery.runs[0]):
        assert told.net_power_W > 1.05 * on_the_crankshaft_W(battery.trajectory(untold))


def test_a_controller_is_told_the_usable_power_and_with_a_preview_its_future(descent):
    class Listening:
        def step(self, observation):
            now_W, later_W = observation.usable_power_W, observation.forecast.usable_power_W(20.0)
            if observation.time_s in (20, 100):
                assert (now_W > 0, later_W > 0) == (observation.time_s == 20, observation.time_s == 100)
            return observation.inputs

    for preview, status in ("perfect", "completed"), ("none", "error"):
        results = nmpc_orc.compare(descent, Listening(), overrides=CRANKSHAFT, preview=preview, bound=False)
        assert results.runs[0].status == status


def test_the_environment_rewards_and_shows_the_usable_power(descent):
    environment = nmpc_orc.make_env(descent, overrides=CRANKSHAFT)
    seen, _ = environment.reset(seed=0)
    steps = [environment.step(seen[5:8]) for _ in range(20)]
    assert steps[0][0] in environment.observation_space
    assert steps[0][1] > 0 > steps[-1][1] and steps[0][0][-4] > 0 == steps[-1][0][-4]


def test_a_crankshaft_needs_the_engines_power():
    with pytest.raises(nmpc_orc.InputError, match="needs the engine's power or its fuel flow"):
        nmpc_orc.compare("steady", overrides=CRANKSHAFT)
    weak = CRANKSHAFT | {"engine.mean_power_W": 2000, "duration_s": 20}
    results = nmpc_orc.compare("steady", "pi", overrides=weak, bound=False)
    pump_W = results.trajectory(results.runs[0])["pump_power_W"].mean()
    assert results.runs[0].net_power_W == pytest.approx(2000 - pump_W, abs=1)


def problem_file(scenario, overrides, folder):
    """The scenario file that is kept for a bug report when the search runs out of time."""
    overrides = CRANKSHAFT | {"duration_s": 38} | overrides
    bound = nmpc_orc.optimize(scenario, overrides=overrides, time_limit_s=1e-3, out=folder).bound
    return folder / bound.problem_files[0]


def test_a_problem_file_keeps_a_constant_engine_power(tmp_path, case_of):
    path = problem_file("steady", {"engine.mean_power_W": 3000}, tmp_path)
    assert case_of(path).scenario.usable_power_at(10.0) == 3000


def test_a_problem_file_says_that_a_logged_engine_power_is_missing(descent, tmp_path):
    table = tomllib.loads(problem_file(descent, {}, tmp_path).read_text("utf-8"))
    assert "engine" not in table and "crankshaft coupling is missing" in table["description"]
