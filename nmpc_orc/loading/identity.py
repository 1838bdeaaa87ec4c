"""A hash of a user's class or object that is the same in every process. A pickle's bytes are not."""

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


def object_digest(root: Any) -> str:
    """Code that can be imported counts by its name: the run that imports it records its files."""
    seen: dict[int, tuple[int, Any]] = {}  # holding each keeps its id from being used again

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
    match value:
        case list() | dict() if type(value) in (list, dict):
            return value.items() if isinstance(value, dict) else value
        case types.ModuleType():
            return [value.__name__]
        case types.CodeType():  # without file and lines, which change with each run of a notebook's cell
            return value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable
        case type() | types.FunctionType() if _is_importable(value):
            return value.__module__, value.__qualname__
        case type():
            members = [item for item in vars(value).items() if item[0] not in _ADDED_BY_PYTHON]
            return value.__qualname__, value.__bases__, *sorted(members, key=lambda item: item[0])
        case types.FunctionType():
            used = {
                name: value.__globals__[name]
                for name in _names_in(value.__code__)
                if name in value.__globals__
            }
            return (
                value.__code__,
                value.__defaults__,
                value.__kwdefaults__,
                value.__closure__,
                vars(value),
                used,
            )
    return _reduced(value)


def _reduced(value: Any) -> Iterable[Any]:
    """What cloudpickle would store of it."""
    import cloudpickle

    reducer = cloudpickle.Pickler.dispatch_table.get(type(value)) or copyreg.dispatch_table.get(type(value))
    try:
        found = reducer(value) if reducer else value.__reduce_ex__(4)
    except TypeError:
        return [cloudpickle.dumps(value)]
    return (
        [found]
        if isinstance(found, str)
        else [list(one) if isinstance(one, Iterator) else one for one in found]
    )


def _is_importable(code: Any) -> bool:
    if code.__module__ in (None, "__main__"):
        return False
    found = sys.modules.get(code.__module__)
    for name in code.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is code or code.__module__ == "builtins"


def _names_in(code: types.CodeType) -> list[str]:
    inner = (one for one in code.co_consts if isinstance(one, types.CodeType))
    own = (one.argval for one in dis.get_instructions(code) if one.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    return [*own, *(name for one in inner for name in _names_in(one))]
