"""Polynomials that evaluate on floats, arrays and CasADi expressions alike."""

from collections.abc import Sequence
from typing import Any, TypeAlias

Expr: TypeAlias = Any
"""A float, or a CasADi expression for one."""


def polynomial(coefficients: Sequence[Expr], x: Expr) -> Expr:
    """Return the sum of coefficients[i] * x ** i, by Horner's rule."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def surface(coefficients: Sequence[Sequence[Expr]], x: Expr, y: Expr) -> Expr:
    """Return the sum of coefficients[i][j] * x ** i * y ** j."""
    return polynomial([polynomial(row, y) for row in coefficients], x)
