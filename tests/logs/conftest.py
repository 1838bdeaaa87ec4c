from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas
import pytest

from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.reader import read_log
from nmpc_orc.logs.sources import open_log
from nmpc_orc.scenarios.rig_log import read_log_or_points, read_rig_log
from nmpc_orc.support.errors import InputError


@pytest.fixture(autouse=True)
def on_the_command_line(monkeypatch):
    monkeypatch.setattr("nmpc_orc.support.terms.on_command_line", True)


@pytest.fixture(scope="session")
def drive():
    """A minute of exhaust at 1 Hz, and a check that a log holds it."""
    time = np.arange(60.0)
    flow = np.round(0.25 + 0.1 * np.sin(time / 7), 4)
    temperature = np.round(620 + 30 * np.cos(time / 11), 2)

    def check(log):
        np.testing.assert_allclose(log.time_s, time, atol=1e-3)
        np.testing.assert_allclose(log.mass_flow_kg_s, flow, rtol=1e-5)
        np.testing.assert_allclose(log.temperature_K, temperature, rtol=1e-5)

    return SimpleNamespace(time=time, flow=flow, temperature=temperature, check=check)


@pytest.fixture
def read(tmp_path):
    """Read text, bytes or a dict of columns as a log file."""

    def read(content, **options):
        if isinstance(content, dict):
            rows = zip(*content.values(), strict=True)
            content = "\n".join([",".join(content), *(",".join(map(str, row)) for row in rows)])
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, LogOptions(**options))

    return read


@pytest.fixture
def refusal(read):
    """The message with which a log is refused."""

    def refusal(content, **options):
        with pytest.raises(InputError, match=r"log\.csv: ") as caught:
            read(content, **options)
        return str(caught.value)

    return refusal


@pytest.fixture
def columns(drive):
    return {"time_s": list(drive.time), "flow_kg_s": list(drive.flow), "temp_K": list(drive.temperature)}


@pytest.fixture(scope="session")
def rig_rows():
    """The first two minutes of the manual's example of a rig's log."""
    return pandas.read_csv(Path(__file__).parents[2] / "docs" / "example-rig.csv")[:121].astype(float)


@pytest.fixture
def read_rig(tmp_path, model):
    """Save a DataFrame as a file, and read that as `simulate` does, or as `fit` does."""

    def read(rows, columns=None, units=None, for_fit=False, **options):
        path = tmp_path / "rig.csv"
        rows.to_csv(path, index=False)
        choices = model, LogOptions(**options), columns or {}, units or {}
        return (
            read_log_or_points(*open_log(path, choices[1]), *choices)
            if for_fit
            else read_rig_log(path, *choices)
        )

    return read
