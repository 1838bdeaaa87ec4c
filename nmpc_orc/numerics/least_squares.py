"""Robust nonlinear least squares with a Gaussian prior, for groups of residuals whose noise levels are unknown.

    minimise    sum_g share_g sum_k c^2 log(1 + z_gk^2 / c^2)  +  sum_i (x_i / sigma_i)^2
    subject to  lower <= x <= upper,    with z_g = A_g r_g(x) / s_g

    x        the unknowns, measured from their prior means
    sigma    their prior standard deviations
    r_g      the residuals of group g, which are usually one sensor's samples
    A_g      a matrix whose rows take weighted means of those residuals, leaving out the spikes of a time series
    s_g      the standard deviation of those means
    share_g  N_eff / N: the effective sample size of those means divided by their number, below 1 if correlated
    c        the scale of the Cauchy loss

The weights A, s and share are estimated from the residuals, and held fixed while SciPy's trust-region reflective
method solves the problem. `solve_reweighted` alternates between the two, as in feasible generalised least squares.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

from nmpc_orc.numerics.confidence_intervals import ResidualGroup, effective_sample_size, half_widths
from nmpc_orc.numerics.outliers import find_spikes, robust_std, without_outliers

ByGroup = dict[str, np.ndarray]
"""An array for each group of residuals, by the group's name."""

_TINY_WEIGHT = 1e-9
"""It prevents a division by 0 when every sample in a window is rejected as a spike."""


@dataclass(frozen=True)
class LeastSquaresTuning:
    """The constants of the solver. All are empirical."""

    cauchy_scale: float = 3.0
    """c: the residual, in standard deviations, at which the weight has halved. Raising it lets outliers count more."""
    tolerance: float = 1e-4
    """A solve ends when the cost or the unknowns change by less than this, relatively."""
    max_evaluations: int = 15
    """The number of evaluations of the residuals after which a solve ends anyway. Each may be a long simulation."""
    max_reweightings: int = 4
    """The largest number of solves in `solve_reweighted`."""
    converged_step: float = 0.1
    """Reweighting ends when a solve moves each parameter of interest by less than this fraction of its sigma."""
    min_relative_noise: float = 1e-4
    """The floor under a group's noise, relative to its measurements. It is about the error of a simulation, and it
    keeps the weights finite on data without noise."""
    few_samples: int = 5
    """A fit can pass through so few points, and its residuals then say nothing about their noise."""
    few_samples_relative_noise: float = 0.01
    """The relative floor under the noise of a group with up to `few_samples` samples. It halves with each further
    sample, down to `min_relative_noise`."""


LEAST_SQUARES_TUNING = LeastSquaresTuning()


class Residuals(Protocol):
    """The residual functions r_g, predicted minus measured. All their dictionaries have the same order."""

    measured: ByGroup
    """The measurements. Only their number and typical size are used, for the floor under the noise."""
    is_series: bool
    """Whether the samples are ordered in time, so that they can have spikes and be correlated."""
    windows: dict[str, sparse.csr_array]
    """Each row holds the relative weights of one mean in A_g. With the identity, each sample is fitted by itself."""

    def values(self, unknowns: np.ndarray) -> ByGroup | None:
        """Return the residuals, or None if they cannot be computed here. The solver then shortens its step."""

    def jacobians(self, unknowns: np.ndarray) -> ByGroup:
        """Return the Jacobians, with a row for each residual and a column for each unknown."""


class LeastSquaresSolution(NamedTuple):
    unknowns: np.ndarray
    converged: bool
    """Whether the last solve met its tolerance or, after reweighting, moved the parameters by next to nothing."""


class _GroupWeights(NamedTuple):
    matrix: sparse.csr_array
    """A_g / s_g."""
    share: float


@dataclass(frozen=True)
class RobustLeastSquares:
    """The problem at the top of this module. Its methods need a point at which the residuals can be computed."""

    residuals: Residuals
    prior_stds: np.ndarray
    bounds: np.ndarray
    """The lower bounds of the unknowns in the first row, and the upper bounds in the second."""
    parameter_count: int
    """The number of leading unknowns that are parameters of interest. The rest are nuisance parameters, which get
    no intervals and need not converge."""
    on_iteration: Callable[[], None] = lambda: None
    """It is called whenever the solver evaluates the Jacobian."""
    tuning: LeastSquaresTuning = LEAST_SQUARES_TUNING

    def solve(
        self, start: np.ndarray, max_evaluations: int | None = None, noises: Mapping[str, float] | None = None
    ) -> LeastSquaresSolution:
        """Minimise the cost with fixed weights, which are estimated from the residuals at `start`.

        `noises`, if given, fixes each group's s_g and switches off the correction for autocorrelation.
        """
        weights = [
            self._weights(name, values, noises[name] if noises else None)
            for name, values in self._values(start).items()
        ]
        matrix = sparse.block_diag([group.matrix for group in weights], format="csr")
        shares = np.concatenate([np.full(group.matrix.shape[0], group.share) for group in weights])

        def scaled_residuals(unknowns: np.ndarray) -> np.ndarray:
            """Return z, followed by x / sigma."""
            values = self.residuals.values(unknowns)
            z = (
                np.full(len(shares), np.nan)
                if values is None
                else matrix @ np.concatenate(list(values.values()))
            )
            return np.append(z, unknowns / self.prior_stds)

        def scaled_jacobian(unknowns: np.ndarray) -> np.ndarray:
            """Return the Jacobian of `scaled_residuals`."""
            self.on_iteration()
            dz_dx = matrix @ np.vstack(list(self.residuals.jacobians(unknowns).values()))
            return np.vstack([np.nan_to_num(dz_dx), np.diag(1 / self.prior_stds)])

        result = least_squares(
            scaled_residuals,
            start.clip(*self.bounds),
            scaled_jacobian,
            self.bounds,
            loss=lambda squares: _loss(squares, shares, self.tuning.cauchy_scale),
            x_scale=self.prior_stds,
            ftol=self.tuning.tolerance,
            xtol=self.tuning.tolerance,
            max_nfev=max_evaluations or self.tuning.max_evaluations,
        )
        return LeastSquaresSolution(result.x, result.status > 0)

    def solve_reweighted(self, start: np.ndarray) -> LeastSquaresSolution:
        """Estimate the weights and solve, in turn, until the parameters of interest stop moving."""
        solution = LeastSquaresSolution(start, converged=False)
        for _ in range(self.tuning.max_reweightings):
            previous = solution.unknowns
            solution = self.solve(previous)
            steps = np.abs(solution.unknowns - previous) / self.prior_stds
            if steps[: self.parameter_count].max(initial=0) < self.tuning.converged_step:
                return solution._replace(converged=True)
        return solution

    def half_widths(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the half-widths of the 95 % confidence intervals of the parameters of interest, at a solution."""
        residuals = self._values(unknowns)
        jacobians = self.residuals.jacobians(unknowns)
        is_series = self.residuals.is_series
        groups = []
        for name, values in residuals.items():
            matrix, share = self._weights(name, values)
            cauchy_weights = share / (1 + (matrix @ values / self.tuning.cauchy_scale) ** 2)
            weighted_jacobian = matrix.T @ (cauchy_weights[:, None] * (matrix @ jacobians[name]))
            cleaned = without_outliers(values, is_series)
            groups.append(
                ResidualGroup(cleaned, jacobians[name], weighted_jacobian, self._min_noise(name), is_series)
            )
        return half_widths(groups, self.prior_stds, self.parameter_count)

    def residual_stds(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the robust standard deviation of each group's residuals, or its floor if that is larger."""
        return np.array(
            [
                max(robust_std(values), self._min_noise(name))
                for name, values in self._values(unknowns).items()
            ]
        )

    def _values(self, unknowns: np.ndarray) -> ByGroup:
        """Return the residuals at a point where they must exist."""
        values = self.residuals.values(unknowns)
        assert values is not None
        return values

    def _min_noise(self, name: str) -> float:
        """Return the floor under a group's standard deviation, in the unit of its residuals."""
        measured = self.residuals.measured[name]
        further_samples = max(len(measured) - self.tuning.few_samples, 0)
        small_group_floor = self.tuning.few_samples_relative_noise * 0.5**further_samples
        return float(np.median(np.abs(measured))) * max(self.tuning.min_relative_noise, small_group_floor)

    def _weights(self, name: str, values: np.ndarray, noise: float | None = None) -> _GroupWeights:
        """Estimate A_g, s_g and share_g from a group's residuals. A given `noise` is taken for s_g."""
        averaging = self.residuals.windows[name]
        if self.residuals.is_series:
            averaging = averaging @ sparse.diags_array(1.0 - find_spikes(values))
        averaging = sparse.diags_array(1 / np.maximum(averaging.sum(axis=1), _TINY_WEIGHT)) @ averaging
        means = averaging @ values
        deviation = noise or max(robust_std(means), self._min_noise(name))
        share = 1.0
        if self.residuals.is_series and not noise:
            bound = self.tuning.cauchy_scale * deviation
            share = effective_sample_size(means.clip(-bound, bound)) / len(means)
        return _GroupWeights(averaging / deviation, share)


def _loss(squares: np.ndarray, shares: np.ndarray, cauchy_scale: float) -> np.ndarray:
    """Return each term of the cost, and its first and second derivatives with respect to the square, for SciPy.

    The data's terms come first and have the Cauchy loss. The prior's terms follow, and are plain squares. The second
    derivative is given as 0, which makes each step one of iteratively reweighted least squares.
    """
    relative = squares[: len(shares)] / cauchy_scale**2
    prior_squares = squares[len(shares) :]
    terms = np.append(shares * cauchy_scale**2 * np.log1p(relative), prior_squares)
    derivatives = np.append(shares / (1 + relative), np.ones(len(prior_squares)))
    return np.array([terms, derivatives, 0 * squares])
