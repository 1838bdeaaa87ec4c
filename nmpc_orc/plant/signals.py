"""Declaring the plant's signals, and holding their values by name."""

import functools
from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.support.definitions import Definition, NonNegative, Share

Values: TypeAlias = Any
"""A named tuple of floats, arrays or CasADi expressions, whose fields depend on the plant."""
Size: TypeAlias = float | str | Callable[[Any], Expr]
"""A number, a parameter's key such as "limits.max_pressure_Pa", or a function of the `Model`."""


class Inputs(NamedTuple):
    """What a controller sets on every plant.

    Attributes:
        pump_flow_kg_s: The working fluid that the pump delivers.
        turbine_speed_rpm: The speed at which the generator holds the turbine.
        bypass_valve: The share of the exhaust that passes through the evaporator: 1 bypasses nothing.
    """

    pump_flow_kg_s: Expr
    turbine_speed_rpm: Expr
    bypass_valve: Expr


class Exhaust(NamedTuple):
    mass_flow_kg_s: Expr
    temperature_K: Expr


class Surroundings(NamedTuple):
    """What a cooling system works against. By default, 85 km/h on a mild day."""

    vehicle_speed_m_s: Expr = 23.6
    ambient_temperature_K: Expr = 298.0


USUAL_SURROUNDINGS = Surroundings()


@dataclass(frozen=True)
class Sensor(Definition):
    """Noise and bias are in K for temperatures, and relative to the reading otherwise."""

    noise: NonNegative = 0.0
    """Standard deviation of each reading."""
    bias: NonNegative = 0.0
    """The largest constant error; each run draws its own."""
    lag_s: NonNegative = 0.0
    dropout: Share = 0.0
    """The chance that a reading is lost."""


class Actuator(NamedTuple):
    name: str
    lag_s: float
    rate_per_s: float
    """In shares of its range."""


@dataclass(frozen=True)
class Signal:
    """A state, input, disturbance or output. Its name ends in its unit."""

    name: str
    label: str
    unit: str = ""
    scale: Size = 1.0
    """A telling change, by which solvers and estimators scale it."""
    range: tuple[Size, Size] = (-float("inf"), float("inf"))
    """Of an input, its actuator's. Of a state, where the equations can be evaluated."""
    shown_in: tuple[str, float] | None = None
    """Another unit for charts, and the factor that leads to it."""
    sensor: Sensor | None = None
    actuator: Actuator | None = None
    """Like `sensor`, as assumed under realistic conditions."""
    total: str | None = None
    """The column of its integral over time."""
    net_power_sign: int = 0
    """+1 for a power that is earned, and -1 for one that is spent."""
    at_rest: Size = 0.0
    """A state's value in a cold plant, which is also the solvers' first guess."""
    is_small: bool = False
    """A small state that must stay positive has its steps judged relative to its value."""
    has_convex_cost: bool = False
    """Whether this is an input whose own power draw is convex in it, as a fan's is in its speed.

    An optimiser that approximates its Hessian should include that second derivative.
    """

    @property
    def stem(self) -> str:
        return self.name.removesuffix("_" + self.unit.replace("/", "_"))


def names_of(signals: Iterable[Signal]) -> tuple[str, ...]:
    return tuple(signal.name for signal in signals)


def by_name(wanted: Iterable[str], given: Mapping[str, Expr], others: Expr) -> list[Expr]:
    """A vector from the values of some of its names, and one value for the others."""
    return [given.get(name, others) for name in wanted]


@functools.cache
def values_type(kind: str, fields: tuple[str, ...], *views: type) -> Any:
    """A named tuple that can be pickled. `views` add properties to it."""
    if fields == Inputs._fields:
        return Inputs
    members = {"__slots__": (), "__reduce__": lambda self: (_rebuilt, (kind, fields, views, tuple(self)))}
    return type(kind, (namedtuple(kind, fields), *views), members)


def _rebuilt(kind: str, fields: tuple[str, ...], views: tuple[type, ...], values: tuple[Expr, ...]) -> Values:
    return values_type(kind, fields, *views)(*values)
