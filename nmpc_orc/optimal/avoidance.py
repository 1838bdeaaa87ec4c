"""The optimal control problems that decide whether a run's violation could have been avoided (docs/scoring.md).

A violation is unavoidable only if no inputs could have kept that constraint up to the time when the run broke it. Each
problem here is a question of feasibility, and a solution that the simulator confirms is the proof of a "yes".
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.violations import is_beyond
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.scenarios.forecast import Preview
from nmpc_orc.scenarios.playback import ROW_SPACING_S
from nmpc_orc.scenarios.scenario import TIMED_LIMITS, Window
from nmpc_orc.scenarios.trajectory import Trajectory

_LONGEST_SAMPLE_S = 2.0
"""The inputs may change at least this often, so that a slow controller is not judged by its own sample time."""
_AFTERMATH_S = 20.0
"""The plant's own constraints must hold for this long after a timed limit, so that it is not met at their cost."""


def is_known_at_start(case: Case, limit: PathLimit) -> bool:
    """Return whether a controller knows this constraint's levels without first having to see them fall."""
    return limit.level is not None or case.limits_announced


def questions(
    case: Case, limit: PathLimit, run: Trajectory, sample_time_s: float, minimal: bool = False
) -> Iterator[Problem]:
    """Yield the problems of which any one, if it has a solution, shows that the violation was avoidable.

    The usual ones ask for inputs that a user would want to see: they keep all of the plant's constraints, and a timed
    limit until it ends. The `minimal` ones ask no more than the rule does, so only they can show that it was
    unavoidable.
    """
    scored = Problem(case, sample_time_s=min(sample_time_s, _LONGEST_SAMPLE_S), has_grace_periods=True)
    broken_s = _times_beyond_s(case, limit, run)
    if limit.level is None:
        yield from _about_timed_limit(scored, limit, run, broken_s, minimal)
        return
    others = tuple(other.name for other in case.model.layout.path_limits if other.level and other != limit)
    problem = _until(scored, broken_s[0] + ROW_SPACING_S, limit, ())
    yield dataclasses.replace(problem, waived=others if minimal else ())


def _about_timed_limit(
    scored: Problem, limit: PathLimit, run: Trajectory, broken_s: np.ndarray, minimal: bool
) -> Iterator[Problem]:
    """Yield one problem for each period of constant level in which the run broke a power or cooling limit.

    Each starts from the run's own state when the limit became known. A run that met the limit and then exceeded it
    again gets a second problem, which starts from where it had met it.
    """
    case = scored.case
    time_s = run["time_s"]
    safety_limits = [other for other in case.model.layout.path_limits if other.level]
    unsafe_s = np.concatenate([_times_beyond_s(case, other, run) for other in safety_limits])

    def question(begin_s: float, end_s: float, level_W: float, known_s: float, breach_s: float) -> Problem:
        """Ask whether the level can be kept from `begin_s` on, by inputs that take over from the run at `known_s`."""
        end_s = min(end_s, breach_s + ROW_SPACING_S) if minimal else end_s
        safe_until_s = _on_grid(scored, end_s) + _AFTERMATH_S
        if minimal:  # The run itself must have shown that the plant can be kept safe for so long.
            shown_s = min(unsafe_s[unsafe_s >= end_s], default=time_s[-1])
            safe_until_s = max(end_s, min(safe_until_s, shown_s - ROW_SPACING_S))
        problem = _until(scored, safe_until_s, limit, (begin_s, end_s, level_W))
        return dataclasses.replace(problem, past=run.until(known_s) if known_s else None)

    for begin_s, end_s, level_W in _periods(scored, limit):
        last_s = end_s if end_s < case.scenario.duration_s else math.inf
        inside_s = time_s[(time_s >= begin_s - 1e-6) & (time_s < last_s - 1e-6)]
        if not (late_s := np.intersect1d(inside_s, broken_s)).size:
            continue
        yield question(begin_s, end_s, level_W, _first_chance_s(scored, limit, begin_s), late_s[0])
        kept_s = np.setdiff1d(inside_s[inside_s > late_s[0]], late_s)
        if kept_s.size and (again_s := _on_grid(scored, kept_s[0])) < late_s[-1]:
            yield question(again_s, end_s, level_W, again_s, late_s[late_s > again_s][0])


def _times_beyond_s(case: Case, limit: PathLimit, run: Trajectory) -> np.ndarray:
    return run["time_s"][is_beyond(limit, run, case.model.plant, case.limits_announced)]


def _periods(scored: Problem, limit: PathLimit) -> Iterator[tuple[float, float, float]]:
    """Return the start, the end and the level of each period in which a timed limit's binding level is constant."""
    edges_s = np.union1d(scored.level_edges_s, scored.case.scenario.duration_s)
    levels_W = scored.level(limit, edges_s + 1e-6)
    changes = np.append(True, levels_W[1:] != levels_W[:-1]) | (edges_s == edges_s[-1])
    changes_s = edges_s[changes].tolist()
    return zip(changes_s, changes_s[1:], levels_W[changes].tolist(), strict=False)


def _first_chance_s(scored: Problem, limit: PathLimit, binds_s: float) -> float:
    """Return the time at which a command that answers the limit could first take effect."""
    case = scored.case
    falls_s = case.scenario.limit_falls_s(limit)
    if case.limits_announced or not (earlier_s := falls_s[falls_s <= binds_s - limit.grace_s + 1e-6]).size:
        return 0.0
    return _on_grid(scored, earlier_s[-1]) + case.conditions.computing_delay * scored.sample_time_s


def _on_grid(scored: Problem, time_s: float) -> float:
    """Round a time up to the next sample."""
    return math.ceil(time_s / scored.sample_time_s - 1e-6) * scored.sample_time_s


def _until(scored: Problem, end_s: float, limit: PathLimit, period: tuple[float, ...]) -> Problem:
    """Return the problem up to `end_s`, with foresight and tolerances. Of the timed limits, only `period` holds."""
    scenario = scored.case.scenario.during(Window(0.0, min(end_s, scored.case.scenario.duration_s)))
    scenario = scenario.with_limits(lambda kind: [TIMED_LIMITS[kind](*period)] if kind == limit else [])
    case = dataclasses.replace(scored.case, scenario=scenario, preview=Preview.PERFECT)
    return dataclasses.replace(scored, case=case, tolerant=True)
