import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from nmpc_orc.logs import limits
from nmpc_orc.logs.reader import read_log
from nmpc_orc.support.errors import InputError

HEADER = "time_s,flow_kg_s,temp_K\n"


def test_a_clean_log_comes_back_as_written(read, columns):
    log = read(columns)
    assert (log.rows, log.notes, log.power_limits) == (60, (), ())
    assert log.columns == {"time": "time_s (s)", "mass_flow": "flow_kg_s (kg/s)", "temperature": "temp_K (K)"}
    assert np.array_equal([log.time_s, log.mass_flow_kg_s, log.temperature_K], list(columns.values()))


@pytest.mark.parametrize("name", ["whtc", "highway", "rural"])
def test_real_logs_need_no_repair(real_logs, name):
    log = read_log(real_logs / f"{name}.csv")
    written = np.loadtxt(real_logs / f"{name}.csv", delimiter=",", skiprows=1).T
    assert np.array_equal([log.time_s, log.mass_flow_kg_s, log.temperature_K], written)
    assert log.notes == ()


def test_rde_exchange_file(read, drive, columns):
    metadata = "TEST ID,[code],7\rTest start time,[h:min],10:30\rRoad load,[F0 F1 F2],120,0.5,0.03\r"
    header = (
        "Time,Exhaust mass flow rate,Exhaust temperature in the EFM,Exhaust mass flow rate,NOx mass\r"
        "Trip,Sensor,EFM,EFM,Analyser\r[s],[kg/s],[K],[kg/s],[g/s]\r"
    )
    rows = "".join(f"{t},,{k},{m},0.01\r" for t, m, k in zip(*columns.values(), strict=True))
    drive.check(read(metadata + "\r" * 194 + header + rows))


@pytest.mark.parametrize(
    "text",
    [
        "time_s flow_kg_s temp_K\n0 0.2 600\n 1   0.3 610\n",
        "# t [s] mdot [kg/s] T [K]\n0 0.2 600\n1 0.3 610\n",
        "Time s   Exhaust flow kg/s   Exhaust temp K\n0     0.2    600\n1     0.3    610\n",
        "time flow temp\n[s] [kg/s] [K]\n0 0.2 600\n1 0.3 610\n",
        "sep=;\nTime, s;Flow, kg/h;Temp, K\n0;720;600\n1;1.080,0;610\n",
        '"Time\n[s]","Flow\n[kg/h]","Temp\n[K]"\n0,720,600\n1,"1,080.0",610\n',
        '"5 inch pipe\n' + HEADER + "0,0.2,600\n1,0.3,610\n",
        "s,kg/s,K\ntime,flow,temp\n0,0.2,600\n1,0.3,610\n",
        "time,flow,temp,lambda,phi\ns,kg/s,K,1,1\n0,0.2,600,2,2\n1,0.3,610,2,2\n",
        HEADER + "0,0.2,600\n1,\uff10.\uff13,610\nend,\0\n",
        HEADER + "0,0.2,600,\n# paused,1,2,3,4\n" + HEADER + "1,3E-1,610,\nMean,0.25,605\n",
        "flow_kg_s,time_s,temp_K\n0.2,0,600\n#0.9,0.5,700\n0.3,1,610\n",
        "time_s,flow_kg_s,temp_K,1,2\n0,0.2,600,7,7\n1,0.3,610,7,7\n",
    ],
)
def test_layouts(read, text):
    log = read(text)
    np.testing.assert_allclose(
        [log.time_s, log.mass_flow_kg_s, log.temperature_K], [[0, 1], [0.2, 0.3], [600, 610]]
    )


def test_a_comment_does_not_name_the_columns(refusal):
    assert "'a', 'b', 'c'" in refusal("# time_s,flow_kg_s,temp_K\na,b,c\n0,0.2,600\n1,0.3,610\n")


def test_rows_shorter_than_the_header_are_noted(read):
    assert "3 cells under 4" in read("time_s,flow_kg_s,temp_K,remark\n0,0.2,600\n1,0.3,610\n").notes[0]


def test_no_header(read):
    units = {"time_unit": "s", "mass_flow_unit": "g/s", "temperature_unit": "K"}
    log = read("0,600,200\n1,610,300\n", time="#1", mass_flow="#3", temperature="#2", **units)
    np.testing.assert_allclose(log.mass_flow_kg_s, [0.2, 0.3])


def test_names_in_another_code_page(read):
    text = "Время [s];Расход [kg/s];Темп [K]\n0;0,2;600\n1;0,3;610\n".encode("cp1251")
    log = read(text, encoding="cp1251", time="время", mass_flow="Расход", temperature="Темп")
    assert list(log.temperature_K) == [600, 610]


@pytest.mark.parametrize(("first", "decimal"), [("1,080", "."), ("1.080", ",")])
def test_a_mark_that_could_be_either_needs_the_option(read, refusal, first, decimal):
    text = f"time_s;flow_kg_h;temp_K\n0;{first};600\n1;720;610\n"
    assert f"'{first}' at line 2" in refusal(text) and "--decimal" in refusal(text)
    np.testing.assert_allclose(read(text, decimal=decimal).mass_flow_kg_s, [0.3, 0.2])


def test_another_column_settles_the_mark(read):
    log = read("time_s;flow_kg_h;temp_K\n0;1.080;600,5\n1;720;610\n")
    np.testing.assert_allclose(log.mass_flow_kg_s, [0.3, 0.2])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("", "empty"),
        (HEADER, "no rows of numbers"),
        (HEADER + "0,0.2,600\n", "fewer than two"),
        (HEADER + "0,0,2,600,5\n1,0,3,610,5\n", "line 2 has 5 cells under 3"),
        ("time_s flow_kg_s temp_K p\n0 0.2 600 1\n1 610 1\n", "line 3 has 3 cells under 4"),
        (HEADER + "0,0.2,600\n1,0.2,600\ntime_s,flow_g_s,temp_K\n2,0.2,600\n", "another header"),
        (HEADER + "0,0.2,600\n" * 9 + '1,0.2,"600\n2,0.2,600\n', "line 11 has an unclosed quote"),
        (HEADER + "0,0.2,600 x\n1,0.2,610 x\n", "'600 x' at line 2"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text"),
        (b"\xd0\xcf\x11\xe0", "workbook without a password"),
    ],
)
def test_refusals(refusal, content, expected):
    assert expected in refusal(content)


@pytest.mark.parametrize("encoding", ["klingon", "hex", "utf-16", "idna"])
def test_wrong_encodings(refusal, columns, encoding):
    assert refusal(columns, encoding=encoding)


def test_missing_file_and_folder(tmp_path):
    for path, expected in ((tmp_path / "none.csv", "no such file"), (tmp_path, "not a file")):
        with pytest.raises(InputError, match=expected):
            read_log(path)


@pytest.mark.parametrize(("limit", "expected"), [("MAX_FILE_BYTES", "GB"), ("MAX_ROWS", "over 50 rows")])
def test_size_limits(monkeypatch, refusal, columns, limit, expected):
    monkeypatch.setattr(limits, limit, 50)
    assert expected in refusal(columns)


def test_unused_columns_take_no_memory(tmp_path):
    def peak_bytes(others):
        path = tmp_path / "wide.csv"
        tail = ",1234.56789012345678" * others
        rows = "".join(f"{i / 10},0.2,600{tail}\n" for i in range(20_000))
        path.write_text(HEADER.strip() + ",other" * others + "\n" + rows)
        tracemalloc.start()
        try:
            assert read_log(path).rows == 20_000
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(40) < 1.1 * peak_bytes(10)


def test_text_needs_no_heavy_library(tmp_path):
    (tmp_path / "log.csv").write_text(HEADER + "0,0.2,600\n1,0.3,610\n")
    code = (
        "import sys; from nmpc_orc.logs.reader import read_log; read_log(sys.argv[1]);"
        "print({'pandas', 'scipy', 'openpyxl', 'asammdf'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "log.csv"], text=True) == "set()\n"
