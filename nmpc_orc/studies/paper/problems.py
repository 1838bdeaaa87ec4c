"""The problems that the paper solves, and the variations on which it speculates."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nmpc_orc.optimal.bound.optimum import Policy
from nmpc_orc.optimal.bound.search import check_size
from nmpc_orc.optimal.case import Case
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.simulators.moving_boundary import MovingBoundarySimulator
from nmpc_orc.results import paper as names
from nmpc_orc.scenarios.files import read_scenario_file
from nmpc_orc.studies.setup.cases import CannotStartError
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options

GRID_S = 2.0
"""The time for which the optima hold each input."""
HOTTER_BY_K = 10.0
"""How much hotter the exhaust is in the hotter variation of the base case."""

# The map varies the power limit's duration and level. It has many points, so each is shorter than the paper's case,
# and has a coarser grid.
MAP_GRID_S = 4.0
MAP_BEFORE_S, MAP_AFTER_S = 100.0, 300.0
"""The time that each of the map's cases runs before and after its limit."""
MAP_DURATIONS_S = (100.0, 200.0, 300.0, 400.0)
MAP_OTHER_LEVELS = (0.7, 0.9)
"""The levels beside that of the base case, as shares of steady turbine power."""


@dataclass(frozen=True)
class PaperCase:
    """A case of the reproduction, and the policies whose optima are sought for it."""

    case: Case
    policies: tuple[Policy, ...] = (Policy.FSH, Policy.MSH)
    grid_s: float = GRID_S
    map_point: tuple[float, float] | None = None
    """For a point of the map, the limit's duration in s and its level."""
    cannot_start: str | None = None
    """The reason, if the plant has no steady state to start from. No optimum is then sought."""

    @property
    def name(self) -> str:
        return self.case.scenario.name


def paper_problems(log: str | Path | None, log_options: Mapping[str, Any] | None) -> list[PaperCase]:
    """All cases, with the base case first. A user's log takes the place of the synthetic drives."""
    seeds = names.DRIVE_SEEDS if log is None else names.DRIVE_SEEDS[:1]
    drives = [drive for seed in seeds for drive in _drive_cases(log, log_options, seed)]
    base = _case(names.BASE, "power-limit")
    return [
        PaperCase(base),
        PaperCase(_case(names.HIGH_FLOW, "power-limit-high-flow")),
        *drives,
        *_map_cases(base),
    ]


def _drive_cases(
    log: str | Path | None, log_options: Mapping[str, Any] | None, seed: int
) -> Iterator[PaperCase]:
    """One drive with the usual plant, with fixed turbine efficiencies, and with cyclopentane."""
    source = "motorway" if log is None else log
    drive = _case(names.on_seed(names.DRIVE, seed), source, seed=seed, log_options=log_options)
    check_size(drive.scenario, GRID_S)
    yield PaperCase(drive)
    variants: dict[str, dict[str, Any]] = {
        names.FIXED_EFFICIENCIES: {"overrides": _fixed_efficiencies(drive.model.plant)},
        names.CYCLOPENTANE: {"plant": "cyclopentane"},
    }
    for variant, options in variants.items():
        name = names.on_seed(variant, seed)
        try:
            yield PaperCase(_case(name, source, seed=seed, log_options=log_options, **options), (Policy.FSH,))
        except CannotStartError as error:
            yield PaperCase(_named(error.case, name), (Policy.FSH,), cannot_start=str(error))


def _fixed_efficiencies(plant: Plant) -> dict[str, Any]:
    """Overrides that hold the turbine's efficiencies at their values at the design point.

    Each map keeps its constant term, and its other coefficients become zero. Since the maps keep their shapes, the
    model need not be compiled again.
    """
    return {
        f"turbine.{name}": [
            [value if i == j == 0 else 0.0 for j, value in enumerate(row)]
            for i, row in enumerate(getattr(plant.turbine, name))
        ]
        for name in ("isentropic_efficiency", "mechanical_efficiency")
    }


def _map_cases(base: Case) -> Iterator[PaperCase]:
    """The base case with hotter exhaust, and then with each duration and level of the map."""
    [limit] = read_scenario_file(names.BASE).power_limits
    exhaust = base.scenario.exhaust_at(0.0)
    assert limit.fraction_of_steady is not None

    def variation(name: str, duration_s: float, level: float, warmer_K: float = 0.0) -> Case:
        overrides = {
            "duration_s": MAP_BEFORE_S + duration_s + MAP_AFTER_S,
            "power_limits.1.start_s": MAP_BEFORE_S,
            "power_limits.1.end_s": MAP_BEFORE_S + duration_s,
            "power_limits.1.fraction_of_steady": level,
            "exhaust.temperature_K": float(exhaust.temperature_K) + warmer_K,
            # Hotter exhaust meets the same limit in watts, as the paper's higher flow does.
            "steady_reference": {key: float(value) for key, value in exhaust._asdict().items()},
        }
        return _case(name, "power-limit", overrides=overrides)

    hotter = variation(names.HOTTER, limit.end_s - limit.start_s, limit.fraction_of_steady, HOTTER_BY_K)
    yield PaperCase(hotter, grid_s=MAP_GRID_S)
    for duration_s in reversed(MAP_DURATIONS_S):
        for level in sorted({limit.fraction_of_steady, *MAP_OTHER_LEVELS}):
            case = variation(f"map-{duration_s:g}s-{100 * level:g}pc", duration_s, level)
            yield PaperCase(case, grid_s=MAP_GRID_S, map_point=(duration_s, level))


def _case(name: str, scenario: str | Path, seed: int = 0, **options: Any) -> Case:
    definitions = Definitions([scenario], [], Options(simulator=MovingBoundarySimulator.name, **options))
    return _named(definitions.case(seed), name)


def _named(case: Case, name: str) -> Case:
    return dataclasses.replace(case, scenario=dataclasses.replace(case.scenario, name=name))
