"""A rig's log as test beds save it: other names, units, offsets, codes, and channels that die or stick."""

import numpy as np
import pandas
import pytest

from nmpc_orc.support.errors import InputError

PUMP, SPEED, VALVE = "Pump flow [kg/h]", "Turbine speed [rpm]", "Bypass valve [%]"
PRESSURE, OUTLET, POWER = "Pressure [bar]", "Outlet temperature [°C]", "Turbine power [kW]"
EXHAUST = "Exhaust temperature [°C]"


def saved_as(rows, old, new, convert=lambda values: values):
    return rows.assign(**{old: convert(rows[old])}).rename(columns={old: new})


def with_cells(rows, column, where, value):
    rows = rows.astype({column: object})
    rows.loc[where, column] = value
    return rows


def stretches(log):
    return [(repair.column, repair.start, repair.end, repair.action) for repair in log.account.repairs]


def test_a_clean_log_needs_no_note_and_lists_its_columns(read_rig, rig_rows):
    log = read_rig(rig_rows.assign(**{"Oil pressure [bar]": 4.0, "Engine power [kW]": 200}))
    assert log.scenario.notes == () and log.account.repairs == []
    assert [entry.column for entry in log.account.used] == list(rig_rows)
    assert (log.account.used[6].role, log.account.used[6].unit) == ("pressure_Pa", "bar")
    assert [entry.column for entry in log.account.unused] == ["Oil pressure [bar]", "Engine power [kW]"]


@pytest.mark.parametrize(
    ("name", "per_bar"),
    [
        *((name, 1) for name in ("p [barg]", "Pressure [bar(g)]", "Pressure (gauge) [bar]", "p_evap_bar_g")),
        *((name, 1) for name in ("Pressure [bar] (rel)", "Druck [barü]", "Pressure above atmosphere [bar]")),
        *((name, 1) for name in ("Pressure [bar (Ü)]", "p_HD_ü [bar]", "p_evap_ue [bar]", "pÜ [bar]")),
        *((name, 1) for name in ("Pression [bar relatif]", "Pressure [rel. bar]", "Druck [bar Überdruck]")),
        ("Pressure [atü]", 1 / 0.980665),
        ("Pressure [kPaG]", 100),
        ("Pressure [psig]", 14.503774),
    ],
)
def test_gauge_pressure_is_converted_with_a_note(read_rig, rig_rows, name, per_bar):
    log = read_rig(saved_as(rig_rows, PRESSURE, name, lambda bar: (bar - 1.01325) * per_bar))
    assert log.measured["pressure_Pa"].values == pytest.approx(1e5 * rig_rows[PRESSURE], rel=1e-6)
    assert "gauge pressure, so the standard atmosphere" in log.scenario.notes[-1]


def test_a_barometer_is_added_to_a_gauge_pressure_and_never_taken_for_the_evaporator(read_rig, rig_rows):
    air_mbar = np.linspace(850, 852, len(rig_rows))
    rows = rig_rows.assign(**{"Pressure (ambient) [mbar]": air_mbar})
    log = read_rig(saved_as(rows, PRESSURE, "Evaporator pressure [barg]", lambda bar: bar - air_mbar / 1e3))
    assert log.measured["pressure_Pa"].values == pytest.approx(1e5 * rig_rows[PRESSURE])
    assert log.account.column_of("ambient_pressure_Pa") == "'Pressure (ambient) [mbar]'"

    log = read_rig(saved_as(rig_rows, PRESSURE, "PT7 [bar]").assign(**{"Pressure [mbar]": 1003}))
    assert log.account.column_of("pressure_Pa") == "'PT7 [bar]'"
    assert "always 1003 mbar" in log.account.unused[0].reason


def test_a_pressure_that_rests_at_zero_looks_like_gauge_but_a_dropout_does_not(read_rig, rig_rows):
    load = np.clip((rig_rows.index - 40) / 30, 0, 1)
    started = rig_rows.assign(**{name: rig_rows[name] * load for name in (PRESSURE, POWER)})
    [warning] = read_rig(started).warnings
    assert "looks like a gauge pressure" in warning and "--unit pressure_Pa=barg" in warning
    assert not read_rig(started, units={"pressure_Pa": "bara"}).warnings
    assert not read_rig(started, start_s=80).warnings
    assert not read_rig(with_cells(rig_rows, PRESSURE, slice(20, 60), 0.0)).warnings


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (PRESSURE, "pressure_Pa [bar]", "marked both bar and Pa"),
        (PRESSURE, "Pressure (gauge) [bara]", "marked both"),
        (PRESSURE, "Pressure [psi]", "--unit pressure_Pa=psig or --unit pressure_Pa=psia"),
        (PRESSURE, "Pressure [bar (sealed)]", "understood only in part.*pressure_Pa=barg.*pressure_Pa=bara"),
        (PRESSURE, "Pressure [bar 表压]", "understood only in part"),
        (PRESSURE, "Pression [bar scellé]", "'bar scellé' of .* is understood only in part"),
        (PRESSURE, "Pression [mCE]", "no known unit.*gauge: .*kgf/cm2g"),
        (SPEED, "Turbine speed [100/min]", r"no known unit is stated for 'Turbine speed"),
        (VALVE, "Bypass valve [°]", "--unit bypass_valve=deg/90"),
        (VALVE, "Bypass valve [mA]", r"--unit bypass_valve=mA/4\.\.20"),
        (PRESSURE, "Gizmo [bar]", r"could be 'Gizmo \[bar\]'.*--column pressure_Pa=none"),
        (PRESSURE, "Pressure [Pa]", "impossible for pressure_Pa"),
        (SPEED, "Speed [rpm]", r"could be 'Speed \[rpm\]'.*--column turbine_speed_rpm=NAME"),
        (VALVE, "Bypass valve [rpm]", "--unit bypass_valve=rpm/3000"),
        (PUMP, "Pump flow [kg/s]", "impossible for pump_flow_kg_s"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_option(read_rig, rig_rows, old, new, message):
    with pytest.raises(InputError, match=message):
        read_rig(saved_as(rig_rows, old, new))


def test_two_plausible_columns_are_both_named(read_rig, rig_rows):
    rows = rig_rows.assign(**{"Evaporator pressure [bar]": 1.2 * rig_rows[PRESSURE]})
    with pytest.raises(
        InputError, match=r"'Pressure \[bar\]'.*'Evaporator pressure.*--column pressure_Pa=NAME"
    ):
        read_rig(rows)
    assert (
        read_rig(rows, {"pressure_Pa": "#10"}).account.column_of("pressure_Pa")
        == "'Evaporator pressure [bar]'"
    )
    assert "pressure_Pa" not in read_rig(rows, {"pressure_Pa": "none"}).measured


def test_a_loose_name_needs_the_values_of_an_exhaust(read, refusal, columns, drive):
    rows = {
        "time_s": columns["time_s"],
        "flow_kg_s": columns["flow_kg_s"],
        "Exhaust flap motor [C]": [70] * 60,
    }
    assert "'Exhaust flap motor [C]' (always 70 degC)" in refusal(rows)
    drive.check(read(rows | {"T5 [K]": columns["temp_K"]}))


@pytest.mark.parametrize(
    ("old", "new", "convert", "unit"),
    [
        (SPEED, "Turbine speed [Hz]", lambda rpm: rpm / 60, None),
        (SPEED, "Turbine speed [Hz]", lambda rpm: rpm / 30, "Hz/2"),
        (PUMP, "Pump flow [L/min]", lambda kg_h: kg_h / 60 / 0.7464, None),  # Ethanol at 341 K, by CoolProp.
        (PUMP, "Pump flow [L/min]", lambda kg_h: kg_h / 60 / 0.79, "L/min at 790 kg/m3"),
        (VALVE, VALVE, lambda percent: 100 - percent, "inverted"),
        (VALVE, "Bypass valve [V]", lambda percent: 10 - percent / 10, "V/10 inverted"),
        (VALVE, "Bypass valve [mA]", lambda percent: 20 - 0.16 * percent, "mA/4..20 inverted"),
        (SPEED, "Turbine speed [1000/min]", lambda rpm: rpm / 1000, None),
        (PRESSURE, "Pressure [ata]", lambda bar: bar / 0.980665, None),
        (PRESSURE, "Pressure [at]", lambda bar: bar / 0.980665, None),
        (POWER, POWER, lambda kW: -kW, "inverted"),
    ],
)
def test_other_units_and_directions(read_rig, rig_rows, old, new, convert, unit):
    clean = read_rig(rig_rows)
    [role] = (entry.role for entry in clean.account.used if entry.column == old)
    log = read_rig(saved_as(rig_rows, old, new, convert), units={role: unit} if unit else {})
    assert (log.inputs | log.measured)[role].values == pytest.approx(
        (clean.inputs | clean.measured)[role].values, rel=2e-3
    )


def test_a_row_of_units_may_have_percent_and_gauge(read_rig, rig_rows):
    rows = saved_as(rig_rows, PRESSURE, "Pressure [bar(g)]", lambda bar: bar - 1.01325)
    rows.columns = pandas.MultiIndex.from_tuples(name.rstrip("]").split(" [") for name in rows)
    log = read_rig(rows)
    assert (log.inputs["bypass_valve"].values == 1).all()
    assert log.measured["pressure_Pa"].values == pytest.approx(1e5 * rig_rows[PRESSURE])


def test_offsets_at_the_end_of_a_range_are_clipped(read_rig, rig_rows):
    log = read_rig(with_cells(with_cells(rig_rows, PUMP, slice(60, 120), -0.2), VALVE, slice(0, 120), 100.3))
    assert (
        not log.inputs["pump_flow_kg_s"].values[60:].any() and (log.inputs["bypass_valve"].values == 1).all()
    )
    assert stretches(log) == [(VALVE, 0, 120, "set to 100"), (PUMP, 60, 120, "set to 0")]


@pytest.mark.parametrize("code", [-9999, 99999, 999.9, 32767, -1, 1e30, "#N/A"])
@pytest.mark.parametrize("column", [PUMP, SPEED, VALVE, PRESSURE, OUTLET, POWER])
def test_error_codes_are_no_readings(read_rig, rig_rows, column, code):
    log = read_rig(with_cells(rig_rows, column, slice(50, 52), code))
    action = "replaced by the last reading" if column in (PUMP, SPEED, VALVE) else "left out"
    assert stretches(log) == [(column, 50, 52, action)]
    assert sum(len(series.values) for series in (log.inputs | log.measured).values()) == 6 * 121 - 3


@pytest.mark.parametrize("reading", [1372, np.linspace(1371.6, 1372.4, 61), 850, -270])
def test_an_open_thermocouple_is_not_blamed_on_the_unit(read_rig, rig_rows, reading):
    log = read_rig(with_cells(rig_rows, OUTLET, slice(60, 120), reading))
    assert stretches(log) == [(OUTLET, 60, 120, "left out")]


def test_only_the_window_is_judged(read_rig, rig_rows):
    rows = rig_rows.copy()
    rows.loc[:59, [PUMP, SPEED, VALVE, PRESSURE, OUTLET, POWER]] = np.random.default_rng(0).normal(
        0, 1e6, (60, 6)
    )
    with pytest.raises(InputError):
        read_rig(rows)
    log = read_rig(rows, start_s=60)
    assert log.scenario.notes == () and log.start_s == 60
    assert log.inputs["pump_flow_kg_s"].values == pytest.approx(rig_rows[PUMP][60:] / 3600)


@pytest.mark.parametrize("column", [PUMP, EXHAUST])
def test_a_channel_that_dies_stops_a_simulation_and_is_left_out_of_a_fit(read_rig, rig_rows, column):
    rows = with_cells(rig_rows, column, slice(70, 120), "")
    with pytest.raises(InputError, match=r"no readings from 69 s to 120 s.*--end 69.*--max-gap 51"):
        read_rig(rows)
    log = read_rig(rows, for_fit=True)
    assert log.outages == ((69, 120, f"'{column}' has no readings"),)
    assert stretches(log) == [(column, 70, 120, "left out")]


def test_slow_channels_and_inputs_written_on_change_are_no_faults(read_rig, rig_rows):
    rows = with_cells(rig_rows, OUTLET, rig_rows.index % 15 > 0, "")
    rows = with_cells(rows, VALVE, ~rig_rows.index.isin([0, 17, 90]), "")
    rows.loc[17, VALVE] = 80
    log = read_rig(rows, for_fit=True)
    assert not log.outages and OUTLET not in str(log.account.repairs)
    assert list(log.inputs_at(np.array([16, 17, 89, 90]))[:, 2]) == [1, 0.8, 0.8, 1]


@pytest.mark.parametrize("where", [slice(0, 49), slice(40, 89), slice(70, 120), slice(0, 120)])
@pytest.mark.parametrize("column", [PRESSURE, OUTLET, POWER])
def test_a_stuck_sensor_is_left_out(read_rig, rig_rows, column, where):
    log = read_rig(with_cells(rig_rows, column, where, rig_rows[column][where.start]))
    assert stretches(log) == [(column, where.start, where.stop, "left out")]
    assert f"'{column}' seems stuck" in log.scenario.notes[0]


def test_a_stuck_exhaust_sensor_is_noted_and_left_out_of_a_fit(read_rig, rig_rows):
    rows = with_cells(rig_rows, EXHAUST, slice(60, 120), rig_rows[EXHAUST][60])
    assert stretches(read_rig(rows)) == [(EXHAUST, 60, 120, "kept")]
    assert read_rig(rows, for_fit=True).outages == ((60, 120, f"'{EXHAUST}' is stuck"),)


@pytest.mark.parametrize("noise", [0, 1])
def test_an_input_that_never_rests_and_then_freezes_is_stuck(read_rig, rig_rows, noise):
    rows = rig_rows.assign(
        **{PUMP: rig_rows[PUMP] + np.random.default_rng(0).normal(0, noise, len(rig_rows))}
    )
    frozen = with_cells(rows, PUMP, slice(36, 70), rows[PUMP][36])
    assert read_rig(frozen, for_fit=True).outages == ((36, 70, f"'{PUMP}' is stuck"),)


def test_a_command_that_stands_still_briefly_is_held(read_rig, rig_rows):
    held = with_cells(rig_rows, PUMP, slice(36, 70), rig_rows[PUMP][36])
    assert not read_rig(held.rename(columns={PUMP: "Pump flow set point [kg/h]"}), for_fit=True).outages
    saturated = with_cells(with_cells(rig_rows, PUMP, slice(36, 70), 100.0), PUMP, 0, 0.0)
    assert not read_rig(saturated, for_fit=True).outages


@pytest.mark.parametrize(("unit", "dropped"), [("bar", []), ("bara", []), ("barg", []), ("bar", [POWER])])
def test_a_dead_pressure_sensor_is_left_out_and_not_taken_for_gauge(read_rig, rig_rows, unit, dropped):
    rows = with_cells(rig_rows, PRESSURE, slice(60, 120), np.random.default_rng(0).normal(0, 0.003, 61))
    log = read_rig(rows.drop(columns=dropped), units={"pressure_Pa": unit})
    assert stretches(log) == [(PRESSURE, 60, 120, "left out")] and not log.warnings
    assert "seems dead" in log.scenario.notes[-1] and log.measured["pressure_Pa"].time_s[-1] == 59


@pytest.mark.parametrize(
    ("old", "stand_in", "reading"),
    [
        (PRESSURE, "Evaporator inlet pressure [bar]", "p_vT [bar]"),
        (PRESSURE, "Pump outlet pressure [bar]", "Gizmo [bar]"),
        (PUMP, "Pump flow setpoint [kg/h]", "Coriolis [kg/h]"),
        (VALVE, "Bypass cmd [%]", "ZT301 [%]"),
    ],
)
def test_a_stand_in_is_noted_and_never_beats_a_plausible_column(read_rig, rig_rows, old, stand_in, reading):
    rows = saved_as(rig_rows, old, stand_in).assign(**{"Humidity [%]": 40})
    [note] = read_rig(rows).scenario.notes
    assert stand_in in note and "stands in" in note
    with pytest.raises(InputError, match="could only stand in") as refusal:
        read_rig(rows.assign(**{reading: 0.95 * rig_rows[old]}))
    assert stand_in in str(refusal.value) and reading in str(refusal.value)


def test_a_barometer_is_repaired_offered_or_rejected_with_its_reason(read_rig, rig_rows):
    gauge = saved_as(rig_rows, PRESSURE, "Pressure [barg]", lambda bar: bar - 0.84)
    log = read_rig(with_cells(gauge.assign(**{"p_U [mbar]": 840}), "p_U [mbar]", slice(30, 80), -999))
    assert log.measured["pressure_Pa"].values == pytest.approx(1e5 * rig_rows[PRESSURE])
    assert "could be 'PT9 [mbar]'" in read_rig(gauge.assign(**{"PT9 [mbar]": 840})).scenario.notes[0]
    [unused] = read_rig(gauge.assign(**{"p_amb [bar]": 0.001})).account.unused
    assert "cannot serve as the barometer" in unused.reason


def test_a_code_of_many_digits_is_no_steady_point(read_rig, rig_rows):
    points = with_cells(rig_rows[::20].drop(columns="Time [s]"), SPEED, [40, 60], [65535, 60000])
    assert stretches(read_rig(points, for_fit=True)) == [(SPEED, 3, 3, "left out")]


def test_a_refusal_gives_the_true_cause_and_every_missing_input(read_rig, rig_rows):
    with pytest.raises(InputError, match=r"'106.*outside the possible range, -5 to 105.*--max-gap"):
        read_rig(with_cells(rig_rows, VALVE, slice(40, 80), np.linspace(106, 107, 41)))
    late = with_cells(rig_rows, PUMP, slice(0, 39), -999)
    with pytest.raises(InputError, match="extend its first reading back"):
        read_rig(late)
    assert stretches(read_rig(late, max_gap_s=40)) == [(PUMP, 0, 39, "replaced by the first reading")]
    with pytest.raises(InputError, match=r"pump_flow_kg_s=NAME.*turbine_speed_rpm=NAME"):
        read_rig(rig_rows.drop(columns=[PUMP, SPEED]))


@pytest.mark.parametrize("resolution_K", [1, 0.1, 1e-5])
def test_a_sensor_that_settles_is_not_stuck(read_rig, rig_rows, resolution_K):
    settling = 190 + 25 * np.exp(-rig_rows.index / 4)
    assert (
        read_rig(
            rig_rows.assign(**{OUTLET: np.round(settling / resolution_K) * resolution_K})
        ).account.repairs
        == []
    )


@pytest.mark.parametrize(
    "clock",
    [
        ["10:00:00", "10:20:00", "13:30:00", "13:50:00"],
        ["10:00", "10:30", "11:00", "11:30"],
        ["10:00:00", "", "13:30:00", "13:50:00"],
        ["14:00:00", "14:20:00", "09:30:00", "09:50:00"],
        ["03/04/2025 10:00", "03/04/2025 10:20", "05/04/2025 09:30", "05/04/2025 09:50"],
        ["2025-03-03", "2025-03-03", "2025-03-03", "2025-03-07"],
    ],
)
def test_steady_points_may_have_any_clock_and_borrow_nothing(read_rig, rig_rows, clock):
    rows = with_cells(rig_rows[::40].reset_index(drop=True), PUMP, 2, "")
    log = read_rig(saved_as(rows, "Time [s]", "Time", lambda _: clock), for_fit=True)
    assert list(log.point_rows) == [1, 2, 3, 4] and stretches(log) == [(PUMP, 3, 3, "left out")]
    assert list(log.outage_reasons(log.scenario.time_s)) == ["", "", f"'{PUMP}' has no reading", ""]
    assert log.scenario.temperature_K == pytest.approx(rows[EXHAUST] + 273.15)


def test_a_window_selects_steady_points_by_their_clock(read_rig, rig_rows):
    rows = rig_rows[::20].assign(**{"Time [s]": 600 * np.arange(7)})
    assert list(read_rig(rows, for_fit=True, start_s=1000, end_s=2500).point_rows) == [3, 4, 5]
