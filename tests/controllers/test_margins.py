"""The superheat's margin and the pump's moves: at a start, a hand-over and a lift-off, and on another plant model."""

import dataclasses

import numpy as np
import pytest

from nmpc_orc.controllers.exhaust_history import ExhaustHistory
from nmpc_orc.controllers.feedback.gains import PiParameters
from nmpc_orc.controllers.feedback.pi import Pi
from nmpc_orc.controllers.feedback.pid import Pid
from nmpc_orc.controllers.feedback.running import FeedbackController
from nmpc_orc.controllers.interface import Context
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.loading.controller_spec import EstimatorKind
from nmpc_orc.loop.closed_loop import Loop
from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.scenarios.conditions import Conditions


def exhaust(time_s, flows_kg_s, temperature_K):
    table = {"time_s": time_s, "mass_flow_kg_s": flows_kg_s, "temperature_K": temperature_K}
    return {"duration_s": time_s[-1], "exhaust": table}


def pump_travel(run):
    return run.actuator_travel["pump_flow_kg_s"]


@pytest.mark.parametrize("controller", ["economic", "msh", "fsh-tracking"])
@pytest.mark.parametrize("cruise_kg_s", [0.18, 0.27])
def test_an_nmpc_survives_a_lift_off_after_a_calm(case_of, run_here, controller, cruise_kg_s):
    lift_off = exhaust([0, 110, 112, 132], [cruise_kg_s, cruise_kg_s, 0.085, 0.075], 600)
    result, run = run_here(case_of("steady", overrides=lift_off), controller)
    assert result.feasible and not result.solver_failures
    assert np.interp(110, run["time_s"], run["superheat_K"]) < 16


def test_the_pump_does_not_swing_when_the_heat_cannot_hold_the_pressure(case_of, run_here):
    time_s = np.arange(0, 150, 5)
    flows_kg_s = np.resize([0.13, 0.13, 0.17, 0.055, 0.055, 0.19], len(time_s))
    overrides = exhaust(time_s.tolist(), flows_kg_s.tolist(), 590) | {"conditions.start_margin_K": 10}
    case = case_of("steady", simulator="finite-volume", overrides=overrides)
    (economic, run), (pi, _) = (run_here(case, name) for name in ("economic", "pi"))
    assert run["pressure_Pa"].min() < 1.15 * case.model.plant.limits.min_pressure_Pa
    assert economic.feasible and economic.stand_bys == 0
    assert pump_travel(economic) < 1.5 * pump_travel(pi)


@pytest.mark.parametrize("preview", ["none", "perfect"])
def test_the_error_of_the_model_causes_no_stand_by(case_of, run_here, preview):
    gusts = exhaust([0, 30, 34, 38, 46, 90], [0.07, 0.07, 0.38, 0.2, 0.065, 0.065], 600)
    case = case_of(
        "steady", plant="cyclopentane", simulator="finite-volume", preview=preview, overrides=gusts
    )
    result, run = run_here(case, "economic")
    assert result.stand_bys == 0 and run["superheat_K"][run["time_s"] > 25].min() > 10


@pytest.mark.parametrize("controller", ["economic", "pi", "pid"])
def test_a_hand_over_at_high_superheat_is_bumpless(case_of, controller):
    overrides = {"conditions.start_margin_K": 28, "duration_s": 70}
    case = case_of("steady", plant="cyclopentane", simulator="finite-volume", overrides=overrides)
    loop, spec = Loop(case, 2.0, EstimatorKind.EKF), load_controller(controller)
    taking_over = spec.with_values({"solver": "rti"} if spec.accepts("solver") else {}).build()
    taking_over.reset(loop.context)
    while loop.playback.time_s < 12:
        loop.step(np.array(loop.inputs))
    while not loop.done:
        seen = loop.observe()
        inputs = taking_over.step(seen)
        assert inputs.pump_flow_kg_s == pytest.approx(seen.inputs.pump_flow_kg_s, rel=0.1)
        loop.step(np.array(inputs))
    superheat_K = loop.trajectory()["superheat_K"]
    assert superheat_K[0] > 35 and 13 < superheat_K.min() < 30


def test_a_power_limit_is_kept_through_a_gear_shift(case_of, run_here):
    shift = exhaust([0, 101, 103, 105, 120], [0.37, 0.37, 0.15, 0.41, 0.41], 680)
    limit = {"power_limits": [{"start_s": 80, "end_s": 120, "fraction_of_steady": 0.7}]}
    result, _ = run_here(
        case_of("steady", overrides=shift | limit | {"wall_capacity_J_K": 10500}), "economic"
    )
    assert result.feasible


def test_a_slow_plant_builds_its_margin_before_an_early_fall(case_of, run_here):
    fall = exhaust([0, 16, 24, 60], [0.27, 0.27, 0.17, 0.17], 620)
    result, _ = run_here(case_of("steady", plant="water", overrides=fall), "economic")
    assert result.feasible


def test_the_start_is_named_as_the_cause_only_if_a_margin_would_have_helped(case_of, run_here):
    def message(flow_kg_s, **more):
        fall = exhaust([0, 2, 5, 40], [0.27, 0.27, flow_kg_s, flow_kg_s], 620)
        return run_here(case_of("steady", plant="water", overrides=fall | more), "economic")[0].message

    assert "The start is the cause: it has 0.0 K" in message(0.18) and "conditions.start_margin_K" in message(
        0.18
    )
    assert message(0.18, **{"conditions.start_margin_K": 10}) is None
    assert "start" not in message(0.01)


@pytest.mark.parametrize(
    ("law", "options"),
    [(Pid, {"plant": "ethanol-cooled"}), (Pi, {"conditions": "realistic", "preview": "noisy"})],
)
def test_the_traced_feedback_law_is_the_python_one(case_of, short_limit, law, options):
    loop = Loop(case_of(short_limit, **options), 2.0, EstimatorKind.EKF)
    traced, plain = FeedbackController(law, PiParameters()), law(PiParameters(), loop.context)
    while not loop.done:
        seen = loop.observe()
        if seen.time_s in (0, 40):
            traced.reset(loop.context)
            plain.start(seen)
        inputs = traced.step(seen)
        without_forecast = dataclasses.replace(plain.with_announced_limits(seen), forecast=None)
        assert inputs == pytest.approx(plain.act(without_forecast), rel=1e-9)
        loop.step(np.array([*inputs, *seen.inputs[len(inputs) :]]))
    assert loop.trajectory()["bypass_valve"].min() < 1


def test_a_rise_of_the_exhaust_is_expected_to_go_on_under_a_limit_only(model):
    history = ExhaustHistory(Context(model, 2.0, Conditions(computing_delay=True)))
    history.start(Exhaust(0.35, 650.0))
    for flow_kg_s in [0.1] * 30 + [0.2]:
        history.update(Exhaust(flow_kg_s, 650.0))
    free, limited = (history.expected(np.array([4.0]), hold_s).mass_flow_kg_s[0] for hold_s in (0.0, 8.0))
    assert free < 0.2 and 0.25 < limited <= 0.35
