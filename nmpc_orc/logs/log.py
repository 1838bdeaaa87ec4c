"""A log as the rest of the package sees it."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from nmpc_orc.logs.resampling import Series
from nmpc_orc.logs.vehicle_columns import AMBIENT, SPEED
from nmpc_orc.support.terms import log_term

Limits = tuple[tuple[float, float, float], ...]
"""Each has a start in s, an end in s, and a level in W."""

SURROUNDINGS = {"vehicle_speed_m_s": SPEED, "ambient_temperature_K": AMBIENT}
"""The quantities that a cooling system works against, by the names of the plant's disturbances."""
DEFAULT_SURROUNDINGS = {"vehicle_speed_m_s": 23.6, "ambient_temperature_K": 298.0}
"""The values that a scenario assumes where its log has no such column. Here they are only quoted in notes."""


@dataclass(frozen=True)
class Vehicle:
    """What a log says of the truck beside its exhaust, in SI units and in the time of the `Log`."""

    surroundings: dict[str, Series] = field(default_factory=dict)
    cooling_limits: Limits = ()
    power_W: Series | None = None
    fuel_flow_kg_s: Series | None = None
    columns: dict[str, str] = field(default_factory=dict)
    cooling_notes: tuple[str, ...] = ()
    engine_notes: tuple[str, ...] = ()

    def surroundings_notes(self, given: Collection[str]) -> tuple[str, ...]:
        """With the defaults that stand in for what is not given."""
        return self.cooling_notes + tuple(
            f"The log gives no {name}, so that is {DEFAULT_SURROUNDINGS[name]:g}; "
            f"{log_term(quantity.option)} names its column."
            for name, quantity in SURROUNDINGS.items()
            if name not in given
        )

    def engine_means(self, end_s: float) -> list[float | None]:
        return [one.mean(0.0, end_s) if one else None for one in (self.power_W, self.fuel_flow_kg_s)]


@dataclass(frozen=True)
class Log:
    """Exhaust signals in SI units, to be interpolated linearly."""

    time_s: np.ndarray  # from 0, strictly increasing
    mass_flow_kg_s: np.ndarray
    temperature_K: np.ndarray
    power_limits: Limits
    rows: int  # data rows in the file, before any window or downsampling
    columns: dict[str, str]  # the column and unit used for each role, for display
    notes: tuple[str, ...]  # all that was assumed or repaired
    vehicle: Vehicle = field(default_factory=Vehicle)
