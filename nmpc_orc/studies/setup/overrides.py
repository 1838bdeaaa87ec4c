"""Sorting `--set KEY=VALUE` among plant, scenario and controllers."""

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
_PLANT_SECTIONS = {key.split(".")[0] for key in _PLANT_KEYS}
_SCENARIO_KEYS = {item.name for item in dataclasses.fields(ScenarioFile)} - {"name", "description", "plant"}


@dataclass
class Overrides:
    plant: dict[str, Any] = field(default_factory=dict)
    scenario: dict[str, Any] = field(default_factory=dict)
    controllers: list[ControllerSpec] = field(default_factory=list)


def apply_overrides(values: Mapping[str, Any], controllers: Sequence[ControllerSpec]) -> Overrides:
    """A key starts with `plant.`, `scenario.`, `controller.` or a controller's name, unless it is unambiguous."""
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
    """An FMU's parameters may have dots in their names."""
    for spec in controllers:
        for owner in spec.name, "controller", "":
            if (
                "." in (rest := key.removeprefix(f"{owner}."))
                and (rest != key or not owner)
                and spec.accepts(rest)
            ):
                return owner, rest
    return key.rpartition(".")[::2]


def _addressed(controllers: Sequence[ControllerSpec], owner: str, parameter: str) -> list[int]:
    if owner in ("", "controller"):
        return [index for index, spec in enumerate(controllers) if spec.accepts(parameter)]
    return [index for index, spec in enumerate(controllers) if spec.name == owner]


def _known_keys(controllers: Sequence[ControllerSpec], owner: str) -> Iterable[str]:
    prefix = "controller." if owner == "controller" else ""
    names = {
        prefix + name for spec in controllers for name in (*spec.parameters, "sample_time_s", "estimator")
    }
    return [*sorted(names), *_PLANT_KEYS, *sorted(_SCENARIO_KEYS)]
