"""The fuel that runs save, computed from their records and the stored settings."""

from collections.abc import Sequence
from typing import NamedTuple

from nmpc_orc.logs.units import DIESEL_KG_L
from nmpc_orc.results.records import Run
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.engine import Coupling


class FuelSaving(NamedTuple):
    """The fuel that one or more runs save."""

    share: float
    """The saving as a fraction of the fuel that the engine burnt."""
    litres: float
    litres_per_hour: float


def fuel_saving(study: Study, runs: Sequence[Run]) -> FuelSaving:
    """Return the saving of these runs together. Each must have a `fuel_saved_kg`."""
    scenarios = [study.settings["scenarios"][run.scenario] for run in runs]
    saved_kg = sum(run.fuel_saved_kg or 0 for run in runs)
    burnt_kg = sum(scenario["engine"]["fuel_kg"] for scenario in scenarios)
    hours = sum(scenario["duration_s"] for scenario in scenarios) / 3600
    return FuelSaving(saved_kg / burnt_kg, saved_kg / DIESEL_KG_L, saved_kg / DIESEL_KG_L / hours)


def coupling_of(study: Study, scenario: str) -> str:
    """Return how a scenario couples the cycle to the engine. A result file that does not say assumed a battery."""
    engine = study.settings["scenarios"][scenario]["definition"].get("engine", {})
    return engine.get("coupling", Coupling.BATTERY)
