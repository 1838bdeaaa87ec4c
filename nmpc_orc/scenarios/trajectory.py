"""The record of a run: named columns over time, stored as CSV."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from nmpc_orc.support.number_text import csv_lines

if TYPE_CHECKING:
    import pandas


class Trajectory(Mapping[str, np.ndarray]):
    """Columns of equal length by their names, one of which is `time_s`.

    The inputs and limits in a row are those that hold from its time on. NaN stands for no value.
    """

    def __init__(self, columns: Mapping[str, np.ndarray]) -> None:
        self._columns = dict(columns)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def table(self, names: Iterable[str]) -> np.ndarray:
        """The named columns side by side, as a matrix."""
        return np.column_stack([self[name] for name in names])

    def until(self, end_s: float) -> Self:
        rows = self["time_s"] <= end_s + 1e-6
        return type(self)({name: column[rows] for name, column in self.items()})

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(self._columns).set_index("time_s")

    def to_csv(self) -> str:
        return ",".join(self) + "\n" + csv_lines(self.table(self).astype(float, copy=False))

    @classmethod
    def read_csv(
        cls, path: Path, required: Collection[str] | None = None, optional: Collection[str] = ()
    ) -> Self:
        """Read a trajectory, and raise ValueError if the file is damaged.

        If `required` is given, only those columns and any of `optional` are read, since a day's whole table
        takes gigabytes.
        """
        with path.open(encoding="utf-8-sig") as file:
            header = file.readline().rstrip("\n").split(",")
            first = file.readline()
            if not first.strip():
                raise ValueError("no rows")
            wanted = (
                header if required is None else [*required, *(name for name in optional if name in header)]
            )
            names = list(dict.fromkeys(["time_s", *wanted]))
            values = np.loadtxt(
                itertools.chain([first], file),
                delimiter=",",
                usecols=list(map(header.index, names)),
                converters=lambda cell: float(cell or "nan"),
                ndmin=2,
            )
        return cls(dict(zip(names, values.T, strict=True)))
