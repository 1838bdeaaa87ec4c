"""`steady_state`, `linearize` and `simulate`, as a control engineer uses them."""

import dataclasses
import json

import control
import numpy as np
import pandas
import pytest
from CoolProp.CoolProp import PropsSI

import nmpc_orc

MEASURED = ["pressure_Pa", "outlet_temperature_K", "turbine_power_W", "exhaust_outlet_temperature_K"]
GIVEN = ["exhaust_mass_flow_kg_s", "exhaust_temperature_K", *nmpc_orc.Inputs._fields]


@pytest.fixture(scope="module")
def point():
    return nmpc_orc.steady_state(0.2814, 580.2)


def held(point, time_s):
    return pandas.DataFrame(
        {"time_s": time_s} | dict(zip(GIVEN, [*point.exhaust, *point.inputs], strict=True))
    )


@pytest.fixture(scope="module")
def run():
    results = nmpc_orc.compare("motorway", "pi", bound=False, overrides={"duration_s": 60})
    return results.trajectory(results.runs[0]).to_pandas()


def test_the_steady_state_agrees_with_coolprop(point):
    state, outputs = point.state, point.outputs
    boiling_K = PropsSI("T", "P", state.pressure_Pa, "Q", 1, "Ethanol")
    assert outputs.outlet_temperature_K - boiling_K == pytest.approx(10, abs=0.1)
    assert outputs.outlet_flow_kg_s == pytest.approx(point.inputs.pump_flow_kg_s)
    other = nmpc_orc.steady_state(0.2814, 580.2, plant="cyclopentane", overrides={"min_superheat_K": 25})
    assert other.outputs.superheat_K == pytest.approx(25, abs=1e-3)


@pytest.mark.parametrize("name", GIVEN)
def test_the_linear_model_follows_a_small_step(point, name):
    log = held(point, [0, 5 - 1e-3, 5, 305])
    # The speed is away from its optimum, so that power has a gradient to compare.
    point = dataclasses.replace(point, inputs=point.inputs._replace(turbine_speed_rpm=1.1e5))
    log["turbine_speed_rpm"], step = 1.1e5, -2e-4 * log[name][0]
    log.loc[2:, name] += step
    rows = nmpc_orc.simulate(log).to_pandas()
    system, after = nmpc_orc.linearize(point), rows.loc[5:] - rows.iloc[0]
    response = control.step_response(system[:, name], after.index - 5)
    for output in [*MEASURED, "superheat_K", "net_power_W"]:
        linear = step * np.asarray(response.outputs)[system.output_labels.index(output), 0]
        assert after[output].to_numpy() == pytest.approx(
            linear, abs=0.02 * np.abs(linear).max() + 1e-7 * rows[output].max()
        )
    assert after["net_power_W"].abs().max() > 0.05


def test_the_linear_model_is_labelled_and_stable(point):
    system = nmpc_orc.linearize(point)
    assert system.state_labels == list(point.state._fields) and system.input_labels == GIVEN[2:] + GIVEN[:2]
    assert system.poles().real.max() < 0
    assert system["outlet_flow_kg_s", "pump_flow_kg_s"].dcgain() == pytest.approx(1)


@pytest.mark.parametrize(("kept", "error_K"), [(slice(None), 1e-4), (GIVEN + MEASURED, 0.02)])
def test_a_closed_loop_run_is_reproduced_from_its_inputs(run, kept, error_K):
    errors = nmpc_orc.simulate(run.loc[:, kept]).simulation.errors
    assert list(errors) == MEASURED and errors["outlet_temperature_K"] < error_K
    assert np.ptp(run["outlet_temperature_K"]) > 5


def test_error_codes_and_a_late_first_reading_do_not_spoil_the_comparison(point):
    outlet_K = np.where(np.arange(60) // 3 == 15, 999.9, point.outputs.outlet_temperature_K)
    log = held(point, np.arange(60.0)).assign(
        outlet_temperature_K=outlet_K, pressure_Pa=[np.nan] * 59 + [20e5]
    )
    assert nmpc_orc.simulate(log).simulation.errors["outlet_temperature_K"] < 1e-3


def test_another_plant_shows_as_an_error(run):
    errors = nmpc_orc.simulate(run, overrides={"efficiency_factor": 0.9}).simulation.errors
    assert errors["turbine_power_W"] == pytest.approx(
        0.1 * np.sqrt(np.mean(run["turbine_power_W"] ** 2)), rel=1e-3
    )


@pytest.mark.parametrize("simulator", ["moving-boundary", "finite-volume"])
def test_without_measurements_it_starts_steady(point, simulator):
    log = held(point, [0, 100]).assign(pump_flow_kg_s=0.033)
    rows = nmpc_orc.simulate(log.to_dict("list"), simulator=simulator).to_pandas()
    assert rows["outlet_flow_kg_s"].to_numpy() == pytest.approx(0.033, rel=1e-4)
    assert np.ptp(rows["superheat_K"]) < 0.01 and rows["turbine_power_W"].min() > 3000


def test_a_cold_log_needs_the_simulator_that_can_start_cold(point):
    log = held(point, [0, 50, 400]).assign(exhaust_temperature_K=[300, 580, 580], pump_flow_kg_s=0.03)
    with pytest.raises(nmpc_orc.InputError, match="simulator='finite-volume'"):
        nmpc_orc.simulate(log)
    results = nmpc_orc.simulate(log, simulator="finite-volume")
    power = results.to_pandas()["turbine_power_W"]
    assert "starts cold" in results.notes[0] and power.iloc[0] == 0 and power.iloc[-1] > 2500


def test_a_flooded_plant_trips_and_keeps_what_came_before(point):
    results = nmpc_orc.simulate(held(point, [0, 10, 300]).assign(bypass_valve=[1, 0.1, 0.1]))
    assert results.simulation.status == "tripped" and "vapour zone vanished" in results.simulation.message
    assert 10 < results.to_pandas().index[-1] <= results.simulation.tripped_at_s


def test_the_command_reads_a_rigs_own_names_units_and_gaps(run, cli, tmp_path):
    rig = pandas.DataFrame(
        {
            "Exhaust flow [kg/h]": 3600 * run["exhaust_mass_flow_kg_s"],
            "T exh [°C]": run["exhaust_temperature_K"] - 273.15,
            "Pump flow [g/s]": 1e3 * run["pump_flow_kg_s"],
            "n [1/min]": run["turbine_speed_rpm"],
            "Bypass valve [%]": 100 * run["bypass_valve"],
            "p_evap": (1e-5 * run["pressure_Pa"]).where(run.index % 1 == 0),
            "Outlet temperature [°C]": run["outlet_temperature_K"] - 273.15,
        }
    )
    rig.to_csv(tmp_path / "rig.csv", sep=";", decimal=",")
    assert "--column turbine_speed_rpm=NAME" in cli("simulate", "rig.csv").stderr
    named = "simulate", "rig.csv", "--column", "turbine_speed_rpm=n", "--column", "pressure_Pa=p_evap"
    assert "--unit pressure_Pa=UNIT" in cli(*named).stderr
    done = cli(*named, "--unit", "pressure_Pa=bar", "--out", "out", "--json")
    assert json.loads(done.stdout)["simulation"]["errors"]["pressure_Pa"] < 200
    rows = pandas.read_csv(tmp_path / "out" / "simulation.csv", index_col="time_s")
    assert rows["measured_pressure_Pa"].count() == 61
    assert rows["turbine_power_W"].to_numpy() == pytest.approx(run["turbine_power_W"], rel=1e-3)
    assert "measured" in nmpc_orc.write_report(tmp_path / "out").read_text()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: nmpc_orc.steady_state(0.02, 400), "No steady state"),
        (lambda _: nmpc_orc.steady_state(0.28, float("nan")), "temperature_K"),
        (lambda _: nmpc_orc.steady_state(0.28, 580, overrides={"duration_s": 5}), "belongs to a scenario"),
        (lambda _: nmpc_orc.linearize((0.28, 580)), "result of steady_state"),
        (lambda log: nmpc_orc.simulate(log.assign(bypass_valve=80)), "impossible for bypass_valve"),
        (lambda log: nmpc_orc.simulate(log, columns={"presure_Pa": "p"}), "Did you mean 'pressure_Pa'"),
        (lambda log: nmpc_orc.simulate(log.drop(columns="time_s")), "recognised as the time"),
        (lambda _: nmpc_orc.simulate(7), "no file name, DataFrame"),
    ],
)
def test_bad_input_names_its_cause(point, call, message):
    with pytest.raises(nmpc_orc.InputError, match=message):
        call(held(point, [0.0, 10]))
