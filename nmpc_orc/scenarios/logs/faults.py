"""Telling a sensor's error codes and glitches from its readings."""

import numpy as np

from nmpc_orc.scenarios.logs.timeline import typical_step

TEMPERATURE_RANGE_K = (200.0, 1500.0)
FLOW_RANGE_KG_S = (-0.03, 5.0)  # pitot tubes read slightly below zero at standstill

# Rows of nines, the ends of integer ranges, and what J1939's ends scale to in kg/h and degC.
_CODES = (-1, -9.99, -99, -99.9, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 255, 32767, 65535)
_FLOW_CODES = (*_CODES, 3276.75, 3276.7, 6553.5, 13107)
_TEMPERATURE_CODES = (*_CODES, 0, -40)


def temperature_faults(time_s: np.ndarray, raw: np.ndarray, kelvin: np.ndarray) -> np.ndarray:
    """Which samples are no readings. A value such as 0 or 999 is one only if its neighbours are far off."""
    faults = ~_within(kelvin, TEMPERATURE_RANGE_K)
    suspect = np.isin(raw, _TEMPERATURE_CODES) & ~faults
    faults |= suspect & (np.abs(kelvin - _bridged(time_s, kelvin, faults | suspect)) > 60)
    return faults | _spikes(time_s, kelvin, faults, 150.0)


def flow_faults(time_s: np.ndarray, raw: np.ndarray, kg_s: np.ndarray) -> np.ndarray:
    """Flow can jump, so a value such as 999 is a code only if it is also far outside all other readings."""
    faults = ~_within(kg_s, FLOW_RANGE_KG_S)
    suspect = np.isin(raw, _FLOW_CODES) & ~faults
    if (others := kg_s[~(faults | suspect)]).size:
        amid_flow = _bridged(time_s, kg_s, faults | suspect) > 0.2 * others.max()
        faults |= suspect & ((kg_s > 1.25 * others.max()) | ((kg_s < 0) & amid_flow))
    return faults | _spikes(time_s, kg_s, faults, 1.0)


def _within(values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    return (values >= bounds[0]) & (values <= bounds[1])


def _bridged(time_s: np.ndarray, values: np.ndarray, without: np.ndarray) -> np.ndarray:
    return values if without.all() else np.interp(time_s, time_s[~without], values[~without])


def _spikes(time_s: np.ndarray, values: np.ndarray, faults: np.ndarray, jump: float) -> np.ndarray:
    """Single samples that leave both neighbours by more than any exhaust can within two seconds."""
    spikes = np.zeros(len(values), bool)
    good = values[~faults]
    if len(good) >= 5 and typical_step(time_s[~faults]) <= 2:
        median = np.pad(np.median([good[:-2], good[1:-1], good[2:]], axis=0), 1, mode="edge")
        spikes[~faults] = np.abs(good - median) > max(jump, 10 * np.median(np.abs(np.diff(good))))
    return spikes
