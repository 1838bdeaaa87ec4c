"""Telling a sensor's error codes and glitches from its readings.

A value outside the possible range is a fault. A usual code could also be a reading, so it is a fault only if it lies
far from the other samples. What is far depends on the quantity: a temperature moves slowly, and a flow can jump.
"""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs.error_codes import CERTAIN_CODES, INTEGER_ENDS, LONG_CODES, USUAL_CODES, is_any_of
from nmpc_orc.logs.quantity import Range
from nmpc_orc.logs.timed_column import TimedColumn
from nmpc_orc.logs.timeline import typical_step
from nmpc_orc.logs.units import Kind

_J1939_RESERVED_KG_S = np.outer([0.05, 0.1, 0.2], [0.99 * 0xFB00, 1.01 * 0xFFFF]) / 3600
"""J1939 reserves every 16-bit value from 0xFB00 on. Each row is that band at one resolution of flow in kg/h per bit,
widened by 1 % for rounding."""


@dataclass(frozen=True)
class FaultThresholds:
    """The thresholds beyond which a sample is no reading. They are empirical; widening one keeps more samples."""

    code_distance_K: float = 60
    """A temperature that equals a usual code is one if it is further than this from its neighbours' line."""
    code_peak_share: float = 0.25
    """Any other value that equals a usual code is one if it is beyond all readings by this share of their peak."""
    running_peak_share: float = 0.2
    """A negative code is one if its neighbours are above this share of the peak, so that the plant is running."""
    long_code_peak_share: float = 0.01
    """A code of many digits needs to be only this share of the peak from its neighbours' line."""
    long_code_steps: float = 2
    """In a signal that moves fast, it must also be this many times a large change between samples from that line."""
    reserved_distance_share: float = 0.15
    """A flow that J1939 reserves is a code if it differs from its neighbours' line by more than this share."""
    outlying_point_ratio: float = 20
    """Among steady points, a value of this many times the median is no reading."""
    glitch_jump_median_steps: float = 10
    """In a noisy signal, a jump must also be larger than this many times the median change between samples."""
    longest_glitch_s: float = 10.0
    """A stretch between two jumps that lasts this long is taken as real."""
    glitch_sample_time_s: float = 2
    """Logs with a longer sample time are not searched for glitches, since any jump could be real there."""
    glitch_least_samples: int = 5
    """Fewer good samples than this cannot show what is normal."""


_THRESHOLDS = FaultThresholds()


def find_faults(signal: TimedColumn, values: np.ndarray, inside: np.ndarray, flow_scale: float) -> np.ndarray:
    """Return a mask of the samples that are no readings, including those that are NaN in `values`.

    `values` are in SI units. What is normal is learnt from the samples `inside` the window.
    """
    readings = signal.quantity.readings
    faults = ~is_within(values * (flow_scale if readings.truck_kg_s else 1), readings.possible)
    if signal.unit.kind is Kind.TEMPERATURE:
        faults |= _temperature_codes(signal, values, faults)
    elif readings.truck_kg_s:
        faults |= _engine_flow_codes(signal, values, faults)
    else:
        faults |= _other_codes(signal, values, faults, inside)
    return faults | _glitches(signal.time_s, values, faults, readings.largest_jump)


def is_within(values: np.ndarray, bounds: Range) -> np.ndarray:
    return (values >= bounds[0]) & (values <= bounds[1])


def _temperature_codes(signal: TimedColumn, kelvin: np.ndarray, faults: np.ndarray) -> np.ndarray:
    """Mark the codes among temperatures. Steady points have no neighbours, so there the whole range counts."""
    suspect = is_any_of(signal.raw, *USUAL_CODES, 0, -40) & ~faults
    expected_K = _interpolated_over(signal.time_s, kelvin, faults | suspect)
    if signal.timeline.is_points and (trusted_K := kelvin[~(faults | suspect)]).size:
        expected_K = kelvin.clip(trusted_K.min(), trusted_K.max())
    return suspect & (np.abs(kelvin - expected_K) > _THRESHOLDS.code_distance_K)


def _engine_flow_codes(signal: TimedColumn, kg_s: np.ndarray, faults: np.ndarray) -> np.ndarray:
    """Mark the codes among an engine's flows. Those can jump, so a code must lie outside all other readings."""
    reserved = np.any([is_within(kg_s, band) for band in _J1939_RESERVED_KG_S], axis=0) & ~faults
    suspect = (is_any_of(signal.raw, *USUAL_CODES) | reserved) & ~faults
    if not (trusted_kg_s := kg_s[~(faults | suspect)]).size:
        return np.zeros(len(kg_s), bool)
    peak_kg_s = trusted_kg_s.max()
    expected_kg_s = _interpolated_over(signal.time_s, kg_s, faults | suspect)
    is_far_above = kg_s > (1 + _THRESHOLDS.code_peak_share) * peak_kg_s
    is_negative_while_running = (kg_s < 0) & (expected_kg_s > _THRESHOLDS.running_peak_share * peak_kg_s)
    is_off_line = np.abs(kg_s - expected_kg_s) > _THRESHOLDS.reserved_distance_share * kg_s
    return (suspect & (is_far_above | is_negative_while_running)) | (reserved & is_off_line)


def _other_codes(
    signal: TimedColumn, values: np.ndarray, faults: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """Mark the codes among pressures, powers, speeds, shares and the flows of a rig."""
    readings = signal.quantity.readings
    is_pressure = signal.unit.kind is Kind.PRESSURE
    suspect = is_any_of(signal.raw, *USUAL_CODES, 0 if is_pressure else None) & ~faults
    if signal.unit.kind is Kind.SHARE:  # A valve may well stand at 99.9 %.
        suspect &= ~is_within(values, readings.clipped_to)
    trusted = values[~(faults | suspect) & inside]
    if not trusted.size:
        return np.zeros(len(values), bool)
    peak = np.abs(trusted).max()
    margin = _THRESHOLDS.code_peak_share * peak
    is_high = (values > trusted.max() + margin) | is_any_of(signal.raw, *CERTAIN_CODES)
    is_below = values < trusted.min() - margin
    if signal.timeline.is_points:
        median = np.median(trusted[trusted > 0]) if (trusted > 0).any() else np.inf
        # Points have no neighbours that could vouch for a code of many digits.
        is_outside = (
            np.abs(values - values.clip(trusted.min(), trusted.max()))
            > _THRESHOLDS.long_code_peak_share * peak
        )
        is_long_code = is_any_of(signal.raw, *INTEGER_ENDS) | (
            is_any_of(signal.raw, *LONG_CODES) & is_outside
        )
        is_outlying = np.abs(values) > _THRESHOLDS.outlying_point_ratio * median
        return is_outlying | (suspect & (is_high | is_below | is_long_code))

    distance = np.abs(values - _interpolated_over(signal.time_s, values, faults | suspect))
    steps = np.abs(np.diff(trusted))
    large_step = np.quantile(steps[steps > 0], 0.9) if steps.any() else 0.0
    least_distance = max(_THRESHOLDS.long_code_peak_share * peak, _THRESHOLDS.long_code_steps * large_step)
    is_long_code = is_any_of(signal.raw, *LONG_CODES) & (distance > least_distance)
    is_low = ((signal.raw <= 0) | is_below) & (distance > margin)
    # An input that stays at -1 has stopped, and its sensor has an offset. Only a brief -1 is a code.
    is_offset = (signal.raw == -1) & (values < readings.clipped_to[0])
    is_low &= ~(is_offset & _lasts(signal.time_s, is_offset, _THRESHOLDS.longest_glitch_s))
    return suspect & (is_high | is_low | is_long_code)


def _lasts(time_s: np.ndarray, mask: np.ndarray, least_s: float) -> np.ndarray:
    """Return a mask of the samples whose run of equal marks lasts at least this long."""
    run = np.cumsum(np.diff(mask, prepend=mask[0]))
    return np.bincount(run)[run] * typical_step(time_s) >= least_s


def _interpolated_over(time_s: np.ndarray, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Replace the marked samples by linear interpolation between the others."""
    return values if mask.all() else np.interp(time_s, time_s[~mask], values[~mask])


def _glitches(time_s: np.ndarray, values: np.ndarray, faults: np.ndarray, least_jump: float) -> np.ndarray:
    """Return a mask of short stretches that are entered and left by a larger jump than the quantity can make.

    The samples that are not `faults` are cut into stretches at each jump. In a short stretch that is not the
    longest, a sample is a glitch if it is more than half a jump from the line between the long stretches.
    """
    glitches = np.zeros(len(values), bool)
    good_s = time_s[~faults]
    good = values[~faults]
    if len(good) < _THRESHOLDS.glitch_least_samples:
        return glitches
    step_s = typical_step(good_s)
    if step_s > _THRESHOLDS.glitch_sample_time_s:
        return glitches
    jump = max(least_jump, _THRESHOLDS.glitch_jump_median_steps * np.median(np.abs(np.diff(good))))
    stretch_of_sample = np.cumsum(np.abs(np.diff(good, prepend=good[0])) > jump)
    stretch_lengths_s = np.bincount(stretch_of_sample)[stretch_of_sample] * step_s
    is_short = stretch_lengths_s < min(_THRESHOLDS.longest_glitch_s, stretch_lengths_s.max())
    glitches[~faults] = is_short & (np.abs(good - _interpolated_over(good_s, good, is_short)) > jump / 2)
    return glitches
