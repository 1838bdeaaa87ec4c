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
from nmpc_orc.studies.setup.definitions import CannotStartError, Definitions
from nmpc_orc.studies.setup.options import Options

GRID_S = 2.0
HOTTER_BY_K = 10.0

# The map has many points, so each is shorter and coarser than the paper's case.
MAP_GRID_S, MAP_BEFORE_S, MAP_AFTER_S = 4.0, 100.0, 300.0
MAP_DURATIONS_S = (100.0, 200.0, 300.0, 400.0)
MAP_OTHER_LEVELS = (0.7, 0.9)


@dataclass(frozen=True)
class Problem:
    case: Case
    policies: tuple[Policy, ...] = (Policy.FSH, Policy.MSH)
    grid_s: float = GRID_S
    map_point: tuple[float, float] | None = None
    cannot_start: str | None = None

    @property
    def name(self) -> str:
        return self.case.scenario.name


def paper_problems(log: str | Path | None, log_options: Mapping[str, Any] | None) -> list[Problem]:
    """The base case comes first."""
    drives = [
        one
        for seed in names.DRIVE_SEEDS[: None if log is None else 1]
        for one in _drive_problems(log, log_options, seed)
    ]
    base = _case(names.BASE, "power-limit")
    return [
        Problem(base),
        Problem(_case(names.HIGH_FLOW, "power-limit-high-flow")),
        *drives,
        *_map_problems(base),
    ]


def _drive_problems(
    log: str | Path | None, log_options: Mapping[str, Any] | None, seed: int
) -> Iterator[Problem]:
    source = "motorway" if log is None else log
    drive = _case(names.on_seed(names.DRIVE, seed), source, seed=seed, log_options=log_options)
    check_size(drive.scenario, GRID_S)
    yield Problem(drive)
    variants: dict[str, dict[str, Any]] = {
        names.FIXED_EFFICIENCIES: {"overrides": _fixed_efficiencies(drive.model.plant)},
        names.CYCLOPENTANE: {"plant": "cyclopentane"},
    }
    for variant, options in variants.items():
        name = names.on_seed(variant, seed)
        try:
            yield Problem(_case(name, source, seed=seed, log_options=log_options, **options), (Policy.FSH,))
        except CannotStartError as error:
            yield Problem(_named(error.case, name), (Policy.FSH,), cannot_start=str(error))


def _fixed_efficiencies(plant: Plant) -> dict[str, Any]:
    """The maps' values at the design point. Keeping their shapes spares compiling the model again."""
    return {
        f"turbine.{name}": [
            [value if i == j == 0 else 0.0 for j, value in enumerate(row)]
            for i, row in enumerate(getattr(plant.turbine, name))
        ]
        for name in ("isentropic_efficiency", "mechanical_efficiency")
    }


def _map_problems(base: Case) -> Iterator[Problem]:
    [limit], exhaust = read_scenario_file(names.BASE).power_limits, base.scenario.exhaust_at(0.0)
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
    yield Problem(hotter, grid_s=MAP_GRID_S)
    for duration_s in reversed(MAP_DURATIONS_S):
        for level in sorted({limit.fraction_of_steady, *MAP_OTHER_LEVELS}):
            case = variation(f"map-{duration_s:g}s-{100 * level:g}pc", duration_s, level)
            yield Problem(case, grid_s=MAP_GRID_S, map_point=(duration_s, level))


def _case(name: str, scenario: str | Path, seed: int = 0, **options: Any) -> Case:
    definitions = Definitions([scenario], [], Options(simulator=MovingBoundarySimulator.name, **options))
    return _named(definitions.case(seed), name)


def _named(case: Case, name: str) -> Case:
    return dataclasses.replace(case, scenario=dataclasses.replace(case.scenario, name=name))
