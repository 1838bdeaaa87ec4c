"""Keeping a problem on which no optimum was reached, as definition files that need no others."""

from typing import Any

import tomli_w

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.results.records import plain
from nmpc_orc.studies.session import Session
from nmpc_orc.support.files import write_atomically


def save_problem(session: Session, name: str, problem: Problem, optimum: Optimum) -> list[str]:
    """The names of the scenario's file and of the plant's."""
    case, scenario = problem.case, problem.case.scenario
    exhaust = {key: getattr(scenario, key) for key in ("time_s", "mass_flow_kg_s", "temperature_K")}
    tables = {
        "scenario": {
            "description": f"{problem.policy} with samples of {problem.sample_time_s:g} s: {optimum.message}",
            "exhaust": exhaust,
            "power_limits": scenario.power_limits,
            "surroundings": {"time_s": scenario.time_s, **scenario.surroundings_at(scenario.time_s)._asdict()}
            if case.model.layout.surroundings
            else None,
            "cooling_limits": scenario.cooling_limits or None,
            "conditions": case.conditions,
        },
        "plant": case.model.plant,
    }
    names = [session.file_name(f"{name}-problem-{kind}", ".toml") for kind in tables]
    for file_name, table in zip(names, tables.values(), strict=True):
        write_atomically(session.study.folder / file_name, tomli_w.dumps(_without_nulls(plain(table))))
    return names


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value
