"""Parsing numbers in text, with either decimal mark and with or without thousands separators."""

import contextlib
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from nmpc_orc.logs.table import RawColumn
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"|[-+]?[0-9]+(?:[.,][0-9]*)?e[-+]?[0-9]+"
    )
    for mark, other in _OTHER_MARK.items()
}
"""The pattern of a number for each decimal mark. The other mark, a space or an apostrophe may separate thousands.
A number with an exponent has no such separators, so it may have either mark."""
_AMBIGUOUS = re.compile("[-+\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}")
"""A number such as 1,234, whose mark could separate decimals or thousands."""
_TO_PLAIN = str.maketrans("\u2212\u2013\u2019EDd", "--'eee")
"""A translation of typographic minus signs and apostrophes, and of the exponents 'E' and Fortran's 'D'."""


def parse_number(text: str, mark: str) -> float:
    """Return the value of `text` if `mark` is the decimal mark, or NaN if it is then no number."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)  # This converts full-width digits and no-break spaces.
    text = text.translate(_TO_PLAIN).lstrip("'=").strip('"')  # Spreadsheets mark text with ' or ="...".
    if not _NUMBER[mark].fullmatch(text):
        return math.nan
    if "e" not in text:
        text = text.replace(_OTHER_MARK[mark], "").replace(" ", "").replace("'", "")
    return float(text.replace(",", "."))


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return any(not math.isnan(parse_number(text, mark)) for mark in ".,")


def read_numbers(column: RawColumn, decimal: str | None, neighbours: Iterable[RawColumn] = ()) -> np.ndarray:
    """Return a column's values, with NaN where a cell holds no finite number.

    `decimal` is the user's decimal mark. Without one, the column's own cells settle it, or else its `neighbours`.
    """
    if not column.is_text:
        return _finite(column.cells)
    mark = decimal or _decimal_mark(column, neighbours)
    if not _cells_with(column, _OTHER_MARK[mark]).size:
        # NumPy converts a column of plain numbers at once, which is much faster than parsing each cell.
        with contextlib.suppress(ValueError):
            with_points = np.strings.replace(column.cells, ",", ".")
            return _finite(np.where(column.filled(), with_points, "nan").astype(float))
    values = np.fromiter((parse_number(cell, mark) for cell in column.cells), float, len(column.cells))
    for index in np.flatnonzero(np.isnan(values) & column.filled()):
        if is_number(column.cells[index]):
            fix = f"Check {log_term('decimal')}." if decimal else "Use one decimal mark in the column."
            raise InputError(
                f"{column.heading} has {column.quote(index)}, but the decimal mark is '{mark}'. {fix}"
            )
    return _finite(values)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _cells_with(column: RawColumn, mark: str) -> np.ndarray:
    """Return the indices of the cells that contain a mark."""
    return np.flatnonzero(np.strings.find(column.cells, mark) >= 0)


def _proven_marks(column: RawColumn) -> set[str]:
    """Return the decimal marks without which some cell is no number: '0,5' proves the comma, and '1,234' nothing."""
    proven = set()
    for mark, other in _OTHER_MARK.items():
        cells = itertools.filterfalse(_AMBIGUOUS.fullmatch, column.cells[_cells_with(column, mark)])
        if any(
            math.isnan(parse_number(cell, other)) and not math.isnan(parse_number(cell, mark))
            for cell in cells
        ):
            proven.add(mark)
    return proven


def _decimal_mark(column: RawColumn, neighbours: Iterable[RawColumn]) -> str:
    """Infer a column's decimal mark, or refuse the column if the mark matters and nothing settles it.

    If its cells prove both marks, the more frequent is returned, and `read_numbers` then refuses the other.
    """
    if proven := _proven_marks(column):
        return max(proven, key=lambda mark: (len(_cells_with(column, mark)), mark))
    with_marks = (index for mark in ",." for index in _cells_with(column, mark))
    ambiguous = next((index for index in with_marks if _AMBIGUOUS.fullmatch(column.cells[index])), None)
    if ambiguous is None:
        return "."
    proven = {mark for neighbour in neighbours if neighbour.is_text for mark in _proven_marks(neighbour)}
    if len(proven) == 1:
        return proven.pop()
    # 1.234 is a decimal fraction unless it stands among whole numbers such as 987.
    among_whole_numbers = np.any(np.strings.isdigit(column.cells) & (np.strings.str_len(column.cells) == 3))
    if "," not in column.cells[ambiguous] and not among_whole_numbers:
        return "."
    raise InputError(
        f"{column.heading} has {column.quote(ambiguous)}, whose mark could separate decimals or thousands. "
        f"Give {log_term(decimal='.')} or {log_term(decimal=',')}"
    )
