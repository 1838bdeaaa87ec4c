"""A scenario: exhaust and surroundings over time, and the periods in which power or cooling is limited."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from annotated_types import Le

from nmpc_orc.plant.components.cooling import COOLING
from nmpc_orc.plant.components.machine import POWER
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.signals import USUAL_SURROUNDINGS, Exhaust, Surroundings
from nmpc_orc.scenarios.engine import Crankshaft, EngineWork
from nmpc_orc.support.definitions import Definition, NonNegative, Positive

MAX_DURATION_S = 86_400
"""The longest scenario, which is one day."""
TIME_TOLERANCE_S = 1e-6
"""Times that differ by less than this count as the same."""
_MEAN_POINTS = 601
"""The number of evenly spaced times over which `mean_exhaust` integrates."""

_Fraction = Annotated[NonNegative, Le(10)]


@dataclass(frozen=True)
class TimedLimit(Definition):
    """A limit that is in force from `start_s` until `end_s`.

    Its level is given either in watts, under the key `level_key`, or as a fraction of the plant's best steady state.
    """

    start_s: NonNegative
    end_s: Positive
    level_key: ClassVar[str]

    def __post_init__(self) -> None:
        if self.end_s <= self.start_s:
            raise ValueError(f"end_s ({self.end_s:g}) must be after start_s ({self.start_s:g}).")
        if (self.level_W is None) == (vars(self)["fraction_of_steady"] is None):
            raise ValueError(f"give either {self.level_key} or fraction_of_steady.")

    @property
    def level_W(self) -> Any:
        return getattr(self, self.level_key)


@dataclass(frozen=True)
class PowerLimit(TimedLimit):
    power_W: NonNegative | None = None
    fraction_of_steady: _Fraction | None = None
    level_key = "power_W"


@dataclass(frozen=True)
class CoolingLimit(TimedLimit):
    heat_W: NonNegative | None = None
    fraction_of_steady: _Fraction | None = None
    level_key = "heat_W"


TIMED_LIMITS: dict[PathLimit, Any] = {POWER: PowerLimit, COOLING: CoolingLimit}
"""For each constraint whose level a scenario sets over time, the class of its entries in a scenario file."""


class Window(NamedTuple):
    """A period of a scenario."""

    start_s: float
    end_s: float


@dataclass(frozen=True, eq=False)
class Scenario:
    """The exhaust, the surroundings and the timed limits of one drive.

    The exhaust is linear between its points, which start at 0 s, and keeps its last value after them.
    """

    name: str
    time_s: np.ndarray
    mass_flow_kg_s: np.ndarray
    temperature_K: np.ndarray
    power_limits: tuple[PowerLimit, ...] = ()
    steady_reference: Exhaust | None = None
    """The exhaust that `fraction_of_steady` refers to, if not that of the start."""
    description: str = ""
    synthetic: bool = False
    notes: tuple[str, ...] = field(default=())
    """What was assumed or repaired in reading it."""
    cooling_limits: tuple[CoolingLimit, ...] = ()
    surroundings: Surroundings = USUAL_SURROUNDINGS
    """Each is a constant, or has a value for each time."""
    engine: EngineWork | None = None
    cooling_notes: tuple[str, ...] = ()
    """Further notes, which matter only to a plant that reads the surroundings or has a cooling limit."""
    crankshaft: Crankshaft | None = None
    """The engine's power over time if the turbine drives the crankshaft, and None if it charges a battery."""
    has_ambient: bool = False
    """Whether the ambient temperature in `surroundings` was given, and is not just the default."""

    @property
    def duration_s(self) -> float:
        return float(self.time_s[-1])

    @property
    def mean_ambient_K(self) -> float | None:
        """The mean over time of the given ambient temperature, or None if none was given."""
        if not self.has_ambient:
            return None
        ambient_K = self.surroundings_at(self.time_s).ambient_temperature_K
        if np.ptp(ambient_K) == 0:
            return float(ambient_K[0])
        return float(np.trapezoid(ambient_K, self.time_s) / self.duration_s)

    def exhaust_at(self, time_s: np.ndarray | float) -> Exhaust:
        return Exhaust(
            np.interp(time_s, self.time_s, self.mass_flow_kg_s),
            np.interp(time_s, self.time_s, self.temperature_K),
        )

    def surroundings_at(self, time_s: np.ndarray | float) -> Surroundings:
        # Adding 0.0 * time_s gives a constant the shape of the times.
        return Surroundings._make(
            np.interp(time_s, self.time_s, values) if np.ndim(values) else values + 0.0 * time_s
            for values in self.surroundings
        )

    def disturbances_at(self, layout: Layout, time_s: np.ndarray | float) -> tuple[Any, ...]:
        """The value of each disturbance that the layout declares, in its order."""
        exhaust = self.exhaust_at(time_s)
        if not layout.surroundings:
            return exhaust
        return layout.disturbance_values(exhaust, self.surroundings_at(time_s))

    def usable_power_at(self, time_s: np.ndarray | float) -> np.ndarray:
        """The most turbine power that counts as net power, in W. It is infinite with a battery."""
        return self.crankshaft.power_at(time_s) if self.crankshaft else np.full(np.shape(time_s), np.inf)

    def mean_exhaust(self, until_s: float) -> Exhaust:
        """The constant exhaust that brings the same mass and heat by then, or by the end."""
        time_s = np.linspace(0, min(until_s, self.duration_s), _MEAN_POINTS)
        flow, temperature = self.exhaust_at(time_s)
        mass = np.trapezoid(flow, time_s)
        mean_K = np.trapezoid(flow * temperature, time_s) / mass if mass > 0 else np.mean(temperature)
        return Exhaust(float(mass / time_s[-1]), float(mean_K))

    def limits(self, kind: PathLimit) -> tuple[Any, ...]:
        return getattr(self, f"{kind.name}_limits")

    def with_limits(self, limits_of: Callable[[PathLimit], Iterable[TimedLimit]]) -> Self:
        """Return a copy whose limits of each kind are those that `limits_of` returns for that kind."""
        changes: dict[str, Any] = {f"{kind.name}_limits": tuple(limits_of(kind)) for kind in TIMED_LIMITS}
        return dataclasses.replace(self, **changes)

    def lowest_limit_W(self, start_s: np.ndarray, end_s: np.ndarray, kind: PathLimit = POWER) -> np.ndarray:
        """The lowest limit in force in each period, or inf where there is none. All limits must be in watts."""
        lowest = np.full(np.shape(start_s), np.inf)
        if not self.limits(kind):
            return lowest
        first, last = np.min(start_s), np.max(end_s)
        for limit in self.limits(kind):
            if limit.end_s > first and limit.start_s < last:
                overlaps = (limit.start_s < end_s - 1e-9) & (limit.end_s > start_s + 1e-9)
                lowest = np.where(overlaps, np.minimum(lowest, limit.level_W), lowest)
        return lowest

    def limit_at(self, time_s: np.ndarray | float, kind: PathLimit = POWER) -> np.ndarray:
        """The limit that holds from each time on. A time within the tolerance before a change counts as after it."""
        edges_s, levels_W = self._limit_steps[kind.name]
        return levels_W[edges_s.searchsorted(time_s + 0.999e-6)]

    @functools.cached_property
    def _limit_steps(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each kind of limit, the times at which its level changes, and the levels around those times."""
        steps = {}
        for kind in TIMED_LIMITS:
            edges_s = np.unique(
                [edge for limit in self.limits(kind) for edge in (limit.start_s, limit.end_s)]
            )
            steps[kind.name] = (
                edges_s,
                np.append(np.inf, self.lowest_limit_W(edges_s, edges_s + TIME_TOLERANCE_S, kind)),
            )
        return steps

    @property
    def limit_edges_s(self) -> np.ndarray:
        """The times within the scenario at which a limit of any kind starts or ends."""
        edges = [
            edge
            for kind in TIMED_LIMITS
            for limit in self.limits(kind)
            for edge in (limit.start_s, limit.end_s)
        ]
        return np.unique([edge for edge in edges if 0 < edge < self.duration_s])

    def limit_falls_s(self, kind: PathLimit) -> np.ndarray:
        """The times at which the limit of this kind becomes lower."""
        if not (edges_s := self.limit_edges_s).size:
            return edges_s
        return edges_s[self.limit_at(edges_s, kind) < self.limit_at(edges_s - 2 * TIME_TOLERANCE_S, kind)]

    def sample_times(self, sample_time_s: float) -> np.ndarray:
        """The instants at which inputs change, and the end."""
        count = max(1, int(np.ceil(self.duration_s / sample_time_s - 1e-6)))
        return np.append(np.arange(count) * sample_time_s, self.duration_s)

    def during(self, window: Window) -> Self:
        """Cut out a window as a scenario of its own, which starts at 0 s."""
        start_s, end_s = window
        inside = self.time_s[(self.time_s > start_s) & (self.time_s < end_s)]
        times = np.concatenate([[start_s], inside, [end_s]])
        flow, temperature = self.exhaust_at(times)
        return dataclasses.replace(
            self,
            time_s=times - start_s,
            mass_flow_kg_s=flow,
            temperature_K=temperature,
            surroundings=self.surroundings_at(times),
            engine=None,
            crankshaft=self.crankshaft.starting_at(start_s) if self.crankshaft else None,
        ).with_limits(
            lambda kind: (
                dataclasses.replace(
                    limit, start_s=max(limit.start_s - start_s, 0), end_s=limit.end_s - start_s
                )
                for limit in self.limits(kind)
                if limit.end_s > start_s and limit.start_s < end_s
            )
        )


def merge_times(grid: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """Add to a grid those extra times that fall inside it and are not on it already. Both must be sorted."""
    first, last = extra.searchsorted((grid[0] + TIME_TOLERANCE_S, grid[-1] - TIME_TOLERANCE_S))
    if first >= last:
        return grid
    inside = extra[first:last]
    after = grid.searchsorted(inside)
    new = inside[np.minimum(inside - grid[after - 1], grid[after] - inside) > TIME_TOLERANCE_S]
    return np.sort(np.concatenate([grid, new])) if new.size else grid
