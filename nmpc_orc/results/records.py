"""The records in `results.json` (docs/results.md), and converting them from and to JSON values."""

import dataclasses
import functools
import math
import typing
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, TypeVar

from nmpc_orc.logs.account import Account
from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.optimal.violations import Violation

T = TypeVar("T")


class RunStatus(StrEnum):
    """How a run ended. The members are in order from the best to the worst."""

    COMPLETED = "completed"
    TRIPPED = "tripped"
    """The run ended early because the plant left its model's range. This is not a trip of the turbine."""
    ERROR = "error"


@dataclass
class Run:
    """The record of one controller on one scenario. A run that ended in an error has no scores."""

    scenario: str
    """The scenario's name. With several seeds, each synthetic drive has a name of its own."""
    controller: str
    status: str
    family: str = ""
    """The scenario's name without the seed."""
    variant: str | None = None
    """In a tuning study, the name of the setting that this run tried."""
    horizon_s: float | None = None
    sample_time_s: float | None = None
    solver: str | None = None
    preview: str = "none"
    seed: int = 0
    rank: int | None = None
    """Its rank among the runs with the same scenario, preview and seed."""
    message: str | None = None
    internal_error: bool = False
    """Whether it ended in an error that was not caused by a user's controller."""
    net_power_W: float | None = None
    fraction_of_bound: float | None = None
    fraction_of_plan: float | None = None
    """Its net power as a fraction of the best known plan's, where there is no bound."""
    yardstick: str | None = None
    """The key of its bound or plan, where that is not its scenario's name."""
    feasible: bool = False
    solver_failures: int = 0
    fallback_share: float = 0.0
    """The fraction of its steps that the fallback controller took."""
    estimator_failures: int = 0
    saturated_commands: int = 0
    step_time_s: dict[str, float | None] = field(
        default_factory=lambda: dict.fromkeys(("median", "p99", "max"))
    )
    step_time_percentiles_s: list[float] = field(default_factory=list)
    """The percentiles 0, 5, ..., 100 of its step times."""
    tripped_at_s: float | None = None
    violations: dict[str, Violation] = field(default_factory=dict)
    actuator_travel: dict[str, float] = field(default_factory=dict)
    heat_J: dict[str, float] = field(default_factory=dict)
    time_in_power_mode_s: float | None = None
    turbine_trips: int | None = None
    stand_bys: int | None = None
    window_net_power_W: list[float] = field(default_factory=list)
    """Its net power over the window of each of the scenario's `references`."""
    model_errors: dict[str, float] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    trajectory: str | None = None
    share_of_engine_work: float | None = None
    fuel_saved_kg: float | None = None
    """This and `share_of_engine_work` are set only if the scenario has the engine's power or its fuel flow."""
    superheat_K: dict[str, float | None] = field(
        default_factory=lambda: dict.fromkeys(("mean", "std", "min"))
    )
    """The statistics of the true superheat while the turbine is engaged."""
    turbine_starts: int | None = None
    """How often the turbine was engaged after running disengaged. A run that begins engaged has not started it."""
    rejected_readings: int = 0
    """How many of the sensors' readings failed a check. Lost ones are not counted."""
    blind_s: float = 0.0
    """The time for which too many sensors had failed to know the plant's state."""

    @property
    def is_mostly_fallback(self) -> bool:
        return self.fallback_share > 0.5

    @property
    def yardstick_key(self) -> str:
        """The key under which the study holds the bound or plan that this run is measured against."""
        return self.yardstick or self.scenario

    @property
    def has_only_unavoidable_violations(self) -> bool:
        """Whether it violated constraints, and every such violation was unavoidable."""
        broken = [
            violation for violation in self.violations.values() if violation["infeasible_at_s"] is not None
        ]
        return bool(broken) and all(violation.get("avoidable") is False for violation in broken)

    @property
    def standing(self) -> tuple[bool, bool, float]:
        """A sort key that puts the better run first. An infeasible run never ranks above a feasible one."""
        power = -math.inf if self.net_power_W is None else self.net_power_W
        return not self.feasible, self.status != RunStatus.COMPLETED, -power


@dataclass(frozen=True)
class Simulation:
    """The record of an open-loop simulation of the plant under a log's inputs."""

    status: str
    message: str | None
    tripped_at_s: float | None
    net_power_W: float
    errors: dict[str, float]
    """The RMS difference between simulation and measurement, for each measured column."""
    trajectory: str
    reading: Account = field(default_factory=Account)
    """The log's columns that were used and unused, and the stretches that were repaired."""


@dataclass(frozen=True)
class Candidate:
    """The summary of one setting of a tuning study, over all the runs that tried it."""

    variant: str
    values: dict[str, Any]
    horizon_s: float | None
    sample_time_s: float
    feasible: bool
    gap: float
    """The mean shortfall from the bound, or from the best run where there is no bound."""
    violation_s: float
    """The mean time for which any constraint was violated, including the grace periods."""
    solver_failures: int
    median_step_time_s: float | None
    p99_step_time_s: float | None
    cost: float
    """The prediction intervals solved per second of plant time. Unlike step time, it is the same on any machine."""
    fallback_runs: int = 0
    net_power_W: float | None = None
    """The mean net power of its runs. A run that ended in an error counts as 0 W."""
    passes_check: bool | None = None
    """Whether it is feasible on the check scenario. It is None if it was not tried there."""


@dataclass(frozen=True)
class Baseline(Candidate):
    """The controller's present setting, which is run beside the candidates. Its runs are not among the study's."""

    runs: list[Run] = field(default_factory=list)


@dataclass(frozen=True)
class Check:
    """The run of a candidate on a scenario that it was not tuned on, with that scenario's optima."""

    run: Run
    bound: Optimum | None
    references: list[Optimum]
    scenario: dict[str, Any]
    plan: Optimum | None = None


@dataclass
class Tuning:
    """The result of a tuning study."""

    verdict: str
    recommended: str | None
    candidates: list[Candidate]
    controller_file: str | None = None
    check: Check | None = None
    """The check of the recommended candidate or, if no candidate passed, that of the first choice."""
    baseline: Baseline | None = None
    failed_checks: list[Run] = field(default_factory=list)
    """The runs on the check scenario that ruled a candidate out, in the order of preference."""
    at_edge: dict[str, str] = field(default_factory=dict)
    """The edge, "lower" or "upper", for each parameter whose recommended value is at an edge of the searched range."""

    @property
    def chosen(self) -> Candidate | None:
        """The recommended candidate, if there is one."""
        return next(
            (candidate for candidate in self.candidates if candidate.variant == self.recommended), None
        )


def record(kind: type[T], fields: dict[str, Any]) -> T:
    """Build a record of this dataclass from its JSON fields.

    Unknown fields are ignored, because a later release may add fields to the same format.
    """
    readers = _readers(typing.cast(Any, kind))
    return kind(**{name: value and readers[name](value) for name, value in fields.items() if name in readers})


@functools.cache
def _readers(kind: Any) -> dict[str, Callable[[Any], Any]]:
    return {name: _reader(hint) for name, hint in typing.get_type_hints(kind).items()}


def _reader(hint: Any) -> Callable[[Any], Any]:
    """Return a function that converts a JSON value to the type that a field is annotated with."""
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return functools.partial(record, hint)
    origin = typing.get_origin(hint)
    arguments = [argument for argument in typing.get_args(hint) if argument is not type(None)]
    if origin is tuple:
        return tuple
    if not arguments:
        return lambda value: value
    if origin not in (list, dict):  # The type is a union, such as `Run | None`.
        return _reader(arguments[0])
    read_item = _reader(arguments[-1])
    if origin is list:
        return lambda items: list(map(read_item, items))
    return lambda items: {key: read_item(items[key]) for key in items}


def plain(value: Any) -> Any:
    """Convert records, containers and arrays to strict JSON values. A number that is not finite becomes None."""
    if dataclasses.is_dataclass(value):
        return {item.name: plain(getattr(value, item.name)) for item in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)
