"""Making the times of a signal increase strictly, where several rows have the same time stamp."""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs.resampling import Series
from nmpc_orc.logs.timeline import typical_step
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term


@dataclass(frozen=True)
class RepeatThresholds:
    """The thresholds that tell the causes of repeated stamps apart. They are empirical."""

    rows_per_stamp: int = 2
    """If the median stamp has more rows than this, the clock is coarser than the rows. A step change takes two."""
    distant_stamps_s: float = 2.0
    """Stamps further apart than this are too coarse to spread rows between, or to average a step change over."""
    step_change_s: float = 0.002
    """The rows of a step change are spread over this time, which is instantaneous for the plant."""


_THRESHOLDS = RepeatThresholds()


def without_repeated_stamps(series: Series, notes: list[str]) -> Series:
    """Return the samples with distinct times. Their times must not decrease.

    Rows that share a stamp are spread evenly up to the next stamp if the clock is coarser than the rows. They are
    read as a step change if the stamps are far apart, where an average would make a long ramp. Otherwise they are
    averaged.
    """
    time_s, values = series.time_s, series.values
    stamps_s, first_rows, counts = np.unique(time_s, return_index=True, return_counts=True)
    repeats = len(time_s) - len(stamps_s)
    if not repeats:
        return series

    def spread_over(span_s: float) -> Series:
        spans_s = np.minimum(np.diff(stamps_s, append=np.inf), span_s)
        index_in_stamp = np.arange(len(time_s)) - np.repeat(first_rows, counts)
        return Series(time_s + index_in_stamp * np.repeat(spans_s / counts, counts), values)

    step_s = typical_step(stamps_s)
    most_stamps_repeat = np.mean(counts > 1) > 0.5
    is_coarse_clock = most_stamps_repeat and np.median(counts) > _THRESHOLDS.rows_per_stamp
    are_distant = step_s > _THRESHOLDS.distant_stamps_s
    if is_coarse_clock and are_distant:
        raise InputError(
            f"its time stamps are {step_s:g} s apart, with about {np.median(counts):.0f} rows each. "
            f"Export them with seconds, or give {log_term('sample_rate_Hz')}."
        )
    if is_coarse_clock:
        notes.append("The clock is coarser than the rows; rows with one stamp were spread evenly after it.")
        return spread_over(step_s or 1.0)
    if are_distant:
        notes.append(f"Repeated time stamps were read as steps: {repeats}.")
        return spread_over(_THRESHOLDS.step_change_s)
    notes.append(
        f"Rows with a repeated time were averaged: {repeats}, first at {stamps_s[np.argmax(counts > 1)]:g} s."
    )
    return Series(stamps_s, np.add.reduceat(values, first_rows) / counts)
