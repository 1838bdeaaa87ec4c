"""Radau collocation, against known solutions and the textbook's coefficients."""

import numpy as np
import pytest
from scipy.optimize import fsolve

from nmpc_orc.numerics.collocation import radau


def integrated(dynamics, start, degree, intervals):
    """Return the state at time 1."""
    differentiation = radau(degree).differentiation

    def defects(points, state):
        return np.append(state, points) @ differentiation - dynamics(points) / intervals

    state = start
    for _ in range(intervals):
        points, *_ = fsolve(defects, np.full(degree, state), args=state, xtol=1e-13, full_output=True)
        state = points[-1]
    return state


def test_two_points_give_the_butcher_tableau_of_radau_iia():
    scheme = radau(2)
    assert scheme.points == pytest.approx([1 / 3, 1])
    assert scheme.weights == pytest.approx([3 / 4, 1 / 4])
    assert np.linalg.inv(scheme.differentiation[1:].T) == pytest.approx(np.array([[5, -1], [9, 3]]) / 12)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_error_on_the_logistic_equation_has_the_order_of_the_theory(degree):
    exact = 1 / (1 + 9 * np.exp(-2))
    coarse, fine = (
        integrated(lambda x: 2 * x * (1 - x), 0.1, degree, intervals) - exact for intervals in (16, 32)
    )
    assert np.log2(coarse / fine) == pytest.approx(2 * degree - 1, abs=0.2)


def test_a_very_stiff_decay_is_damped_in_one_interval():
    assert abs(integrated(lambda x: -1e6 * x, 1.0, degree=2, intervals=1)) < 1e-5


def test_the_projection_leaves_a_polynomial_as_it_is():
    scheme = radau(3)
    parabola = np.polynomial.Polynomial([1, -2, 3])
    assert parabola(scheme.samples) @ scheme.projection == pytest.approx(parabola(scheme.points))
