"""Turning a name, a controller file, `file.py:Class`, an FMU, a class or an object into a `ControllerSpec`."""

import dataclasses
import tokenize
from pathlib import Path
from typing import Any

from nmpc_orc.fmu.archive import Fmu, is_fmu
from nmpc_orc.fmu.variables import constant_of, with_full_variables
from nmpc_orc.loading.controller_spec import BUILT_IN, ControllerFile, ControllerSpec
from nmpc_orc.loading.fmu_controller import SAMPLE_TIME
from nmpc_orc.loading.identity import object_digest
from nmpc_orc.loading.user_code import installed_controllers
from nmpc_orc.support.definitions import builtin_names, locate, merged, read_chain, validate
from nmpc_orc.support.digests import digest
from nmpc_orc.support.errors import InputError, suggestion

DEFAULT_CONTROLLERS = ("msh", "fsh", "economic", "pi")


def load_controller(reference: Any, beside: Path | None = None) -> ControllerSpec:
    if isinstance(reference, ControllerSpec):
        return reference
    if not isinstance(reference, str | Path):
        return _from_object(reference)
    text = str(reference)
    if is_class_reference(text):
        return _from_table({"name": text.rsplit(":", 1)[1], "type": anchored(text, beside or Path())}, text)
    if is_fmu(text):
        return _from_table({"name": Path(text).stem, "type": anchored(text, beside or Path())}, text)
    if text.endswith(".py"):
        raise InputError(f"{text}: name the class too, as in {text}:MyController.")
    if text not in builtin_names("controllers") and text in installed_controllers():
        return _from_table({"name": text, "type": text}, text)
    path = locate("controllers", reference, beside)
    tables = [
        with_full_variables(with_type_beside(table, file)) for file, table in read_chain("controllers", path)
    ]
    return _from_table(merged(*tables, {"name": tables[-1].get("name", path.stem)}), path)


def is_class_reference(text: str) -> bool:
    return text.rpartition(":")[0].endswith(".py")


def anchored(reference: str, folder: Path) -> str:
    """An FMU or `file.py:Class`, with its whole path."""
    file, colon, class_name = (reference, "", "") if is_fmu(reference) else reference.rpartition(":")
    return f"{(folder / Path(file).expanduser()).absolute()}{colon}{class_name}"


def with_type_beside(table: dict[str, Any], path: Path) -> dict[str, Any]:
    if isinstance(kind := table.get("type"), str) and (is_class_reference(kind) or is_fmu(kind)):
        return table | {"type": anchored(kind.replace("\\", "/"), path.parent)}
    return table


def _from_table(table: dict[str, Any], source: object) -> ControllerSpec:
    for key in table.keys() - ControllerFile.__dataclass_fields__.keys():
        if any(key in parameters.__dataclass_fields__ for _, parameters in BUILT_IN.values()):  # type: ignore[attr-defined]
            raise InputError(f"{source}: '{key}' is a parameter. Move it into the table [parameters].")
    file = validate(ControllerFile, table, source)
    if is_fmu(file.type):
        fmu = Fmu.read(Path(file.type))
        file = dataclasses.replace(
            file,
            sample_time_s=file.sample_time_s
            if SAMPLE_TIME in table
            else constant_of(fmu, SAMPLE_TIME) or file.sample_time_s,
        )
        return ControllerSpec(file, code_digest=fmu.key, fmu=fmu).checked(source)
    if file.variables or file.step_s:
        raise InputError(f"{source}: variables and step_s are for an FMU, and the type is none. Remove them.")
    if is_class_reference(file.type):
        text = read_python(file.type.rsplit(":", 1)[0])
        return ControllerSpec(file, text, code_digest=digest(text)).checked(source)
    if file.type not in BUILT_IN and file.type not in installed_controllers():
        known = [*BUILT_IN, *installed_controllers()]
        raise InputError(f"{source}: unknown type '{file.type}'. {suggestion(file.type, known)}")
    return ControllerSpec(file).checked(source)


def read_python(path: str) -> str:
    try:
        with tokenize.open(path) as file:
            return file.read()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    except (SyntaxError, UnicodeError):
        raise InputError(f"{path} is not in an encoding that Python reads. Save it as UTF-8.") from None


def _from_object(controller: Any) -> ControllerSpec:
    import cloudpickle

    kind = controller if isinstance(controller, type) else type(controller)
    name = getattr(controller, "name", None)
    file = ControllerFile(name if isinstance(name, str) else kind.__name__, kind.__qualname__)
    try:
        pickled, code_digest = cloudpickle.dumps(controller).hex(), object_digest(controller)
    except Exception as error:
        raise InputError(
            f"{file.name} cannot be copied to a worker process ({error}). Build solvers and open files in reset()."
        ) from None
    return ControllerSpec(file, pickled=pickled, code_digest=code_digest).checked(file.name)
