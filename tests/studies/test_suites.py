import contextlib
import json
import os
import signal
import statistics
import subprocess
import sys
import time

import psutil
import pytest

import nmpc_orc
from nmpc_orc.results.leaderboard import leaderboard
from nmpc_orc.results.records import Run

COMMAND = (sys.executable, "-m", "nmpc_orc")
SUITE = """
scenarios = ["motorway", "mine.toml"]
controllers = ["pi", "fsh", "slow.py:Slow"]
seeds = [0, 1]
solver = "rti"

[set]
duration_s = 30
"""
# It notes each start in a file, and waits while another file exists.
SLOW = """
import os, pathlib, time

class Slow:
    def reset(self, context):
        with open(os.environ["STARTS"], "a") as starts:
            print(os.getpid(), file=starts)
        while pathlib.Path(os.environ["STARTS"] + ".hold").exists():
            time.sleep(0.05)

    def step(self, observation):
        return observation.inputs._replace(pump_flow_kg_s=0.03)
"""


@pytest.fixture
def suite(tmp_path, monkeypatch):
    (folder := tmp_path / "definitions").mkdir()
    (folder / "mine.toml").write_text('extends = "steady"')
    (folder / "slow.py").write_text(SLOW)
    (folder / "suite.toml").write_text(SUITE)
    monkeypatch.setenv("STARTS", str(tmp_path / "starts"))
    return folder / "suite.toml"


def scores(results):
    return [(run.scenario, run.controller, run.seed, run.status, run.net_power_W) for run in results.runs]


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


def held_worker(tmp_path):
    starts = tmp_path / "starts"
    return psutil.Process(int(wait_for(lambda: starts.exists() and starts.read_text().split())[-1]))


def has_ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_every_combination_is_run_and_scored_alike_for_any_number_of_jobs(suite):
    serial, parallel = (nmpc_orc.benchmark(suite, jobs=jobs) for jobs in (1, 2))
    assert len(serial.runs) == 12 and scores(serial) == scores(parallel)
    assert (
        set(serial.document()["bounds"])
        == {run.scenario for run in serial.runs}
        == {"motorway (seed 0)", "motorway (seed 1)", "mine"}
    )
    row = next(row for row in serial.extras["leaderboard"] if row["controller"] == "fsh")
    own = [run.fraction_of_bound for run in serial.runs if run.controller == "fsh"]
    assert (row["mean_fraction"], row["worst_fraction"]) == pytest.approx((statistics.mean(own), min(own)))
    assert row["seed_deviation"] > 0


def test_a_run_in_error_counts_against_its_controller():
    good = Run("s", "a", "completed", net_power_W=90.0, fraction_of_bound=0.9, feasible=True)
    [standing] = leaderboard([good, Run("s", "a", "error", seed=1)])
    assert (standing.mean_fraction, standing.worst_fraction, standing.errors) == (0.45, 0, 1)


def test_a_regression_against_the_baseline_exits_non_zero(suite, cli):
    common = ("benchmark", suite, "-c", "pi", "--no-bound", "--json")
    assert cli(*common, "--out", "base").returncode == 0
    assert cli(*common, "--baseline", "base").returncode == 0
    worse = cli(*common, "--baseline", "base", "--set", "back_off_K=30")
    assert worse.returncode == 1 and json.loads(worse.stdout)["regressions"]


@pytest.mark.parametrize(("how", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)])
def test_a_stopped_command_leaves_no_worker_and_resumes_with_what_is_missing(
    suite, tmp_path, cli, how, status
):
    arguments = ["benchmark", str(suite), "--no-bound", "--jobs", "1", "--out", "out"]
    (hold := tmp_path / "starts.hold").touch()
    with subprocess.Popen([*COMMAND, *arguments], cwd=tmp_path, stderr=subprocess.PIPE) as command:
        worker = held_worker(tmp_path)
        wait_for(lambda: len(list((tmp_path / "out").glob("*.csv"))) == 2)
        assert "another command" in cli(*arguments).stderr
        command.send_signal(how)
        assert b"Traceback" not in command.communicate(timeout=60)[1]
    assert command.returncode == status
    wait_for(lambda: has_ended(worker))
    finished = {path: path.stat().st_mtime_ns for path in (tmp_path / "out").glob("*.csv")}
    hold.unlink()
    resumed = cli(*arguments)
    assert resumed.returncode == 0 and "2 of 12" in resumed.stderr
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    assert scores(nmpc_orc.load(tmp_path / "out")) == scores(nmpc_orc.benchmark(suite, bound=False))


def test_a_killed_worker_is_replaced_and_its_run_repeated(suite, tmp_path):
    (hold := tmp_path / "starts.hold").touch()
    arguments = [*COMMAND, "benchmark", str(suite), "--no-bound", "--jobs", "1", "--json"]
    with subprocess.Popen(
        arguments, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as command:
        held_worker(tmp_path).kill()
        hold.unlink()
        runs = json.loads(command.communicate(timeout=300)[0])["runs"]
    assert len(runs) == 12 and not [run for run in runs if run["status"] == "error"]


@pytest.fixture
def cluster(tmp_path, suite):
    """A real scheduler and two workers on loopback."""
    pytest.importorskip("distributed")
    (home := tmp_path / "cluster").mkdir()
    address_file = home / "scheduler.json"
    shared = [
        "--scheduler-file",
        str(address_file),
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    worker = [
        "distributed.cli.dask_worker",
        *shared,
        "--nthreads",
        "1",
        "--no-nanny",
        "--local-directory",
        str(home),
    ]
    commands = (["distributed.cli.dask_scheduler", *shared, "--port", "0"], worker, worker)
    processes = [
        subprocess.Popen([sys.executable, "-m", *c], cwd=home, stderr=subprocess.DEVNULL) for c in commands
    ]
    try:
        yield json.loads(wait_for(lambda: address_file.exists() and address_file.read_text()))["address"]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_dask_gives_the_same_scores_and_survives_a_dead_worker(suite, cluster, tmp_path):
    (hold := tmp_path / "starts.hold").touch()
    arguments = [*COMMAND, "benchmark", str(suite), "--scheduler", cluster, "--out", "out"]
    with subprocess.Popen(
        arguments, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    ) as command:
        dask_worker = held_worker(tmp_path).parent()
        assert "distributed.cli.dask_worker" in dask_worker.cmdline()
        suite.parent.rename(hidden := tmp_path / "hidden")  # the workers must not need the definition files
        os.kill(dask_worker.pid, signal.SIGKILL)
        hold.unlink()
        errors = command.communicate(timeout=300)[1]
    assert command.returncode == 0, errors
    hidden.rename(suite.parent)
    remote, local = nmpc_orc.load(tmp_path / "out"), nmpc_orc.benchmark(suite)
    assert scores(remote) == scores(local)
    assert [run.fraction_of_bound for run in remote.runs] == [run.fraction_of_bound for run in local.runs]
