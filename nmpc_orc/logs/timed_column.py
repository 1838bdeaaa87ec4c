"""A column that is ready for repair: it has been parsed, put in order of time, and given its unit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs.candidates import Loader
from nmpc_orc.logs.column_units import column_unit, unit_choices
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.quantity import Quantity
from nmpc_orc.logs.table import Heading, RawColumn
from nmpc_orc.logs.timeline import Timeline
from nmpc_orc.logs.units import PressureZero, Unit
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term


@dataclass(frozen=True, eq=False)
class TimedColumn:
    """The samples of one quantity. All arrays and masks are in the timeline's order."""

    quantity: Quantity
    column: RawColumn
    timeline: Timeline
    unit: Unit
    raw: np.ndarray
    """The numbers as the file writes them, with NaN where a cell holds none."""
    correction: np.ndarray | float = 0.0
    """It is added after the conversion to SI. For a gauge pressure: the barometer less the standard atmosphere."""

    @property
    def heading(self) -> Heading:
        return self.column.heading

    @property
    def time_s(self) -> np.ndarray:
        return self.timeline.time_s

    @property
    def description(self) -> str:
        return self.heading.with_unit(self.unit.symbol)

    def in_si(self) -> np.ndarray:
        return self.unit.to_si(self.raw) + self.correction

    def filled(self) -> np.ndarray:
        """Return a mask of the samples whose cells are not empty."""
        return self.column.filled()[self.timeline.rows]

    def within(self, window: tuple[float, float]) -> np.ndarray:
        """Return a mask of the samples within the window, including its ends."""
        return (self.time_s >= window[0]) & (self.time_s <= window[1])

    def place(self, sample: int | np.integer) -> str:
        """Say where a sample is in the file, for a message."""
        return self.column.place(self.timeline.rows[sample])

    def quote_first(self, mask: np.ndarray) -> str:
        """Quote the first of the marked samples and its place, for a message."""
        return self.column.quote(self.timeline.rows[np.argmax(mask)])


def timed_columns(
    loader: Loader,
    columns: Mapping[Quantity, RawColumn],
    timelines: Mapping[Quantity, Timeline],
    options: LogOptions,
    notes: list[str],
) -> dict[Quantity, TimedColumn]:
    """Find each column's unit, and parse its cells. All units that are missing are asked for in one error."""
    units = {
        quantity: unit
        for quantity, column in columns.items()
        if (unit := column_unit(column.heading, quantity, options, notes))
    }
    if missing := {quantity: column.heading for quantity, column in columns.items() if quantity not in units}:
        others = (
            []
            if all(heading.name.isascii() for heading in missing.values())
            else [f"check {log_term('encoding')}"]
        )
        others += [quantity.column_option_with("none") for quantity in missing if quantity.can_be_declined]
        raise InputError(
            f"no known unit is stated for {' or '.join(map(str, missing.values()))}. "
            f"Give {', or '.join([' and '.join(map(unit_choices, missing)), *others])}."
        )
    for quantity, unit in units.items():
        if unit.unexplained:
            plain = unit.measured_from(PressureZero.UNSTATED).symbol
            raise InputError(
                f"the unit '{unit.unexplained}' of {columns[quantity].heading} is understood only in part. Give "
                f"{quantity.unit_option_with(plain + 'g')} if it is a gauge pressure, "
                f"or {quantity.unit_option_with(plain + 'a')} if it is absolute."
            )
    timed = {}
    for quantity, column in columns.items():
        timeline = timelines[quantity]
        raw = loader.numbers(column, options.decimal)[timeline.rows]
        timed[quantity] = TimedColumn(quantity, column, timeline, units[quantity], raw)
    return timed
