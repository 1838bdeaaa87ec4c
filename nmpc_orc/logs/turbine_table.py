"""Reading a table of a turbine's own measurements. It needs no time and no exhaust."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs.exhaust_columns import TIME
from nmpc_orc.logs.faults import is_any_of
from nmpc_orc.logs.matching import columns_called, find_columns, match
from nmpc_orc.logs.numerals import read_numbers
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.repair import repair_rig_signal
from nmpc_orc.logs.rig_columns import (
    INLET_PRESSURE,
    OUTLET_PRESSURE,
    TURBINE_QUANTITIES,
    RigQuantity,
    check_signal_names,
)
from nmpc_orc.logs.sources import naming_errors
from nmpc_orc.logs.table import Heading, RawTable
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_ROW_SPACING_S = 60.0
"""The search for faults takes the rows to be this far apart, so that no jump between them counts as a glitch."""


@dataclass(frozen=True)
class TurbineTable:
    """The measurements of a turbine, with one operating point in each row."""

    origin: str
    """The name that messages give the table."""
    columns: dict[str, np.ndarray]
    """The values of each quantity by its name, in SI units, with NaN where there is no reading."""
    is_series: bool
    """Whether the rows follow each other in time, so that their errors are correlated."""
    notes: tuple[str, ...]


def is_turbine_table(table: RawTable, columns: Mapping[str, str]) -> bool:
    """Whether a table has a turbine's inlet and outlet pressures, and no pump flow as a rig's log would."""
    if "pump_flow_kg_s" in columns or columns_called(table.headings, "pump_flow"):
        return False
    return all(
        quantity.name in columns or any(match(heading, quantity) for heading in table.headings)
        for quantity in (INLET_PRESSURE, OUTLET_PRESSURE)
    )


def read_turbine_table(
    origin: str, table: RawTable, options: LogOptions, columns: Mapping[str, str], units: Mapping[str, str]
) -> TurbineTable:
    """Read all of a turbine's quantities. `columns` and `units` are the user's choices, by the quantities' names."""
    check_signal_names([quantity.name for quantity in TURBINE_QUANTITIES], columns, units)
    notes = list(table.notes)
    values = {}
    with naming_errors(origin):
        if options.start_s or options.end_s:
            raise InputError(
                f"a turbine's table is used whole. Leave out {log_term('start_s')} and {log_term('end_s')}."
            )
        loaded = table.load([_only_heading(table, quantity, columns) for quantity in TURBINE_QUANTITIES])
        if len({len(column.cells) for column in loaded}) > 1:
            raise InputError("its signals differ in length. Save them as one table.")
        for quantity, column in zip(TURBINE_QUANTITIES, loaded, strict=True):
            raw = read_numbers(column, options.decimal, set(loaded) - {column})
            raw[is_any_of(raw, options.error_code)] = np.nan
            if not np.isfinite(raw).any():
                raise InputError(
                    f"there are no numbers in {column.heading}. Name another with {quantity.column_example}."
                )
            time_s = _ROW_SPACING_S * np.arange(len(raw))
            unit = units.get(quantity.name)
            values[quantity.name] = repair_rig_signal(quantity, column.heading, time_s, raw, unit, notes)
    is_series = any(match(heading, TIME) for heading in table.headings)
    return TurbineTable(origin, values, is_series, tuple(notes))


def _only_heading(table: RawTable, quantity: RigQuantity, columns: Mapping[str, str]) -> Heading:
    found = find_columns(table.headings, quantity, columns.get(quantity.name) or None)
    if len(found) == 1:
        return found[0]
    if found:
        problem = f"several columns could be {quantity.name}: {', '.join(map(str, found))}"
    else:
        problem = f"it has no {quantity.name}"
    raise InputError(f"as a turbine's table, {problem}. Name it, as in {quantity.column_example}.")
