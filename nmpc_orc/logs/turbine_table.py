"""Reading a table of a turbine's own measurements. It needs no time and no exhaust."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from nmpc_orc.logs.account import Account
from nmpc_orc.logs.accounting import account_of
from nmpc_orc.logs.choice import ColumnChooser
from nmpc_orc.logs.exhaust_columns import TIME
from nmpc_orc.logs.matching import columns_called, match
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.points import points_timeline
from nmpc_orc.logs.quantity import Quantity
from nmpc_orc.logs.repair import RepairScope
from nmpc_orc.logs.rig_columns import (
    BAROMETER,
    INLET_PRESSURE,
    OUTLET_PRESSURE,
    TURBINE_QUANTITIES,
    with_choices,
)
from nmpc_orc.logs.rig_readings import read_rig_columns
from nmpc_orc.logs.selection import check_distinct
from nmpc_orc.logs.sources import naming_errors
from nmpc_orc.logs.table import RawColumn, RawTable
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term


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
    account: Account = field(default_factory=Account)
    warnings: tuple[str, ...] = ()
    """Those of the notes that make it likely that a column was misread."""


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
    *quantities, barometer = with_choices([*TURBINE_QUANTITIES, BAROMETER], columns, units)
    notes = list(table.notes)
    with naming_errors(origin):
        if options.start_s or options.end_s:
            raise InputError(
                f"a machine's own table is used whole. Leave out {log_term('start_s')} and {log_term('end_s')}."
            )
        chooser = ColumnChooser(table, options, notes)
        chooser.reserve([*quantities, barometer])
        chooser.loader.load(heading for quantity in quantities for heading in chooser.named(quantity))
        chosen: dict[Quantity, RawColumn] = {quantity: _column(chooser, quantity) for quantity in quantities}
        check_distinct(chosen, ())
        [row_count, *other_counts] = {len(column.cells) for column in chosen.values()}
        if other_counts:
            raise InputError("its signals differ in length. Save them as one table.")
        timeline = points_timeline(np.arange(row_count))
        scope = RepairScope((0.0, float(timeline.time_s[-1])), options)
        used, warnings = read_rig_columns(chooser, chosen, barometer, lambda *_: timeline, scope, notes)
        values = {column.signal.quantity.name: column.values for column in used[: len(chosen)]}
        for column in used[: len(chosen)]:
            if np.isnan(column.values).all():
                problem = f"{column.signal.heading} has no possible value of {column.signal.quantity}."
                raise InputError(" ".join([problem, *(warnings or ["Check the column and its unit."])]))
    is_series = any(match(heading, TIME) for heading in table.headings)
    return TurbineTable(origin, values, is_series, tuple(notes), account_of(chooser, used), tuple(warnings))


def _column(chooser: ColumnChooser, quantity: Quantity) -> RawColumn:
    if not chooser.named(quantity):
        raise InputError(
            f"as a table of a turbine or expander, it has no {quantity}. Name it, as in {quantity.column_example}."
        )
    return chooser.require(quantity)
