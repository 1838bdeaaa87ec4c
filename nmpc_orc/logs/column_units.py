"""The unit of a chosen column. It comes from an option or else from the heading, and never from the values."""

import dataclasses
from collections.abc import Mapping

from nmpc_orc.logs.exhaust_columns import FUEL_FLOW
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.quantity import Quantity
from nmpc_orc.logs.rig_columns import RigQuantity
from nmpc_orc.logs.table import Heading, RawColumn
from nmpc_orc.logs.units import (
    BRACKETED,
    DIESEL_KG_L,
    Kind,
    Unit,
    parse_unit,
    possible_unit_endings,
    stated_units,
    symbols,
    unit_texts,
    words,
)
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term


def unit_choices(quantity: Quantity) -> str:
    """Return the option that gives a quantity's unit, with the units to choose from."""
    return f"{quantity.unit_option} ({', '.join(symbols(quantity.kinds))})"


def exhaust_unit(heading: Heading, quantity: Quantity, options: LogOptions, notes: list[str]) -> Unit | None:
    """Return the unit of the time or of an exhaust signal, or None if neither an option nor the heading states one.

    A heading that states two suitable units, or only an unsuitable one, is refused.
    """
    suitable = _suitable_units(heading, quantity)
    if (given := quantity.given_unit(options)) is not None:
        unit = quantity.parse_unit(given)
        if unit is None:
            raise InputError(f"'{given}' is not a unit of {quantity}. Correct {unit_choices(quantity)}.")
        if (written := unit_texts(heading)) and unit not in suitable:
            notes.append(_overruled_note(heading, unit, written[0]))
        return unit
    if len(suitable) > 1:
        raise InputError(
            f"{heading} is marked both {suitable[0].symbol} and {suitable[1].symbol}. Give {unit_choices(quantity)}."
        )
    if not suitable and (unsuitable := stated_units(heading)):
        is_volume = unsuitable[0].kind is Kind.VOLUME_FLOW
        fix = "A volume flow needs the gas's density: save it as kg/h." if is_volume else "Check the column."
        raise InputError(f"{heading} is in {unsuitable[0].symbol}, which is no unit of {quantity}. {fix}")
    return suitable[0] if suitable else None


def exhaust_units(
    columns: Mapping[Quantity, RawColumn], options: LogOptions, notes: list[str]
) -> dict[Quantity, Unit]:
    """Return the unit of each exhaust signal. All units that are missing are asked for in one error."""
    units = {}
    for quantity, column in columns.items():
        if unit := exhaust_unit(column.heading, quantity, options, notes):
            units[quantity] = unit
    if missing := {quantity: column.heading for quantity, column in columns.items() if quantity not in units}:
        is_ascii = all(heading.name.isascii() for heading in missing.values())
        or_encoding = "" if is_ascii else f", or check {log_term('encoding')}"
        or_without_fuel = f", or {log_term(fuel_flow='none')}" if FUEL_FLOW in missing else ""
        raise InputError(
            f"no known unit is stated for {' or '.join(map(str, missing.values()))}. "
            f"Give {' and '.join(map(unit_choices, missing))}{or_encoding}{or_without_fuel}."
        )
    return {quantity: _fuel_by_mass(unit, notes) for quantity, unit in units.items()}


def vehicle_unit(heading: Heading, quantity: Quantity, options: LogOptions, notes: list[str]) -> Unit:
    """Return the unit of a vehicle's signal: the given one, or else the first suitable one in the heading."""
    # The heading is searched anew, because `stated_units` does not know a quantity's extra units.
    endings = [ending for _, ending in possible_unit_endings(words(heading.name))]
    texts = [*BRACKETED.findall(heading.name), *heading.annotations, *endings]
    stated = next(filter(None, map(quantity.parse_unit, texts)), None)
    given = quantity.given_unit(options)
    unit = stated if given is None else quantity.parse_unit(given)
    if unit is None:
        problem = "no known unit is stated for" if given is None else f"'{given}' does not suit"
        raise InputError(f"{problem} {heading}. Give its unit with {quantity.unit_option}.")
    if stated and unit != stated:
        notes.append(_overruled_note(heading, unit, stated.symbol))
    return _fuel_by_mass(unit, notes)


def rig_unit(heading: Heading, quantity: RigQuantity, given: str | None, notes: list[str]) -> Unit:
    """Return the unit of a rig's signal: the given one, or else the first suitable one in the heading.

    A dimensionless signal that states no unit is a fraction.
    """
    stated = next(iter(_suitable_units(heading, quantity)), None)
    default = None if quantity.si_unit else parse_unit("fraction")
    unit = quantity.parse_unit(given) if given else stated or default
    if unit is None:
        choices = ", ".join(symbols(quantity.kinds)) or quantity.si_unit
        raise InputError(
            f"{heading} has no unit that suits {quantity.name}. Give {quantity.unit_option}, with one of {choices}."
        )
    if stated and unit != stated:
        notes.append(_overruled_note(heading, unit, stated.symbol))
    return unit


def _suitable_units(heading: Heading, quantity: Quantity) -> list[Unit]:
    return [unit for unit in stated_units(heading) if unit.kind in quantity.kinds]


def _overruled_note(heading: Heading, unit: Unit, written: str) -> str:
    return f"{heading} is read in {unit.symbol} as asked; the file says {written}."


def _fuel_by_mass(unit: Unit, notes: list[str]) -> Unit:
    """Make a unit of volume flow, which only fuel may have, convert to kg/s. Return any other unit as it is."""
    if unit.kind is not Kind.VOLUME_FLOW:
        return unit
    gallons = ", in US gallons" if "gal" in unit.symbol else ""
    notes.append(f"The fuel is taken to be diesel of {DIESEL_KG_L} kg/L{gallons}.")
    return dataclasses.replace(unit, scale=unit.scale * DIESEL_KG_L)
