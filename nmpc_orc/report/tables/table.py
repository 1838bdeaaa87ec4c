"""A table of text, independent of where it is shown."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

MAX_ROWS = 30
"""The most rows of a table on the terminal and on the page. The exports have them all."""


class Number(str):
    """The rounded text of a cell, which remembers its value for exports."""

    value: float | None

    def __new__(cls, value: float | None, spec: str = "g", scale: float = 1) -> Self:
        scaled = None if value is None else value * scale
        self = super().__new__(cls, "–" if scaled is None else format(scaled, spec))
        self.value = scaled
        return self


class Link(str):
    """The text of a cell, which on the page leads to a chart's `Moment`."""

    anchor: str

    def __new__(cls, text: str, anchor: str) -> Self:
        self = super().__new__(cls, text)
        self.anchor = anchor
        return self


def rounded(value: float | None, scale: float = 1) -> Number:
    """To three significant digits, or to a whole number where that has more."""
    return Number(value, ".0f" if abs(value or 0) * scale >= 999.5 else ".3g", scale)


def percent(fraction: float | None) -> Number:
    return Number(fraction, "z.2f", 100)


def watts(power_W: float | None) -> Number:
    return Number(power_W, "z.1f")


def milliseconds(time_s: float | None) -> Number:
    return rounded(time_s, 1000)


def value_text(value: Any) -> str:
    """A setting as a definition file would have it, with long lists cut short."""
    if isinstance(value, list):
        more = [f"… ({len(value)} in all)"] if len(value) > 12 else []
        return "[" + ", ".join([*map(value_text, value[:12]), *more]) + "]"
    if isinstance(value, dict):
        return (
            "{"
            + ", ".join(f"{name} = {value_text(item)}" for name, item in value.items() if item is not None)
            + "}"
        )
    if isinstance(value, bool):
        return str(value).lower()
    return Number(value, ".8g") if isinstance(value, float) else str(value)


class Column(NamedTuple):
    name: str
    align: Literal["left", "right"]


def columns(*names: str) -> list[Column]:
    """A name that starts with > is that of a right-aligned column."""
    return [Column(name.removeprefix(">"), "right" if name.startswith(">") else "left") for name in names]


@dataclass(frozen=True)
class Table:
    key: str
    """Names its exported files."""
    title: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[str]]
    note: str = ""
    """How to read it."""

    def head(self, count: int) -> Self:
        if len(self.rows) <= count:
            return self
        more = f"The first {count} of {len(self.rows)} rows; nmpc-orc report exports them all."
        return dataclasses.replace(self, rows=self.rows[:count], note=f"{self.note} {more}".strip())
