"""How well the data determine each unknown, given that residuals are correlated in time and between sensors.

Each sensor's residual is taken as white noise plus a slow part that decays exponentially. A fit absorbs much of the
slow part, so its possible sizes and memories are weighted by their restricted likelihood, which allows for that.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import softmax
from scipy.stats import t as student

_SLOW_SHARES = (0.0, 0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.99, 0.999)
_MEMORIES = (1, 2, 4, 8, 16, 32, 64, 128, 256, 512)  # in samples
_MOST_HIDDEN = 4.0  # the noise's variance over the residual's: a fit is not taken to absorb more
_MOST_FREEDOM = 15  # degrees: the slow part's size is never known better


class ResidualGroup(NamedTuple):
    """One sensor's samples."""

    residuals: np.ndarray
    slopes: np.ndarray
    pulls: np.ndarray
    """Of each residual on each unknown: the slopes times the fit's matrix of weights."""
    least_noise: float
    is_series: bool


class _Noise(NamedTuple):
    slow_share: float
    decay: float
    variance: float
    sums: np.ndarray
    """The products of the whitened slopes and residuals, which are the last row and column."""
    log_determinant: float


def half_widths(channels: Sequence[ResidualGroup], prior_spreads: np.ndarray, count: int) -> np.ndarray:
    """Of the 95 % intervals of the first `count` unknowns."""
    prior = np.diag(prior_spreads**-2.0)
    response = np.linalg.inv(prior + sum(one.pulls.T @ one.slopes for one in channels))[:count]
    variance, slow = np.einsum("ij,jk,ik->i", response, prior, response), np.zeros(count)
    for channel, noises in zip(channels, _likely_noises(channels, prior), strict=True):
        effects, slow_variance = channel.pulls @ response.T, np.zeros(count)
        for chance, noise in noises:
            forward = lfilter([1], [1, -noise.decay], effects, axis=0)
            variance += chance * noise.variance * (1 - noise.slow_share) * (effects**2).sum(axis=0)
            slow_variance += (
                chance * noise.variance * noise.slow_share * (effects * (2 * forward - effects)).sum(axis=0)
            )
        # One cause, such as an error of the exhaust's reading, moves all sensors at once. So slow parts add up.
        slow += np.sqrt(slow_variance)
    fitted = np.trace(np.eye(count) - (response @ prior)[:, :count])
    freedom = np.clip(sum(len(one.residuals) for one in channels) - fitted, 1, _MOST_FREEDOM)
    return student.ppf(0.975, freedom) * np.sqrt(variance + slow**2)


def independent_samples(residuals: np.ndarray) -> float:
    """How many the correlated ones are worth."""
    count = len(residuals)
    covariances = np.fft.irfft(np.abs(np.fft.rfft(residuals, 2 * count)) ** 2)[:count]
    positive = covariances[: np.argmax(np.append(covariances, 0) <= 0)]
    return count / (2 * positive.sum() / positive[0] - 1) if positive.size else count


def _likely_noises(channels: Sequence[ResidualGroup], prior: np.ndarray) -> list[list[tuple[float, _Noise]]]:
    """With their chances: one sensor at a time, with the others at their likeliest."""
    choices = [
        [
            _noise(one, share, memory)
            for share, memory in itertools.product(_SLOW_SHARES, _MEMORIES)
            if (share and one.is_series and memory < len(one.residuals) / 3) or (share, memory) == (0, 1)
        ]
        for one in channels
    ]
    choices = [[one for one in own if one.variance <= _MOST_HIDDEN * own[0].variance] for own in choices]
    chosen, padded = [options[0] for options in choices], np.pad(prior, (0, 1))

    def unlikeliness(noises: list[_Noise]) -> float:
        sums = padded + sum(one.sums for one in noises)
        information, pull = sums[:-1, :-1], sums[:-1, -1]
        left = sums[-1, -1] - pull @ np.linalg.solve(information, pull)
        return sum(one.log_determinant for one in noises) + np.linalg.slogdet(information)[1] + left

    found = {}
    for _, index in itertools.product(range(2), range(len(channels))):
        scores = np.array(
            [unlikeliness([*chosen[:index], one, *chosen[index + 1 :]]) for one in choices[index]]
        )
        chosen[index], chances = choices[index][scores.argmin()], softmax(-scores / 2)
        found[index] = [pair for pair in zip(chances, choices[index], strict=True) if pair[0] > 1e-4]
    return list(found.values())


def _noise(channel: ResidualGroup, slow_share: float, memory: float) -> _Noise:
    """The sum of both parts is an ARMA(1, 1) process, whose filter whitens it."""
    decay = math.exp(-1 / memory)
    ratio = (slow_share * (1 - decay**2) / (1 - slow_share) + 1 + decay**2) / (2 * decay)
    zero = ratio - math.sqrt(ratio**2 - 1)
    white = lfilter([1, -decay], [1, -zero], np.column_stack([channel.slopes, channel.residuals]), axis=0)
    innovation = max(float(np.mean(white[:, -1] ** 2)), channel.least_noise**2)
    variance = innovation * zero / decay / (1 - slow_share)
    # The filter starts from rest. Where the slow part really began is one more unknown, which is integrated out.
    start, doubt = zero ** np.arange(len(white)), max(variance / innovation - 1, 0)
    overlap, spread = start @ white, 1 + doubt * start @ start
    sums = (white.T @ white - doubt / spread * np.outer(overlap, overlap)) / innovation
    return _Noise(slow_share, decay, variance, sums, len(white) * math.log(innovation) + math.log(spread))
