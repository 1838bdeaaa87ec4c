"""Resolving a reference to a user's code, which is an FMU's path or `file.py:Class`.

A reference is either given directly, and is then relative to a folder that the caller names, or it is the key `type`
of a controller file or a simulator file, and is then relative to that file.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

from nmpc_orc.fmu.archive import is_fmu
from nmpc_orc.fmu.variables import Variable, with_full_variables
from nmpc_orc.loading.user_code import CodeContract, UserCode
from nmpc_orc.support.errors import InputError


class CodeDefinition(Protocol):
    """The keys with which both a controller file and a simulator file describe a user's code."""

    @property
    def type(self) -> str: ...

    @property
    def variables(self) -> Mapping[str, Variable] | None: ...

    @property
    def step_s(self) -> float | None: ...

    @property
    def kind(self) -> str | None: ...


def is_code_reference(text: str) -> bool:
    return is_fmu(text) or text.rpartition(":")[0].endswith(".py")


def direct_reference(text: str, folder: Path, contract: CodeContract) -> str | None:
    """The reference with an absolute path, or None if the text is something else, such as a definition file."""
    if is_code_reference(text):
        return _absolute(text, folder)
    if text.endswith(".py"):
        raise InputError(f"{text}: name the class too, as in {text}:{contract.example_class}.")
    return None


def resolved_table(table: dict[str, Any], path: Path) -> dict[str, Any]:
    """The table of the definition file at `path`, with an absolute reference and its [variables] in long form."""
    reference = table.get("type")
    if isinstance(reference, str) and is_code_reference(reference):
        table = table | {"type": _absolute(reference.replace("\\", "/"), path.parent)}
    return with_full_variables(table)


def referenced_code(definition: CodeDefinition, contract: CodeContract, source: object) -> UserCode | None:
    """Read the code that the definition's `type` refers to. Return None if `type` is a plain name.

    Messages name `source` as the place of a mistake.
    """
    if (definition.variables or definition.step_s or definition.kind) and not is_fmu(definition.type):
        raise InputError(
            f"{source}: variables, step_s and kind are for an FMU, and the type is none. Remove them."
        )
    return UserCode.from_file(definition.type, contract) if is_code_reference(definition.type) else None


def _absolute(reference: str, folder: Path) -> str:
    file, colon, class_name = (reference, "", "") if is_fmu(reference) else reference.rpartition(":")
    return f"{(folder / Path(file).expanduser()).absolute()}{colon}{class_name}"
