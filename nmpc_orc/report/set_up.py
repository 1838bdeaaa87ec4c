"""The list at the top of a report that says what was run."""

from collections.abc import Iterable
from typing import Any

from nmpc_orc.report.faults import faults_of
from nmpc_orc.report.naming import listed
from nmpc_orc.report.tables.table import value_text
from nmpc_orc.results.fuel import coupling_of
from nmpc_orc.results.records import plain
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.conditions import IDEAL, REALISTIC, UNMODELLED
from nmpc_orc.support.terms import flag

_MOST_LISTED = 8
"""The most names that one entry lists."""


def set_up(study: Study) -> list[tuple[str, str]]:
    """Return pairs of a heading and its text. An entry that does not apply to the study is left out."""
    settings = study.settings
    scenarios = settings["scenarios"]
    has_scores = bool(study.runs or study.bounds or study.plans)
    conditions = (
        _conditions_name(scenario["definition"].get("conditions")) for scenario in scenarios.values()
    )
    facts = {
        "Plant": _each_once(plant["name"] for plant in study.plants),
        "Controllers' model": settings.get("model", {}).get("name"),
        "Simulator": _each_once(scenario.get("simulator") for scenario in scenarios.values()),
        "Conditions": has_scores and _each_once(conditions),
        "Faulty sensors": study.runs
        and _each_once(fault.sensor for scenario in scenarios.values() for fault in faults_of(scenario)),
        "Seed": has_scores and _each_once(map(str, settings.get("seeds", ()))),
        "Solver": study.runs and (_each_once(run.solver for run in study.runs) or "not used"),
        "Preview": _each_once(run.preview for run in study.runs),
        "Engine coupling": has_scores
        and _each_once(
            coupling_of(study, name) for name, scenario in scenarios.items() if scenario.get("engine")
        ),
    }
    log_options = settings.get("log_options", {}).items()
    return [
        *((heading, text) for heading, text in facts.items() if text),
        *(
            (flag("overrides"), f"{key}={value_text(value)}")
            for key, value in settings.get("overrides", {}).items()
        ),
        *((flag(key), value_text(value)) for key, value in log_options),
    ]


def _each_once(names: Iterable[str | None]) -> str:
    return listed([name for name in dict.fromkeys(names) if name], _MOST_LISTED)


def _conditions_name(conditions: dict[str, Any] | None) -> str | None:
    """Return the name that `--conditions` takes, or else list the parts in which these differ from the ideal ones."""
    if conditions is None:
        return None
    conditions = {
        part: value for part, value in conditions.items() if part != "faults"
    }  # They are listed apart.
    for name, known in {"ideal": IDEAL, "realistic": REALISTIC, "unmodelled": UNMODELLED}.items():
        if _agree(conditions, plain(known)):
            return name
    changed = [part for part, ideal in plain(IDEAL).items() if not _agree(conditions.get(part, ideal), ideal)]
    return f"custom ({', '.join(changed)})"


def _agree(stored: Any, known: Any) -> bool:
    """Return whether two values are equal in the keys that both have. An older result file lacks the newer keys."""
    if isinstance(stored, dict) and isinstance(known, dict):
        return all(_agree(stored[key], known[key]) for key in stored.keys() & known.keys())
    return bool(stored == known)
