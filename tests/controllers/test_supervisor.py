import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.controllers.supervisor.modes import Mode
from nmpc_orc.controllers.supervisor.sample import Sample
from nmpc_orc.controllers.supervisor.supervisor import Supervisor
from nmpc_orc.controllers.supervisor.traced import TracedSupervisor
from nmpc_orc.controllers.supervisor.trends import Trends
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.loop.closed_loop import make_loop
from nmpc_orc.loop.driver import Driver
from nmpc_orc.loop.scores import loop_scores
from nmpc_orc.plant.fluid_fitting.wide_fit import fitted_wide_fluid
from nmpc_orc.scenarios.playback import Playback

IDLE = {
    "duration_s": 600,
    "exhaust": {
        "time_s": [0, 60, 62, 120, 330, 332],
        "mass_flow_kg_s": [0.28, 0.28, 0.03, 0.03, 0.03, 0.3],
        "temperature_K": [580, 580, 580, 470, 470, 580],
    },
}


def drive(*points, **more):
    """A scenario from points of (time, exhaust flow, exhaust temperature)."""
    time_s, flows, temperatures = map(list, zip(*points, strict=True))
    exhaust = {"time_s": time_s, "mass_flow_kg_s": flows, "temperature_K": temperatures}
    return {"simulator": "finite-volume", "overrides": {"duration_s": time_s[-1], "exhaust": exhaust, **more}}


def driven(loop):
    Driver(load_controller("pi"), loop, lambda *_: None).drive()
    return loop.trajectory()


class Careless:
    """Knows nothing of stand-by, and would flood or overheat the plant by itself."""

    def step(self, observation):
        return (0.034, 95_000, 1.0)


@pytest.mark.parametrize("controller", ["pi", "fsh", Careless])
def test_an_idle_leads_to_a_planned_stand_by_and_a_restart(case_of, run_here, controller):
    result, run = run_here(case_of("steady", overrides=IDLE, simulator="finite-volume"), controller)
    engaged, time_s = run["turbine_engaged"] == 1, run["time_s"]
    assert (result.status, result.turbine_trips, result.stand_bys) == ("completed", 0, 1)
    assert engaged[time_s < 60].all() and engaged[time_s > 480].all()
    assert not engaged[(time_s > 200) & (time_s < 330)].any()
    assert not run["turbine_power_W"][~engaged].any()
    assert not run["pump_flow_kg_s"][(time_s > 200) & (time_s < 330)].any()
    assert np.diff(np.interp([230, 330], time_s, run["stored_heat_J"])) > 1e5
    assert run["superheat_K"][engaged].min() > 5
    assert result.time_in_power_mode_s == pytest.approx(600 * engaged.mean(), abs=1)


@pytest.mark.parametrize("controller", ["pi", "msh", "economic"])
def test_a_cold_start_reaches_steady_power_without_a_bump(case_of, run_here, controller):
    result, run = run_here(case_of("cold-start"), controller)
    handover = np.argmax(run["supervisor_state"] == Mode.POWER)
    assert result.feasible and result.turbine_trips == 0
    assert run["outlet_temperature_K"][0] < 300
    assert abs(run["pump_flow_kg_s"][handover] - run["pump_flow_kg_s"][handover - 1]) < 0.004
    assert run["turbine_power_W"][-1] == pytest.approx(
        case_of("steady").start.outputs.turbine_power_W, rel=0.03
    )


def test_the_other_simulator_gets_a_reference_and_no_fraction_of_bound():
    results = nmpc_orc.compare("steady", "pi", simulator="finite-volume", overrides={"duration_s": 60})
    [run], [reference] = results.runs, results.references["steady"]
    assert run.fraction_of_bound is None and results.document()["bound"] is None
    assert (reference.start_s, reference.end_s, reference.status) == (0, 60, "optimal")
    assert run.window_net_power_W == pytest.approx([reference.net_power_W], rel=0.05)


@pytest.mark.study
@pytest.mark.parametrize("controller", ["pi", "msh", "fsh", "economic"])
@pytest.mark.parametrize("log", ["whtc", "highway", "rural"])
def test_whole_logs(case_of, run_here, real_logs, log, controller):
    result, run = run_here(case_of(real_logs / f"{log}.csv", simulator="finite-volume"), controller)
    assert result.status == "completed"
    assert run["superheat_K"][run["turbine_engaged"] == 1].min() > 0
    assert not any(
        result.violations[name]["infeasible_at_s"] for name in ("outlet_temperature", "high_pressure")
    )
    assert min(result.window_net_power_W) > 0


@pytest.mark.parametrize("preview", ["none", "perfect"])
def test_it_engages_again_at_once_after_a_short_power_limit_of_zero(case_of, run_here, preview):
    cut = drive((0, 0.28, 580), (100, 0.28, 580), power_limits=[{"start_s": 40, "end_s": 46, "power_W": 0}])
    result, run = run_here(case_of("steady", preview=preview, **cut), "economic")
    time_s, power_W = run["time_s"], run["turbine_power_W"]
    assert result.feasible and (result.turbine_trips, result.turbine_starts) == (0, 1)
    assert not power_W[(time_s > 40) & (time_s < 46)].any()
    assert power_W[(time_s < 37.9) | (time_s > 46.3)].min() > 0.8 * power_W[0]


def test_a_start_under_a_power_limit_keeps_it(case_of, run_here):
    limit = {"start_s": 0, "end_s": 250, "power_W": 2800}
    start = drive((0, 0.28, 600), (300, 0.28, 600), cold_start=True, power_limits=[limit])
    result, run = run_here(case_of("steady", **start), "pi")
    assert result.feasible and result.turbine_starts <= 2
    assert np.interp(240, run["time_s"], run["turbine_power_W"]) > 2500


def test_it_cuts_a_flooding_pump_and_keeps_the_turbine(case_of, run_here):
    fading = drive((0, 0.28, 580), (40, 0.28, 580), (200, 0.2, 580), (300, 0.2, 580))
    result, run = run_here(case_of("steady", **fading), Careless)
    assert run["pump_flow_kg_s"][run["time_s"] > 250].mean() < 0.031  # The controller asks for 0.034.
    assert (result.stand_bys, result.turbine_trips) == (0, 0)


def test_a_preview_skips_a_start_that_a_burst_of_heat_would_cause(case_of, run_here):
    idle = [(0, 0.28, 580), (20, 0.28, 580), (22, 0.04, 470), (120, 0.04, 470)]
    burst = drive(*idle, (122, 0.35, 600), (134, 0.35, 600), (136, 0, 470), (200, 0, 470))
    blind, told = (
        run_here(case_of("steady", preview=kind, **burst), "pi")[0] for kind in ("none", "perfect")
    )
    assert (blind.turbine_starts, told.turbine_starts) == (1, 0)


def test_the_estimated_wall_protects_fluid_that_the_thermocouple_does_not_see(case_of):
    never = [{"start_s": 0, "end_s": 500, "power_W": 0}]
    case = case_of(
        "steady",
        conditions="realistic",
        **drive((0, 0.1, 640), (500, 0.1, 640), cold_start=True, power_limits=never),
    )
    loop = make_loop(case, 2.0)
    run = loop.trajectory()
    assert loop.done and loop_scores(loop, run)["feasible"]
    assert run["outlet_temperature_K"].max() > 480 and run["bypass_valve"].min() < 0.1


def test_a_thermocouple_without_flow_falls_behind(case_of):
    weak = drive((0, 0.28, 580), (2, 0.06, 500), (200, 0.06, 500))
    loop = make_loop(case_of("steady", conditions="realistic", **weak), 2.0)
    run = driven(loop)
    assert run["pump_flow_kg_s"][-1] == pytest.approx(0, abs=1e-9)
    assert run["outlet_temperature_K"][-1] - loop.observer.readings.outlet_temperature_K > 3


@pytest.mark.parametrize(
    "points",
    [
        pytest.param([(62, 0, 660), (1500, 0, 320), (1502, 0.28, 330), (1800, 0.28, 600)], id="engine stop"),
        pytest.param(
            [(62, 0.05, 660), (200, 0.05, 470), (3660, 0.05, 470), (3900, 0.28, 600)], id="hour of idling"
        ),
    ],
)
def test_a_long_lack_of_heat_ends_safely(case_of, run_here, points):
    result, run = run_here(case_of("steady", **drive((0, 0.3, 660), (60, 0.3, 660), *points)), "pi")
    assert result.feasible and result.turbine_trips == 0
    assert result.turbine_starts <= 12 * run["time_s"][-1] / 3600
    assert run["turbine_power_W"][-1] > 2000


def test_a_start_with_a_warm_flooded_evaporator_ends_safely(case_of):
    case = case_of("steady", **drive((0, 0.28, 580), (300, 0.28, 580), cold_start=True))
    flooding = case.playback()
    flooding.simulator.turbine_permitted = False
    flooding.advance(np.array([0.0508, 95_000, 0.5]), 200.0)
    assert flooding.outputs().superheat_K <= 0 and flooding.outputs().outlet_temperature_K > 370

    flooded = Playback(flooding.simulator, case.scenario, flooding.state, flooding.positions, case.actuators)
    loop = make_loop(case, 2.0, playback=flooded)
    scores = loop_scores(loop, run := driven(loop))
    assert scores["feasible"] and (scores["turbine_trips"], scores["turbine_starts"]) == (0, 1)
    assert run["turbine_engaged"][run["time_s"] > 90].all()


def test_the_traced_supervisor_does_what_its_python_does(case_of, monkeypatch):
    samples, update = [], TracedSupervisor.update

    def recording(supervisor, sample):
        update(supervisor, sample)
        samples.append((sample, supervisor.mode, supervisor.command(np.array(sample.inputs))))

    monkeypatch.setattr(TracedSupervisor, "update", recording)
    loop = make_loop(case_of("cold-start", conditions="realistic", overrides={"duration_s": 260}), 2.0)
    driven(loop)
    python = Supervisor(loop.context)
    python.start(samples[0][0])
    for sample, mode, command in samples:
        python.update(sample)
        assert python.machine.mode == mode
        assert python.command(sample.inputs) == pytest.approx(command, rel=1e-6, abs=1e-9)
    assert {mode for _, mode, _ in samples} == set(Mode)


def test_a_lost_reading_does_not_hide_a_fall_of_superheat(case_of):
    loop = make_loop(case_of("steady", simulator="finite-volume"), 2.0)
    trends = Trends(loop.context, fitted_wide_fluid(loop.context.model.plant))
    trends.start(first := loop.observer.readings)
    start_K = trends.outlet.superheat_K
    for sample in range(1, 9):
        reading_K = first.outlet_temperature_K - 3 * sample if sample < 8 else np.nan
        trends.update(first._replace(outlet_temperature_K=reading_K))
    assert trends.outlet.superheat_K == pytest.approx(start_K - 24, abs=0.01)
    for _ in range(50):
        trends.update(first._replace(outlet_temperature_K=np.nan))
    assert trends.outlet.superheat_K == pytest.approx(start_K - 24, abs=0.01)


def test_a_lost_reading_does_not_delay_the_stop(case_of):
    loop = make_loop(case_of("steady", simulator="finite-volume"), 2.0)
    first = loop.observer.readings

    def sample_after(fall_K):
        readings = first._replace(outlet_temperature_K=first.outlet_temperature_K + 30 - fall_K)
        return Sample(readings, loop.inputs, True, {"power_limit_W": np.inf}, first.exhaust)

    def stopping_sample(lost):
        supervisor = TracedSupervisor(loop.context, sample_after(0))
        for number in range(1, 20):
            supervisor.update(sample_after(np.nan if number == lost else 3.0 * number))
            if supervisor.mode is not Mode.POWER:
                return number
        return None

    # The superheat starts at 40 K and falls by 1.5 K a second. After 9 samples it is 2 s from its minimum.
    assert stopping_sample(lost=9) == stopping_sample(lost=None) == 9


def test_it_asks_no_more_of_the_pump_than_its_largest_flow(case_of):
    """A pressure that falls fast at a high superheat calls for much more flow."""
    loop = make_loop(case_of("steady", simulator="finite-volume"), 2.0)
    first, limits = loop.observer.readings, loop.context.limits

    def sample_at(share):
        pressure_Pa = first.pressure_Pa + share * (1.2 * limits.min_pressure_Pa - first.pressure_Pa)
        readings = first._replace(
            pressure_Pa=pressure_Pa, outlet_temperature_K=first.outlet_temperature_K + 60
        )
        return Sample(readings, loop.inputs, True, {"power_limit_W": np.inf}, first.exhaust)

    supervisor = TracedSupervisor(loop.context, sample_at(0))
    flows = []
    for share in np.linspace(0, 1, 8):
        supervisor.update(sample_at(share))
        flows.append(supervisor.command(np.array(loop.inputs))[0])
    assert max(flows) == limits.max_pump_flow_kg_s
