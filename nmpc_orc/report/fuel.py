"""The fuel that runs save, as a table and as a sentence of the verdict."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nmpc_orc.logs.units import DIESEL_KG_L
from nmpc_orc.report.naming import outcome, run_name
from nmpc_orc.report.tables.table import MAX_ROWS, Number, Table, columns, percent
from nmpc_orc.results.records import Run
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.engine import Coupling


class FuelSaving(NamedTuple):
    share: float
    """Of the fuel that the engine burnt."""
    litres: float
    litres_per_hour: float


def fuel_saving(study: Study, runs: Sequence[Run]) -> FuelSaving:
    """The saving of these runs together. Each must have a `fuel_saved_kg`."""
    scenarios = [study.settings["scenarios"][run.scenario] for run in runs]
    saved_kg = sum(run.fuel_saved_kg or 0 for run in runs)
    burnt_kg = sum(scenario["engine"]["fuel_kg"] for scenario in scenarios)
    hours = sum(scenario["duration_s"] for scenario in scenarios) / 3600
    return FuelSaving(saved_kg / burnt_kg, saved_kg / DIESEL_KG_L, saved_kg / DIESEL_KG_L / hours)


def coupling_of(study: Study, scenario: str) -> str:
    """Results from before there was a choice are those of a battery."""
    engine = study.settings["scenarios"][scenario]["definition"].get("engine", {})
    return engine.get("coupling", Coupling.BATTERY)


def fuel_verdict(study: Study, name: str, runs: Sequence[Run]) -> Iterator[str]:
    """A sentence on the fuel that one controller saves, if any of its runs knows the engine's fuel."""
    if not (known := [run for run in runs if run.fuel_saved_kg is not None]):
        return
    saving = fuel_saving(study, known)
    couplings = " or ".join(sorted({coupling_of(study, run.scenario) for run in known}))
    where = (
        "" if len(known) == len(runs) else f" in the {len(known)} of its {len(runs)} runs whose fuel is known"
    )
    yield (
        f"{name} saves {percent(saving.share)} % of the fuel{where}, or {saving.litres_per_hour:z.2f} L per hour, "
        f"with {couplings} coupling."
    )


def fuel_table(study: Study) -> Table:
    """A row for each run whose scenario knows the engine's fuel, with the assumptions as its note."""
    rows, assumptions = [], {}
    for run in sorted(study.runs, key=lambda run: (run.scenario, run.standing)) if not study.tuning else ():
        if run.fuel_saved_kg is not None:
            saving = fuel_saving(study, [run])
            name = run_name(study, run) + ("" if run.feasible else f" ({outcome(run)})")
            amounts = Number(saving.litres, ".3f"), Number(saving.litres_per_hour, ".2f")
            rows.append([name, percent(run.share_of_engine_work), *amounts, percent(saving.share)])
            assumptions[study.settings["scenarios"][run.scenario]["engine"]["assumptions"]] = run.scenario
    stated = [
        f"{scenario}: {text}" if len(assumptions) > 1 else text for text, scenario in assumptions.items()
    ]
    note = " ".join([*stated[:MAX_ROWS], f"A litre of diesel is {DIESEL_KG_L} kg."])
    names = "Controller", ">% of engine work", ">Fuel saved (L)", ">(L/h)", ">(%)"
    return Table("fuel", "Against the engine", columns(*names), rows, note)
