"""A scenario: the exhaust over time, and the periods in which turbine power is limited."""

import dataclasses
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple, Self

import numpy as np
from annotated_types import Le

from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.support.definitions import Definition, NonNegative, Positive

MAX_DURATION_S = 86_400


@dataclass(frozen=True)
class PowerLimit(Definition):
    """In force from `start_s` until `end_s`: in watts, or relative to the plant's best steady turbine power."""

    start_s: NonNegative
    end_s: Positive
    power_W: NonNegative | None = None
    fraction_of_steady: Annotated[NonNegative, Le(10)] | None = None

    def __post_init__(self) -> None:
        if self.end_s <= self.start_s:
            raise ValueError(f"end_s ({self.end_s:g}) must be after start_s ({self.start_s:g}).")
        if (self.power_W is None) == (self.fraction_of_steady is None):
            raise ValueError("give either power_W or fraction_of_steady.")


class Window(NamedTuple):
    start_s: float
    end_s: float


@dataclass(frozen=True, eq=False)
class Scenario:
    """The exhaust is linear between its points, which start at 0 s, and keeps its last value after them."""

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
    """What was assumed or mended in reading it."""

    @property
    def duration_s(self) -> float:
        return float(self.time_s[-1])

    def exhaust_at(self, time_s: np.ndarray | float) -> Exhaust:
        return Exhaust(
            np.interp(time_s, self.time_s, self.mass_flow_kg_s),
            np.interp(time_s, self.time_s, self.temperature_K),
        )

    def mean_exhaust(self, until_s: float) -> Exhaust:
        """The constant exhaust that brings the same mass and heat by then, or by the end."""
        time_s = np.linspace(0, min(until_s, self.duration_s), 601)
        flow, temperature = self.exhaust_at(time_s)
        mass = np.trapezoid(flow, time_s)
        mean_K = np.trapezoid(flow * temperature, time_s) / mass if mass > 0 else np.mean(temperature)
        return Exhaust(float(mass / time_s[-1]), float(mean_K))

    def lowest_limit_W(self, start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
        """The lowest limit in force in each period, inf for none. All limits must be in watts by now."""
        lowest = np.full(np.shape(start_s), np.inf)
        if not self.power_limits:
            return lowest
        first, last = np.min(start_s), np.max(end_s)
        for limit in self.power_limits:
            if limit.end_s > first and limit.start_s < last:
                overlaps = (limit.start_s < end_s - 1e-9) & (limit.end_s > start_s + 1e-9)
                lowest = np.where(overlaps, np.minimum(lowest, limit.power_W), lowest)  # type: ignore[arg-type]
        return lowest

    def limit_at(self, time_s: np.ndarray) -> np.ndarray:
        return self.lowest_limit_W(time_s, time_s + 1e-6)

    @property
    def limit_edges_s(self) -> np.ndarray:
        edges = [edge for limit in self.power_limits for edge in (limit.start_s, limit.end_s)]
        return np.unique([edge for edge in edges if 0 < edge < self.duration_s])

    @property
    def limit_falls_s(self) -> np.ndarray:
        edges_s = self.limit_edges_s
        return edges_s[self.limit_at(edges_s) < self.limit_at(edges_s - 2e-6)] if edges_s.size else edges_s

    def sample_times(self, sample_time_s: float) -> np.ndarray:
        """The instants at which inputs change, and the end."""
        count = max(1, int(np.ceil(self.duration_s / sample_time_s - 1e-6)))
        return np.append(np.arange(count) * sample_time_s, self.duration_s)

    def during(self, window: Window) -> Self:
        """That stretch as a scenario of its own, which starts at 0 s."""
        start_s, end_s = window
        inside = self.time_s[(self.time_s > start_s) & (self.time_s < end_s)]
        times = np.concatenate([[start_s], inside, [end_s]])
        limits = tuple(
            dataclasses.replace(limit, start_s=max(limit.start_s - start_s, 0), end_s=limit.end_s - start_s)
            for limit in self.power_limits
            if limit.end_s > start_s and limit.start_s < end_s
        )
        flow, temperature = self.exhaust_at(times)
        return dataclasses.replace(
            self, time_s=times - start_s, mass_flow_kg_s=flow, temperature_K=temperature, power_limits=limits
        )


def merge_times(grid: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """A grid with the extra times that fall inside it and are not on it already."""
    inside = extra[np.searchsorted(extra, grid[0]) : np.searchsorted(extra, grid[-1])]
    after = np.searchsorted(grid, inside).clip(1, len(grid) - 1)
    new = inside[np.minimum(inside - grid[after - 1], grid[after] - inside) > 1e-6]
    return np.sort(np.concatenate([grid, new])) if new.size else grid
