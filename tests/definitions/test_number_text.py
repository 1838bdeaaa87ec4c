"""The text of a trajectory's numbers, against Python's own formatting."""

import numpy as np
import pytest

from nmpc_orc.support.number_text import csv_lines


@pytest.mark.parametrize("columns", [1, 7])
def test_every_number_is_written_as_python_writes_it(columns):
    random = np.random.default_rng(0)
    powers = 10.0 ** np.arange(-6, 12)
    values = np.concatenate(
        [
            [0, np.nan, np.inf, 5e-324, 1.23456789e-300, 1.7e308, 999_999_999, 999_999_999.5, 100_000_001],
            *(powers * factor for factor in (1, 1 - 1e-16, 1 + 3e-16, 1 - 4e-10, 1 - 5e-10, 1 - 6e-10)),
            10 ** random.uniform(-7, 12, 20_000),
            random.integers(1, 10**5, 5000) / 10 ** random.integers(0, 9, 5000),
            (random.integers(10**8, 10**9, 5000) + 0.5)
            / 10 ** random.integers(0, 13, 5000),  # These are ties.
        ]
    )
    table = np.resize(np.append(values, -values), (2 * len(values) // columns + 1, columns))
    expected = [",".join(f"{value:.9g}" for value in row).replace("nan", "") for row in table.tolist()]
    assert csv_lines(table).split("\n") == [*expected, ""]
