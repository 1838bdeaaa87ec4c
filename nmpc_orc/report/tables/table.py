"""A table of text, independent of where it is shown."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

MAX_ROWS = 30
"""The most rows of a table on the terminal and on the page. The exports have them all."""
_MAX_ITEMS = 12
"""The most items of a list that a cell shows."""


class Number(str):
    """A cell that shows a rounded number, and keeps the exact value for the CSV export.

    `spec` is the format specification, and `scale` converts the value to the column's unit. None is shown as a dash.
    """

    value: float | None

    def __new__(cls, value: float | None, spec: str = "g", scale: float = 1) -> Self:
        scaled = None if value is None else value * scale
        self = super().__new__(cls, "–" if scaled is None else format(scaled, spec))
        self.value = scaled
        return self


class Link(str):
    """A cell that links to a chart's `Moment` on the page, and is plain text elsewhere."""

    anchor: str

    def __new__(cls, text: str, anchor: str) -> Self:
        self = super().__new__(cls, text)
        self.anchor = anchor
        return self


def rounded(value: float | None, scale: float = 1) -> Number:
    """Round to three significant digits, or to a whole number where that has more."""
    return Number(value, ".0f" if abs(value or 0) * scale >= 999.5 else ".3g", scale)


def percent(fraction: float | None) -> Number:
    return Number(fraction, "z.2f", 100)


def watts(power_W: float | None) -> Number:
    return Number(power_W, "z.1f")


def milliseconds(time_s: float | None) -> Number:
    return rounded(time_s, 1000)


def value_text(value: Any) -> str:
    """Write a setting as a definition file would have it, with long lists cut short."""
    if isinstance(value, list):
        more = [f"… ({len(value)} in all)"] if len(value) > _MAX_ITEMS else []
        return "[" + ", ".join([*map(value_text, value[:_MAX_ITEMS]), *more]) + "]"
    if isinstance(value, dict):
        entries = [f"{name} = {value_text(item)}" for name, item in value.items() if item is not None]
        return "{" + ", ".join(entries) + "}"
    if isinstance(value, bool):
        return str(value).lower()
    return Number(value, ".8g") if isinstance(value, float) else str(value)


class Column(NamedTuple):
    name: str
    align: Literal["left", "right"]


def columns(*names: str) -> list[Column]:
    """Make columns from their headings. A heading that starts with > marks a right-aligned column."""
    return [Column(name.removeprefix(">"), "right" if name.startswith(">") else "left") for name in names]


@dataclass(frozen=True)
class Table:
    """A table whose cells are text. The terminal, the page and the exports each render it in their own way."""

    key: str
    """The name of its exported files, without the suffix."""
    title: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[str]]
    note: str = ""
    """The text below it, which says how to read it."""

    def head(self, count: int) -> Self:
        """Return the table cut to its first rows, with a note that says so if any are left out."""
        if len(self.rows) <= count:
            return self
        more = f"The first {count} of {len(self.rows)} rows; nmpc-orc report exports them all."
        return dataclasses.replace(self, rows=self.rows[:count], note=f"{self.note} {more}".strip())
