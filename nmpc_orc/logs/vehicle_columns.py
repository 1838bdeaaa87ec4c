"""Which columns tell of the truck itself, and in which units. No log needs them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.table import Heading
from nmpc_orc.logs.units import DIESEL_KG_L, Kind, Unit, parse_unit, words
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term


class Quantity(NamedTuple):
    option: str
    """The field of `LogOptions` that names its column."""
    pattern: str
    """Of the words of a name that is recognised without that."""
    kinds: tuple[Kind, ...]
    possible: tuple[float, float]
    """In SI units."""
    own_units: tuple[tuple[str, float, str], ...] = ()
    """Symbol, scale and spellings. They would mislead in other columns: m/s reads as ms, and hp as high pressure."""


SPEED = Quantity(
    "vehicle_speed",
    r"(?=.*\b(veh\w*|wheel|gps|road|ground|truck|fahrzeug\w*)\b).*(speed|spd|velocity|geschw|\bv\b).*"
    r"|(speed|velocity|geschwindigkeit|vss|v)( km ?h| kph| mph| m s)?",
    (),
    (-5.0, 60.0),
    (("km/h", 1 / 3.6, "kmh kph kmph kmhr kmperh"), ("mph", 0.44704, "mph mih"), ("m/s", 1.0, "ms mps ms1")),
)
AMBIENT = Quantity(
    "ambient_temperature",
    r"(?=.*\b(t?amb\w*|outside|umgebung\w*|au(ss|)en\w*)\b).*(\bt\b|\btamb|temp|\b(deg ?)?[ckf]$).*",
    (Kind.TEMPERATURE,),
    (220.0, 340.0),
)
COOLING_LIMIT = Quantity("cooling_limit", r"cooling limit( k?w)?", (Kind.POWER,), (0.0, float("inf")))
ENGINE_POWER = Quantity(
    "engine_power",
    r"(?=.*\b(eng(ine)?\w*|brake|motor\w*|crank\w*)\b).*(power|pwr|leistung|\bp\b.*\bk?w$).*",
    (Kind.POWER,),
    (-1e6, 5e6),
    (("hp", 745.7, "hp bhp"), ("PS", 735.5, "ps")),
)
FUEL = Quantity(
    "fuel_flow",
    r"(?=.*(fuel|kraftstoff|diesel|\bqmf\b)).*(flow|rate|mdot|m dot|strom|consumption|verbrauch|qmf|\b[sh]r?$).*",
    (Kind.MASS_FLOW, Kind.VOLUME_FLOW),
    (-0.001, 0.36),
)
QUANTITIES = SPEED, AMBIENT, COOLING_LIMIT, ENGINE_POWER, FUEL

_NOT_A_READING = re.compile(
    r"\b(status|state|valid\w*|flag|error|fault|quality|set ?point|target|demand|max|min|rated|std|delta|diff"
    r"|percent|wind|dew|specific|total|trip|(?<!cooling )limit)\b"
)
_BRACKETED = re.compile(r"[\[({<]([^\[\](){}<>]*)[\])}>]")


def recognised(headings: Sequence[Heading], quantity: Quantity) -> list[Heading]:
    def fits(heading: Heading) -> bool:
        name = " ".join(words(heading.name))
        # A unit may hold a word such as 'min', and one on another row may stand for the quantity's own word.
        stem = " ".join(words(_BRACKETED.sub("", heading.name)))
        return bool(re.fullmatch(quantity.pattern, name) or re.fullmatch(quantity.pattern, stem)) and not (
            _NOT_A_READING.search(stem)
        )

    return list(filter(fits, headings))


def unit_of(heading: Heading, quantity: Quantity, options: LogOptions, notes: list[str]) -> Unit:
    option, name = f"{quantity.option}_unit", words(heading.name)
    endings = ("".join(name[start:]) for start in range(max(1, len(name) - 4), len(name)))
    written = [*_BRACKETED.findall(heading.name), *heading.annotations, *endings]
    stated = next(filter(None, (parsed_unit(text, quantity) for text in written)), None)
    unit = stated if (given := getattr(options, option)) is None else parsed_unit(given, quantity)
    if unit is None:
        problem = (
            f"no known unit is stated for {heading}"
            if given is None
            else f"'{given}' does not suit {heading}"
        )
        raise InputError(f"{problem}. Give its unit with {log_term(option)}.")
    if stated and unit != stated:
        notes.append(f"{heading} is read in {unit.symbol} as asked; the file says {stated.symbol}.")
    if unit.kind is Kind.VOLUME_FLOW:
        notes.append(diesel_note(unit))
        return Unit(unit.symbol, unit.kind, unit.scale * DIESEL_KG_L)
    return unit


def diesel_note(unit: Unit) -> str:
    gallons = ", in US gallons" if "gal" in unit.symbol else ""
    return f"The fuel is taken to be diesel of {DIESEL_KG_L} kg/L{gallons}."


def parsed_unit(text: str, quantity: Quantity) -> Unit | None:
    for symbol, scale, spellings in quantity.own_units:
        if "".join(words(text)) in spellings.split():
            return Unit(symbol, (*quantity.kinds, Kind.SPEED)[0], scale)
    return unit if (unit := parse_unit(text)) and unit.kind in quantity.kinds else None
