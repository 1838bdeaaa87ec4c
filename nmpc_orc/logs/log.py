"""A log that has been read, as the rest of the package sees it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from nmpc_orc.logs.account import Account
from nmpc_orc.logs.resampling import Series
from nmpc_orc.logs.vehicle_columns import AMBIENT_TEMPERATURE, SPEED

LimitIntervals = tuple[tuple[float, float, float], ...]
"""Limits on power or heat. Each has a start in s, an end in s, and a level in W."""

SURROUNDINGS = {"vehicle_speed_m_s": SPEED, "ambient_temperature_K": AMBIENT_TEMPERATURE}
"""The quantities that a cooling system works against, by the names of the plant's disturbances."""


@dataclass(frozen=True)
class Vehicle:
    """What a log says of the truck beside its exhaust, in SI units and in the time of the `Log`."""

    surroundings: dict[str, Series] = field(default_factory=dict)
    """Those of `SURROUNDINGS` that the log has."""
    cooling_limits: LimitIntervals = ()
    power_W: Series | None = None
    """The engine's power."""
    fuel_flow_kg_s: Series | None = None
    columns: dict[str, str] = field(default_factory=dict)
    """The column and the unit that were used for each quantity, for display."""
    cooling_notes: tuple[str, ...] = ()
    """The notes on the surroundings and the cooling limits, which matter only to a plant with a cooling system."""
    engine_notes: tuple[str, ...] = ()
    """The notes on the engine's power and fuel."""

    def surroundings_at(self, time_s: np.ndarray) -> dict[str, np.ndarray]:
        return {name: series.at(time_s) for name, series in self.surroundings.items()}

    def surroundings_notes(self, given: Collection[str], defaults: Mapping[str, float]) -> tuple[str, ...]:
        """Return the cooling notes, and one more for each default that stands in for surroundings not `given`."""
        return self.cooling_notes + tuple(
            f"The log gives no {name}, so that is {defaults[name]:g}; "
            f"{quantity.column_option} names its column."
            for name, quantity in SURROUNDINGS.items()
            if name not in given
        )

    def engine_means(self, end_s: float) -> list[float | None]:
        """Return the engine's mean power and mean fuel flow up to `end_s`, with None for what the log lacks."""
        return [series.mean(0.0, end_s) if series else None for series in (self.power_W, self.fuel_flow_kg_s)]


@dataclass(frozen=True)
class Log:
    """Exhaust signals in SI units, to be interpolated linearly."""

    time_s: np.ndarray
    """The times start at 0 and increase strictly."""
    mass_flow_kg_s: np.ndarray
    temperature_K: np.ndarray
    power_limits: LimitIntervals
    rows: int
    """The number of data rows in the file, before any window or downsampling."""
    columns: dict[str, str]
    """The column and the unit that were used for each quantity, for display."""
    notes: tuple[str, ...]
    """All that was assumed or repaired."""
    vehicle: Vehicle = field(default_factory=Vehicle)
    account: Account = field(default_factory=Account)
