"""The options that commands share. Each group is declared once, and added to a command by `with_options`."""

import dataclasses
import functools
import inspect
import tomllib
from collections.abc import Callable
from typing import Annotated, Any

import typer

from nmpc_orc.scenarios.log_options import LogOptions
from nmpc_orc.support.errors import InputError

Group = dict[str, Any]


def _option(kind: Any, flag: str, metavar: str | None, description: str, panel: str) -> Any:
    return Annotated[
        kind, typer.Option(flag, metavar=metavar, help=description, rich_help_panel=panel, show_default=False)
    ]


def _text(flag: str, metavar: str, description: str, panel: str = "Setting") -> Any:
    return _option(str | None, flag, metavar, description, panel)


PLANT: Group = {
    "plant": _text("--plant", "NAME|FILE", "The plant; ethanol by default."),
    "overrides": _option(
        list[str] | None,
        "--set",
        "KEY=VALUE",
        "Change a value of the plant, scenario or controllers.",
        "Setting",
    ),
}
WORLD: Group = {
    "conditions": _text(
        "--conditions", "ideal|realistic", "Realistic adds sensors, lags, delay and mismatch."
    ),
    "simulator": _text(
        "--simulator", "NAME", "moving-boundary (the default), or finite-volume for whole drives."
    ),
}
PREVIEW: Group = {"preview": _text("--preview", "none|perfect|noisy", "What controllers know of the future.")}
SOLVER: Group = {"solver": _text("--solver", "do-mpc|rti", "The NMPC back end; do-mpc by default.")}
RUNNING: Group = {
    "out": _text("--out", "DIR", "The result folder; a new one in ./results by default.", "Running"),
    "overwrite": _option(bool, "--overwrite", None, "Replace whatever results the folder holds.", "Running"),
    "jobs": _option(int | None, "--jobs", "N", "Parallel processes; one a core by default.", "Running"),
    "scheduler": _text("--scheduler", "ADDRESS", "Run on this Dask scheduler's workers.", "Running"),
}
LOG: Group = {
    field.name: _option(
        str | None if field.type == str | None else float | None,
        field.metadata["flag"],
        "TEXT" if field.type == str | None else "NUMBER",
        field.metadata["help"],
        "Reading a log",
    )
    for field in dataclasses.fields(LogOptions)
}

Json = Annotated[bool, typer.Option("--json", help="Print the result document, and nothing else, on stdout.")]


def with_options(*groups: Group) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """The command receives those that were given in its argument `shared`, as keywords of the Python API."""
    added = {name: annotation for group in groups for name, annotation in group.items()}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            given = {name: value for name in added if (value := arguments.pop(name)) is not None}
            log_options = {name: given.pop(name) for name in LOG if name in given}
            if "overrides" in given:
                given["overrides"] = dict(map(_assignment, given["overrides"]))
            command(shared=given | {"log_options": log_options}, **arguments)

        own = [
            parameter for name, parameter in inspect.signature(command).parameters.items() if name != "shared"
        ]
        more = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=False if name == "overwrite" else None,
                annotation=kind,
            )
            for name, kind in added.items()
        ]
        wrapper.__signature__ = inspect.Signature([*own, *more])  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *more)}
        return wrapper

    return decorate


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set takes KEY=VALUE, as in --set back_off_K=4, not '{text}'.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return key, float(value)  # such as .5, which TOML lacks
        except ValueError:
            return key, value


def numbers(texts: list[str] | None, flag: str, kind: type = float) -> list[Any]:
    """From options such as `--horizon 10,20 --horizon 40`."""
    try:
        return [kind(part) for text in texts or () for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"{flag} takes numbers separated by commas, not '{','.join(texts or ())}'."
        ) from None
