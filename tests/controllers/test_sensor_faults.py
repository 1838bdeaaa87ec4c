"""Faulty sensors: the checks of the readings, blindness, and the faults that a scenario injects."""

import dataclasses
import functools
import math

import numpy as np
import pytest

from nmpc_orc.controllers.estimation.monitor import SensorMonitor
from nmpc_orc.controllers.estimation.reading_checks import ReadingChecks
from nmpc_orc.controllers.estimation.traced_filter import TracedMonitor
from nmpc_orc.controllers.exhaust_history import ExhaustHistory
from nmpc_orc.controllers.safe_inputs import safe_inputs, within_range
from nmpc_orc.loop.closed_loop import make_loop
from nmpc_orc.plant.layout import STANDARD
from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.scenarios.conditions import SensorFault
from nmpc_orc.studies.setup.cases import with_fault_notes
from nmpc_orc.support.errors import InputError

SENSORS = [signal.stem for signal in STANDARD.sensed]
NEVER = ("pressure", 1e5, 2e5, "lost")
"""A fault that never comes. It makes a run use its sensors under ideal conditions too."""


def with_faults(case, *faults):
    conditions = dataclasses.replace(case.conditions, faults=tuple(SensorFault(*fault) for fault in faults))
    return dataclasses.replace(case, conditions=conditions)


@pytest.fixture(scope="module")
def motorway(case_of):
    @functools.cache
    def make(conditions="realistic", simulator=None, duration_s=90):
        return case_of(
            "motorway", 1, conditions=conditions, simulator=simulator, overrides={"duration_s": duration_s}
        )

    return make


def pressures_accepted(case, pressures_bar):
    """Feed the checks these pressures beside other readings that are steady but for noise."""
    loop = make_loop(with_faults(case, NEVER), 2.0)
    checks, steady = ReadingChecks(loop.context), np.array(loop.observer.readings)
    rng = np.random.default_rng(0)
    checks.start()
    for pressure_bar in pressures_bar:
        readings = steady * (1 + 1e-7 * rng.standard_normal(len(steady)))
        readings[0] = 1e5 * pressure_bar
        screened = checks.screen(readings, np.zeros(len(steady)), is_estimating=0.0)
        checks.accept(screened, is_pumping=1.0)
        yield int(np.isfinite(screened[0]))


@pytest.mark.parametrize(
    ("conditions", "pressures_bar", "accepted"),
    [
        ("realistic", [10, 0, 10.1, -math.inf, 1e3, math.nan, 10], [1, 0, 1, 0, 0, 0, 1]),
        ("realistic", [10, 25, 10.1], [1, 0, 1]),
        ("realistic", [10, 22, 22.1, 22.2], [1, 0, 0, 1]),
        ("realistic", [10, 10, 10, 10, math.nan, 10, 10.1], [1, 1, 1, 0, 0, 0, 1]),
        ("ideal", [10] * 8, [1] * 8),
        ("ideal", [10, *[20] * 6, 10], [1, *[0] * 6, 1]),
    ],
    ids=["range", "spike", "true jump", "stuck", "constant without noise", "fixed value without noise"],
)
def test_the_checks_that_need_no_model(motorway, conditions, pressures_bar, accepted):
    assert list(pressures_accepted(motorway(conditions), pressures_bar)) == accepted


def test_one_bad_sample_of_each_sensor_is_rejected_and_costs_nothing(motorway, run_here):
    # Each value is in range and within a plausible step, so only the filter can tell that it is wrong.
    clean, true = run_here(motorway(), "fsh")
    faults = []
    for number, (signal, factor) in enumerate(
        zip(STANDARD.sensed, (0.8, 1.04, 0.5, 1.1, 2.5, 1.25), strict=True)
    ):
        time_s = 10.0 * (number + 1)
        faults.append(
            (signal.stem, time_s, time_s + 2, factor * np.interp(time_s, true["time_s"], true[signal.name]))
        )
    faulty, _ = run_here(with_faults(motorway(), *faults), "fsh")
    assert (clean.rejected_readings, faulty.rejected_readings) == (0, 6)
    assert faulty.feasible and faulty.net_power_W == pytest.approx(clean.net_power_W, rel=1e-3)


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize(
    ("conditions", "reads"), [("realistic", "lost"), ("realistic", "stuck"), ("ideal", 0.0)]
)
def test_it_does_without_any_one_sensor_and_takes_it_back(motorway, run_here, sensor, conditions, reads):
    result, run = run_here(with_faults(motorway(conditions), (sensor, 16, 76, reads)), "pi")
    assert result.feasible and result.blind_s == 0
    assert np.nanmax(np.abs(run["estimated_superheat_K"] - run["superheat_K"])) < 3
    assert result.rejected_readings == 0 if reads == "lost" else 27 <= result.rejected_readings <= 30
    assert np.ptp(run["rejected_readings"][run["time_s"] >= 74]) == 0


@pytest.mark.parametrize("conditions", ["ideal", "realistic"])
def test_a_lift_off_gets_through_at_once(case_of, conditions):
    exhaust = {"time_s": [0, 19, 20], "mass_flow_kg_s": [0.3, 0.3, 0.08], "temperature_K": [680, 680, 560]}
    case = case_of("steady", conditions=conditions, overrides={"duration_s": 30, "exhaust": exhaust})
    loop = make_loop(with_faults(case, NEVER), 2.0)
    while loop.playback.time_s < 20:
        loop.step(np.array(loop.inputs))
    assert loop.observe().exhaust.mass_flow_kg_s < 0.14 and loop.observe().exhaust.temperature_K < 670
    while not loop.done:
        loop.step(np.array(loop.inputs))
    assert loop.observer.rejected_readings == 0


@pytest.mark.parametrize(("conditions", "reads"), [("realistic", "lost"), ("ideal", "stuck")])
def test_a_blind_supervisor_stands_by_and_restarts(motorway, run_here, conditions, reads):
    case = motorway(conditions, "finite-volume", 160)
    result, run = run_here(with_faults(case, *((sensor, 30, 60, reads) for sensor in SENSORS)), "pi")
    blind_s = run["time_s"][run["blind"] > 0]
    assert blind_s[0] <= 36 and 58 <= blind_s[-1] < 62
    later = (run["blind"] > 0) & (run["time_s"] > blind_s[0] + 7)
    assert not run["turbine_engaged"][later].any()
    assert run["bypass_valve"][later] == pytest.approx(case.model.plant.limits.min_bypass_valve, abs=1e-3)
    assert result.feasible and result.turbine_trips == 0 and result.turbine_starts >= 1


@pytest.mark.parametrize("is_safe", [True, False])
def test_a_controller_sees_the_faults_only_in_the_raw_samples_and_is_told_when_blind(motorway, is_safe):
    case = with_faults(motorway(), ("pressure", 4, 12, 0.0), ("outlet_temperature", 4, 12, "lost"))
    loop = make_loop(case, 2.0)
    loop.is_safe_when_blind = is_safe
    assert loop.context.conditions.faults == ()
    command, seen, hand_overs = np.array(loop.inputs), [], []
    for _ in range(8):
        seen.append(loop.observe())
        hand_overs.append(loop.handed_over)
        loop.step(command)
    assert [now.samples[-1][0].pressure_Pa == 0 for now in seen] == [0, 0, 1, 1, 1, 1, 0, 0]
    assert all(now.pressure_Pa > 5e5 and now.outlet_temperature_K > 400 for now in seen)
    assert [now.is_blind for now in seen] == [0, 0, 0, 0, 1, 1, 0, 0]
    assert seen[5].inputs == pytest.approx(safe_inputs(case.model, command) if is_safe else command)
    assert hand_overs[1:] == [0, 0, 0, 0, 0, is_safe, 0]


def test_a_flow_that_falsely_reads_zero_does_not_overheat_the_wall_in_stand_by(case_of, run_here):
    case = case_of("cold-start", overrides={"duration_s": 230})
    result, _ = run_here(with_faults(case, ("exhaust_mass_flow", 130, 230, 0.0)), "pi")
    assert result.feasible


def test_a_brief_false_zero_of_the_flow_is_forgotten(motorway):
    def lowest_after(flows):
        history = ExhaustHistory(make_loop(motorway(), 2.0).context)
        history.start(Exhaust(0.1, 600.0))
        for flow in [*flows, *[0.1] * 3]:
            history.update(Exhaust(flow, 600.0))
        return history.flows_within(1e3)[0]

    assert lowest_after([0.0] * 3) == lowest_after([]) > lowest_after([0.0] * 10) == 0


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_readings_leave_usable_ones_in_python_and_in_the_trace_alike(motorway):
    loop, rng = make_loop(motorway(), 2.0), np.random.default_rng(0)
    good, inputs = loop.observer.readings, np.array(loop.inputs)
    monitors = SensorMonitor(loop.context), TracedMonitor(loop.context)
    for monitor in monitors:
        monitor.start(inputs)
        monitor.update(good, inputs)
    blind = []
    for sample in range(150):
        factors = rng.choice([math.nan, math.inf, -math.inf, 0.0, -1.0, 1e300, 0.8, 1.2], len(good))
        is_bad = rng.random(len(good)) < (0.8 if sample % 30 > 20 else 0.1)
        raw = good._make(
            (good * np.where(is_bad, factors, 1 + 1e-3 * rng.standard_normal(len(good)))).tolist()
        )
        for monitor in monitors:
            monitor.start_estimating(inputs)
            monitor.update(raw, inputs)
        python, trace = ([monitor.is_blind, monitor.rejected, *monitor.readings] for monitor in monitors)
        assert np.isfinite(trace).all() and python == pytest.approx(trace, rel=1e-6)
        blind.append(trace[0])
    assert 0 < np.mean(blind) < 0.5


def test_a_cooling_system_does_with_one_of_its_sensors_but_not_with_none(case_of):
    faults = [
        ("coolant_temperature", 2, 30, "lost"),
        ("condenser_heat", 2, 30, "lost"),
        ("condenser_pressure", 12, 30, 0.0),
    ]
    loop = make_loop(
        with_faults(case_of("hot-climb", conditions="realistic", overrides={"duration_s": 30}), *faults), 2.0
    )
    while not loop.observer.is_blind:
        loop.step(np.array(loop.inputs))
    assert loop.playback.time_s == 16
    loop.step(np.array(loop.inputs))
    assert loop.inputs.fan_speed == 1


def test_any_command_is_made_finite_and_in_range(model):
    low, high = model.input_bounds
    assert within_range(model, np.array([math.nan, 1e9, -math.inf])).tolist() == [low[0], high[1], low[2]]
    assert safe_inputs(model, np.array([0.03, 9e4, 1.0])).tolist() == [low[0], 9e4, low[2]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sensor": "presure"}, r"faults\[1\]: there is no sensor 'presure'. Did you mean 'pressure'"),
        ({"sensor": "coolant_temperature"}, "plant 'ethanol' has no sensor 'coolant_temperature'"),
        ({"end_s": 4}, "must be after start_s"),
        ({"reads": "frozen"}, 'finite number in SI units, "lost" or "stuck"'),
        ({"reads": True}, "finite number"),
        ({"reads": math.nan}, "finite number"),
    ],
)
def test_a_bad_fault_is_refused(case_of, change, message):
    fault = {"sensor": "pressure", "start_s": 4, "end_s": 6, "reads": 0} | change
    with pytest.raises(InputError, match=message):
        case_of("steady", overrides={"conditions.faults": [fault]})


def test_a_fault_between_two_samples_gets_a_note(motorway):
    case = with_faults(motorway(), ("pressure", 4, 5, 0.0), ("pressure", 5, 6, 0.0))
    [note] = with_fault_notes(case, [1.0, 2.0]).scenario.notes[len(case.scenario.notes) :]
    assert "faults[2]" in note and "sample time of 2 s" in note
