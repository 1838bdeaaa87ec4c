"""When the finite-volume simulator disengages and engages the turbine."""

import numpy as np
import pytest

from nmpc_orc.plant.files import load_plant
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.plant.simulators.integrator import ActuatorMotion, Integrator


def relative(run, plant):
    """Return superheat and pressure as multiples of their minima."""
    limits = plant.limits
    return run["superheat_K"] / limits.min_superheat_K, run["pressure_Pa"] / limits.min_pressure_Pa


def assert_follows_hysteresis(run, plant):
    """Compare a run with the protection's rule, applied row by row."""
    rule, expected = plant.protection, [bool(run["turbine_engaged"][0])]
    for superheat, pressure in np.column_stack(relative(run, plant))[1:]:
        if expected[-1]:
            expected.append(superheat > rule.trip_superheat and pressure > rule.trip_pressure)
        else:
            expected.append(superheat > rule.engage_superheat and pressure > rule.engage_pressure)
    # A row may fall within the small tolerance of a crossing.
    assert np.count_nonzero(run["turbine_engaged"] != expected) <= 1
    assert ((run["turbine_power_W"] > 0) == run["turbine_engaged"]).all()


def test_flooding_trips_on_superheat(simulator, optimum, warm_start, hold):
    state, inputs = warm_start
    flood = inputs._replace(pump_flow_kg_s=1.5 * inputs.pump_flow_kg_s)
    run = hold(simulator, state, flood, optimum.exhaust, 300).trajectory()
    assert_follows_hysteresis(run, simulator.model.plant)
    assert run["turbine_trips"][-1] == 1
    assert run["superheat_K"][-1] == pytest.approx(0, abs=1e-6)
    assert np.ptp(run["turbine_energy_J"][run["turbine_engaged"] == 0]) < 1e-3


def test_stopping_the_pump_trips_on_pressure(simulator, optimum, warm_start, hold):
    state, inputs = warm_start
    run = hold(simulator, state, inputs._replace(pump_flow_kg_s=0), optimum.exhaust, 200).trajectory()
    assert_follows_hysteresis(run, simulator.model.plant)
    assert run["turbine_trips"][-1] == 1
    assert relative(run, simulator.model.plant)[0].min() > 1


def test_cold_start_engages_and_reaches_the_steady_state(simulator, optimum, warm_start, hold):
    state, inputs = warm_start
    playback = hold(simulator, simulator.start(None)[0], inputs, optimum.exhaust, 1500)
    assert_follows_hysteresis(playback.trajectory(), simulator.model.plant)
    assert playback.state == pytest.approx(state, rel=1e-3)


def test_a_trip_and_a_return_inside_one_step_are_both_found(simulator, optimum, warm_start):
    state, inputs = warm_start
    drive = ActuatorMotion(np.multiply(inputs, [0.95, 1, 1]), np.array(inputs), np.array([50.0, 0, 0]))

    layout = simulator.model.layout

    def ending(steps):
        times = np.linspace(0, 600, steps + 1)
        flows = optimum.exhaust.mass_flow_kg_s * np.linspace(0.3, 1.8, steps + 1)
        exhaust = np.column_stack([flows, np.full_like(flows, optimum.exhaust.temperature_K)])
        segment = simulator.advance(state, drive, times, exhaust, np.full(steps, np.inf))
        assert segment.trip is None
        assert len(segment.states) == steps
        return layout.State(*segment.states[-1]), layout.Totals(*segment.totals[-1])

    (coarse, coarse_totals), (fine, fine_totals) = ending(1), ending(600)
    assert (
        (coarse.turbine_engaged, coarse.turbine_trips) == (fine.turbine_engaged, fine.turbine_trips) == (1, 1)
    )
    assert coarse_totals == pytest.approx(fine_totals, rel=2e-5)


@pytest.mark.parametrize("steps", [1, 7, 60])
def test_the_turbine_produces_until_the_very_threshold(simulator, optimum, warm_start, steps):
    """The reference is an unprotected turbine, whose crossing is read off a fine grid."""
    state, inputs = warm_start
    flood = np.multiply(inputs, [1.3, 1, 1])
    plant, turbine = simulator.model.plant, simulator.model.layout.Totals._fields.index("turbine_energy_J")

    def run(integrator, steps):
        times, exhaust = np.linspace(0, 60, steps + 1), np.tile(optimum.exhaust, (steps + 1, 1))
        drive = ActuatorMotion(flood, flood, np.zeros(3))
        return integrator.advance(state, drive, times, exhaust, np.full(steps, np.inf))

    free = run(Integrator(simulator.model), 600)
    superheat_K = np.array(
        [simulator.outputs(row, flood, optimum.exhaust).superheat_K for row in free.states]
    )
    threshold_K = plant.protection.trip_superheat * plant.limits.min_superheat_K
    after = np.argmax(superheat_K < threshold_K)
    around = [after, after - 1]
    produced_J = np.interp(threshold_K, superheat_K[around], free.totals[around, turbine])
    assert run(simulator, steps).totals[-1, turbine] == pytest.approx(produced_J, abs=5)


def test_withdrawing_permission_acts_at_once_and_is_no_trip(simulator, optimum, warm_start, hold):
    state, inputs = warm_start
    playback = hold(simulator, state, inputs, optimum.exhaust, 10)
    simulator.turbine_permitted = False
    assert playback.outputs().turbine_power_W == 0
    playback.advance(np.array(inputs), 20)
    simulator.turbine_permitted = True
    playback.advance(np.array(inputs), 30)

    run = playback.trajectory()
    assert (run["turbine_engaged"] == ((run["time_s"] <= 10) | (run["time_s"] > 20))).all()
    assert not run["turbine_trips"].any()
    assert run["turbine_energy_J"][-1] == pytest.approx(20 * run["turbine_power_W"][0], rel=1e-4)
    assert run["pressure_Pa"] == pytest.approx(run["pressure_Pa"][0], rel=1e-5)
    assert simulator.is_engaged(state)


def test_permission_alone_does_not_engage(drives, simulator, optimum, hold):
    plant = simulator.model.plant
    state, inputs = drives.matching_start(simulator, optimum, superheat_K=plant.limits.min_superheat_K)
    simulator.turbine_permitted = False
    playback = hold(simulator, state, inputs, optimum.exhaust, 5)
    simulator.turbine_permitted = True
    playback.advance(np.array(inputs), 20)
    assert not playback.trajectory()["turbine_engaged"][1:].any()


def test_vapour_stays_dry_however_low_the_threshold(optimum, warm_start, hold):
    simulator = FiniteVolumeSimulator(Model.of(load_plant(overrides={"protection.trip_superheat": 1e-6})))
    state, inputs = warm_start
    weak = Exhaust(0.6 * optimum.exhaust.mass_flow_kg_s, optimum.exhaust.temperature_K)
    run = hold(simulator, state, inputs, weak, 300).trajectory()
    assert run["turbine_trips"][-1] == 1
    assert run["superheat_K"][run["turbine_engaged"] == 1].min() > 0.2
