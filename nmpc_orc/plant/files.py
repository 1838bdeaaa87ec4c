"""Reading plant files, in which a parameter is a number or {value, unit, origin, note}."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from nmpc_orc.plant.components.expander import Expander
from nmpc_orc.plant.components.turbine import Turbine
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.support.definitions import dotted, locate, merged, nested, read_chain, validate
from nmpc_orc.support.errors import InputError, suggestion
from nmpc_orc.support.terms import term

DEFAULT_PLANT = "ethanol"

_MACHINES = (Turbine.table, Expander.table)
_ENTRY_KEYS = ("value", "unit", "origin", "note")
# A key's ending gives its unit. The first match counts, so longer endings come first.
_UNITS = {
    "_J_kg_K": "J/kg/K", "_kg_s": "kg/s", "_J_K": "J/K", "_W_K": "W/K", "_N_m": "N m",
    "_kg_m": "kg/m", "_W": "W", "_rpm": "rpm", "_m3": "m3", "_m2": "m2", "_Pa": "Pa", "_K": "K",
}  # fmt: skip


def load_plant(
    reference: str | Path | Plant = DEFAULT_PLANT, overrides: Mapping[str, Any] | None = None
) -> Plant:
    """Load a built-in plant or a plant file, and apply overrides such as {"evaporator.wall_capacity_J_K": 3e4}."""
    if isinstance(reference, Plant):
        return validate(
            type(reference), merged(dataclasses.asdict(reference), nested(overrides or {})), reference.name
        )
    path = locate("plant", reference)
    tables = _with_last_machine([_values(table, file) for file, table in read_chain("plant", path)])
    cooling = nested(overrides or {}).get("cooling")
    if "cooling" not in merged(*tables) and isinstance(cooling, Mapping) and len(cooling) == 1:
        raise InputError(
            f"{term('overrides')}: plant '{path.stem}' has no cooling system. "
            f"Use one that has, as with {term(plant='ethanol-cooled')}."
        )
    own_machines = [name for name in _MACHINES if name in merged(*tables)]
    for name in _MACHINES:
        if own_machines and name not in own_machines and name in nested(overrides or {}):
            raise InputError(
                f"{term('overrides')}: plant '{path.stem}' has no [{name}]. The keys of its machine start with "
                f"'{own_machines[0]}.'."
            )
    table = merged(
        {"turbine": None}, *tables, {"name": tables[-1].get("name", path.stem)}, nested(overrides or {})
    )
    return validate(Plant, table, f"{path.name} with {term('overrides')}" if overrides else path)


def plant_text(reference: str | Path | Plant, changes: Mapping[str, Any]) -> str:
    """Return the text of a plant file that extends no other, and that keeps each parameter's origin and note.

    `changes` holds new values or whole entries, by their dotted keys.
    """
    if isinstance(reference, Plant):
        given = dotted(dataclasses.asdict(reference))
        tables = [nested({key: value for key, value in given.items() if value is not None})]
    else:
        tables = _with_last_machine([table for _, table in read_chain("plant", locate("plant", reference))])
    sections: dict[str, dict[str, Any]] = {"": {}}
    for name, value in (item for table in (*tables, nested(changes)) for item in table.items()):
        if isinstance(value, dict):
            sections.setdefault(name, {}).update(value)
        else:
            sections[""][name] = value
    return "\n".join(
        (f"[{name}]\n" if name else "")
        + "".join(f"{key} = {_inline(entry)}\n" for key, entry in entries.items())
        for name, entries in sections.items()
    )


def _with_last_machine(tables: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return a chain of files' tables, in which a file's machine replaces one of another kind that it would inherit."""
    last: dict[str, Any] = next((table for table in reversed(tables) if table.keys() & set(_MACHINES)), {})
    replaced = set(_MACHINES) - last.keys()
    return [{name: value for name, value in table.items() if name not in replaced} for table in tables]


def _inline(value: Any) -> str:
    """Format a value as TOML on one line."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return (
        tomli_w.dumps({"v": value.item() if hasattr(value, "item") else value}).removeprefix("v = ").strip()
    )


def unit_of(key: str) -> str:
    """Return the unit that a key's ending states, or "-" for a dimensionless one."""
    return next((unit for suffix, unit in _UNITS.items() if key.endswith(suffix)), "-")


def _values(table: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Return a file's tables with each entry reduced to its value."""
    return {
        name: {key: _value(entry, f"{name}.{key}", path) for key, entry in section.items()}
        if isinstance(section, dict)
        else section
        for name, section in table.items()
    }


def _value(entry: Any, key: str, path: Path) -> Any:
    """Return an entry's value, after checking its keys and its unit."""
    if not isinstance(entry, dict):
        return entry
    for field in entry:
        if field not in _ENTRY_KEYS:
            raise InputError(f"{path}: unknown key '{key}.{field}'. {suggestion(field, _ENTRY_KEYS)}")
    if "value" not in entry:
        raise InputError(f"{path}: {key} has no 'value'. Add it.")
    if entry.get("unit", unit_of(key)) != unit_of(key):
        raise InputError(f"{path}: {key} is given in '{entry['unit']}'. Convert it to '{unit_of(key)}'.")
    return entry["value"]
