"""Describing panels to Plotly's script, which `templates/page.js` then drives.

Plotly's Python classes are not imported: they would cost more time than the rest of the page.
"""

import base64
import html
import importlib.util
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nmpc_orc.report.charts.chart import BAR_HEIGHT, DASHES, Axis, Chart, Line, Panel, Style, shorten
from nmpc_orc.report.charts.palette import INK, LIMIT, SOFT_INK, text_colour
from nmpc_orc.support.errors import ComputationError

MARGIN = {"l": 44, "r": 14, "t": 4, "b": 20}
"""The left, right, top and bottom margins of a panel, in CSS pixels."""
_MARKERS = {
    "dot": {"symbol": "circle", "size": 7},
    "hollow": {"symbol": "circle-open", "size": 7},
    "ring": {"symbol": "circle-open", "size": 15},
    "cross": {"symbol": "x-thin-open", "size": 9},
}


def plotly_script() -> str:
    """Read Plotly's JavaScript from the installed package, without importing that package."""
    package = importlib.util.find_spec("plotly")
    if package is None or package.origin is None:
        raise ComputationError("The report needs the package plotly, which is not installed.")
    return (Path(package.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


class Plots:
    """The JSON description of all panels of a page. An array that several curves share is stored once."""

    def __init__(self) -> None:
        self._panels: list[dict[str, Any]] = []
        self._arrays: dict[str, int] = {}

    def document(self) -> dict[str, Any]:
        return {"panels": self._panels, "arrays": list(self._arrays)}

    def add(self, chart: Chart, panel: Panel) -> int:
        """Describe a panel, and return the number by which the page refers to it."""
        x, y = panel.axes()
        names = {style: label for label, style in chart.legend}
        rows = list(enumerate(panel.rows))
        layout = {
            "height": panel.pixels + MARGIN["t"] + MARGIN["b"],
            "margin": MARGIN,
            "barmode": "overlay",
            "xaxis": _axis(x, panel.is_over_time) | {"showline": True, "linecolor": "#8c959f"},
            "yaxis": _axis(y, panel.is_over_time and not rows) | {"fixedrange": True},
            "shapes": list(_bands(panel, x)),
            "annotations": [_row_name(row, name) for row, name in rows],
        }
        curves = [self._curve(line, line.label or names.get(line.style, ""), x) for line in panel.lines]
        self._panels.append(
            {
                "traces": [*self._bars(panel, names, x), *curves],
                "layout": layout,
                "clock": self._clock(chart) if panel.is_over_time else None,
                "secondsPerUnit": x.unit,
                "xLabel": panel.x_label,
                "hasRows": bool(rows),
                "moments": {
                    moment.anchor: {"time": moment.time_s / x.unit, "label": moment.label}
                    for moment in panel.moments
                },
            }
        )
        return len(self._panels) - 1

    def _clock(self, chart: Chart) -> str:
        """Return the name of the time axis of the panel that is being added. Panels that share it zoom together."""
        if chart.is_close_ups:
            return f"panel {len(self._panels)}"
        return f"chart {chart.key}" if chart.scenario is None else f"scenario {chart.scenario}"

    def _stored(self, values: ArrayLike, unit: float = 1) -> int:
        """Store the values in this unit as base64-encoded 32-bit floats, and return the array's index."""
        with np.errstate(over="ignore"):
            packed = (np.asarray(values, dtype=float) / unit).astype("<f4").tobytes()
        return self._arrays.setdefault(base64.b64encode(packed).decode(), len(self._arrays))

    def _curve(self, line: Line, label: str, x: Axis) -> dict[str, Any]:
        """Describe a line as a Plotly trace."""
        style = line.style
        dashes = ",".join(f"{length * style.width:g}px" for length in DASHES[style.dash])
        modes = (["lines"] if style.width else []) + (["markers"] if style.marker else [])
        plotly = {
            "mode": "+".join(modes),
            "line": {"color": style.colour, "width": style.width, "dash": dashes or "solid"},
            "marker": {"color": style.colour, "line": {"width": 1.5 if style.marker != "dot" else 0}}
            | _MARKERS.get(style.marker or "", {}),
        }
        arrays = {"x": self._stored(line.x, x.unit), "y": self._stored(line.y)}
        return {"label": label, "isLimit": style == LIMIT, "arrays": arrays, "plotly": plotly}

    def _bars(self, panel: Panel, names: dict[Style, str], x: Axis) -> Iterator[dict[str, Any]]:
        """Describe a panel's bars, as one Plotly trace for each style. `names` holds the legend's label of each."""
        for style, group in groupby(
            sorted(panel.bars, key=lambda bar: repr(bar.style)), lambda bar: bar.style
        ):
            rows, starts, ends, _, texts = zip(*group, strict=True)
            arrays = {
                "y": self._stored(rows),
                "base": self._stored(starts, x.unit),
                "x": self._stored(np.subtract(ends, starts), x.unit),
            }
            plotly = {
                "type": "bar",
                "orientation": "h",
                "width": BAR_HEIGHT,
                "marker": {"color": style.colour},
                "text": list(map(_literal, texts)) if any(texts) else "",
                "textposition": "inside",
                "insidetextanchor": "middle",
                "textangle": 0,
                "textfont": {"color": text_colour(style.colour)},
            }
            yield {"label": names.get(style, ""), "isLimit": False, "arrays": arrays, "plotly": plotly}


def _axis(axis: Axis, zooms: bool) -> dict[str, Any]:
    """Describe an axis. One that zooms gets its ticks from Plotly, and any other keeps its own."""
    ends = np.array([axis.low, axis.high]) / axis.unit
    ticks = (
        {"nticks": 7, "exponentformat": "none"}
        if zooms
        else {"tickvals": list(axis.ticks), "ticktext": axis.labels}
    )
    return {
        "type": "log" if axis.log else "linear",
        "range": (np.log10(ends) if axis.log else ends).tolist(),
        "fixedrange": not zooms,
        "gridcolor": "#0000001a",
        "zeroline": False,
        "tickfont": {"color": SOFT_INK},
        "tickangle": 0,
        **ticks,
    }


def _bands(panel: Panel, x: Axis) -> Iterator[dict[str, Any]]:
    """Describe the shaded bands. All spans of one style form a single shape, because there can be thousands."""
    for spans, style in panel.bands:
        if len(spans):
            boxes = (f"M{start:f},0H{end:f}V1H{start:f}Z" for start, end in np.divide(spans, x.unit))
            pen = {"fillcolor": style.colour, "line": {"color": style.colour, "width": 0.5}}
            yield {"type": "path", "path": "".join(boxes), "yref": "paper", "layer": "below", **pen}


def _row_name(row: int, name: str) -> dict[str, Any]:
    place = {"xref": "paper", "x": 0, "xanchor": "left", "y": row - 0.22, "yanchor": "bottom", "borderpad": 0}
    return {
        "text": _literal(shorten(name)),
        "showarrow": False,
        "font": {"color": INK, "size": 12.5},
        **place,
    }


def _literal(text: str) -> str:
    """Escape a text, because Plotly interprets some HTML tags in any text."""
    return html.escape(text, quote=False)
