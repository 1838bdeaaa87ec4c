"""What every file format is reduced to: headings at once, and cells only for the columns asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs import limits
from nmpc_orc.support.errors import InputError

TEXT = np.dtypes.StringDType()


@dataclass(frozen=True)
class Heading:
    position: int  # from 0
    name: str
    annotations: tuple[str, ...] = ()  # what the file says beside the name: unit, source, description
    group: str = ""  # the MATLAB struct that holds the column
    alias: str = ""  # its place in a MATLAB matrix

    @property
    def path(self) -> str:
        return f"{self.group}.{self.name}" if self.group else self.name

    def __str__(self) -> str:
        return f"'{self.path}'" if self.name else f"'#{self.position + 1}'"


@dataclass(frozen=True, eq=False)
class RawColumn:
    heading: Heading
    cells: np.ndarray  # floats, or text still to be parsed
    lines: np.ndarray | None = None  # each cell's line in the file
    clock: "RawColumn | None" = None  # the column's own time stamps, in formats that have them

    @property
    def is_text(self) -> bool:
        return self.cells.dtype == TEXT

    def filled(self) -> np.ndarray:
        return self.cells != "" if self.is_text else ~np.isnan(self.cells)

    def place(self, index: int | np.integer) -> str:
        return f"sample {index + 1}" if self.lines is None else f"line {self.lines[index]}"

    def quote(self, index: int | np.integer) -> str:
        return f"'{str(self.cells[index])[:40]}' at {self.place(index)}"


@dataclass(frozen=True)
class RawTable:
    headings: Sequence[Heading]
    load: Callable[[Sequence[Heading]], list[RawColumn]]
    notes: tuple[str, ...] = ()


def check_row_count(count: int) -> None:
    if count > limits.MAX_ROWS:
        raise InputError(f"it has over {limits.MAX_ROWS:,} rows. Export a shorter part or a lower rate.")
