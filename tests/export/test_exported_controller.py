import re
import shutil
import subprocess

import pytest
from fmpy.validation import validate_fmu

import nmpc_orc
from nmpc_orc.studies import export_controller

SOURCES = "orc_controller.c", "example/main.c"
LIBM = {"exp", "expm1", "log", "pow", "sqrt", "fabs", "fmin", "fmax", "tanh", "log1p"}


@pytest.fixture
def without_fmu(monkeypatch):
    """Export as if FMPy were missing, which saves compiling the controller a second time."""

    def missing():
        raise nmpc_orc.InputError("FMUs need FMPy.")

    monkeypatch.setattr(export_controller, "fmpy_module", missing)


def check(program):
    return subprocess.run([program], capture_output=True, text=True, timeout=100)


def test_it_builds_without_a_warning_and_checks_itself(built, tmp_path, without_fmu):
    with pytest.warns(UserWarning, match="There is no FMU"):
        folder = nmpc_orc.export_controller("fsh", tmp_path / "fsh", conditions="realistic")
    built(folder, "-c", SOURCES[0]).rename(unit := folder / "unit.o")
    assert check(built(folder, unit, SOURCES[1])).stdout.startswith("Passed: 60 steps")
    if shutil.which("nm"):
        symbols = [line.split()[-2:] for line in subprocess.getoutput(f"nm {unit}").splitlines()]
        assert {name for kind, name in symbols if kind == "T"} == {"orc_init", "orc_step"}
        assert {name for kind, name in symbols if kind == "U" and name[0] != "_"} <= LIBM | {
            "memcpy",
            "memset",
        }
        # Tables of pointers are constant, though the loader fills them in.
        assert not [name for kind, name in symbols if kind in "bBdDcC" and not name.startswith("pieces")]

    main = folder / SOURCES[1]
    main.write_text(re.sub(r"\}, 0\},\n\};", "}, 1},\n};", main.read_text()))
    failed = check(built(folder, unit, SOURCES[1]))
    assert failed.returncode == 1 and "FAILED: 60 steps, 1 with another status" in failed.stdout


@pytest.mark.study
@pytest.mark.parametrize(
    ("controller", "plant"), [("msh", "water"), ("fsh-tracking", "ethanol-cooled"), ("robust", "r1233zd")]
)
def test_any_policy_on_any_plant(built, tmp_path, without_fmu, controller, plant):
    with pytest.warns(UserWarning, match="There is no FMU"):
        folder = nmpc_orc.export_controller(controller, tmp_path / "out", plant=plant)
    done = check(built(folder, *SOURCES))
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    assert "}, 1}," not in (folder / SOURCES[1]).read_text()  # no recorded solve failed


@pytest.mark.study
def test_its_fmu_is_the_same_controller_in_closed_loop(tmp_path):
    (tuned := tmp_path / "tuned.toml").write_text(
        'extends = "economic"\nsample_time_s = 1.5\nparameters.back_off_K = 2'
    )
    shared = {"conditions": "realistic", "seed": 4}
    fmu = nmpc_orc.export_controller(tuned, tmp_path / "out", **shared) / "tuned.fmu"
    assert validate_fmu(str(fmu)) == []
    exported, built_in = nmpc_orc.compare("lively", [fmu, tuned], solver="rti", bound=False, **shared).runs
    assert exported.sample_time_s == built_in.sample_time_s == 1.5 and exported.status == "completed"
    assert exported.net_power_W == pytest.approx(built_in.net_power_W, rel=1e-6)
    assert nmpc_orc.compare("motorway", fmu, bound=False, conditions="realistic", seed=1).runs[0].feasible
    with pytest.raises(nmpc_orc.InputError, match=r"made for a sample_time_s of 1\.5"):
        nmpc_orc.compare("steady", fmu, overrides={"sample_time_s": 2})


def test_what_cannot_be_exported_is_refused_and_nothing_is_lost(tmp_path):
    with pytest.raises(nmpc_orc.InputError, match=r"pi is no built-in NMPC.*economic"):
        nmpc_orc.export_controller("pi", tmp_path / "out")
    with pytest.raises(nmpc_orc.InputError, match="mhe, which needs IPOPT"):
        nmpc_orc.export_controller("fsh", tmp_path / "out", overrides={"estimator": "mhe"})
    (tmp_path / "README.md").write_text("mine")
    with pytest.raises(nmpc_orc.InputError, match="not empty"):
        nmpc_orc.export_controller("fsh", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
