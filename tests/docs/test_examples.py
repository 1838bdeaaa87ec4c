"""The examples in the docs are run as they stand."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import nmpc_orc
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.plant.files import load_plant
from nmpc_orc.scenarios.files import read_scenario_file

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def run_python(code, folder):
    return subprocess.run(
        [sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, check=True
    ).stdout


def test_the_tutorial(cli, tmp_path):
    for path in (ROOT / "docs").glob("example-*.csv"):
        shutil.copy(path, tmp_path)
    assert "after SCR" in cli("inspect", "example-log.csv").stderr
    (tmp_path / "drive.toml").write_text(blocks("tutorial.md", "toml")[0])
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        done = cli(*shlex.split(line)[1:])
        assert done.returncode == 0, done.stderr
    assert "fsh-tuned" in run_python(blocks("tutorial.md", "python")[0], tmp_path)
    assert nmpc_orc.compare("power-limit", tmp_path / "tuning" / "tuned.toml", bound=False).runs[0].feasible
    assert nmpc_orc.load(tmp_path / "final").runs[0].feasible
    assert (
        nmpc_orc.load(tmp_path / "rig").fit.describes_data
        and nmpc_orc.load(tmp_path / "rig-scores").runs[0].feasible
    )
    assert {path.suffix for path in (tmp_path / "final" / "export").iterdir()} == {
        ".csv",
        ".md",
        ".tex",
        ".pdf",
        ".png",
    }


def test_the_api_example(tmp_path):
    name, fraction, _ = run_python(blocks("python.md", "python")[0], tmp_path).split()
    assert name == "fsh" and 0.95 < float(fraction) < 1
    assert not list(tmp_path.iterdir())


def test_the_open_loop_example(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    *_, net_power_W, superheat_K = map(
        float, run_python(blocks("open-loop.md", "python")[0], tmp_path).split()
    )
    assert 3000 < net_power_W < 4000 and superheat_K > 15


@pytest.mark.parametrize(
    ("page", "read", "before"),
    [
        ("plant-files.md", load_plant, ""),
        ("controller-files.md", load_controller, ""),
        ("scenarios.md", read_scenario_file, ""),
        ("cooling.md", read_scenario_file, ""),
        ("conditions.md", read_scenario_file, 'extends = "steady"\n'),
    ],
)
def test_definition_examples_are_valid(tmp_path, page, read, before):
    (path := tmp_path / "example.toml").write_text(before + blocks(page, "toml")[0])
    assert read(path).name == "example"


def test_the_example_of_an_own_controller(cli, tmp_path):
    (tmp_path / "mine.py").write_text(blocks("own-controllers.md", "python")[0])
    for line in blocks("own-controllers.md", "sh")[0].splitlines():
        done = cli(*shlex.split(line)[1:])
        assert done.returncode == 0, done.stderr
    assert any(tmp_path.glob("results/*/tuned.toml"))


@pytest.mark.parametrize(
    "scenarios",
    [
        ["cold-start", "steady", "cooling-limit"],
        pytest.param(list(nmpc_orc.catalogue()["scenarios"]), marks=pytest.mark.study),
    ],
    ids=["three", "all"],
)
def test_every_example_of_a_controller_runs_on_the_built_in_scenarios(tmp_path, scenarios):
    mine, lqr = blocks("own-controllers.md", "python")
    cells = json.loads((ROOT / "docs" / "notebook.ipynb").read_text())["cells"]
    [loop] = [source for cell in cells if (source := "".join(cell["source"])).startswith("class ")]
    designed = "class Designed(SuperheatLoop):\n    def __init__(self):\n        super().__init__(3e-4, 60.0)"
    (path := tmp_path / "examples.py").write_text("\n\n".join([mine, lqr, loop, designed]))
    examples = [f"{path}:{name}" for name in ("Mine", "Lqr", "Designed")]
    examples.append(f"{ROOT / 'controllers' / 'my_controller.py'}:MyController")
    for scenario in scenarios:
        runs = nmpc_orc.compare(scenario, examples, bound=False).runs
        assert [run.message for run in runs if run.status == "error"] == []
        if scenario in ("steady", "cold-start"):
            assert all(run.status == "completed" and run.net_power_W > 1000 for run in runs)
        if scenario == "steady":
            assert all(run.feasible for run in runs)
