"""Confidence intervals of a weighted least-squares fit whose residuals are correlated in time.

The covariance is the sandwich estimate, and the noise model is chosen by restricted maximum likelihood (REML).

    x       the unknowns, with a Gaussian prior whose inverse covariance P is diagonal
    e_g     the noise on the residuals of group g, which are usually one sensor's samples
    J_g     the Jacobian of those residuals with respect to x
    W_g     the symmetric weight matrix that the fit used for them

To first order, the error of the estimate is linear in the error of the prior mean and in the noise:

    dx = H^-1 (P e_prior - sum_g J_g' W_g e_g),    H = P + sum_g J_g' W_g J_g

Each group's noise is white noise plus a slow first-order autoregressive part, AR(1):

    cov(e_i, e_j) = variance ((1 - slow_share) [i = j] + slow_share pole^|i - j|),    pole = exp(-1 / correlation time)

A fit absorbs much of the slow part, so its residuals look whiter than the noise is. The restricted likelihood allows
for that. It is evaluated on a grid of slow shares and correlation times, and the variance of dx is averaged over the
grid with the likelihoods as weights. The slow parts of different groups are taken as fully correlated, which is the
worst case. The half-width of an interval is Student's t quantile times the standard deviation of dx.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import softmax
from scipy.stats import t as student

_UPPER_QUANTILE = 0.975
"""The upper end of a two-sided 95 % interval."""


@dataclass(frozen=True)
class IntervalTuning:
    """The grid of noise models, and the limits on what is concluded from it. The limits are empirical."""

    slow_shares: tuple[float, ...] = (0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.99, 0.999)
    """The shares of the variance that the slow part may have. Pure white noise is always tried too."""
    correlation_times_samples: tuple[int, ...] = (1, 2, 4, 8, 16, 32, 64, 128, 256, 512)
    """The time constants that the slow part may have."""
    min_correlation_times: float = 3.0
    """A time constant is tried only if the series is longer than this many of them."""
    max_variance_ratio: float = 4.0
    """The largest ratio of the noise's variance to the residuals'. It limits what a fit is assumed to absorb, and
    raising it widens the intervals."""
    max_degrees_of_freedom: int = 15
    """The cap on the degrees of freedom of Student's t. Many samples do not fix the slow part's size precisely."""
    sweeps: int = 2
    """The number of passes of the coordinate search over the groups. In the second, no group is still at its start."""
    min_probability: float = 1e-4
    """Noise models that are less probable are left out of the average, to save time."""


INTERVAL_TUNING = IntervalTuning()


class ResidualGroup(NamedTuple):
    """The residuals that share one noise model, at the solution of the fit."""

    residuals: np.ndarray
    jacobian: np.ndarray
    """J, with a row for each residual and a column for each unknown."""
    weighted_jacobian: np.ndarray
    """W J."""
    min_noise: float
    """The smallest standard deviation that is assumed for the noise, in the unit of the residuals."""
    is_series: bool
    """Whether the residuals are ordered in time. If they are not, their noise is taken as white."""


class _NoiseModel(NamedTuple):
    """A candidate for a group's noise covariance V, with the terms that it adds to the likelihood."""

    slow_share: float
    pole: float
    variance: float
    gram: np.ndarray
    """[J r]' V^-1 [J r], where r are the residuals."""
    log_determinant: float
    """log det V."""


def half_widths(
    groups: Sequence[ResidualGroup],
    prior_stds: np.ndarray,
    count: int,
    tuning: IntervalTuning = INTERVAL_TUNING,
) -> np.ndarray:
    """Return the half-widths of the 95 % confidence intervals of the first `count` unknowns."""
    precision = np.diag(prior_stds**-2.0)
    hessian = precision + sum(group.weighted_jacobian.T @ group.jacobian for group in groups)
    inverse_rows = np.linalg.inv(hessian)[:count]

    # The prior and the white noises are independent, so their variances add up.
    variance = np.einsum("ij,jk,ik->i", inverse_rows, precision, inverse_rows)
    slow_deviation = np.zeros(count)
    for group, models in zip(groups, _probable_models(groups, precision, tuning), strict=True):
        # Each row is one sample's effect on the unknowns.
        influence = group.weighted_jacobian @ inverse_rows.T
        slow_variance = np.zeros(count)
        for probability, model in models:
            weight = probability * model.variance
            variance += weight * (1 - model.slow_share) * (influence**2).sum(axis=0)
            slow_variance += weight * model.slow_share * _autoregressive_variance(influence, model.pole)
        # One cause, such as an error in a measured input, can move all groups at once. So the deviations add up.
        slow_deviation += np.sqrt(slow_variance)

    effective_unknowns = np.trace(np.eye(count) - (inverse_rows @ precision)[:, :count])
    samples = sum(len(group.residuals) for group in groups)
    degrees_of_freedom = np.clip(samples - effective_unknowns, 1, tuning.max_degrees_of_freedom)
    return student.ppf(_UPPER_QUANTILE, degrees_of_freedom) * np.sqrt(variance + slow_deviation**2)


def effective_sample_size(residuals: np.ndarray) -> float:
    """Return the number of independent samples that would give as precise a mean as this correlated series.

    It is n / (1 + 2 sum of the autocorrelations), where the sum stops before the first one that is not positive.
    """
    count = len(residuals)
    autocovariances = np.fft.irfft(np.abs(np.fft.rfft(residuals, 2 * count)) ** 2)[:count]
    positive = autocovariances[: np.argmax(np.append(autocovariances, 0) <= 0)]
    return count / (2 * positive.sum() / positive[0] - 1) if positive.size else count


def _autoregressive_variance(weights: np.ndarray, pole: float) -> np.ndarray:
    """Return sum_ij w_i w_j pole^|i - j| for each column w: the variance of a weighted sum of unit AR(1) noise."""
    filtered = lfilter([1], [1, -pole], weights, axis=0)
    return (weights * (2 * filtered - weights)).sum(axis=0)


def _probable_models(
    groups: Sequence[ResidualGroup], precision: np.ndarray, tuning: IntervalTuning
) -> list[list[tuple[float, _NoiseModel]]]:
    """Return the pairs of probability and noise model for each group.

    This is a coordinate search from white noise: it scores one group's candidates at a time, and holds each other
    group at its most likely model so far.
    """
    candidates = [_candidate_models(group, tuning) for group in groups]
    best = [models[0] for models in candidates]
    prior_gram = np.pad(precision, (0, 1))
    probable: list[list[tuple[float, _NoiseModel]]] = [[] for _ in groups]
    for _ in range(tuning.sweeps):
        for index, models in enumerate(candidates):
            deviances = np.array(
                [_deviance([*best[:index], model, *best[index + 1 :]], prior_gram) for model in models]
            )
            best[index] = models[deviances.argmin()]
            probable[index] = [
                (probability, model)
                for probability, model in zip(softmax(-deviances / 2), models, strict=True)
                if probability > tuning.min_probability
            ]
    return probable


def _deviance(models: Sequence[_NoiseModel], prior_gram: np.ndarray) -> float:
    """Return -2 times the restricted log-likelihood, up to a constant, given a noise model for each group."""
    gram = prior_gram + sum(model.gram for model in models)
    information = gram[:-1, :-1]
    gradient = gram[:-1, -1]
    unexplained = gram[-1, -1] - gradient @ np.linalg.solve(information, gradient)
    return sum(model.log_determinant for model in models) + np.linalg.slogdet(information)[1] + unexplained


def _candidate_models(group: ResidualGroup, tuning: IntervalTuning) -> list[_NoiseModel]:
    """Return the noise models on the grid that are admissible for this group. White noise comes first."""
    white = _noise_model(group, slow_share=0.0, correlation_time=1)
    if not group.is_series:
        return [white]
    coloured = [
        _noise_model(group, share, time)
        for share in tuning.slow_shares
        for time in tuning.correlation_times_samples
        if time < len(group.residuals) / tuning.min_correlation_times
    ]
    return [
        white,
        *(model for model in coloured if model.variance <= tuning.max_variance_ratio * white.variance),
    ]


def _noise_model(group: ResidualGroup, slow_share: float, correlation_time: float) -> _NoiseModel:
    """Estimate the noise's variance for one point of the grid, and compute its terms of the likelihood.

    White plus AR(1) noise is the ARMA(1, 1) process e_k - pole e_(k-1) = a_k - zero a_(k-1), with white innovations a.
    Matching the autocovariances at lags 0 and 1 gives `zero`. The inverse of that filter whitens the residuals.
    """
    pole = math.exp(-1 / correlation_time)
    ratio = (slow_share * (1 - pole**2) / (1 - slow_share) + 1 + pole**2) / (2 * pole)
    zero = ratio - math.sqrt(ratio**2 - 1)
    whitened = lfilter([1, -pole], [1, -zero], np.column_stack([group.jacobian, group.residuals]), axis=0)
    innovation_variance = max(float(np.mean(whitened[:, -1] ** 2)), group.min_noise**2)
    variance = innovation_variance * zero / pole / (1 - slow_share)

    # The filter starts from rest, but the noise does not. Its unknown initial state adds a decaying transient to the
    # whitened series. That is a rank-one term in their covariance, which the Sherman-Morrison formula inverts.
    transient = zero ** np.arange(len(whitened))
    initial_variance = max(variance / innovation_variance - 1, 0)  # This is relative to the innovations'.
    overlap = transient @ whitened
    determinant = 1 + initial_variance * transient @ transient
    gram = whitened.T @ whitened - initial_variance / determinant * np.outer(overlap, overlap)
    log_determinant = len(whitened) * math.log(innovation_variance) + math.log(determinant)
    return _NoiseModel(slow_share, pole, variance, gram / innovation_variance, log_determinant)
