"""Machines, installations and systems that are not as the developers' are."""

import json
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.execution import cluster
from nmpc_orc.report.sections import sections
from nmpc_orc.report.tables.table import Table
from nmpc_orc.support.digests import source_digest
from nmpc_orc.support.files import safe_name

BRIEF = ("compare", "steady", "-c", "pi", "--no-bound", "--set", "duration_s=4", "--out", "out")


def with_start_up_code(tmp_path, code):
    (folder := tmp_path / "site").mkdir()
    (folder / "sitecustomize.py").write_text(code)
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))}


@pytest.mark.parametrize(
    "banner", ["print('Acme Python', flush=True)", "import os; os.write(1, b'X\\xff\\xff\\xff\\x0f')"]
)
def test_whatever_python_prints_as_it_starts(cli, tmp_path, banner):
    start_up = f"import sys\nif '-P' in sys.orig_argv:\n    {banner}"  # in the workers
    done = cli(*BRIEF, "--json", env=with_start_up_code(tmp_path, start_up))
    assert json.loads(done.stdout)["runs"][0]["feasible"]


def test_a_cache_that_cannot_be_made_is_noted(cli, tmp_path):
    (tmp_path / "file").touch()
    done = cli(*BRIEF, "--json", env={"NMPC_ORC_CACHE": str(tmp_path / "file" / "cache")})
    document = json.loads(done.stdout)
    assert document["runs"][0]["feasible"] and ["runs uncached" in note for note in document["notes"]] == [
        True
    ]


def test_a_bug_in_a_built_in_controller_exits_with_1(cli, tmp_path):
    bug = "from nmpc_orc.controllers.feedback import running\nrunning.FeedbackController.step = lambda *_: 1 / 0"
    done = cli(*BRIEF, env=with_start_up_code(tmp_path, bug))
    assert done.returncode == 1 and "ZeroDivisionError" in done.stdout


def test_a_run_that_the_fallback_drove_is_marked_in_every_table(cli, tmp_path):
    broken = "from nmpc_orc.controllers.nmpc import running\nwhole = running.packed\n"
    broken += "def without_a_state(now, *others):\n"
    broken += "    return whole(type(now)(**vars(now) | {'state': [float('nan')] * 7}), *others)\n"
    broken += "running.packed = without_a_state"
    environment = with_start_up_code(tmp_path, broken)
    common = "-c", "fsh", "--solver", "rti", "--no-bound", "--set", "duration_s=20"
    commands = (
        ("compare", "steady"),
        ("benchmark", "--seed", "0"),
        ("tune", "steady", "--horizon", "20", "--check", "motorway"),
    )
    for command in commands:
        printed = cli(*command, *common, "--out", command[0], env=environment).stdout
        results = nmpc_orc.load(tmp_path / command[0])
        assert "(fallback)" in printed and {run.fallback_share for run in results.runs} == {1}
        for section in sections(results)[:-1]:
            for table in (
                item for item in section.items if isinstance(item, Table) and item.key != "recommended"
            ):
                assert all("(fallback)" in " ".join(row) for row in table.rows), table.key


def test_a_very_long_time_out_and_numpy_integers():
    overrides = {"duration_s": 400, "timeout_s": 1e10}
    results = nmpc_orc.compare(
        "steady", "fsh", solver="rti", bound=False, seed=np.int64(3), jobs=np.int32(1), overrides=overrides
    )
    assert (results.runs[0].status, results.runs[0].seed) == ("completed", 3)
    tuned = nmpc_orc.tune(
        "steady", "pi", seeds=np.arange(2), trials=np.int64(1), bound=False, overrides={"duration_s": 4}
    )
    assert tuned.settings["seeds"] == [0, 1]


def test_a_dask_worker_with_another_library_is_refused_by_name():
    with pytest.raises(nmpc_orc.ComputationError, match=r"has casadi [\d.]+, not 3\.7\.0\."):
        cluster._run(pickle.dumps(None), cluster._versions() | {"casadi": "3.7.0"}, "a study")


def test_line_ends_are_no_other_version(tmp_path):
    package = Path(nmpc_orc.__file__).parent
    for path in (*package.rglob("*.py"), *package.rglob("*.h")):
        (copy := tmp_path / "nmpc_orc" / path.relative_to(package)).parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(path.read_text("utf-8"), "utf-8", newline="\r\n")
    code = "from nmpc_orc.support import digests; print(digests.source_digest(), digests.__file__)"
    printed = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    assert printed.startswith(f"{source_digest()} {tmp_path}")


def test_an_interrupt_that_reaches_a_worker_too_does_not_end_its_task():
    class Interrupted:
        """On Windows, Ctrl-C goes to every process of the console."""

        def step(self, observation):
            signal.raise_signal(signal.SIGINT)
            return observation.inputs

    assert nmpc_orc.compare("steady", Interrupted, bound=False, overrides={"duration_s": 4}).runs[0].feasible


@pytest.mark.parametrize("name", ["CON", "nul", "Com1", "aux.v2", "LPT9"])
def test_no_file_gets_the_name_of_a_windows_device(name):
    assert not PureWindowsPath(f"{safe_name(name)}.csv").is_reserved()
    assert safe_name("console") == "console"


def test_a_missing_argument_is_no_traceback(cli):
    done = cli("compare")
    assert done.returncode == 2 and "Missing argument" in done.stderr
