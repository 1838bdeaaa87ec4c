"""The unit of a chosen column. It comes from an option or else from the heading, and never from the values.

An option may say more than a heading can, in one of these forms:

    rpm/3000              the column is divided by a number, as for a fan whose full speed is 3000 rpm
    mA/4..20              the two numbers are a share's readings at 0 and at 100 %
    % inverted            the share is 1 less the column, as for a valve that counts the other way round
    kW inverted           the sign is changed, as for a generator whose power counts as negative
    L/min at 790 kg/m3    a volume flow is converted with this density
"""

import re
from dataclasses import replace

from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.quantity import Density, Quantity
from nmpc_orc.logs.table import Heading
from nmpc_orc.logs.units import Kind, PressureZero, Unit, stated_units, stated_zeros, symbols, unit_texts
from nmpc_orc.support.errors import InputError

INVERTED = "inverted"
"""The word that turns a share round, or changes the sign of a power."""

_NUMBER = r"([0-9]+\.?[0-9]*(?:e[-+]?[0-9]+)?)"
_DIVIDED = re.compile(rf"(.*?)\s*/\s*{_NUMBER}")
_SPAN = re.compile(r"(.*?)\s*/\s*([0-9]+(?:\.[0-9]+)?)\.\.([0-9]+(?:\.[0-9]+)?)")
_WITH_DENSITY = re.compile(rf"(.*?)\s*(?:\bat\b|@)\s*{_NUMBER}\s*kg/m\^?[3³]")
_TURNED_ROUND = re.compile(rf"(.*?)[\s,_-]*{INVERTED}")


def unit_choices(quantity: Quantity) -> str:
    """Return the option that gives a quantity's unit, with the units to choose from."""
    extra = [unit.symbol for unit, _ in quantity.extra_units]
    choices = ", ".join(dict.fromkeys([*symbols(quantity.kinds), *extra]))
    if Kind.PRESSURE in quantity.kinds and not quantity.is_absolute:
        gauge = ", ".join(symbols(quantity.kinds, PressureZero.ATMOSPHERE))
        choices = f"absolute: {choices.replace('psi', 'psia')}; gauge: {gauge}"
    return f"{quantity.unit_option} ({choices})"


def full_scale_advice(quantity: Quantity, written: str) -> str:
    """Return how to give the unit of a share whose column is in another unit, such as rpm, degrees or mA."""
    if written == "mA":
        return f"Give its readings at 0 and at 100 %, as in {quantity.unit_option_with('mA/4..20')}."
    symbol = "deg" if written in ("°", "º") else written
    reading = {"deg": 90, "grad": 90, "v": 10}.get(symbol.lower(), 3000)
    return (
        f"Divide the column by its reading at 100 %: if that is {reading}, "
        f"give {quantity.unit_option_with(f'{symbol}/{reading}')}."
    )


def column_unit(heading: Heading, quantity: Quantity, options: LogOptions, notes: list[str]) -> Unit | None:
    """Return a column's unit, or None if neither an option nor the heading states one.

    A heading that states two suitable units, or only an unsuitable one, is refused.
    """
    given = quantity.given_unit(options)
    unit = _stated_unit(heading, quantity) if given is None else _given_unit(heading, quantity, given.strip())
    if unit is None:
        return None
    stated = stated_units(heading, quantity.any_unit)
    if given is not None and unit not in stated and (written := unit_texts(heading, quantity.any_unit)):
        notes.append(f"{heading} is read in {unit.symbol} as asked; the file says {written[0]}.")
    if unit.symbol == "Hz":
        notes.append(
            f"{heading} is taken as revolutions of the shaft per second. If it is the frequency of a generator with "
            f"two pairs of poles, give {quantity.unit_option_with('Hz/2')}."
        )
    if unit.kind is not Kind.VOLUME_FLOW:
        return unit
    if quantity.density is None:
        raise InputError(
            f"{heading} is a volume flow, which needs a density. Save it as kg/h, or give that as in "
            f"{quantity.unit_option_with(f'{unit.symbol} at 790 kg/m3')}."
        )
    notes.append(f"{quantity.density.note}{', in US gallons' if 'gal' in unit.symbol else ''}.")
    return _by_mass(unit, quantity.density)


def _stated_unit(heading: Heading, quantity: Quantity) -> Unit | None:
    """Return the one suitable unit that the heading states, or the quantity's default if it states none at all."""
    stated = stated_units(heading, quantity.any_unit)
    suitable = list(filter(quantity.suits, stated))
    if len(suitable) > 1:
        raise InputError(
            f"{heading} is marked both {suitable[0].symbol} and {suitable[1].symbol}. Give {unit_choices(quantity)}."
        )
    if suitable and suitable[0].symbol == "psi" and not suitable[0].unexplained and not quantity.is_absolute:
        raise InputError(
            f"{heading} is in psi, which is as often gauge as absolute. "
            f"Give {quantity.unit_option_with('psig')} or {quantity.unit_option_with('psia')}."
        )
    if suitable:
        return suitable[0]
    if (
        not stated or heading.name == quantity.name
    ):  # A signal's own name ends in its unit, however that reads.
        return quantity.parse_unit(quantity.default_unit) if quantity.default_unit else None
    symbol = stated[0].symbol
    fix = f"Check the column, or give {unit_choices(quantity)}."
    if stated[0].kind is Kind.VOLUME_FLOW:
        fix = "A volume flow needs the gas's density: save it as kg/h."
    elif Kind.SHARE in quantity.kinds:
        fix = f"That is a share of the full range. {full_scale_advice(quantity, symbol)}"
    raise InputError(f"{heading} is in {symbol}, which is no unit of {quantity}. {fix}")


def _given_unit(heading: Heading, quantity: Quantity, text: str) -> Unit:
    """Return the unit that an option spells, in any of the forms at the top of this module."""
    is_share = Kind.SHARE in quantity.kinds
    if (is_share or Kind.POWER in quantity.kinds) and (parts := _TURNED_ROUND.fullmatch(text)):
        unit = _given_unit(heading, quantity, parts[1]) if parts[1] else _stated_unit(heading, quantity)
        if unit:
            return replace(
                unit, symbol=f"{unit.symbol} {INVERTED}", scale=-unit.scale, offset=is_share - unit.offset
            )
    if is_share and (parts := _SPAN.fullmatch(text)) and (span := float(parts[3]) - float(parts[2])):
        return Unit(text, Kind.SHARE, 1 / span, -float(parts[2]) / span)
    if (parts := _DIVIDED.fullmatch(text)) and float(parts[2]) > 0:
        unit = Unit(parts[1], Kind.SHARE, 1.0) if is_share else _given_unit(heading, quantity, parts[1])
        return replace(unit, symbol=f"{unit.symbol}/{parts[2]}", scale=unit.scale / float(parts[2]))
    if (parts := _WITH_DENSITY.fullmatch(text)) and float(parts[2]) > 0:
        volume = quantity.any_unit(parts[1])
        if volume and volume.kind is Kind.VOLUME_FLOW and Kind.MASS_FLOW in quantity.kinds:
            return replace(_by_mass(volume, Density(float(parts[2]) / 1e3, "")), symbol=text)
    plain = quantity.parse_unit(text)
    if plain is None:
        raise InputError(f"'{text}' is not a unit of {quantity}. Correct {unit_choices(quantity)}.")
    # A name such as 'Gauge pressure' keeps its zero if the option only adds the unit that the name lacks.
    zeros = [] if stated_units(heading) or plain.zero is not PressureZero.UNSTATED else stated_zeros(heading)
    return plain.measured_from(zeros[0]) if len(zeros) == 1 else plain


def _by_mass(unit: Unit, density: Density) -> Unit:
    return replace(unit, kind=Kind.MASS_FLOW, scale=unit.scale * density.kg_L)
