"""Numbers in text, with either decimal mark and with or without thousands separators."""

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
_TWO_WAYS = re.compile("[-+\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN = str.maketrans("\u2212\u2013\u2019EDd", "--'eee")


def parse_number(text: str, mark: str) -> float:
    """The value of `text` if `mark` is the decimal mark, or NaN."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)  # full-width digits, and narrow and no-break spaces
    text = text.translate(_PLAIN).lstrip("'=").strip('"')  # spreadsheets guard text with ' or ="..."
    if not _NUMBER[mark].fullmatch(text):
        return math.nan
    if "e" not in text:
        text = text.replace(_OTHER_MARK[mark], "").replace(" ", "").replace("'", "")
    return float(text.replace(",", "."))


def is_number(text: str) -> bool:
    return any(not math.isnan(parse_number(text, mark)) for mark in ".,")


def read_numbers(column: RawColumn, decimal: str | None, neighbours: Iterable[RawColumn] = ()) -> np.ndarray:
    """A column's values, NaN where a cell holds none. Its neighbours can settle the decimal mark."""
    if not column.is_text:
        return np.where(np.isfinite(column.cells), column.cells, np.nan)
    mark = decimal or _decimal_mark(column, neighbours)
    if not _containing(column, _OTHER_MARK[mark]).size:
        try:
            values = np.where(column.filled(), np.strings.replace(column.cells, ",", "."), "nan").astype(
                float
            )
            return np.where(np.isfinite(values), values, np.nan)
        except ValueError:
            pass
    values = np.fromiter((parse_number(cell, mark) for cell in column.cells), float, len(column.cells))
    for index in np.flatnonzero(np.isnan(values) & column.filled()):
        if is_number(column.cells[index]):
            fix = f"Check {log_term('decimal')}." if decimal else "Use one decimal mark in the column."
            raise InputError(
                f"{column.heading} has {column.quote(index)}, but the decimal mark is '{mark}'. {fix}"
            )
    return np.where(np.isfinite(values), values, np.nan)


def _containing(column: RawColumn, mark: str) -> np.ndarray:
    return np.flatnonzero(np.strings.find(column.cells, mark) >= 0)


def _proven_marks(column: RawColumn) -> set[str]:
    """The marks that some cell cannot be read without: '0,5' proves the comma, '1,234' nothing."""
    return {
        mark
        for mark, other in _OTHER_MARK.items()
        if any(
            math.isnan(parse_number(cell, other)) and not math.isnan(parse_number(cell, mark))
            for cell in itertools.filterfalse(_TWO_WAYS.fullmatch, column.cells[_containing(column, mark)])
        )
    }


def _decimal_mark(column: RawColumn, neighbours: Iterable[RawColumn]) -> str:
    if proven := _proven_marks(column):
        return max(proven, key=lambda mark: (len(_containing(column, mark)), mark))
    two_ways = (
        index
        for mark in ",."
        for index in _containing(column, mark)
        if _TWO_WAYS.fullmatch(column.cells[index])
    )
    if (index := next(two_ways, None)) is None:
        return "."
    proven = {mark for other in neighbours if other.is_text for mark in _proven_marks(other)}
    if len(proven) == 1:
        return proven.pop()
    # 1.234 is a decimal fraction unless it stands among whole numbers such as 987.
    among_whole_numbers = np.any(np.strings.isdigit(column.cells) & (np.strings.str_len(column.cells) == 3))
    if "," not in column.cells[index] and not among_whole_numbers:
        return "."
    raise InputError(
        f"{column.heading} has {column.quote(index)}, whose mark could separate decimals or thousands. "
        f"Give {log_term(decimal='.')} or {log_term(decimal=',')}"
    )
