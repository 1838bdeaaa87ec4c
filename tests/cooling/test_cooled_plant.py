"""The plant with a cooling system, without a controller."""

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI

import nmpc_orc
from nmpc_orc.plant.files import load_plant
from nmpc_orc.plant.fluids.condensing import WarmCondensate
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.model import Model

PAPER, COOLED = (0.2814, 580.2), {"plant": "ethanol-cooled"}


def test_ample_cooling_gives_the_ideal_plant():
    cooled, ideal = nmpc_orc.steady_state(*PAPER, **COOLED), nmpc_orc.steady_state(*PAPER)
    assert cooled.outputs.net_power_W == pytest.approx(ideal.outputs.net_power_W, rel=1e-4)
    assert cooled.outputs.fan_power_W < 0.1 and cooled.outputs.condenser_pressure_Pa >= 101300


def test_the_best_fan_speed_beats_its_neighbours():
    point = nmpc_orc.steady_state(*PAPER, vehicle_speed_m_s=8, ambient_temperature_K=310, **COOLED)
    assert 0.3 < point.inputs.fan_speed < 0.9

    def settled_W(change):
        held = point.inputs._replace(fan_speed=point.inputs.fan_speed + change, pump_flow_kg_s=0.035)
        columns = dict(zip(("exhaust_mass_flow_kg_s", "exhaust_temperature_K"), PAPER, strict=True))
        log = {"time_s": [0, 5]} | columns | held._asdict() | point.surroundings._asdict()
        return nmpc_orc.simulate(log, **COOLED).simulation.net_power_W

    assert settled_W(0) > max(settled_W(-0.1), settled_W(0.1))
    assert nmpc_orc.linearize(point).input_labels[-2:] == ["vehicle_speed_m_s", "ambient_temperature_K"]


@pytest.mark.parametrize(("name", "limit_Pa"), [("ethanol", 3e5), ("water", 3e5), ("r1233zd", 4e5)])
def test_any_plant_takes_the_table_and_its_condensate_follows_coolprop(name, limit_Pa):
    table = vars(load_plant("ethanol-cooled").cooling) | {"max_condenser_pressure_Pa": limit_Pa}
    model = Model.of(load_plant(name, {"cooling": table}))
    plant, fit = model.plant, model.condensing
    fluid, lowest_Pa, high_Pa = plant.fluid, plant.condenser.pressure_Pa, 0.6 * plant.limits.max_pressure_Pa

    def liquid(pressure):
        boiling_K = PropsSI("T", "P", pressure, "Q", 0, fluid)
        return PropsSI(["H", "D"], "P", pressure, "T", boiling_K - plant.condenser.subcooling_K, fluid)

    isobar = Isobar(model.fluid, high_Pa)
    for pressure in np.linspace(1.1 * lowest_Pa, limit_Pa, 4):
        condensate = WarmCondensate(fit, lowest_Pa, PropsSI("T", "P", pressure, "Q", 0, fluid) - fit.lowest_K)
        assert condensate.pressure_Pa == pytest.approx(pressure, rel=5e-4)
        assert condensate.enthalpy == pytest.approx(liquid(pressure)[0] - liquid(lowest_Pa)[0], abs=200)
        for excess in np.array([0.05, 0.5]) * model.fluid.range.max_excess_enthalpy_J_kg:
            inlet = PropsSI("H", "P", high_Pa, "Q", 1, fluid) + excess
            outlet = PropsSI("H", "P", pressure, "S", PropsSI("S", "P", high_Pa, "H", inlet, fluid), fluid)
            drop = condensate.isentropic_drop(isobar.isentropic_drop(excess), isobar.dew_enthalpy + excess)
            assert drop == pytest.approx(inlet - outlet, rel=4e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"overrides": {"fan_air_flow_kg_s": 0}}, "has no cooling system"),
        (COOLED | {"overrides": {"max_condenser_pressure_Pa": 1e5}}, "no room to move"),
        (COOLED | {"overrides": {"max_condenser_pressure_Pa": 5e5}}, "choke.*cooling.max_condenser"),
        (COOLED | {"ambient_temperature_K": 25}, "ambient_temperature_K"),
        (COOLED | {"overrides": {"fan_air_flow_kg_s": 0}, "vehicle_speed_m_s": 0}, "more air"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(nmpc_orc.InputError, match=message):
        nmpc_orc.steady_state(*PAPER, **arguments)


@pytest.mark.parametrize("sensor", ["coolant_temperature_K", "condenser_pressure_Pa"])
def test_a_simulation_starts_from_the_measured_cooling_system(sensor):
    point = nmpc_orc.steady_state(*PAPER, vehicle_speed_m_s=8, ambient_temperature_K=310, **COOLED)
    reading = getattr(point.outputs, sensor) + (8 if sensor.endswith("_K") else 4e4)
    columns = dict(zip(("exhaust_mass_flow_kg_s", "exhaust_temperature_K"), PAPER, strict=True))
    log = (
        {"time_s": [0, 5], sensor: reading} | columns | point.inputs._asdict() | point.surroundings._asdict()
    )
    assert nmpc_orc.simulate(log, **COOLED).to_pandas()[sensor].iloc[0] == pytest.approx(reading, rel=1e-6)
