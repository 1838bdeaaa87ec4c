"""Colours that people with any common colour blindness can tell apart (Okabe and Ito; Tol)."""

import dataclasses
import itertools
from collections.abc import Sequence

from nmpc_orc.report.charts.chart import DASHES, Style
from nmpc_orc.results.study import Study

BUILT_IN = {"msh": "#e69f00", "fsh": "#0072b2", "economic": "#009e73", "pi": "#cc79a7", "robust": "#56b4e9"}
# A variant has the colour of the controller that it is compared with.
_VARIANTS = {"msh-tracking": "msh", "fsh-tracking": "fsh", "pid": "pi"}
_OTHERS = ("#d55e00", "#332288", "#999933", "#882255", "#663300", "#aa4499")

INK = "#1c2128"
SOFT_INK = "#57606a"
OPTIMUM = Style("#d0d4d9", width=6.5)
REFERENCE = Style("#e3d5b8", width=6.5)
OPTIMUM_ALONE = Style(SOFT_INK, width=1.8)
"""The style of an optimum in a chart that has no runs."""
GUIDE = Style("#d8dce1", width=1)
LIMIT = Style(INK, width=1.1, dash="dashed")
GIVEN = Style(SOFT_INK, width=1.2)
"""The style of a signal that a scenario or a log prescribes, such as the exhaust."""
LIMITED = Style("#f8f2e1", area=True)
GRACE = Style("#dcecf7", area=True)
STAND_BY = Style("#f3e9fb", area=True)
PARTIAL_STAND_BY = Style("#faf6fe", area=True)
FAULT = Style("#fde9e4", area=True)
FAULT_BAR = Style("#b3402a", area=True)
CHOSEN = Style(INK, 0, marker="ring")
FEASIBILITY_LEGEND = (
    ("feasible", Style(INK, 0, marker="dot")),
    ("not feasible", Style(INK, 0, marker="hollow")),
)
WARM = Style("#dcecf7", area=True)
"""The shade of the windows of a log that have enough heat."""


def controller_styles(study: Study) -> dict[str, Style]:
    """Return each controller's style, which depends on the names in the study and not on their ranks.

    Once the colours run out, they are used again with dashes.
    """
    names = sorted({run.controller for run in study.runs})
    spare = itertools.cycle([Style(colour, dash=dash) for dash in DASHES for colour in _OTHERS])
    known = {name: Style(colour) for name, colour in BUILT_IN.items()}
    known |= {name: Style(BUILT_IN[base], dash="dashed") for name, base in _VARIANTS.items()}
    return {name: known.get(name) or next(spare) for name in names}


def variant_styles(style: Style, variants: Sequence[str | None], chosen: str | None) -> list[Style]:
    """Return a style for each setting of a tuning study, given its controller's style.

    The chosen setting is a solid line in that colour. The others are dashed, in shades of it from light to dark.
    """
    styles, dashes = [], itertools.cycle(list(DASHES)[1:])
    for index, variant in enumerate(variants):
        darkness = 0.95 * index / max(len(variants) - 1, 1) - 0.35
        other = Style(_shade(style.colour, darkness), 1.7, dash=next(dashes))
        styles.append(Style(style.colour, 1.8) if variant == chosen else other)
    return styles


def behind(style: Style, covers: int) -> Style:
    """Return the style for a curve that `covers` other curves lie on top of.

    It is paler and wider, so that it shows on both sides of up to two of them.
    """
    if not covers:
        return style
    return dataclasses.replace(
        style, colour=_shade(style.colour, -0.45), width=style.width + 1.5 + 1.2 * min(covers, 2)
    )


def _shade(colour: str, darkness: float) -> str:
    """Mix a colour with black or white. A darkness of 1 gives black, 0 the colour itself, and -1 white."""
    target = 0 if darkness > 0 else 255
    channels = bytes.fromhex(colour[1:])
    return "#" + bytes(round(channel + abs(darkness) * (target - channel)) for channel in channels).hex()


def text_colour(background: str) -> str:
    """Return a dark colour for text on a light background, and white for text on a dark one."""
    red, green, blue = bytes.fromhex(background[1:])
    return INK if 0.3 * red + 0.59 * green + 0.11 * blue > 140 else "#ffffff"
