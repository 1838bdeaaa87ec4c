import math

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI

from nmpc_orc.controllers.estimation.wall_model import CellState, Saturation, stepped_cells
from nmpc_orc.plant.fluid_fitting.wide_fit import fitted_wide_fluid

STOP_AND_GO = {
    "cold_start": True,
    "duration_s": 700,
    "exhaust": {
        "time_s": [0, 200, 204, 260, 480, 484, 540],
        "mass_flow_kg_s": [0.28, 0.28, 0.05, 0.05, 0.05, 0.28, 0.28],
        "temperature_K": [590, 590, 590, 480, 480, 480, 590],
    },
}


@pytest.fixture(scope="module")
def saturation(model):
    return Saturation.at(fitted_wide_fluid(model.plant), 10e5)


def test_the_heat_capacities_give_coolprop_s_temperatures(saturation):
    dew_J_kg = PropsSI("H", "P", 10e5, "Q", 1, "Ethanol")
    for excess_J_kg, tolerance_K in [(60e3, 1), (-300e3, 0.1), (-900e3, 8)]:
        expected_K = PropsSI("T", "P", 10e5, "H", dew_J_kg + excess_J_kg, "Ethanol")
        found_K = saturation.temperature_at(saturation.dew_J_kg + excess_J_kg)
        assert found_K == pytest.approx(expected_K, abs=tolerance_K)


@pytest.mark.parametrize("step_s", [0.1, 1.0, 30.0])
def test_a_step_conserves_energy_and_never_overshoots_the_wall(model, saturation, step_s):
    evaporator, rng = model.plant.evaporator, np.random.default_rng(0)

    def energy_J(cells):
        return sum(evaporator.wall_capacity_J_K / 8 * c.wall_K + c.mass_kg * c.enthalpy_J_kg for c in cells)

    for _ in range(200):
        before = [CellState(*rng.uniform([350, 0, 1e-3], [600, 1.3e6, 0.2])) for _ in range(8)]
        flow_kg_s = rng.choice([0, rng.uniform(0, 0.05)])
        after = stepped_cells(evaporator, saturation, before, flow_kg_s, 0.0, step_s)
        left_kg = flow_kg_s * step_s + sum(c.mass_kg for c in before) - sum(c.mass_kg for c in after)
        assert left_kg > -1e-12
        assert energy_J(before) - energy_J(after) == pytest.approx(
            left_kg * after[-1].enthalpy_J_kg, abs=1e-3
        )
        hottest_K = max(max(c.wall_K, saturation.temperature_at(c.enthalpy_J_kg)) for c in before)
        assert max(saturation.temperature_at(c.enthalpy_J_kg) for c in after) <= hottest_K + 1e-6


def test_a_wall_at_one_temperature_heats_the_flow_as_the_textbook_s_three_zones_do(model, saturation):
    evaporator, wall_K, flow_kg_s = model.plant.evaporator, 470.0, 0.03
    cells = [CellState(wall_K, saturation.dew_J_kg, 1e-4)] * 100
    for _ in range(400):
        cells = stepped_cells(evaporator, saturation, cells, flow_kg_s, 0.0, 0.05)
        cells = [cell._replace(wall_K=wall_K) for cell in cells]

    above_boiling_K = wall_K - saturation.temperature_K
    liquid_W_K, vapour_W_K = flow_kg_s * saturation.liquid_J_kg_K, flow_kg_s * saturation.vapour_J_kg_K
    liquid_length = (
        liquid_W_K
        / evaporator.liquid_conductance_W_K
        * math.log((wall_K - saturation.temperature_at(0.0)) / above_boiling_K)
    )
    latent_W = flow_kg_s * (saturation.dew_J_kg - saturation.bubble_J_kg)
    vapour_length = 1 - liquid_length - latent_W / (evaporator.two_phase_conductance_W_K * above_boiling_K)
    expected_K = wall_K - above_boiling_K * math.exp(
        -evaporator.vapour_conductance_W_K * vapour_length / vapour_W_K
    )
    assert saturation.temperature_at(cells[-1].enthalpy_J_kg) == pytest.approx(expected_K, abs=0.1)


@pytest.mark.parametrize(("conditions", "wall_K", "mass_kg"), [("ideal", 2.5, 0.08), ("realistic", 8, 0.15)])
def test_the_estimate_follows_the_simulator_through_every_mode(
    case_of, run_here, conditions, wall_K, mass_kg
):
    _, run = run_here(case_of("steady", overrides=STOP_AND_GO, conditions=conditions), "pi")
    mean_wall_K = np.mean([run[f"cell_{number}_wall_K"] for number in range(1, 21)], axis=0)
    assert np.ptp(mean_wall_K) > 120 and np.ptp(run["fluid_mass_kg"]) > 1.4
    for state in range(5):
        rows = run["supervisor_state"] == state
        assert rows.any()
        assert np.sqrt(np.mean((run["estimated_mean_wall_K"] - mean_wall_K)[rows] ** 2)) < wall_K
        assert np.sqrt(np.mean((run["estimated_fluid_mass_kg"] - run["fluid_mass_kg"])[rows] ** 2)) < mass_kg
