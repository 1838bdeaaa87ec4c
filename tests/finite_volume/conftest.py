import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from nmpc_orc.plant.files import load_plant
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.scenarios.playback import Playback
from nmpc_orc.scenarios.scenario import Scenario


@pytest.fixture(scope="session")
def drives():
    """The benchmark's drives and measures, so that tests and docs speak of the same runs."""
    return SimpleNamespace(**runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "finite_volume.py"))


@pytest.fixture(scope="session")
def default_model():
    return Model.of(load_plant())


@pytest.fixture
def simulator(default_model):
    return FiniteVolumeSimulator(default_model)


@pytest.fixture(scope="session")
def optimum(drives, default_model):
    return drives.nominal_optimum(default_model)


@pytest.fixture(scope="session")
def warm_start(drives, default_model, optimum):
    """A steady state and its inputs, with more superheat than the turbine needs to engage."""
    plant = default_model.plant
    superheat = 1.2 * plant.protection.engage_superheat * plant.limits.min_superheat_K
    return drives.matching_start(FiniteVolumeSimulator(default_model), optimum, superheat_K=superheat)


@pytest.fixture
def hold():
    """Hold inputs and exhaust for a time."""

    def play(simulator, state, inputs, exhaust, duration_s):
        scenario = Scenario("constant", np.array([0, duration_s]), *(np.full(2, value) for value in exhaust))
        playback = Playback(simulator, scenario, state, inputs)
        playback.advance(np.array(inputs), duration_s)
        return playback

    return play
