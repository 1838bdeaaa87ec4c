"""The base class of the plant's components, with the contract of each hook. docs/components.md has an example."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

from nmpc_orc.plant.components.variables import Variables
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Signal, Values
from nmpc_orc.plant.uncertainty import UncertainParameter
from nmpc_orc.support.definitions import Definition
from nmpc_orc.support.errors import InputError


class ComponentError(InputError):
    """A mistake in a component's declarations or equations. The message names the component and the signal."""


class Balances(NamedTuple):
    """The result of `Component.balances`."""

    rates: Mapping[str, Expr] = {}
    """The time derivative of each of the component's own states, by the state's name."""
    residuals_W: Sequence[Expr] = ()
    """The steady-state equations: one for each state, in the order of `states`, and scaled to watts.

    A residual is typically the net heat flow into a store. The residuals vanish where the rates do, but are more
    nearly linear, so steady-state solvers use them.
    """
    outputs: Mapping[str, Expr] = {}
    """The values of those declared outputs that are not states, ports or laws."""


class Component(Definition):
    """A part of the plant: a frozen dataclass of parameters, which a field of `Plant` holds and a plant file fills.

    The class variables declare its signals and constraints, and the hooks give its equations. To assemble the model,
    `ports` is called on every component, then `laws`, then `balances`, and then `event_functions`. Within a stage, the
    components follow the order of the fields of `Plant`. Those four hooks run on CasADi symbols, which stand for the
    parameters too. So they must use CasADi's functions, and must not branch on a value.

    Every name has exactly one provider. A mistake raises a `ComponentError`.
    """

    states: ClassVar[tuple[Signal, ...]] = ()
    """Its differential states. `balances` must give the rate of each."""
    inputs: ClassVar[tuple[Signal, ...]] = ()
    """The manipulated variables that it adds. Each needs a finite `range`."""
    disturbances: ClassVar[tuple[Signal, ...]] = ()
    """The scenario's signals that it reads: the exhaust's two, `VEHICLE_SPEED` or `AMBIENT_TEMPERATURE`."""
    outputs: ClassVar[tuple[Signal, ...]] = ()
    """The values that are recorded, and measured if they have a `sensor`. A state may be an output too."""
    path_limits: ClassVar[tuple[PathLimit, ...]] = ()
    """Its constraints. The signal of each becomes an output."""
    uncertain_parameters: ClassVar[tuple[UncertainParameter, ...]] = ()
    """The parameters that model mismatch changes, or that the estimator corrects."""
    needs: ClassVar[tuple[str, ...]] = ()
    """What a scenario must offer enough of for it to work, in the words of a message, such as "heat"."""

    def ports(self, v: Variables) -> dict[str, Expr]:
        """Return, by name, the conditions at its connections that other components need, such as a density.

        It can read states, inputs, disturbances, and the ports of earlier components. The names need no declaration.
        """
        return {}

    def laws(self, v: Variables) -> dict[str, Expr]:
        """Return, by name, the flows and powers that its algebraic equations give.

        It can also read all ports, and the laws of earlier components. The names need no declaration.
        """
        return {}

    def balances(self, v: Variables) -> Balances:
        """Return the rates and the steady-state residuals of its states, and its remaining outputs.

        It can read all ports and laws, and the rates of other states from `v.rates`.
        """
        return Balances()

    def event_functions(self, v: Variables) -> dict[str, Expr]:
        """Return functions that are positive while its equations are valid, each on a scale of about 1.

        A simulation stops where one reaches zero. Its key is then reported as the cause, so write it as a clause such
        as "the liquid zone vanished". This hook can read every variable.
        """
        return {}

    def states_seen(self, readings: Values) -> dict[str, float]:
        """Return, by name, those of its states that follow directly from the sensors' readings.

        An estimator starts from these, and takes the other states to be steady. The readings may be symbols.
        """
        return {}

    def outputs_from_inputs(self, inputs: Mapping[str, float]) -> dict[str, float]:
        """Return, by name, those of its outputs that depend on the inputs alone.

        These stand in where a user's own plant does not report them.
        """
        return {}
