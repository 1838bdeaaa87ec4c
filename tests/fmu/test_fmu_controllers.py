import zipfile

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.fmu import archive
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.support.definitions import builtin_folder

EXAMPLE = f"{builtin_folder('controllers') / 'my_controller.py'}:MyController"
BRIEF = {"duration_s": 60}

# The example controller's law again, with ways to go wrong.
LAW = """
PARAMETERS = {"margin_K": 10.0, "gain_per_K": 0.012, "fault": 0.0}
INPUTS = {"superheat_K": 0.0, "last_pump_flow_kg_s": 0.0, "last_turbine_speed_rpm": 0.0}
OUTPUTS = {"pump_flow_kg_s": 0.0, "turbine_speed_rpm": 0.0, "bypass_valve": 1.0}

def advance(self, time_s, step_s):
    error_K = self.superheat_K - 10 - self.margin_K
    change_K, self.last_K = error_K - getattr(self, "last_K", error_K), error_K
    self.pump_flow_kg_s = self.last_pump_flow_kg_s + 0.0508 * self.gain_per_K * (change_K + error_K * step_s / 40)
    self.turbine_speed_rpm = self.last_turbine_speed_rpm
    if time_s >= 4 and self.fault:
        faults = {1: os.abort, 2: lambda: time.sleep(1000), 3: lambda: float("nan"), 4: lambda: 1 / 0}
        self.pump_flow_kg_s = faults[self.fault]()
"""

# Its speed shows how often it has been stepped, and its valve what it was given.
CLOCK = """
PARAMETERS = {"sample_time_s": 0.0}
INPUTS = {"T": 0.0, "mode": 0.0}
OUTPUTS = {"m": 100.0, "n": 90.0, "open": 100.0}

def advance(self, time_s, step_s):
    self.n += 0.001
    self.open = self.T / 10 + self.sample_time_s + self.mode
"""
CLOCK_FILE = """
type = "{path}"
sample_time_s = 1.0
step_s = 0.1

[parameters]
mode = 50

[variables]
exhaust_temperature_K = {{ name = "T", unit = "degC" }}
pump_flow_kg_s = {{ name = "m", unit = "kg/h" }}
turbine_speed_rpm = {{ name = "n", unit = "krpm" }}
bypass_valve = {{ name = "open", unit = "%" }}
"""


@pytest.fixture(scope="module")
def law(build_fmu):
    return build_fmu("Law2", LAW)


@pytest.fixture(scope="module")
def clock(build_fmu):
    return build_fmu("Clock", CLOCK)


def test_one_law_scores_alike_as_a_class_and_in_both_versions(law, build_fmu):
    controllers = [EXAMPLE, law, build_fmu("Law3", LAW, version=3)]
    results = nmpc_orc.compare("motorway", controllers, bound=False, overrides=BRIEF | {"margin_K": 14})
    assert [run.status for run in results.runs] == ["completed"] * 3
    assert np.ptp(results.trajectory(results.runs[0])["pump_flow_kg_s"]) > 1e-3
    assert [run.net_power_W for run in results.runs] == pytest.approx([results.runs[0].net_power_W] * 3, 1e-9)
    assert all(run.parameters["margin_K"] == 14 for run in results.runs)


def test_it_is_stepped_at_its_own_rate_through_converted_units(clock, tmp_path):
    (path := tmp_path / "clock.toml").write_text(CLOCK_FILE.format(path=clock.as_posix()))
    results = nmpc_orc.compare("steady", path, bound=False, overrides={"duration_s": 4})
    rows = results.trajectory(results.runs[0]).to_pandas().loc[[0.0, 1.0, 2.0]]
    assert list(rows["turbine_speed_rpm"]) == pytest.approx([90010, 90020, 90030])
    assert list(rows["pump_flow_kg_s"]) == pytest.approx([100 / 3600] * 3)
    assert list(rows["bypass_valve"]) == pytest.approx([((580.2 - 273.15) / 10 + 1 + 50) / 100] * 3)


def test_a_faulty_one_ends_only_its_own_run(law, tmp_path, monkeypatch):
    expected = {1: "At 4 s, the worker process died", 2: "Hung", 3: "nan", 4: "At 4 s"}
    for fault in expected:
        text = f'type = "{law.as_posix()}"\ntimeout_s = {1 if fault == 2 else 20}\nparameters.fault = {fault}'
        (tmp_path / f"{fault}.toml").write_text(text)
    files = [tmp_path / f"{fault}.toml" for fault in expected]
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    results = nmpc_orc.compare("steady", [*files, law], bound=False, overrides=BRIEF, out=tmp_path / "out")
    runs = {run.controller: run for run in results.runs}
    assert runs["Law2"].feasible
    for fault, words in expected.items():
        run = runs[str(fault)]
        assert run.status == "error" and not run.internal_error and words in run.message, run.message
    assert results.trajectory(runs["1"])["time_s"][-1] == 4
    assert not list(scratch.iterdir())


@pytest.mark.study
def test_it_is_tuned_on_a_cluster_and_the_tuned_file_runs(law, tmp_path):
    from distributed import LocalCluster

    (path := tmp_path / "law.toml").write_text(f'type = "{law.as_posix()}"\nsearch.margin_K = [1.0, 20.0]')
    # This simple law loses its superheat on the default check, and then no file would be written.
    (calm := tmp_path / "calm.toml").write_text((builtin_folder("scenarios") / "steady.toml").read_text())
    with LocalCluster(n_workers=1, dashboard_address=None) as cluster:
        shared = {"bound": False, "overrides": BRIEF, "scheduler": cluster.scheduler_address}
        tuned = nmpc_orc.tune("steady", path, trials=4, check=calm, out=tmp_path / "out", **shared)
    assert len({run.parameters["margin_K"] for run in tuned.runs}) > 2
    [again] = nmpc_orc.compare("steady", tmp_path / "out" / "tuned.toml", bound=False, overrides=BRIEF).runs
    assert again.net_power_W == pytest.approx(tuned.best.net_power_W)


def repacked(fmu, path, change):
    with zipfile.ZipFile(fmu) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in change({name: old.read(name) for name in old.namelist()}).items():
            new.writestr(name, content)
    return path


def described(old, new):
    return lambda files: files | {archive.DESCRIPTION: files[archive.DESCRIPTION].replace(old, new)}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda files: {"notes.txt": b"x"}, "not an FMU.*but notes.txt"),
        (lambda files: files | {"../outside.txt": b"x"}, "outside its own folder"),
        (lambda files: files | {"/outside.txt": b"x"}, "outside its own folder"),
        (lambda files: files | {"resources/large": bytes(30_000_000)}, r"unpacks to 3\d MB.*limit is 20 MB"),
        (
            lambda files: (
                {name: content for name, content in files.items() if "binaries" not in name}
                | {"binaries/other64/Law2.bin": b""}
            ),
            "no binary for this platform.*It has other64",
        ),
        (described(b"<ModelVariables>", b"<Model"), "cannot be read"),
        (described(b'"bypass_valve"', b'"valve"'), "no output 'bypass_valve'.*outputs .*valve.*TOML"),
        (described(b'"superheat_K"', b'"dT"'), "nothing feeds its inputs dT.*can be given .*superheat_K"),
        (described(b"<Real", b'<Real unit="bar"'), "'superheat_K' is in 'bar'.*'pump_flow_kg_s' is in 'bar'"),
    ],
)
def test_a_bad_file_gets_one_message(law, tmp_path, monkeypatch, change, words):
    monkeypatch.setattr(archive, "MAX_UNPACKED_BYTES", 20_000_000)
    with pytest.raises(nmpc_orc.InputError, match=words):
        load_controller(repacked(law, tmp_path / "bad.fmu", change))


def test_what_is_no_co_simulation_unit_is_refused(plant_fmu, law, tmp_path):
    (tmp_path / "text.fmu").write_text("just a pointer")
    for reference, words in (
        (tmp_path / "text.fmu", "not a whole zip archive.*just a pointer"),
        (tmp_path / "absent.fmu", "no such file"),
        (plant_fmu, "offers ModelExchange. Export it for CoSimulation"),
    ):
        with pytest.raises(nmpc_orc.InputError, match=words):
            load_controller(reference)
    with pytest.raises(nmpc_orc.InputError, match="margin_K"):
        nmpc_orc.compare("steady", law, overrides={"Law2.margin": 3})
