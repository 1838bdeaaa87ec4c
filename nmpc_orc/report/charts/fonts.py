"""Making Matplotlib print any name as it is."""

import contextlib
import functools
import unicodedata
from typing import Any

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

_FAMILY = "DejaVu Sans"  # ships with Matplotlib


def literal(text: str) -> tuple[str, dict[str, Any]]:
    """The text, and the properties to set it with. What no installed font has is written as <U+63A7>."""
    families = {char: _family_with(char) for char in text}
    shown = "".join(char if families[char] else f"<U+{ord(char):04X}>" for char in text)
    fallbacks = list(dict.fromkeys([_FAMILY, *filter(None, families.values())]))
    return shown, {"fontfamily": fallbacks, "parse_math": False, "usetex": False}


@functools.cache
def _family_with(char: str) -> str | None:
    if unicodedata.category(char) in ("Cc", "Cs", "Co", "Cn"):
        return None
    if char.isascii() or ord(char) in _characters(_FAMILY):
        return _FAMILY
    upright = {f.name for f in font_manager.fontManager.ttflist if (f.style, f.weight) == ("normal", 400)}
    # Last Resort claims every character, and draws a box.
    usable = (
        name for name in sorted(upright) if not name.replace(" ", "").lstrip(".").startswith("LastResort")
    )
    return next((name for name in usable if ord(char) in _characters(name)), None)


@functools.cache
def _characters(family: str) -> frozenset[int]:
    with contextlib.suppress(OSError, RuntimeError, ValueError):  # a font that is damaged or has gone
        font = FT2Font(
            font_manager.findfont(font_manager.FontProperties(family=[family]), fallback_to_default=False)
        )
        return frozenset(font.get_charmap() if font.scalable else ())
    return frozenset()
