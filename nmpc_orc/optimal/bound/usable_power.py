"""How the bound sees a crankshaft coupling: as a usable power that is constant in each collocation element.

This approximation only steers the optimiser. The net power that it reports follows the engine exactly.
"""

import numpy as np

from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.problem.weights import NO_LIMIT
from nmpc_orc.scenarios.playback import ROW_SPACING_S

_LARGEST_TURBINE_POWER = 1.5
"""No turbine makes this multiple of the power scale, so an engine that delivers more restricts nothing."""


def usable_power_edges_s(case: Case) -> np.ndarray:
    """Return the times at which an element should end because the engine's power is low, and changes its slope."""
    if not (crankshaft := case.scenario.crankshaft):
        return np.zeros(0)
    largest_W = _LARGEST_TURBINE_POWER * case.model.power_scale_W
    changes = np.diff(np.minimum(crankshaft.engine_power_W, largest_W)) != 0
    is_corner = (np.append(changes, False) | np.append(False, changes)) & (
        crankshaft.engine_power_W < largest_W
    )
    return np.unique(ROW_SPACING_S * np.round(crankshaft.time_s[is_corner] / ROW_SPACING_S))


def scaled_usable_power(case: Case, edges_s: np.ndarray) -> np.ndarray:
    """Return each element's mean usable power over the power scale, or `NO_LIMIT` where it restricts nothing."""
    count = len(edges_s) - 1
    scale_W = case.model.power_scale_W
    if not (crankshaft := case.scenario.crankshaft):
        return np.full(count, NO_LIMIT)
    surplus_W = crankshaft.surplus(edges_s, np.full(count, _LARGEST_TURBINE_POWER * scale_W)).mean_W
    return np.where(surplus_W > 0, _LARGEST_TURBINE_POWER - surplus_W / scale_W, NO_LIMIT)


def surplus_energy_J(case: Case, edges_s: np.ndarray, turbine_energies_J: np.ndarray) -> float:
    """Return the part of the turbine's energy, given for each element, that the crankshaft cannot use."""
    if not (crankshaft := case.scenario.crankshaft):
        return 0.0
    lengths_s = np.diff(edges_s)
    return float(crankshaft.surplus(edges_s, turbine_energies_J / lengths_s).mean_W @ lengths_s)
