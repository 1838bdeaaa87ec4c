"""Confidence intervals under AR(1) noise, for which the variance of a regression's slope is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from nmpc_orc.numerics.confidence_intervals import ResidualGroup, effective_sample_size, half_widths


def autoregressive_noise(rng, pole, count):
    """It has a variance of 1. The first 100 samples, in which it settles, are dropped."""
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(count + 100))[100:]


@pytest.mark.parametrize("pole", [0.0, 0.9])
def test_intervals_hold_a_line_s_slope_however_the_noise_is_correlated(pole):
    design = np.column_stack([np.linspace(-1, 1, 200), np.ones(200)])
    rng = np.random.default_rng(0)
    covered = 0
    widths = []
    for _ in range(40):
        noise = autoregressive_noise(rng, pole, 200)
        error = np.linalg.lstsq(design, noise, rcond=None)[0]
        group = ResidualGroup(noise - design @ error, design, design, min_noise=1e-6, is_series=True)
        [width] = half_widths([group], np.full(2, 100.0), 1)
        widths.append(width)
        covered += abs(error[0]) < width
    exact = 1.96 * np.sqrt(3 / 200 * (1 + pole) / (1 - pole))
    assert covered >= 35 and 0.7 < np.median(widths) / exact < 1.6


@pytest.mark.parametrize("pole", [0.0, 0.8])
def test_the_effective_sample_size_is_that_of_an_autoregressive_process(pole):
    noise = autoregressive_noise(np.random.default_rng(0), pole, 400_000)
    assert effective_sample_size(noise) == pytest.approx(400_000 * (1 - pole) / (1 + pole), rel=0.1)
