"""Violations on cases built to be avoidable or not."""

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.optimal.avoidance import questions
from nmpc_orc.optimal.bound.search import solve_optimum
from nmpc_orc.plant.components.evaporator import SUPERHEAT
from nmpc_orc.plant.components.machine import POWER
from nmpc_orc.report.result_tables import result_tables
from nmpc_orc.report.tables.details import violations_table


class Idle:
    def step(self, observation):
        return observation.inputs


def limited(*limits, duration_s=60):
    tables = [{"start_s": start, "end_s": end, "fraction_of_steady": share} for start, end, share in limits]
    return {"duration_s": duration_s, "power_limits": tables}


def test_a_mild_limit_is_avoidable_by_inputs_that_a_fresh_simulation_confirms():
    results = nmpc_orc.compare("steady", Idle(), overrides=limited((20, 50, 0.8)), bound=False)
    violation = results.runs[0].violations["power"]
    assert violation["avoidable"] is True and results.runs[0].violations["superheat"]["avoidable"] is None
    witness = results.folder / violation["avoided_in"]
    table = np.genfromtxt(witness, delimiter=",", names=True)
    own = results.trajectory(results.runs[0])
    assert table["pump_flow_kg_s"][table["time_s"] < 20] == pytest.approx(own["pump_flow_kg_s"][0])
    again = nmpc_orc.simulate(witness).to_pandas()
    assert again.turbine_power_W.loc[30:49.9].max() < 1.02 * 0.8 * own["turbine_power_W"][0]
    assert again.superheat_K.min() > 9.5


def test_a_limit_too_deep_for_10_s_is_unavoidable_unless_it_was_announced(tmp_path):
    (tmp_path / "suite.toml").write_text('scenarios = ["steady"]\npreviews = ["none", "perfect"]\n')
    results = nmpc_orc.benchmark(tmp_path / "suite.toml", [Idle()], overrides=limited((40, 54, 0.36)))
    unwarned, warned = results.runs
    assert [run.violations["power"]["avoidable"] for run in results.runs] == [False, True]
    assert (
        not unwarned.feasible
        and unwarned.has_only_unavoidable_violations
        and not warned.has_only_unavoidable_violations
    )
    assert [(row.preview, row.feasible_runs, row.unavoidable_runs) for row in results.leaderboard] == [
        ("none", 0, 1),
        ("perfect", 0, 0),
    ]
    assert "0 of 1 +1†" in result_tables(results)[0].rows[0]
    assert [row[-1] for row in violations_table(results).rows if "power" in row[1]] == [
        "no",
        "yes: with-preview-bound.csv",
    ]


def test_an_unavoidable_limit_does_not_hide_an_avoidable_one_after_it():
    overrides = limited((10, 22, 0.3), (40, 60, 0.85))
    assert (
        nmpc_orc.compare("steady", Idle(), overrides=overrides, bound=False)
        .runs[0]
        .violations["power"]["avoidable"]
    )


class Flooding:
    """It floods slowly enough to break the superheat limit after the grace period, and before any trip."""

    def step(self, observation):
        flow_kg_s = observation.inputs.pump_flow_kg_s
        return observation.inputs._replace(
            pump_flow_kg_s=1.03 * flow_kg_s if observation.time_s < 14 else flow_kg_s
        )


RUNS_OUT_OF_HEAT = {
    "duration_s": 240,
    "exhaust": {"time_s": [0, 120, 122], "mass_flow_kg_s": [0.28, 0.28, 0.01], "temperature_K": [580]},
}


class FloodingFast:
    """With a long sample, it floods the evaporator before the supervisor can cut the pump."""

    def step(self, observation):
        return observation.inputs._replace(
            pump_flow_kg_s=1.25 * observation.inputs.pump_flow_kg_s,
            bypass_valve=0.5 if observation.time_s >= 16 else 1,
        )


@pytest.mark.parametrize(
    ("simulator", "controller", "sample_time_s"),
    [("moving-boundary", Flooding(), 2), ("finite-volume", FloodingFast(), 8)],
    ids=["moving-boundary", "finite-volume"],
)
def test_flooding_is_avoidable_though_the_drive_later_runs_out_of_heat(simulator, controller, sample_time_s):
    overrides = RUNS_OUT_OF_HEAT | {"sample_time_s": sample_time_s}
    results = nmpc_orc.compare("steady", controller, overrides=overrides, simulator=simulator, bound=False)
    violation = results.runs[0].violations["superheat"]
    assert violation["infeasible_at_s"] < 60 and violation["avoidable"] is True
    proof = np.genfromtxt(results.folder / violation["avoided_in"], delimiter=",", names=True)
    assert proof["time_s"][-1] >= violation["infeasible_at_s"]
    assert proof["superheat_K"][proof["time_s"] >= 10].min() > 9.5


def test_another_run_that_kept_the_limit_that_long_is_the_proof():
    results = nmpc_orc.compare(
        "steady", [Flooding(), "pi"], overrides=RUNS_OUT_OF_HEAT, simulator="moving-boundary", bound=False
    )
    runs = {run.controller: run for run in results.runs}
    assert not runs["pi"].feasible
    assert runs["Flooding"].violations["superheat"]["avoided_in"] == runs["pi"].trajectory


def test_a_limit_is_judged_apart_from_another_that_was_lost_before_it(case_of, run_here):
    case = case_of("steady", overrides=RUNS_OUT_OF_HEAT, simulator="moving-boundary")
    run, trajectory = run_here(case, Flooding())
    [usual], [minimal] = (questions(case, SUPERHEAT, trajectory, 2.0, minimal) for minimal in (False, True))
    assert minimal.case.scenario.duration_s == run.violations["superheat"]["infeasible_at_s"] + 0.25
    assert not usual.waived and "low_pressure" in minimal.waived
    assert solve_optimum(minimal).optimum.net_power_W is not None


@pytest.mark.parametrize(("conditions", "acts_s"), [("ideal", 22), ("realistic", 24)])
def test_a_limit_counts_from_the_first_command_that_could_answer_it(case_of, run_here, conditions, acts_s):
    case = case_of("steady", overrides=limited((20.5, 40, 0.3), duration_s=40), conditions=conditions)
    [problem] = questions(case, POWER, run_here(case, "pi")[1], 2.0)
    assert problem.start_s == acts_s and problem.case.scenario.power_limits[0].start_s == 30.5


def test_overwriting_leaves_no_trajectory_of_a_proof_behind(tmp_path):
    twice = limited((10, 26, 0.85), (40, 56, 0.85))
    results = nmpc_orc.compare("steady", Idle(), overrides=twice, bound=False, out=tmp_path)
    assert (tmp_path / results.runs[0].violations["power"]["avoided_in"]).exists()
    nmpc_orc.compare("steady", "pi", overrides={"duration_s": 10}, bound=False, out=tmp_path, overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"pi.csv", "results.json", "report.html"}
