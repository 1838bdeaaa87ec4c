"""Reading from a solution's slacks when, and at which limit, a problem is infeasible."""

from typing import NamedTuple

import numpy as np

from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.path_limits import GRACE_S, HIGH_PRESSURE, LOW_PRESSURE, POWER, SUPERHEAT, TEMPERATURE
from nmpc_orc.optimal.steady import best_steady_state
from nmpc_orc.optimal.transcription import Guess, Solution
from nmpc_orc.plant.variables import Exhaust

_TOLERATED_SLACK = 0.045  # just inside the scoring's tolerance, which is 0.05 on the slacks' scale
_TOLERATED_WARMING_K = 0.02
_NEAR_MIN_PRESSURE = 1.05


class Shortfall(NamedTuple):
    time_s: float
    limit: str


def first_shortfall(case: Case, solution: Solution) -> Shortfall | None:
    slacks, ends, limits = solution.slacks, solution.edges_s[1:], case.model.plant.limits
    pressure = solution.guess.at(ends).states[:, 0]
    low = pressure < (limits.min_pressure_Pa + limits.max_pressure_Pa) / 2
    by_limit = {
        SUPERHEAT.label: slacks.superheat,
        TEMPERATURE.label: slacks.outlet_temperature,
        LOW_PRESSURE.label: slacks.pressure * low,
        HIGH_PRESSURE.label: slacks.pressure * ~low,
        POWER.label: slacks.power,
        "superheat inside the MSH band": slacks.band,
    }
    broken = {label: (slack > _TOLERATED_SLACK) & (ends > GRACE_S) for label, slack in by_limit.items()}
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
    """By how much `missing_heat` has warmed the wall at the end of each element."""
    return np.cumsum(solution.slacks.missing_heat * np.diff(solution.edges_s))


def starvation(case: Case, reached: Guess, until_s: float) -> Shortfall | None:
    """Whether a trajectory ends with its stored heat spent, and the exhaust too weak for any steady state.

    Beyond that point the problem is so far from convex that IPOPT may give no slacks to read.
    """
    end_s, pressure = float(reached.times_s[-1]), reached.states[-1, 0]
    if pressure > _NEAR_MIN_PRESSURE * case.model.plant.limits.min_pressure_Pa:
        return None
    ahead = Exhaust(*np.mean(case.scenario.exhaust_at(np.linspace(end_s, until_s)), axis=1))
    if best_steady_state(case.model, ahead):
        return None
    return Shortfall(end_s, f"{SUPERHEAT.label} and {LOW_PRESSURE.label}")
