"""The declaration of a plant's signals, and the named tuples that hold their values."""

import functools
from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.uncertainty import StateUncertainty
from nmpc_orc.support.definitions import Definition, NonNegative, Share

Values: TypeAlias = Any
"""A named tuple of floats, arrays or CasADi expressions, whose fields depend on the plant."""
Size: TypeAlias = float | str | Callable[[Any], Expr]
"""A number, a parameter's key such as "limits.max_pressure_Pa", or a function of the `Model`.

`Model.size` evaluates it.
"""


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
    """The engine's exhaust gas, upstream of the bypass valve."""

    mass_flow_kg_s: Expr
    temperature_K: Expr


class Surroundings(NamedTuple):
    """The conditions in which the vehicle drives. The defaults are 85 km/h on a mild day."""

    vehicle_speed_m_s: Expr = 23.6
    ambient_temperature_K: Expr = 298.0


USUAL_SURROUNDINGS = Surroundings()


@dataclass(frozen=True)
class Sensor(Definition):
    """The errors of a sensor. Noise and bias are in K for temperatures, and relative to the reading otherwise."""

    noise: NonNegative = 0.0
    """The standard deviation of each reading."""
    bias: NonNegative = 0.0
    """The largest constant error. Each run samples its own."""
    lag_s: NonNegative = 0.0
    """The time constant of its first-order lag."""
    dropout: Share = 0.0
    """The probability that a reading is lost."""


class Actuator(NamedTuple):
    """The dynamics with which an input follows its command."""

    name: str
    """The prefix of its keys in a scenario file's table of actuators."""
    lag_s: float
    """The time constant of its first-order lag."""
    rate_per_s: float
    """Its rate limit, in fractions of the input's range per second."""


@dataclass(frozen=True)
class Signal:
    """A state, input, disturbance or output. Its name ends in its unit."""

    name: str
    label: str = field(compare=False)
    """What charts call it. Signals that differ only in this are the same."""
    unit: str = ""
    scale: Size = 1.0
    """The size of a typical change. Solvers and estimators divide the signal by it."""
    range: tuple[Size, Size] = (-float("inf"), float("inf"))
    """For an input, the actuator's range. For a state, the range in which the equations can be evaluated."""
    shown_in: tuple[str, float] | None = None
    """The unit that charts use, and the factor that converts to it."""
    sensor: Sensor | None = None
    """The sensor that measures it under realistic conditions. An output without one is not measured."""
    actuator: Actuator | None = None
    """The actuator that moves an input under realistic conditions."""
    total: str | None = None
    """The name of the trajectory's column that holds its integral over time."""
    net_power_sign: int = 0
    """Its sign in net power: +1 for a power that is produced, and -1 for one that is consumed."""
    at_rest: Size = 0.0
    """A state's value in a cold plant, which is also the solvers' first guess."""
    is_small: bool = False
    """Whether this is a small state that must stay positive. Solvers measure its steps relative to its value."""
    has_convex_cost: bool = False
    """Whether this is an input whose own power draw is convex in it, as a fan's is in its speed.

    An optimiser that approximates its Hessian should include that second derivative.
    """
    heat_budget_entry: str | None = None
    """For a consumed power with a `total`: the key under which a run's heat budget lists that energy apart."""
    uncertainty: StateUncertainty = StateUncertainty()  # noqa: RUF009
    """For a state: the process noise and the initial error that an estimator assumes."""
    has_residual: bool = True
    """Whether a state has a steady-state residual. A counter has none, and nor has a state that follows from others."""

    @property
    def stem(self) -> str:
        """The name without its unit."""
        return self.name.removesuffix("_" + self.unit.replace("/", "_"))


# A component that depends on the surroundings lists one or both of these among its `disturbances`.
VEHICLE_SPEED = Signal(
    "vehicle_speed_m_s", "Vehicle speed", "m/s", shown_in=("km/h", 3.6),
    sensor=Sensor(noise=0.005, bias=0.02, lag_s=0.2, dropout=0.01),
)  # fmt: skip
AMBIENT_TEMPERATURE = Signal(
    "ambient_temperature_K", "Ambient temperature", "K",
    sensor=Sensor(noise=0.1, bias=1.0, lag_s=10.0, dropout=0.01),
)  # fmt: skip


def names_of(signals: Iterable[Signal]) -> tuple[str, ...]:
    return tuple(signal.name for signal in signals)


def by_name(wanted: Iterable[str], given: Mapping[str, Expr], others: Expr) -> list[Expr]:
    """Return the value of each wanted name: from `given` if it is there, and else the default `others`."""
    return [given.get(name, others) for name in wanted]


@functools.cache
def values_type(kind: str, fields: tuple[str, ...], *views: type) -> Any:
    """Make a named tuple type whose instances can be pickled. `views` are base classes that add properties."""
    if fields == Inputs._fields:
        return Inputs
    members = {"__slots__": (), "__reduce__": lambda self: (_rebuilt, (kind, fields, views, tuple(self)))}
    return type(kind, (namedtuple(kind, fields), *views), members)


def _rebuilt(kind: str, fields: tuple[str, ...], views: tuple[type, ...], values: tuple[Expr, ...]) -> Values:
    return values_type(kind, fields, *views)(*values)
