import textwrap

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.support.definitions import builtin_folder

EXAMPLE = f"{builtin_folder('controllers') / 'my_controller.py'}:MyController"
BRIEF = {"duration_s": 40}

FAULTY = """
    import os, time

    class Raises:
        def step(self, observation):
            return 1 / (10 - observation.time_s) and observation.inputs

    class Hangs:
        def step(self, observation):
            while True:
                time.sleep(0.01)

    class Nan:
        def step(self, observation):
            return (float("nan"), 1e5, 1)

    class Short:
        def step(self, observation):
            return (0.03, 1e5)

    class Crashes:
        def step(self, observation):
            os._exit(7)

    class Floods:
        def step(self, observation):
            return (1.0, 1e5, 0.0)
"""


def test_the_example_holds_its_superheat():
    results = nmpc_orc.compare("steady", EXAMPLE, bound=False)
    [run] = results.runs
    assert (run.controller, run.feasible) == ("MyController", True)
    assert results.trajectory(run)["superheat_K"][-1] == pytest.approx(20, abs=0.5)


def test_a_faulty_controller_ends_only_its_own_run_and_points_at_its_line(tmp_path):
    (path := tmp_path / "faulty.py").write_text(textwrap.dedent(FAULTY))
    names = ("Raises", "Hangs", "Nan", "Short", "Crashes", "Floods")
    controllers = [*(f"{path}:{name}" for name in names), "pi"]
    results = nmpc_orc.compare("steady", controllers, bound=False, overrides=BRIEF | {"Hangs.timeout_s": 1})
    runs = {run.controller: run for run in results.runs}
    assert (results.runs[0].controller, runs["pi"].feasible) == ("pi", True)
    expected = {
        "Raises": ("At 10 s", "ZeroDivisionError", "faulty.py, line 6"),
        "Hangs": ("Hung", "faulty.py, line 1"),
        "Nan": ("nan", "faulty.py, line 14"),
        "Short": (
            "a finite number for each of pump_flow_kg_s, turbine_speed_rpm, bypass_valve",
            "faulty.py, line 18",
        ),
        "Crashes": ("exit status 7",),
    }
    for name, parts in expected.items():
        assert (runs[name].status, runs[name].net_power_W, runs[name].feasible) == ("error", None, False)
        assert all(part in runs[name].message for part in parts), runs[name].message

    flooded = runs["Floods"]
    assert (flooded.status, flooded.feasible) == ("tripped", False)
    assert "vapour zone vanished" in flooded.message and 0 < flooded.tripped_at_s < 40
    assert flooded.saturated_commands == np.ceil(flooded.tripped_at_s / 2)
    run = results.trajectory(flooded)
    assert run["pump_flow_kg_s"].max() == 0.0508
    assert flooded.net_power_W == pytest.approx(run["net_energy_J"][-1] / 40)


def test_objects_and_local_classes_work_and_are_left_unchanged():
    class Scaled:
        def __init__(self, factor=0.9):
            self.factor, self.flow = factor, None

        def step(self, observation):
            self.flow = self.flow or self.factor * observation.inputs.pump_flow_kg_s
            return observation.inputs._replace(pump_flow_kg_s=self.flow)

    mine = Scaled(0.95)
    results = nmpc_orc.compare("steady", [mine, Scaled], bound=False, overrides=BRIEF)
    flows = {run.controller: results.trajectory(run)["pump_flow_kg_s"][0] for run in results.runs}
    assert flows["Scaled"] / flows["Scaled (2)"] == pytest.approx(0.95 / 0.9)
    assert mine.flow is None


def test_installed_packages_offer_controllers_through_entry_points(tmp_path, monkeypatch):
    (tmp_path / "orc_plugin.py").write_text(
        "class Hold:\n    def step(self, seen):\n        return seen.inputs\n"
    )
    (info := tmp_path / "orc_plugin-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: orc-plugin\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[nmpc_orc.controllers]\nhold = orc_plugin:Hold\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert "hold" in nmpc_orc.catalogue()["controllers"]
    results = nmpc_orc.compare("steady", "hold", bound=False, overrides=BRIEF)
    start = results.settings["scenarios"]["steady"]["start"]
    assert results.runs[0].net_power_W == pytest.approx(start["net_power_W"], rel=1e-6)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("class Mine:\n  def step(self, o)\n", "line 2"),
        ("import not_installed\n", "line 1: import not_installed"),
        ("class Mime:\n  def step(self, o): pass\n", "Did you mean 'Mime'"),
        ("class Mine:\n  pass\n", "needs a method step"),
        ("class Mine:\n  def __init__(self, gain): pass\n  def step(self, o): pass\n", "needs 'gain'"),
    ],
)
def test_a_file_that_cannot_work_is_refused_before_any_run(tmp_path, source, message):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(nmpc_orc.InputError, match=message):
        nmpc_orc.compare("steady", f"{tmp_path / 'mine.py'}:Mine")


class Typed:
    def __init__(
        self, margin_K=10.0, gain=1, taps: int = 3, is_on=True, mode="a", weights=(1, 2), limit=None
    ):
        pass

    def step(self, observation):
        return observation.inputs


@pytest.mark.parametrize(
    ("name", "value", "kind"),
    [
        ("margin_K", "abc", "a number"),
        ("margin_K", True, "a number"),
        ("margin_K", [1], "a number"),
        ("taps", 2.5, "a whole number"),
        ("is_on", "False", "true or false"),
        ("mode", 3, "text"),
        ("weights", 1.0, "a list"),
    ],
)
def test_a_value_of_the_wrong_type_is_refused_before_the_run(name, value, kind):
    with pytest.raises(nmpc_orc.InputError, match=f"{name} should be {kind}, not"):
        nmpc_orc.compare("steady", Typed, overrides={name: value})


def test_values_that_suit_their_parameters_are_accepted():
    values = {
        "margin_K": 4,
        "gain": 0.5,
        "taps": 4,
        "is_on": False,
        "mode": "b",
        "weights": [3],
        "limit": "x",
    }
    [run] = nmpc_orc.compare("steady", Typed, overrides=values | {"duration_s": 4}, bound=False).runs
    assert run.parameters == values
