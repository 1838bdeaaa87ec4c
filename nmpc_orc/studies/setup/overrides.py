"""Deciding whether each `--set KEY=VALUE` changes the plant, the scenario or a controller."""

import dataclasses
import typing
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from nmpc_orc.loading.controller_spec import ControllerSpec
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.scenarios.files import ScenarioFile
from nmpc_orc.support.errors import InputError, suggestion
from nmpc_orc.support.terms import term

_PLANT_KEYS = {"fluid": "fluid"} | {
    f"{section}.{name}": name
    for section, hint in typing.get_type_hints(Plant).items()
    for kind in typing.get_args(hint) or [hint]
    if dataclasses.is_dataclass(kind)
    for name in kind.__dataclass_fields__
}
"""Each full key of a plant file, such as "section.name", with its name alone."""
_PLANT_SECTIONS = {key.split(".")[0] for key in _PLANT_KEYS}
_SCENARIO_KEYS = {item.name for item in dataclasses.fields(ScenarioFile)} - {"name", "description", "plant"}


@dataclass
class Overrides:
    """The changes to the plant and to the scenario, and the controllers with their changes already made."""

    plant: dict[str, Any] = field(default_factory=dict)
    scenario: dict[str, Any] = field(default_factory=dict)
    controllers: list[ControllerSpec] = field(default_factory=list)


def apply_overrides(values: Mapping[str, Any], controllers: Sequence[ControllerSpec]) -> Overrides:
    """Assign each key to its owner, and apply those that belong to the controllers.

    A key may start with `plant.`, `scenario.`, `controller.` or a controller's name. Without such a prefix, it goes to
    every controller that has it, or else to the plant, or else to the scenario.
    """
    result = Overrides()
    changes: list[dict[str, Any]] = [{} for _ in controllers]
    for key, value in values.items():
        head, _, rest = key.partition(".")
        owner, parameter = _owner_and_parameter(key, controllers)
        in_plant = [full for full, name in _PLANT_KEYS.items() if name == key]
        if targets := _addressed(controllers, owner, parameter):
            for index in targets:
                changes[index][parameter] = value
        elif head in ("plant", "scenario") and rest:
            getattr(result, head)[rest] = value
        elif head in _PLANT_SECTIONS or len(in_plant) == 1:
            result.plant[in_plant[0] if in_plant else key] = value
        elif head in _SCENARIO_KEYS:
            result.scenario[key] = value
        else:
            raise InputError(
                f"{term('overrides')}: unknown key '{key}'. {suggestion(key, _known_keys(controllers, owner))}"
            )
    result.controllers = [
        spec.with_values(change) if change else spec
        for spec, change in zip(controllers, changes, strict=True)
    ]
    return result


def _owner_and_parameter(key: str, controllers: Sequence[ControllerSpec]) -> tuple[str, str]:
    """Split a key at its last dot, unless a controller has a parameter with a dot in its name, as an FMU may."""
    for spec in controllers:
        for owner in spec.name, "controller", "":
            parameter = key.removeprefix(f"{owner}.")
            has_this_owner = parameter != key or not owner
            if "." in parameter and has_this_owner and spec.accepts(parameter):
                return owner, parameter
    owner, _, parameter = key.rpartition(".")
    return owner, parameter


def _addressed(controllers: Sequence[ControllerSpec], owner: str, parameter: str) -> list[int]:
    """The indices of the controllers that a key is meant for."""
    if owner in ("", "controller"):
        return [index for index, spec in enumerate(controllers) if spec.accepts(parameter)]
    return [index for index, spec in enumerate(controllers) if spec.name == owner]


def _known_keys(controllers: Sequence[ControllerSpec], owner: str) -> Iterable[str]:
    prefix = "controller." if owner == "controller" else ""
    names = {
        prefix + name for spec in controllers for name in (*spec.parameters, "sample_time_s", "estimator")
    }
    return [*sorted(names), *_PLANT_KEYS, *sorted(_SCENARIO_KEYS)]
