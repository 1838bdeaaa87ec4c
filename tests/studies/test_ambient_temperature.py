"""A scenario's ambient temperature sets the evaporator's heat loss, and the temperature of a cold plant."""

import numpy as np
import pandas
import pytest

import nmpc_orc
from nmpc_orc.fitting.prediction import Predictor
from nmpc_orc.fitting.stretches import nominal_stretches
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.scenarios.rig_log import read_rig_log
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options
from nmpc_orc.support.errors import InputError

AMBIENT = "surroundings.ambient_temperature_K"
RAMP = {AMBIENT: [280, 320], "surroundings.time_s": [0, 20], "duration_s": 40}
"""It has a mean of 310 K."""


def case_of(scenario, overrides, **options):
    return Definitions([scenario], [], Options(overrides=overrides, **options)).case(0)


def held(case):
    playback = case.playback()
    playback.advance(playback.positions, case.scenario.duration_s)
    return playback.trajectory()


@pytest.mark.parametrize("plant", ["ethanol", "ethanol-cooled"])
def test_the_energy_balance_closes_with_the_loss_to_the_scenarios_air(plant):
    case = case_of("steady", RAMP, plant=plant)
    run = held(case)
    lengths = case.start.state.lengths
    wall_K = np.dot(lengths, [run[f"{zone}_wall_K"][0] for zone in ("liquid", "two_phase", "vapour")])
    expected_W = case.model.plant.evaporator.ambient_conductance_W_K * (wall_K - 310)
    stored_J = run["stored_heat_J"][-1] - run["stored_heat_J"][0]
    lost_J = run["exhaust_heat_J"][-1] - run["fluid_heat_J"][-1] - stored_J
    assert lost_J / 40 == pytest.approx(expected_W, rel=2e-3)
    assert "mean ambient temperature of 'steady', which is 310.0 K" in case.scenario.notes[-1]


def test_a_cold_plant_starts_at_the_first_ambient_and_nears_the_mean_by_newtons_law():
    still = {"exhaust": {"mass_flow_kg_s": 0, "temperature_K": 300}, "cold_start": True}
    case = case_of("steady", RAMP | still)
    run = held(case)
    assert run["outlet_temperature_K"][0] == pytest.approx(280, abs=0.01)
    assert run["cell_7_wall_K"][0] == 280
    walls_K = run.table(f"cell_{number}_wall_K" for number in range(1, 21)).mean(axis=1)
    gained_J = case.model.plant.evaporator.ambient_conductance_W_K * np.trapezoid(
        310 - walls_K, run["time_s"]
    )
    stored_J = run["stored_heat_J"][-1] - run["stored_heat_J"][0]
    # The liquid expands, so a little of it leaves.
    assert stored_J + run["fluid_heat_J"][-1] == pytest.approx(gained_J, rel=1e-4)


def test_the_controllers_model_and_steady_state_have_it_too():
    case = case_of("steady", {AMBIENT: 250}, model="ethanol")
    assert case.belief.plant.evaporator.ambient_temperature_K == 250
    assert not case.scenario.notes
    point = nmpc_orc.steady_state(*case.start.exhaust, ambient_temperature_K=250)
    assert point.outputs == case.start.outputs
    assert point.outputs.net_power_W < nmpc_orc.steady_state(*point.exhaust).outputs.net_power_W - 10


@pytest.mark.parametrize("plant", ["ethanol", "ethanol-cooled"])
def test_without_it_the_plant_files_stays(plant):
    overrides = {"evaporator.ambient_temperature_K": 320, "surroundings.vehicle_speed_m_s": 20}
    assert case_of("steady", overrides, plant=plant).model.plant.evaporator.ambient_temperature_K == 320


def test_frozen_water_is_refused_before_any_run():
    with pytest.raises(InputError, match=r"no liquid at 260 K.*surroundings\.ambient_temperature_K"):
        case_of("cold-start", {AMBIENT: 260}, plant="water")


def test_simulate_and_fit_use_a_rig_logs_column():
    point = nmpc_orc.steady_state(0.28, 590, ambient_temperature_K=250)
    signals = point.inputs._asdict() | {"exhaust_mass_flow_kg_s": 0.28, "exhaust_temperature_K": 590}
    signals |= {"ambient_temperature_K": 250, "pressure_Pa": point.outputs.pressure_Pa}
    log = pandas.DataFrame({"time_s": np.arange(61.0), **signals})
    simulated = nmpc_orc.simulate(log).to_pandas()
    assert simulated["superheat_K"].to_numpy() == pytest.approx(point.outputs.superheat_K, abs=0.01)

    model = nmpc_orc.steady_state(0.28, 590).model
    [stretch], _ = nominal_stretches(model, read_rig_log(log, model, LogOptions(), {}, {}))
    start = np.divide(point.state, model.state_scale)
    assert Predictor(model, stretch, []).predict(model.parameters, start).states[-1] == pytest.approx(
        start, rel=1e-4
    )
