"""Outlier detection in a series of residuals, by a variant of the Hampel filter.

Let r be the residuals, m their running median, and s(.) the standard deviation as estimated from the median absolute
value. Sample k is a spike if

    |r_k - m_k| > threshold * max(s(r - m), s(diff r) / floor_divisor, s(r) / floor_divisor)

The usual Hampel filter has only the first scale. That one is 0 where the series is smooth and monotonic, because the
running median then equals the sample. The other two are floors under it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

_DEVIATION_PER_MEDIAN = 1.48
"""The standard deviation of a zero-mean normal variable over the median of its absolute value."""


@dataclass(frozen=True)
class SpikeTuning:
    """The constants of the spike detector. All are empirical."""

    threshold: float = 6.0
    """The distance from the running median, in standard deviations, beyond which a sample is a spike."""
    window_samples: int = 9
    """The length of the running median. A spike is found if it lasts less than half of this."""
    floor_divisor: float = 1.5
    """It divides the two floors under the scale. Raising it marks more samples as spikes."""


SPIKE_TUNING = SpikeTuning()


def robust_std(residuals: np.ndarray) -> float:
    """Estimate the standard deviation around 0 from the median absolute value, which outliers hardly move."""
    return _DEVIATION_PER_MEDIAN * float(np.median(np.abs(residuals)))


def running_median(residuals: np.ndarray, tuning: SpikeTuning = SPIKE_TUNING) -> np.ndarray:
    """Return the median of the window around each sample. The series is mirrored at its ends."""
    return median_filter(residuals, tuning.window_samples, mode="mirror")


def find_spikes(residuals: np.ndarray, tuning: SpikeTuning = SPIKE_TUNING) -> np.ndarray:
    """Return a mask of the samples that lie far from their neighbours."""
    offsets = np.abs(residuals - running_median(residuals, tuning))
    scale = max(
        robust_std(offsets),
        robust_std(np.diff(residuals, prepend=0)) / tuning.floor_divisor,
        robust_std(residuals) / tuning.floor_divisor,
    )
    return offsets > tuning.threshold * scale


def without_outliers(
    residuals: np.ndarray, is_series: bool, tuning: SpikeTuning = SPIKE_TUNING
) -> np.ndarray:
    """Replace the spikes of a series by its running median, or clip unordered residuals at the threshold."""
    if is_series:
        return np.where(find_spikes(residuals, tuning), running_median(residuals, tuning), residuals)
    bound = tuning.threshold * robust_std(residuals)
    return residuals.clip(-bound, bound)
