"""The unit of a chosen column: from an option, or else from the file, and never from its values."""

import dataclasses

from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.roles import UNIT_KINDS, Role
from nmpc_orc.logs.table import Heading, RawColumn
from nmpc_orc.logs.units import DIESEL_KG_L, Kind, Unit, parse_unit, stated_units, symbols, unit_texts
from nmpc_orc.logs.vehicle_columns import diesel_note
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term


def unit_flag(role: Role) -> str:
    return log_term(f"{role.value}_unit")


def unit_choices(role: Role) -> str:
    return f"{unit_flag(role)} ({', '.join(symbols(UNIT_KINDS[role]))})"


def find_unit(heading: Heading, role: Role, options: LogOptions, notes: list[str]) -> Unit | None:
    stated = [unit for unit in stated_units(heading) if unit.kind in UNIT_KINDS[role]]
    if (given := getattr(options, f"{role.value}_unit")) is not None:
        unit = parse_unit(given)
        if unit is None or unit.kind not in UNIT_KINDS[role]:
            raise InputError(f"'{given}' is not a unit of {role}. Correct {unit_choices(role)}.")
        if (written := unit_texts(heading)) and unit not in stated:
            notes.append(f"{heading} is read in {unit.symbol} as asked; the file says {written[0]}.")
        return unit
    if len(stated) > 1:
        raise InputError(
            f"{heading} is marked both {stated[0].symbol} and {stated[1].symbol}. Give {unit_choices(role)}."
        )
    if not stated and (other := stated_units(heading)):
        is_volume = other[0].kind is Kind.VOLUME_FLOW
        fix = "A volume flow needs the gas's density: save it as kg/h." if is_volume else "Check the column."
        raise InputError(f"{heading} is in {other[0].symbol}, which is no unit of {role}. {fix}")
    return stated[0] if stated else None


def signal_units(signals: dict[Role, RawColumn], options: LogOptions, notes: list[str]) -> dict[Role, Unit]:
    found = {role: find_unit(column.heading, role, options, notes) for role, column in signals.items()}
    units = {role: unit for role, unit in found.items() if unit}
    if missing := [role for role in signals if role not in units]:
        is_ascii = all(signals[role].heading.name.isascii() for role in missing)
        or_encoding = "" if is_ascii else f", or check {log_term('encoding')}"
        or_without = f", or {log_term(fuel_flow='none')}" if Role.FUEL_FLOW in missing else ""
        raise InputError(
            f"no known unit is stated for {' or '.join(str(signals[role].heading) for role in missing)}. "
            f"Give {' and '.join(map(unit_choices, missing))}{or_encoding}{or_without}."
        )
    if (fuel := units.get(Role.FUEL_FLOW)) and fuel.kind is Kind.VOLUME_FLOW:
        notes.append(diesel_note(fuel))
        units[Role.FUEL_FLOW] = dataclasses.replace(fuel, scale=fuel.scale * DIESEL_KG_L)
    return units
