"""Outside the nominal mode: conservation, limiting cases with known answers, and the range's edges."""

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI

from nmpc_orc.plant.files import load_plant
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Exhaust, Inputs
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator, cell_model
from nmpc_orc.plant.simulators.finite_volume.starts import cold_state
from nmpc_orc.support.errors import InputError

AT_REST = Inputs(0.0, 0.0, 1.0)


def test_mass_and_energy_close_over_stand_by_and_restart(drives, simulator, warm_start):
    playback = drives.stand_by_drive(simulator, warm_start)
    run = playback.trajectory()
    assert playback.trip is None
    assert max(drives.closure_errors(run)) < 1e-4
    switches = np.diff(run["turbine_engaged"])
    assert switches[switches != 0].tolist() == [1, -1, 1]


@pytest.mark.parametrize("seed", range(12))
def test_random_inputs(drives, simulator, warm_start, seed, capfd):
    playback = drives.random_drive(simulator, warm_start, seed)
    run, plant = playback.trajectory(), simulator.model.plant
    assert playback.trip is None or playback.trip.cause.startswith("pressure rose above")
    assert all(np.isfinite(run[name]).all() for name in run if name != "power_limit_W")
    assert max(drives.closure_errors(run)) < 1e-4
    engaged = run["turbine_engaged"] == 1
    assert (
        run["superheat_K"][engaged] > 0.99 * plant.protection.trip_superheat * plant.limits.min_superheat_K
    ).all()
    assert (run["turbine_power_W"][~engaged] == 0).all()
    assert (run["pump_power_W"] >= 0).all()
    assert capfd.readouterr() == ("", "")


def test_cold_state_is_liquid_at_ambient_and_stays_so(simulator, hold):
    plant = simulator.model.plant
    ambient, condenser = plant.evaporator.ambient_temperature_K, plant.condenser.pressure_Pa
    run = hold(simulator, simulator.start(None)[0], AT_REST, Exhaust(0, ambient), 60).trajectory()
    charge = plant.evaporator.fluid_volume_m3 * PropsSI("D", "P", condenser, "T", ambient, plant.fluid)
    assert run["fluid_mass_kg"] == pytest.approx(charge, rel=5e-3)
    assert run["outlet_temperature_K"] == pytest.approx(ambient, abs=0.01)
    assert run["pressure_Pa"] == pytest.approx(condenser, rel=1e-4)
    assert (run["superheat_K"] < 0).all()
    assert not run["turbine_engaged"].any()


def test_volatile_fluid_starts_cold_under_its_vapour_pressure():
    volatile = {"fluid": "R245fa", "limits.max_pressure_Pa": 25e5, "limits.max_outlet_temperature_K": 435}
    plant = load_plant(overrides=volatile)
    model, ambient = cell_model(plant, 10), plant.evaporator.ambient_temperature_K
    state, _ = cold_state(model)
    outputs = model.evaluate(state, AT_REST, Exhaust(0, ambient)).outputs
    assert state.pressure_Pa > PropsSI("P", "T", ambient, "Q", 0, "R245fa") > plant.condenser.pressure_Pa
    assert outputs.outlet_temperature_K == pytest.approx(ambient)

    too_warm = load_plant(overrides=volatile | {"evaporator.ambient_temperature_K": 430})
    with pytest.raises(InputError, match="cannot start cold"):
        cold_state(cell_model(too_warm, 10))


def test_liquid_only_follows_the_counter_flow_effectiveness(hold):
    plant = load_plant(overrides={"evaporator.ambient_conductance_W_K": 0})
    simulator, evaporator = FiniteVolumeSimulator(Model.of(plant)), plant.evaporator
    pressure, flow = plant.condenser.pressure_Pa, plant.limits.max_pump_flow_kg_s
    inlet = PropsSI("T", "P", pressure, "Q", 0, plant.fluid) - plant.condenser.subcooling_K
    exhaust = Exhaust(evaporator.exhaust_reference_flow_kg_s, inlet + 8)
    outputs = hold(simulator, simulator.start(None)[0], Inputs(flow, 0, 1), exhaust, 1500).outputs()

    liquid = flow * PropsSI("C", "P", pressure, "T", inlet + 4, plant.fluid)
    least, most = sorted([liquid, exhaust.mass_flow_kg_s * evaporator.exhaust_heat_capacity_J_kg_K])
    conductance = 1 / (1 / evaporator.liquid_conductance_W_K + 1 / evaporator.exhaust_conductance_W_K)
    decay = np.exp(-conductance / least * (1 - least / most))
    assert outputs.fluid_heat_W == pytest.approx(
        8 * least * (1 - decay) / (1 - least / most * decay), rel=0.02
    )


def test_stagnant_vapour_gets_hot_but_no_hotter_than_the_wall(simulator, warm_start, hold):
    playback = hold(simulator, warm_start[0], AT_REST, Exhaust(0.4, 850), 900)
    outputs, wall = playback.outputs(), playback.trajectory()["cell_20_wall_K"][-1]
    assert playback.trip is None
    assert outputs.pressure_Pa == pytest.approx(simulator.model.plant.condenser.pressure_Pa, rel=1e-3)
    assert wall - 1 < outputs.outlet_temperature_K < wall + 0.01 < 850


def test_collapsing_vapour_draws_fluid_back(drives, simulator, warm_start, hold):
    playback = hold(simulator, warm_start[0], AT_REST, Exhaust(0.4, 280), 1200)
    run = playback.trajectory()
    assert playback.trip is None
    assert run["outlet_flow_kg_s"].min() < 0
    assert run["fluid_mass_kg"][-1] == pytest.approx(
        simulator.outputs(simulator.start(None)[0], np.array(AT_REST), (0, 300)).fluid_mass_kg, rel=0.05
    )
    assert max(drives.closure_errors(run)) < 1e-4


@pytest.mark.parametrize(
    ("pump_share", "exhaust", "cause"),
    [
        (0, Exhaust(0.5, 1200), "temperature rose above"),
        (0, Exhaust(0.5, 150), "temperature fell below"),
        (8, Exhaust(3, 900), "pressure rose above"),
    ],
)
def test_leaving_the_range_trips_with_its_cause(simulator, warm_start, hold, pump_share, exhaust, cause):
    state, inputs = warm_start
    inputs = inputs._replace(pump_flow_kg_s=pump_share * simulator.model.plant.limits.max_pump_flow_kg_s)
    playback = hold(simulator, state, inputs, exhaust, 900)
    assert cause in playback.trip.cause
    assert "integrator" not in playback.trip.cause
    assert playback.time_s <= playback.trip.time_s <= playback.time_s + 0.25
