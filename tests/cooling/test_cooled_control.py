"""Bound, controllers and reports on the plant with a cooling system."""

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.plant.components.cooling import COOLING_GRACE_S

SLOW_AND_LIMITED = """
extends = "cooling-limit"
duration_s = 110
cooling_limits = [{ start_s = 20, end_s = 80, fraction_of_steady = 0.85 }]
surroundings = { time_s = [0, 20], vehicle_speed_m_s = [20, 8], ambient_temperature_K = 308 }
engine = { mean_power_W = 120e3 }
"""
FAILED_FAN = {"cooling.fan_air_flow_kg_s": 0, "cooling.fan_power_W": 0}


class ThreeInputs:
    def step(self, observation):
        return nmpc_orc.Inputs(0.034, 92_000, 1.0)


class FourInputs:
    def step(self, observation):
        is_limited = observation.forecast.lowest_cooling_limit_W(0, 2) < np.inf
        assert is_limited == (observation.cooling_limit_W < np.inf)
        return 0.034, 92_000, 1.0, 0.25 if is_limited else observation.surroundings.vehicle_speed_m_s / 40


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    (path := tmp_path_factory.mktemp("cooling") / "slow.toml").write_text(SLOW_AND_LIMITED)
    return path


def test_all_keep_a_cooling_limit_once_its_grace_is_over(scenario, tmp_path):
    (reference := tmp_path / "reference.toml").write_text('extends = "economic"\nname = "do-mpc"')
    fast = ["economic", "msh", "fsh-tracking"]
    overrides = {f"{name}.solver": "rti" for name in fast}
    results = nmpc_orc.compare(scenario, [*fast, reference, "pi"], overrides=overrides, out=tmp_path / "out")
    runs = {run.controller: run for run in results.runs}
    assert results.bound.status == "optimal" and not any(run.solver_failures for run in results.runs)
    for scored in results.bound, *results.runs:
        rows = results.trajectory(scored)
        time_s, excess = rows["time_s"], rows["condenser_heat_W"] / rows["cooling_limit_W"]
        assert np.isnan(excess[(time_s < 20) | (time_s >= 80)]).all() and np.nanmax(excess) > 1.05
        assert np.nanmax(excess[time_s >= 20 + COOLING_GRACE_S]) < 1.02
        spent_J = rows["pump_energy_J"][-1] + rows["fan_energy_J"][-1]
        assert scored.net_power_W == pytest.approx((rows["turbine_energy_J"][-1] - spent_J) / 110)
        assert (
            scored.heat_J["fan"] == pytest.approx(rows["fan_energy_J"][-1]) and rows["fan_speed"].max() > 0.3
        )
    assert all(run.feasible and 0.85 < run.fraction_of_bound < 1 for run in results.runs)
    assert runs["economic"].net_power_W == pytest.approx(runs["do-mpc"].net_power_W, rel=3e-3)
    assert runs["economic"].net_power_W > runs["msh"].net_power_W

    economic = runs["economic"]
    assert economic.share_of_engine_work == pytest.approx(economic.net_power_W / 120e3)
    assert economic.fuel_saved_kg == pytest.approx(economic.net_power_W * 110 / 0.42 / 42.7e6)
    page = (tmp_path / "out" / "report.html").read_text()
    for text in (
        "<h4>Condenser pressure",
        "<h4>Fan speed",
        "Fan (kJ)",
        "cooling limited",
        "assumed efficiency of 42 %",
    ):
        assert text in page


def test_three_inputs_get_a_thermostat_and_four_set_the_fan(scenario, case_of, run_here):
    three, rows = run_here(case_of(scenario), ThreeInputs())
    sampled = np.isin(rows["time_s"], np.arange(0, 110, 2))
    fan, pressure = rows["fan_speed"][sampled], rows["condenser_pressure_Pa"][sampled]
    assert fan.max() > 0.3 and (np.diff(fan[np.argsort(pressure)]) >= 0).all()
    assert three.violations["cooling"]["infeasible_at_s"] == 20 + COOLING_GRACE_S
    _, rows = run_here(case_of(scenario), FourInputs())
    assert rows["fan_speed"][np.searchsorted(rows["time_s"], [0, 30, 90])] == pytest.approx([0.5, 0.25, 0.2])


def test_a_previewed_limit_has_no_grace(scenario, case_of, run_here):
    limits = {"cooling_limits.1.start_s": 40}
    run, rows = run_here(case_of(scenario, preview="perfect", overrides=limits), "fsh")
    assert run.feasible and np.nanmax(rows["condenser_heat_W"] / rows["cooling_limit_W"]) < 1.02


@pytest.mark.parametrize("controller", ["economic", "pi", "pid"])
def test_the_bypass_keeps_the_condenser_s_limit_when_the_fan_has_failed(case_of, run_here, controller):
    run, rows = run_here(case_of("hot-climb", overrides=FAILED_FAN | {"duration_s": 420}), controller)
    assert run.feasible and not run.solver_failures
    assert 2.3e5 < rows["condenser_pressure_Pa"].max() < 3e5 and rows["bypass_valve"][-1] < 0.5


def test_with_no_air_at_all_the_plant_stands_by(case_of, run_here):
    stop = {"time_s": [0, 10], "vehicle_speed_m_s": [23.6, 0], "ambient_temperature_K": 318}
    setting = {"plant": "ethanol-cooled", "overrides": FAILED_FAN | {"surroundings": stop, "duration_s": 300}}
    assert "too little heat or cooling" in case_of("steady", **setting).scenario.notes[-1]
    run, rows = run_here(case_of("steady", simulator="finite-volume", **setting), "pi")
    assert run.feasible and run.stand_bys == 1 and rows["bypass_valve"][-1] < 0.1


def test_the_filter_follows_the_cooling_system(scenario, case_of, run_here):
    warming = {"cooling_limits": [], "surroundings.ambient_temperature_K": [308, 314]}
    run, rows = run_here(case_of(scenario, conditions="realistic", seed=1, overrides=warming), "pi")
    assert (
        run.feasible and not run.estimator_failures and "cooling.radiator_conductance_W_K" in run.model_errors
    )
    for name in "coolant_temperature_K", "condenser_temperature_K":
        assert np.ptp(rows[name]) > 3 and np.nanmax(np.abs(rows[f"estimated_{name}"] - rows[name])) < 1.5


def test_each_scenario_of_a_suite_has_its_own_plant_unless_one_is_named(scenario, short_limit, tmp_path):
    (suite := tmp_path / "suite.toml").write_text(
        f"scenarios = ['{short_limit}', '{scenario}']\ncontrollers = ['pi']"
    )
    results = nmpc_orc.benchmark(suite, bound=False, out=tmp_path / "out", jobs=1)
    assert [entry["plant"] for entry in results.settings["scenarios"].values()] == [
        "ethanol",
        "ethanol-cooled",
    ]
    assert (tmp_path / "out" / "report.html").read_text().count("<h4>Fan speed") == 1
    named = nmpc_orc.compare(scenario, "pi", plant="ethanol", bound=False, jobs=1)
    assert (
        "ignores the vehicle speed and cooling limits" in named.notes[0]
        and "cooling" not in named.runs[0].violations
    )


def test_gymnasium_s_spaces_grow_on_this_plant_alone(scenario):
    ideal, cooled = nmpc_orc.make_env("steady"), nmpc_orc.make_env(scenario)
    assert (ideal.action_space.shape, ideal.observation_space.shape) == ((3,), (26,))
    assert (cooled.action_space.shape, cooled.observation_space.shape) == ((4,), (42,))
    rewards = []
    for fan in -1, 1:
        first, _ = cooled.reset(seed=0)
        seen, reward, *_ = cooled.step(np.array([*first[5:8], fan]))
        assert seen in cooled.observation_space and seen[26] == fan
        rewards.append(reward)
    assert rewards[0] > rewards[1] + 0.1
