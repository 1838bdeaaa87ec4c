"""The form to which every file format is reduced: all headings, and the cells of only those columns asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs import limits
from nmpc_orc.support.errors import InputError

TEXT = np.dtypes.StringDType()
"""The type of cells that hold text."""
_QUOTED_CHARACTERS = 40
"""A message quotes no more of a cell than this."""


@dataclass(frozen=True)
class Heading:
    """All that a file says about a column, apart from its cells."""

    position: int
    """The column's index, counted from 0."""
    name: str
    annotations: tuple[str, ...] = ()
    """The texts that the file has beside the name, such as a unit, a source or a description."""
    group: str = ""
    """The MATLAB struct that holds the column."""
    alias: str = ""
    """The column's place in a MATLAB matrix, such as 'data(:,1)'."""

    @property
    def path(self) -> str:
        return f"{self.group}.{self.name}" if self.group else self.name

    @property
    def label(self) -> str:
        """What the column is called in lists and messages."""
        return self.path if self.name else f"#{self.position + 1}"

    def __str__(self) -> str:
        return f"'{self.label}'"

    def with_unit(self, unit: str) -> str:
        """Return the column's entry in the list of columns that were used."""
        return f"{self.path or self} ({unit})"


@dataclass(frozen=True, eq=False)
class RawColumn:
    """A column as the file has it, before any parsing, conversion or repair."""

    heading: Heading
    cells: np.ndarray
    """Floats with NaN for an empty cell, or `TEXT` that is still to be parsed."""
    lines: np.ndarray | None = None
    """The line of the file in which each cell stands, in formats that have lines."""
    clock: "RawColumn | None" = None
    """The column's own time stamps, in formats that have them."""

    @property
    def is_text(self) -> bool:
        return self.cells.dtype == TEXT

    def filled(self) -> np.ndarray:
        """Return a mask of the cells that are not empty."""
        return self.cells != "" if self.is_text else ~np.isnan(self.cells)

    def place(self, index: int | np.integer) -> str:
        """Say where a cell is, for a message."""
        return f"sample {index + 1}" if self.lines is None else f"line {self.lines[index]}"

    def quote(self, index: int | np.integer) -> str:
        """Say what a cell holds and where it is, for a message."""
        return f"'{str(self.cells[index])[:_QUOTED_CHARACTERS]}' at {self.place(index)}"


@dataclass(frozen=True)
class RawTable:
    """An opened log whose headings are known."""

    headings: Sequence[Heading]
    load: Callable[[Sequence[Heading]], list[RawColumn]]
    """A function that reads the given columns. Each call may be a pass over the whole file."""
    notes: tuple[str, ...] = ()
    """What was assumed in opening the file."""
    lists_breakpoints: bool = False
    """Whether its rows may be any distance apart. A table from Python often lists only the times of changes."""


def has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def check_row_count(count: int) -> None:
    if count > limits.MAX_ROWS:
        raise InputError(f"it has over {limits.MAX_ROWS:,} rows. Export a shorter part or a lower rate.")
