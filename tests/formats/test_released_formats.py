"""Each numbered folder was written by a release, and must open unchanged in every later one."""

import json
import shutil
from pathlib import Path

import pytest

import nmpc_orc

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
