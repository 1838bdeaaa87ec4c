"""A figure as plain data. `interactive` describes it to Plotly for the page, and `drawing` draws it with Matplotlib."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

DASHES = {"solid": (), "dashed": (4, 2), "dotted": (1, 1.6), "dash-dot": (5, 1.6, 1, 1.6)}
"""The alternating lengths of dashes and gaps of each dash pattern, in line widths."""


@dataclass(frozen=True)
class Style:
    """How a curve, a marker or an area is drawn."""

    colour: str
    width: float = 1.4
    """The line's width in CSS pixels. With 0, no line is drawn."""
    dash: str = "solid"
    marker: Literal["dot", "hollow", "ring", "cross"] | None = None
    area: bool = False
    """Whether it fills bars and bands."""


class Line(NamedTuple):
    """A curve, or a set of markers."""

    x: ArrayLike
    y: ArrayLike
    """A NaN among the values leaves a gap."""
    style: Style
    label: str = ""
    """The legend's entry that it belongs to, where its style does not tell."""


class Bar(NamedTuple):
    """A horizontal bar in a panel that has rows."""

    row: int
    start: float
    end: float
    style: Style
    text: str = ""


class Moment(NamedTuple):
    """The time of a violation in a panel, which a table's cell links to."""

    anchor: str
    time_s: float
    label: str
    """The label of the curve that it concerns."""


class Axis(NamedTuple):
    """The range and the ticks of a linear or logarithmic axis, in the unit of the data."""

    low: float
    high: float
    log: bool
    ticks: Sequence[float]
    unit: float = 1
    """The unit of the tick labels in that of the data, such as 3600 to label seconds in hours."""

    def share(self, values: ArrayLike) -> np.ndarray:
        """Return the position of values along the axis, from 0 at its low end to 1 at its high end."""
        low, high = self.low, self.high
        values = np.asarray(values, dtype=float)
        if self.log:
            low, high = math.log(low), math.log(high)
            values = np.log(np.where(values > 0, values, np.nan))
        return (values - low) / (high - low)

    @property
    def labels(self) -> list[str]:
        return [f"{tick / self.unit:z.12g}".replace("-", "−") for tick in self.ticks]


@dataclass
class Panel:
    """One plot of a chart, with its own pair of axes."""

    title: str
    """The quantity that it shows, with its unit."""
    x_label: str
    lines: list[Line] = field(default_factory=list)
    bands: list[tuple[Sequence[tuple[float, float]], Style]] = field(default_factory=list)
    """The spans of x that are shaded over the whole height, grouped by their style."""
    rows: Sequence[str] = ()
    """The names of its rows. If it has any, y is the index of a row, counted from the top."""
    bars: list[Bar] = field(default_factory=list)
    x: Axis | None = None
    y: Axis | None = None
    """Unless given, an axis is linear and fits the data."""
    wide: bool = False
    """Whether it takes the chart's whole width, and not half of it."""
    height: int = 140
    """Its height in CSS pixels. A panel with rows ignores this."""
    is_over_time: bool = False
    moments: list[Moment] = field(default_factory=list)

    def axes(self) -> tuple[Axis, Axis]:
        """Return its x and y axes, fitted to the data where they are not given."""
        x = self.x or fit([line.x for line in self.lines] + [(bar.start, bar.end) for bar in self.bars])
        if self.rows:  # The axis points down, and leaves room for each row's name above it.
            return x, Axis(len(self.rows) - 0.65, -0.75, False, ())
        return x, self.y or fit([line.y for line in self.lines])

    @property
    def pixels(self) -> int:
        """The height at which it is drawn, in CSS pixels."""
        return 44 * len(self.rows) + 4 if self.rows else self.height


BAR_HEIGHT = 0.42
"""The thickness of a bar, as a fraction of the distance between rows."""


@dataclass
class Chart:
    """A figure: panels that share a title, a legend and a caption."""

    key: str
    """The name of its exported files, without the suffix."""
    title: str
    panels: list[Panel]
    legend: list[tuple[str, Style]]
    caption: str = ""
    scenario: str | None = None
    """The scenario that it shows. On the page, the charts of one scenario zoom together."""
    is_close_ups: bool = False
    """Whether each panel has its own time axis. The page shows such a chart only on demand."""


def fit(series: Sequence[ArrayLike], log: bool = False, margin: float = 0.06, least: float = 0.01) -> Axis:
    """Return an axis that covers the finite values of all series, with round ticks.

    Args:
        series: The arrays of values to cover.
        log: Whether the axis is logarithmic. It then ignores values that are not positive.
        margin: The room to leave at each end, as a fraction of the values' range.
        least: The smallest range of a linear axis, as a fraction of the values' magnitude.
    """
    values = np.concatenate([np.zeros(0), *(np.asarray(array, dtype=float).ravel() for array in series)])
    values = values[np.isfinite(values) & ((values > 0) | (not log))]
    low, high = (float(values.min()), float(values.max())) if values.size else (1.0, 1.0)
    if log:
        factor = max(high / low, 3) ** margin
        return Axis(low / factor, high * factor, True, _log_ticks(low / factor, high * factor))
    span = max(high - low, least * max(abs(low), abs(high))) or 1.0
    middle, half = (low + high) / 2, span * (0.5 + margin)
    return Axis(middle - half, middle + half, False, _linear_ticks(middle - half, middle + half))


def _linear_ticks(low: float, high: float) -> list[float]:
    """Return up to six ticks, at a step of 1, 2, 2.5 or 5 times a power of ten."""
    rough = (high - low) / 5.5
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(decade * factor for factor in (1, 2, 2.5, 5, 10) if decade * factor >= rough)
    return [step * n for n in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]


def _log_ticks(low: float, high: float) -> list[float]:
    """Return up to seven ticks for a logarithmic axis. A narrow range gets linear ones."""
    if high < 5 * low:
        return _linear_ticks(low, high)
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for factors in (1, 2, 5), (1, 3), (1,):
        ticks = [tick for n in decades for factor in factors if low <= (tick := factor * 10.0**n) <= high]
        if len(ticks) <= 6:
            break
    return ticks[:: math.ceil(len(ticks) / 7)]


def thin(
    x: np.ndarray, y: np.ndarray, buckets: int = 500, whole: Sequence[tuple[float, float]] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Reduce a curve to fewer points without losing a peak (min-max decimation).

    The points are split into `buckets` groups of equal size. The result has the lowest and the highest point of each
    group, both ends of the curve, and every point within the spans of x in `whole`. Points without a value are dropped.
    """
    known = np.isfinite(y)
    x, y = x[known], y[known]
    if len(y) <= 2 * buckets:
        return x, y
    size = math.ceil(len(y) / buckets)
    blocks = np.pad(y, (0, -len(y) % size), mode="edge").reshape(-1, size)
    starts = size * np.arange(len(blocks))
    extremes = np.r_[0, starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1), len(y) - 1]
    keep = np.unique(np.concatenate([extremes, *(np.arange(*np.searchsorted(x, span)) for span in whole)]))
    return x[keep], y[keep]


def thin_with_gaps(
    x: np.ndarray, y: np.ndarray, longest_step: float, buckets: int, whole: Sequence[tuple[float, float]] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Reduce a curve as `thin` does, but leave a gap wherever two of its values are more than `longest_step` apart."""
    known = np.isfinite(y)
    x, y = x[known], y[known]
    starts = np.flatnonzero(np.diff(x) > longest_step) + 1
    pieces = [
        thin(piece_x, piece_y, math.ceil(buckets * len(piece_x) / max(len(x), 1)), whole)
        for piece_x, piece_y in zip(np.split(x, starts), np.split(y, starts), strict=True)
    ]
    gaps = np.cumsum([len(piece_x) for piece_x, _ in pieces])[:-1]
    x, y = map(np.concatenate, zip(*pieces, strict=True))
    return np.insert(x, gaps, (x[gaps - 1] + x[gaps]) / 2), np.insert(y, gaps, np.nan)


def shorten(text: str, most: int = 48) -> str:
    """Put a text on one line of at most `most` characters. It cuts the middle, as names often differ at the end."""
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
