"""The truck's engine: its work and fuel over a drive, and how much of the turbine's power it can use."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple, Self

import numpy as np

from nmpc_orc.logs.resampling import Series
from nmpc_orc.support.definitions import Definition, Fraction, Positive


class Coupling(StrEnum):
    """Where the turbine's power goes."""

    BATTERY = "battery"
    """A battery stores all of it, also while the engine delivers nothing."""
    CRANKSHAFT = "crankshaft"
    """It relieves the engine directly, so power above what the engine is delivering is of no use."""


@dataclass(frozen=True)
class Engine(Definition):
    """A scenario file's [engine] table. The defaults are assumed."""

    efficiency: Fraction = 0.42
    """The efficiency from fuel to crankshaft. It is used unless both the power and the fuel flow are known."""
    heating_value_J_kg: Positive = 42.7e6
    transfer_efficiency: Fraction = 1.0
    """The share of the cycle's net energy that replaces work at the crankshaft."""
    mean_power_W: Positive | None = None
    """It takes the place of a log's column of engine power."""
    mean_fuel_flow_kg_s: Positive | None = None
    """It takes the place of a log's column of fuel flow."""
    coupling: Coupling = Coupling.BATTERY

    @property
    def work_per_fuel_J_kg(self) -> float:
        return self.efficiency * self.heating_value_J_kg


@dataclass(frozen=True)
class EngineWork:
    """The engine's totals over a drive, against which the recovered energy is measured."""

    work_J: float
    fuel_kg: float
    transfer_efficiency: float
    assumptions: str

    def share(self, recovered_J: float) -> float:
        return recovered_J / self.work_J

    def fuel_saved_kg(self, recovered_J: float) -> float:
        return self.transfer_efficiency * self.share(recovered_J) * self.fuel_kg


class Surplus(NamedTuple):
    """The part of the turbine's power that the crankshaft cannot use, for each of several intervals."""

    mean_W: np.ndarray
    share_of_time: np.ndarray
    """The share of the interval in which there is a surplus. It is the derivative of `mean_W` by the power."""


@dataclass(frozen=True, eq=False)
class Crankshaft:
    """The power that the engine delivers over time, which is the most turbine power that counts.

    It is linear between its points, and constant before the first and after the last.
    """

    time_s: np.ndarray
    engine_power_W: np.ndarray

    def power_at(self, time_s: np.ndarray | float) -> np.ndarray:
        return np.interp(time_s, self.time_s, self.engine_power_W)

    def starting_at(self, start_s: float) -> Self:
        """The same engine, on a clock that reads 0 s at `start_s`."""
        return type(self)(self.time_s - start_s, self.engine_power_W)

    def surplus(self, edges_s: np.ndarray, turbine_W: np.ndarray) -> Surplus:
        """Integrate max(turbine power - engine power, 0) exactly over each interval between the edges.

        The turbine's power is constant in each interval. The intervals are cut at the engine's own points, so that the
        difference is linear in each piece, and its positive part is a trapezium or a triangle.
        """
        inside = slice(*self.time_s.searchsorted(edges_s[[0, -1]]))
        cuts_s = np.union1d(edges_s, self.time_s[inside])
        interval = edges_s.searchsorted(cuts_s[:-1], "right") - 1
        engine_W = self.power_at(cuts_s)
        highest_W = turbine_W[interval] - np.minimum(engine_W[:-1], engine_W[1:])
        lowest_W = turbine_W[interval] - np.maximum(engine_W[:-1], engine_W[1:])
        positive_share = 1.0 * (highest_W > 0)
        np.divide(highest_W, highest_W - lowest_W, out=positive_share, where=(highest_W > 0) & (lowest_W < 0))
        weights = positive_share * np.diff(cuts_s) / np.diff(edges_s)[interval]
        mean_positive_W = (highest_W + np.maximum(lowest_W, 0)) / 2
        return Surplus(np.bincount(interval, weights * mean_positive_W), np.bincount(interval, weights))


def crankshaft_of(
    engine: Engine, logged_power_W: Series | None, logged_fuel_kg_s: Series | None
) -> Crankshaft | None:
    """The engine's power over time, or None if nothing is known of it.

    A logged column gives its shape, and the [engine] table's mean values alone give a constant. The engine's power is
    preferred to its fuel flow, which is converted at the assumed efficiency.
    """
    if logged_power_W and not engine.mean_power_W:
        return Crankshaft(logged_power_W.time_s, logged_power_W.values)
    if logged_fuel_kg_s and not engine.mean_fuel_flow_kg_s:
        return Crankshaft(logged_fuel_kg_s.time_s, engine.work_per_fuel_J_kg * logged_fuel_kg_s.values)
    constant_W = engine.mean_power_W or engine.work_per_fuel_J_kg * (engine.mean_fuel_flow_kg_s or 0)
    return Crankshaft(np.zeros(1), np.array([constant_W])) if constant_W else None


def engine_work(
    engine: Engine, duration_s: float, logged_power_W: float | None, logged_fuel_kg_s: float | None
) -> EngineWork | None:
    """The engine's totals from its mean power and fuel flow, or None if neither is known or the engine was off."""
    power_W = engine.mean_power_W or logged_power_W
    fuel_kg_s = engine.mean_fuel_flow_kg_s or logged_fuel_kg_s
    assumed = f"at an assumed efficiency of {100 * engine.efficiency:g} % and {engine.heating_value_J_kg / 1e6:g} MJ/kg"
    if power_W and fuel_kg_s:
        source = "The engine's work and fuel are as given."
    elif power_W:
        fuel_kg_s = power_W / engine.work_per_fuel_J_kg
        source = f"The engine's fuel follows from its power, {assumed}."
    elif fuel_kg_s:
        power_W = fuel_kg_s * engine.work_per_fuel_J_kg
        source = f"The engine's work follows from its fuel flow, {assumed}."
    else:
        return None
    coupling = {
        Coupling.BATTERY: "A battery is assumed to store what the turbine makes while the engine delivers less.",
        Coupling.CRANKSHAFT: "The turbine is assumed to drive the crankshaft, so its power above the engine's is lost.",
    }[engine.coupling]
    saving = (
        f"{100 * engine.transfer_efficiency:g} % of the net energy is taken to replace the engine's work, at the "
        f"drive's mean consumption of {3.6e9 * fuel_kg_s / power_W:.0f} g/kWh. The cycle's weight, back pressure "
        "and air drag are not counted."
    )
    return EngineWork(
        power_W * duration_s,
        fuel_kg_s * duration_s,
        engine.transfer_efficiency,
        f"{source} {coupling} {saving}",
    )
