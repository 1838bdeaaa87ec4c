"""Units, and the ways that headers spell them."""

import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

import numpy as np

from nmpc_orc.logs.table import Heading

POUND_KG = 0.45359237
US_GALLON_L = 3.785411784
_GARBLED_DEGREE = "Â°|Âº|ï¿½|¡ã"  # from UTF-8 or GBK, read as Windows-1252
_MAX_UNIT_WORDS = 4
"""A unit at the end of a name has at most this many words; 'kg per hour' has three."""

DIESEL_KG_L = 0.835
"""The density by which litres of fuel are converted to kilograms."""


class Kind(Enum):
    TIME = "time"
    MASS_FLOW = "mass flow"
    VOLUME_FLOW = "volume flow"
    TEMPERATURE = "temperature"
    POWER = "power"
    PRESSURE = "pressure"
    SPEED = "speed"
    SHARE = "share"


@dataclass(frozen=True)
class Unit:
    """SI value = value * scale + offset. A volume flow counts in L/s."""

    symbol: str
    kind: Kind
    scale: float
    offset: float = 0.0

    def to_si(self, values: np.ndarray) -> np.ndarray:
        return values * self.scale + self.offset


def words(text: str) -> list[str]:
    """Lower-case ASCII words. Dropping all else makes a degree sign in any code page harmless."""
    text = re.sub("[µμ]", "u", re.sub(_GARBLED_DEGREE, "", text)).replace("%", " percent ")
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    return re.findall("[a-z0-9]+", text.lower())


def _spellings() -> dict[str, Unit]:
    times = {
        "s": (1.0, "s sec secs second seconds sek"),
        "ms": (1e-3, "ms msec millis millisecond milliseconds"),
        "us": (1e-6, "us usec microseconds"),
        "ns": (1e-9, "ns nanoseconds"),
        "min": (60.0, "min mins minute minutes"),
        "h": (3600.0, "h hr hrs hour hours"),
        "d": (86400.0, "d day days"),
    }
    amounts = {
        Kind.MASS_FLOW: {"kg": (1.0, "kg"), "g": (1e-3, "g"), "lb": (POUND_KG, "lb lbs lbm")},
        Kind.VOLUME_FLOW: {
            "L": (1.0, "l nl"),
            "m3": (1e3, "m3 nm3 sm3"),
            "gal": (US_GALLON_L, "gal usgal gallons"),
        },
    }
    degrees = "{0} deg{0} degree{0} degrees{0} grad{0} o{0} {1} deg{1} degree{1} degrees{1}".format
    units = {Unit(symbol, Kind.TIME, scale): names for symbol, (scale, names) in times.items()}
    for kind, time in itertools.product(amounts, ("s", "min", "h")):
        for amount, (size, names) in amounts[kind].items():
            pairs = itertools.product(names.split(), times[time][1].split())
            spellings = " ".join(f"{a}{t} {a}p{t} {a}per{t} {a}{t}1" for a, t in pairs)
            units[Unit(f"{amount}/{time}", kind, size / times[time][0])] = spellings
    units |= {
        Unit("cfm", Kind.VOLUME_FLOW, 28.316847 / 60): "cfm scfm acfm ft3min",
        Unit("K", Kind.TEMPERATURE, 1.0): degrees("k", "kelvin"),
        Unit("degC", Kind.TEMPERATURE, 1.0, 273.15): degrees("c", "celsius"),
        Unit("degF", Kind.TEMPERATURE, 5 / 9, 459.67 * 5 / 9): degrees("f", "fahrenheit"),
        Unit("W", Kind.POWER, 1.0): "w watt watts",
        Unit("kW", Kind.POWER, 1e3): "kw kilowatt kilowatts",
        Unit("Pa", Kind.PRESSURE, 1.0): "pa",
        Unit("kPa", Kind.PRESSURE, 1e3): "kpa",
        Unit("MPa", Kind.PRESSURE, 1e6): "mpa",
        Unit("mbar", Kind.PRESSURE, 100.0): "mbar hpa",
        Unit("bar", Kind.PRESSURE, 1e5): "bar bara barabs",
        Unit("barg", Kind.PRESSURE, 1e5, 101325.0): "barg",
        Unit("psia", Kind.PRESSURE, 6894.757): "psia",
        Unit("rpm", Kind.SPEED, 1.0): "rpm 1min min1 umin revmin",
        Unit("krpm", Kind.SPEED, 1e3): "krpm 1000rpm",
        Unit("rad/s", Kind.SPEED, 30 / math.pi): "rads",
        Unit("%", Kind.SHARE, 0.01): "percent pct",
        Unit("fraction", Kind.SHARE, 1.0): "fraction",
    }
    return {name: unit for unit, names in units.items() for name in names.split()}


_UNITS = _spellings()
_QUANTITY = re.compile(r"([-+]?[0-9][0-9.,]*)\s*([^\d\s.,/:][^\d]{0,8})")
BRACKETED = re.compile(r"[\[({<]([^\[\](){}<>]*)[\])}>]")


@functools.lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    return _UNITS.get("".join(words(text)))


def split_quantity(text: str) -> tuple[str, str]:
    """'894 kg/h' as its number and its unit. Any other text is left whole."""
    parts = _QUANTITY.fullmatch(text)
    return (parts[1], parts[2]) if parts and parse_unit(parts[2]) else (text, "")


def symbols(kinds: tuple[Kind, ...]) -> list[str]:
    return list(dict.fromkeys(unit.symbol for unit in _UNITS.values() if unit.kind in kinds))


def possible_unit_endings(name_words: list[str]) -> Iterator[tuple[int, str]]:
    """Yield each ending of a name that could spell a unit, longest first, with the index of its first word."""
    for start in range(max(1, len(name_words) - _MAX_UNIT_WORDS), len(name_words)):
        yield start, "".join(name_words[start:])


def split_name(name: str) -> tuple[list[str], list[Unit]]:
    """The words of a name, and the units that it states in brackets or as an ending."""
    units = [unit for text in BRACKETED.findall(name) if (unit := parse_unit(text))]
    remarks = [word for text in BRACKETED.findall(name) if not parse_unit(text) for word in words(text)]
    stem = words(BRACKETED.sub(" ", name))
    if stem == ["seconds"]:
        return stem, [_UNITS["s"]]
    for start, ending in possible_unit_endings(stem):
        if unit := _UNITS.get(ending):
            return [word for word in stem[:start] if word != "in"] + remarks, [*units, unit]
    return stem + remarks, units


def stated_units(heading: Heading) -> list[Unit]:
    """Every distinct unit in a column's name and in the rows below it."""
    below = [unit for text in heading.annotations if (unit := parse_unit(text))]
    return list(dict.fromkeys(split_name(heading.name)[1] + below))


def unit_texts(heading: Heading) -> list[str]:
    """What stands where a unit would, known or not."""
    return [unit.symbol for unit in stated_units(heading)] or [
        *BRACKETED.findall(heading.name),
        *heading.annotations[-1:],
    ]
