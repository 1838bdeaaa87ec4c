"""Telling a sensor's error codes and glitches from readings that an engine can give."""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs.timeline import typical_step

TRUCK_EXHAUST_KG_S = 0.85
"""A little more exhaust than the largest truck engine gives."""
TRUCK_FUEL_KG_S = 0.06
"""A little more fuel than the largest truck engine burns."""

_USUAL_CODES = (-1, -9.99, -99, -99.9, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 255, 32767, 65535)
"""Values that loggers write for no reading: minus one, rows of nines, and the ends of integer ranges."""
_TEMPERATURE_CODES = (*_USUAL_CODES, 0, -40)
"""A temperature channel may also write these two."""
_J1939_RESERVED_KG_S = np.outer([0.05, 0.1, 0.2], [0.99 * 0xFB00, 1.01 * 0xFFFF]) / 3600
"""J1939 reserves every 16-bit value from 0xFB00 on. Each row is that band at one resolution of flow in kg/h per bit,
widened by 1 % for rounding."""
_SINGLE_PRECISION = 2e-7
"""The relative tolerance within which a value that was stored as a 32-bit float still equals its code."""


@dataclass(frozen=True)
class FaultThresholds:
    """The thresholds beyond which a sample is no reading. They are empirical; widening one keeps more samples."""

    temperature_range_K: tuple[float, float] = (200.0, 1500.0)
    """No exhaust is outside this range."""
    lowest_flow_kg_s: float = -0.03
    """Pitot tubes read slightly below zero at standstill, but not below this."""
    largest_engine_trucks: float = 6
    """No engine's flow is more than this many times a truck's."""
    code_distance_K: float = 60
    """A temperature that equals a usual code is one if it is further than this from its neighbours' line."""
    code_peak_ratio: float = 1.25
    """A flow that equals a usual code is one if it is more than this many times the peak of the other readings."""
    running_peak_share: float = 0.2
    """A negative code is one if its neighbours are above this share of the peak, so that the engine is running."""
    reserved_distance_share: float = 0.15
    """A flow that J1939 reserves is a code if it differs from its neighbours' line by more than this share."""
    glitch_jump_K: float = 150.0
    """The exhaust's temperature does not jump by more than this between two samples."""
    glitch_jump_median_steps: float = 10
    """In a noisy signal, a jump must also be larger than this many times the median change between samples."""
    longest_glitch_s: float = 10.0
    """A stretch between two jumps that lasts this long is taken as real."""
    glitch_sample_time_s: float = 2
    """Logs with a longer sample time are not searched for glitches, since any jump could be real there."""
    glitch_least_samples: int = 5
    """Fewer good samples than this cannot show what is normal."""


_THRESHOLDS = FaultThresholds()


def is_any_of(values: np.ndarray, *codes: float | None) -> np.ndarray:
    """Return a mask of the values that equal any code, also in single precision. None equals nothing."""
    return np.isclose(values[:, None], np.array(codes, dtype=float), rtol=_SINGLE_PRECISION, atol=0).any(
        axis=1
    )


def temperature_faults(time_s: np.ndarray, raw: np.ndarray, kelvin: np.ndarray) -> np.ndarray:
    """Return a mask of the samples that are no readings. `raw` are the numbers as written, and `kelvin` converted.

    A value such as 0 or 999 could be a real temperature, so it is a code only if its neighbours are far from it.
    """
    faults = ~_within(kelvin, *_THRESHOLDS.temperature_range_K)
    suspect = is_any_of(raw, *_TEMPERATURE_CODES) & ~faults
    expected_K = _interpolated_over(time_s, kelvin, faults | suspect)
    faults |= suspect & (np.abs(kelvin - expected_K) > _THRESHOLDS.code_distance_K)
    return faults | _glitches(time_s, kelvin, faults, _THRESHOLDS.glitch_jump_K)


def flow_faults(
    time_s: np.ndarray, raw: np.ndarray, kg_s: np.ndarray, flow_scale: float, truck_kg_s: float
) -> np.ndarray:
    """Return a mask of the samples that are no readings. `raw` are the numbers as written, and `kg_s` converted.

    `truck_kg_s` is a truck's largest flow of this kind. A flow can jump, so a value such as 999 is a code only if
    it is also far outside all other readings.
    """
    highest_kg_s = _THRESHOLDS.largest_engine_trucks * truck_kg_s
    faults = ~_within(flow_scale * kg_s, _THRESHOLDS.lowest_flow_kg_s, highest_kg_s)
    reserved = np.any([_within(kg_s, *band) for band in _J1939_RESERVED_KG_S], axis=0) & ~faults
    suspect = (is_any_of(raw, *_USUAL_CODES) | reserved) & ~faults
    if (trusted_kg_s := kg_s[~(faults | suspect)]).size:
        peak_kg_s = trusted_kg_s.max()
        expected_kg_s = _interpolated_over(time_s, kg_s, faults | suspect)
        is_far_above = kg_s > _THRESHOLDS.code_peak_ratio * peak_kg_s
        is_negative_while_running = (kg_s < 0) & (expected_kg_s > _THRESHOLDS.running_peak_share * peak_kg_s)
        faults |= suspect & (is_far_above | is_negative_while_running)
        faults |= reserved & (np.abs(kg_s - expected_kg_s) > _THRESHOLDS.reserved_distance_share * kg_s)
    return faults | _glitches(time_s, kg_s, faults, truck_kg_s)


def _within(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return (values >= low) & (values <= high)


def _interpolated_over(time_s: np.ndarray, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Replace the marked samples by linear interpolation between the others."""
    return values if mask.all() else np.interp(time_s, time_s[~mask], values[~mask])


def _glitches(time_s: np.ndarray, values: np.ndarray, faults: np.ndarray, least_jump: float) -> np.ndarray:
    """Return a mask of short stretches that are entered and left by a larger jump than an engine can make.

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
