"""Drawing a chart with Matplotlib, for PDF, PNG and `Results.plot`."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from nmpc_orc.report.charts.chart import BAR_HEIGHT, DASHES, Bar, Chart, Panel, Style, shorten
from nmpc_orc.report.charts.fonts import literal
from nmpc_orc.report.charts.palette import INK, text_colour
from nmpc_orc.support.files import write_atomically

_WIDTH_IN = 7.2
"""The width of a figure in inches, which spans both columns of a journal page."""
_PIXEL_IN = 1 / 135
"""The inches that one CSS pixel of a panel's height becomes."""
_PIXEL_PT = 0.7
"""The points that one CSS pixel of a line's width becomes."""
_LEFT_IN, _RIGHT_IN, _ABOVE_IN, _BELOW_IN = 0.55, 0.15, 0.26, 0.4
"""The margins round each panel, in inches."""
_LEGEND_ROW_IN = 0.17
"""The height of one row of the legend, in inches."""
_MARKERS: dict[str | None, dict[str, Any]] = {
    None: {},
    "dot": {"marker": "o", "markersize": 4.5, "markeredgewidth": 0},
    "hollow": {"marker": "o", "markersize": 4.5, "markerfacecolor": "white"},
    "ring": {"marker": "o", "markersize": 10, "markerfacecolor": "none"},
    "cross": {"marker": "x", "markersize": 6, "markeredgewidth": 1.5},
}


def save(chart: Chart, paths: Sequence[Path]) -> None:
    """Write a chart to each path in the format of its suffix, ignoring the user's Matplotlib settings."""
    # Journals refuse the Type 3 fonts that are the default.
    with matplotlib.style.context(["default", {"pdf.fonttype": 42}]):
        figure = draw(chart, Figure())
        for path in paths:
            content = io.BytesIO()
            figure.savefig(content, format=path.suffix[1:] or "png", dpi=200)
            write_atomically(path, content.getvalue())


def draw(chart: Chart, figure: Figure) -> Figure:
    """Draw a chart on an empty figure, and return the figure.

    The panels are placed directly, because their sizes are known and Matplotlib's layout engines take seconds.
    """
    rows = _in_rows(chart.panels)
    labels = [literal(shorten(label)) for label, _ in chart.legend]
    column_count = _legend_columns([text for text, _ in labels])
    top_in = 0.36 + _LEGEND_ROW_IN * math.ceil(len(labels) / column_count)
    top_in -= 0 if chart.panels[0].title else 0.16
    heights_in = [_PIXEL_IN * max(panel.pixels for panel in row) for row in rows]
    total_in = top_in + sum(heights_in) + len(rows) * (_ABOVE_IN + _BELOW_IN)
    figure.set_layout_engine("none")
    figure.set_size_inches(_WIDTH_IN, total_in)
    title, font = literal(shorten(chart.title, 84))
    figure.text(_LEFT_IN / _WIDTH_IN, 1 - 0.2 / total_in, title, size=10, color=INK, **font)
    if labels:
        _legend(figure, chart, labels, column_count, (_LEFT_IN / _WIDTH_IN, 1 - 0.32 / total_in))
    for row, height_in in zip(rows, heights_in, strict=True):
        top_in += _ABOVE_IN + height_in
        for index, panel in enumerate(row):
            cell_in = _WIDTH_IN if panel.wide else _WIDTH_IN / 2
            left = (index * cell_in + _LEFT_IN) / _WIDTH_IN
            width = (cell_in - _LEFT_IN - _RIGHT_IN) / _WIDTH_IN
            _panel(figure.add_axes((left, 1 - top_in / total_in, width, height_in / total_in)), panel)
        top_in += _BELOW_IN
    return figure


def _in_rows(panels: list[Panel]) -> list[list[Panel]]:
    """Arrange the panels in rows of two. A wide panel has a row to itself."""
    rows: list[list[Panel]] = []
    for panel in panels:
        if panel.wide or not rows or len(rows[-1]) == 2 or rows[-1][0].wide:
            rows.append([])
        rows[-1].append(panel)
    return rows


def _legend_columns(labels: list[str]) -> int:
    """Return the most columns in which a legend fits the figure. Matplotlib fills one column after the other."""
    widths_in = np.array([0.45 + 0.066 * len(label) for label in labels])
    for count in range(len(labels), 1, -1):
        if sum(column.max() for column in np.array_split(widths_in, count)) < _WIDTH_IN - _LEFT_IN:
            return count
    return 1


def _legend(
    figure: Figure,
    chart: Chart,
    labels: list[tuple[str, dict[str, Any]]],
    column_count: int,
    at: tuple[float, float],
) -> None:
    """Draw the legend with its top left corner `at` a point. Each label is a text and its font properties."""
    handles = [
        Patch(color=style.colour) if style.area else Line2D([], [], **_pen(style))
        for _, style in chart.legend
    ]
    # The names go in afterwards, since Matplotlib hides a label that starts with an underscore.
    blanks = ["x"] * len(handles)
    legend = figure.legend(
        handles, blanks, loc="upper left", bbox_to_anchor=at, ncols=column_count, frameon=False, fontsize=8,
        borderpad=0, borderaxespad=0, columnspacing=1.4, handletextpad=0.5,
    )  # fmt: skip
    for artist, (text, font) in zip(legend.get_texts(), labels, strict=True):
        artist.set(text=text, color=INK, **font)


def _pen(style: Style) -> dict[str, Any]:
    """Translate a style to the keyword arguments of a Matplotlib line."""
    dashes = (0, DASHES[style.dash]) if DASHES[style.dash] else "-"
    line = {"linewidth": _PIXEL_PT * style.width, "linestyle": dashes} if style.width else {"linestyle": ""}
    return {"color": style.colour, "solid_capstyle": "butt", **line, **_MARKERS[style.marker]}


def _panel(axes: Axes, panel: Panel) -> None:
    """Draw a panel's frame, shaded bands, bars, curves and row names."""
    _frame(axes, panel)
    for spans, style in panel.bands:
        boxes = [[(start, 0.0), (end, 0.0), (end, 1.0), (start, 1.0)] for start, end in spans]
        shade = PolyCollection(
            boxes, color=style.colour, linewidth=0.3, zorder=0, transform=axes.get_xaxis_transform()
        )
        axes.add_collection(shade, autolim=False)
    if panel.bars:
        _bars(axes, panel.bars)
    for line in panel.lines:
        axes.plot(np.asarray(line.x), np.asarray(line.y), **_pen(line.style))
    for row, name in enumerate(panel.rows):
        text, font = literal(shorten(name))
        axes.text(0.003, row - 0.32, text, size=8, color=INK, transform=axes.get_yaxis_transform(), **font)


def _frame(axes: Axes, panel: Panel) -> None:
    """Set a panel's scales, ticks, grid, title and x label."""
    x, y = panel.axes()
    axes.set(xscale="log" if x.log else "linear", yscale="log" if y.log else "linear")
    axes.set_xticks(x.ticks, x.labels)
    axes.set_yticks(y.ticks, y.labels)
    axes.minorticks_off()
    axes.set(xlim=(x.low, x.high), ylim=(y.low, y.high), axisbelow=True)
    axes.grid(color="#e1e4e8", linewidth=0.5)
    axes.tick_params(labelsize=7.5, length=0, labelcolor=INK)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set(color="#8c959f", linewidth=0.6)
    title, font = literal(panel.title)
    axes.set_title(title, loc="left", size=8.5, pad=4, y=1, color=INK, **font)
    label, font = literal(panel.x_label)
    axes.set_xlabel(label, size=8, labelpad=2, color=INK, **font)


def _bars(axes: Axes, bars: list[Bar]) -> None:
    """Draw horizontal bars, each with its text at its centre."""
    half = BAR_HEIGHT / 2
    boxes = [
        [(start, row - half), (end, row - half), (end, row + half), (start, row + half)]
        for row, start, end, *_ in bars
    ]
    colours = [bar.style.colour for bar in bars]
    axes.add_collection(PolyCollection(boxes, facecolors=colours, linewidth=0), autolim=False)
    for bar in bars:
        if bar.text:
            centre = (bar.start + bar.end) / 2
            colour = text_colour(bar.style.colour)
            axes.text(centre, bar.row, bar.text, size=7, ha="center", va="center_baseline", color=colour)
