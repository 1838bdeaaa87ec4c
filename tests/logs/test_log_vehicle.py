"""Columns of the truck itself: its speed, the air, cooling limits, and the engine's power and fuel."""

import numpy as np
import pytest

from nmpc_orc import InputError
from nmpc_orc.scenarios.files import build_scenario, read_scenario_file


@pytest.fixture
def scenario_of(tmp_path):
    def read(columns, overrides=None, **options):
        table = {"Time [s]": np.arange(11), "Exhaust flow [kg/s]": 0.3, "Exhaust temp [K]": 600} | columns
        rows = zip(*(np.broadcast_to(values, 11) for values in table.values()), strict=True)
        (path := tmp_path / "drive.csv").write_text(
            "\n".join(",".join(map(str, row)) for row in (table, *rows))
        )
        return build_scenario(read_scenario_file(path, overrides, options))

    return read


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Vehicle speed [km/h]", 72),
        ("vehicle_speed_m_s", 20),
        ("WheelBasedVehicleSpeed (kph)", 72),
        ("GPS Speed (mph)", 44.739),
        ("v [m/s]", 20),
        ("speed_kmh", 72),
        ("Geschwindigkeit [km/h]", 72),
    ],
)
def test_speed_is_found_beside_other_speeds(scenario_of, name, value):
    others = {"Engine speed [rpm]": 1200, "Road speed limit [km/h]": 90, "Wind speed [m/s]": 3}
    assert scenario_of(others | {name: value}).surroundings_at(5.0) == pytest.approx((20, 298), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "value"),
    [("Ambient air temperature [°C]", 35), ("T_amb [K]", 308.15), ("ambient_temperature_K", 308.15)],
)
def test_ambient_temperature_is_found(scenario_of, name, value):
    scenario = scenario_of({name: value, "Ambient pressure [kPa]": 99})
    assert scenario.surroundings_at(5.0).ambient_temperature_K == pytest.approx(308.15)
    assert not scenario.notes and ["vehicle_speed_m_s" in note for note in scenario.cooling_notes] == [True]


def test_a_window_shifts_them_and_a_file_s_table_wins(scenario_of):
    columns = {
        "Vehicle speed [m/s]": np.arange(11),
        "T_amb [K]": 300,
        "Q [kW]": [""] * 4 + [30] * 3 + [""] * 4,
    }
    scenario = scenario_of(columns, {"surroundings.ambient_temperature_K": 315}, start_s=2, cooling_limit="Q")
    assert scenario.surroundings_at(3.5) == pytest.approx((5.5, 315))
    assert [(limit.start_s, limit.end_s, limit.heat_W) for limit in scenario.cooling_limits] == [(2, 5, 30e3)]


@pytest.mark.parametrize(
    ("columns", "work_J", "fuel_kg"),
    [
        ({"Engine power [kW]": 179.34}, 1793.4e3, 0.1),
        ({"Fuel rate [kg/h]": 36}, 1793.4e3, 0.1),
        ({"Fuel flow [L/h]": 36 / 0.835, "Brake power (hp)": 200}, 2000 * 745.7, 0.1),
        ({"P_engine [kW]": [-50] * 5 + [0] + [100] * 5}, 450e3, 450e3 / 0.42 / 42.7e6),
    ],
)
def test_the_engine_s_work_and_fuel(scenario_of, columns, work_J, fuel_kg):
    scenario = scenario_of(columns)
    assert (scenario.engine.work_J, scenario.engine.fuel_kg) == pytest.approx((work_J, fuel_kg))
    assert scenario.mass_flow_kg_s == pytest.approx(0.3)


def test_a_named_fuel_column_does_not_replace_the_exhaust_flow(scenario_of):
    scenario = scenario_of({"B [g/s]": 10}, fuel_flow="B", flow_scale=2)
    assert (scenario.mass_flow_kg_s[0], scenario.engine.fuel_kg) == pytest.approx((0.6, 0.2))
    assert scenario_of({"Fuel level [%]": 80}).engine is None


@pytest.mark.parametrize(
    ("name", "value", "cause"), [("Vehicle speed", 80, "no known unit"), ("v [m/s]", 80, "impossible")]
)
def test_a_faulty_column_stops_a_log_only_if_it_was_named(scenario_of, name, value, cause):
    scenario = scenario_of({name: value})
    assert scenario.surroundings.vehicle_speed_m_s == 23.6 and cause in scenario.cooling_notes[0]
    with pytest.raises(InputError, match=f"{cause}.*vehicle.speed.unit"):
        scenario_of({name: value}, vehicle_speed=name)
    assert scenario_of({name: value}, vehicle_speed_unit="km/h").surroundings_at(1.0)[0] == pytest.approx(
        80 / 3.6
    )


def test_error_codes_are_bridged(scenario_of):
    scenario = scenario_of({"Vehicle speed [km/h]": [72] * 5 + [255.99] + [72] * 5})
    assert (
        scenario.surroundings.vehicle_speed_m_s == pytest.approx(20) and "line 7" in scenario.cooling_notes[0]
    )
