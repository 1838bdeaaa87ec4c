"""A column that is ready for repair: it has been parsed, put in order of time, and given its unit."""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs.faults import is_any_of
from nmpc_orc.logs.quantity import Quantity
from nmpc_orc.logs.table import Heading, RawColumn
from nmpc_orc.logs.timeline import Timeline
from nmpc_orc.logs.units import Unit


@dataclass(frozen=True, eq=False)
class TimedColumn:
    """The samples of one quantity. All arrays and masks are in the timeline's order."""

    quantity: Quantity
    column: RawColumn
    timeline: Timeline
    unit: Unit
    raw: np.ndarray
    """The numbers as the file writes them, with NaN where a cell holds none."""

    @property
    def heading(self) -> Heading:
        return self.column.heading

    @property
    def time_s(self) -> np.ndarray:
        return self.timeline.time_s

    @property
    def description(self) -> str:
        return self.heading.with_unit(self.unit.symbol)

    def in_si(self, error_code: float | None) -> np.ndarray:
        """Return the numbers in SI units, with NaN in place of the user's error code."""
        return np.where(is_any_of(self.raw, error_code), np.nan, self.unit.to_si(self.raw))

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
