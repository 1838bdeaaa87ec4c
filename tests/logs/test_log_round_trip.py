"""Write a known signal in any mix of forms, and read it back."""

import contextlib
import datetime

import numpy as np
import openpyxl
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from nmpc_orc.logs.reader import read_log
from nmpc_orc.support.errors import InputError

seeded = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))

TIMES = {"s": 1, "ms": 1000, "min": 1 / 60}
FLOWS = {"kg/s": 1, "kg/h": 3600, "g/s": 1000, "lb/min": 132.277357}
TEMPERATURES = {"K": (1, 0), "°C": (1, -273.15), "degC": (1, -273.15), "°F": (1.8, -459.67)}


@st.composite
def tables(draw, drive):
    """Columns as (name, unit, values), in any order, among others."""
    time, flow, temperature = (draw(st.sampled_from(list(units))) for units in (TIMES, FLOWS, TEMPERATURES))
    origin = draw(st.sampled_from([0, 17, 86000]))
    scale, offset = TEMPERATURES[temperature]
    case = draw(st.sampled_from([str, str.upper, str.lower]))

    def name(*choices):
        return case(draw(st.sampled_from(choices)))

    columns = [
        (name("Time", "Zeit", "Elapsed time"), time, (drive.time + origin) * TIMES[time]),
        (name("Exhaust mass flow", "mdot_exh", "ExhMassFlow"), flow, drive.flow * FLOWS[flow]),
        (name("Exhaust temperature", "T_exh", "EGT"), temperature, drive.temperature * scale + offset),
    ]
    others = [("Coolant temp", "°C"), ("NOx mass flow", "g/s"), ("Engine speed", "rpm"), ("Ambient T", "K")]
    columns += [(*other, drive.time + 300) for other in draw(st.lists(st.sampled_from(others), max_size=6))]
    return draw(st.permutations(columns))


@st.composite
def grids(draw, drive):
    """Generate the cells of a log, with any style of header, metadata above it, and empty rows in the data."""
    columns = draw(tables(drive))
    names, units, values = (list(part) for part in zip(*columns, strict=True))
    if style := draw(st.sampled_from(["{} [{}]", "{} ({})", "{} in {}", "{}_{}", None, None])):
        header = [[style.format(*pair) for pair in zip(names, units, strict=True)]]
    else:
        sources = [["Sensor"] * len(names)] * draw(st.booleans())
        header = [names, *sources, [draw(st.sampled_from(["{}", "[{}]"])).format(unit) for unit in units]]
    above = draw(
        st.sampled_from(
            [
                [],
                [["Test 12"], []],
                [["# time and flow and temperature of the exhaust"]],
                [["Ambient temperature", "[K]", 293.0], ["Road load", 120.0, 0.5, 0.03]] * 100,
            ]
        )
    )
    rows = np.transpose(values).tolist()
    for index in draw(st.lists(st.integers(0, len(rows)), max_size=3)):
        rows.insert(index, [""] * draw(st.sampled_from([0, len(names)])))
    return above + header + rows


@settings(seeded, max_examples=120)
@given(data=st.data())
def test_text_in_any_form(read, drive, data):
    grid = data.draw(grids(drive))
    delimiter, mark = data.draw(st.sampled_from([",.", ";.", ";,", "\t.", "\t,", ",,"]))
    quote = '"' if delimiter == mark or data.draw(st.booleans()) else ""
    encoding = data.draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850"]))
    line_end = data.draw(st.sampled_from(["\n", "\r\n", "\r"]))

    def written(cell):
        return quote + (cell if isinstance(cell, str) else f"{cell:.12g}".replace(".", mark)) + quote

    drive.check(read(line_end.join(delimiter.join(map(written, row)) for row in grid).encode(encoding)))


@settings(seeded, max_examples=15)
@given(data=st.data())
def test_workbook_in_any_form(tmp_path, drive, data):
    workbook = openpyxl.Workbook()
    for row in data.draw(grids(drive)):
        workbook.active.append(row)
    workbook.save(tmp_path / "log.xlsx")
    drive.check(read_log(tmp_path / "log.xlsx"))


@settings(seeded, max_examples=20)
@given(data=st.data(), as_struct=st.booleans(), shape=st.sampled_from(["row", "column"]))
def test_matlab_in_any_form(tmp_path, drive, data, as_struct, shape):
    identifier = str.maketrans(" /", "__", "°")
    vectors = {f"{name}_{unit}".translate(identifier): v for name, unit, v in data.draw(tables(drive))}
    savemat(tmp_path / "log.mat", {"log": vectors} if as_struct else vectors, oned_as=shape)
    drive.check(read_log(tmp_path / "log.mat"))


@settings(seeded, max_examples=40)
@given(
    form=st.sampled_from(
        [
            "%H:%M:%S",
            "%I:%M:%S %p",
            "%Y-%m-%dT%H:%M:%S.%fZ",
            "%d.%m.%Y %H:%M:%S",
            "%d-%b-%y %H:%M:%S",
            "%M:%S.0",
        ]
    ),
    seconds=st.sampled_from([0, 43170, 86370]),
    day=st.sampled_from([datetime.datetime(2024, 2, 28), datetime.datetime(2023, 12, 31)]),
)
def test_clock_times_across_noon_and_midnight(read, drive, columns, form, seconds, day):
    stamps = [(day + datetime.timedelta(seconds=seconds + time)).strftime(form) for time in drive.time]
    drive.check(read(columns | {"time_s": stamps}))


@settings(seeded, max_examples=25)
@given(seed=st.integers(0, 2**32), rate=st.sampled_from([2, 10, 37]), jitter=st.sampled_from([0, 0.4]))
def test_downsampling_conserves_mass_and_heat(read, seed, rate, jitter):
    random = np.random.default_rng(seed)
    time = np.round((np.arange(300) + random.uniform(-jitter, jitter, 300)) / rate, 4)
    flow = random.uniform(0, 0.5, 300)
    temperature = 550 + 300 * flow  # correlated, so that plain means would lose heat
    log = read({"time_s": time, "flow_kg_s": flow, "temp_K": temperature})
    np.testing.assert_allclose(np.diff(log.time_s)[:-1], 1)
    for ours, theirs in ((1, 1), (log.temperature_K, temperature)):
        integral = np.trapezoid(log.mass_flow_kg_s * ours, log.time_s)
        np.testing.assert_allclose(integral, np.trapezoid(flow * theirs, time), rtol=1e-9)


@settings(seeded, max_examples=300)
@given(
    edits=st.lists(
        st.tuples(
            st.integers(0, 130),
            st.integers(0, 30),
            st.sampled_from(
                [b"", b",", b";", b'"', b"\n", b"\0", b"\xff", b"e308", b"-", b":", b"nan", b"#"]
            ),
        ),
        max_size=4,
    )
)
def test_damage_gives_a_sound_log_or_an_input_error(read, edits):
    content = b"time_s,flow_kg_s,temp_K\n" + b"".join(b"%d,0.2%d,60%d.5\n" % (i, i, i) for i in range(8))
    for start, length, replacement in edits:
        content = content[:start] + replacement + content[start + length :]
    with contextlib.suppress(InputError):
        log = read(content)
        assert log.time_s[0] == 0 and np.all(np.diff(log.time_s) > 0)
        assert np.all(log.mass_flow_kg_s >= 0) and np.all(log.temperature_K >= 200)
