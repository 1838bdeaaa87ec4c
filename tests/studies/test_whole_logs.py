"""A drive with idling, given without any option: the choice of simulator, and the plan that comes last."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.report.summary import verdict


def log_with_lull(folder, lull_s, first_s=60):
    """Motorway exhaust, which falls to that of idling for a while."""
    time_s = np.arange(first_s + lull_s + 81.0)
    is_idling = (time_s >= first_s) & (time_s < first_s + lull_s)
    columns = (
        time_s,
        np.where(is_idling, 0.04, 0.28),
        np.full_like(time_s, 580),
        np.where(is_idling, 4e-4, 6e-3),
    )
    header = "time_s,exhaust_mass_flow_kg_s,exhaust_temperature_K,fuel_flow_kg_s"
    np.savetxt(
        path := folder / "drive.csv", np.column_stack(columns), delimiter=",", header=header, comments=""
    )
    return path


def simulators(results):
    return [scenario["simulator"] for scenario in results.settings["scenarios"].values()]


@pytest.mark.parametrize("first_s", [0, 60])
def test_a_long_idle_runs_on_the_finite_volume_simulator(tmp_path, first_s):
    results = nmpc_orc.compare(log_with_lull(tmp_path, 150, first_s), "pi", bound=False)
    [run] = results.runs
    assert simulators(results) == ["finite-volume"] and run.feasible and run.turbine_starts == 1
    assert sum("finite-volume" in note for note in results.notes) == 1
    trajectory = results.trajectory(run).to_pandas()
    engaged_K = trajectory.superheat_K[trajectory.turbine_engaged == 1]
    expected = {"mean": engaged_K.mean(), "std": engaged_K.std(), "min": engaged_K.min()}
    assert run.superheat_K == pytest.approx(expected, rel=0.03)  # the rows are not weighted by time here
    burnt_kg = results.settings["scenarios"]["drive"]["engine"]["fuel_kg"]
    assert f"saves {100 * run.fuel_saved_kg / burnt_kg:.2f} % of the fuel" in " ".join(verdict(results))


def test_a_lull_that_stored_heat_can_bridge_keeps_its_bound(tmp_path):
    path = log_with_lull(tmp_path, 40)
    named = nmpc_orc.compare(path, "pi", simulator="moving-boundary")
    assert any("seems to have too little heat" in note for note in named.notes)
    chosen = nmpc_orc.compare(path, "pi")
    assert simulators(chosen) == ["moving-boundary"] and chosen.bound.status == "optimal"
    assert chosen.runs[0].net_power_W == named.runs[0].net_power_W


def test_suites_and_tuning_choose_for_each_scenario(tmp_path):
    path = log_with_lull(tmp_path, 150)
    (suite := tmp_path / "suite.toml").write_text(
        'scenarios = ["steady", "drive.csv"]\ncontrollers = ["pi"]\n'
    )
    assert simulators(nmpc_orc.benchmark(suite, bound=False)) == ["moving-boundary", "finite-volume"]
    tuned = nmpc_orc.tune(path, "pi", sweep={"back_off_K": [4]}, check="steady", bound=False)
    assert simulators(tuned) == ["finite-volume"] and tuned.best.feasible


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process")
def test_the_ranking_comes_before_the_plan_and_an_interrupt_keeps_it(tmp_path):
    command = [
        sys.executable,
        "-m",
        "nmpc_orc",
        "compare",
        log_with_lull(tmp_path, 150),
        "-c",
        "pi",
        "--out",
        "out",
    ]
    # An empty cache would cost a compilation, so a limit of its own keeps an earlier plan from being reused.
    command += ["--time-limit", str(1000 + os.getpid())]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        before = ""
        while "--no-bound" not in before and (line := process.stdout.readline()):
            before += line
        process.send_signal(signal.SIGINT)
        after = process.stdout.read()
    assert process.returncode == 130 and "Traceback" not in after
    assert "Ranking" in before and "Ctrl-C" in before
    results = nmpc_orc.load(tmp_path / "out")
    assert results.runs[0].feasible and results.trajectory(results.runs[0]) and not results.plans
    assert "plan was not finished" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
