"""Radau collocation on an interval of length 1."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

_PARTS = 4  # of an interval, each sampled at its two Gauss points


@dataclass(frozen=True, eq=False)
class Radau:
    points: np.ndarray
    slopes: np.ndarray
    """[start, *values at the points] @ slopes gives the derivatives at the points."""
    weights: np.ndarray
    samples: np.ndarray
    projection: np.ndarray
    """A signal's values at `samples` @ projection gives its least-squares polynomial at the points.

    Reading the exhaust at the points alone would miss what happens between them; this keeps its integral.
    """


@functools.cache
def radau(degree: int) -> Radau:
    points = np.array(ca.collocation_points(degree, "radau"))
    slopes, _, weights = (matrix.full() for matrix in ca.collocation_coeff(points.tolist()))
    samples = np.add.outer(np.arange(_PARTS), ca.collocation_points(2, "legendre")).ravel() / _PARTS
    projection = np.vander(points, degree) @ np.linalg.pinv(np.vander(samples, degree))
    return Radau(points, slopes, weights.ravel(), samples, projection.T)
