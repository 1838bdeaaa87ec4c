"""Closed loops on plants with a volumetric expander. The tests marked `study` each compile much."""

import numpy as np
import pytest

import nmpc_orc

PISTON = {"plant": "ethanol-piston"}
OTHERS = ["msh", "fsh", "msh-tracking", "fsh-tracking", "robust"]


@pytest.mark.parametrize(
    "controller", ["pi", "pid", "economic", *(pytest.param(name, marks=pytest.mark.study) for name in OTHERS)]
)
def test_a_power_limit_is_met_by_slowing_down(case_of, run_here, short_limit, controller):
    case = case_of(short_limit, **PISTON)
    run, trajectory = run_here(case, controller)
    assert (run.feasible, run.solver_failures) == (True, 0), run.message
    assert 0.85 < run.net_power_W / case.start.outputs.net_power_W < 1
    before, limited = np.searchsorted(trajectory["time_s"], [19, 49])
    assert trajectory["turbine_speed_rpm"][limited] < 0.9 * trajectory["turbine_speed_rpm"][before]
    assert trajectory["pressure_Pa"][limited] > trajectory["pressure_Pa"][before]
    # The grace period is not used to race the machine.
    assert trajectory["turbine_power_W"][before:limited].max() < 1.1 * case.start.outputs.turbine_power_W


def test_the_pressure_loop_settles_at_nearly_the_best_steady_power(case_of, run_here):
    case = case_of("steady", **PISTON, overrides={"duration_s": 400})
    run, trajectory = run_here(case, "pi")
    assert run.feasible
    assert np.ptp(trajectory["pressure_Pa"][-200:]) < 0.01e5
    assert trajectory["net_power_W"][-1] == pytest.approx(case.start.outputs.net_power_W, rel=0.015)


def test_the_horizon_outlasts_the_inverse_response_to_the_speed(case_of, run_here, tmp_path):
    """With a horizon of 30 s, the NMPC holds the superheat by slowing down at a low load, and floods the evaporator."""
    (path := tmp_path / "weak.toml").write_text(
        "duration_s = 400\n[exhaust]\ntime_s = [0, 20, 30, 400]\n"
        "mass_flow_kg_s = [0.15, 0.15, 0.062, 0.062]\ntemperature_K = [570, 570, 560, 560]\n"
    )
    case = case_of(path, **PISTON, simulator="moving-boundary")
    run, _ = run_here(case, "economic")
    assert run.feasible and run.horizon_s > 80
    assert not run_here(case, "economic", horizon_s=30)[0].feasible


def test_the_supervisor_engages_the_expander_without_a_jump_in_flow(case_of, run_here):
    run, trajectory = run_here(case_of("cold-start", **PISTON), "pi")
    assert (run.feasible, run.turbine_starts, run.turbine_trips) == (True, 1, 0), run.message
    first = np.argmax(trajectory["turbine_engaged"])
    before, after = trajectory["outlet_flow_kg_s"][[first - 1, first]]
    assert after == pytest.approx(before, rel=0.05)
    mass_kg, heat_J = (
        trajectory[name][-1] - trajectory[name][0] for name in ("fluid_mass_kg", "stored_heat_J")
    )
    assert mass_kg == pytest.approx(trajectory["mass_in_kg"][-1] - trajectory["mass_out_kg"][-1], abs=2e-3)
    given_J, lost_J, taken_J = (
        trajectory[name][-1] for name in ("exhaust_heat_J", "ambient_loss_J", "fluid_heat_J")
    )
    assert heat_J == pytest.approx(given_J - lost_J - taken_J, abs=1e-3 * given_J)


@pytest.mark.study
def test_ignoring_a_mild_limit_is_shown_to_be_avoidable(short_limit):
    class Idle:
        def step(self, observation):
            return observation.inputs

    results = nmpc_orc.compare(short_limit, Idle(), bound=False, **PISTON)
    witness = results.folder / results.runs[0].violations["power"]["avoided_in"]
    power_W = nmpc_orc.simulate(witness, **PISTON).to_pandas().turbine_power_W
    assert power_W.loc[30:49.9].max() < 1.02 * 0.85 * power_W.iloc[0]


def test_the_gymnasium_environment_gives_more_power_at_first_for_more_speed():
    pytest.importorskip("gymnasium")
    rewards = []
    for speed in -0.3, 0.3:
        environment = nmpc_orc.make_env("steady", **PISTON)
        environment.reset(seed=0)
        rewards.append(environment.step(np.array([0.3, speed, 1], dtype=np.float32))[1])
    assert 0 < 1.2 * rewards[0] < rewards[1]


@pytest.mark.study
@pytest.mark.parametrize("plant", ["ethanol-piston", "r245fa-scroll"])
def test_the_bound_and_the_plan_lie_just_above_the_runs(plant):
    for scenario, share in ("power-limit", "fraction_of_bound"), ("cold-start", "fraction_of_plan"):
        for run in nmpc_orc.compare(scenario, ["economic", "pi"], plant=plant, solver="rti").runs:
            assert run.feasible and 0.9 < getattr(run, share) < 1


@pytest.mark.study
def test_both_back_ends_make_the_same_power(case_of, run_here, short_limit):
    case = case_of(short_limit, **PISTON)
    rti, do_mpc = (run_here(case, "economic", solver=solver)[0] for solver in ("rti", "do-mpc"))
    assert do_mpc.feasible and do_mpc.net_power_W == pytest.approx(rti.net_power_W, rel=2e-3)
