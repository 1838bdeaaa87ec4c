"""A hash of a user's class or object that is the same in every process.

The bytes of a pickle do not have this property. So the object is taken apart recursively into plain values, with its
functions reduced to their byte code, and those values are hashed.
"""

import copyreg
import dis
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

from nmpc_orc.support.digests import digest

_ADDED_BY_PYTHON = (
    "__dict__",
    "__weakref__",
    "__firstlineno__",
    "__slotnames__",
    "__dataclass_fields__",
    "_abc_impl",
)
"""The members of a class that the interpreter adds, and that the hash leaves out."""


def object_digest(root: Any) -> str:
    """Hash an object with all that it refers to.

    A class or function that can be imported counts only by its name, since the run that imports it records its files.
    """
    # An object that is met again is replaced by its serial number, which also ends cycles. The object is stored
    # beside that number, so that it stays alive and no other object can get its id.
    seen: dict[int, tuple[int, Any]] = {}

    def walk(value: Any) -> Any:
        if type(value) in (str, bytes, int, float, complex, bool, types.NoneType, types.EllipsisType):
            return value if isinstance(value, bytes) else repr(value)
        if type(value) in (set, frozenset):
            return ["set", sorted(digest(walk(item)) for item in value)]
        if type(value) is tuple:
            return ["tuple", *map(walk, value)]
        if id(value) in seen:
            return seen[id(value)][0]
        seen[id(value)] = len(seen), value
        return [type(value).__name__, *map(walk, _parts(value))]

    return digest(walk(root))


def _parts(value: Any) -> Iterable[Any]:
    """The values that together determine this one."""
    match value:
        case list() | dict() if type(value) in (list, dict):
            return value.items() if isinstance(value, dict) else value
        case types.ModuleType():
            return [value.__name__]
        case types.CodeType():
            # The file and line numbers are left out, since they change with each run of a notebook's cell.
            return value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable
        case type() | types.FunctionType() if _is_importable(value):
            return value.__module__, value.__qualname__
        case type():
            members = [item for item in vars(value).items() if item[0] not in _ADDED_BY_PYTHON]
            return value.__qualname__, value.__bases__, *sorted(members, key=lambda item: item[0])
        case types.FunctionType():
            used_globals = {
                name: value.__globals__[name]
                for name in _global_names(value.__code__)
                if name in value.__globals__
            }
            return (
                value.__code__,
                value.__defaults__,
                value.__kwdefaults__,
                value.__closure__,
                vars(value),
                used_globals,
            )
    return _reduced(value)


def _reduced(value: Any) -> Iterable[Any]:
    """The parts that cloudpickle would store of this value, as given by the pickle protocol."""
    import cloudpickle

    reducer = cloudpickle.Pickler.dispatch_table.get(type(value)) or copyreg.dispatch_table.get(type(value))
    try:
        reduction = reducer(value) if reducer else value.__reduce_ex__(4)
    except TypeError:
        return [cloudpickle.dumps(value)]
    if isinstance(reduction, str):
        return [reduction]
    return [list(part) if isinstance(part, Iterator) else part for part in reduction]


def _is_importable(code: Any) -> bool:
    if code.__module__ in (None, "__main__"):
        return False
    found = sys.modules.get(code.__module__)
    for name in code.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is code or code.__module__ == "builtins"


def _global_names(code: types.CodeType) -> list[str]:
    """The global names that this code, and the code nested in it, reads."""
    names = [
        instruction.argval
        for instruction in dis.get_instructions(code)
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    ]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names += _global_names(constant)
    return names
