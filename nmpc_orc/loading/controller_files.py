"""Turning a name, a controller file, `file.py:Class`, an FMU, a class or an object into a `ControllerSpec`."""

import dataclasses
from pathlib import Path
from typing import Any

from nmpc_orc.fmu.archive import is_fmu
from nmpc_orc.fmu.scalars import constant_of
from nmpc_orc.loading.controller_spec import BUILT_IN, ControllerFile, ControllerSpec
from nmpc_orc.loading.fmu_controller import SAMPLE_TIME
from nmpc_orc.loading.references import direct_reference, referenced_code, resolved_table
from nmpc_orc.loading.user_code import CONTROLLER_CONTRACT, UserCode, installed_controllers
from nmpc_orc.support.definitions import builtin_names, locate, merged, read_chain, validate
from nmpc_orc.support.errors import InputError, suggestion

DEFAULT_CONTROLLERS = ("msh", "fsh", "economic", "pi")
"""The controllers that are compared if the user names none."""


def load_controller(reference: Any, beside: Path | None = None) -> ControllerSpec:
    """Load and check a controller. A relative path is looked up in the folder `beside`, if that is given."""
    if isinstance(reference, ControllerSpec):
        return reference
    if not isinstance(reference, str | Path):
        return _from_object(reference)
    text = str(reference)
    if code_reference := direct_reference(text, beside or Path(), CONTROLLER_CONTRACT):
        name = Path(text).stem if is_fmu(text) else text.rpartition(":")[2]
        return _from_table({"name": name, "type": code_reference}, text)
    if text not in builtin_names("controllers") and text in installed_controllers():
        return _from_table({"name": text, "type": text}, text)
    path = locate("controllers", reference, beside)
    tables = [resolved_table(table, file) for file, table in read_chain("controllers", path)]
    return _from_table(merged(*tables, {"name": tables[-1].get("name", path.stem)}), path)


def _from_table(table: dict[str, Any], source: object) -> ControllerSpec:
    """Check the keys of a controller file, and read the user's code if it refers to any."""
    for key in table.keys() - ControllerFile.__dataclass_fields__.keys():
        if any(key in parameters.__dataclass_fields__ for _, parameters in BUILT_IN.values()):  # type: ignore[attr-defined]
            raise InputError(f"{source}: '{key}' is a parameter. Move it into the table [parameters].")
    file = validate(ControllerFile, table, source)
    code = referenced_code(file, CONTROLLER_CONTRACT, source)
    if code is None and file.type not in BUILT_IN:
        code = _installed_code(file.type, source)
    if code and code.fmu and SAMPLE_TIME not in table:
        fmu_sample_time_s = constant_of(code.fmu, SAMPLE_TIME)
        file = dataclasses.replace(file, sample_time_s=fmu_sample_time_s or file.sample_time_s)
    return ControllerSpec(file, code).checked(source)


def _installed_code(name: str, source: object) -> UserCode:
    if name not in installed_controllers():
        known = [*BUILT_IN, *installed_controllers()]
        raise InputError(f"{source}: unknown type '{name}'. {suggestion(name, known)}")
    return UserCode(name, CONTROLLER_CONTRACT)


def _from_object(controller: Any) -> ControllerSpec:
    name = getattr(controller, "name", None)
    if not isinstance(name, str):
        name = (controller if isinstance(controller, type) else type(controller)).__name__
    code = UserCode.from_object(controller, CONTROLLER_CONTRACT, name)
    return ControllerSpec(ControllerFile(name, code.reference), code).checked(name)
