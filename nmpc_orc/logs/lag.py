"""The aftertreatment between engine and evaporator, as one lump of heat capacity."""

import numpy as np

from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.resampling import ExhaustSeries

EXHAUST_HEAT_CAPACITY_J_KG_K = 1080.0


def lagged_temperature(exhaust: ExhaustSeries, options: LogOptions, initial_K: float) -> np.ndarray:
    """T' = (T_engine - T) / tau, with tau fixed or equal to thermal mass / (flow * c_p)."""
    steps = np.diff(exhaust.time_s)
    if options.thermal_lag_s:
        elapsed = steps / options.thermal_lag_s
    else:
        flow = (exhaust.mass_flow_kg_s[:-1] + exhaust.mass_flow_kg_s[1:]) / 2
        elapsed = steps * flow * EXHAUST_HEAT_CAPACITY_J_KG_K / options.thermal_mass_J_K
    # The exact solution over a step, in time constants, for an input that is linear within it.
    ramp = np.divide(-np.expm1(-elapsed), elapsed, out=np.ones_like(elapsed), where=elapsed > 0)
    behind = [initial_K - exhaust.temperature_K[0]]
    for decay, rise in zip(np.exp(-elapsed), ramp * np.diff(exhaust.temperature_K), strict=True):
        behind.append(behind[-1] * decay - rise)
    return exhaust.temperature_K + behind
