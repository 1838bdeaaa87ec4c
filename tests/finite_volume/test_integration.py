"""The finite-volume simulator's Rosenbrock method against CVODES, on the same equations."""

import numpy as np
import pytest

from nmpc_orc.plant.actuators import Actuators, ActuatorTable
from nmpc_orc.plant.simulators.integrator import Integrator
from nmpc_orc.scenarios.playback import Playback
from nmpc_orc.scenarios.scenario import PowerLimit, Scenario


def both_runs(simulator, scenario, state, inputs, pump_shares):
    """Give the pump a share of its flow every 2 s, on the simulator and on CVODES with a tight tolerance."""
    actuators = Actuators(simulator.model, ActuatorTable(pump_lag_s=0.5))
    commands = np.array([np.multiply(inputs, [share, 1, 1]) for share in pump_shares])
    return (
        Playback(integrator, scenario, state, inputs, actuators).replay(scenario.sample_times(2.0), commands)
        for integrator in (simulator, Integrator(simulator.model, 1e-9))
    )


def test_power_under_a_jumping_pump_and_a_power_limit(simulator, optimum, warm_start):
    random = np.random.default_rng(0)
    flows = optimum.exhaust.mass_flow_kg_s * random.uniform(0.7, 1.4, 61)
    limit = PowerLimit(20.1, 40, 0.98 * optimum.outputs.turbine_power_W)
    scenario = Scenario("jumps", np.arange(61.0), flows, np.full(61, optimum.exhaust.temperature_K), (limit,))
    ours, tight = both_runs(simulator, scenario, *warm_start, random.uniform(0.8, 1.1, 30))
    assert ours.trajectory()["turbine_engaged"].all()
    assert ours.totals == pytest.approx(tight.totals, rel=2e-5)


def test_boiling_dry_and_refilling_a_hot_wall(simulator, optimum, warm_start):
    state, inputs = warm_start
    state = simulator.model.layout.State(*state)._replace(turbine_engaged=0)
    simulator.turbine_permitted = False
    scenario = Scenario("refill", np.array([0, 160.0]), *(np.full(2, value) for value in optimum.exhaust))
    ours, tight = (
        run.trajectory() for run in both_runs(simulator, scenario, state, inputs, [0] * 50 + [1.5] * 30)
    )
    assert ours["fluid_mass_kg"].min() < 0.01 * ours["fluid_mass_kg"][0]
    assert ours["pressure_Pa"] == pytest.approx(tight["pressure_Pa"], rel=5e-4)
    assert ours["outlet_temperature_K"] == pytest.approx(tight["outlet_temperature_K"], abs=0.1)


def test_the_edge_of_the_property_fits_ends_the_run_at_the_same_time(simulator, warm_start):
    state, inputs = warm_start
    state = simulator.model.layout.State(*state)._replace(turbine_engaged=0)
    simulator.turbine_permitted = False
    scenario = Scenario("furnace", np.array([0, 100.0]), np.full(2, 0.5), np.full(2, 1300.0))
    ours, tight = both_runs(simulator, scenario, state, inputs, [0] * 50)
    assert (
        ours.trip.cause
        == tight.trip.cause
        == "the fluid's temperature rose above the range of the property fits"
    )
    assert ours.trip.time_s == pytest.approx(tight.trip.time_s, abs=0.05)
    assert ours.time_s <= ours.trip.time_s < ours.time_s + 0.25
