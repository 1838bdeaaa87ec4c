"""Units, and the ways in which headings spell them."""

import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from nmpc_orc.logs.limits import MAX_COLUMNS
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
STANDARD_ATMOSPHERE_PA = 101325.0
"""The zero of a gauge pressure, unless a log has a barometer."""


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
    OTHER = "other"


class PressureZero(Enum):
    """What a pressure is measured from. Each value is the ending of a unit's symbol, as in 'barg'."""

    UNSTATED = ""
    VACUUM = "a"
    ATMOSPHERE = "g"


_ZERO_WORDS = {
    PressureZero.VACUUM: r"abs|absolut[aeo]?|absolue?|assolut[ao]|absolutdruck|pabs",
    PressureZero.ATMOSPHERE: (
        r"gauge|gage|rel|relati(?:v[aeo]?|f)|relativdruck|prel|\w*(?:ue|u)berdruck|overpressure|manometric\w?"
    ),
}
"""The words that state the zero, wherever they stand in a heading."""
_ZERO_MARKS = {
    PressureZero.VACUUM: "a abs absolute",
    PressureZero.ATMOSPHERE: "g u ue e eff r rel relative gauge gage",
}
"""The marks that state the zero only just after a unit, or alone in brackets. 'u' is what remains of 'ü'."""
_GERMAN_GAUGE = re.compile(r"(?:(?<![^\W_])p?(?:ü|ue)|(?<=[a-z])(?-i:Ü|Ue))[\W_]*$", re.IGNORECASE)
"""The German mark for gauge at the end of a name, as in 'p_HD_ü'. A plain 'u' there would mean the ambient air."""


@dataclass(frozen=True)
class Unit:
    """A unit, and its conversion: value in SI = value * scale + offset.

    As exceptions from SI, a volume flow is converted to L/s, and a rotational speed to rpm.
    """

    symbol: str
    kind: Kind
    scale: float
    offset: float = 0.0
    zero: PressureZero = PressureZero.UNSTATED
    unexplained: str = ""
    """The whole text of a pressure's unit, if a part of it is not understood. That part could state the zero."""

    def to_si(self, values: np.ndarray) -> np.ndarray:
        return values * self.scale + self.offset

    def measured_from(self, zero: PressureZero) -> "Unit":
        """Return this unit of pressure with a zero. Any other unit stays as it is."""
        if self.kind is not Kind.PRESSURE:
            return self
        offset = STANDARD_ATMOSPHERE_PA if zero is PressureZero.ATMOSPHERE else 0.0
        return replace(
            self, symbol=self.symbol.removesuffix(self.zero.value) + zero.value, offset=offset, zero=zero
        )


UnitParser = Callable[[str], Unit | None]
"""A function that returns the unit that a text spells, or None."""


def words(text: str) -> list[str]:
    """Split a text into lower-case ASCII words, at punctuation and where camel case starts a new word.

    Accents and all other characters are dropped, so that a degree sign in any code page does no harm.
    """
    return list(_words(text))


@functools.lru_cache(maxsize=4 * MAX_COLUMNS)  # Every quantity looks at every heading in turn.
def _words(text: str) -> tuple[str, ...]:
    text = re.sub("[µμ]", "u", re.sub(_GARBLED_DEGREE, "", text)).replace("%", " percent ")
    text = "".join(
        letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter)
    )
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    return tuple(re.findall("[a-z0-9]+", text.lower()))


def _degree_spellings(letter: str, name: str) -> str:
    letters = [f"{prefix}{letter}" for prefix in ("", "deg", "degree", "degrees", "grad", "o")]
    names = [f"{prefix}{name}" for prefix in ("", "deg", "degree", "degrees")]
    return " ".join(letters + names)


def _pressure_units() -> dict[Unit, str]:
    """Return the spellings of each unit of pressure: plain, marked as absolute, and marked as gauge."""
    plain = {
        "Pa": (1.0, "pa"),
        "kPa": (1e3, "kpa"),
        "MPa": (1e6, "mpa"),
        "mbar": (100.0, "mbar hpa"),
        "bar": (1e5, "bar"),
        "psi": (6894.757, "psi"),
        "kgf/cm2": (98066.5, "kgfcm2 kgcm2 kpcm2 at"),
        "mmHg": (133.322, "mmhg torr"),
        "inHg": (3386.39, "inhg"),
        "atm": (STANDARD_ATMOSPHERE_PA, "atm"),
    }
    units = {}
    for symbol, (scale, names) in plain.items():
        unit = Unit(symbol, Kind.PRESSURE, scale)
        units[unit] = names
        for zero, marks in _ZERO_MARKS.items():
            spellings = map("".join, itertools.product(names.split(), marks.split()))
            # These three would be taken for words.
            units[unit.measured_from(zero)] = " ".join(set(spellings) - {"pae", "par", "pau"})
    return units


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
        **_pressure_units(),
        Unit("rpm", Kind.SPEED, 1.0): "rpm 1min min1 umin upm revmin rmin trmin",
        Unit("krpm", Kind.SPEED, 1e3): "krpm 1000rpm x1000rpm 1000min 1000min1 1000umin 103min1",
        Unit("rad/s", Kind.SPEED, 30 / math.pi): "rads radsec",
        Unit("%", Kind.SHARE, 0.01): "percent pct prozent percentopen 0100percent",
        Unit("fraction", Kind.SHARE, 1.0): "fraction",
    }
    return {name: unit for unit, names in units.items() for name in names.split()}


_UNITS = _units_by_spelling()
_NUMBER_WITH_UNIT = re.compile(r"([-+]?[0-9][0-9.,]*)\s*([^\d\s.,/:][^\d]{0,8})")
"""A number that is followed by a short text without digits."""
BRACKETED = re.compile(r"[\[({<]([^\[\](){}<>]*)[\])}>]")
"""A text in brackets of any shape."""
_FROM_THE_AIR = re.compile(
    r"(?:rel\w*\.?[ _](?:to|zu[mr]?)|above|over|vs\.?|gegen)[ _](?:the )?(?:amb|atm|baro|umgeb)[a-z]*|"
    r"gauge pressure(?=[\])])",
    re.IGNORECASE,
)
"""A phrase that means gauge, though its words would make the column a barometer."""
_NESTED = re.compile(r"([\[({<][^\[\](){}<>]*)[\[({<]([^\[\](){}<>]*)[\])}>]([^\[\](){}<>]*)")
"""An opening bracket with its text, a second pair of brackets within it, and the text after that pair."""
_PER_MINUTE = re.compile(r"(?:/|\bper)\s*min\b|\bmin\W*1\b", re.IGNORECASE)
"""The end of a unit such as 'oz/min'. If that unit is unknown, its 'min' must not be taken for a minimum."""


@functools.lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    """Return the unit that the whole text spells, or None."""
    unit = _UNITS.get("".join(words(text)))
    return None if unit and unit.kind is Kind.PRESSURE and _has_lost_letters(text) else unit


def _has_lost_letters(text: str) -> bool:
    """Whether a text has letters that `words` drops: those of another script, or of a wrong encoding."""
    letters = unicodedata.normalize("NFKD", text)
    return any(letter == "\ufffd" or (letter.isalpha() and not letter.isascii()) for letter in letters)


@functools.lru_cache(maxsize=4096)
def _pressure_with_more(text: str) -> Unit | None:
    """Return the unit of pressure with which a longer text starts or ends, as 'bar relatif' does.

    The rest either states the zero, or makes the unit `unexplained`. A text such as 'at 10 bar' is no unit.
    """
    parts = words(text)
    splits = [(parts[:size], parts[size:]) for size in range(min(len(parts), _MAX_UNIT_WORDS), 0, -1)]
    if not any(map(str.isdigit, parts)):
        splits += [(parts[-size:], parts[:-size]) for size in (2, 1)]
    for spelling, rest in splits:
        unit = _UNITS.get("".join(spelling))
        if unit and unit.kind is Kind.PRESSURE and spelling[0] != "at":
            mark = "".join(rest)
            for zero, pattern in _ZERO_WORDS.items():
                is_zero = mark in _ZERO_MARKS[zero].split() or re.fullmatch(pattern, mark)
                if is_zero and unit.zero in (zero, PressureZero.UNSTATED):
                    return unit.measured_from(zero)
            return replace(unit, unexplained=text.strip())
    return None


def split_quantity(text: str) -> tuple[str, str]:
    """Split a cell such as '894 kg/h' into its number and its unit. Any other text is returned with no unit."""
    parts = _NUMBER_WITH_UNIT.fullmatch(text)
    return (parts[1], parts[2]) if parts and parse_unit(parts[2]) else (text, "")


def symbols(kinds: tuple[Kind, ...], zero: PressureZero = PressureZero.UNSTATED) -> list[str]:
    """Return the symbols of all known units of these kinds that have this zero."""
    units = (unit for unit in _UNITS.values() if unit.kind in kinds and unit.zero is zero)
    return list(dict.fromkeys(unit.symbol for unit in units))


def brackets_of(name: str) -> tuple[str, list[str]]:
    """Return a name without its brackets, and the text of each pair. The mark in '[bar(g)]' joins its unit."""

    def joined(found: re.Match[str]) -> str:
        unit = parse_unit(found[1] + found[3]) or _pressure_with_more(found[1] + found[3])
        is_part_of_unit = _marked_zero(found[2]) or (unit and unit.kind is Kind.PRESSURE)
        return " ".join(found.groups()) if is_part_of_unit else found[0]

    flat = _NESTED.sub(joined, _FROM_THE_AIR.sub("gauge", name))
    return BRACKETED.sub(" ", flat), BRACKETED.findall(flat)


def split_name(name: str, parse: UnitParser = parse_unit) -> tuple[list[str], list[Unit]]:
    """Split a name into its words and the units that it states, in brackets or as an ending such as 'in kg/h'.

    Brackets that hold no unit are remarks, and their words go last. Words that only state the zero of a pressure
    are part of its unit, and are left out.
    """
    outside, inside = brackets_of(name)
    units = [unit for text in inside if (unit := parse(text))]
    remarks = [_PER_MINUTE.sub("", text) for text in inside if not parse(text)]
    stem = words(outside)
    if stem == ["seconds"]:  # This one word is both the name and the unit.
        return stem, [_UNITS["s"]]
    for start in range(max(1, len(stem) - _MAX_UNIT_WORDS), len(stem)):
        ending = "".join(stem[start:])
        # 'p_atm' is the air's pressure, and 'T_AT' is at the aftertreatment.
        if (ending in ("atu", "atue") or not ending.startswith("at")) and (unit := parse(ending)):
            stem = [word for word in stem[:start] if word != "in"]
            units.append(unit)
            break
    if not units:
        longer = {text: unit for text in remarks if (unit := _pressure_with_more(text))}
        units = list(longer.values())
        remarks = [text for text in remarks if text not in longer or longer[text].unexplained]
    if not any(unit.kind is Kind.PRESSURE for unit in units):
        return stem + [word for text in remarks for word in words(text)], units
    if _GERMAN_GAUGE.search(outside) and stem and stem[-1] in ("u", "ue", "pu", "pue"):
        stem[-1:] = ["p"] if stem[-1].startswith("p") else []
    stem += [word for text in remarks if not _marked_zero(text) for word in words(text)]
    only_a_zero = "|".join(_ZERO_WORDS.values())
    return [word for word in stem if word.endswith("druck") or not re.fullmatch(only_a_zero, word)], units


def stated_units(heading: Heading, parse: UnitParser = parse_unit) -> list[Unit]:
    """Return every distinct unit in a column's name and its annotations. A pressure gets each zero that is stated."""
    units = split_name(heading.name, parse)[1] + [
        unit for text in heading.annotations if (unit := parse(text))
    ]
    units = units or list(filter(None, map(_pressure_with_more, heading.annotations)))
    if any(unit.kind is Kind.PRESSURE for unit in units):
        zeros = [
            *stated_zeros(heading),
            *(unit.zero for unit in units if unit.zero is not PressureZero.UNSTATED),
        ]
        units = [unit.measured_from(zero) for unit in units for zero in zeros] or units
    return list(dict.fromkeys(units))


def stated_zeros(heading: Heading) -> list[PressureZero]:
    """Return the zeros of pressure that a heading states apart from its unit, as in '(gauge)' or '[bar] g'."""
    texts = (_FROM_THE_AIR.sub("gauge", text) for text in (heading.name, *heading.annotations))
    all_words = [word for text in texts for word in words(text)]
    after_brackets = re.findall(r"[\])}>]([^\[\](){}<>]+)$", heading.name)
    marks = map(_marked_zero, (*BRACKETED.findall(heading.name), *after_brackets, *heading.annotations))
    zeros = [
        zero
        for zero, pattern in _ZERO_WORDS.items()
        if any(re.fullmatch(pattern, word) for word in all_words)
    ]
    if _GERMAN_GAUGE.search(brackets_of(heading.name)[0]):
        zeros.append(PressureZero.ATMOSPHERE)
    return list(dict.fromkeys([*zeros, *filter(None, marks)]))


def _marked_zero(text: str) -> PressureZero | None:
    """Return the zero that a text consists of. A capital letter alone labels a sensor, unless it is G or Ü."""
    mark = "".join(words(text))
    if len(mark) == 1 and mark != "g" and text.isascii() and text.strip().isupper():
        return None
    return next((zero for zero, marks in _ZERO_MARKS.items() if mark in marks.split()), None)


def unit_texts(heading: Heading, parse: UnitParser = parse_unit) -> list[str]:
    """Return the units that a heading states, or else the unknown texts that stand where a unit would."""
    if units := stated_units(heading, parse):
        return [unit.unexplained or unit.symbol for unit in units]
    return [*brackets_of(heading.name)[1], *heading.annotations[-1:]]
