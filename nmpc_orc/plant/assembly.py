"""Joining the equations of a plant's components into one CasADi function, with checks for their mistakes."""

import itertools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca

from nmpc_orc.plant.components.component import Balances, Component, ComponentError
from nmpc_orc.plant.components.variables import UnknownVariableError, Variables
from nmpc_orc.plant.layout import NET_POWER, Layout
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import names_of
from nmpc_orc.support.errors import suggestion


def assemble(
    plant: Plant, fits: Mapping[str, Any], layout: Layout, parameters: ca.SX
) -> tuple[ca.Function, tuple[str, ...]]:
    """Return the plant's function, and the cause that each of its event functions stands for.

    The function maps (state, inputs, disturbances, parameters) to (rates, outputs, event functions, residuals).
    `plant` and the property `fits` hold the symbols of `parameters` in place of their numbers.
    """
    groups = layout.states, layout.inputs, layout.disturbances
    x, u, d = (ca.SX.sym(name, len(signals)) for name, signals in zip("xud", groups, strict=True))
    rate_symbols = ca.SX.sym("rates", len(layout.states))
    scope = _Scope(
        layout,
        plant=plant,
        state=layout.State(*ca.vertsplit(x)),
        rates=layout.State(*ca.vertsplit(rate_symbols)),
        **fits,
    )
    scope.add_signals(
        dict(zip(names_of(itertools.chain(*groups)), ca.vertsplit(ca.vertcat(x, u, d)), strict=True))
    )

    components = plant.components
    for component in components:
        _check_parameter_keys(component, plant)
    for hook, component in itertools.product(("ports", "laws"), components):
        scope.add(component, hook, scope.call(component, hook))
    balances = [scope.call(component, "balances", Balances) for component in components]
    for component, balance in zip(components, balances, strict=True):
        _check_balances(component, balance, components, layout)
        scope.add(component, "balances", balance.outputs)
    outputs = scope.outputs(components)
    events = _event_functions(scope, components)

    rates = {name: rate for balance in balances for name, rate in balance.rates.items()}
    results = (
        [rates[name] for name in names_of(layout.states)],
        outputs,
        events.values(),
        [residual for balance in balances for residual in balance.residuals_W],
    )
    vectors = [ca.densify(ca.SX(ca.vertcat(*result))) for result in results]
    vectors = ca.cse(_without_rate_symbols(vectors, rate_symbols, components, layout))
    return ca.Function("plant", [x, u, d, parameters], vectors), tuple(events)


class _Scope:
    """The `Variables` of an assembly, with a record of who provided each."""

    def __init__(self, layout: Layout, **given: Any) -> None:
        self._layout = layout
        self._variables = Variables(**given)
        self._values = vars(self._variables)
        self._providers = dict.fromkeys([*given, NET_POWER.name], "the model provides")

    def add_signals(self, symbols: Mapping[str, ca.SX]) -> None:
        self._values |= symbols
        self._providers |= dict.fromkeys(symbols, "is a state, an input or a disturbance")

    def add(self, component: Component, hook: str, values: Mapping[str, Expr]) -> None:
        """Make what a hook returned readable, unless a name already has a provider."""
        for name, value in values.items():
            if name in self._providers:
                raise ComponentError(
                    f"{_name(component)}.{hook} gives '{name}', which {self._providers[name]}. Use another name."
                )
            self._values[name] = value
            self._providers[name] = f"{_name(component)}.{hook} already gives"

    def call(self, component: Component, hook: str, result_type: type = Mapping) -> Any:
        """Call a hook on the variables that have values so far."""
        try:
            result = getattr(component, hook)(self._variables)
        except UnknownVariableError as error:
            raise ComponentError(
                f"{_name(component)}.{hook} reads '{error.name}', which no component has given by then. "
                + self._advice(str(error.name))
            ) from error
        if not isinstance(result, result_type):
            raise ComponentError(
                f"{_name(component)}.{hook} returned {type(result).__name__}. Return a {result_type.__name__}."
            )
        return result

    def outputs(self, components: Sequence[Component]) -> list[Expr]:
        """Add net power to the variables, and return the value of every output of the layout."""
        for component in components:
            for name in names_of([*component.outputs, *(limit.signal for limit in component.path_limits)]):
                if name in self._values:
                    _check_scalar(self._values[name], component, f"the output '{name}'")
                elif name != NET_POWER.name:
                    raise ComponentError(
                        f"{_name(component)} declares the output '{name}', but no component gives its value. "
                        "Return it from `ports` or `laws`, or among the outputs of `balances`."
                    )
        powers = [signal for signal in self._layout.outputs if signal.net_power_sign]
        self._values[NET_POWER.name] = sum(
            signal.net_power_sign * self._values[signal.name] for signal in powers
        )
        return [self._values[name] for name in names_of(self._layout.outputs)]

    def _advice(self, name: str) -> str:
        if name in Variables.__annotations__ or name in self._layout.Outputs._fields:
            return "Read it in a later hook, declare it if it is a disturbance, or add the component that gives it."
        return suggestion(name, self._values)


def _check_balances(
    component: Component, balance: Balances, components: Sequence[Component], layout: Layout
) -> None:
    """Check that a component gives a rate and a residual for each of its own states, and only declared outputs."""
    hook = f"{_name(component)}.balances"
    own_states = names_of(component.states)
    for name, rate in balance.rates.items():
        if name in own_states:
            _check_scalar(rate, component, f"the rate of '{name}'")
        elif name in layout.State._fields:
            raise ComponentError(
                f"{hook} gives a rate for '{name}', which is a state of {_owner(name, components)}. "
                "Only the component that declares a state gives its rate."
            )
        else:
            advice = suggestion(name, own_states) if own_states else "Declare it there."
            raise ComponentError(
                f"{hook} gives a rate for '{name}', which is not among its `states`. {advice}"
            )
    for name in own_states:
        if name not in balance.rates:
            raise ComponentError(f"{hook} gives no rate for its state '{name}'. Add one.")
    balanced = [signal.name for signal in component.states if signal.has_residual]
    if len(balance.residuals_W) != len(balanced):
        raise ComponentError(
            f"{hook} gives {len(balance.residuals_W)} steady-state residuals. "
            f"Give one for each of its states: {', '.join(balanced) or 'none'}."
        )
    for name in balance.outputs:
        if name not in layout.Outputs._fields:
            raise ComponentError(
                f"{hook} gives the output '{name}', which is not declared. Add it to `outputs`."
            )


def _check_scalar(value: Any, component: Component, what: str) -> None:
    """Reject a vector, which would shift all later entries of the model's vectors."""
    if value is None or ca.SX(value).numel() != 1:
        raise ComponentError(f"{_name(component)}: {what} is not a scalar. Give one number or expression.")


def _check_parameter_keys(component: Component, plant: Plant) -> None:
    """Check that the levels of a component's constraints, and its uncertain parameters, are in the plant."""
    keys = [limit.level for limit in component.path_limits if limit.level]
    keys += [parameter.key for parameter in component.uncertain_parameters]
    for key in keys:
        try:
            operator.attrgetter(key)(plant)
        except AttributeError:
            tables = {name: vars(table) for name, table in vars(plant).items() if hasattr(table, "__dict__")}
            known = [f"{name}.{entry}" for name, table in tables.items() for entry in table]
            raise ComponentError(
                f"{_name(component)} refers to the parameter '{key}', which the plant lacks. {suggestion(key, known)}"
            ) from None


def _event_functions(scope: _Scope, components: Sequence[Component]) -> dict[str, Expr]:
    """Return the event functions of all components, by their causes."""
    events: dict[str, Expr] = {}
    for component in components:
        for cause, value in scope.call(component, "event_functions").items():
            if cause in events:
                raise ComponentError(
                    f"{_name(component)}.event_functions gives the cause '{cause}', as an earlier component does. "
                    "Reword it."
                )
            _check_scalar(value, component, f"the event function '{cause}'")
            events[cause] = value
    return events


def _without_rate_symbols(
    vectors: list[ca.SX], rate_symbols: ca.SX, components: Sequence[Component], layout: Layout
) -> list[ca.SX]:
    """Replace the symbols that components read from `v.rates` by the rates, which are the first of the vectors.

    A rate may read one that reads a third, so this repeats until no symbol is left.
    """
    rates = vectors[0]
    for _ in layout.states:
        vectors = ca.substitute(vectors, [rate_symbols], [rates])
        if not ca.depends_on(ca.vertcat(*vectors), rate_symbols):
            return vectors
    unresolved = [
        f"'{name}' of {_owner(name, components)}"
        for name, rate in zip(names_of(layout.states), ca.vertsplit(vectors[0]), strict=True)
        if ca.depends_on(rate, rate_symbols)
    ]
    raise ComponentError(
        f"There is an algebraic loop through `v.rates` in the rates of {', '.join(unresolved)}. "
        "Solve those equations for the rates."
    )


def _owner(state_name: str, components: Sequence[Component]) -> str:
    return next(_name(component) for component in components if state_name in names_of(component.states))


def _name(component: Component) -> str:
    return type(component).__name__
