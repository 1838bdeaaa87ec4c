"""Polynomial fits of the lowest degree that meets a tolerance at every point.

For a basis matrix A, values b and tolerances e, the aim is a vector c with max_i |(A c - b)_i| / e_i <= 1. Lawson's
algorithm approaches this minimax problem by iteratively reweighted least squares: each round multiplies a point's
weight in the sum of squares by its error.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial as power_series

from nmpc_orc.plant.fluids.nominal import Curve, Surface


@dataclass(frozen=True)
class MinimaxTuning:
    """The settings of the search. They are empirical."""

    min_degree: int = 2
    """The first degree that is tried."""
    max_degree: int = 14
    """The last degree that is tried. A higher one fits steeper properties, but is slower to evaluate."""
    iterations: int = 12
    """The rounds of reweighting for each degree. More of them may reach the tolerance at a lower degree."""
    min_reweighting: float = 1e-3
    """This is added to each relative error, so that a point that happens to fit exactly does not lose its weight."""


TUNING = MinimaxTuning()


def chebyshev_nodes(count: int) -> np.ndarray:
    """Return Chebyshev-Lobatto points, rising from -1 to 1. They crowd at the ends, where a fit errs most."""
    return -np.cos(np.linspace(0, math.pi, count))


def fit_curve(x: np.ndarray, values: np.ndarray, tolerance: np.ndarray | float) -> Curve:
    """Return the coefficients of a polynomial in x, or raise `ValueError` if no degree is enough."""
    tolerances = np.broadcast_to(tolerance, values.shape)
    for degree in range(TUNING.min_degree, TUNING.max_degree + 1):
        if (coefficients := fit_within(power_series.polyvander(x, degree), values, tolerances)) is not None:
            return tuple(coefficients.tolist())
    raise ValueError("a saturation curve is too steep")


def fit_surface(y: np.ndarray, x: np.ndarray, values: np.ndarray, tolerance: np.ndarray) -> Surface:
    """Return the coefficients [i][j] of y ** i * x ** j, or raise `ValueError` if no degree is enough.

    The degree bounds i + j, because terms of high degree in both arguments cost time and add little.
    """
    for degree in range(TUNING.min_degree, TUNING.max_degree + 1):
        powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
        basis = np.column_stack([y**i * x**j for i, j in powers])
        if (coefficients := fit_within(basis, values, tolerance)) is not None:
            rows = np.split(coefficients, np.cumsum(range(degree + 1, 1, -1)))
            return tuple(tuple(row.tolist()) for row in rows)
    raise ValueError("a vapour property is too steep")


def fit_within(basis: np.ndarray, values: np.ndarray, tolerance: np.ndarray) -> np.ndarray | None:
    """Return coefficients that meet the tolerance at every point, or None if Lawson's algorithm finds none."""
    basis = basis / tolerance[:, None]
    values = values / tolerance
    weights = np.ones_like(values)
    for _ in range(TUNING.iterations):
        coefficients = np.linalg.lstsq(basis * weights[:, None], values * weights, rcond=None)[0]
        errors = np.abs(basis @ coefficients - values)
        if errors.max() <= 1:
            return coefficients
        weights *= np.sqrt(errors / errors.max() + TUNING.min_reweighting)
    return None
