"""A stored run is used again only if all that it depended on is the same."""

import json
import subprocess
import sys

import pytest

import nmpc_orc

MINE = """
import pathlib
import law

class Mine:
    def step(self, observation):
        import late
        trim = float(pathlib.Path(__file__).with_name("trim.txt").read_text())
        return observation.inputs._replace(pump_flow_kg_s=law.FLOW * late.FACTOR * trim)
"""
FILES = {"mine.py": MINE, "law.py": "FLOW = 0.035", "late.py": "FACTOR = 1", "trim.txt": "1"}
EDITS = {"law.py": "FLOW = 0.0315", "late.py": "FACTOR = 0.9", "trim.txt": "0.9"}
SUITE = 'scenarios = ["steady"]\ncontrollers = ["pi", "mine.py:Mine"]\n[set]\nduration_s = 60'


def write(folder, files):
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text)


def flow(results, run):
    return results.trajectory(run)["pump_flow_kg_s"][0]


@pytest.mark.parametrize("edited", EDITS)
def test_a_run_is_repeated_after_an_edit_to_what_it_imports_or_reads(tmp_path, edited):
    write(tmp_path, FILES | {"suite.toml": SUITE})

    def benchmark():
        results = nmpc_orc.benchmark(tmp_path / "suite.toml", bound=False, out=tmp_path / "out", jobs=1)
        return results, [(results.folder / run.trajectory).stat().st_mtime_ns for run in results.runs]

    (_, written), (_, kept) = benchmark(), benchmark()
    write(tmp_path, {edited: EDITS[edited]})
    results, after = benchmark()
    assert kept == written and after[0] == written[0]
    assert flow(results, results.runs[1]) == pytest.approx(0.0315) and edited in results.notes[0]


def test_the_baseline_survives_and_the_regression_is_found_every_time(tmp_path, cli):
    write(tmp_path, FILES | {"suite.toml": SUITE})
    arguments = "benchmark", "suite.toml", "--no-bound", "--json"
    before = cli(*arguments).stdout
    [baseline] = (tmp_path / "results").iterdir()
    write(tmp_path, {"law.py": EDITS["law.py"]})
    for done in (cli(*arguments, "--baseline", baseline) for _ in range(2)):
        assert done.returncode == 1 and "net power fell" in json.loads(done.stdout)["regressions"][0]
    assert (baseline / "results.json").read_text() == before


def test_an_imported_class_follows_its_file(tmp_path, monkeypatch):
    write(tmp_path, {"imported_law.py": MINE.replace("import law", "import law_of_that as law"), **FILES})
    write(tmp_path, {"law_of_that.py": "FLOW = 0.035", "suite.toml": SUITE})
    monkeypatch.syspath_prepend(tmp_path)
    from imported_law import Mine

    for expected in 0.035, 0.0315:
        write(tmp_path, {"law_of_that.py": f"FLOW = {expected}"})
        results = nmpc_orc.benchmark(tmp_path / "suite.toml", Mine, bound=False, out=tmp_path / "out")
        assert flow(results, results.runs[0]) == pytest.approx(expected)


def test_two_controllers_each_get_their_own_neighbour(tmp_path):
    write(tmp_path / "a", FILES)
    write(tmp_path / "b", FILES | {"law.py": EDITS["law.py"]})
    controllers = [f"{tmp_path / name / 'mine.py'}:Mine" for name in "ab"]
    results = nmpc_orc.compare("steady", controllers, bound=False, jobs=1, overrides={"duration_s": 4})
    assert {run.controller: flow(results, run) for run in results.runs} == {"Mine": 0.035, "Mine (2)": 0.0315}


SCRIPT = """
import abc, dataclasses, enum, functools, sys
import numpy as np
import nmpc_orc

FLOWS, NAMES = np.array([0.035]), {"a", "b", "c"}

class Mode(enum.Enum):
    CALM = 1

def law(scale=1.0):
    return scale * sum(FLOWS[0] for name in ["a"] if name in NAMES and name in {"a", "x", "y"})

class Base(abc.ABC):
    @property
    def unity(self):
        return 1

@dataclasses.dataclass
class Mine(Base):
    gain: float = 1.0
    mode = Mode.CALM
    rule = staticmethod(functools.partial(law, 1.0))

    def step(self, observation):
        return nmpc_orc.Inputs(self.rule() * self.gain * super().unity, 9e4, 1)

try:
    nmpc_orc.compare("steady", [Mine, Mine(0.99)], bound=False, out="out", jobs=1, overrides={"duration_s": 4})
except nmpc_orc.InputError as error:
    sys.exit(str(error))
"""


def test_an_unchanged_class_of_a_script_is_the_same_in_every_process(tmp_path):
    def run(text, name="script.py"):
        write(tmp_path, {name: text})
        return subprocess.run([sys.executable, name], cwd=tmp_path, capture_output=True, text=True).stderr

    assert run(SCRIPT) == run("# moved down, as in a notebook\n" + SCRIPT, "cell.py") == ""
    assert {run.status for run in nmpc_orc.load(tmp_path / "out").runs} == {"completed"}
    for old, new in ("0.035", "0.034"), ("scale *", "scale /"), ("return 1", "return 2"), ("0.99", "0.98"):
        assert "other settings" in run(SCRIPT.replace(old, new))


def test_the_check_of_a_tuning_follows_its_scenario(tmp_path):
    powers = []
    for flow_kg_s in 0.28, 0.2:
        write(
            tmp_path,
            {"check.toml": f'extends = "steady"\nduration_s = 4\nexhaust.mass_flow_kg_s = {flow_kg_s}'},
        )
        options = {"check": tmp_path / "check.toml", "out": tmp_path / "out", "overrides": {"duration_s": 4}}
        powers.append(
            nmpc_orc.tune(
                "steady", "pi", sample_times_s=2, bound=False, **options
            ).tuning.check.run.net_power_W
        )
    assert powers[1] < 0.8 * powers[0]
