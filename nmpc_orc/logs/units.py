"""Units, and the ways in which headings spell them."""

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
"""The mass of a pound, by its definition."""
US_GALLON_L = 3.785411784
"""The volume of a US gallon, by its definition."""
_GARBLED_DEGREE = "Â°|Âº|ï¿½|¡ã"
"""What becomes of a degree sign if UTF-8 or GBK is read as Windows-1252."""
_MAX_UNIT_WORDS = 4
"""A unit at the end of a name has at most this many words; 'kg per hour' has three."""

DIESEL_KG_L = 0.835
"""The density by which litres of fuel are converted to kilograms."""


class Kind(Enum):
    """The physical dimension of a unit."""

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
    """A unit, and its conversion: value in SI = value * scale + offset.

    As exceptions from SI, a volume flow is converted to L/s, and a rotational speed to rpm.
    """

    symbol: str
    kind: Kind
    scale: float
    offset: float = 0.0

    def to_si(self, values: np.ndarray) -> np.ndarray:
        return values * self.scale + self.offset


def words(text: str) -> list[str]:
    """Split a text into lower-case ASCII words, at punctuation and where camel case starts a new word.

    Accents and all other characters are dropped, so that a degree sign in any code page does no harm.
    """
    text = re.sub("[µμ]", "u", re.sub(_GARBLED_DEGREE, "", text)).replace("%", " percent ")
    text = "".join(
        letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter)
    )
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    return re.findall("[a-z0-9]+", text.lower())


def _degree_spellings(letter: str, name: str) -> str:
    letters = [f"{prefix}{letter}" for prefix in ("", "deg", "degree", "degrees", "grad", "o")]
    names = [f"{prefix}{name}" for prefix in ("", "deg", "degree", "degrees")]
    return " ".join(letters + names)


def _units_by_spelling() -> dict[str, Unit]:
    """Return every known unit under each of its spellings.

    A spelling is a unit's `words` run together, so 'kg/h', 'kg_h' and 'KG H' are all 'kgh'. The flows are every
    amount over a second, a minute or an hour, in the forms 'kg/h', 'kgph', 'kg per h' and 'kg h-1'.
    """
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
    units = {Unit(symbol, Kind.TIME, scale): names for symbol, (scale, names) in times.items()}
    for kind, time in itertools.product(amounts, ("s", "min", "h")):
        duration_s, time_names = times[time]
        for amount, (size, names) in amounts[kind].items():
            pairs = itertools.product(names.split(), time_names.split())
            spellings = [
                f"{over}{under} {over}p{under} {over}per{under} {over}{under}1" for over, under in pairs
            ]
            units[Unit(f"{amount}/{time}", kind, size / duration_s)] = " ".join(spellings)
    units |= {
        Unit("cfm", Kind.VOLUME_FLOW, 28.316847 / 60): "cfm scfm acfm ft3min",
        Unit("K", Kind.TEMPERATURE, 1.0): _degree_spellings("k", "kelvin"),
        Unit("degC", Kind.TEMPERATURE, 1.0, 273.15): _degree_spellings("c", "celsius"),
        Unit("degF", Kind.TEMPERATURE, 5 / 9, 459.67 * 5 / 9): _degree_spellings("f", "fahrenheit"),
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


_UNITS = _units_by_spelling()
_NUMBER_WITH_UNIT = re.compile(r"([-+]?[0-9][0-9.,]*)\s*([^\d\s.,/:][^\d]{0,8})")
"""A number that is followed by a short text without digits."""
BRACKETED = re.compile(r"[\[({<]([^\[\](){}<>]*)[\])}>]")
"""A text in brackets of any shape."""


@functools.lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    """Return the unit that the whole text spells, or None."""
    return _UNITS.get("".join(words(text)))


def split_quantity(text: str) -> tuple[str, str]:
    """Split a cell such as '894 kg/h' into its number and its unit. Any other text is returned with no unit."""
    parts = _NUMBER_WITH_UNIT.fullmatch(text)
    return (parts[1], parts[2]) if parts and parse_unit(parts[2]) else (text, "")


def symbols(kinds: tuple[Kind, ...]) -> list[str]:
    """Return the symbols of all known units of these kinds."""
    return list(dict.fromkeys(unit.symbol for unit in _UNITS.values() if unit.kind in kinds))


def possible_unit_endings(name_words: list[str]) -> Iterator[tuple[int, str]]:
    """Yield each ending of a name that could spell a unit, longest first, with the index of its first word."""
    for start in range(max(1, len(name_words) - _MAX_UNIT_WORDS), len(name_words)):
        yield start, "".join(name_words[start:])


def split_name(name: str) -> tuple[list[str], list[Unit]]:
    """Split a name into its words and the units that it states, in brackets or as an ending such as 'in kg/h'.

    Brackets that hold no unit are remarks, and their words go last.
    """
    units = [unit for text in BRACKETED.findall(name) if (unit := parse_unit(text))]
    remarks = [word for text in BRACKETED.findall(name) if not parse_unit(text) for word in words(text)]
    stem = words(BRACKETED.sub(" ", name))
    if stem == ["seconds"]:  # This one word is both the name and the unit.
        return stem, [_UNITS["s"]]
    for start, ending in possible_unit_endings(stem):
        if unit := _UNITS.get(ending):
            return [word for word in stem[:start] if word != "in"] + remarks, [*units, unit]
    return stem + remarks, units


def stated_units(heading: Heading) -> list[Unit]:
    """Return every distinct unit in a column's name and its annotations."""
    below = [unit for text in heading.annotations if (unit := parse_unit(text))]
    return list(dict.fromkeys(split_name(heading.name)[1] + below))


def unit_texts(heading: Heading) -> list[str]:
    """Return the units that a heading states, or else the unknown texts that stand where a unit would."""
    if units := stated_units(heading):
        return [unit.symbol for unit in units]
    return [*BRACKETED.findall(heading.name), *heading.annotations[-1:]]
