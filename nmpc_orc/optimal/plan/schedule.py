"""The turbine's on/off schedule: its modes, the switches between them, and the cheapest sequence."""

from enum import IntEnum

import numpy as np

from nmpc_orc.numerics.dynamic_programming import cheapest_modes


class TurbineMode(IntEnum):
    STAND_BY = 0
    ENGAGING = 1
    """The first sample after a stand-by, in which the protection's thresholds for engaging must be met."""
    ENGAGED = 2


_SUCCESSORS = {
    TurbineMode.STAND_BY: (TurbineMode.STAND_BY, TurbineMode.ENGAGING),
    TurbineMode.ENGAGING: (TurbineMode.STAND_BY, TurbineMode.ENGAGED),
    TurbineMode.ENGAGED: (TurbineMode.STAND_BY, TurbineMode.ENGAGED),
}


def cheapest_schedule(costs: np.ndarray, starts_engaged: bool) -> tuple[np.ndarray, float]:
    """Return the best mode for each sample, and the total cost. `costs` is indexed by [sample, mode]."""
    is_allowed = [[after in _SUCCESSORS[before] for after in TurbineMode] for before in TurbineMode]
    initial_mode = TurbineMode.ENGAGED if starts_engaged else TurbineMode.STAND_BY
    return cheapest_modes(costs, np.where(is_allowed, 0.0, np.inf), initial_mode)


def modes_of(is_engaged: np.ndarray, starts_engaged: bool) -> np.ndarray:
    """Return the schedule in which the turbine is engaged in these samples."""
    was_engaged = np.append(starts_engaged, is_engaged[:-1])
    return np.where(
        is_engaged, np.where(was_engaged, TurbineMode.ENGAGED, TurbineMode.ENGAGING), TurbineMode.STAND_BY
    )
