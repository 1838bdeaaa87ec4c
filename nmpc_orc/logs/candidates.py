"""Loading the columns that could hold each quantity, and requiring that only one is left."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from nmpc_orc.logs.exhaust_columns import AIR_FLOW, FUEL_FLOW, MASS_FLOW, TIME
from nmpc_orc.logs.matching import MAX_LISTED_COLUMNS, listed
from nmpc_orc.logs.quantity import Quantity
from nmpc_orc.logs.table import TEXT, Heading, RawColumn, RawTable, has_digit
from nmpc_orc.logs.units import split_quantity, stated_units
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_CELLS_SEARCHED_FOR_A_UNIT = 5
"""A column is taken to have units in its cells only if one of this many first filled cells has one."""


def load_candidates(
    table: RawTable, candidates: Mapping[Quantity, Sequence[Heading]]
) -> dict[Quantity, list[RawColumn]]:
    """Read all candidates in one pass over the file, and return those that hold any digit."""
    wanted = list(dict.fromkeys(heading for headings in candidates.values() for heading in headings))
    columns = zip(wanted, table.load(wanted) if wanted else [], strict=True)
    loaded = {heading: _with_unit_in_heading(column) for heading, column in columns if _has_data(column)}
    return {
        quantity: [loaded[heading] for heading in headings if heading in loaded]
        for quantity, headings in candidates.items()
    }


def only_column(
    quantity: Quantity, columns: Sequence[RawColumn], matched: Sequence[Heading], headings: Sequence[Heading]
) -> RawColumn:
    """Return the one column of a quantity, or raise an error that tells the user how to choose it.

    `columns` are the candidates that hold data; exact copies count as one. For the error's message, `matched` are
    the candidates including empty ones, and `headings` are all the columns to choose from.
    """
    option = quantity.column_option
    if columns:
        first = columns[0]
        if all(column.is_text == first.is_text and are_copies(first, column) for column in columns):
            return first
        described = ", ".join(_described(column.heading) for column in columns[:MAX_LISTED_COLUMNS])
        raise InputError(
            f"several columns could be the {quantity}: {described}. "
            f"Choose one with {option}, by its name or by its position as '#N'."
        )
    if matched:
        raise InputError(
            f"there are no numbers in {listed(matched)}. Name the {quantity} column with {option}."
        )
    alternatives = {
        MASS_FLOW: f", or give {AIR_FLOW.column_option} and {FUEL_FLOW.column_option}",
        TIME: f", or give {log_term('sample_rate_Hz')}",
    }
    raise InputError(
        f"no column was recognised as the {quantity}. Name it with {option}{alternatives.get(quantity, '')}. "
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
