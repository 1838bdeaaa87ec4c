"""Scenario files, and turning a name, a file or a log into a `Scenario`."""

import dataclasses
import typing
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from annotated_types import Ge, Le

from nmpc_orc.logs.log import Log, Vehicle
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.reader import read_log
from nmpc_orc.plant.signals import AMBIENT_TEMPERATURE, USUAL_SURROUNDINGS, Exhaust, Surroundings
from nmpc_orc.plant.simulators import SIMULATORS
from nmpc_orc.scenarios.conditions import IDEAL, REALISTIC, UNMODELLED, Conditions
from nmpc_orc.scenarios.engine import Coupling, Crankshaft, Engine, crankshaft_of, engine_work
from nmpc_orc.scenarios.scenario import (
    MAX_DURATION_S,
    TIME_TOLERANCE_S,
    CoolingLimit,
    PowerLimit,
    Scenario,
    merge_times,
)
from nmpc_orc.scenarios.synthetic import SyntheticDrive, synthetic_exhaust
from nmpc_orc.support.definitions import (
    Definition,
    builtin_names,
    locate,
    merged,
    nested,
    read_chain,
    validate,
)
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term, term

# The ranges in which a scenario file's values are accepted, in kg/s, K and m/s.
Flow = Annotated[float, Ge(0), Le(50)]
Temperature = Annotated[float, Ge(220), Le(1400)]
VehicleSpeed = Annotated[float, Ge(0), Le(60)]
AmbientTemperature = Annotated[float, Ge(220), Le(340)]


SimulatorName = typing.Literal[tuple(SIMULATORS)]  # type: ignore[valid-type]


class Realism(StrEnum):
    """The named sets of conditions. `conditions.py` has their values."""

    IDEAL = "ideal"
    REALISTIC = "realistic"
    UNMODELLED = "unmodelled"


_CONDITIONS = {Realism.REALISTIC: REALISTIC, Realism.UNMODELLED: UNMODELLED}


class _OverTime(Definition):
    """A table whose lists have a value for each time in `time_s`. A single value stands for a constant."""

    time_s: tuple[float, ...]

    def __post_init__(self) -> None:
        if not self.time_s or self.time_s[0] != 0 or np.any(np.diff(self.time_s) <= 0):
            raise ValueError("time_s must start at 0 and increase.")
        for name, values in vars(self).items():
            if values is not None and len(values) not in (1, len(self.time_s)):
                raise ValueError(
                    f"{name} needs one value, or one for each of the {len(self.time_s)} in time_s."
                )

    def columns(self) -> dict[str, np.ndarray]:
        """The columns that are given, each with a value for each time."""
        given = {name: values for name, values in vars(self).items() if values and name != "time_s"}
        return {name: np.resize(values, len(self.time_s)) for name, values in given.items()}


@dataclass(frozen=True)
class ExhaustTable(_OverTime):
    mass_flow_kg_s: tuple[Flow, ...]
    temperature_K: tuple[Temperature, ...]
    time_s: tuple[float, ...] = (0.0,)


@dataclass(frozen=True)
class SurroundingsTable(_OverTime):
    vehicle_speed_m_s: tuple[VehicleSpeed, ...] | None = None
    ambient_temperature_K: tuple[AmbientTemperature, ...] | None = None
    time_s: tuple[float, ...] = (0.0,)


@dataclass(frozen=True)
class SteadyReference(Definition):
    """The exhaust at whose steady state a limit's `fraction_of_steady` is taken."""

    mass_flow_kg_s: Flow
    temperature_K: Temperature


@dataclass(frozen=True)
class SteadySurroundings(Definition):
    vehicle_speed_m_s: VehicleSpeed
    ambient_temperature_K: AmbientTemperature


@dataclass(frozen=True)
class LogTable(LogOptions):
    file: str = ""


@dataclass(frozen=True)
class ScenarioFile(Definition):
    """The keys of a scenario file."""

    name: str
    description: str = ""
    duration_s: Annotated[float, Ge(1), Le(MAX_DURATION_S)] | None = None
    exhaust: ExhaustTable | None = None
    synthetic: SyntheticDrive | None = None
    log: LogTable | None = None
    power_limits: tuple[PowerLimit, ...] = ()
    steady_reference: SteadyReference | None = None
    simulator: SimulatorName | None = None  # type: ignore[valid-type]
    cold_start: bool = False
    conditions: Conditions = field(default=IDEAL)
    plant: str | None = None
    """The plant that is used unless the caller names another."""
    surroundings: SurroundingsTable = field(default=SurroundingsTable())
    cooling_limits: tuple[CoolingLimit, ...] = ()
    engine: Engine = field(default=Engine())

    def __post_init__(self) -> None:
        if sum(source is not None for source in (self.exhaust, self.synthetic, self.log)) != 1:
            raise ValueError("give exactly one of the tables [exhaust], [synthetic] and [log].")
        if self.log and not self.log.file:
            raise ValueError("the key 'log.file' is missing. Add it.")
        if self.duration_s is None and not (self.log or (self.exhaust and self.exhaust.time_s[-1] >= 1)):
            raise ValueError("the key 'duration_s' is missing. Add it.")


def read_scenario_file(
    reference: str | Path,
    overrides: Mapping[str, Any] | None = None,
    log_options: Mapping[str, Any] | None = None,
    realism: Realism = Realism.IDEAL,
) -> ScenarioFile:
    """Read the definition behind a built-in name, a TOML file or a log.

    The file's own conditions take precedence over those of `realism`, and `overrides` over both.
    """
    path = locate("scenarios", reference)
    if path.suffix.lower() == ".toml":
        tables = [_with_files_beside(table, file) for file, table in read_chain("scenarios", path)]
    else:
        tables = [{"log": {"file": str(path)}}]
    table = merged(*tables, {"name": tables[-1].get("name", path.stem)}, nested(overrides or {}))
    if log_options and "log" in table:
        table = merged(table, {"log": log_options})
    for name in ("exhaust", "surroundings"):
        if isinstance(columns := table.get(name), dict):
            table[name] = {
                key: value if isinstance(value, list) else [value] for key, value in columns.items()
            }
    if realism in _CONDITIONS:
        table = merged({"conditions": dataclasses.asdict(_CONDITIONS[realism])}, table)
    if isinstance(conditions := table.get("conditions"), dict):
        table["conditions"] = {part: _realistic_part(part, value) for part, value in conditions.items()}
    return validate(ScenarioFile, table, f"{path.name} with {term('overrides')}" if overrides else path)


def _with_files_beside(table: dict[str, Any], path: Path) -> dict[str, Any]:
    """Resolve the log and the plant that a scenario file names, relative to that file."""
    if isinstance(log := table.get("log"), dict) and isinstance(file := log.get("file"), str):
        table = merged(
            table, {"log": {"file": str(path.parent / Path(file.replace("\\", "/")).expanduser())}}
        )
    if isinstance(plant := table.get("plant"), str) and plant not in builtin_names("plant"):
        try:
            table = table | {"plant": str(locate("plant", plant.replace("\\", "/"), path.parent))}
        except InputError as error:
            raise InputError(f"{path}: plant: {error}") from None
    return table


def _realistic_part(part: str, value: Any) -> Any:
    """Expand a switch: `sensors = true` takes that part of the realistic conditions, and `false` of the ideal ones."""
    if isinstance(value, bool) and part in ("sensors", "actuators", "mismatch"):
        return dataclasses.asdict(REALISTIC if value else IDEAL)[part]
    return value


def build_scenario(file: ScenarioFile, seed: int = 0) -> Scenario:
    """Read or generate the exhaust of a definition, and put all its signals on one time grid.

    Only a synthetic drive depends on the seed. Limits that start after the end are dropped.
    """
    log = read_log(Path(file.log.file), file.log) if file.log else None
    vehicle = log.vehicle if log else Vehicle()
    time_s, exhaust = _exhaust(file, log, seed)
    end_s = file.duration_s or time_s[-1]
    exhaust_grid_s = np.append(time_s[time_s < end_s - TIME_TOLERANCE_S], end_s)
    grid_s = merge_times(exhaust_grid_s, np.array(file.surroundings.time_s))
    surroundings = {name: series.at(grid_s) for name, series in vehicle.surroundings.items()} | {
        name: np.interp(grid_s, file.surroundings.time_s, values)
        for name, values in file.surroundings.columns().items()
    }
    reference = file.steady_reference
    scenario = Scenario(
        name=file.name,
        time_s=grid_s,
        mass_flow_kg_s=np.interp(grid_s, time_s, exhaust.mass_flow_kg_s),
        temperature_K=np.interp(grid_s, time_s, exhaust.temperature_K),
        power_limits=file.power_limits
        + tuple(PowerLimit(*limit) for limit in (log.power_limits if log else ())),
        steady_reference=Exhaust(reference.mass_flow_kg_s, reference.temperature_K) if reference else None,
        description=file.description,
        synthetic=file.synthetic is not None,
        notes=tuple(dict.fromkeys([*log.notes, *vehicle.engine_notes])) if log else (),
        cooling_limits=file.cooling_limits + tuple(CoolingLimit(*limit) for limit in vehicle.cooling_limits),
        surroundings=Surroundings(**surroundings),
        engine=engine_work(file.engine, float(end_s), *vehicle.engine_means(end_s)),
        cooling_notes=vehicle.surroundings_notes(surroundings, USUAL_SURROUNDINGS._asdict()) if log else (),
        crankshaft=_crankshaft(file, vehicle),
        has_ambient=AMBIENT_TEMPERATURE.name in surroundings,
    )
    return scenario.with_limits(
        lambda kind: (limit for limit in scenario.limits(kind) if limit.start_s < end_s)
    )


def _exhaust(file: ScenarioFile, log: Log | None, seed: int) -> tuple[np.ndarray, Exhaust]:
    """The times and the exhaust at them, from the log, the [exhaust] table or the [synthetic] table."""
    if log:
        if file.duration_s and file.duration_s > log.time_s[-1]:
            raise InputError(
                f"{file.name}: duration_s is longer than the log's {log.time_s[-1]:g} s. Shorten it."
            )
        return log.time_s, Exhaust(log.mass_flow_kg_s, log.temperature_K)
    if file.exhaust:
        return np.array(file.exhaust.time_s), Exhaust(**file.exhaust.columns())
    assert file.synthetic and file.duration_s
    return synthetic_exhaust(file.synthetic, file.duration_s, seed)


def _crankshaft(file: ScenarioFile, vehicle: Vehicle) -> Crankshaft | None:
    """The engine's power over time if the turbine drives the crankshaft, and None if it charges a battery."""
    if file.engine.coupling is Coupling.BATTERY:
        return None
    if crankshaft := crankshaft_of(file.engine, vehicle.power_W, vehicle.fuel_flow_kg_s):
        return crankshaft
    columns = (
        f"Name its column with {log_term('engine_power')} or {log_term('fuel_flow')}, or set"
        if file.log
        else "Set"
    )
    raise InputError(
        " ".join(
            [
                f"{file.name}: engine.coupling is crankshaft, which needs the engine's power or its fuel flow, and "
                f"neither is known. {columns} engine.mean_power_W.",
                *vehicle.engine_notes,
            ]
        )
    )
