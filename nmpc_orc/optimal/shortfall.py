"""Reading from a solution's slacks when, and at which limit, a problem is infeasible."""

from typing import NamedTuple

import numpy as np

from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.path_limits import GRACE_S, HIGH_PRESSURE, LOW_PRESSURE, POWER, SUPERHEAT, TEMPERATURE
from nmpc_orc.optimal.transcription import Solution

_TOLERATED_SLACK = 0.045  # just inside the scoring's tolerance, which is 0.05 on the slacks' scale
_TOLERATED_WARMING_K = 0.02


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
    if (
        starved := np.flatnonzero(
            np.cumsum(slacks.missing_heat * np.diff(solution.edges_s)) > _TOLERATED_WARMING_K
        )
    ).size:
        also = f" and {LOW_PRESSURE.label}" if pressure[starved[0]] < 1.05 * limits.min_pressure_Pa else ""
        found.append(Shortfall(float(ends[starved[0]]), SUPERHEAT.label + also))
    return min(found, default=None)
