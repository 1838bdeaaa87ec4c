"""What a part of the plant declares."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import ClassVar, NamedTuple, TypeAlias

from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Signal, Values
from nmpc_orc.support.definitions import Definition

Variables: TypeAlias = SimpleNamespace
"""The `plant`, the `fluid`, the `state`, and by name every signal and all that earlier steps returned.

A balance may use the `rates` of another component's states, unless those use rates themselves.
"""


class Balances(NamedTuple):
    rates: Mapping[str, Expr] = {}
    """Of each state, by its name."""
    residuals_W: Sequence[Expr] = ()
    """What each balance would have to store. Like the rates they vanish in a steady state, but nearly linearly."""
    outputs: Mapping[str, Expr] = {}


class Component(Definition):
    """A frozen dataclass of parameters, which a field of `Plant` holds and a table of a plant file fills.

    The model takes every component through `ports`, then `laws`, then `balances`, so their order does not matter.
    """

    states: ClassVar[tuple[Signal, ...]] = ()
    inputs: ClassVar[tuple[Signal, ...]] = ()
    disturbances: ClassVar[tuple[Signal, ...]] = ()
    outputs: ClassVar[tuple[Signal, ...]] = ()
    path_limits: ClassVar[tuple[PathLimit, ...]] = ()

    def ports(self, v: Variables) -> dict[str, Expr]:
        """What its neighbours need, and what follows from its own states."""
        return {}

    def laws(self, v: Variables) -> dict[str, Expr]:
        """Flows and powers, from the inputs and the ports."""
        return {}

    def balances(self, v: Variables) -> Balances:
        return Balances()

    def event_functions(self, v: Variables) -> dict[str, Expr]:
        """How far it is inside the range of its equations, on a scale of about 1, by the cause of a trip."""
        return {}

    def states_seen(self, readings: Values) -> dict[str, float]:
        """Those that follow from its sensors alone. An estimator starts from them."""
        return {}
