"""A component that the package has never seen: all that the package does with it follows from its declarations."""

import importlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.plant.components.component import Balances, Component
from nmpc_orc.plant.files import load_plant
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.signals import Actuator, Sensor, Signal

WINDING = Signal(
    "winding_temperature_K",
    "Winding temperature",
    "K",
    10.0,
    (250.0, 600.0),
    sensor=Sensor(noise=0.1),
    at_rest=330.0,
)


@dataclass(frozen=True)
class Generator(Component):
    """C dT/dt = loss_share P_turbine - G blower (T - 300 K), and the blower takes blower_W blower ** 2."""

    capacity_J_K: float = 60.0
    loss_share: float = 0.05
    conductance_W_K: float = 6.0
    blower_W: float = 200.0
    max_temperature_K: float = 360.0

    states = (WINDING,)
    inputs = (Signal("blower", "Blower speed", range=(0.1, 1.0), actuator=Actuator("blower", 1.0, 0.5)),)
    outputs = (Signal("blower_power_W", "Blower power", "W", total="blower_energy_J", net_power_sign=-1),)
    path_limits = (
        PathLimit("winding", "winding temperature", WINDING, +1, "generator.max_temperature_K", 0.5),
    )

    def laws(self, v):
        return {"blower_power_W": self.blower_W * v.blower**2}

    def balances(self, v):
        heat = self.loss_share * v.turbine_power_W - self.conductance_W_K * v.blower * (
            v.winding_temperature_K - 300
        )
        return Balances({WINDING.name: heat / self.capacity_J_K}, [heat])


@dataclass(frozen=True)
class PlantWithGenerator(Plant):
    generator: Generator = Generator()


class IgnoresTheBlower:
    def step(self, observation):
        return observation.inputs[:3]


@pytest.fixture(scope="module")
def here():
    """Import this module under a name by which the workers can import it too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parent)
        yield importlib.import_module(Path(__file__).stem)


@pytest.fixture(scope="module")
def plant(here):
    return here.PlantWithGenerator(**vars(load_plant()))


@pytest.fixture(scope="module")
def rising():
    """The exhaust's flow rises, so that the blower has to follow."""
    return {"duration_s": 50, "exhaust": {"time_s": [0, 10, 14], "mass_flow_kg_s": [0.25, 0.25, 0.33]}}


def test_the_steady_optimum_blows_just_enough(plant):
    point = nmpc_orc.steady_state(0.28, 580, plant=plant)
    out = point.outputs
    assert point.state.winding_temperature_K == pytest.approx(360, abs=1e-3)
    assert point.inputs.blower == pytest.approx(0.05 * out.turbine_power_W / (6 * 60), rel=1e-4)
    assert out.net_power_W == pytest.approx(
        out.turbine_power_W - out.pump_power_W - 200 * point.inputs.blower**2
    )
    assert nmpc_orc.linearize(point).input_labels[3] == "blower"


@pytest.mark.study
def test_bound_and_both_back_ends_keep_its_limit_and_the_score_enforces_it(here, plant, rising, tmp_path):
    (reference := tmp_path / "reference.toml").write_text('extends = "economic"\nname = "do-mpc"')
    controllers = ["economic", reference, here.IgnoresTheBlower]
    overrides = rising | {"economic.solver": "rti"}
    results = nmpc_orc.compare("steady", controllers, plant=plant, overrides=overrides, out=tmp_path / "out")
    *optimising, ignoring = results.runs
    assert {run.solver for run in optimising} == {"rti", "do-mpc"} and results.bound.status == "optimal"
    for result in results.bound, *optimising:
        rows = results.trajectory(result)
        assert 359 < rows["winding_temperature_K"][rows["time_s"] > 20].max() < 360.5
        assert np.ptp(rows["blower"]) > 0.05
        spent_J = rows["pump_energy_J"][-1] + rows["blower_energy_J"][-1]
        assert result.net_power_W == pytest.approx((rows["turbine_energy_J"][-1] - spent_J) / 50)
    assert all(
        run.feasible and not run.solver_failures and 0.9 < run.fraction_of_bound < 1 for run in optimising
    )
    assert optimising[0].net_power_W == pytest.approx(optimising[1].net_power_W, rel=2e-3)
    assert "winding temperature" in ignoring.message and ignoring.actuator_travel["blower"] == 0

    page = nmpc_orc.write_report(tmp_path / "out").read_text()
    assert all(
        text in page
        for text in ("<h4>Winding temperature (K)", "<h4>Blower speed", "winding temperature (K)")
    )


@pytest.mark.parametrize(
    "simulator", ["moving-boundary", pytest.param("finite-volume", marks=pytest.mark.study)]
)
def test_the_filter_estimates_its_state(plant, rising, simulator, tmp_path):
    setting = {"conditions": "realistic", "simulator": simulator, "solver": "rti", "overrides": rising}
    results = nmpc_orc.compare("steady", "economic", plant=plant, bound=False, out=tmp_path, **setting)
    [run] = results.runs
    assert (run.status, run.estimator_failures, run.violations["winding"]["infeasible_at_s"]) == (
        "completed",
        0,
        None,
    )
    rows = results.trajectory(run)
    assert np.nanmax(np.abs(rows["estimated_winding_temperature_K"] - rows["winding_temperature_K"])) < 0.4
    assert (np.diff(rows["blower"]) != 0).mean() > 0.5  # It lags, so it moves between samples too.
    assert np.ptp(rows["winding_temperature_K"]) > 0.5
    assert (tmp_path / "report.html").read_text().count("<h4>Winding temperature (K)") == 2


def test_the_example_in_the_docs_cools_against_the_given_ambient(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "components.md").read_text()
    (tmp_path / "documented_generator.py").write_text(page.split("```python\n")[1].split("```")[0])
    monkeypatch.syspath_prepend(tmp_path)
    point = importlib.import_module("documented_generator").point
    assert point.state.winding_temperature_K == pytest.approx(360, abs=1e-3)
    assert point.inputs.blower == pytest.approx(0.05 * point.outputs.turbine_power_W / (6 * 55), rel=1e-4)
