import dataclasses
import json

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.execution.tasks import RunTask
from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.results.records import Run, record
from nmpc_orc.studies.scoring.scorer import Scorer, _above_the_bound
from nmpc_orc.studies.session import common_grid_s, open_session
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options

COLUMNS = (
    "time_s, exhaust_mass_flow_kg_s, exhaust_temperature_K, pump_flow_kg_s, turbine_speed_rpm, bypass_valve, "
    "pressure_Pa, outlet_temperature_K, superheat_K, turbine_power_W, pump_power_W, power_limit_W"
)


@pytest.fixture(scope="module")
def results(short_limit, tmp_path_factory):
    return nmpc_orc.compare(short_limit, solver="rti", out=tmp_path_factory.mktemp("out"))


def test_the_folder_holds_the_documented_files_and_nothing_else(results):
    names = {path.name for path in results.folder.iterdir()}
    assert names == {
        "results.json",
        "report.html",
        "bound.csv",
        "msh.csv",
        "fsh.csv",
        "economic.csv",
        "pi.csv",
    }
    header, first = (results.folder / "fsh.csv").read_text().splitlines()[:2]
    assert header.split(",")[:12] == COLUMNS.split(", ")
    assert first.split(",")[11] == ""


def test_results_are_strict_json_and_load_whole(results):
    text = (results.folder / "results.json").read_text()
    document = json.loads(text, parse_constant=pytest.fail)
    assert (document["format"], document["bound"]["status"]) == (1, "optimal")
    assert document["settings"]["plant"]["fluid"] == "Ethanol" and "casadi" in document["versions"]
    assert nmpc_orc.load(results.folder).to_json() == text


def test_scores_can_be_recomputed_from_the_trajectories(results):
    for run in results.runs:
        rows = results.trajectory(run)
        earned = np.fmin(rows["turbine_power_W"], rows["power_limit_W"]) - rows["pump_power_W"]
        assert run.net_power_W == pytest.approx(np.diff(rows["time_s"]) @ earned[:-1] / 80, rel=1e-3)
        assert run.fraction_of_bound == run.net_power_W / results.bound.net_power_W
        assert 0.9 < run.fraction_of_bound < 1.001
        assert sum(run.heat_J.values()) == pytest.approx(0.2814 * 1080 * (580.2 - 298) * 80, rel=1e-5)


def test_an_infeasible_run_never_ranks_above_a_feasible_one():
    runs = [
        Run("s", "greedy", "completed", net_power_W=5000.0),
        Run("s", "broken", "error"),
        Run("s", "tripped", "tripped", net_power_W=6000.0),
        Run("s", "safe", "completed", net_power_W=3000.0, feasible=True),
    ]
    assert [run.controller for run in sorted(runs, key=lambda run: run.standing)] == [
        "safe",
        "greedy",
        "tripped",
        "broken",
    ]


def test_a_bound_that_a_feasible_run_beats_is_solved_again(results, short_limit, tmp_path):
    definitions = Definitions([short_limit], ["fsh"], Options(solver="rti", out=tmp_path))
    [case], specs = definitions.cases([0]), definitions.controllers
    with open_session("compare", definitions, [case], {}) as session:
        scorer = Scorer(session)
        runs = scorer.run([RunTask(case, specs[0])], 2.0)
        bounds = session.study.bounds
        bounds["short-limit"] = dataclasses.replace(
            bounds["short-limit"], net_power_W=3000.0
        )  # a poor local optimum
        scorer.score(runs)
    assert session.study.bound.net_power_W == pytest.approx(results.bound.net_power_W, rel=1e-3)
    assert "closed-loop run" in session.study.bound.guesses_W and runs[0].fraction_of_bound < 1


@pytest.mark.parametrize(("samples", "grid"), [([2, 2], 2), ([1, 4], 1), ([2, 3], 1), ([2, 2.001], 2)])
def test_the_bound_gets_a_grid_that_contains_every_controllers(samples, grid):
    assert common_grid_s(samples) == grid


def test_other_results_and_foreign_files_are_never_overwritten_silently(short_limit, tmp_path):
    (mine := tmp_path / "pi.csv").write_text("my own data")
    first = nmpc_orc.compare(short_limit, "pi", bound=False, out=tmp_path)
    assert first.runs[0].trajectory == "pi-2.csv"
    with pytest.raises(nmpc_orc.InputError, match="overwrite=True"):
        nmpc_orc.compare(short_limit, "msh", bound=False, out=tmp_path)
    assert nmpc_orc.load(tmp_path).to_json() == first.to_json()
    nmpc_orc.compare(short_limit, "msh", solver="rti", bound=False, out=tmp_path, overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"pi.csv", "msh.csv", "results.json", "report.html"}
    assert mine.read_text() == "my own data"


def test_fields_of_later_releases_are_passed_over():
    assert (
        record(Run, {"scenario": "s", "controller": "c", "status": "completed", "new": 1}).controller == "c"
    )


def test_an_exhaust_too_cold_to_start_is_infeasible_for_optimize_and_refused_by_compare():
    cold = {"exhaust.temperature_K": 400}
    bound = nmpc_orc.optimize("steady", overrides=cold).bound
    assert (bound.status, bound.net_power_W) == ("infeasible", None) and "At 0 s" in bound.message
    with pytest.raises(nmpc_orc.InputError, match=r"too little heat.*finite-volume"):
        nmpc_orc.compare("steady", overrides=cold, simulator="moving-boundary")


def test_an_excess_over_the_bound_is_explained_only_by_what_the_run_did():
    kept, labels = (
        {"peak": 0.0, "unexcused_peak": 0.0, "duration_s": 0.0, "unit": "W"},
        {"power": "power limit"},
    )
    run = Run("s", "c", "completed", violations={"power": kept | {"peak": 812.0, "duration_s": 9.0}})
    strict, excused = (Optimum("optimal", excuses=excuses) for excuses in ("none", "start-and-limits"))
    assert "power limit by 812 W" in _above_the_bound(run, strict, labels)
    assert "keeps the same limits" in _above_the_bound(run, excused, labels)


def test_too_much_heat_is_not_called_too_little():
    hot = {"exhaust": {"mass_flow_kg_s": 20, "temperature_K": 1200}}
    with pytest.raises(nmpc_orc.InputError, match="has no steady state") as caught:
        nmpc_orc.compare("steady", overrides=hot, simulator="moving-boundary")
    assert "too little" not in str(caught.value)
