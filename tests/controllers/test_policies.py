import numpy as np
import pytest

from nmpc_orc.controllers.nmpc import controller as nmpc
from nmpc_orc.controllers.nmpc import running
from nmpc_orc.controllers.nmpc.horizon import interval_lengths
from nmpc_orc.plant.signals import Inputs


def during(run, column, start_s, end_s):
    return run[column][(run["time_s"] >= start_s) & (run["time_s"] < end_s)]


@pytest.fixture(scope="module")
def power_limit(case_of):
    return case_of("power-limit")


@pytest.mark.parametrize("controller", ["msh", "msh-tracking"])
def test_msh_keeps_superheat_and_speed_and_uses_the_bypass(power_limit, run_here, controller):
    result, run = run_here(power_limit, controller)
    assert result.feasible
    unconstrained_K = during(run, "superheat_K", 150, 200).mean()
    # That is the minimum of 10 K, and the margin for a lift-off.
    assert unconstrained_K < 15 and during(run, "superheat_K", 240, 400) == pytest.approx(
        unconstrained_K, abs=0.5
    )
    assert during(run, "bypass_valve", 240, 400).max() < 0.9
    assert during(run, "turbine_speed_rpm", 260, 400) == pytest.approx(run["turbine_speed_rpm"][0], rel=0.07)


@pytest.mark.parametrize("controller", ["fsh", "fsh-tracking", "economic", "pi"])
def test_flexible_controllers_track_the_limit_and_store_heat(power_limit, run_here, controller):
    result, run = run_here(power_limit, controller)
    assert result.feasible and result.solver_failures == 0
    end_s = 330 if controller == "pi" else 400  # then its temperature override takes over
    share = during(run, "turbine_power_W", 260, end_s) / during(run, "power_limit_W", 260, end_s)
    assert share == pytest.approx(1, abs=0.03)
    assert during(run, "bypass_valve", 260, 320).min() > (0.9 if controller == "pi" else 0.99)
    assert during(run, "superheat_K", 380, 400).min() > 80
    assert during(run, "turbine_power_W", 415, 440).min() > run["turbine_power_W"][0]


def test_fsh_returns_to_minimal_superheat_under_a_limit_that_does_not_bind(case_of, run_here):
    limits = [{"start_s": 0, "end_s": 200, "fraction_of_steady": 2}]
    _, run = run_here(case_of("steady", overrides={"power_limits": limits}), "fsh")
    _, minimal = run_here(case_of("steady"), "msh")
    assert run["superheat_K"][-1] == pytest.approx(minimal["superheat_K"][-1], abs=0.3)


@pytest.mark.parametrize("controller", ["msh", "fsh", "economic", "pi"])
def test_an_announced_limit_is_met_from_its_first_instant(case_of, short_limit, run_here, controller):
    case = case_of(short_limit, preview="perfect", overrides={"power_limits.1.start_s": 30})
    result, _ = run_here(case, controller)
    assert result.feasible


@pytest.mark.parametrize("conditions", ["ideal", "realistic"])
@pytest.mark.parametrize("controller", ["fsh", "pi"])
def test_without_preview_the_future_changes_no_earlier_input(case_of, run_here, controller, conditions):
    def inputs(preview, later_flow, limits):
        exhaust = {"time_s": [0, 40, 41], "mass_flow_kg_s": [0.28, 0.3, later_flow]}
        overrides = {"duration_s": 80, "exhaust": exhaust, "power_limits": limits}
        _, run = run_here(
            case_of("steady", overrides=overrides, preview=preview, conditions=conditions), controller
        )
        return np.array([during(run, name, 0, 42) for name in Inputs._fields])

    other_future = (0.22, [{"start_s": 44, "end_s": 70, "power_W": 3000}])
    assert np.array_equal(inputs("none", 0.3, []), inputs("none", *other_future))
    assert not np.allclose(inputs("perfect", 0.3, []), inputs("perfect", *other_future))


@pytest.mark.parametrize("sample_time_s", [0.5, 1.0, 3.0])
def test_other_sample_times_work(case_of, short_limit, run_here, sample_time_s):
    result, _ = run_here(case_of(short_limit), "fsh", sample_time_s=sample_time_s)
    assert result.feasible and result.solver_failures == 0


def test_a_growing_grid_covers_a_long_horizon_with_few_intervals(case_of, run_here):
    lengths = interval_lengths(120, 2, 1.25)
    assert len(lengths) < 25 and lengths[0] == 2 and lengths.sum() == pytest.approx(120, rel=0.12)
    case = case_of("motorway", overrides={"duration_s": 200})
    uniform, growing = (
        run_here(case, "economic", horizon_s=120, grid_growth=growth)[0] for growth in (1, 1.25)
    )
    assert growing.feasible and growing.net_power_W == pytest.approx(uniform.net_power_W, rel=3e-3)


@pytest.mark.parametrize("controller", ["msh-tracking", "fsh-tracking"])
def test_tracking_has_no_economic_term(case_of, short_limit, run_here, monkeypatch, controller):
    monkeypatch.setattr(running, "_traced", lambda _: None)  # the same lines, as Python
    seen, original = [], nmpc.interval_data
    monkeypatch.setattr(nmpc, "interval_data", lambda *given: seen.append(given[4]) or original(*given))
    result, _ = run_here(case_of(short_limit), controller, stored_heat_value=0.05)
    assert result.feasible and {(weights.net_power, weights.stored_heat) for weights in seen} == {(0, 0)}
