"""Arithmetic that is the same on numbers, NumPy arrays and CasADi's SX, so that one control law serves them all.

A vector is a 1-D array or an SX column. A truth value is 0 or 1: `a * b` is "and", and `1 - a` is "not".
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import casadi as ca
import numpy as np


def is_symbolic(*values: Any) -> bool:
    """Return whether any of the values is an SX expression."""
    return ca.SX in map(type, values)


def _for_each_kind(numbers: Callable, arrays: Callable, symbols: Callable) -> Callable[..., Any]:
    """Return a function that calls the version for symbols or for arrays if any argument is one, in that order."""

    def apply(*values: Any) -> Any:
        kinds = tuple(map(type, values))
        return (symbols if ca.SX in kinds else arrays if np.ndarray in kinds else numbers)(*values)

    return apply


def _of_several(pairwise: Callable) -> Callable:
    """Extend a function of two values to any number of them."""
    return lambda *values: functools.reduce(pairwise, values)


# These work entry by entry.
minimum = _for_each_kind(min, _of_several(np.minimum), _of_several(ca.fmin))
maximum = _for_each_kind(max, _of_several(np.maximum), _of_several(ca.fmax))
where = _for_each_kind(
    lambda condition, then, otherwise: then if condition else otherwise, np.where, ca.if_else
)
exp, expm1, log, sqrt = (
    _for_each_kind(*(getattr(module, name) for module in (math, np, ca)))
    for name in ("exp", "expm1", "log", "sqrt")
)
# These reduce all entries of one value to a number.
smallest = _for_each_kind(float, np.min, ca.mmin)
largest = _for_each_kind(float, np.max, ca.mmax)
all_finite = _for_each_kind(
    math.isfinite,
    lambda values: np.isfinite(values).all(),
    lambda values: ca.sum(ca.fabs(ca.vec(values))) < ca.inf,
)
_joined = _for_each_kind(
    lambda *numbers: np.array(numbers, dtype=float), lambda *parts: np.hstack(parts), ca.vertcat
)


def clip(value: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(value, low), high)


def is_finite(value: Any) -> Any:
    """Return whether each entry is neither infinite nor NaN."""
    return abs(value) < math.inf


def vector(parts: Iterable[Any]) -> Any:
    """Join numbers and vectors into one vector."""
    return _joined(*parts)


def entries(values: Any) -> list[Any]:
    """Split a vector into its entries."""
    return ca.vertsplit(values) if is_symbolic(values) else np.asarray(values).tolist()


def side_by_side(rows: int, parts: Iterable[Any]) -> Any:
    """Join matrices, vectors and numbers into one matrix. A vector is a column, and a number fills a column."""
    parts = list(parts)
    if is_symbolic(*parts):
        return ca.horzcat(*(ca.repmat(part, rows // part.size1(), 1) for part in map(ca.SX, parts)))
    return np.column_stack([part if np.ndim(part) else np.full(rows, part, dtype=float) for part in parts])


def interpolated(at: Any, known: Any, values: Any) -> Any:
    """Interpolate linearly, as `np.interp` does. With symbols, `at` must be a single point."""
    if not is_symbolic(at, known, values):
        return np.interp(at, known, values) if np.ndim(at) else float(np.interp(at, known, values))
    known, values = ca.SX(known), ca.SX(values)
    if known.numel() == 1:
        return values[0]
    # Each segment adds its rise, times the share of it that lies before `at`. No width may be 0.
    shares = clip((at - known[:-1]) / ca.fmax(ca.diff(known), 1e-300), 0, 1)
    return values[0] + ca.dot(shares, ca.diff(values))


def solved(matrix: ca.SX, right: ca.SX) -> ca.SX:
    """Solve matrix @ X = right by Gaussian elimination without pivoting, so the diagonal must be strong.

    That takes a third of the operations of CasADi's QR factorisation.
    """
    size = matrix.size1()
    rows = ca.vertsplit(ca.horzcat(matrix, right))
    for index in range(size):
        # The eliminated column is dropped, so each round shortens the rows by one entry.
        rows[index] = rows[index][1:] * (1 / rows[index][0])
        for later in range(index + 1, size):
            rows[later] = rows[later][1:] - rows[later][0] * rows[index]
    solution = ca.SX(0, right.size2())
    for row in reversed(rows):  # Back substitution builds the solution from its last row up.
        known = solution.size1()
        coefficients = ca.reshape(row[0, :known], 1, known)
        solution = ca.vertcat(row[0, known:] - coefficients @ solution, solution)
    return solution
