"""Finding out whether a run lost its superheat because it started on the constraint.

A slow plant needs some time to build a margin of superheat, and an early fall of the exhaust can come first. The test
is an experiment: the beginning of the run is repeated, and nothing is changed but the initial state.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.steady import optimal_steady_state
from nmpc_orc.plant.components.evaporator import SUPERHEAT
from nmpc_orc.scenarios.scenario import Window

Scores = Mapping[str, Any]
"""The result of `scores.loop_scores`."""

_MARGINS_K = (10.0, 25.0)
"""The margins of the start that are tried, in turn. A run that already has the first is not examined."""
_LATEST_LOSS_S = 60.0
"""A later loss is not examined, since even the slowest shipped plant has built its margin by then."""
_AFTERMATH_S = 20.0
"""The repeated run must keep the superheat for this long beyond the loss and any trip, and not just put it off."""


def start_as_cause(case: Case, scores: Scores, run: Callable[[Case], Scores]) -> str | None:
    """Return a sentence that names the start as the cause of an early loss of superheat, if a second run shows that.

    `run` runs the same controller on another case.
    """
    lost_s = _lost_at_s(scores)
    if not case.start or case.conditions.start_margin_K >= _MARGINS_K[0] or lost_s > _LATEST_LOSS_S:
        return None
    end_s = min((scores["tripped_at_s"] or lost_s) + _AFTERMATH_S, case.scenario.duration_s)
    beginning = dataclasses.replace(case, scenario=case.scenario.during(Window(0.0, end_s)), windows=())
    spare_K = max(case.start.outputs.superheat_K - case.model.plant.limits.min_superheat_K, 0)
    for margin_K in _MARGINS_K:
        start = optimal_steady_state(case.model, case.start.exhaust, margin_K, case.start.surroundings)
        if start and _lost_at_s(run(dataclasses.replace(beginning, start=start))) > end_s:
            return (
                f"The start is the cause: it has {spare_K:.1f} K of superheat to spare. With conditions.start_margin_K "
                f"= {margin_K:g}, the same controller kept the superheat in a second run of the first {end_s:.0f} s."
            )
    return None


def _lost_at_s(scores: Scores) -> float:
    """Return when the run violated the minimum superheat or tripped, or infinity if it did neither."""
    times_s = scores["violations"][SUPERHEAT.name]["infeasible_at_s"], scores["tripped_at_s"]
    return min((time_s for time_s in times_s if time_s is not None), default=math.inf)
