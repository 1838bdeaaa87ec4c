"""Claims about the base case with more exhaust, hotter exhaust or a longer limit. None was used in a fit."""

import numpy as np

from nmpc_orc.results.paper import BASE, HIGH_FLOW, HOTTER, Role
from nmpc_orc.studies.paper.evidence import Evidence, Finding, claim, percent
from nmpc_orc.studies.paper.measures import Span, bypass_span
from nmpc_orc.studies.paper.problems import HOTTER_BY_K

# The possible causes if a claim does not hold.
_STORAGE = "How soon the wall is full depends on its conductances, which are assumed."
_NO_NEED = (
    "Once the outlet is at its limit, FSH can also pump more and shed the extra power by turbine speed. "
    "The assumed turbine map leaves room for that."
)


@claim(Role.PREDICTED, "With 5 % more exhaust, FSH avoids less", (0.45, "45 %"), "within 4 points", _STORAGE)
def avoided_loss_high_flow(evidence: Evidence) -> Finding:
    avoided = evidence.avoided_loss(HIGH_FLOW)
    return Finding(avoided, abs(avoided - 0.45) <= 0.04, percent(avoided))


@claim(Role.PREDICTED, "With 5 % more, FSH starts to bypass", (300.0, "near 300 s"), "within 30 s", _NO_NEED)
def high_flow_bypass_start(evidence: Evidence) -> Finding:
    if (span := _late_bypass(evidence)) is None:
        return Finding(None, False, "never")
    return Finding(span[0], abs(span[0] - 300) <= 30, f"at {span[0]:.0f} s")


@claim(
    Role.PREDICTED,
    "With 5 % more, FSH stops bypassing early",
    (400.0, "before 400 s"),
    "before 400 s",
    "It needs no bypass, or the outlet answers the valve too quickly to stop early.",
)
def high_flow_bypass_end(evidence: Evidence) -> Finding:
    if (span := _late_bypass(evidence)) is None:
        return Finding(None, False, "never starts")
    return Finding(span[1], span[1] < evidence.limit_end_s, f"at {span[1]:.0f} s")


@claim(
    Role.PREDICTED, "A longer limit shrinks the advantage", (True, "yes"), "at each step of the map", _STORAGE
)
def longer_limit(evidence: Evidence) -> Finding:
    avoided = [evidence.avoided_loss(name) for name in _base_and_longer(evidence)]
    shrinks = bool((np.diff(avoided) < 0).all())
    return Finding(shrinks, shrinks, " to ".join(map(percent, (avoided[0], avoided[-1]))))


@claim(
    Role.PREDICTED,
    "Hotter exhaust shrinks the advantage",
    (True, "yes"),
    f"at {HOTTER_BY_K:g} K more",
    _STORAGE,
)
def hotter_exhaust(evidence: Evidence) -> Finding:
    usual, hotter = (evidence.avoided_loss(name) for name in (_base_and_longer(evidence)[0], HOTTER))
    return Finding(hotter < usual, hotter < usual, f"{percent(usual)} to {percent(hotter)}")


def _late_bypass(evidence: Evidence) -> Span | None:
    """The period in which FSH bypasses with more exhaust, leaving out the limit's first 20 s.

    A brief bypass there only helps power down to the limit, and is not what the paper describes.
    """
    return bypass_span(evidence.trajectory(HIGH_FLOW), after_s=evidence.limit_start_s + 20)


def _base_and_longer(evidence: Evidence) -> list[str]:
    """The map's cases at the base case's level, from its duration up."""
    [limit] = evidence.study.settings["scenarios"][BASE]["definition"]["power_limits"]
    points = sorted((case.map_point, name) for name, case in evidence.cases.items() if case.map_point)
    return [
        name
        for (duration_s, level), name in points
        if level == limit["fraction_of_steady"] and duration_s >= limit["end_s"] - limit["start_s"]
    ]
