"""`fit` on logs of the model itself, whose true parameters are known."""

import json
import tomllib

import numpy as np
import pandas
import pytest

import nmpc_orc
from nmpc_orc.fitting.prediction import Predictor
from nmpc_orc.fitting.stretches import nominal_stretches
from nmpc_orc.fitting.whole_plant import replay
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.scenarios.rig_log import read_rig_log

WALL = "evaporator.wall_capacity_J_K"


def test_the_command_finds_a_rig_from_a_dirty_log_under_which_the_start_floods(cli, tmp_path, rig, log_of):
    log, rng = log_of(), np.random.default_rng(1)
    log.loc[rng.choice(len(log), 5), "pressure_Pa"] *= 1.3
    log.loc[40:60, "turbine_power_W"] = log.loc[1::2, "outlet_temperature_K"] = np.nan
    saved = log.assign(pressure_Pa=log["pressure_Pa"] / 1e5, pump_flow_kg_s=3600 * log["pump_flow_kg_s"])
    saved = saved.rename(columns={"pressure_Pa": "p_evap [bar]", "pump_flow_kg_s": "Pump flow [kg/h]"})
    saved.to_csv(tmp_path / "<b>rig.csv", index=False, sep=";", decimal=",")
    log_of(seed=5, duration_s=80).assign(p_evap=lambda rows: rows.pop("pressure_Pa") / 1e5).to_csv(
        tmp_path / "other.csv"
    )
    free = "--free", ",".join(key.split(".")[1] for key in rig)
    reading = "--column", "pressure_Pa=p_evap", "--unit", "pressure_Pa=bar"
    done = cli("fit", "<b>rig.csv", "--check", "other.csv", *free, *reading, "--out", "out", "--json")
    assert done.returncode == 0, done.stderr
    fit = json.loads(done.stdout)["fit"]
    assert (
        "starting plant would leave the nominal mode" in done.stderr
        and "outliers of pressure_Pa" in done.stderr
    )
    assert fit["describes_data"] and fit["errors"]["check"]["outlet_temperature_K"] < 1
    assert fit["start_errors"]["check"]["pressure_Pa"] > 30 * fit["errors"]["check"]["pressure_Pa"]
    written = tomllib.loads((tmp_path / "out" / "fitted.toml").read_text())
    for key, true in rig.items():
        found, entry = fit["parameters"][key], written[key.split(".")[0]][key.split(".")[1]]
        assert found["identifiable"] and found["value"] == pytest.approx(true, rel=0.03)
        assert found["low"] < found["value"] < found["high"] < 1.2 * found["low"]
        assert (entry["origin"], entry["value"]) == ("fitted", pytest.approx(found["value"], rel=1e-5))
        assert "<b>rig.csv" in entry["note"]
    assert written["pump"]["isentropic_efficiency"]["origin"] == "paper"
    powers_W = [
        nmpc_orc.steady_state(0.3, 600, **plant).outputs.net_power_W
        for plant in ({"plant": tmp_path / "out" / "fitted.toml"}, {"overrides": rig})
    ]
    assert powers_W[0] == pytest.approx(powers_W[1], rel=0.005)
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.count("<h4>Residual (bar)") == 2 and "<b>" not in page
    assert nmpc_orc.load(tmp_path / "out").to_pandas().loc[WALL, "identifiable"]


def test_constant_inputs_leave_the_wall_at_its_start_and_get_advice(rig, log_of):
    fit = nmpc_orc.fit(log_of(duration_s=60, excitation=0), free=list(rig)).fit
    wall = fit.parameters[WALL]
    assert (
        not wall.identifiable
        and wall.value == pytest.approx(wall.start, rel=0.05)
        and wall.low < rig[WALL] < wall.high
    )
    assert fit.parameters["turbine.nozzle_area_m2"].identifiable and fit.describes_data
    assert (
        "pump flow" in fit.advice[0] and "wall_capacity_J_K, log steps of the exhaust flow" in fit.advice[1]
    )


def test_steady_points_need_no_time(rig):
    points = [
        nmpc_orc.steady_state(*exhaust, overrides=rig | {"min_superheat_K": superheat_K})
        for *exhaust, superheat_K in ((0.2, 580, 20), (0.3, 560, 40), (0.15, 650, 15), (0.25, 600, 30))
    ]
    table = pandas.DataFrame(
        {"exhaust_mass_flow_kg_s": point.exhaust[0], "exhaust_temperature_K": point.exhaust[1]}
        | point.inputs._asdict()
        | {
            name: getattr(point.outputs, name)
            for name in ("pressure_Pa", "outlet_temperature_K", "turbine_power_W")
        }
        for point in points
    )
    results = nmpc_orc.fit(table, free=list(rig))
    assert "steady point" in results.notes[0] and not results.fit.parameters[WALL].identifiable
    for key in rig.keys() - {WALL}:
        assert results.fit.parameters[key].value == pytest.approx(rig[key], rel=0.005)


def test_data_that_the_model_cannot_give_are_called_so(rig, log_of):
    log = log_of(duration_s=80)
    log["turbine_power_W"] *= 1 + 0.2 * np.sin(log["time_s"] / 8)
    results = nmpc_orc.fit(log, free="efficiency_factor", overrides=rig)
    assert not results.fit.describes_data and "turbine power is off" in results.fit.misfits[0]
    assert "does not describe the data" in repr(results)


def stretches_of(model, log):
    return nominal_stretches(model, read_rig_log(log, model, LogOptions(), {}, {}))


def test_what_is_not_in_the_nominal_mode_is_left_out_with_its_reason(model, log_of):
    log = log_of()
    log.loc[50:70, "turbine_power_W"] = 0
    log.loc[125:, "outlet_temperature_K"] -= 60
    stretches, left_out = stretches_of(model, log)
    assert [part.reason for part in left_out] == [
        "the turbine makes no power",
        "the outlet has under 3 K of superheat",
    ]
    assert 40 < left_out[0].start < 50 and 70 < left_out[0].end < 85 and left_out[1].end == 150
    assert [stretch.edges_s[0] for stretch in stretches] == [0, left_out[0].end]


def test_dense_rows_give_the_same_stretch(model, log_of):
    log = log_of(duration_s=40)
    time_s = np.arange(2001) / 50
    dense = pandas.DataFrame({name: np.interp(time_s, log["time_s"], log[name]) for name in log})
    dense["pump_flow_kg_s"] = log["pump_flow_kg_s"].to_numpy()[time_s.astype(int)]
    ([sparse], _), ([thinned], _) = stretches_of(model, log), stretches_of(model, dense)
    assert thinned.inputs[:, 0] == pytest.approx(sparse.inputs[:, 0])
    assert thinned.disturbances == pytest.approx(sparse.disturbances, rel=0.03)
    assert len(thinned.samples["pressure_Pa"].values) == 81


def test_sensitivities_agree_with_differences(model, rig, log_of):
    true = model.with_factors({key: value / model.size(key) for key, value in rig.items()})
    [stretch], _ = stretches_of(true, log_of(duration_s=60))
    predictor = Predictor(true, stretch, list(rig))
    found = replay(true, stretch)
    sensitivities = predictor.sensitivities(true.parameters, found)
    for column, key in enumerate(rig):
        up, down = (
            predictor.predict(true.with_factors({key: np.exp(step)}).parameters, found.states[0])
            for step in (0.01, -0.01)
        )
        for name in sensitivities:
            difference = (up.values[name] - down.values[name]) / 0.02
            assert (
                np.abs(sensitivities[name][:, column] - difference).max()
                <= 0.03 * np.abs(difference).max() + 1e-9
            )


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda log: log, {"free": "wall_capacity"}, "cannot be fitted here.*wall_capacity_J_K"),
        (
            lambda log: log,
            {"free": "ambient_conductance_W_K", "overrides": {"ambient_conductance_W_K": 0}},
            "starts at 0",
        ),
        (lambda log: log.iloc[:, :6], {}, "none of the measurements"),
        (lambda log: log.assign(outlet_temperature_K=350), {}, "no stretch.*under 3 K of superheat"),
        (lambda log: log[:20], {}, "no stretch of 30 s"),
        (lambda log: [], {}, "at least one log"),
    ],
)
def test_bad_input_names_its_cause(log_of, change, arguments, message):
    with pytest.raises(nmpc_orc.InputError, match=message):
        nmpc_orc.fit(change(log_of(duration_s=40)), **arguments)


def test_controllers_can_be_given_another_model_than_the_plant(case_of, run_here, tmp_path):
    (believed := tmp_path / "believed.toml").write_text('extends = "ethanol"\nlimits.min_superheat_K = 30')
    run, rows = run_here(case_of("steady", model=believed), "pi")
    assert run.feasible and rows["superheat_K"][0] < 11 and rows["superheat_K"][-1] > 30
    with pytest.raises(nmpc_orc.InputError, match="cooling system, or neither"):
        case_of("steady", model="ethanol-cooled")
