"""`fit` with a volumetric expander: on tables made with CoolProp, and on a whole rig's log."""

import runpy
from pathlib import Path

import numpy as np
import pandas
import pytest
from CoolProp.CoolProp import PropsSI

import nmpc_orc
from nmpc_orc.plant.files import load_plant

by_coolprop = runpy.run_path(Path(__file__).parents[1] / "plant" / "test_expander.py")["expander_by_coolprop"]
TRUE = {"swept_volume_m3": 120e-6, "leakage_area_m2": 8e-6, "inlet_area_m2": 2e-4, "outlet_area_m2": 4e-4}


@pytest.fixture(scope="module")
def table():
    """Noisy points at four speeds, of a machine that is more than twice as large as the plant's."""
    rng = np.random.default_rng(0)
    rows = []
    for speed_rpm in np.repeat([1000, 2000, 3000, 4000], 8):
        inlet_Pa, outlet_Pa = rng.uniform(7e5, 12e5), rng.uniform(1.7e5, 2.6e5)
        values = {f"expander.{key}": value for key, value in TRUE.items()} | {
            "condenser.pressure_Pa": outlet_Pa
        }
        enthalpy = PropsSI("H", "P", inlet_Pa, "T", 385, "R245fa")
        measured = by_coolprop(load_plant("r245fa-scroll", values), inlet_Pa, enthalpy, speed_rpm)
        rows.append([inlet_Pa, 385, outlet_Pa, speed_rpm, *(measured * rng.normal(1, 0.003, 2))])
    names = ["inlet_pressure_Pa", "inlet_temperature_K", "outlet_pressure_Pa", "turbine_speed_rpm"]
    return pandas.DataFrame(rows, columns=[*names, "mass_flow_kg_s", "turbine_power_W"])


@pytest.mark.parametrize(
    "start", [{"plant": "r245fa-scroll"}, {"plant": "ethanol-piston", "overrides": {"fluid": "R245fa"}}]
)
def test_a_speed_that_was_left_out_is_predicted(table, tmp_path, start):
    is_checked = table.turbine_speed_rpm == 4000
    fit = nmpc_orc.fit(table[~is_checked], check=table[is_checked], out=tmp_path, **start).fit
    assert fit.describes_data
    assert fit.parameters["expander.swept_volume_m3"].value == pytest.approx(
        TRUE["swept_volume_m3"], rel=0.04
    )
    for name, error in fit.errors["check"].items():
        assert error < 0.03 * table[is_checked][name].mean()
    fitted = load_plant(tmp_path / fit.plant_file)
    assert fitted.turbine is None
    assert fitted.expander.volume_ratio == pytest.approx(
        fit.parameters["expander.volume_ratio"].value, rel=1e-5
    )


def test_a_turbine_plant_suggests_an_expander_for_a_table(table):
    results = nmpc_orc.fit(table, overrides={"fluid": "R245fa"})
    assert not results.fit.describes_data
    assert any("r245fa-scroll" in note for note in results.notes)


RIG = {"expander.swept_volume_m3": 62e-6, "expander.efficiency": 0.75}


@pytest.fixture(scope="module")
def rig_log():
    """A noisy log of the piston plant, whose speed moves in steps."""
    rng = np.random.default_rng(0)
    time_s = np.arange(241.0)
    speeds_rpm = np.repeat([1500, 1800, 1400, 1700, 1200, 1600, 1900, 1500, 1500], 30)[: len(time_s)]
    given = pandas.DataFrame({"time_s": time_s, "turbine_speed_rpm": speeds_rpm}).assign(
        exhaust_mass_flow_kg_s=0.28, exhaust_temperature_K=590, pump_flow_kg_s=0.033, bypass_valve=1.0
    )
    simulated = nmpc_orc.simulate(given, plant="ethanol-piston", overrides=RIG).to_pandas().loc[time_s]
    noises = {"pressure_Pa": 3e3, "outlet_temperature_K": 0.3, "turbine_power_W": 15}
    return given.assign(**{name: rng.normal(simulated[name], size) for name, size in noises.items()})


@pytest.mark.study
def test_a_whole_log_gives_the_size_and_the_efficiency(rig_log):
    fit = nmpc_orc.fit(rig_log, plant="ethanol-piston").fit
    assert fit.describes_data
    for key, value in RIG.items():
        assert fit.parameters[key].value == pytest.approx(value, rel=0.03)


def test_a_turbine_plant_suggests_an_expander_for_a_log(rig_log):
    with pytest.raises(nmpc_orc.InputError, match=r"flow grows with speed.*ethanol-piston"):
        nmpc_orc.fit(rig_log)
    # At a turbine's speeds, the log is fitted.
    geared = rig_log.assign(turbine_speed_rpm=60 * rig_log.turbine_speed_rpm)
    assert any("ethanol-piston" in note for note in nmpc_orc.fit(geared, free="nozzle_area_m2").notes)
