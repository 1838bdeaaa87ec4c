"""Drives that begin without the heat for a steady state."""

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.scenarios.scenario import Scenario


def drive(folder, lull_s, limit=""):
    path = folder / "lull.toml"
    path.write_text(
        f"[exhaust]\ntime_s = [0, {lull_s}, {lull_s + 2}, 90]\n"
        f"mass_flow_kg_s = [0.08, 0.08, 0.3, 0.3]\ntemperature_K = [590, 590, 590, 590]\n{limit}"
    )
    return path


# 3 s at the low flow, a ramp of 2 s, and 25 s at the high one.
AFTER_A_GEAR_SHIFT = ((3 * 0.08 + 2 * 0.19 + 25 * 0.3) / 30, 590)


def test_a_gear_shift_starts_from_the_mean_exhaust_and_says_so(tmp_path):
    results = nmpc_orc.compare(drive(tmp_path, 3), ["pi", "fsh"], solver="rti")
    [note] = results.notes
    assert "mean exhaust of the first 30 s (0.271 kg/s at 590 K)" in note
    expected = nmpc_orc.steady_state(*AFTER_A_GEAR_SHIFT).state.pressure_Pa
    for result in (results.bound, *results.runs):
        assert results.trajectory(result)["pressure_Pa"][0] == pytest.approx(expected, rel=1e-5)
    assert all(run.feasible and 0.9 < run.fraction_of_bound < 1 for run in results.runs)


@pytest.mark.parametrize("simulator", ["moving-boundary", "finite-volume"])
def test_a_relative_limit_refers_to_that_mean(tmp_path, simulator):
    limit = "[[power_limits]]\nstart_s = 60\nend_s = 80\nfraction_of_steady = 0.9\n"
    results = nmpc_orc.compare(drive(tmp_path, 3, limit), "pi", bound=False, simulator=simulator)
    steady_W = nmpc_orc.steady_state(*AFTER_A_GEAR_SHIFT).outputs.turbine_power_W
    assert np.nanmax(results.trajectory(results.runs[0])["power_limit_W"]) == pytest.approx(
        0.9 * steady_W, rel=1e-5
    )
    assert any("starts cold" in note for note in results.notes) == (simulator == "finite-volume")


def test_an_idle_is_refused_on_the_moving_boundary_simulator_with_the_window_to_use(tmp_path):
    with pytest.raises(
        nmpc_orc.InputError, match=r"too little heat.*nor for the mean exhaust.*finite-volume"
    ):
        nmpc_orc.compare(drive(tmp_path, 40), "pi", simulator="moving-boundary")


def test_the_mean_exhaust_brings_the_same_mass_and_heat():
    ramp = Scenario("ramp", np.array([0.0, 10]), np.array([0.0, 0.4]), np.array([300.0, 600]))
    assert ramp.mean_exhaust(30) == pytest.approx((0.2, 500), rel=1e-5)
    assert Scenario("off", ramp.time_s, np.zeros(2), ramp.temperature_K).mean_exhaust(30) == pytest.approx(
        (0, 450)
    )


def test_a_reference_exhaust_without_a_steady_state_is_named_and_infeasible():
    reference = {"steady_reference": {"mass_flow_kg_s": 0.02, "temperature_K": 400}}
    bound = nmpc_orc.optimize("power-limit", overrides=reference).bound
    assert bound.status == "infeasible" and "In steady_reference" in bound.message
