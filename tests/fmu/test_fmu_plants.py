import re
import shlex
import shutil
import subprocess
import sys
import textwrap
import zipfile
from pathlib import Path

import casadi
import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import nmpc_orc
from nmpc_orc.codegen.compiler import try_compiling
from nmpc_orc.loading.plant_files import load_own_plant
from nmpc_orc.studies.setup.definitions import plant_definitions
from nmpc_orc.studies.setup.options import Options

DOCS = Path(__file__).parents[2] / "docs"
BRIEF = {"duration_s": 60}

# The example plant, with other names and units.
RIG = """
PARAMETERS = {"lag_s": 5.0}
INPUTS = {"m": 0.0, "turbine_speed_rpm": 0.0, "bypass_valve": 0.0, "exhaust_mass_flow_kg_s": 0.0, "T_exh": 0.0}
OUTPUTS = {"p": 0.0, "outlet_temperature_K": 0.0, "P": 0.0}

def given(self):
    return vars(self) | {"pump_flow_kg_s": self.m / 3600, "exhaust_temperature_K": self.T_exh + 273.15}

def show(self, answer):
    pressure_Pa, self.outlet_temperature_K, power_W = answer.values()
    self.p, self.P = pressure_Pa / 1e5, power_W / 1e3

def begin(self):
    self.plant = MyPlant(lag_s=self.lag_s)
    show(self, self.plant.start(given(self)))

def advance(self, time_s, step_s):
    show(self, self.plant.step(given(self), step_s))
"""
RIG_FILE = """
type = "{path}"
parameters.lag_s = 5

[variables]
pump_flow_kg_s = {{ name = "m", unit = "kg/h" }}
exhaust_temperature_K = {{ name = "T_exh", unit = "°C" }}
pressure_Pa = {{ name = "p", unit = "bar" }}
turbine_power_W = {{ name = "P", unit = "kW" }}
"""


def by_fmpy_alone(fmu, log, **start_values):
    """Inputs that hold from their row on are events to FMPy."""
    names = [name for name in log if name != "time_s"]
    rows = np.repeat(
        np.column_stack([np.broadcast_to(log[name], len(log["time_s"])) for name in names]), 2, 0
    )
    times_s = np.repeat(log["time_s"], 2)[1:]
    signals = np.array(
        [(time_s, *row) for time_s, row in zip(times_s, rows, strict=False)],
        [(name, float) for name in ("time", *names)],
    )
    arguments = {"input": signals, "start_values": start_values, "record_events": False}
    return fmpy.simulate_fmu(str(fmu), stop_time=times_s[-1], relative_tolerance=1e-9, **arguments)


@pytest.mark.parametrize("plant", ["ethanol", pytest.param("ethanol-cooled", marks=pytest.mark.study)])
def test_the_exported_plant_is_valid_and_fmpy_alone_simulates_it_as_we_do(plant, tmp_path):
    fmu = nmpc_orc.export_plant(tmp_path / "plant.fmu", plant=plant)
    assert validate_fmu(str(fmu)) == []
    variables = fmpy.read_model_description(fmu).modelVariables
    assert all(variable.unit and variable.description for variable in variables)
    starts = {variable.name: float(variable.start) for variable in variables if variable.causality == "input"}
    log = starts | {
        "time_s": [0, 10, 40, 90],
        "pump_flow_kg_s": starts["pump_flow_kg_s"] * np.array([1, 0.9, 0.8, 0.8]),
        "bypass_valve": [starts["bypass_valve"]] * 2 + [0.8] * 2,
    }
    other = {"evaporator.wall_capacity_J_K": 12000.0}
    theirs = by_fmpy_alone(fmu, log, **other)
    ours = nmpc_orc.simulate(log, plant=plant, overrides=other).to_pandas()
    assert np.ptp(theirs["superheat_K"]) > 10 and np.ptp(theirs["pressure_Pa"][theirs["time"] < 10]) < 1
    between = theirs[theirs["time"] % 1 == 0.5]
    for name in "pressure_Pa", "outlet_temperature_K", "turbine_power_W", "two_phase_wall_K":
        assert between[name] == pytest.approx(ours[name].loc[between["time"]].to_numpy(), rel=1e-5)


@pytest.mark.parametrize("scenario", [None, pytest.param("power-limit", marks=pytest.mark.study)])
def test_pi_scores_on_it_as_on_the_built_in_plant(plant_fmu, short_limit, scenario):
    theirs = nmpc_orc.compare(scenario or short_limit, "pi", simulator=plant_fmu)
    [run], [ours] = theirs.runs, nmpc_orc.compare(scenario or short_limit, "pi", bound=False).runs
    assert run.feasible and run.net_power_W == pytest.approx(ours.net_power_W, rel=2e-3)
    assert run.heat_J["tailpipe"] == pytest.approx(ours.heat_J["tailpipe"], rel=0.01)
    assert theirs.bound is None and run.fraction_of_bound is None
    assert run.net_power_W < theirs.references[run.scenario][0].net_power_W


def test_a_class_and_a_co_simulation_unit_of_it_agree_and_invent_no_score(my_plant, build_fmu, tmp_path):
    fmu = build_fmu("Rig", my_plant.read_text() + RIG)
    (tmp_path / "rig.toml").write_text(RIG_FILE.format(path=fmu.as_posix()), "utf-8")
    as_class, as_fmu = (
        nmpc_orc.compare("motorway", "pi", simulator=plant, bound=False, overrides=BRIEF, out=tmp_path / name)
        for name, plant in {"a": f"{my_plant}:MyPlant", "b": tmp_path / "rig.toml"}.items()
    )
    [run] = as_class.runs
    assert run.status == "completed" and as_fmu.runs[0].net_power_W == pytest.approx(
        run.net_power_W, rel=1e-9
    )
    assert not run.heat_J and "exhaust_outlet_temperature_K" not in as_class.trajectory(run)
    assert any("does not give superheat_K, pump_power_W" in note for note in as_class.notes)
    assert all(any("cannot stand by" in note for note in results.notes) for results in (as_class, as_fmu))
    assert "no heat budget" in (tmp_path / "a" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(("speed", "expected"), [(0.0, None), (5e5, None), (9e4, 9e4)])
def test_a_start_value_that_is_zero_or_out_of_range_is_unset(plant_fmu, tmp_path, speed, expected):
    with zipfile.ZipFile(plant_fmu) as old, zipfile.ZipFile(path := tmp_path / "other.fmu", "w") as new:
        for name in old.namelist():
            pattern = rb'(name="turbine_speed_rpm".*?start=")[^"]*'
            is_description = name == "modelDescription.xml"
            content = old.read(name)
            new.writestr(
                name,
                re.sub(pattern, rb"\g<1>%g" % speed, content, count=1, flags=re.S)
                if is_description
                else content,
            )
    [model] = plant_definitions(Options()).models
    _, inputs = load_own_plant(path)(model).start_at((0.02, 1e5, 0.9), (0.28, 580.0), None)
    assert inputs[0] > 0.03 and inputs[1] == (expected or 1e5)


def test_true_readings_of_a_plant_that_is_far_quicker_than_the_model_are_accepted(my_plant, tmp_path):
    (path := tmp_path / "quick.toml").write_text(
        f'type = "{my_plant.as_posix()}:MyPlant"\nparameters.lag_s = 0.126'
    )
    [run] = nmpc_orc.compare("steady", "pi", simulator=path, bound=False, overrides={"duration_s": 20}).runs
    assert run.feasible and run.rejected_readings == 0


FAULTY = """
    import os, time

    class Plant:
        def __init__(self, fault=""):
            self.fault, self.time_s = fault, 0

        def start(self, given):
            return self.step(given, 0)

        def step(self, given, step_s):
            self.time_s += step_s
            is_due = self.time_s > 3 and given["pump_flow_kg_s"] < 0.02
            return {
                "pressure_Pa": eval(self.fault) if is_due else 1e6,
                "outlet_temperature_K": 450,
                "turbine_power_W": 3000,
            }

    class Low:
        def step(self, observation):
            return 0.015, 1e5, 1
"""


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        ("float('nan')", "tripped", "nan for pressure_Pa"),
        pytest.param("1 / 0", "tripped", "ZeroDivisionError", marks=pytest.mark.study),
        pytest.param(
            "os._exit(7)", "error", "At 3 s, the worker process died (exit status 7)", marks=pytest.mark.study
        ),
        ("time.sleep(1000)", "error", "Hung"),
    ],
)
def test_a_faulty_plant_ends_only_that_run(tmp_path, fault, status, words):
    (tmp_path / "faulty.py").write_text(textwrap.dedent(FAULTY))
    (path := tmp_path / "plant.toml").write_text(
        f'type = "faulty.py:Plant"\ntimeout_s = 1\nparameters.fault = "{fault}"'
    )
    controllers = ["pi", f"{tmp_path / 'faulty.py'}:Low"]
    good, bad = nmpc_orc.compare(
        "steady", controllers, simulator=path, bound=False, overrides={"duration_s": 8}
    ).runs
    assert (good.status, bad.status) == ("completed", status) and words in bad.message, bad.message


TYPED = """
    class Plant:
        def __init__(self, lag_s=5.0, cells: int = 3, **others):
            pass

        def start(self, given):
            return {"pressure_Pa": 1e6, "outlet_temperature_K": 450, "turbine_power_W": 3000}

        def step(self, given, step_s):
            return self.start(given)
"""


def typed_plant(folder, parameters):
    (folder / "typed.py").write_text(textwrap.dedent(TYPED))
    (path := folder / "typed.toml").write_text(f'type = "typed.py:Plant"\n[parameters]\n{parameters}')
    return path


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ('lag_s = "slow"', "typed.py:Plant: lag_s should be a number, not 'slow'. Its default is 5.0."),
        ("cells = 2.5", "cells should be a whole number, not 2.5"),
    ],
)
def test_a_plant_parameter_of_the_wrong_type_is_refused_before_the_run(tmp_path, parameters, message):
    with pytest.raises(nmpc_orc.InputError, match=message):
        nmpc_orc.compare("steady", "pi", simulator=typed_plant(tmp_path, parameters))


def test_plant_parameters_that_suit_their_types_or_have_none_are_accepted(tmp_path):
    plant = typed_plant(tmp_path, 'lag_s = 4\ncells = 5\ncolour = "red"')
    [run] = nmpc_orc.compare("steady", "pi", simulator=plant, bound=False, overrides={"duration_s": 4}).runs
    assert run.status == "completed"


def test_export_keeps_an_existing_file(plant_fmu):
    before = plant_fmu.read_bytes()
    with pytest.raises(nmpc_orc.InputError, match="exists"):
        nmpc_orc.export_plant(plant_fmu, plant="water")
    assert plant_fmu.read_bytes() == before


@pytest.mark.study
def test_its_source_builds_elsewhere(plant_fmu, tmp_path):
    if not shutil.which("cmake"):
        pytest.skip("FMPy builds with CMake")
    with zipfile.ZipFile(plant_fmu) as whole, zipfile.ZipFile(bare := tmp_path / "bare.fmu", "w") as copy:
        for name in (member for member in whole.namelist() if not member.startswith("binaries")):
            copy.writestr(name, whole.read(name))
    with pytest.raises(nmpc_orc.InputError, match="fmpy compile"):
        nmpc_orc.compare("steady", "pi", simulator=bare)
    subprocess.run([sys.executable, "-m", "fmpy", "compile", bare], check=True, capture_output=True)
    assert fmpy.simulate_fmu(str(bare))["superheat_K"][-1] == pytest.approx(10, abs=1e-3)


def test_model_exchange_in_fmi_3_follows_the_exact_solution(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = casadi.DaeBuilder("lag")
    model.add("time", "independent")
    names = [
        "pump_flow_kg_s",
        "turbine_speed_rpm",
        "bypass_valve",
        "exhaust_mass_flow_kg_s",
        "exhaust_temperature_K",
    ]
    pump, *_ = (model.add(name, "input", {"start": 0.0}) for name in names)
    lagged = model.add("lagged_g_s", {"start": 20.0})
    model.eq(model.der(lagged), (1000 * pump - lagged) / 5)
    for name, value in {
        "pressure_Pa": 3e4 * lagged,
        "outlet_temperature_K": 480 + lagged,
        "turbine_power_W": 100 * lagged,
    }.items():
        model.eq(model.add(name, "output"), value)
    files = model.export_fmu({"no_warning": True})
    library, headers = Path(f"lag{fmpy.sharedLibraryExtension}"), Path(fmpy.__file__).parent / "c-code"
    assert not try_compiling(Path("lag_wrap.c"), library, f"-I{headers}", "lag.c")
    with zipfile.ZipFile("lag.fmu", "w") as fmu:
        fmu.write(
            next(name for name in files if name.endswith("modelDescription.xml")), "modelDescription.xml"
        )
        fmu.write(library, f"binaries/{fmpy.platform_tuple}/{library}")
    log = dict(zip(names, (0.03, 1e5, 1, 0.28, 580), strict=True)) | {"time_s": [0, 20]}
    rows = nmpc_orc.simulate(log, simulator="lag.fmu").to_pandas()
    assert rows["turbine_power_W"].to_numpy() == pytest.approx(
        3000 - 1000 * np.exp(-rows.index / 5), rel=1e-5
    )


@pytest.mark.study
def test_the_documented_way_from_a_plant_to_a_controller(cli, tmp_path):
    [lines] = re.findall(
        r"```sh\n(nmpc-orc export plant.*?)```", (DOCS / "fmu.md").read_text("utf-8"), re.DOTALL
    )
    for line in lines.splitlines():
        done = cli(*shlex.split(line)[1:])
        assert done.returncode == 0, done.stderr
    assert nmpc_orc.load(tmp_path / "fitted").fit.describes_data
    assert all(run.feasible for run in nmpc_orc.load(tmp_path / "scores").runs)
