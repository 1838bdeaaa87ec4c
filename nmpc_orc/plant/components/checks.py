"""Checks that the declarations of a plant's components are complete and do not conflict."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator, Sequence

from nmpc_orc.plant.components.component import Component, ComponentError
from nmpc_orc.plant.signals import Signal, names_of
from nmpc_orc.support.errors import suggestion

_UNBOUNDED = float("inf")


def check_declarations(components: Sequence[type[Component]], supplied: Collection[str]) -> None:
    """Raise a `ComponentError` for the first mistake. `supplied` are the disturbances that a scenario has."""
    _check_signals_agree(components)
    _check_names_are_unique(components)
    outputs = {signal.name for _, role, signal in _declared_signals(components) if role == "output"}
    for component in components:
        for name in names_of(component.disturbances):
            if name not in supplied:
                raise ComponentError(
                    f"{component.__name__} declares the disturbance '{name}', which scenarios cannot supply. "
                    + suggestion(name, supplied)
                )
        for signal in component.inputs:
            if _UNBOUNDED in signal.range or -_UNBOUNDED in signal.range:
                raise ComponentError(
                    f"{component.__name__} declares the input '{signal.name}' without a finite range. Give it one."
                )
        for signal in component.states:
            if (signal.sensor or signal.total) and signal.name not in outputs:
                raise ComponentError(
                    f"{component.__name__} gives the state '{signal.name}' a sensor or a total, which only outputs "
                    "can have. List it in `outputs` too."
                )


def _declared_signals(components: Sequence[type[Component]]) -> Iterator[tuple[str, str, Signal]]:
    """Yield the component's name, the signal's role and the signal, for every declaration."""
    for component in components:
        roles = {
            "state": component.states,
            "input": component.inputs,
            "disturbance": component.disturbances,
            "output": (*component.outputs, *(limit.signal for limit in component.path_limits)),
        }
        for role, signals in roles.items():
            for signal in signals:
                yield component.__name__, role, signal


def _check_signals_agree(components: Sequence[type[Component]]) -> None:
    """Check that all declarations of a name mean the same signal, in roles that can be combined."""
    by_name: dict[str, list[tuple[str, str, Signal]]] = {}
    for owner, role, signal in _declared_signals(components):
        by_name.setdefault(signal.name, []).append((owner, role, signal))
    for name, declarations in by_name.items():
        for (owner, role, signal), (other_owner, other_role, other) in itertools.combinations(
            declarations, 2
        ):
            roles = {role, other_role}
            if roles == {"state"} or (len(roles) == 2 and "output" not in roles):
                raise ComponentError(
                    f"{other_owner} declares the {other_role} '{name}', which {owner} declares as its {role}. "
                    "Rename one of them."
                )
            if roles == {
                "state",
                "output",
            }:  # A state may be integrated on another scale than it is reported on.
                other = dataclasses.replace(other, scale=signal.scale)
            if other != signal:
                raise ComponentError(
                    f"{owner} and {other_owner} declare different signals with the name '{name}'. "
                    "Rename one of them, or declare the same Signal in both places."
                )


def _check_names_are_unique(components: Sequence[type[Component]]) -> None:
    """Check that no constraint and no uncertain parameter is declared twice."""
    owners: dict[str, str] = {}
    for component in components:
        declared = [f"the constraint '{limit.name}'" for limit in component.path_limits]
        declared += [
            f"the uncertain parameter '{parameter.key}'" for parameter in component.uncertain_parameters
        ]
        for what in declared:
            if what in owners:
                raise ComponentError(
                    f"{component.__name__} declares {what}, which {owners[what]} already declares. Keep one of them."
                )
            owners[what] = component.__name__
