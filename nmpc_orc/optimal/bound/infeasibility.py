"""Reading from a solution's slacks when, and at which constraint, a problem is infeasible."""

from typing import NamedTuple

import numpy as np

from nmpc_orc.optimal.bound.transcription import Guess, Solution
from nmpc_orc.optimal.bound.tuning import TUNING
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.steady import best_steady_state
from nmpc_orc.plant.components.evaporator import LOW_PRESSURE, SUPERHEAT
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.plant.signals import Exhaust


class Infeasibility(NamedTuple):
    """The time at which the best inputs found first violate a constraint."""

    time_s: float
    constraints: str
    """The labels of the constraints that are violated then, for a message."""


def first_infeasibility(case: Case, solution: Solution) -> Infeasibility | None:
    """Return where a solution first violates a constraint or relies on missing heat, or None if it does neither."""
    ends_s = solution.edges_s[1:]
    found = []
    for label, excess in solution.excesses.items():
        is_violated = (excess > TUNING.violated_tolerance_share) & (ends_s > GRACE_S)
        if is_violated.any():
            found.append(Infeasibility(float(ends_s[is_violated][0]), label))
    # Without the missing heat, the evaporator would have flooded.
    if (heated := np.flatnonzero(missing_heat_K(solution) > TUNING.max_missing_heat_K)).size:
        pressure_Pa = case.model.layout.State(*solution.guess.at(ends_s).states.T).pressure_Pa[heated[0]]
        also = f" and {LOW_PRESSURE.label}" if pressure_Pa < _near_min_pressure_Pa(case) else ""
        found.append(Infeasibility(float(ends_s[heated[0]]), SUPERHEAT.label + also))
    if not found:
        return None
    # Constraints that conflict give way together, and the first to do so need not be the cause.
    first_s = min(found).time_s
    together = [labels for time_s, labels in sorted(found) if time_s <= first_s + GRACE_S]
    return Infeasibility(first_s, " and ".join(together))


def missing_heat_K(solution: Solution) -> np.ndarray:
    """Return by how much the missing heat has warmed the wall at the end of each element."""
    return np.cumsum(solution.missing_heat_K_s * np.diff(solution.edges_s))


def lack_of_heat(case: Case, reached: Guess, until_s: float) -> Infeasibility | None:
    """Return an infeasibility if a trajectory ends with its stored heat spent, and with too weak an exhaust ahead.

    The exhaust is too weak if its mean up to `until_s` allows no steady state. Beyond such a point the problem is so
    far from convex that IPOPT may give no slacks to read.
    """
    end_s = float(reached.times_s[-1])
    tail = case.model.layout.State(*reached.states[reached.times_s >= end_s - TUNING.window_tail_s].T)
    if tail.pressure_Pa.min() > _near_min_pressure_Pa(case):
        return None
    ahead = Exhaust(*np.mean(case.scenario.exhaust_at(np.linspace(end_s, until_s)), axis=1))
    if best_steady_state(case.model.without_surroundings or case.model, ahead):
        return None
    return Infeasibility(end_s, f"{SUPERHEAT.label} and {LOW_PRESSURE.label}")


def _near_min_pressure_Pa(case: Case) -> float:
    return TUNING.near_min_pressure * case.model.plant.limits.min_pressure_Pa
