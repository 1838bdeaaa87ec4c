"""Making Matplotlib print any name as it is."""

import contextlib
import functools
import unicodedata
from typing import Any

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

_FAMILY = "DejaVu Sans"
"""The preferred font family, which ships with Matplotlib."""


def literal(text: str) -> tuple[str, dict[str, Any]]:
    """Return a text and the font properties with which Matplotlib prints it as it is, and not as mathematics.

    A character that no installed font has is replaced by its code point, such as <U+63A7>.
    """
    families = {char: _family_with(char) for char in text}
    shown = "".join(char if families[char] else f"<U+{ord(char):04X}>" for char in text)
    fallbacks = list(dict.fromkeys([_FAMILY, *filter(None, families.values())]))
    return shown, {"fontfamily": fallbacks, "parse_math": False, "usetex": False}


@functools.cache
def _family_with(char: str) -> str | None:
    """Return a font family that has this character, or None if there is none or it is not printable."""
    if unicodedata.category(char) in ("Cc", "Cs", "Co", "Cn"):
        return None
    if char.isascii() or ord(char) in _characters(_FAMILY):
        return _FAMILY
    upright = {
        font.name for font in font_manager.fontManager.ttflist if (font.style, font.weight) == ("normal", 400)
    }
    # The font Last Resort claims to have every character, but draws only a box.
    usable = (
        name for name in sorted(upright) if not name.replace(" ", "").lstrip(".").startswith("LastResort")
    )
    return next((name for name in usable if ord(char) in _characters(name)), None)


@functools.cache
def _characters(family: str) -> frozenset[int]:
    """Return the code points that a font family can draw at any size."""
    with contextlib.suppress(OSError, RuntimeError, ValueError):  # The font's file may be damaged or missing.
        font = FT2Font(
            font_manager.findfont(font_manager.FontProperties(family=[family]), fallback_to_default=False)
        )
        return frozenset(font.get_charmap() if font.scalable else ())
    return frozenset()
