"""The problems that the paper solves, and the variations on which it speculates."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nmpc_orc.experiments.reproduction import result as names
from nmpc_orc.experiments.setting import CannotStartError, Definitions, Options, Setting
from nmpc_orc.optimal.bound import check_size
from nmpc_orc.optimal.policies import Policy
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.scenarios.files import SimulatorKind

GRID_S = 2.0
HOTTER_BY_K = 10.0

# The map has many points, so each is shorter and coarser than the paper's case.
MAP_GRID_S, MAP_BEFORE_S, MAP_AFTER_S = 4.0, 100.0, 300.0
MAP_DURATIONS_S = (100.0, 200.0, 300.0, 400.0)
MAP_OTHER_LEVELS = (0.7, 0.9)


@dataclass(frozen=True)
class PaperCase:
    setting: Setting
    policies: tuple[Policy, ...] = (Policy.FSH, Policy.MSH)
    grid_s: float = GRID_S
    map_point: tuple[float, float] | None = None
    cannot_start: str | None = None

    @property
    def name(self) -> str:
        return self.setting.scenario.name


def paper_cases(log: str | Path | None, log_options: Mapping[str, Any] | None) -> list[PaperCase]:
    """The base case comes first."""
    drive_source = "motorway" if log is None else log
    drive = _setting(names.DRIVE, drive_source, log_options=log_options)
    check_size(drive.scenario, GRID_S)
    base = _setting(names.BASE, "power-limit")
    cases = [PaperCase(base), PaperCase(_setting(names.HIGH_FLOW, "power-limit-high-flow")), PaperCase(drive)]
    variants: dict[str, dict[str, Any]] = {
        names.FIXED_EFFICIENCIES: {"overrides": _fixed_efficiencies(base.model.plant)},
        names.CYCLOPENTANE: {"plant": "cyclopentane"},
    }
    for name, options in variants.items():
        try:
            setting = _setting(name, drive_source, log_options=log_options, **options)
            cases.append(PaperCase(setting, (Policy.FSH,)))
        except CannotStartError as error:
            cases.append(PaperCase(_named(error.setting, name), (Policy.FSH,), cannot_start=str(error)))
    return [*cases, *_map_cases(base)]


def _fixed_efficiencies(plant: Plant) -> dict[str, Any]:
    """The maps' values at the design point. Keeping their shapes spares compiling the model again."""
    return {
        f"turbine.{name}": [
            [value if i == j == 0 else 0.0 for j, value in enumerate(row)]
            for i, row in enumerate(getattr(plant.turbine, name))
        ]
        for name in ("isentropic_efficiency", "mechanical_efficiency")
    }


def _map_cases(base: Setting) -> Iterator[PaperCase]:
    [limit], exhaust = base.file.power_limits, base.scenario.exhaust_at(0.0)
    assert limit.fraction_of_steady is not None

    def variation(name: str, duration_s: float, level: float, warmer_K: float = 0.0) -> Setting:
        overrides = {
            "duration_s": MAP_BEFORE_S + duration_s + MAP_AFTER_S,
            "power_limits.1.start_s": MAP_BEFORE_S,
            "power_limits.1.end_s": MAP_BEFORE_S + duration_s,
            "power_limits.1.fraction_of_steady": level,
            "exhaust.temperature_K": float(exhaust.temperature_K) + warmer_K,
            # Hotter exhaust meets the same limit in watts, as the paper's higher flow does.
            "steady_reference": {key: float(value) for key, value in exhaust._asdict().items()},
        }
        return _setting(name, "power-limit", overrides=overrides)

    hotter = variation(names.HOTTER, limit.end_s - limit.start_s, limit.fraction_of_steady, HOTTER_BY_K)
    yield PaperCase(hotter, grid_s=MAP_GRID_S)
    for duration_s in reversed(MAP_DURATIONS_S):
        for level in sorted({limit.fraction_of_steady, *MAP_OTHER_LEVELS}):
            setting = variation(f"map-{duration_s:g}s-{100 * level:g}pc", duration_s, level)
            yield PaperCase(setting, grid_s=MAP_GRID_S, map_point=(duration_s, level))


def _setting(name: str, scenario: str | Path, **options: Any) -> Setting:
    definitions = Definitions([scenario], [], Options(simulator=SimulatorKind.MOVING_BOUNDARY, **options))
    [setting] = definitions.settings([0])
    return _named(setting, name)


def _named(setting: Setting, name: str) -> Setting:
    scenario = dataclasses.replace(setting.scenario, name=name)
    case = setting.case and dataclasses.replace(setting.case, scenario=scenario)
    return dataclasses.replace(setting, scenario=scenario, case=case)
