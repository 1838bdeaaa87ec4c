"""The bound that scores a run has the same grace periods as that run, and always gives an answer."""

import json

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import solve_optimum
from nmpc_orc.optimal.violations import first_breach

DEEP = {"duration_s": 60, "power_limits": [{"start_s": 30, "end_s": 39.5, "fraction_of_steady": 0.35}]}


class Idle:
    """Holds the first inputs, and so ignores every limit."""

    def step(self, observation):
        return observation.inputs


@pytest.fixture(scope="module")
def suite(tmp_path_factory):
    folder = tmp_path_factory.mktemp("excuses")
    (folder / "suite.toml").write_text('scenarios = ["steady"]\npreviews = ["none", "perfect"]\n')
    return nmpc_orc.benchmark(folder / "suite.toml", [Idle()], overrides=DEEP, out=folder / "out")


def test_a_run_that_sits_out_a_short_limit_is_feasible_and_below_its_bound(suite):
    unwarned, warned = suite.runs
    assert unwarned.feasible and 0.97 < unwarned.fraction_of_bound < 1
    # The same run beats the bound that has to reach the limit, and is infeasible by those rules.
    assert warned.net_power_W == unwarned.net_power_W and warned.fraction_of_bound > 1 and not warned.feasible


def test_each_preview_has_its_own_bound_in_the_folder(suite):
    loaded, document = nmpc_orc.load(suite.folder), json.loads((suite.folder / "results.json").read_text())
    assert [bound.excuses for bound in loaded.bounds.values()] == ["start-and-limits", "start"]
    assert document["bound"] == document["bounds"]["steady"]
    for run in loaded.runs:
        assert run.fraction_of_bound == pytest.approx(
            run.net_power_W / loaded.bounds[run.yardstick_key].net_power_W
        )


def test_optimize_keeps_the_strict_problem(suite):
    results = nmpc_orc.optimize("steady", overrides=DEEP)
    run = results.trajectory(results.bound)
    assert results.bound.excuses == "none" and np.nanmax(run["turbine_power_W"] / run["power_limit_W"]) < 1.02
    assert results.bound.net_power_W < 0.97 * suite.bounds["steady"].net_power_W


def test_a_grace_period_covers_the_step_down_only(case_of):
    steps = [(16, 70, 0.9), (40, 70, 0.7)]
    limits = [{"start_s": start, "end_s": end, "fraction_of_steady": share} for start, end, share in steps]
    case = case_of("steady", overrides={"duration_s": 70, "power_limits": limits})
    run = solve_optimum(Problem(case, has_grace_periods=True)).trajectory
    share, time_s = run["turbine_power_W"] / case.start.outputs.turbine_power_W, run["time_s"]
    assert share[time_s >= 26].max() < 0.9 * 1.005 and share[time_s >= 50].max() < 0.7 * 1.005
    assert share[(time_s >= 40) & (time_s < 50)].max() > 0.75


def test_out_of_time_gives_a_confirmed_plan_no_bound_and_files_that_pose_the_problem_again(tmp_path, case_of):
    overrides = {"duration_s": 40, "wall_capacity_J_K": 3e4}
    results = nmpc_orc.compare("motorway", "pi", overrides=overrides, time_limit_s=1e-3, out=tmp_path)
    bound, [run] = results.bound, results.runs
    assert bound.status == "best-known" and "time limit" in bound.message and results.complete
    assert run.feasible and run.fraction_of_bound is None and run.fraction_of_plan <= 1
    case = case_of("motorway", overrides=overrides)
    assert first_breach(results.trajectory(bound), case.model, True) is None
    scenario, plant = (tmp_path / name for name in bound.problem_files)
    again = case_of(scenario, plant=plant)
    assert np.array_equal(again.model.parameters, case.model.parameters)
    assert np.array_equal(again.scenario.mass_flow_kg_s, case.scenario.mass_flow_kg_s)
    nmpc_orc.compare("steady", "pi", overrides={"duration_s": 10}, bound=False, out=tmp_path, overwrite=True)
    assert not scenario.exists()


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), "soon"])
def test_a_bad_time_limit_is_refused(seconds):
    with pytest.raises(nmpc_orc.InputError, match="time_limit_s should be a positive number"):
        nmpc_orc.optimize("steady", time_limit_s=seconds)


def test_a_hot_drive_with_a_heavy_wall_has_an_optimum_that_pulses_the_pump(case_of):
    exhaust = {"time_s": [0, 10, 90, 110], "mass_flow_kg_s": [0.1, 0.14, 0.14, 0.35], "temperature_K": [690]}
    case = case_of("steady", overrides={"duration_s": 160, "exhaust": exhaust, "wall_capacity_J_K": 42000})
    bound, run = solve_optimum(Problem(case, has_grace_periods=True))
    assert bound.status == "optimal" and list(bound.guesses_W) == ["short foresight"]
    assert np.ptp(run["pump_flow_kg_s"][(run["time_s"] > 10) & (run["time_s"] < 90)]) > 0.03


@pytest.mark.parametrize("simulator", ["moving-boundary", "finite-volume"])
@pytest.mark.parametrize(("start_s", "end_s"), [(4.5, 9.5), (3, 7), (4.1, 4.9)])
def test_a_limit_between_samples_costs_exactly_the_power_above_it(case_of, simulator, start_s, end_s):
    limit = {"start_s": start_s, "end_s": end_s, "power_W": 1000}
    playback = case_of(
        "steady", overrides={"duration_s": 12, "power_limits": [limit]}, simulator=simulator
    ).playback()
    steady = playback.outputs()
    run = playback.replay(np.arange(0, 13, 2.0), np.tile(playback.positions, (6, 1))).trajectory()
    lost_J = run["time_s"] * steady.net_power_W - run["net_energy_J"]
    limited_s = run["time_s"].clip(start_s, end_s) - start_s
    assert lost_J == pytest.approx((steady.turbine_power_W - 1000) * limited_s, abs=1)


@pytest.mark.parametrize("simulator", ["moving-boundary", "finite-volume"])
@pytest.mark.parametrize("nudge", [0, 1e-7, 1e-6, 1e-5])
def test_steps_of_unequal_length_keep_the_totals_of_a_plant_at_rest(case_of, simulator, nudge):
    edges_s = np.sort(np.random.default_rng(0).uniform(0, 12, 8)).reshape(-1, 2).tolist()
    limits = [{"start_s": start_s, "end_s": end_s, "power_W": 1e5} for start_s, end_s in edges_s]
    overrides = {"duration_s": 12, "power_limits": limits}
    playback = case_of("steady", overrides=overrides, simulator=simulator).playback()
    steady, commands = playback.outputs(), np.tile(playback.positions * [1 + nudge, 1, 1], (6, 1))
    run = playback.replay(np.arange(0, 13, 2.0), commands).trajectory()
    assert run["net_energy_J"] == pytest.approx(run["time_s"] * steady.net_power_W, abs=1)
