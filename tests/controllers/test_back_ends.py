import dataclasses

import numpy as np
import pytest

from nmpc_orc.codegen import compiled
from nmpc_orc.controllers.nmpc import dompc_backend, running
from nmpc_orc.controllers.nmpc.rti import backend
from nmpc_orc.controllers.nmpc.set_points import OperatingPoint, SetPoints
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.loading.controller_spec import EstimatorKind
from nmpc_orc.loop.closed_loop import Loop
from nmpc_orc.numerics.sqp.settings import SqpSettings
from nmpc_orc.optimal.problem.scaling import scaled_inputs
from nmpc_orc.optimal.steady import best_steady_state
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.support.cache import cache_folder


def studies(*names):
    return [pytest.param(name, marks=pytest.mark.study) for name in names]


@pytest.mark.parametrize("controller", ["msh", "economic", *studies("fsh", "msh-tracking", "fsh-tracking")])
def test_rti_matches_do_mpc(case_of, run_here, controller):
    limits = [{"start_s": 30, "end_s": 60, "fraction_of_steady": 0.95}]
    case = case_of("motorway", overrides={"duration_s": 80, "power_limits": limits})
    fast, reference = (run_here(case, controller, solver=solver)[0] for solver in ("rti", "do-mpc"))
    assert fast.net_power_W == pytest.approx(reference.net_power_W, rel=1e-3)
    assert (fast.feasible, fast.solver_failures, reference.solver_failures) == (reference.feasible, 0, 0)


def test_failed_solves_are_counted_and_the_pi_takes_over(case_of, run_here, monkeypatch):
    monkeypatch.setattr(dompc_backend, "_TUNING", dompc_backend.DoMpcTuning(max_iterations=1))
    case = case_of("steady", overrides={"duration_s": 30})
    (failing, run), (pi, pi_run) = run_here(case, "economic", solver="do-mpc"), run_here(case, "pi")
    assert (failing.status, failing.solver_failures) == ("completed", 15)
    assert np.array_equal(run["pump_flow_kg_s"], pi_run["pump_flow_kg_s"]) and pi.solver_failures == 0


@pytest.mark.parametrize(
    ("controller", "options"),
    [
        ("fsh", {}),
        ("economic", {"conditions": "realistic"}),
        pytest.param("msh-tracking", {"preview": "noisy"}, marks=pytest.mark.study),
        pytest.param("fsh-tracking", {"plant": "ethanol-cooled"}, marks=pytest.mark.study),
    ],
)
def test_the_traced_step_is_the_python_one_through_failures_too(
    case_of, short_limit, monkeypatch, controller, options
):
    loop, spec = Loop(case_of(short_limit, **options), 2.0, EstimatorKind.EKF), load_controller(controller)
    traced, plain = (spec.with_values({"solver": "rti"}).build() for _ in range(2))
    traced.reset(loop.context)
    monkeypatch.setattr(running, "_traced", lambda _: None)
    plain.reset(loop.context)
    while not loop.done:
        seen = loop.observe()
        if seen.time_s in (24, 26, 28, 60):
            seen = dataclasses.replace(seen, state=seen.state._replace(pressure_Pa=np.nan))
        inputs = traced.step(seen)
        assert inputs == pytest.approx(plain.step(seen), rel=1e-5)
        loop.step(np.array(inputs))
    assert traced.solver_failures == plain.solver_failures == 4 and loop.playback.trip is None


@pytest.mark.parametrize("holds_superheat", [False, True])
def test_set_points_are_the_steady_optimum_that_ipopt_finds(case_of, holds_superheat):
    loop = Loop(case_of("steady"), 2.0, EstimatorKind.EKF)
    seen, model = loop.observe(), loop.context.model
    points = SetPoints(model, Actuators(model), holds_superheat)
    points.forget()
    near = OperatingPoint(np.divide(seen.state, model.state_scale), scaled_inputs(model, seen.inputs))
    for exhaust in (seen.exhaust._make(values) for values in ((0.25, 590.0), (0.2, 620.0), (0.3, 670.0))):
        *_, found = (points.solve(seen, exhaust, 13.0, None, near) for _ in range(4))
        best = best_steady_state(model, exhaust, 3.0, 13.1 if holds_superheat else np.inf)
        assert found.inputs == pytest.approx(scaled_inputs(model, best.inputs), abs=5e-3)
    *_, found = (points.solve(seen, seen.exhaust, 13.0, 3000.0, near) for _ in range(4))
    limited = found.outputs(seen, seen.exhaust)
    assert limited.turbine_power_W == pytest.approx(3000, rel=1e-3)
    assert limited.superheat_K < 13.1 if holds_superheat else limited.outlet_temperature_K > 520


@pytest.mark.parametrize("solver", ["rti", "do-mpc"])
@pytest.mark.parametrize("pressure", [np.nan, np.inf, -1.0])
def test_a_senseless_state_falls_back_quietly(case_of, solver, pressure, capfd):
    loop = Loop(case_of("steady"), 2.0, EstimatorKind.EKF)
    controller = load_controller("economic").with_values({"solver": solver}).build()
    controller.reset(loop.context)
    seen = loop.observe()
    inputs = controller.step(dataclasses.replace(seen, state=seen.state._replace(pressure_Pa=pressure)))
    assert controller.solver_failures == 1 and np.isfinite(inputs).all()
    controller.step(seen)
    assert controller.solver_failures == 1
    assert capfd.readouterr() == ("", "")


def test_other_weights_and_parameters_take_effect_without_compiling(
    case_of, short_limit, run_here, monkeypatch
):
    base, _ = run_here(case_of(short_limit), "economic")
    assert list((cache_folder() / "code").glob("*rti_stage-*.so"))
    monkeypatch.setattr("nmpc_orc.codegen.compiled._build", lambda *_: pytest.fail("compiled again"))
    monkeypatch.setattr("nmpc_orc.codegen.tracing._trace", lambda *_: pytest.fail("traced again"))
    cautious, _ = run_here(case_of(short_limit), "economic", back_off_K=8.0)
    worn, _ = run_here(case_of(short_limit, overrides={"efficiency_factor": 0.9}), "economic")
    assert cautious.net_power_W < 0.999 * base.net_power_W
    assert worn.feasible and worn.net_power_W == pytest.approx(0.9 * base.net_power_W, rel=0.01)


def test_robust_takes_the_same_step_on_both_back_ends(case_of, run_here):
    case = case_of("steady", overrides={"duration_s": 2})
    (run, fast), (reference, slow) = (
        run_here(case, "robust", solver=solver, horizon_s=10.0) for solver in ("rti", "do-mpc")
    )
    assert run.solver_failures == reference.solver_failures == 0
    assert fast["pump_flow_kg_s"][0] == pytest.approx(slow["pump_flow_kg_s"][0], rel=0.03)


@pytest.mark.parametrize("solver", ["rti", *studies("do-mpc")])
def test_robust_keeps_superheat_through_a_drop_that_economic_does_not(case_of, run_here, solver):
    exhaust = {"time_s": [0, 60, 61], "mass_flow_kg_s": [0.28, 0.28, 0.15]}
    case = case_of("steady", overrides={"duration_s": 80, "exhaust": exhaust})
    bare = {"back_off_K": 0.0, "unrest_back_off_s": 0.0, "solver": solver}
    robust, nominal = (
        run_here(case, name, **bare, **more)[0]
        for name, more in (("robust", {"exhaust_spread": 0.5}), ("economic", {}))
    )
    assert robust.solver_failures == 0
    assert robust.feasible and not nominal.feasible


def test_a_diverging_iteration_is_counted_as_a_failure(case_of, run_here, monkeypatch):
    # Every step then counts as diverged, although it is finite and comes from a solved QP.
    monkeypatch.setattr(backend, "_SETTINGS", SqpSettings(diverged_step_norm=1e-12))
    monkeypatch.setattr(compiled, "_linked", {})
    monkeypatch.setattr(compiled, "cached", lambda _, __, compute, keep: compute())
    result, _ = run_here(case_of("steady", overrides={"duration_s": 10}), "economic")
    assert (result.solver_failures, result.status) == (5, "completed")


@pytest.mark.parametrize("controller", ["msh", "economic", *studies("fsh")])
def test_do_mpc_starts_cold_from_a_hot_thin_exhaust(case_of, run_here, controller):
    overrides = {"duration_s": 2, "exhaust": {"mass_flow_kg_s": 0.1091, "temperature_K": 712.77}}
    result, _ = run_here(case_of("steady", overrides=overrides), controller, solver="do-mpc")
    assert result.solver_failures == 0


@pytest.mark.parametrize("controller", ["msh-tracking", "fsh-tracking"])
def test_set_points_are_found_far_from_the_usual_exhaust(case_of, run_here, controller):
    exhaust = {"mass_flow_kg_s": 0.106, "temperature_K": 739}
    case = case_of("steady", overrides={"duration_s": 6, "exhaust": exhaust, "wall_capacity_J_K": 42e3})
    assert run_here(case, controller, solver="rti")[0].solver_failures == 0


def test_rti_finds_a_plan_when_a_deep_limit_ends_on_a_heavy_wall(case_of, run_here):
    exhaust = {"time_s": [0, 10, 20], "mass_flow_kg_s": [0.07, 0.07, 0.2], "temperature_K": 680}
    limits = [{"start_s": 4, "end_s": 30, "fraction_of_steady": 0.5}]
    overrides = {"duration_s": 60, "exhaust": exhaust, "power_limits": limits, "wall_capacity_J_K": 42e3}
    result, _ = run_here(case_of("steady", plant="r1233zd", overrides=overrides), "economic", solver="rti")
    assert result.solver_failures < 5 and result.violations["superheat"]["infeasible_at_s"] is None
