"""FMUs from a real tool. `pytest tests/fmu/test_openmodelica.py -m study -s` prints the figures of docs/fmu.md."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nmpc_orc

ROOT = Path(__file__).parents[2]
KINDS = ["model-exchange", "co-simulation"]
pytestmark = [
    pytest.mark.study,
    pytest.mark.skipif(
        not shutil.which("omc"), reason="OpenModelica's omc is not on the path: see docs/fmu.md"
    ),
]

MODELS = """
model Awkward "The example plant with one start value, a sampled sensor, and two ways to stop"
  extends MyPlant(pump_flow_kg_s(start = 0.035));
  parameter Real period_s = 1000, assert_s = 1e9, end_s = 1e9;
  discrete Real sensed_Pa(start = 0, fixed = true);
equation
  when sample(0, period_s) then sensed_Pa = pressure_Pa; end when;
  when time > end_s then terminate("The tank is empty"); end when;
  assert(time < assert_s, "Liquid at the turbine's inlet");
end Awkward;

model Echo "It shows the time that it was given in the speed, and the count of its ticks in the valve"
  input Real time_s;
  input Boolean in_control;
  output Real turbine_speed_rpm, bypass_valve;
  parameter Real sample_time_s = 1;
  discrete Real seen_s(start = 0, fixed = true), ticks(start = 0, fixed = true);
equation
  when sample(0, sample_time_s) then
    seen_s = time_s;
    ticks = pre(ticks) + 1;
  end when;
  turbine_speed_rpm = 90000 + 10*seen_s;
  bypass_valve = if in_control then 1 - 1e-6*ticks else 0;
end Echo;
"""

RESETS = """
import resource, sys
import nmpc_orc

env = nmpc_orc.make_env("steady", simulator=sys.argv[1])
peaks_kB = []
for count in 20, 3000:
    for seed in range(count):
        env.reset(seed=seed)
        env.step(env.action_space.low * 0)
    peaks_kB.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
print((peaks_kB[1] - peaks_kB[0]) / 1000)
"""


@pytest.fixture(scope="module")
def fmus(tmp_path_factory):
    """The folder in which the manual's commands have run, with the FMUs of MODELS too."""
    top = tmp_path_factory.mktemp("modelica")
    for name in "plant", "controllers":
        shutil.copytree(ROOT / name, top / name)
    [commands] = re.findall(
        r"```sh\n(mkdir fmus.*?)```", (ROOT / "docs/fmu.md").read_text("utf-8"), re.DOTALL
    )
    commands = commands.replace("nmpc-orc", f"'{sys.executable}' -m nmpc_orc")
    subprocess.run(["bash", "-ec", commands], cwd=top, check=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    folder = top / "fmus"
    (folder / "models.mo").write_text(MODELS)
    builds = "".join(
        f'buildModelFMU({name}, version="2.0", fmuType="me_cs", platforms={{"static"}}); getErrorString();'
        for name in ("Awkward", "Echo")
    )
    (folder / "more.mos").write_text('loadFile("../plant/MyPlant.mo"); loadFile("models.mo");' + builds)
    subprocess.run(["omc", "-n=1", "more.mos"], cwd=folder, check=True)
    return folder


def described(fmus, name, kind, text=""):
    (path := fmus / f"{name}-{kind}.toml").write_text(f'type = "{name}.fmu"\nkind = "{kind}"\n{text}')
    return path


def run_on(plant, scenario="motorway", **overrides):
    return nmpc_orc.compare(scenario, "pi", simulator=plant, bound=False, overrides=overrides)


def test_the_manual_leads_from_a_modelica_file_to_a_score(fmus):
    runs = nmpc_orc.load(fmus / "scores").runs
    assert {run.controller: run.feasible for run in runs} == {"MyPi": True, "pi": True}


@pytest.mark.parametrize("scenario", ["motorway", "cold-start"])
def test_the_example_plant_scores_alike_in_both_kinds_and_as_a_class(fmus, scenario):
    plants = [described(fmus, "MyPlant", kind) for kind in KINDS]
    runs = [
        run_on(plant, scenario).runs[0]
        for plant in (*plants, f"{ROOT}/plant/my_idling_plant.py:MyIdlingPlant")
    ]
    powers_W = [run.net_power_W for run in runs]
    print(f"\n{scenario}: net power in W as {', '.join(KINDS)} and class:", np.round(powers_W, 2))
    assert all(run.feasible and run.turbine_starts == (scenario == "cold-start") for run in runs)
    assert powers_W == pytest.approx([powers_W[0]] * 3, rel=2e-3)


def test_a_fast_lag_and_a_sampled_sensor_give_the_same_result_in_both_kinds(fmus):
    text = "parameters = { lag_s = 0.126, period_s = 0.1 }"
    studies = [run_on(described(fmus, "Awkward", kind, text), duration_s=60) for kind in KINDS]
    exchange, stepped = (study.runs[0] for study in studies)
    assert exchange.status == stepped.status == "completed"
    assert stepped.net_power_W == pytest.approx(exchange.net_power_W, rel=2e-3)
    assert any("as co-simulation, in steps of 0.01 s of explicit Euler" in note for note in studies[1].notes)
    assert any("but for turbine_speed_rpm and bypass_valve" in note for note in studies[0].notes)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("key", "words"), [("assert_s", "Liquid at the turbine"), ("end_s", "The tank is empty")]
)
def test_a_model_that_stops_says_when_and_why(fmus, kind, key, words):
    results = run_on(described(fmus, "Awkward", kind, f"parameters.{key} = 11.1"), duration_s=20)
    [run] = results.runs
    assert run.tripped_at_s == results.trajectory(run)["time_s"][-1] == 11 and words in run.message


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sample_s", [0.1, 0.25, 0.3])
def test_a_sampled_controller_sees_every_sample_with_no_delay(fmus, kind, sample_s):
    controller = described(fmus, "Echo", kind, f"sample_time_s = {sample_s}")
    overrides = {"duration_s": 60, "conditions.start_margin_K": 10}
    results = nmpc_orc.compare("steady", controller, bound=False, overrides=overrides)
    rows = results.trajectory(results.runs[0])
    samples = np.arange(round(60 / sample_s))
    at_samples = np.searchsorted(rows["time_s"], samples * sample_s - 1e-9)
    delays_s = samples * sample_s - (rows["turbine_speed_rpm"][at_samples] - 90000) / 10
    ticks = np.round((1 - rows["bypass_valve"][at_samples]) * 1e6)
    late = np.count_nonzero(np.abs(delays_s) > sample_s / 10)
    print(f"\n{kind} at {sample_s} s: {ticks[-1]:.0f} ticks in 30 + {len(samples)} samples, {late} late")
    assert late == 0 and list(ticks) == list(samples + 31)


@pytest.mark.skipif(sys.platform != "linux", reason="The unit of the peak memory is Linux's")
@pytest.mark.parametrize("kind", KINDS)
def test_3000_resets_take_no_more_memory(fmus, kind):
    plant = described(fmus, "MyPlant", kind, "parameters.engage_turbine = true")  # No supervisor is set up.
    command = [sys.executable, "-c", RESETS, plant]
    growth_MB = float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()[-1])
    print(f"\n{kind}: the peak memory grew by {growth_MB:.1f} MB in 3000 resets")
    assert growth_MB < 50
