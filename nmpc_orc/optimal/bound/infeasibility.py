"""Reading from a solution's slacks when, and at which limit, a problem is infeasible."""

from typing import NamedTuple

import numpy as np

from nmpc_orc.optimal.bound.transcription import Guess, Solution
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.steady import best_steady_state
from nmpc_orc.plant.components.evaporator import LOW_PRESSURE, SUPERHEAT
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.plant.signals import Exhaust

_TOLERATED = 0.9  # of the scoring's tolerance
_TOLERATED_WARMING_K = 0.02
_NEAR_MIN_PRESSURE = 1.05
_TAIL_S = 12.0  # a window ends by spending its last heat, which lifts the pressure for about this long


class Shortfall(NamedTuple):
    time_s: float
    limit: str


def first_shortfall(case: Case, solution: Solution) -> Shortfall | None:
    ends, limits = solution.edges_s[1:], case.model.plant.limits
    pressure = case.model.layout.State(*solution.guess.at(ends).states.T).pressure_Pa
    broken = {label: (excess > _TOLERATED) & (ends > GRACE_S) for label, excess in solution.excesses.items()}
    found = [Shortfall(float(ends[rows][0]), label) for label, rows in broken.items() if rows.any()]
    if (starved := np.flatnonzero(borrowed_warming_K(solution) > _TOLERATED_WARMING_K)).size:
        also = (
            f" and {LOW_PRESSURE.label}"
            if pressure[starved[0]] < _NEAR_MIN_PRESSURE * limits.min_pressure_Pa
            else ""
        )
        found.append(Shortfall(float(ends[starved[0]]), SUPERHEAT.label + also))
    if not found:
        return None
    # Limits that conflict give way together, and the first to do so need not be the cause.
    first_s = min(found).time_s
    return Shortfall(
        first_s, " and ".join(one.limit for one in sorted(found) if one.time_s <= first_s + GRACE_S)
    )


def borrowed_warming_K(solution: Solution) -> np.ndarray:
    """By how much missing heat has warmed the wall at the end of each element."""
    return np.cumsum(solution.missing_heat_K_s * np.diff(solution.edges_s))


def starvation(case: Case, reached: Guess, until_s: float) -> Shortfall | None:
    """Whether a trajectory ends with its stored heat spent, and the exhaust too weak for any steady state.

    Beyond that point the problem is so far from convex that IPOPT may give no slacks to read.
    """
    end_s = float(reached.times_s[-1])
    last = case.model.layout.State(*reached.states[reached.times_s >= end_s - _TAIL_S].T)
    if last.pressure_Pa.min() > _NEAR_MIN_PRESSURE * case.model.plant.limits.min_pressure_Pa:
        return None
    ahead = Exhaust(*np.mean(case.scenario.exhaust_at(np.linspace(end_s, until_s)), axis=1))
    if best_steady_state(case.model.uncooled, ahead):
        return None
    return Shortfall(end_s, f"{SUPERHEAT.label} and {LOW_PRESSURE.label}")
