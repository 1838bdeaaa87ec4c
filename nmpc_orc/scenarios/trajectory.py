"""The record of a run: named columns over time, stored as CSV."""

import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

if TYPE_CHECKING:
    import pandas


class Trajectory(Mapping[str, np.ndarray]):
    """Inputs and limits in a row are those that hold from its time on. NaN stands for no value."""

    def __init__(self, columns: Mapping[str, np.ndarray]) -> None:
        self._columns = dict(columns)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(self._columns).set_index("time_s")

    def to_csv(self) -> str:
        row_format = ",".join(["%.9g"] * len(self))
        rows = np.column_stack(list(self.values())).tolist()
        body = "".join(row_format % tuple(row) + "\n" for row in rows)
        return ",".join(self) + "\n" + body.replace("nan", "")

    @classmethod
    def read_csv(cls, path: Path) -> Self:
        header, _, body = path.read_text(encoding="utf-8-sig").partition("\n")
        body = body.rstrip("\n") + "\n"
        filled = body.replace(",,", ",nan,").replace(",,", ",nan,").replace(",\n", ",nan\n")
        values = np.loadtxt(io.StringIO(filled), delimiter=",", ndmin=2)
        return cls(dict(zip(header.split(","), values.T, strict=True)))
