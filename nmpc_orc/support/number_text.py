"""A table of numbers as lines of comma-separated text, exactly as the format `%.9g` writes them. NaN is an empty cell.

Python formats one number at a time, and for a whole drive that takes as long as simulating it. So the digits are
looked up here for whole arrays, four at a time. Each number gets a field of fixed width, which is padded with null
bytes, and those are deleted at the end. The few numbers that need an exponent are left to Python.
"""

import functools

import numpy as np

_DIGITS = 9
_PLAIN_RANGE = (1e-4, 999_999_999)
"""Within this range, the format writes no exponent."""
_GROUP = 10_000
"""The digits of one look-up are those of a number below this."""
_GROUPS = 3
"""The number of such groups on each side of the decimal point."""
_TIE_WIDTH = 1e-6
"""Within this fraction of the last digit from a tie, only Python's exact arithmetic rounds correctly."""
_BLOCK = 20_000
"""About this many numbers are converted at a time, which keeps the arrays in the processor's cache."""


def csv_lines(table: np.ndarray) -> str:
    """Return a line for each row of a matrix."""
    rows = max(1, _BLOCK // table.shape[1])
    return "".join(_lines(table[start : start + rows]) for start in range(0, len(table), rows))


def _lines(table: np.ndarray) -> str:
    """Round each number to its significant digits, and join the fields of all of them."""
    values = table.ravel()
    size = np.abs(values)
    is_plain = (size >= _PLAIN_RANGE[0]) & (size < _PLAIN_RANGE[1])
    size = np.where(is_plain, size, 1.0)
    # Multiplying by `shift` moves all significant digits before the point.
    shift = (10.0 ** np.arange(_DIGITS + 4))[_DIGITS - 1 - np.floor(np.log10(size)).astype(int)]
    digits = np.rint(size * shift)
    is_plain &= np.abs(size * shift - digits) < 0.5 - _TIE_WIDTH
    digits *= is_plain
    whole = np.floor(digits / shift)
    fraction = (digits - whole * shift) * (_GROUP**_GROUPS / shift)

    fields = _fields(np.signbit(values), whole.astype(np.int64), fraction.astype(np.int64))
    is_missing = np.isnan(values)
    fields[is_missing] = 0
    others = np.flatnonzero(~is_plain & ~is_missing & (values != 0))
    texts = np.array([b",%.9g" % value for value in values[others].tolist()], f"S{fields.shape[1]}")
    fields[others] = texts.view(np.uint8).reshape(-1, fields.shape[1])
    # The first byte of each field is the separator before it.
    fields[:, 0] = ord(",")
    fields[:: table.shape[1], 0] = ord("\n")
    return fields.tobytes().translate(None, b"\0")[1:].decode() + "\n"


def _fields(is_negative: np.ndarray, whole: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """Return a row of bytes for each number: a free one, the sign, the whole part, the point and the fraction."""
    texts = _group_texts()
    words = np.empty((len(whole), 2 * _GROUPS + 1), np.uint32)
    is_rest_zero = np.ones(len(whole), bool)
    for position in range(_GROUPS):  # Both parts are written from right to left.
        higher = whole // _GROUP
        words[:, _GROUPS - 1 - position] = texts[whole - higher * _GROUP + _GROUP * (higher == 0)]
        whole = higher
        higher = fraction // _GROUP
        group = fraction - higher * _GROUP
        words[:, -1 - position] = texts[group + 2 * _GROUP * is_rest_zero]
        is_rest_zero &= group == 0
        fraction = higher
    words[:, _GROUPS] = ~is_rest_zero * ord(".")
    fields = words.view(np.uint8)
    fields[:, 1] = is_negative * ord("-")
    units = fields[:, 4 * _GROUPS - 1]
    units[units == 0] = ord("0")
    return fields


@functools.cache
def _group_texts() -> np.ndarray:
    """Return the four characters of each group: first in full, then without leading zeros, then without trailing."""
    digits = np.arange(_GROUP)[:, None] // [1000, 100, 10, 1] % 10
    has_begun = digits.cumsum(axis=1) > 0
    goes_on = digits[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    characters = digits + ord("0")
    return (
        np.vstack([characters, characters * has_begun, characters * goes_on])
        .astype(np.uint8)
        .view(np.uint32)
        .ravel()
    )
