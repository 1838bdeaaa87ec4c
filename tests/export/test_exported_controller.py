"""The exported C: its builds, its example, any readings, and the closed loop."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from fmpy.validation import validate_fmu

import nmpc_orc
from nmpc_orc.controllers.embedded.signals import Status, given_signals
from nmpc_orc.controllers.supervisor.modes import Mode
from nmpc_orc.plant.signals import names_of

RELEASED = Path(__file__).parent / "released"
MINE = Path(__file__).parents[2] / "controllers/my_controller.py"
LIBRARY = {"exp", "expm1", "log", "pow", "sqrt", "fabs", "fmin", "fmax", "tanh", "log1p", "memcpy", "memset"}
KINDS = [("economic", False), ("economic", True), ("pi", True), ("pid", False)]
EXTREMES = [np.nan, np.inf, -np.inf, 0.0, -1.0, 1e308, -1e308, 5e-324, 1e9, 1645.0]

STEPPER = """
/* Steps the controller on each row of readings from stdin, and writes the commands, the status and the count. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "orc_controller.h"
int main(void) {
    orc_controller *controller = malloc(sizeof *controller);
    orc_readings readings;
    orc_commands commands;
    orc_init(controller);
    while (fread(&readings, sizeof readings, 1, stdin)) {
        double more[2];
        memset(controller->work, 0xFF, sizeof controller->work); /* No result may depend on what was there. */
        more[0] = orc_step(controller, &readings, &commands);
        more[1] = (double)controller->rejected_readings;
        fwrite(&commands, sizeof commands, 1, stdout);
        fwrite(more, sizeof more, 1, stdout);
    }
    free(controller);
    return 0;
}
"""


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def needs(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"{', '.join(missing)} must be installed")


class Stepper:
    """An export under the sanitizers, which is run from `orc_init` on rows of readings."""

    def __init__(self, export, is_supervised, built):
        self.given = export.recording.given
        self.layout = export.model.layout
        self.names = names_of(given_signals(self.layout, is_supervised))
        self.sensors = self.columns(*names_of(self.layout.sensed))
        self.first_active = int(np.argmax(export.recording.results[:, -3] == Status.SOLVED))
        self._program = export.folder / "stepper"
        if not self._program.exists():
            (export.folder / "stepper.c").write_text(STEPPER)
            built(export.folder, "stepper.c", *export.sanitized, name="stepper")

    def columns(self, *names):
        return [self.names.index(name) for name in names]

    def __call__(self, rows):
        """Return the commands, the statuses and the counts of rejected readings."""
        done = subprocess.run([self._program], input=rows.tobytes(), capture_output=True, timeout=600)
        assert (done.returncode, done.stderr) == (0, b"")
        results = np.frombuffer(done.stdout).reshape(len(rows), -1)
        return results[:, :-2], results[:, -2], results[:, -1]


def arbitrary_rows(stepper, rng):
    """Return stretches of the recording with several kinds of corruption.

    Wholly arbitrary rows only make it blind. So most stretches keep enough sense to reach the filter and the solver.
    """
    clean = stepper.given[stepper.first_active - 4 :][:16]
    others = [column for column in range(clean.shape[1]) if column not in stepper.sensors]

    def corrupted(share, columns):
        shape = len(clean), len(columns)
        any_bits = rng.integers(0, 2**64, shape, dtype=np.uint64).view(float)
        other_unit = clean[:, columns] * 10 ** rng.uniform(-4, 4, shape)
        wrong = np.choose(rng.integers(3, size=shape), [rng.choice(EXTREMES, shape), any_bits, other_unit])
        rows = clean.copy()
        rows[:, columns] = np.where(rng.random(shape) < share, wrong, clean[:, columns])
        return rows

    drifting = clean.copy()
    drifting[:, stepper.sensors] *= np.exp(
        rng.normal(0, 0.04, (len(clean), len(stepper.sensors))).cumsum(axis=0)
    )
    everything = [*stepper.sensors, *others]
    return np.vstack([corrupted(0.1, everything), corrupted(1, everything), corrupted(0.6, others), drifting])


def check_arbitrary_readings(export, is_supervised, built, seeds):
    stepper = Stepper(export, is_supervised, built)
    rows = [arbitrary_rows(stepper, np.random.default_rng(seed)) for seed in seeds]
    commands, statuses, _ = stepper(np.vstack([*rows, stepper.given[: stepper.first_active + 3]]))
    low, high = export.model.input_range
    if is_supervised:
        low, high = [*low._replace(pump_flow_kg_s=0.0), 0, min(Mode)], [*high, 1, max(Mode)]
        assert (commands[:, -2] == (commands[:, -1] >= Mode.RUN_UP)).all()
        assert not commands[statuses == Status.BLIND, -2].any()
    assert (np.array(low) <= commands).all() and (commands <= np.array(high)).all()
    assert (
        {Status.SOLVED, Status.HOLDING, Status.BLIND} <= set(statuses[: sum(map(len, rows))]) <= set(Status)
    )
    assert (statuses[-3:] == Status.SOLVED).all()  # With good readings it recovers, without `orc_init`.
    return statuses


@pytest.mark.parametrize(("controller", "supervisor"), KINDS)
def test_its_example_passes_under_the_sanitizers(exported, built, controller, supervisor):
    export = exported(controller, supervisor)
    done = run(built(export.folder, "example/main.c", *export.sanitized))
    assert (done.returncode, done.stderr) == (0, "") and done.stdout.startswith("Passed"), done.stdout
    assert "It rejected 2 readings" in done.stdout
    if supervisor:
        modes = export.recording.results[:, -4]
        assert set(modes) >= {Mode.STORING, Mode.RUN_UP, Mode.HANDOVER} and modes[-1] == Mode.POWER


def test_its_example_fails_on_another_result(exported, built, tmp_path):
    export = exported("pid", False)
    text = (export.folder / "example/main.c").read_text().replace("../", "")
    (tmp_path / "main.c").write_text(re.sub(r"\}, 0\},\n\};", "}, 1},\n};", text))
    failed = run(built(tmp_path, "main.c", *export.sanitized))
    assert failed.returncode == 1 and "FAILED: 60 steps, 1 with another status" in failed.stdout


@pytest.mark.parametrize(("controller", "supervisor"), KINDS)
def test_commands_are_finite_and_in_range_for_any_readings(exported, built, controller, supervisor):
    seeds = range(1 if controller == "economic" else 10)
    check_arbitrary_readings(exported(controller, supervisor), supervisor, built, seeds)


@pytest.mark.parametrize("supervisor", [False, True])
def test_without_sensors_it_says_so_and_gives_safe_commands(exported, built, supervisor):
    export = exported("pi" if supervisor else "pid", supervisor)
    stepper = Stepper(export, supervisor, built)
    rows = stepper.given[: stepper.first_active + 10].copy()
    rows[stepper.first_active + 1 :, stepper.sensors] = np.nan
    commands, statuses, _ = stepper(rows)
    assert statuses[stepper.first_active] == Status.SOLVED and (statuses[-6:] == Status.BLIND).all()
    low, _ = export.model.input_range
    assert (commands[-6:, 2] == low.bypass_valve).all()
    if supervisor:  # The turbine is to be disengaged, and the mode is STORING.
        assert not commands[-6:, 3:].any()
    else:
        assert (commands[-6:, 0] == low.pump_flow_kg_s).all()


def test_a_senseless_time_limit_or_last_command_changes_nothing(exported, built):
    stepper = Stepper(exported("pid", False), False, built)
    clean = stepper.given
    expected, _, _ = stepper(clean)
    assert clean[-3, stepper.columns("power_limit_W")] < 1e9
    for name, value in [
        ("time_s", np.nan),
        ("power_limit_W", np.nan),
        ("last_pump_flow_kg_s", np.nan),
        ("last_pump_flow_kg_s", 110.0),
        ("last_turbine_speed_rpm", np.inf),
        ("last_bypass_valve", -1.0),
    ]:
        rows = clean.copy()
        rows[-3, stepper.columns(name)] = value
        assert stepper(rows)[0] == pytest.approx(expected, rel=1e-9), name


@pytest.mark.parametrize("header", ["released", "present"])
def test_a_program_for_the_released_header_still_works(exported, built, tmp_path, header):
    """With the released header, it stands for an object file that is only linked again."""
    first = [f"-I{RELEASED}"] * (header == "released")
    done = run(built(tmp_path, RELEASED / "program.c", *first, *exported("economic", False).sanitized))
    assert (done.stdout, done.stderr) == ("Passed\n", "")


def test_it_has_two_symbols_no_global_state_and_needs_only_libm(exported, built):
    needs("nm")
    unit = built(exported("economic", True).folder, "-c", "orc_controller.c", name="plain.o")
    symbols = [line.split()[-2:] for line in run("nm", unit).stdout.splitlines()]
    assert {name for kind, name in symbols if kind.isupper() and kind != "U"} == {"orc_init", "orc_step"}
    assert {name for kind, name in symbols if kind == "U" and name[0] != "_"} <= LIBRARY
    assert not [name for kind, name in symbols if kind in "bd"]


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_a_build_that_assumes_finite_numbers_stops(exported, compiler):
    needs(compiler)
    for flag in "-ffast-math", "-Ofast", "-ffinite-math-only":
        done = run(compiler, flag, "-E", "orc_controller.c", cwd=exported("pid", False).folder)
        assert done.returncode and re.search(f"error.*Compile this file without.*{flag}", done.stderr)


@pytest.mark.parametrize("compiler", ["clang -std=c99", "g++ -x c++ -std=c++11", "clang++ -x c++ -std=c++20"])
def test_other_compilers_give_no_warning(exported, compiler):
    needs(compiler.split()[0])
    command = f"{compiler} -Wall -Wextra -pedantic -fsyntax-only orc_controller.c example/main.c"
    done = run(*command.split(), cwd=exported("economic", True).folder)
    assert (done.returncode, done.stderr) == (0, "")


def test_c_and_cxx_link_with_each_other(exported, built, tmp_path):
    needs("g++")
    folder = exported("pid", False).folder
    for as_c, as_cxx in ("orc_controller.c", "example/main.c"), ("example/main.c", "orc_controller.c"):
        unit = built(tmp_path, "-c", folder / as_c, name="unit.o")
        assert run("g++", unit, "-x", "c++", folder / as_cxx, "-o", tmp_path / "mixed").stderr == ""
        assert run(tmp_path / "mixed").stdout.startswith("Passed")


def test_the_whole_controller_fits_a_cortex_m7_and_its_replay_passes_there(exported):
    needs("make", "arm-none-eabi-gcc", "qemu-system-arm")
    done = run("make", "--silent", "check-cortex-m7", cwd=exported("economic", True).folder)
    assert (done.returncode, done.stderr) == (0, "") and done.stdout.startswith("Passed"), done.stdout
    code, ram, stack = map(int, re.search(r"Code: (\d+) .*\nRAM: (\d+) .* took (\d+)", done.stdout).groups())
    assert code <= 512_000 and 1000 < stack < ram <= 256_000


def closed_loops(scenario, controller, folder, **shared):
    """Return the runs of the FMU that was exported into the folder, and of the built-in controller."""
    fmu = folder / f"{controller}.fmu"
    assert validate_fmu(str(fmu)) == []
    solver = {} if controller in ("pi", "pid") else {"solver": "rti"}
    return nmpc_orc.compare(scenario, [fmu, controller], bound=False, jobs=1, **solver, **shared).runs


def assert_alike(exported_run, built_in):
    assert exported_run.status == "completed" and built_in.net_power_W > 0
    assert exported_run.net_power_W == pytest.approx(built_in.net_power_W, rel=1e-6)
    for name in "stand_bys", "turbine_starts", "turbine_trips", "feasible":
        assert getattr(exported_run, name) == getattr(built_in, name)


def test_with_its_supervisor_it_starts_stands_by_and_restarts_as_in_python(exported, tmp_path):
    (scenario := tmp_path / "blind.toml").write_text(
        'extends = "cold-start"\nduration_s = 400\n'
        + "".join(
            f'[[conditions.faults]]\nsensor = "{sensor}"\nstart_s = 270\nend_s = 290\nreads = "lost"\n'
            for sensor in ("pressure", "outlet_temperature")
        )
    )
    as_c, as_python = closed_loops(
        scenario, "pi", exported("pi", True).folder, conditions="realistic", seed=0
    )
    assert_alike(as_c, as_python)
    assert (as_c.turbine_starts, as_c.stand_bys) == (2, 1)


@pytest.mark.study
@pytest.mark.parametrize(
    ("controller", "plant"), [("economic", "ethanol"), ("pid", "ethanol-cooled"), ("fsh", "cyclopentane")]
)
def test_with_its_supervisor_it_is_the_same_controller_on_a_whole_drive(tmp_path, controller, plant):
    shared = {"plant": plant, "conditions": "realistic", "seed": 2}
    nmpc_orc.export_controller(controller, tmp_path, supervisor=True, **shared)
    assert_alike(*closed_loops("whole-drive", controller, tmp_path, **shared))


@pytest.mark.study
@pytest.mark.parametrize(
    ("controller", "supervisor", "plant"),
    [("msh", False, "water"), ("fsh-tracking", True, "ethanol-cooled"), ("robust", False, "r1233zd")],
)
def test_any_policy_on_any_plant(exported, built, controller, supervisor, plant):
    export = exported(controller, supervisor, "ideal", plant)
    done = run(built(export.folder, "example/main.c", *export.sanitized))
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    assert Status.FALLBACK not in export.recording.results[:, -3]
    check_arbitrary_readings(export, supervisor, built, range(2))


@pytest.mark.study
@pytest.mark.parametrize(("controller", "supervisor"), KINDS)
def test_commands_are_finite_and_in_range_for_many_more_readings(exported, built, controller, supervisor):
    statuses = check_arbitrary_readings(exported(controller, supervisor), supervisor, built, range(100, 120))
    assert (Status.FALLBACK in statuses) == (controller == "economic")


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
    with pytest.raises(nmpc_orc.InputError, match=r"is no built-in controller.*economic.*pid"):
        nmpc_orc.export_controller(f"{MINE}:MyController", tmp_path / "out")
    with pytest.raises(nmpc_orc.InputError, match="mhe, which needs IPOPT"):
        nmpc_orc.export_controller("fsh", tmp_path / "out", overrides={"estimator": "mhe"})
    (tmp_path / "README.md").write_text("mine")
    with pytest.raises(nmpc_orc.InputError, match="not empty"):
        nmpc_orc.export_controller("fsh", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
