import numpy as np
import pytest


def table(time, name="Time"):
    return {name: time, "flow_kg_s": [0.2] * len(time), "temp_K": [600] * len(time)}


def test_time_without_a_unit(read, refusal):
    assert "taken to be in seconds" in read(table([0, 1, 2])).notes[0]
    assert "--time-unit" in refusal(table([0, 1000, 2000]))
    assert "--time-unit" in refusal(table([0, 0.0167, 0.0333]))
    assert list(read(table([0, 1000, 2000]), time_unit="ms").time_s) == [0, 1, 2]


def test_epoch_seconds_and_day_numbers(read):
    assert list(read(table([1.7e9 + 0.1, 1.7e9 + 1.1], "time_s")).time_s) == [0, 1]
    assert list(read(table([45000.5, 45000.5 + 1 / 86400]), time_unit="d").time_s) == [0, 1]


def test_two_part_clock(read, refusal):
    assert "--time-unit" in refusal(table(["10:00", "10:01"]))
    assert read(table(["10:00", "10:01"]), time_unit="min").time_s[-1] == 60
    assert read(table(["10:00", "10:01"], "Time [mm:ss]")).time_s[-1] == 1


def test_day_or_month_first_matters_only_when_the_date_changes(read, refusal):
    assert read(table(["01/02/2024 10:00:00", "01/02/2024 10:00:01"])).time_s[-1] == 1
    midnight = table(["01/02/2024 23:59:59", "01/03/2024 00:00:00"])
    assert "--date-order" in refusal(midnight)
    assert read(midnight, date_order="mdy").time_s[-1] == 1


def test_a_date_column_shows_a_gap_of_a_day(refusal):
    dates = {"Date": ["2024-01-01"] * 2 + ["2024-01-02"] * 2}
    assert "spans 24 h" in refusal(dates | table(["10:00:00", "10:00:01", "10:00:02", "10:00:03"]))


def test_summer_time(read):
    assert read(table(["2024-03-31T01:59:59+01:00", "2024-03-31T03:00:00+02:00"])).time_s[-1] == 1


def test_elapsed_time_is_preferred_to_the_clock(read):
    log = read({"Timestamp": ["10:00:00", "10:00:00"]} | table([0, 0.9], "Time [s]"))
    assert log.time_s[-1] == 0.9 and "--time" in log.notes[0]


def test_sample_rate_in_place_of_time(read, refusal, columns, drive):
    del columns["time_s"]
    assert "--sample-rate" in refusal(columns)
    drive.check(read(columns, sample_rate_Hz=1))


def test_order_of_rows(read, refusal, columns, drive):
    drive.check(read({name: values[::-1] for name, values in columns.items()}))
    swapped = read({name: [*v[:7], v[8], v[7], *v[9:]] for name, v in columns.items()})
    drive.check(swapped)
    assert "sorted" in swapped.notes[0]
    assert "back by 59 s to '0.0' at line 62" in refusal({name: v * 2 for name, v in columns.items()})


def test_repeated_stamps(read, columns, drive):
    log = read({name: np.repeat(values, 2) for name, values in columns.items()})
    drive.check(log)
    assert "repeated time" in log.notes[0]


def test_a_repeated_stamp_between_distant_rows_is_a_step(read):
    log = read(table([0, 100, 100, 200], "time_s") | {"flow_kg_s": [0.2, 0.2, 0.4, 0.4]})
    np.testing.assert_allclose(np.interp([99, 101], log.time_s, log.mass_flow_kg_s), [0.2, 0.4])


def test_a_clock_coarser_than_the_rows(read, refusal):
    time = np.arange(200) / 10
    log = read(table(np.floor(time), "time_s") | {"temp_K": 600 + time})
    np.testing.assert_allclose(log.temperature_K[1:-2], 600 + log.time_s[1:-2])
    assert "--sample-rate" in refusal(table(np.arange(200) // 60, "time_min"))


def test_a_time_column_for_each_signal(read):
    log = read("Time [s],flow_kg_s,Time [s],temp_K\n0,0.1,0,600\n1,0.2,3,630\n2,0.3,,\n3,0.4,,\n")
    np.testing.assert_allclose(log.temperature_K, [600, 610, 620, 630])


def test_window(read, refusal, columns, drive):
    log = read(columns | {"time_s": drive.time + 500}, start_s=10, end_s=20.5)
    assert list(log.time_s) == [*range(11), 10.5] and log.rows == 60
    assert log.mass_flow_kg_s == pytest.approx([*drive.flow[10:21], drive.flow[20:22].mean()])
    drive.check(read(columns, end_s=60))
    assert "ends 59 s after" in refusal(columns, end_s=100)
    assert "--start 59 is beyond" in refusal(columns, start_s=59)


def test_the_duration_limit_applies_to_the_window(read, refusal):
    hours = table(range(30), "time_h")
    assert "limit of 24 h" in refusal(hours)
    assert read(hours, end_s=86400).time_s[-1] == 86400
