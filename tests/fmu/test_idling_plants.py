"""A user's plant under the supervisor."""

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.loading.plant_files import load_own_plant
from nmpc_orc.plant.simulators.integrator import ActuatorMotion
from nmpc_orc.studies.setup.definitions import plant_definitions
from nmpc_orc.studies.setup.options import Options


class Scripted:
    """A plant whose superheat is the exhaust's temperature in K above 500, and whose power shows its engagement."""

    can_stand_by = True

    def start(self, given):
        return self.step(given, 0)

    def step(self, given, step_s):
        return {
            "pressure_Pa": 1e6,
            "outlet_temperature_K": 450,
            "superheat_K": given["exhaust_temperature_K"] - 500,
            "turbine_power_W": given["engage_turbine"],
        }


def test_the_turbine_is_engaged_while_supervisor_and_protection_allow_it():
    [model] = plant_definitions(Options()).models
    simulator = load_own_plant(Scripted)(model)
    state, inputs = simulator.start(None)
    # The plant file's protection engages at 15 K, and trips at 4 K. It acts on the step before.
    script = [
        (12, True, 0),
        (20, True, 0),
        (5, True, 1),
        (3, True, 1),
        (20, True, 0),
        (20, True, 1),
        (20, False, 0),
    ]
    for superheat_K, simulator.turbine_permitted, is_engaged in script:
        exhaust = np.array([[0.2, 500 + superheat_K]] * 2)
        motion = ActuatorMotion(inputs, inputs, 0 * inputs)
        [state] = simulator.advance(state, motion, np.array([0, 0.25]), exhaust, np.array([np.inf])).states
        outputs = simulator.outputs(state, inputs, None)
        assert outputs.turbine_power_W == simulator.is_engaged(state) == is_engaged
    assert outputs.turbine_trips == 1


def test_the_supervisor_starts_a_cold_plant(my_plant):
    plant = f"{my_plant.with_name('my_idling_plant.py')}:MyIdlingPlant"
    results = nmpc_orc.compare(
        "cold-start", "pi", simulator=plant, bound=False, overrides={"duration_s": 240}
    )
    [run] = results.runs
    rows = results.trajectory(run).to_pandas()
    assert run.feasible and (run.turbine_starts, run.turbine_trips) == (1, 0)
    assert rows["outlet_temperature_K"].iloc[0] == 298 and rows["turbine_power_W"].iloc[-1] > 2000
    assert not rows["turbine_power_W"][rows["turbine_engaged"] == 0].any()
    assert not any("cannot stand by" in note for note in results.notes)


def test_a_plant_without_that_input_cannot_start_cold(my_plant):
    with pytest.raises(nmpc_orc.InputError, match=r"MyPlant cannot stand by, since it has no .*can_stand_by"):
        nmpc_orc.compare("cold-start", "pi", simulator=f"{my_plant}:MyPlant")
