"""Radau collocation (Radau IIA) for dx/dt = f(x), on an interval whose length is scaled to 1.

The state is a polynomial of the given degree d. It passes through the start x_0 and through the unknown states
x_1 .. x_d at the Radau points t_1 < .. < t_d = 1. On an interval of length h, the collocation equations ask that its
derivative equals the dynamics at each point:

    [x_0, x_1, .., x_d] D = h [f(x_1), .., f(x_d)],  with the differentiation matrix D

The last point is the interval's end, where the error is of order 2 d - 1 in h. The method is L-stable, so it suits
stiff systems.
"""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

_SAMPLED_PARTS = 4
"""A signal is sampled in this many equal parts of an interval, at the two Gauss points of each."""


@dataclass(frozen=True, eq=False)
class Radau:
    """The coefficients of the scheme of one degree."""

    points: np.ndarray
    """The times t_1 .. t_d."""
    differentiation: np.ndarray
    """The differentiation matrix D."""
    weights: np.ndarray
    """The quadrature weights: the integral of a signal over the interval is its values at the points @ weights."""
    samples: np.ndarray
    """The times at which to sample a known signal, such as a disturbance, for `projection`."""
    projection: np.ndarray
    """A signal's values at `samples` @ projection gives its least-squares polynomial of degree d - 1 at the points.

    Reading the signal at the points alone would miss what happens between them. The projection keeps its integral.
    """


@functools.cache
def radau(degree: int) -> Radau:
    """Return the scheme with `degree` collocation points."""
    points = np.array(ca.collocation_points(degree, "radau"))
    differentiation, _, weights = (matrix.full() for matrix in ca.collocation_coeff(points.tolist()))
    gauss_points = ca.collocation_points(2, "legendre")
    samples = np.add.outer(np.arange(_SAMPLED_PARTS), gauss_points).ravel() / _SAMPLED_PARTS
    projection = np.vander(points, degree) @ np.linalg.pinv(np.vander(samples, degree))
    return Radau(points, differentiation, weights.ravel(), samples, projection.T)
