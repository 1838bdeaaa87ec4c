"""The numbers that loggers write in place of a reading."""

import numpy as np

_SHORT_CODES = (
    -1,
    -9.9,
    -9.99,
    -99,
    -99.9,
    -999,
    99.9,
    99.99,
    255,
    999,
    999.9,
    999.99,
    9999,
    9999.9,
    32767,
    65535,
)
"""Minus one, rows of nines and the ends of integer ranges. A reading of any kind could equal one by chance."""


def _scaled(*codes: int) -> tuple[float, ...]:
    return tuple(
        sign * digits / 10**decimals
        for digits in codes
        for decimals in range(len(str(digits)) - 1)
        for sign in (1, -1)
    )


INTEGER_ENDS = _scaled(32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1)
"""The ends of integer ranges, with any sign and scaling. No rounding or limit leads a reading to one."""
LONG_CODES = (*_scaled(8888, 88888, 9999, 99999, 999999), *INTEGER_ENDS)
"""Codes of four digits or more, with any sign and scaling. A reading seldom equals one by chance."""
CERTAIN_CODES = (99999, 999999)
"""These are codes even beside readings that are nearly as large, as a turbine's speeds are."""
USUAL_CODES = (*_SHORT_CODES, *LONG_CODES)

_SINGLE_PRECISION = 2e-7
"""The relative tolerance within which a value that was stored as a 32-bit float still equals its code."""


def is_any_of(values: np.ndarray, *codes: float | None) -> np.ndarray:
    """Return a mask of the values that equal any code, also in single precision. None equals nothing."""
    known = np.sort([code for code in codes if code is not None])
    if not known.size:
        return np.zeros(len(values), bool)
    nearest = known[np.searchsorted((known[:-1] + known[1:]) / 2, values)]
    return np.abs(values - nearest) <= _SINGLE_PRECISION * np.abs(nearest)
