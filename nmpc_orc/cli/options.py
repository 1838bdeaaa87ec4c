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

# An example for the error message of each flag that takes KEY=VALUE.
_EXAMPLES = {
    "sweep": "back_off_K=1,2,5",
    "overrides": "back_off_K=4",
    "columns": "pressure_Pa=p_evap",
    "units": "pressure_Pa=bar",
}
# The heading in --help of each group of options. All other groups are under "Case".
_PANELS = {
    Group.OPTIMUM: "Running",
    Group.FOLDER: "Running",
    Group.CORES: "Running",
    Group.RUNNING: "Running",
    Group.LOG: "Reading a log",
}

Json = Annotated[bool, typer.Option("--json", help="Print the result document, and nothing else, on stdout.")]


def with_shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags of the shared options that a command takes.

    The command receives those that were given in its argument `shared`, as keywords of the Python API.
    """
    options = options_of(command.__name__)
    names = [option.name for option in options]
    added = [
        _flag(option, option.metadata["group"])
        for option in options
        if option.name not in ("log_options", "progress")
    ]
    if "log_options" in names:
        added += [_flag(option, Group.LOG) for option in dataclasses.fields(LogOptions)]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        values = {parameter.name: arguments.pop(parameter.name) for parameter in added}
        given = {name: value for name, value in values.items() if value is not None}
        if "overrides" in given:
            given["overrides"] = {
                key: _value(text) for key, text in pairs(given["overrides"], "overrides").items()
            }
        if "log_options" in names:
            given["log_options"] = {
                name: given.pop(name) for name in LogOptions.__dataclass_fields__ if name in given
            }
        if "scheduler" in names and "scheduler" not in given:
            start_spares(given.get("jobs"))  # The workers import their libraries while this process does.
        command(shared=given, **arguments)

    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "shared"]
    wrapper.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
    return wrapper


def _flag(option: dataclasses.Field, group: Group) -> inspect.Parameter:
    """The parameter from which Typer makes an option's flag. Of a union of types, the flag takes the first."""
    kind: Any = (typing.get_args(option.type) or [option.type])[0]
    if option.name == "overrides":
        kind = list[str]
    elif kind is Any:
        kind = str
    declared = typer.Option(
        flag(option.name),
        metavar=option.metadata.get("metavar", "NUMBER" if kind is float else "TEXT"),
        help=option.metadata["help"],
        rich_help_panel=_PANELS.get(group, "Case"),
        show_default=False,
    )
    is_switch = kind is bool
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if is_switch else None,
        annotation=Annotated[bool, declared] if is_switch else Annotated[kind | None, declared],
    )


def pairs(texts: list[str] | None, name: str) -> dict[str, str]:
    """Parse the values of a flag such as `--set back_off_K=4`."""
    for text in texts or ():
        if not all(part.strip() for part in text.partition("=")):
            raise InputError(
                f"{flag(name)} takes KEY=VALUE, as in {flag(name)} {_EXAMPLES[name]}, not '{text}'."
            )
    return {key.strip(): value.strip() for key, _, value in (text.partition("=") for text in texts or ())}


def value_lists(texts: list[str] | None, name: str) -> dict[str, list[Any]]:
    """Parse the values of a flag such as `--sweep back_off_K=1,2,5`. The values of a repeated key are joined."""
    lists: dict[str, list[Any]] = {}
    for text in texts or ():
        [(key, listed)] = pairs([text], name).items()
        if not isinstance(values := _value(f"[{listed}]"), list):  # Words without quotes are not TOML.
            values = [_value(part.strip()) for part in listed.split(",") if part.strip()]
        lists.setdefault(key, []).extend(values)
    return lists


def _value(text: str) -> Any:
    """Read the text as a TOML value, or else as a number such as .5, which TOML lacks, or else as a string."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text


def numbers(texts: list[str] | None, name: str, kind: type = float) -> list[Any]:
    """Parse the values of a flag such as `--horizon 10,20 --horizon 40`."""
    try:
        return [kind(part) for text in texts or () for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"{flag(name)} takes numbers separated by commas, not '{','.join(texts or ())}'."
        ) from None
