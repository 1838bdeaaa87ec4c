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
    return ca.SX in map(type, values)


def _for_each_kind(numbers: Callable, arrays: Callable, symbols: Callable) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        kinds = tuple(map(type, values))
        return (symbols if ca.SX in kinds else arrays if np.ndarray in kinds else numbers)(*values)

    return apply


def _of_several(pairwise: Callable) -> Callable:
    return lambda *values: functools.reduce(pairwise, values)


minimum = _for_each_kind(min, _of_several(np.minimum), _of_several(ca.fmin))
maximum = _for_each_kind(max, _of_several(np.maximum), _of_several(ca.fmax))
where = _for_each_kind(lambda condition, one, other: one if condition else other, np.where, ca.if_else)
exp, expm1, log, sqrt = (
    _for_each_kind(*(getattr(module, name) for module in (math, np, ca)))
    for name in ("exp", "expm1", "log", "sqrt")
)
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
    return abs(value) < math.inf


def vector(parts: Iterable[Any]) -> Any:
    """From numbers and vectors."""
    return _joined(*parts)


def entries(values: Any) -> list[Any]:
    """Of a vector."""
    return ca.vertsplit(values) if is_symbolic(values) else np.asarray(values).tolist()


def side_by_side(rows: int, parts: Iterable[Any]) -> Any:
    """A matrix from matrices, vectors as its columns, and numbers that each fill a column."""
    if is_symbolic(*(parts := list(parts))):
        return ca.horzcat(*(ca.repmat(one, rows // one.size1(), 1) for one in map(ca.SX, parts)))
    return np.column_stack([one if np.ndim(one) else np.full(rows, one, dtype=float) for one in parts])


def interpolated(at: Any, known: Any, values: Any) -> Any:
    """As `np.interp`. With symbols, at one point."""
    if not is_symbolic(at, known, values):
        return np.interp(at, known, values) if np.ndim(at) else float(np.interp(at, known, values))
    known, values = ca.SX(known), ca.SX(values)
    shares = clip((at - known[:-1]) / ca.fmax(ca.diff(known), 1e-300), 0, 1) if known.numel() > 1 else None
    return values[0] + (0 if shares is None else ca.dot(shares, ca.diff(values)))


def solved(matrix: ca.SX, right: ca.SX) -> ca.SX:
    """By Gauss's elimination in the given order, a third of the work of CasADi's QR. The diagonal must be strong."""
    size = matrix.size1()
    rows = ca.vertsplit(ca.horzcat(matrix, right))
    for index in range(size):  # each row loses a column in each round
        rows[index] = rows[index][1:] * (1 / rows[index][0])
        for later in range(index + 1, size):
            rows[later] = rows[later][1:] - rows[later][0] * rows[index]
    found = ca.SX(0, right.size2())
    for row in reversed(rows):
        found = ca.vertcat(
            row[0, found.size1() :] - ca.reshape(row[0, : found.size1()], 1, found.size1()) @ found, found
        )
    return found
