"""Loading the columns that could hold each quantity, and requiring that only one is left."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from nmpc_orc.logs.exhaust_columns import AIR_FLOW, FUEL_FLOW, MASS_FLOW, TIME
from nmpc_orc.logs.matching import MAX_LISTED_COLUMNS, listed
from nmpc_orc.logs.numerals import read_numbers
from nmpc_orc.logs.quantity import Quantity
from nmpc_orc.logs.table import TEXT, Heading, RawColumn, RawTable, has_digit
from nmpc_orc.logs.units import split_quantity, stated_units
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_CELLS_SEARCHED_FOR_A_UNIT = 5
"""A column is taken to have units in its cells only if one of this many first filled cells has one."""


class Loader:
    """It reads the columns of a table when they are first asked for, and parses each only once."""

    def __init__(self, table: RawTable) -> None:
        self._table = table
        self._columns: dict[Heading, RawColumn | None] = {}
        self._headings: dict[RawColumn, Heading] = {}
        self._numbers: dict[RawColumn, np.ndarray] = {}

    def load(self, headings: Iterable[Heading]) -> list[RawColumn]:
        """Return those of the columns that hold any digit. All that are new are read in one pass over the file."""
        wanted = list(dict.fromkeys(headings))
        if new := [heading for heading in wanted if heading not in self._columns]:
            for heading, column in zip(new, self._table.load(new), strict=True):
                self._columns[heading] = loaded = _with_unit_in_heading(column) if _has_data(column) else None
                if loaded:
                    self._headings[loaded] = heading
        return list(filter(None, map(self._columns.get, wanted)))

    def heading_of(self, column: RawColumn) -> Heading:
        """Return a column's heading as the table has it, without any unit that was found in its cells."""
        return self._headings.get(column, column.heading)

    def is_empty(self, heading: Heading) -> bool:
        """Whether the column has been read, and holds no digit."""
        return heading in self._columns and self._columns[heading] is None

    def numbers(self, column: RawColumn, decimal: str | None) -> np.ndarray:
        """Parse a column. The others that were loaded settle its decimal mark if its own cells do not."""
        if column not in self._numbers:
            neighbours = [other for other in self._headings if other is not column]
            self._numbers[column] = read_numbers(column, decimal, neighbours)
        return self._numbers[column]


def only_column(
    quantity: Quantity, columns: Sequence[RawColumn], matched: Sequence[Heading], headings: Sequence[Heading]
) -> RawColumn:
    """Return the one column of a quantity, or raise an error that tells the user how to choose it.

    `columns` are the candidates that hold data; exact copies count as one. For the error's message, `matched` are
    the candidates including empty ones, and `headings` are all the columns to choose from.
    """
    option = quantity.column_example
    if columns:
        first = columns[0]
        if all(column.is_text == first.is_text and are_copies(first, column) for column in columns):
            return first
        described = ", ".join(_described(column.heading) for column in columns[:MAX_LISTED_COLUMNS])
        raise InputError(
            f"several columns could be {quantity.in_words}: {described}. "
            f"Choose one with {option}, by its name or by its position as '#N'."
        )
    if matched:
        raise InputError(
            f"there are no numbers in {listed(matched)}. Name the column of {quantity.in_words} with {option}."
        )
    alternatives = {
        MASS_FLOW: f", or give {AIR_FLOW.column_option} and {FUEL_FLOW.column_option}",
        TIME: f", or give {log_term('sample_rate_Hz')}",
    }
    raise InputError(
        f"no column was recognised as {quantity.in_words}. Name it with {option}{alternatives.get(quantity, '')}. "
        f"The columns are {listed(headings)}."
    )


def are_copies(first: RawColumn, second: RawColumn) -> bool:
    """Whether two columns have the same cells in the same unit."""
    same_unit = stated_units(first.heading) == stated_units(second.heading)
    return same_unit and np.array_equal(first.cells, second.cells, equal_nan=not first.is_text)


def _with_unit_in_heading(column: RawColumn) -> RawColumn:
    """If cells such as '894 kg/h' state the unit, move it from them to the heading."""
    if not column.is_text:
        return column
    first_cells = column.cells[column.filled()][:_CELLS_SEARCHED_FOR_A_UNIT]
    if not any(split_quantity(cell)[1] for cell in first_cells):
        return column
    numbers, units = zip(*map(split_quantity, column.cells), strict=True)
    annotations = (*column.heading.annotations, *sorted(set(units) - {""}))
    heading = replace(column.heading, annotations=annotations)
    return replace(column, heading=heading, cells=np.array(numbers, TEXT))


def _has_data(column: RawColumn) -> bool:
    if not column.is_text:
        return bool(column.filled().any())
    return any(map(has_digit, column.cells[column.filled()]))


def _described(heading: Heading) -> str:
    details = ", ".join((f"#{heading.position + 1}", *heading.annotations))
    return f"{heading} ({details})"
