"""Drawing a panel as inline SVG.

Positions are percentages and only the curves are stretched, so text keeps its size at any width, with no script.
"""

from collections.abc import Iterator
from html import escape

import numpy as np

from nmpc_orc.report.charts.chart import BAR_HEIGHT, DASHES, Axis, Panel, Style, shorten
from nmpc_orc.report.charts.palette import text_colour

_UNITS = 2000  # of the curves' grid, each way: finer than a pixel


def panel_svg(panel: Panel) -> str:
    x, y = panel.axes()
    parts = [
        *_bands(panel, x),
        *_grid(x, y),
        *_bars(panel, x, y),
        *_curves(panel, x, y),
        *_markers(panel, x, y),
    ]
    for row, name in enumerate(panel.rows):
        parts.append(f'<text class="row" x="1" y="{_down(y, row - 0.32)}">{escape(shorten(name))}</text>')
    label = escape(f"{panel.title} against {panel.x_label}")
    return f'<svg width="100%" height="{panel.pixels}" role="img" aria-label="{label}">{"".join(parts)}</svg>'


def key_svg(style: Style) -> str:
    """The sample beside a name."""
    if style.area:
        shape = f'<rect x="2" width="20" height="12" fill="{style.colour}"/>'
    else:
        shape = (f'<path d="M0 6h24" {_pen(style)}/>' if style.width else "") + _marker(style, "12", "6")
    return f'<svg class="key" width="24" height="12" aria-hidden="true">{shape}</svg>'


def _across(x: Axis, value: float) -> str:
    return f"{100 * x.share(value):.2f}%"


def _down(y: Axis, value: float) -> str:
    return f"{100 * (1 - y.share(value)):.2f}%"


def _extent(axis: Axis, start: float, end: float) -> str:
    return f"{max(100 * abs(axis.share(end) - axis.share(start)), 0.05):.2f}%"


def _bands(panel: Panel, x: Axis) -> Iterator[str]:
    for spans, style in panel.bands:
        if len(spans):
            edges = (_UNITS * x.share(spans)).clip(0, _UNITS).round()
            boxes = "".join(
                f"M{start:g} 0H{max(end, start + 1):g}V{_UNITS}H{start:g}z" for start, end in edges
            )
            yield _stretched(f'<path d="{boxes}" fill="{style.colour}"/>')


def _grid(x: Axis, y: Axis) -> Iterator[str]:
    for tick, label in zip(x.ticks, x.labels, strict=True):
        at = _across(x, tick)
        yield f'<line x1="{at}" x2="{at}" y2="100%"/><text class="x" x="{at}" y="100%" dy="14">{label}</text>'
    for tick, label in zip(y.ticks, y.labels, strict=True):
        at = _down(y, tick)
        yield f'<line x2="100%" y1="{at}" y2="{at}"/><text class="y" x="-5" y="{at}" dy="4">{label}</text>'
    yield '<line class="base" x2="100%" y1="100%" y2="100%"/>'


def _bars(panel: Panel, x: Axis, y: Axis) -> Iterator[str]:
    for row, start, end, style, text in panel.bars:
        yield (
            f'<rect x="{_across(x, min(start, end))}" y="{_down(y, row - BAR_HEIGHT / 2)}" '
            f'width="{_extent(x, start, end)}" height="{_extent(y, 0, BAR_HEIGHT)}" fill="{style.colour}"/>'
        )
        if text:
            where = f'x="{_across(x, (start + end) / 2)}" y="{_down(y, row)}" dy="4"'
            yield f'<text class="x" {where} style="fill:{text_colour(style.colour)}">{escape(text)}</text>'


def _curves(panel: Panel, x: Axis, y: Axis) -> Iterator[str]:
    lines = [
        (_path(x.share(line.x), 1 - y.share(line.y)), line.style) for line in panel.lines if line.style.width
    ]
    yield _stretched("".join(f'<path d="{path}" {_pen(style)}/>' for path, style in lines if path))


def _stretched(shapes: str) -> str:
    return f'<svg class="curves" viewBox="0 0 {_UNITS} {_UNITS}" preserveAspectRatio="none">{shapes}</svg>'


def _path(across: np.ndarray, down: np.ndarray) -> str:
    points = (_UNITS * np.column_stack([across, down])).round()
    path = []
    for piece in np.split(points, np.flatnonzero(~np.isfinite(points).all(axis=1))):
        piece = piece[np.isfinite(piece).all(axis=1)].astype(int)
        if len(piece) > 1:
            level = np.diff(piece[:, 1]) == 0
            corners = piece[~np.r_[False, level[:-1] & level[1:], False]]
            steps = " ".join(map(str, np.diff(corners, axis=0).ravel().tolist())).replace(" -", "-")
            path.append(f"M{piece[0, 0]} {piece[0, 1]}l{steps}")
    return "".join(path)


def _pen(style: Style) -> str:
    dashes = " ".join(f"{length * style.width:g}" for length in DASHES[style.dash])
    pen = f'fill="none" stroke="{style.colour}" stroke-width="{style.width:g}"'
    return f'{pen} stroke-dasharray="{dashes}"' if dashes else pen


def _markers(panel: Panel, x: Axis, y: Axis) -> Iterator[str]:
    for line in panel.lines:
        if line.style.marker:
            points = 100 * np.column_stack([x.share(line.x), 1 - y.share(line.y)])
            # Of thousands of points, most would cover each other.
            for across, down in np.unique((4 * points[np.isfinite(points).all(axis=1)]).round() / 4, axis=0):
                yield _marker(line.style, f"{across:g}%", f"{down:g}%")


def _marker(style: Style, x: str, y: str) -> str:
    colour = style.colour
    if style.marker == "cross":
        cross = f'<path d="M-4-4l8 8m0-8l-8 8" stroke="{colour}" stroke-width="2"/>'
        return f'<svg x="{x}" y="{y}" overflow="visible">{cross}</svg>'
    looks = {
        "dot": f'r="3.5" fill="{colour}"',
        "hollow": f'r="3.2" fill="#fff" stroke="{colour}" stroke-width="1.4"',
        "ring": f'r="7.5" fill="none" stroke="{colour}" stroke-width="1.4"',
    }
    return f'<circle cx="{x}" cy="{y}" {looks[style.marker]}/>' if style.marker else ""
