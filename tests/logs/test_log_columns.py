from dataclasses import fields

import numpy as np
import pytest

from nmpc_orc.logs.options import LogOptions
from nmpc_orc.support.definitions import validate
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import flag


def renamed(columns, old, new):
    return {new if name == old else name: values for name, values in columns.items()}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(
            ("time_s", name)
            for name in ["t [s]", "Time (sec)", "timestamp_s", "TestTime/s", "Relative time [s]"]
        ),
        *(
            ("flow_kg_s", name)
            for name in [
                "Abgasmassenstrom [kg/s]",
                "m_exh [kg s-1]",
                "massflow_kgps",
                "qmew (kg/s)",
                "ṁ flow kg/s",
            ]
        ),
        *(
            ("temp_K", name)
            for name in ["T [K]", "T_post_SCR_K", "ExhaustGasTemp [Kelvin]", "Abgastemperatur in K", "T4 [K]"]
        ),
    ],
)
def test_usual_names(read, columns, drive, old, new):
    drive.check(read(renamed(columns, old, new)))


@pytest.mark.parametrize(
    "name", ["Coolant temp [K]", "Intake air temp [K]", "T_oil_K", "Exhaust temp limit [K]"]
)
def test_other_temperatures_are_never_taken(refusal, columns, name):
    assert "--temperature" in refusal(renamed(columns, "temp_K", name))


@pytest.mark.parametrize(
    "name", ["Air flow [kg/s]", "EGR flow [kg/s]", "pump_flow_kg_s", "Exhaust CO2 [kg/s]"]
)
def test_other_flows_are_never_taken(refusal, columns, name):
    assert "--mass-flow" in refusal(renamed(columns, "flow_kg_s", name))


def test_several_candidates_are_listed(read, refusal, columns, drive):
    table = renamed(columns, "temp_K", "T after cat [K]") | {
        "Exh temp before cat [K]": drive.temperature + 40
    }
    assert "'T after cat [K]' (#3), 'Exh temp before cat [K]' (#4)" in refusal(table)
    for choice in ("t AFTER cat", "T after cat [K]", "#3"):
        drive.check(read(table, temperature=choice))
    assert "Did you mean 'T after cat [K]'?" in refusal(table, temperature="T aftr cat")


def test_one_column_cannot_have_two_roles(refusal, columns):
    assert "both name" in refusal(columns, temperature="#2", mass_flow="#2")


def test_air_plus_fuel(read, columns, drive):
    table = renamed(columns, "flow_kg_s", "Air flow [kg/h]")
    table |= {"Air flow [kg/h]": (drive.flow - 0.00835) * 3600, "Fuel rate [L/h]": [36] * 60}
    for log in (read(table), read(table | {"Exhaust flow [kg/h]": [""] * 60})):
        drive.check(log)
        assert "air flow plus fuel flow" in log.notes[0] and "0.835 kg/L" in log.notes[1]
    drive.check(read(table | {"Exhaust flow [kg/h]": [1] * 60}, air_flow="#2", fuel_flow="#4"))


def test_unstated_units_are_asked_for_together(read, refusal, columns, drive):
    table = dict(zip(["time_s", "flow", "temp"], columns.values(), strict=True))
    assert "--mass-flow-unit" in refusal(table) and "--temperature-unit" in refusal(table)
    drive.check(read(table, mass_flow_unit="kg/s", temperature_unit="K"))
    assert "'kW' is not a unit of mass flow" in refusal(table, mass_flow_unit="kW")


@pytest.mark.parametrize("name", ["Exhaust flow [0.1 kg/s]", "flow_kg_s [g/s]"])
def test_unknown_or_conflicting_units(refusal, columns, name):
    assert "--mass-flow-unit" in refusal(renamed(columns, "flow_kg_s", name), mass_flow="#2")


def test_an_option_overrules_the_header(read, refusal, columns, drive):
    table = renamed(columns, "flow_kg_s", "flow_kg_h")
    assert "too little for an engine" in refusal(table)
    log = read(table, mass_flow_unit="kg/s")
    drive.check(log)
    assert "the file says kg/h" in log.notes[0]


def test_values_that_do_not_fit_their_unit(refusal, columns, drive):
    assert "Check --mass-flow-unit" in refusal(columns | {"flow_kg_s": drive.flow * 3600})


def test_our_own_trajectory(read):
    text = (
        "time_s,exhaust_mass_flow_kg_s,exhaust_temperature_K,pump_flow_kg_s,turbine_speed_rpm,bypass_valve,"
        "pressure_Pa,outlet_temperature_K,superheat_K,turbine_power_W,pump_power_W,power_limit_W,"
        "wall_temperature_liquid_K\n"
    )
    for time in np.arange(0, 10.5, 0.5):
        text += f"{time},0.3,600,0.03,5e4,1,2e6,500,20,9000,100,{8000 if 2 <= time < 5.5 else ''},450\n"
    assert read(text).power_limits == () and "--power-limit" in read(text).notes[0]
    log = read(text, power_limit="power_limit_W")
    assert log.power_limits == ((2, 5.5, 8000),)
    np.testing.assert_allclose([log.mass_flow_kg_s, log.temperature_K], [[0.3] * 11, [600] * 11])


def test_options_serve_as_flags_and_as_a_table():
    assert len({flag(field.name) for field in fields(LogOptions) if field.metadata["help"]}) == 32
    assert validate(LogOptions, {"start_s": 5, "time": "t"}, "x.toml") == LogOptions(time="t", start_s=5.0)
    with pytest.raises(InputError, match=r"x\.toml: --flow-scale should be greater than 0"):
        validate(LogOptions, {"flow_scale": 0}, "x.toml")


@pytest.mark.parametrize(
    "options",
    [
        {"start_s": -1},
        {"start_s": 9, "end_s": 3},
        {"end_s": np.nan},
        {"decimal": ";"},
        {"mass_flow": "a", "air_flow": "b"},
    ],
)
def test_bad_options(options):
    with pytest.raises(InputError, match="--"):
        LogOptions(**options)
