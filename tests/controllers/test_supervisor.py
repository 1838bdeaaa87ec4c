import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.controllers.supervisor.modes import Mode

IDLE = {
    "duration_s": 600,
    "exhaust": {
        "time_s": [0, 60, 62, 120, 330, 332],
        "mass_flow_kg_s": [0.28, 0.28, 0.03, 0.03, 0.03, 0.3],
        "temperature_K": [580, 580, 580, 470, 470, 580],
    },
}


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
