"""Robust least squares on regressions whose answers are known in closed form or from SciPy."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.optimize import least_squares

from nmpc_orc.numerics.least_squares import LeastSquaresTuning, RobustLeastSquares
from nmpc_orc.numerics.outliers import find_spikes, robust_std

PRECISE = {"tolerance": 1e-12, "max_evaluations": 200, "converged_step": 1e-6}
QUADRATIC = LeastSquaresTuning(cauchy_scale=1e6, **PRECISE)
"""With so large a scale, the Cauchy loss is the plain square."""
ABSCISSAE = np.linspace(0, 2, 200)
DESIGN = np.column_stack([ABSCISSAE, np.ones(200)])
LINE = np.array([2.0, -1.0])


class LinearResiduals:
    """Each group measures DESIGN @ unknowns."""

    def __init__(self, measured, is_series=False):
        self.measured, self.is_series = measured, is_series
        self.windows = dict.fromkeys(measured, sparse.eye_array(len(DESIGN), format="csr"))

    def values(self, unknowns):
        return {name: DESIGN @ unknowns - values for name, values in self.measured.items()}

    def jacobians(self, unknowns):
        return dict.fromkeys(self.measured, DESIGN)


def noisy_line(deviation, seed=0):
    return DESIGN @ LINE + np.random.default_rng(seed).normal(0, deviation, len(DESIGN))


def problem_of(residuals, tuning, prior_deviation=1e4, upper=np.inf):
    bounds = np.array([[-np.inf, -np.inf], [upper, np.inf]])
    return RobustLeastSquares(residuals, np.full(2, prior_deviation), bounds, 2, tuning=tuning)


def test_a_line_has_the_estimates_and_standard_errors_of_linear_regression():
    measured = noisy_line(0.1)
    problem = problem_of(LinearResiduals({"y": measured}), QUADRATIC)
    solution = problem.solve_reweighted(np.zeros(2))
    exact = stats.linregress(ABSCISSAE, measured)
    assert solution.converged and solution.unknowns == pytest.approx([exact.slope, exact.intercept], rel=1e-7)
    # The noise's variance is the mean square, with n in place of n - 2, and the degrees of freedom are capped at 15.
    errors = np.array([exact.stderr, exact.intercept_stderr]) * np.sqrt(198 / 200)
    assert problem.half_widths(solution.unknowns) == pytest.approx(stats.t.ppf(0.975, 15) * errors, rel=1e-6)


def test_a_tight_prior_gives_ridge_regression():
    measured = noisy_line(0.1)
    problem = problem_of(LinearResiduals({"y": measured}), QUADRATIC, prior_deviation=0.01)
    exact = np.linalg.solve(DESIGN.T @ DESIGN + (0.1 / 0.01) ** 2 * np.eye(2), DESIGN.T @ measured)
    assert problem.solve(np.zeros(2), noises={"y": 0.1}).unknowns == pytest.approx(exact, rel=1e-6)


def test_an_active_bound_leaves_the_regression_on_the_other_unknown():
    measured = noisy_line(0.1)
    solution = problem_of(LinearResiduals({"y": measured}), QUADRATIC, upper=1.5).solve(np.zeros(2))
    assert solution.unknowns == pytest.approx([1.5, np.mean(measured - 1.5 * ABSCISSAE)], rel=1e-5)


def test_outliers_are_discounted_as_by_scipy_s_cauchy_loss():
    measured = noisy_line(0.1)
    measured[150::3] += 5
    problem = problem_of(LinearResiduals({"y": measured}), LeastSquaresTuning(**PRECISE))
    estimate = problem.solve(np.zeros(2), noises={"y": 0.1}).unknowns
    reference = least_squares(
        lambda line: DESIGN @ line - measured, LINE, loss="cauchy", f_scale=0.3, ftol=1e-14, xtol=1e-14
    )
    assert estimate == pytest.approx(reference.x, rel=1e-6)
    assert estimate == pytest.approx(LINE, abs=0.05)
    assert stats.linregress(ABSCISSAE, measured).slope > LINE[0] + 0.5


def test_reweighting_finds_the_noise_of_each_group():
    precise, coarse = noisy_line(0.01), noisy_line(1.0, seed=1)
    problem = problem_of(
        LinearResiduals({"precise": precise, "coarse": coarse}), QUADRATIC, prior_deviation=1.0
    )
    estimate = problem.solve_reweighted(np.zeros(2)).unknowns
    weighted_mean = np.average([precise, coarse], axis=0, weights=[0.01**-2, 1.0])
    assert estimate == pytest.approx(np.polyfit(ABSCISSAE, weighted_mean, 1), abs=1e-4)
    assert problem.residual_stds(estimate) == pytest.approx([0.01, 1.0], rel=0.15)


def test_the_spikes_of_a_series_are_left_out():
    measured = noisy_line(0.1)
    measured[[20, 90, 91]] += 5
    is_spike = find_spikes(DESIGN @ LINE - measured)
    assert np.flatnonzero(is_spike).tolist() == [20, 90, 91]
    estimate = problem_of(LinearResiduals({"y": measured}, is_series=True), QUADRATIC).solve(LINE).unknowns
    assert estimate == pytest.approx(np.polyfit(ABSCISSAE[~is_spike], measured[~is_spike], 1), rel=1e-6)


def test_the_robust_deviation_of_normal_quantiles_is_the_standard_one():
    assert robust_std(stats.norm.ppf(np.linspace(0.0005, 0.9995, 1000), scale=2)) == pytest.approx(
        2, rel=0.005
    )
