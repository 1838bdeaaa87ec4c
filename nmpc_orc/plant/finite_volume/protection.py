"""Turbine protection: when the vapour goes round the turbine, and when it returns."""

import casadi as ca
import numpy as np

from nmpc_orc.plant.finite_volume.state import ENGAGED, TRIPS
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.variables import Outputs

SWITCH = "the turbine's protection switched"

# Floors under the thresholds, however low a plant file sets their superheat.
_TRIP_QUALITY = 1.001
_ENGAGE_QUALITY = 1.003


def switch_margin(plant: Plant, engaged: Expr, outputs: Outputs, outlet_quality: Expr) -> Expr:
    """How far an engaged turbine is from its trip, or another from engaging, on a scale of about 1."""
    protection = plant.protection
    superheat = outputs.superheat_K / plant.limits.min_superheat_K
    pressure = outputs.pressure_Pa / plant.limits.min_pressure_Pa
    to_trip = ca.vertcat(
        superheat - protection.trip_superheat,
        pressure - protection.trip_pressure,
        outlet_quality - _TRIP_QUALITY,
    )
    to_engage = ca.vertcat(
        protection.engage_superheat - superheat,
        protection.engage_pressure - pressure,
        _ENGAGE_QUALITY - outlet_quality,
    )
    return ca.if_else(engaged > 0.5, ca.mmin(to_trip), ca.mmax(to_engage))


def switched(state: np.ndarray) -> np.ndarray:
    """The state after the protection has acted. Disengaging counts as a trip."""
    state = state.copy()
    state[TRIPS] += state[ENGAGED]
    state[ENGAGED] = 1 - state[ENGAGED]
    return state


def disengaged(state: np.ndarray) -> np.ndarray:
    """The state with the turbine taken out on purpose, which is no trip."""
    state = np.array(state, dtype=float)
    state[ENGAGED] = 0
    return state
