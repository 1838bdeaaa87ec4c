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
    state = "is infeasible" if optimum.status == "infeasible" else "could not be computed"
    text = [f"{name} {state}.", optimum.message]
    if optimum.net_power_W is not None:
        text.append(f"The best known plan, which is no bound, makes {watts(optimum.net_power_W)} W.")
    if optimum.problem_files:
        text.append(f"For a bug report, the problem is kept in {listed(optimum.problem_files)}.")
    return " ".join(filter(None, text))


def optima_verdict(study: Study) -> Iterator[str]:
    scenarios = study.settings.get("scenarios", {})
    if bound := study.bound if len(scenarios) == 1 else None:
        if bound.bound_W is None:
            yield ("There is no bound. " if study.runs else "") + unsolved_text(
                "The foresight problem", bound
            )
        else:
            name = "bound, the best found with full foresight," if study.runs else f"{bound.policy} optimum"
            yield f"The {name} is {watts(bound.net_power_W)} W of net power. {bound.message or ''}".strip()
        for name, other in study.bounds.items():
            if other is not bound and other.bound_W is not None:
                yield f"That of {name}, whose excuses differ, is {watts(other.bound_W)} W."
    elif study.bounds:
        solved = sum(study.bounds[name].bound_W is not None for name in scenarios if name in study.bounds)
        yield f"{solved} of {counted(len(scenarios), 'scenario')} {'has' if solved == 1 else 'have'} a bound."
    unbounded = [
        one["simulator"]
        for one in scenarios.values()
        if "own_plant" in one or not SIMULATORS[one["simulator"]].has_bound
    ]
    if not (study.bounds or unbounded):
        yield "No bound was computed."
    if unbounded:
        windows = [one for found in study.references.values() for one in found if one.net_power_W is not None]
        covered_s = sum((one.end_s or 0) - one.start_s for one in windows)
        name = f"The {unbounded[0]} simulator" if unbounded[0] in SIMULATORS else f"The plant {unbounded[0]}"
        yield f"{name} has no bound." + (
            f" The optimum on {counted(len(windows), 'window')} with enough heat ({rounded(covered_s)} s)"
            " is a reference only."
            if windows
            else ""
        )
    for name, plan in list(study.plans.items())[:_MAX_PLANS]:
        subject = "The best known plan for " + (name if len(study.plans) > 1 else "the whole drive")
        if plan.net_power_W is None:
            yield unsolved_text(subject, plan)
        else:
            yield f"{subject}, with foresight, makes {watts(plan.net_power_W)} W. {plan.message or ''}".strip()
