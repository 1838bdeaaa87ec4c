import numpy as np
import pandas
import pytest

import nmpc_orc

GIVEN = [
    "exhaust_mass_flow_kg_s",
    "exhaust_temperature_K",
    "pump_flow_kg_s",
    "turbine_speed_rpm",
    "bypass_valve",
]
NOISES = {"pressure_Pa": 3e3, "outlet_temperature_K": 0.3, "turbine_power_W": 15}


@pytest.fixture(scope="session")
def rig():
    """The rig's true parameters. It takes in so much more heat that its pump flow floods the built-in plant."""
    return {
        "evaporator.wall_capacity_J_K": 36e3,
        "evaporator.exhaust_conductance_W_K": 900.0,
        "turbine.nozzle_area_m2": 1.2e-5,
        "turbine.efficiency_factor": 0.8,
    }


@pytest.fixture(scope="session")
def log_of(rig):
    """A function that makes a noisy open-loop log of the rig, at 1 Hz. `excitation` scales the inputs' steps."""

    def make(seed=0, duration_s=150, excitation=1.0, flow_kg_s=0.28):
        rng = np.random.default_rng(seed)
        time_s = np.arange(duration_s + 1.0)
        pump_flow_kg_s = nmpc_orc.steady_state(
            flow_kg_s, 590, overrides=rig | {"min_superheat_K": 35}
        ).inputs.pump_flow_kg_s
        levels = np.repeat(rng.uniform(-1, 1, (len(time_s), 5)), 15, axis=0)[: len(time_s)]
        steps = 1 + excitation * levels * [0.2, 0, 0.04, 0.05, 0]
        steps[0] = 1
        given = pandas.DataFrame(steps * [flow_kg_s, 590, pump_flow_kg_s, 1e5, 1], columns=GIVEN).assign(
            time_s=time_s
        )
        simulated = nmpc_orc.simulate(given, overrides=rig).to_pandas().loc[time_s]
        return given.assign(
            **{
                name: simulated[name].to_numpy() + rng.normal(0, size, len(time_s))
                for name, size in NOISES.items()
            }
        )

    return make
