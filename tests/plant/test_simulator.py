"""The moving-boundary simulator: conservation, accuracy, trips and actuators."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from nmpc_orc.optimal.case import make_case
from nmpc_orc.plant.actuators import Actuators, ActuatorTable
from nmpc_orc.plant.components.exhaust_side import heat_into_wall
from nmpc_orc.plant.components.variables import Variables
from nmpc_orc.plant.layout import STANDARD
from nmpc_orc.plant.signals import Inputs
from nmpc_orc.scenarios.conditions import Conditions
from nmpc_orc.scenarios.scenario import PowerLimit, Scenario

GUSTY = Scenario(
    "gusty",
    np.array([0, 7.3, 20, 31.1, 60]),
    np.array([0.28, 0.4, 0.2, 0.3, 0.25]),
    np.array([580, 600, 610, 590, 620.0]),
)


@pytest.fixture(scope="module")
def case(model):
    return make_case(model, GUSTY, Conditions(start_margin_K=15))


@pytest.fixture(scope="module")
def moves(case):
    factors = np.random.default_rng(0).uniform([0.75, 0.95, 0.8], [1.05, 1.05, 1], (12, 3))
    return np.linspace(0, 60, 13), factors * case.start.inputs


def test_mass_and_energy_close_over_a_transient(case, moves):
    run = case.playback().replay(*moves).trajectory()
    mass, heat = run["fluid_mass_kg"], run["stored_heat_J"]
    assert np.ptp(mass) > 0.02 * mass[0] and np.ptp(heat) > 0.02 * run["exhaust_heat_J"][-1]
    mass_error = mass - mass[0] - (run["mass_in_kg"] - run["mass_out_kg"])
    heat_error = heat - heat[0] - (run["exhaust_heat_J"] - run["ambient_loss_J"] - run["fluid_heat_J"])
    assert np.abs(mass_error).max() < 1e-5 * mass[0]
    assert np.abs(heat_error).max() < 1e-5 * run["exhaust_heat_J"][-1]


def test_agrees_with_another_integrator_also_under_actuator_lag(model):
    case = make_case(model, GUSTY, Conditions(actuators=ActuatorTable(pump_lag_s=1.5), start_margin_K=15))
    start, command = case.start.inputs, case.start.inputs._replace(pump_flow_kg_s=0.03)

    def rates(time_s, state):
        flow = command[0] + (start[0] - command[0]) * np.exp(-time_s / 1.5)
        return model.evaluate(
            STANDARD.State(*state), Inputs(flow, *command[1:]), GUSTY.exhaust_at(time_s)
        ).rates

    tolerance = 1e-8 * np.array(model.state_scale)
    reference = solve_ivp(rates, (0, 10), case.start.state, "LSODA", rtol=1e-8, atol=tolerance).y[:, -1]
    assert case.playback().replay(np.array([0, 3, 10]), [command, command]).state == pytest.approx(
        reference, rel=1e-5
    )


def test_power_above_the_limit_does_not_count(model):
    limits = (PowerLimit(3.1, 7.7, 1000.0),)
    case = make_case(
        model, Scenario("flat", np.array([0, 10.0]), np.full(2, 0.28), np.full(2, 580.0), limits)
    )
    run, out = case.playback().replay(np.array([0, 10]), [case.start.inputs]).trajectory(), case.start.outputs
    assert run["net_energy_J"][-1] == pytest.approx(
        5.4 * out.turbine_power_W + 4600 - 10 * out.pump_power_W, rel=1e-6
    )
    assert np.diff(run["time_s"]).max() <= 0.5


@pytest.mark.parametrize(
    ("inputs", "exhaust_K", "cause"),
    [
        ((0.0508, 1e5, 0.05), 580.0, "vapour zone vanished"),
        ((0.025, 1e5, 1.0), 900.0, "temperature rose above"),
    ],
)
def test_leaving_the_range_trips_with_time_and_cause(model, inputs, exhaust_K, cause):
    scenario = Scenario("s", np.array([0, 1, 300.0]), np.full(3, 0.28), np.array([580, exhaust_K, exhaust_K]))
    playback = make_case(model, scenario).playback().replay(np.array([0, 300]), [inputs])
    assert cause in playback.trip.cause
    assert playback.time_s <= playback.trip.time_s <= playback.time_s + 0.25
    assert all(
        np.isfinite(column).all() for name, column in playback.trajectory().items() if name != "power_limit_W"
    )


def test_exhaust_side_has_the_limits_of_a_heat_exchanger(model):
    evaporator = model.plant.evaporator

    def heat_W(flow, lengths):
        v = Variables(
            plant=model.plant, bypass_valve=1.0, exhaust_mass_flow_kg_s=flow, exhaust_temperature_K=600.0
        )
        return heat_into_wall(v, lengths, [450.0] * len(lengths))[1]["exhaust_heat_W"]

    whole = heat_W(0.28, [1.0])
    capacity = 0.28 * evaporator.exhaust_heat_capacity_J_kg_K
    assert heat_W(0.28, [0.2, 0.5, 0.3]) == pytest.approx(whole)
    assert whole == pytest.approx(
        capacity * 150 * (1 - np.exp(-evaporator.exhaust_conductance_W_K / capacity))
    )
    assert heat_W(0.0, [1.0]) == pytest.approx(0, abs=1e-3)


def test_rate_limit_bounds_the_mean_rate_over_a_sample(model):
    actuators = Actuators(model, ActuatorTable(pump_lag_s=1.0, pump_rate_per_s=0.1))
    low, high = model.input_bounds
    command = actuators.rate_limited(high, low, 2.0)
    reached = command + (low - command) * actuators.remaining(2.0)
    assert (reached - low) / (high - low) == pytest.approx([0.2, 1, 1])


def test_an_integrator_failure_is_a_silent_trip_and_leaves_the_simulator_usable(case, capfd):
    playback, fresh = case.playback(), case.playback()
    playback.state[-1] = np.nan
    playback.advance(playback.positions, 2.0)
    assert playback.trip.time_s == 0 and "could not go on" in playback.trip.cause
    assert capfd.readouterr() == ("", "")
    playback.restart(0.0, fresh.state, fresh.positions)
    for run in playback, fresh:
        run.advance(run.positions, 2.0)
    assert playback.trip is None and np.array_equal(playback.state, fresh.state)
