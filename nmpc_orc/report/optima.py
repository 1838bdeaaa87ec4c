"""The sentences of a verdict on the optima that runs are measured against: bounds, plans and references."""

from collections.abc import Iterator

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.plant.simulators import SIMULATORS
from nmpc_orc.report.naming import (
    counted,
    listed,
)
from nmpc_orc.report.tables.table import rounded, watts
from nmpc_orc.results.study import Study

_MAX_PLANS = 20
"""The most plans that get a sentence each."""


def unsolved_text(name: str, optimum: Optimum) -> str:
    """Say why an optimum is missing, and what is known in its place. `name` is the subject of the sentence."""
    state = "is infeasible" if optimum.status == "infeasible" else "could not be computed"
    text = [f"{name} {state}.", optimum.message]
    if optimum.net_power_W is not None:
        text.append(f"The best known plan, which is no bound, makes {watts(optimum.net_power_W)} W.")
    if optimum.problem_files:
        text.append(f"For a bug report, the problem is kept in {listed(optimum.problem_files)}.")
    return " ".join(filter(None, text))


def optima_verdict(study: Study) -> Iterator[str]:
    """Yield sentences on the bounds, on any simulator that has no bound, and on the best known plans."""
    yield from _bounds(study)
    unbounded = [
        scenario["simulator"]
        for scenario in study.settings.get("scenarios", {}).values()
        if "own_plant" in scenario or not SIMULATORS[scenario["simulator"]].has_bound
    ]
    if unbounded:
        yield _without_bound(study, unbounded[0])
    elif not study.bounds:
        yield "No bound was computed."
    for name, plan in list(study.plans.items())[:_MAX_PLANS]:
        subject = "The best known plan for " + (name if len(study.plans) > 1 else "the whole drive")
        if plan.net_power_W is None:
            yield unsolved_text(subject, plan)
        else:
            yield f"{subject}, with foresight, makes {watts(plan.net_power_W)} W. {plan.message or ''}".strip()


def _bounds(study: Study) -> Iterator[str]:
    """State the bounds of a single scenario, or count the scenarios that have a bound."""
    scenarios = study.settings.get("scenarios", {})
    bound = study.bound if len(scenarios) == 1 else None
    if bound:
        if bound.bound_W is None:
            yield ("There is no bound. " if study.runs else "") + unsolved_text(
                "The foresight problem", bound
            )
        else:
            name = "bound, the best found with full foresight," if study.runs else f"{bound.policy} optimum"
            yield f"The {name} is {watts(bound.net_power_W)} W of net power. {bound.message or ''}".strip()
        for name, other in study.bounds.items():
            if other is not bound and other.bound_W is not None:
                yield f"That of {name}, whose grace periods differ, is {watts(other.bound_W)} W."
    elif study.bounds:
        solved = sum(study.bounds[name].bound_W is not None for name in scenarios if name in study.bounds)
        yield f"{solved} of {counted(len(scenarios), 'scenario')} {'has' if solved == 1 else 'have'} a bound."


def _without_bound(study: Study, simulator: str) -> str:
    """Say that a simulator, or a user's plant, has no bound, and how much of the drive the references cover."""
    name = f"The {simulator} simulator" if simulator in SIMULATORS else f"The plant {simulator}"
    solved = [
        reference
        for references in study.references.values()
        for reference in references
        if reference.net_power_W is not None
    ]
    if not solved:
        return f"{name} has no bound."
    covered_s = sum((reference.end_s or 0) - reference.start_s for reference in solved)
    return (
        f"{name} has no bound. The optimum on {counted(len(solved), 'window')} with enough heat "
        f"({rounded(covered_s)} s) is a reference only."
    )
