"""Saving a problem whose optimum was not reached as self-contained definition files, for a bug report."""

from typing import Any

import tomli_w

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.results.records import plain
from nmpc_orc.scenarios.engine import Coupling
from nmpc_orc.studies.session import Session
from nmpc_orc.support.files import write_atomically


def save_problem(session: Session, name: str, problem: Problem, optimum: Optimum) -> list[str]:
    """Write a scenario file and a plant file into the study's folder, and return their names."""
    tables = {"scenario": _scenario_table(problem, optimum), "plant": problem.case.model.plant}
    names = [session.file_name(f"{name}-problem-{kind}", ".toml") for kind in tables]
    for file_name, table in zip(names, tables.values(), strict=True):
        write_atomically(session.study.folder / file_name, tomli_w.dumps(_without_nulls(plain(table))))
    return names


def _scenario_table(problem: Problem, optimum: Optimum) -> dict[str, Any]:
    """Return the table of a scenario file that states the problem's drive, limits and conditions."""
    case = problem.case
    scenario = case.scenario
    table: dict[str, Any] = {
        "description": f"{problem.policy} with samples of {problem.sample_time_s:g} s: {optimum.message}",
        "exhaust": {key: getattr(scenario, key) for key in ("time_s", "mass_flow_kg_s", "temperature_K")},
        "power_limits": scenario.power_limits,
        "cooling_limits": scenario.cooling_limits or None,
        "conditions": case.conditions,
    }
    speed_m_s, ambient_K = scenario.surroundings_at(scenario.time_s)
    if case.model.layout.surroundings or scenario.has_ambient:
        table["surroundings"] = {
            "time_s": scenario.time_s,
            "vehicle_speed_m_s": speed_m_s if case.model.layout.surroundings else None,
            "ambient_temperature_K": ambient_K if scenario.has_ambient else None,
        }
    if scenario.crankshaft:
        lowest_W, highest_W = min(scenario.crankshaft.engine_power_W), max(scenario.crankshaft.engine_power_W)
        if lowest_W == highest_W > 0:
            table["engine"] = {"coupling": Coupling.CRANKSHAFT, "mean_power_W": float(lowest_W)}
        else:  # A scenario file can give a varying engine power only through a log.
            table["description"] += (
                " The crankshaft coupling is missing from this file, because the engine's power comes from a log."
                " Send that log too."
            )
    return table


def _without_nulls(value: Any) -> Any:
    """Leave out the keys whose value is None, which TOML cannot express."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value
