"""Controllers derive their back-offs from the plant and the drive, and put safety first."""

import numpy as np
import pytest

from nmpc_orc.controllers.exhaust_history import ExhaustHistory
from nmpc_orc.controllers.feed_forward import feed_forward
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.response import PUMP
from nmpc_orc.optimal.case import Case
from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.scenarios.conditions import IDEAL, REALISTIC
from nmpc_orc.scenarios.scenario import Scenario

ALL = ["msh", "fsh", "economic", "msh-tracking", "fsh-tracking", "pi", "pid"]


@pytest.mark.parametrize("plant", ["ethanol", "water"])
def test_the_linear_response_is_that_of_a_small_step_on_the_simulator(case_of, plant):
    response = feed_forward(case_of("steady", plant=plant).model).response
    point, cut_kg_s = response.point, 1e-3 * response.point.inputs.pump_flow_kg_s
    constant = Scenario("constant", np.array([0.0, 200.0]), *(np.full(2, value) for value in point.exhaust))
    playback = Case(point.model, constant, point).playback()
    playback.advance(
        np.array(point.inputs._replace(pump_flow_kg_s=point.inputs.pump_flow_kg_s - cut_kg_s)), 200.0
    )
    rows = playback.trajectory()
    time_s, step_K_s_kg = rows["time_s"], (point.outputs.superheat_K - rows["superheat_K"]) / cut_kg_s

    def weighted(within_s):
        return np.trapezoid(step_K_s_kg * np.exp(-time_s / within_s), time_s) / within_s

    assert response.gain("superheat_K", PUMP, 20.0) == pytest.approx(weighted(20.0), rel=0.03)
    assert weighted(0.85 * response.zero_time_constant_s) > 0 > weighted(1.15 * response.zero_time_constant_s)
    assert response.undershoot_K_s_kg == pytest.approx(step_K_s_kg.max(), rel=0.35)


def history_of(model, flows, conditions=IDEAL):
    history = ExhaustHistory(Context(model, 2.0, conditions))
    history.start(Exhaust(flows[0], 600.0))
    for flow in flows:
        history.update(Exhaust(flow, 600.0))
    return history


def test_the_rms_rate_leaves_out_the_sensors_noise(model):
    assert history_of(model, [0.2, 0.3] * 200).rms_rate_kg_s2 == pytest.approx(0.05, rel=0.01)
    noisy = 0.25 * (1 + 0.02 * np.random.default_rng(0).standard_normal(400))
    assert history_of(model, noisy, REALISTIC).rms_rate_kg_s2 < 0.5 * history_of(model, noisy).rms_rate_kg_s2


def test_a_peak_is_expected_to_fade_and_a_lull_to_last(model):
    leads_s = np.array([0.0, 60.0])
    peak, lull = (history_of(model, [0.25] * 100 + [last]).expected(leads_s)[0] for last in (0.4, 0.1))
    assert peak == pytest.approx([0.4, 0.25], abs=0.01) and lull == pytest.approx([0.1, 0.1])


def test_a_rise_that_ends_a_calm_lull_widens_the_back_off_at_once(model):
    _, highest = history_of(model, [0.1] * 100 + [0.16]).flows_within(7.0)
    assert highest == pytest.approx(0.16 + 7 * 0.03)


def test_the_back_off_does_not_make_the_bypass_swing(case_of, run_here):
    flows = [0.36, 0.36, 0.15, 0.15, 0.36]
    overrides = {
        "wall_capacity_J_K": 10500,
        "duration_s": 100,
        "exhaust": {"time_s": [0, 8, 10, 12, 14], "mass_flow_kg_s": flows, "temperature_K": 720},
        "power_limits": [{"start_s": 20, "end_s": 100, "fraction_of_steady": 0.75}],
    }
    case = case_of("steady", plant="r1233zd", conditions="realistic", overrides=overrides)
    result, rows = run_here(case, "economic")
    assert result.feasible and np.ptp(rows["bypass_valve"][rows["time_s"] > 60]) < 0.15


@pytest.mark.parametrize("controller", ["fsh", "economic"])
def test_a_fall_to_idle_does_not_flood_a_light_evaporator(case_of, run_here, controller):
    exhaust = {"time_s": [0, 20, 22], "mass_flow_kg_s": [0.3, 0.3, 0.06], "temperature_K": 720}
    overrides = {"wall_capacity_J_K": 10500, "duration_s": 50, "exhaust": exhaust}
    assert run_here(case_of("steady", plant="cyclopentane", overrides=overrides), controller)[0].feasible


@pytest.mark.parametrize("controller", ALL)
@pytest.mark.parametrize(("level", "end_s"), [(0.3, 38), (0.1, 70)])
def test_no_safety_limit_is_given_up_for_a_power_limit(case_of, run_here, controller, level, end_s):
    limits = [{"start_s": 30, "end_s": end_s, "fraction_of_steady": level}]
    result, _ = run_here(case_of("steady", overrides={"duration_s": 100, "power_limits": limits}), controller)
    broken = {
        name for name, violation in result.violations.items() if violation["infeasible_at_s"] is not None
    }
    assert result.status == "completed" and broken == ({"power"} if end_s > 40 else set())


@pytest.mark.parametrize("controller", ["pi", "fsh", "economic"])
def test_a_cut_for_power_does_not_overheat_a_light_evaporator(case_of, run_here, controller):
    overrides = {
        "wall_capacity_J_K": 10500,
        "duration_s": 90,
        "exhaust": {"time_s": [0, 25, 30], "mass_flow_kg_s": [0.2, 0.2, 0.38], "temperature_K": 720},
        "power_limits": [{"start_s": 45, "end_s": 75, "power_W": 4800}],
    }
    result, _ = run_here(case_of("steady", conditions="realistic", overrides=overrides), controller)
    assert result.violations["outlet_temperature"]["infeasible_at_s"] is None


@pytest.mark.parametrize("controller", ALL[:-1])
@pytest.mark.parametrize("wall_J_K", [10500, 42000])
def test_water_is_held_with_a_light_and_a_heavy_wall(case_of, run_here, controller, wall_J_K):
    limits = [{"start_s": 130, "end_s": 160, "fraction_of_steady": 0.85}]
    overrides = {"wall_capacity_J_K": wall_J_K, "duration_s": 180, "power_limits": limits}
    result, _ = run_here(case_of("steady", plant="water", overrides=overrides), controller)
    assert result.feasible and result.solver_failures == 0


def test_a_slow_plant_gets_a_longer_horizon_unless_one_is_stated(case_of, run_here):
    heavy, usual = (
        case_of("steady", plant=plant, overrides={"duration_s": 4, "wall_capacity_J_K": wall_J_K})
        for plant, wall_J_K in (("water", 42000), ("ethanol", 21000))
    )
    assert run_here(heavy, "fsh")[0].horizon_s > run_here(usual, "fsh")[0].horizon_s == 30
    assert run_here(heavy, "fsh", horizon_s=30)[0].horizon_s == 30


def test_pid_does_not_read_the_exhaust_and_pi_does(case_of, run_here):
    def flows(controller, bias):
        sensors = {"conditions.sensors.exhaust_mass_flow.bias": bias}
        return run_here(case_of("motorway", overrides={"duration_s": 40} | sensors), controller)[1][PUMP]

    assert np.array_equal(flows("pid", 0.0), flows("pid", 0.3))
    assert not np.allclose(flows("pi", 0.0), flows("pi", 0.3))
