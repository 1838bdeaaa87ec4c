"""Finding, reading and checking TOML definition files."""

import codecs
import copy
import dataclasses
import functools
import json
import re
import tomllib
import typing
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from annotated_types import Ge, Gt, Le

from nmpc_orc.support.errors import InputError, suggestion

T = TypeVar("T")
Positive = typing.Annotated[float, Gt(0)]
NonNegative = typing.Annotated[float, Ge(0)]
Fraction = typing.Annotated[float, Gt(0), Le(1)]
Share = typing.Annotated[float, Ge(0), Le(0.9)]

MAX_FILE_BYTES = 20_000_000
"""A larger file is refused without being read."""
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


class Definition:
    """The base class of the frozen dataclasses that files fill in. It refuses unknown keys, infinity and NaN."""

    __pydantic_config__: ClassVar[dict[str, Any]] = {"extra": "forbid", "allow_inf_nan": False}


def table_type(name: str, module: str, fields: list[tuple[str, Any, Any]]) -> Any:
    """Make a `Definition` class with the given keys, types and defaults."""
    kind = dataclasses.make_dataclass(name, fields, bases=(Definition,), frozen=True)
    kind.__module__ = module  # Pickle looks for the class there.
    return kind


def builtin_folder(kind: str) -> Path:
    """Return the folder of the built-in definitions of a kind: in the installed package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "builtin" / kind if (package / "builtin").is_dir() else package.parent / kind


def builtin_names(kind: str) -> list[str]:
    return sorted(path.stem for path in builtin_folder(kind).glob("*.toml"))


def locate(kind: str, reference: str | Path, beside: Path | None = None) -> Path:
    """Return the file of a built-in name, or else of a path, which is relative to the folder `beside` if given."""
    if isinstance(reference, str) and reference in builtin_names(kind):
        return builtin_folder(kind) / f"{reference}.toml"
    path = (beside or Path()) / Path(reference).expanduser()
    if path.is_file():
        return path
    if path.is_dir() and str(reference):
        raise InputError(f"{path} is a folder. Name a file in it.")
    if path.suffix or len(Path(reference).parts) > 1:
        raise InputError(f"{path}: no such file. Check the path.")
    noun = Path(kind).name.removesuffix("s")
    hint = suggestion(str(reference), builtin_names(kind))
    raise InputError(f"There is no built-in {noun} and no file called '{reference}'. {hint}")


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file with any line endings, in UTF-8, UTF-16 or the Western code page of Windows."""
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is over {MAX_FILE_BYTES / 1e6:g} MB, too large for a definition file.")
        raw = path.read_bytes()
        text = _decode(raw).replace("\r\n", "\n").replace("\r", "\n")
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}.{_hidden_cause(raw, text, str(error))}"
        ) from None


def _hidden_cause(raw: bytes, text: str, complaint: str) -> str:
    """Return a sentence on a cause of a TOML error that an editor does not show, or nothing if there is none."""
    place = re.search(r"line (\d+), column (\d+)", complaint)
    line = text.split("\n")[int(place[1]) - 1] if place else text
    if not line.isascii() and _decode(raw).encode() not in raw and not raw.startswith(_UTF16_MARKS):
        return (
            " The file's encoding is not UTF-8, and that line has other letters than ASCII. Save it as UTF-8."
        )
    letter = line[int(place[2]) - 1 :][:1] if place else ""
    if letter and not (letter.isascii() and letter.isprintable()):
        name = unicodedata.name(letter, "invisible").lower()
        return f" The character there is U+{ord(letter):04X}, {name}. Retype it."
    return ""


def _decode(raw: bytes) -> str:
    if raw.startswith(_UTF16_MARKS):
        return raw.decode("utf-16", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:  # Keys and numbers are ASCII, so the code page can only affect free text.
        return raw.decode("cp1252", errors="replace")


def read_chain(kind: str, path: Path) -> list[tuple[Path, dict[str, Any]]]:
    """Read a file and those that it `extends`. Return each path with its table, the base first."""
    chain: list[tuple[Path, dict[str, Any]]] = []
    while True:
        if any(path.samefile(seen) for seen, _ in chain):
            raise InputError(f"{path} extends itself. Remove one 'extends'.")
        table = read_toml(path)
        chain.insert(0, (path, table))
        if "extends" not in table:
            return chain
        try:
            path = locate(kind, str(table.pop("extends")), path.parent)
        except InputError as error:
            raise InputError(f"{path}: extends: {error}") from None


def merged(*tables: Mapping[str, Any]) -> dict[str, Any]:
    """Merge nested tables. Where several have a key, the last one wins."""
    result: dict[str, Any] = {}
    for table in tables:
        for key, value in table.items():
            result[key] = _laid_over(result.get(key), value)
    return result


def _laid_over(base: Any, value: Any) -> Any:
    """Return what `base` becomes when `value` overrides it.

    A table overrides a list's items by their numbers from 1, as in `--set power_limits.1.end_s=300`.
    """
    if isinstance(value, Mapping) and isinstance(base, Mapping):
        return merged(base, value)
    if isinstance(value, Mapping) and isinstance(base, list):
        items = {str(number): item for number, item in enumerate(base, start=1)}
        if value.keys() <= items.keys():
            return list(merged(items, value).values())
    return copy.deepcopy(value)


def nested(dotted: Mapping[str, Any]) -> dict[str, Any]:
    """Turn dotted keys into nested tables: {'a.b': 1} becomes {'a': {'b': 1}}."""
    tables = []
    for key, value in dotted.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        tables.append(value)
    return merged(*tables)


def dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn nested tables into dotted keys, which is the reverse of `nested`."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= dotted(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat


def validate(schema: type[T], table: Mapping[str, Any], source: object) -> T:
    """Fill a `Definition` from a table, or say which key of `source` is wrong."""
    from pydantic import ValidationError

    try:
        # Strict JSON mode takes 2 for 2.0 and lists for tuples, but neither "2" nor true for a number.
        return _adapter(typing.cast(Any, schema)).validate_json(
            json.dumps(table, default=_json_value), strict=True
        )
    except ValidationError as error:
        # A misspelt key also shows up as a missing one; the spelling is the cause.
        first = min(error.errors(), key=lambda problem: problem["type"] != "unexpected_keyword_argument")
        raise InputError(f"{source}: {_explain(schema, first)}") from None


def _json_value(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


@functools.cache
def _adapter(schema: Any) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(schema)


def _explain(schema: type, problem: Mapping[str, Any]) -> str:
    """Put one of pydantic's validation errors into words, with the key as the file spells it."""
    location = problem["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    match problem["type"]:
        case "unexpected_keyword_argument":
            return f"unknown key '{key}'. {suggestion(location[-1], _keys_at(schema, location[:-1]))}"
        case "missing":
            return f"the key '{key}' is missing. Add it."
        case "value_error":
            return f"{key}: {problem['ctx']['error']}" if key else str(problem["ctx"]["error"])
        case "dataclass_type":
            return f"{key} should be a table, not {problem['input']!r}."
    return f"{key} {problem['msg'].removeprefix('Input ')}, not {problem['input']!r}."


def _keys_at(schema: Any, location: tuple[str | int, ...]) -> list[str]:
    """Return the keys that the table at this location may have."""
    for part in location:
        if isinstance(part, str):
            schema = _dataclass_in(typing.get_type_hints(schema)[part])
    return [field.name for field in dataclasses.fields(schema)]


def _dataclass_in(annotation: Any) -> Any:
    """Return the first dataclass in a type such as `tuple[X, ...] | None`, or None if it has none."""
    if dataclasses.is_dataclass(annotation):
        return annotation
    return next(filter(None, map(_dataclass_in, typing.get_args(annotation))), None)
