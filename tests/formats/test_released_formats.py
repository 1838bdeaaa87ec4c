"""Each numbered folder was written by a release, and must open unchanged in every later one."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import nmpc_orc
from nmpc_orc.cli.commands import app

FORMATS = sorted(path for path in Path(__file__).parent.iterdir() if path.name.isdigit())


def contains(new, old):
    if isinstance(old, dict):
        return all(key in new and contains(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(contains, new, old))
    return new == old


@pytest.mark.parametrize("folder", FORMATS, ids=lambda path: path.name)
def test_stored_results_open_whole(folder, tmp_path):
    shutil.copytree(folder / "tuning", copy := tmp_path / "tuning")
    results = nmpc_orc.load(copy)
    assert contains(results.document(), json.loads((copy / "results.json").read_text()))
    assert all(results.trajectory(run)["time_s"][-1] == 2 for run in results.runs)
    assert "horizon 20 s" in nmpc_orc.write_report(copy).read_text()


@pytest.mark.parametrize("folder", FORMATS, ids=lambda path: path.name)
def test_stored_definitions_run(folder):
    [run] = nmpc_orc.benchmark(folder / "suite.toml", bound=False).runs
    assert (run.scenario, run.controller, run.horizon_s, run.status) == (
        "scenario",
        "fsh-tuned",
        20,
        "completed",
    )


def test_a_program_of_the_first_release_runs(tmp_path):
    program = [sys.executable, Path(__file__).with_name("released_program.py")]
    done = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "works\n", done.stderr


def test_the_flags_of_the_first_release_are_all_there():
    log = "time mass-flow temperature air-flow fuel-flow power-limit"
    log += "".join(f" {name}-unit" for name in log.split())
    log += (
        " start end flow-scale thermal-lag thermal-mass max-gap error-code sample-rate sheet encoding decimal"
    )
    log += " date-order json out"
    running, case = f"{log} overwrite jobs scheduler", "plant set conditions simulator seed"
    controlling = f"{running} {case} controller no-bound preview solver"
    released = {
        "compare": f"{controlling} horizon",
        "optimize": f"{running} {case} policy sample-time",
        "tune": f"{controlling} horizon sample-time trials tolerance step-budget check",
        "benchmark": f"{controlling} baseline",
        "reproduce": f"{running} solver log",
        "inspect": f"{log} plant set",
    }
    commands = typer.main.get_command(app).commands
    for name, flags in released.items():
        assert {f"--{one}" for one in flags.split()} <= {
            one for option in commands[name].params for one in option.opts
        }
