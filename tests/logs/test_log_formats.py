import datetime
import gc
import sys

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.reader import read_log
from nmpc_orc.support.errors import InputError


def save_workbook(path, **sheets):
    workbook = openpyxl.Workbook()
    workbook.active.append(["A cover sheet"])
    for name, columns in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in [list(columns), *zip(*columns.values(), strict=True)]:
            sheet.append(row)
    workbook.save(path)
    return path


def test_sheets(tmp_path, columns, drive):
    drive.check(read_log(save_workbook(tmp_path / "one.xlsx", hot=columns)))
    two = save_workbook(tmp_path / "two.xlsx", cold=columns | {"temp_K": [400] * 60}, hot=columns)
    with pytest.raises(InputError, match=r"'cold', 'hot'\. Choose one with --sheet"):
        read_log(two)
    with pytest.raises(InputError, match="Did you mean 'hot'"):
        read_log(two, LogOptions(sheet="hott"))
    drive.check(read_log(two, LogOptions(sheet="Hot")))


@pytest.mark.parametrize("kind", ["datetime", "time", "duration"])
def test_spreadsheet_times(tmp_path, columns, drive, kind):
    start = datetime.datetime(2024, 1, 31, 23, 59, 30)
    stamps = [start + datetime.timedelta(seconds=time) for time in drive.time]
    cells = {"datetime": stamps, "time": [s.time() for s in stamps], "duration": [s - start for s in stamps]}
    drive.check(read_log(save_workbook(tmp_path / "log.xlsx", log=columns | {"time_s": cells[kind]})))


@pytest.mark.parametrize("layout", ["units struct", "struct a signal", "struct a row"])
def test_matlab_structs(tmp_path, columns, drive, layout):
    time, flow, temperature = drive.time, drive.flow, drive.temperature
    content = {
        "units struct": {
            "time": time, "flow": flow, "temp": temperature,
            "units": {"time": "s", "flow": "kg/s", "temp": "K"}
        },
        "struct a signal": {
            "exh_flow": {"time": time, "values": flow, "unit": "kg/s"},
            "exh_temp": {"values": np.repeat(temperature, 2), "time": np.repeat(time, 2), "unit": "K"},
        },
        "struct a row": np.rec.fromarrays([time, flow, temperature], names=list(columns)),
    }  # fmt: skip
    savemat(tmp_path / "log.mat", {"run": content[layout], "driver": "A", "gain": 2.0})
    drive.check(read_log(tmp_path / "log.mat"))


def test_matlab_matrix(tmp_path, columns, drive):
    savemat(tmp_path / "log.mat", {"m": np.transpose(list(columns.values()))})
    names = {"time": "m(:,1)", "mass_flow": "m(:,2)", "temperature": "#3"}
    drive.check(
        read_log(tmp_path / "log.mat", LogOptions(**names, mass_flow_unit="kg/s", temperature_unit="K"))
    )


def test_matlab_vectors_of_different_lengths(tmp_path, columns, drive):
    savemat(tmp_path / "log.mat", columns | {"temp_K": drive.temperature[:50]})
    with pytest.raises(InputError, match="'temp_K' has 50 values, but 'time_s' has 60"):
        read_log(tmp_path / "log.mat")


@pytest.fixture
def mdf_file(tmp_path):
    asammdf = pytest.importorskip("asammdf", reason="the extra 'mdf' is not installed")
    fast, slow = np.arange(201) / 10, np.arange(0, 21, 2.0)
    invalid = slow == 8
    with asammdf.MDF(version="4.10") as mdf:
        mdf.append([asammdf.Signal(np.full(201, 720.0), 5 + fast, name="ExhMassFlow", unit="kg/h")])
        celsius = np.where(invalid, 350, 300 + slow)
        mdf.append([asammdf.Signal(celsius, 5 + slow, name="T_exh", unit="°C", invalidation_bits=invalid)])
        return mdf.save(tmp_path / "log.mf4")


def test_mdf_channels_at_their_own_rates(mdf_file):
    log = read_log(mdf_file)
    np.testing.assert_allclose(log.mass_flow_kg_s, [0.2] * 21)
    np.testing.assert_allclose(log.temperature_K[1:-1], 573.15 + np.arange(1, 20))


def test_mdf_without_its_extra(refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "asammdf", None)
    assert "nmpc-orc[mdf]" in refusal(b"MDF     4.10    ")


def test_truncated_files(tmp_path, refusal, columns, mdf_file, capfd):
    savemat(tmp_path / "log.mat", columns)
    for path in (tmp_path / "log.mat", save_workbook(tmp_path / "log.xlsx", log=columns), mdf_file):
        for length in (150, path.stat().st_size // 2):
            assert refusal(path.read_bytes()[:length])
    gc.collect()
    assert capfd.readouterr() == ("", "")


def test_a_damaged_hdf5_file(refusal):
    assert "cannot be read as a MATLAB file" in refusal(b"MATLAB 7.3 MAT-file".ljust(600))
