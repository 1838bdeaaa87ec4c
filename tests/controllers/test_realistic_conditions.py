import numpy as np
import pytest

from nmpc_orc.loading.controller_spec import EstimatorKind
from nmpc_orc.loop.closed_loop import Loop
from nmpc_orc.plant.layout import STANDARD
from nmpc_orc.scenarios.conditions import ForecastErrors
from nmpc_orc.scenarios.forecast import NoisyForecast, correlated_noise


@pytest.mark.parametrize("estimator", ["ekf", "mhe"])
def test_estimates_follow_the_true_superheat_within_their_stated_uncertainty(case_of, run_here, estimator):
    case = case_of("motorway", 1, conditions="realistic", overrides={"duration_s": 120})
    result, run = run_here(case, "fsh", estimator=estimator)
    error = run["estimated_superheat_K"] - run["superheat_K"]
    assert result.feasible and result.estimator_failures == 0
    assert np.sqrt(np.nanmean(error**2)) < 0.8
    assert np.nanmax(np.abs(error) / run["estimated_superheat_deviation_K"]) < 4
    assert np.nanmean(np.abs(run["estimated_two_phase_wall_K"] - run["two_phase_wall_K"])) < 3


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_constant_mismatch_leaves_no_steady_offset(case_of, run_here, seed):
    limits = [{"start_s": 20, "end_s": 600, "fraction_of_steady": 0.9}]
    overrides = {"conditions.mismatch": True, "duration_s": 500, "power_limits": limits}
    # With a preview, the set-point is a plain parameter, and does not depend on the wrong model.
    result, run = run_here(
        case_of("steady", seed, overrides=overrides, preview="perfect"), "msh", uncertainty_back_off=0.0
    )
    assert max(abs(factor - 1) for factor in result.model_errors.values()) > 0.05
    assert run["superheat_K"][-1] == pytest.approx(10 + result.parameters["preview_back_off_K"], abs=0.15)
    assert run["turbine_power_W"][-1] == pytest.approx(run["power_limit_W"][-1], rel=2e-3)


def test_the_seed_decides_everything(case_of, short_limit, run_here):
    def power(seed):
        return run_here(case_of(short_limit, seed, conditions="realistic", preview="noisy"), "fsh")[
            0
        ].net_power_W

    assert power(0) == power(0) != power(1)


def test_a_command_acts_one_sample_late_at_a_limited_rate(case_of):
    case = case_of("steady", conditions="realistic")
    loop, (low, high) = Loop(case, 2.0, EstimatorKind.EKF), case.model.input_bounds
    start = loop.playback.positions
    assert case.start.outputs.superheat_K == pytest.approx(20, abs=1e-3)
    loop.step(low)
    assert loop.playback.positions == pytest.approx(start)
    loop.step(low)
    assert (start - loop.playback.positions)[0] / (high - low)[0] == pytest.approx(2 * 0.2)


def test_sensors_have_the_stated_noise_bias_and_dropouts(case_of):
    sensors = {"outlet_temperature": {"noise": 0.3, "bias": 2.0, "dropout": 0.2}}
    case = case_of("steady", overrides={"conditions.sensors": sensors})
    instruments = Loop(case, 2.0, EstimatorKind.EKF).observer._instruments
    readings = np.array([instruments.read() for _ in range(3000)])
    errors = readings[:, 1] - case.start.outputs.outlet_temperature_K
    assert np.isnan(errors).mean() == pytest.approx(0.2, abs=0.03)
    assert np.nanstd(errors) == pytest.approx(0.3, rel=0.06)
    assert 0.02 < abs(np.nanmean(errors)) <= 2.02
    assert np.ptp(readings[:, 0]) == 0


def test_a_sensor_lags_a_ramp_by_its_time_constant(case_of):
    exhaust = {"time_s": [0, 100], "temperature_K": [580, 680]}
    overrides = {"exhaust": exhaust, "conditions.sensors.exhaust_temperature.lag_s": 3}
    loop = Loop(case_of("steady", overrides=overrides), 2.0, EstimatorKind.EKF)
    for _ in range(15):
        loop.step(loop.playback.positions)
    assert loop.observe().exhaust.temperature_K == pytest.approx(580 + 30 - 3, abs=1e-3)


def test_forecast_errors_grow_with_lead_and_are_correlated(case_of):
    scenario, rng = case_of("steady").scenario, np.random.default_rng(0)
    noise = np.array([correlated_noise(rng, 40_000, 20.0) for _ in range(2)])
    leads = np.array([0, 7.5, 28, 30])
    flows = np.array(
        [NoisyForecast(scenario, t, ForecastErrors(), noise).exhaust(leads)[0] for t in range(0, 39_000, 20)]
    )
    assert flows.std(axis=0)[[0, 1, 3]] / 0.2814 == pytest.approx([0, 0.075, 0.15], rel=0.1, abs=1e-9)
    assert np.corrcoef(flows[:, 2], flows[:, 3])[0, 1] == pytest.approx(np.exp(-2 / 20), abs=0.03)


def test_unmodelled_errors_come_on_top_of_the_realistic_ones(case_of, short_limit, run_here):
    realistic, unmodelled = (
        run_here(case_of(short_limit, 3, conditions=kind), "fsh")[0] for kind in ("realistic", "unmodelled")
    )
    more = unmodelled.model_errors.keys() - realistic.model_errors.keys()
    assert realistic.model_errors.items() < unmodelled.model_errors.items()
    assert len(more) == 6 and not more & {parameter.key for parameter in STANDARD.estimated_parameters}
    assert unmodelled.feasible and unmodelled.net_power_W != realistic.net_power_W
