import numpy as np
import pytest


@pytest.mark.parametrize(
    ("name", "code"),
    [
        *(
            ("temp_C", code)
            for code in ["", "NaN", "#N/A", "---", "inf", -999, 9999, 0, -40, 999.9, 1774.97, 871]
        ),
        *(("flow_kg_h", code) for code in ["", "ERR", -1, -999, 9999, 65535, 3276.75, 7000]),
    ],
)
def test_error_codes_are_interpolated_and_noted(read, drive, name, code):
    table = {
        "time_s": drive.time,
        "flow_kg_h": list(drive.flow * 3600),
        "temp_C": list(drive.temperature - 273.15),
    }
    table[name][20] = code
    log = read(table)
    np.testing.assert_allclose(log.mass_flow_kg_s, drive.flow, rtol=0.01)
    np.testing.assert_allclose(log.temperature_K, drive.temperature, atol=0.2)
    assert len(log.notes) == 1 and name in log.notes[0] and "line 22" in log.notes[0]


def test_readings_that_look_like_codes_are_kept(read):
    log = read({"time_s": range(5), "flow_kg_h": [0, 999, 1100, 0, 255], "temp_C": [-1, 0, 30, 70, 99.9]})
    assert log.notes == ()
    np.testing.assert_allclose(log.mass_flow_kg_s * 3600, [0, 999, 1100, 0, 255])


def test_a_loggers_own_error_code(read, columns, drive):
    columns["flow_kg_s"][20:23] = [0.5] * 3
    np.testing.assert_allclose(read(columns, error_code=0.5).mass_flow_kg_s, drive.flow, rtol=0.03)


def test_negative_flow_at_standstill(read, columns):
    columns["flow_kg_s"][:2] = [-0.002, -0.001]
    log = read(columns)
    assert list(log.mass_flow_kg_s[:2]) == [0, 0] and "set to 0: 2" in log.notes[0]


def test_gaps_in_time(read, refusal, columns, drive):
    short = read({name: values[:20] + values[24:] for name, values in columns.items()})
    assert "the longest 5 s from 19 s" in short.notes[0]
    gapped = {name: values[:20] + values[40:] for name, values in columns.items()}
    assert "from 19 s to 40 s (line 22)" in refusal(gapped)
    assert "--end 19 or --start 40" in refusal(gapped) and "--max-gap 21" in refusal(gapped)
    assert list(read(gapped, start_s=40).mass_flow_kg_s) == list(drive.flow[40:])
    assert read(gapped, end_s=19).notes == ()
    assert len(read(gapped, max_gap_s=21).time_s) == 40


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (slice(0, 15), "0 s to 15 s (line 2)"),
        (slice(20, 35), "19 s to 35 s"),
        (slice(45, 60), "44 s to 59 s"),
    ],
)
def test_a_long_sensor_failure(refusal, columns, rows, expected):
    columns["temp_K"][rows] = [-999] * 15
    assert f"'temp_K' has no readings from {expected}" in refusal(columns)


def test_mixed_rates_in_one_table(read):
    time = np.arange(201) / 10
    temperature = [600 + t if index % 20 == 0 else "" for index, t in enumerate(time)]
    log = read({"time_s": time, "flow_kg_s": [0.2] * 201, "temp_K": temperature})
    np.testing.assert_allclose(log.temperature_K[1:-1], 600 + np.arange(1, 20))


def test_flow_scale(read, columns, drive):
    np.testing.assert_allclose(read(columns, flow_scale=1.5).mass_flow_kg_s, 1.5 * drive.flow)


@pytest.mark.parametrize("option", [{"thermal_lag_s": 50}, {"thermal_mass_J_K": 50 * 0.25 * 1080}])
@pytest.mark.parametrize(("step", "start"), [(1, 0), (1, 30), (100, 0)])
def test_thermal_lag_follows_a_ramp_as_theory_says(read, option, step, start):
    time = np.arange(0, 201, step)
    log = read({"time_s": time, "flow_kg_s": 0.25 + 0 * time, "temp_K": 600 + time}, start_s=start, **option)
    time = np.arange(start, 201)
    np.testing.assert_allclose(log.temperature_K, 600 + time - 50 * (1 - np.exp(-time / 50)), atol=0.02)


def test_no_flow_leaves_the_aftertreatment_as_it_is(read, columns):
    log = read(columns | {"flow_kg_s": [0] * 60}, thermal_mass_J_K=15e3)
    np.testing.assert_allclose(log.temperature_K, 650)


def test_power_limits(read, refusal, columns):
    table = columns | {"Cap [kW]": [""] * 10 + [8] * 10 + [6] * 10 + [-1] * 20 + [7] * 10}
    assert "'-1' at line 32" in refusal(table, power_limit="Cap")
    log = read(table, power_limit="Cap", error_code=-1, start_s=15)
    assert log.power_limits == ((0, 5, 8000), (5, 15, 6000), (35, 44, 7000))
    assert "single rows" in refusal(columns | {"Cap [kW]": [8, "", ""] * 20}, power_limit="Cap")
    assert read(columns | {"Cap [kW]": [""] * 60}, power_limit="Cap").power_limits == ()
