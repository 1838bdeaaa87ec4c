"""Telling a sensor's error codes and glitches from what an engine can give."""

import numpy as np

from nmpc_orc.logs.timeline import typical_step

TEMPERATURE_RANGE_K = (200.0, 1500.0)
TRUCK_EXHAUST_KG_S, TRUCK_FUEL_KG_S = 0.85, 0.06
"""A little more than the largest truck engine passes and burns."""
_LARGEST_ENGINE = 6  # times that
_LOWEST_FLOW_KG_S = -0.03  # pitot tubes read slightly below zero at standstill
_LONGEST_GLITCH_S = 10.0

# Rows of nines, and the ends of integer ranges.
_CODES = (-1, -9.99, -99, -99.9, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 255, 32767, 65535)
# J1939 reserves every 16-bit value from 0xFB00. Here at its resolutions of flow, and widened for rounding.
_RESERVED_KG_S = np.outer([0.05, 0.1, 0.2], [0.99 * 0xFB00, 1.01 * 0xFFFF]) / 3600


def equals(values: np.ndarray, *codes: float | None) -> np.ndarray:
    """Also if they were stored in single precision."""
    return np.isclose(values[:, None], np.array(codes, dtype=float), rtol=2e-7, atol=0).any(axis=1)


def temperature_faults(time_s: np.ndarray, raw: np.ndarray, kelvin: np.ndarray) -> np.ndarray:
    """Which samples are no readings. A value such as 0 or 999 is one only if its neighbours are far off."""
    faults = ~_within(kelvin, *TEMPERATURE_RANGE_K)
    suspect = equals(raw, *_CODES, 0, -40) & ~faults
    faults |= suspect & (np.abs(kelvin - _bridged(time_s, kelvin, faults | suspect)) > 60)
    return faults | _glitches(time_s, kelvin, faults, 150.0)


def flow_faults(
    time_s: np.ndarray, raw: np.ndarray, kg_s: np.ndarray, scale: float, truck_kg_s: float
) -> np.ndarray:
    """Flow can jump, so a value such as 999 is a code only if it is also far outside all other readings."""
    faults = ~_within(scale * kg_s, _LOWEST_FLOW_KG_S, _LARGEST_ENGINE * truck_kg_s)
    reserved = np.any([_within(kg_s, *band) for band in _RESERVED_KG_S], axis=0) & ~faults
    suspect = (equals(raw, *_CODES) | reserved) & ~faults
    if (others := kg_s[~(faults | suspect)]).size:
        around = _bridged(time_s, kg_s, faults | suspect)
        faults |= suspect & ((kg_s > 1.25 * others.max()) | ((kg_s < 0) & (around > 0.2 * others.max())))
        faults |= reserved & (np.abs(kg_s - around) > 0.15 * kg_s)
    return faults | _glitches(time_s, kg_s, faults, truck_kg_s)


def _within(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return (values >= low) & (values <= high)


def _bridged(time_s: np.ndarray, values: np.ndarray, without: np.ndarray) -> np.ndarray:
    return values if without.all() else np.interp(time_s, time_s[~without], values[~without])


def _glitches(time_s: np.ndarray, values: np.ndarray, faults: np.ndarray, jump: float) -> np.ndarray:
    """Short stretches that are entered and left by a larger jump than any engine makes within two seconds."""
    glitches, time_s, good = np.zeros(len(values), bool), time_s[~faults], values[~faults]
    if len(good) >= 5 and typical_step(time_s) <= 2:
        jump, steps = max(jump, 10 * np.median(np.abs(np.diff(good)))), np.abs(np.diff(good, prepend=good[0]))
        stretch = np.cumsum(steps > jump)
        lengths_s = np.bincount(stretch)[stretch] * typical_step(time_s)
        is_short = lengths_s < min(_LONGEST_GLITCH_S, lengths_s.max())
        glitches[~faults] = is_short & (np.abs(good - _bridged(time_s, good, is_short)) > jump / 2)
    return glitches
