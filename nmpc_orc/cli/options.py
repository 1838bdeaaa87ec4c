"""The flags that commands share, made from the declarations of `Options` and `LogOptions`."""

import dataclasses
import functools
import inspect
import tomllib
import typing
from collections.abc import Callable
from typing import Annotated, Any

import typer

from nmpc_orc.execution.launching import start_spares
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.studies.setup.options import Group, options_of
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import flag

_EXAMPLES = {
    "sweep": "back_off_K=1,2,5",
    "overrides": "back_off_K=4",
    "columns": "pressure_Pa=p_evap",
    "units": "pressure_Pa=bar",
}
_PANELS = {
    Group.OPTIMUM: "Running",
    Group.FOLDER: "Running",
    Group.RUNNING: "Running",
    Group.LOG: "Reading a log",
}

Json = Annotated[bool, typer.Option("--json", help="Print the result document, and nothing else, on stdout.")]


def with_shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """The command receives those that were given in its argument `shared`, as keywords of the Python API."""
    options = options_of(command.__name__)
    added = [
        _flag(one, one.metadata["group"]) for one in options if one.name not in ("log_options", "progress")
    ]
    names = [one.name for one in options]
    added += [_flag(one, Group.LOG) for one in dataclasses.fields(LogOptions) if "log_options" in names]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {one.name: value for one in added if (value := arguments.pop(one.name)) is not None}
        if "overrides" in given:
            given["overrides"] = {
                key: _value(text) for key, text in pairs(given["overrides"], "overrides").items()
            }
        log_options = {name: given.pop(name) for name in LogOptions.__dataclass_fields__ if name in given}
        if "jobs" in names and "scheduler" not in given:
            start_spares(given.get("jobs"))  # they load while this process does
        command(shared=given | ({"log_options": log_options} if "log_options" in names else {}), **arguments)

    own = [one for one in inspect.signature(command).parameters.values() if one.name != "shared"]
    wrapper.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {one.name: one.annotation for one in (*own, *added)}
    return wrapper


def _flag(option: dataclasses.Field, group: Group) -> inspect.Parameter:
    kind: Any = (
        list[str] if option.name == "overrides" else (typing.get_args(option.type) or [option.type])[0]
    )
    kind = str if kind is Any else kind
    declared = typer.Option(
        flag(option.name),
        metavar=option.metadata.get("metavar", "NUMBER" if kind is float else "TEXT"),
        help=option.metadata["help"],
        rich_help_panel=_PANELS.get(group, "Case"),
        show_default=False,
    )
    annotation, default = (
        (Annotated[bool, declared], False) if kind is bool else (Annotated[kind | None, declared], None)
    )
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def pairs(texts: list[str] | None, name: str) -> dict[str, str]:
    """From options such as `--set back_off_K=4`."""
    for text in texts or ():
        if not all(part.strip() for part in text.partition("=")):
            raise InputError(
                f"{flag(name)} takes KEY=VALUE, as in {flag(name)} {_EXAMPLES[name]}, not '{text}'."
            )
    return {key.strip(): value.strip() for key, _, value in (text.partition("=") for text in texts or ())}


def value_lists(texts: list[str] | None, name: str) -> dict[str, list[Any]]:
    """From options such as `--sweep back_off_K=1,2,5`. The values of a repeated key are joined."""
    lists: dict[str, list[Any]] = {}
    for text in texts or ():
        [(key, listed)] = pairs([text], name).items()
        if not isinstance(values := _value(f"[{listed}]"), list):  # as with words that have no quotes
            values = [_value(part.strip()) for part in listed.split(",") if part.strip()]
        lists.setdefault(key, []).extend(values)
    return lists


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)  # such as .5, which TOML lacks
        except ValueError:
            return text


def numbers(texts: list[str] | None, name: str, kind: type = float) -> list[Any]:
    """From options such as `--horizon 10,20 --horizon 40`."""
    try:
        return [kind(part) for text in texts or () for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"{flag(name)} takes numbers separated by commas, not '{','.join(texts or ())}'."
        ) from None
