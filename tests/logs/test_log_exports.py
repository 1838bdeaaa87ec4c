"""Files as real tools lay them out. Each holds the same made-up drive, and must give it or say what is needed."""

import datetime
import struct

import numpy as np
import pytest
from scipy.io import savemat

from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.reader import read_log
from nmpc_orc.support.errors import ComputationError, InputError


@pytest.fixture
def bench(drive):
    """The drive in a test bed's units."""
    flow, celsius = (3600 * drive.flow).round(3), (drive.temperature - 273.15).round(3)
    return {
        "Time [s]": list(drive.time),
        "Exhaust flow [kg/h]": list(flow),
        "Exhaust temp [degC]": list(celsius),
    }


def lines(header, *columns, separator=",", mark="."):
    rows = (
        separator.join(str(cell).replace(".", mark) for cell in row) for row in zip(*columns, strict=True)
    )
    return "\n".join([header, *rows]) + "\n"


def renamed(table, old, new):
    return {new if name == old else name: values for name, values in table.items()}


def assert_repaired(log, drive):
    np.testing.assert_allclose(log.mass_flow_kg_s, drive.flow, rtol=0.1)
    np.testing.assert_allclose(log.temperature_K, drive.temperature, atol=2)
    assert any("were interpolated over: 5" in note for note in log.notes)


@pytest.mark.parametrize("raw", [0xFB00, 0xFE00, 0xFE7F, 0xFFFF])
@pytest.mark.parametrize("resolution_kg_h", [0.05, 0.2])
@pytest.mark.parametrize(
    ("unit", "per_kg_h", "digits"), [("kg/h", 1, 0), ("kg/s", 1 / 3600, 2), ("lb/min", 0.036744, 1)]
)
def test_j1939_codes_however_they_were_scaled_and_rounded(
    read, bench, drive, raw, resolution_kg_h, unit, per_kg_h, digits
):
    flow = np.multiply(bench.pop("Exhaust flow [kg/h]"), per_kg_h)
    flow[20:25] = round(raw * resolution_kg_h * per_kg_h, digits)
    assert_repaired(read(bench | {f"Exhaust flow [{unit}]": flow}), drive)


def test_a_j1939_code_just_above_a_strong_engines_peak(read, bench):
    flow = np.linspace(2000, 2800, 60)
    log = read(bench | {"Exhaust flow [kg/h]": np.where(np.arange(60) // 5 == 4, 3251.2, flow)})
    np.testing.assert_allclose(log.mass_flow_kg_s, flow / 3600)


@pytest.mark.parametrize("code", [3251.2, 800])
def test_fuel_that_no_engine_burns(read, bench, drive, code):
    air = np.subtract(bench.pop("Exhaust flow [kg/h]"), 20 * 0.835)
    assert_repaired(
        read(bench | {"Air flow [kg/h]": air, "Fuel rate [L/h]": [20] * 20 + [code] * 5 + [20] * 35}), drive
    )


@pytest.mark.parametrize(("name", "code"), [("Exhaust flow [kg/h]", 8191), ("Exhaust temp [degC]", 850)])
@pytest.mark.parametrize("first", [20, 55])
def test_a_burst_of_any_unknown_code(read, bench, name, code, first):
    clean = read(bench)
    bench[name][first : first + 5] = [code] * 5
    log = read(bench)
    assert (
        log.mass_flow_kg_s.max() <= clean.mass_flow_kg_s.max()
        and log.temperature_K.max() <= clean.temperature_K.max()
    )
    assert "were interpolated over: 5" in log.notes[0]


def test_a_larger_engine_is_kept_and_said(read, bench):
    flow = np.linspace(2000, 6000, 60)
    log = read(bench | {"Exhaust flow [kg/h]": flow})
    np.testing.assert_allclose(log.mass_flow_kg_s, flow / 3600)
    assert "more than a truck's engine gives" in log.notes[0]


@pytest.mark.parametrize("name", ["EngExhstGsRcrcltionMassFlowRate", "Abgasrückführung", "Exh LPEGR flow"])
def test_recirculated_gas_is_not_the_exhaust(read, bench, drive, name):
    air = np.subtract(bench.pop("Exhaust flow [kg/h]"), 20 * 0.835)
    drive.check(
        read(
            bench
            | {
                f"{name} [kg/h]": [150] * 60,
                "EngInletAirMassFlowRate [kg/h]": air,
                "EngFuelRate [L/h]": [20] * 60,
            }
        )
    )


def test_a_turbos_outlet_may_be_its_compressors(read, refusal, bench, drive):
    table = renamed(bench, "Exhaust temp [degC]", "T5 [C]") | {"Turbo outlet temp [C]": [140] * 60}
    assert "'T5 [C]' (#3), 'Turbo outlet temp [C]' (#4)" in refusal(table)
    drive.check(log := read(table, temperature="T5"))
    assert log.notes == ()


@pytest.mark.parametrize("name", ["Turbo outlet temp [C]", "T5 [C]", "Exhaust throttle actuator temp [C]"])
def test_a_loose_match_is_said(read, bench, name):
    [note] = read(renamed(bench, "Exhaust temp [degC]", name)).notes
    assert name in note and "loose match" in note and "--temperature" in note


@pytest.mark.parametrize("unit", ["cfm", "m3/h", "L/s"])
def test_a_volume_of_gas_needs_a_density(read, refusal, bench, unit):
    table = renamed(bench, "Exhaust flow [kg/h]", f"Mass Air Flow Rate({unit})") | {
        "Fuel rate (l/hr)": [20] * 60
    }
    assert "density" in refusal(table) and "-unit" not in refusal(table)
    assert any(f"the file says {unit}" in note for note in read(table, air_flow_unit="kg/h").notes)


def test_overruling_even_an_unknown_unit_is_noted(read, bench):
    log = read(renamed(bench, "Exhaust flow [kg/h]", "Exhaust flow [slug/h]"), mass_flow_unit="kg/h")
    assert any("the file says slug/h" in note for note in log.notes)


def test_us_units_and_leaving_the_fuel_out(read, refusal, drive):
    fuel_kg_s, header = (
        5 * 3.785411784 * 0.835 / 3600,
        "# StartTime = 03/04/2021 02:00:00.0000 PM\nTime (sec), ",
    )
    header += (
        "Mass air flow rate (lb/min), Engine fuel rate (gal/hr), Exhaust gas temperature bank 1 sensor 1 (°F)"
    )
    text = lines(
        header,
        drive.time,
        (drive.flow - fuel_kg_s) * 60 / 0.45359237,
        [5] * 60,
        1.8 * drive.temperature - 459.67,
    )
    drive.check(read(text))
    text = text.replace("gal/hr", "mpg")
    assert "--fuel-flow none" in refusal(text)
    np.testing.assert_allclose(read(text, fuel_flow="none").mass_flow_kg_s, drive.flow - fuel_kg_s)


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("Time [hhmmss]", "%H%M%S.00"),
        ("UTC time", "%H%M%S"),
        ("Time", "%H:%M:%S:125"),
        ("GPS Time", "%a %b %d %H:%M:%S GMT+01:00 %Y"),
        ("Device Time", "%d-%b-%Y %H:%M:%S.125"),
    ],
)
@pytest.mark.parametrize("start", ["2021-03-04 14:07:40", "2021-12-31 23:59:40"])
def test_clocks(read, bench, drive, name, form, start):
    first = datetime.datetime.fromisoformat(start)
    stamps = [(first + datetime.timedelta(seconds=time)).strftime(form) for time in bench.pop("Time [s]")]
    drive.check(read({name: stamps} | bench))


def test_two_clocks_are_asked_about(read, refusal, bench, drive):
    seconds = [f"14:07:{time:02.0f}" for time in bench.pop("Time [s]")]
    table = {
        "GPS Time": [f"Thu Mar 04 {clock} GMT+01:00 2021" for clock in seconds],
        "Device Time": seconds,
    } | bench
    assert "'GPS Time' (#1), 'Device Time' (#2)" in refusal(table)
    drive.check(read(table, time="Device Time"))


@pytest.mark.parametrize("separator", [";", "\t"])
def test_unknown_names_are_not_split_at_decimal_commas(read, refusal, bench, drive, separator):
    text = lines(
        "ZT;MF_2;T77\ns;kg/h;°C".replace(";", separator), *bench.values(), separator=separator, mark=","
    )
    assert "The columns are 'ZT', 'MF_2', 'T77'" in refusal(text)
    drive.check(read(text, time="ZT", mass_flow="MF_2"))


def test_labview(read, bench, drive):
    header = "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t60\t60\t\n"
    header += (
        "Y_Unit_Label\tkg/h\tDeg C\t\nX0\t0.0E+0\t0.0E+0\t\nDelta_X\t1.0\t1.0\t\n***End_of_Header***\t\t\t\n"
    )
    drive.check(
        read(lines(header + "X_Value\tExhaust flow\tExhaust temp\tComment", *bench.values(), separator="\t"))
    )


def test_a_scan_tool_with_a_stamp_for_each_signal(read, refusal, drive):
    header = (
        "Marker,TIME,Loc. A,TIME,Loc. B,\n,STAMP,Exhaust flow rate,STAMP,Exhaust temperature,\n,, kg/h,, °C,"
    )
    time, empty = (0.37 * drive.time).round(2), [""] * 60
    text = lines(header, empty, time, [720] * 60, (time + 0.1).round(2), [300] * 60, empty)
    assert "--time-unit" in refusal(text)
    log = read(text, time_unit="s")
    assert (log.time_s[-1], log.mass_flow_kg_s.mean(), log.temperature_K.mean()) == pytest.approx(
        (21.93, 0.2, 573.15)
    )


def test_row_names_of_r(read, bench, drive):
    numbers = [f'"{row + 1}"' for row in range(60)]
    drive.check(
        read(lines('"time_s"\t"exh_flow_kg_h"\t"exh_temp_degC"', numbers, *bench.values(), separator="\t"))
    )


def test_one_reading_a_row(read, bench, drive):
    time, flow, celsius = bench.values()
    names, units = ["Exhaust flow rate", "Exhaust gas temperature"] * 60, ["kg/h", "℃"] * 60
    values = np.column_stack([flow, celsius]).ravel()
    drive.check(
        read(lines("SECONDS;PID;VALUE;UNITS", np.repeat(time, 2), names, values, units, separator=";"))
    )


def test_one_reading_a_row_that_begins_without_a_value(read):
    rows = [
        "0;Exhaust flow;NO DATA;kg/h",
        "0;Exhaust temp;600;K",
        *(f"{t};Exhaust flow;720;kg/h" for t in range(1, 6)),
    ]
    np.testing.assert_allclose(
        read("\n".join(["SECONDS;PID;VALUE;UNITS", *rows, "5;Exhaust temp;600;K"])).mass_flow_kg_s, 0.2
    )


def test_units_in_the_cells(read, refusal, bench, drive):
    cells = [
        [f"{value} {unit}" for value in column]
        for column, unit in zip(bench.values(), ("s", "kg/h", "°C"), strict=True)
    ]
    drive.check(read(lines("Time,Exhaust flow,Exhaust temp", *cells)))
    cells[1][30] = "0.25 kg/s"
    assert "both kg/h and kg/s" in refusal(lines("Time,Exhaust flow,Exhaust temp", *cells))


def test_a_summary_is_not_counted_as_samples(read, bench, drive):
    text = (
        lines("Sample,Exhaust flow [kg/h],Exhaust temp [degC]", *bench.values())
        + "Mean,900,350\nMax,1260,377\n"
    )
    drive.check(read(text, sample_rate_Hz=1))


def test_a_counter_is_suspected(tmp_path, bench):
    savemat(
        path := tmp_path / "log.mat",
        {"t": np.arange(600), "exh_flow_kg_h": [720] * 600, "exh_temp_K": [600] * 600},
    )
    assert all(part in read_log(path).notes[0] for part in ("looks like a row counter", "--sample-rate"))
    assert read_log(path, LogOptions(sample_rate_Hz=10)).time_s[-1] == 59.9


def test_a_spreadsheets_times_past_midnight(tmp_path, bench, drive):
    import openpyxl

    workbook = openpyxl.Workbook()
    workbook.active.append([None, "Time", *list(bench)[1:]])
    for time, *values in zip(*bench.values(), strict=True):
        workbook.active.append([None, 1 + (time - 20) / 86400, *values])
        workbook.active.cell(workbook.active.max_row, 2).number_format = "hh:mm:ss"
    workbook.save(path := tmp_path / "log.xlsx")
    drive.check(read_log(path))
    drive.check(read_log(path, LogOptions(mass_flow="#3")))


def test_xls_and_ods(tmp_path, bench, drive):
    import pandas
    import xlwt

    sheet = (workbook := xlwt.Workbook()).add_sheet("log")
    for column, (name, values) in enumerate(bench.items()):
        for row, value in enumerate([name, *map(float, values)]):
            sheet.write(row, column, value)
    workbook.save(tmp_path / "log.xls")
    pandas.DataFrame(bench).to_excel(tmp_path / "log.ods", index=False)
    for name in "log.xls", "log.ods":
        drive.check(read_log(tmp_path / name))


@pytest.mark.parametrize("version", ["5", "7.3"])
@pytest.mark.parametrize("layout", ["vectors", "struct", "labelled matrix"])
@pytest.mark.filterwarnings("ignore")
def test_matlab_by_name_in_any_version(tmp_path, columns, drive, version, layout):
    import hdf5storage

    vectors = {name: np.array(values) for name, values in columns.items()}
    labels = {
        "labels": np.array(["time", "exh_flow", "exh_temp"], object),
        "u": np.array(["s", "kg/s", "K"], object),
    }
    content = {"vectors": vectors, "struct": {"run": vectors}}.get(layout)
    content = content or {"X": np.transpose(list(columns.values())), **labels}
    hdf5storage.savemat(
        str(path := tmp_path / "log.mat"), content, format=version, store_python_metadata=False
    )
    drive.check(read_log(path))
    if "X" in content:
        drive.check(read_log(path, LogOptions(mass_flow="X(:,2)")))


def test_dymola(tmp_path, drive):
    def transposed(*texts):
        return np.array(
            ["".join(letters) for letters in zip(*(text.ljust(30) for text in texts), strict=True)]
        )

    content = {
        "Aclass": np.array(["Atrajectory", "1.1", "", "binTrans"]),
        "name": transposed("Time", "pipe.length", "exhaust.port.m_flow", "exhaust.T"),
        "description": transposed(
            "Time in [s]", "Length [m]", "Mass flow rate [kg/s]", "Temperature [K|degC]"
        ),
        "dataInfo": np.array([[0, 1, 2, 2], [1, 2, -2, 3], [0] * 4, [-1] * 4], np.int32),
        "data_1": np.array([[0, 59.0], [2, 2]]),
        "data_2": np.array([drive.time, -drive.flow, drive.temperature]),
    }
    savemat(path := tmp_path / "dsres.mat", content, format="4")
    drive.check(read_log(path))


def matlab_object(name, kind):
    """As MATLAB stores a string or a table: an element of the undocumented class 17."""

    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    def flags(number):
        return element(6, struct.pack("<II", number, 0))

    reference = flags(13) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"") + element(6, bytes(24))
    names = b"".join(element(1, text) for text in (name, b"MCOS", kind))
    return element(14, flags(17) + names + element(14, reference))


def test_matlab_objects_are_passed_over_or_get_advice(tmp_path, columns, drive):
    savemat(path := tmp_path / "log.mat", columns)
    path.write_bytes(path.read_bytes() + matlab_object(b"driver", b"string"))
    drive.check(read_log(path))
    path.write_bytes(path.read_bytes()[:128] + matlab_object(b"T", b"table"))
    with pytest.raises(InputError, match="writetable"):
        read_log(path)


@pytest.fixture
def save_mdf(tmp_path, drive):
    asammdf = pytest.importorskip("asammdf", reason="the extra 'mdf' is not installed")

    def save(signals):
        with asammdf.MDF(version="4.10") as mdf:
            mdf.append(
                [asammdf.Signal(values, drive.time, name=name, unit=unit) for name, unit, values in signals]
            )
            return mdf.save(tmp_path / "log.mf4")

    return save


@pytest.mark.parametrize(("code", "given"), [(999.9, None), (999.9, 999.9), (401.3, 401.3)])
def test_codes_in_single_precision(save_mdf, drive, code, given):
    celsius = np.where(drive.time // 5 == 4, code, drive.temperature - 273.15).astype(np.float32)
    path = save_mdf([("ExhFlow", "kg/s", drive.flow), ("ExhTemp", "°C", celsius)])
    assert_repaired(read_log(path, LogOptions(error_code=given)), drive)


def test_an_unfinished_mdf_file_is_read_and_left_as_it_is(save_mdf, drive):
    path = save_mdf([("ExhFlow", "kg/s", drive.flow), ("ExhTemp", "K", drive.temperature)])
    finished = path.read_bytes()
    path.write_bytes(unfinished := b"UnFinMF " + finished[8:60] + struct.pack("<H", 0b101) + finished[62:])
    drive.check(read_log(path))
    assert path.read_bytes() == unfinished


def test_raw_can_frames(save_mdf):
    with pytest.raises(InputError, match="Decode it first"):
        read_log(
            save_mdf([("CAN_DataFrame.ID", "", np.arange(60)), ("CAN_DataFrame.DLC", "", np.full(60, 8))])
        )


def test_too_little_memory_is_one_message(read, bench, monkeypatch):
    monkeypatch.setattr("nmpc_orc.logs.formats.text._collect", lambda *_: np.empty(2**58))
    with pytest.raises(ComputationError, match=r"log\.csv: there is too little memory"):
        read(bench)
