"""The aftertreatment between the engine and the evaporator, as a first-order lag of the exhaust's temperature.

    dT/dt = (T_engine - T) / tau

T_engine is the logged temperature, and T that behind the aftertreatment. The time constant tau is either fixed, or
C / (m c_p) for a lumped heat capacity C, the mass flow m and the exhaust's specific heat capacity c_p.

The equation is discretised with a first-order hold, which is exact if T_engine is linear and tau constant within
each step. With the difference e = T - T_engine and the step's length h in time constants,

    e[k+1] = exp(-h) e[k] - (1 - exp(-h)) / h * (T_engine[k+1] - T_engine[k])
"""

import numpy as np

from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.resampling import ExhaustSeries

EXHAUST_HEAT_CAPACITY_J_KG_K = 1080.0
"""The exhaust's specific heat capacity c_p, which is taken to be constant here."""


def lagged_temperature(exhaust: ExhaustSeries, options: LogOptions, initial_K: float) -> np.ndarray:
    """Return the temperature behind the aftertreatment at each of the exhaust's times, starting from `initial_K`."""
    steps_s = np.diff(exhaust.time_s)
    if options.thermal_lag_s:
        time_constants = steps_s / options.thermal_lag_s
    else:
        mean_flow_kg_s = (exhaust.mass_flow_kg_s[:-1] + exhaust.mass_flow_kg_s[1:]) / 2
        time_constants = steps_s * mean_flow_kg_s * EXHAUST_HEAT_CAPACITY_J_KG_K / options.thermal_mass_J_K
    # (1 - exp(-h)) / h tends to 1 as h tends to 0, which it does without flow.
    ramp_gains = np.divide(
        -np.expm1(-time_constants), time_constants, out=np.ones_like(time_constants), where=time_constants > 0
    )
    ramp_terms_K = ramp_gains * np.diff(exhaust.temperature_K)
    differences_K = [initial_K - exhaust.temperature_K[0]]
    for decay, ramp_term_K in zip(np.exp(-time_constants), ramp_terms_K, strict=True):
        differences_K.append(differences_K[-1] * decay - ramp_term_K)
    return exhaust.temperature_K + differences_K
