"""The description of a quantity that is wanted from a log. `matching` finds its column from this alone."""

import math
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.units import Kind, Unit, parse_unit, words
from nmpc_orc.support.terms import log_term


class Match(IntEnum):
    """How well a column's name fits a quantity. Only the columns that fit best are candidates."""

    NONE = 0
    GENERIC = 1
    """The name gives the kind of quantity but not its place, as 'Temperature' does."""
    SPECIFIC = 2
    """The name gives both, as 'Exhaust temperature' does."""
    EXACT = 3
    """The name is the one that this package's own trajectory files use."""


class NameForm(Enum):
    """The lower-case words of a name that a rule looks at. The examples are for 'T_exh_K (rear)'."""

    WITHOUT_UNIT = auto()
    """'t exh rear'"""
    WITHOUT_BRACKETS = auto()
    """'t exh k'"""
    WHOLE = auto()
    """'t exh k rear'"""


class StatedUnit(Enum):
    """How the units that a heading states suit a quantity."""

    ABSENT = auto()
    SUITABLE = auto()
    UNSUITABLE = auto()
    MIXED = auto()
    """The heading states both a suitable unit and an unsuitable one."""


@dataclass(frozen=True)
class NameRule:
    """A rule that gives a heading the grade `match` if all its conditions hold. Patterns are regular expressions."""

    match: Match
    has: tuple[str, ...] = ()
    """Patterns that must all be found among the name's words."""
    lacks: tuple[str, ...] = ()
    """Patterns of which none may be found there."""
    only: tuple[str, ...] = ()
    """If there are any, removing these patterns in turn must leave no word."""
    form: NameForm = NameForm.WITHOUT_UNIT
    """The words to which `has`, `lacks` and `only` apply."""
    written: str = ""
    """A pattern that must be found in the name as the file writes it, with its letter case and punctuation."""
    units: tuple[StatedUnit, ...] = tuple(StatedUnit)
    """The cases in which the rule applies; by default all."""


class ExtraUnit(NamedTuple):
    """A unit that only one quantity accepts, because its spellings would mislead in other columns.

    Without punctuation, 'm/s' reads as milliseconds, and 'hp' at the end of a name often means high pressure.
    """

    unit: Unit
    spellings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Quantity:
    """A quantity that is wanted from a log: how its column is recognised, and which units and values it can have."""

    name: str
    """The field of `LogOptions` by which the user names its column."""
    kinds: tuple[Kind, ...] = ()
    """The kinds of unit in which it can be read."""
    rules: tuple[NameRule, ...] = ()
    """The first rule that applies to a heading grades it. A heading to which none applies does not match."""
    default_names: tuple[str, ...] = ()
    """Column names that are tried in turn, as if the user had given them, before any rule is."""
    refused_kinds: tuple[Kind, ...] = ()
    """Kinds of unit that count as suitable for matching only, so that the refusal can name the unit as its cause."""
    extra_units: tuple[ExtraUnit, ...] = ()
    possible: tuple[float, float] = (-math.inf, math.inf)
    """The range of its readings in SI units. The exhaust's ranges depend on the engine, and are in `faults`."""
    can_be_declined: bool = False
    """Whether the user may give 'none' in place of a column."""
    known_words: tuple[str, ...] = ()
    """Patterns of all words that are understood in its name. Any other word makes a specific match a loose one."""
    ambiguous_words: tuple[str, ...] = ()
    """Patterns that make a generic match a loose one."""

    def __str__(self) -> str:
        return self.name.replace("_", " ")

    @property
    def column_option(self) -> str:
        """The option that names its column, as a message should spell it."""
        return log_term(self.name)

    @property
    def unit_option(self) -> str:
        """The option that gives its unit, as a message should spell it."""
        return log_term(f"{self.name}_unit")

    def given_column(self, options: LogOptions) -> str | None:
        return getattr(options, self.name)

    def given_unit(self, options: LogOptions) -> str | None:
        return getattr(options, f"{self.name}_unit")

    def parse_unit(self, text: str) -> Unit | None:
        """Return the unit that the text spells, or None if that is unknown or does not suit this quantity."""
        for unit, spellings in self.extra_units:
            if "".join(words(text)) in spellings:
                return unit
        common = parse_unit(text)
        return common if common and common.kind in self.kinds else None


def any_word(pattern: str) -> str:
    """Return a pattern for a whole word that fits `pattern`. The word may end in a number, as in 'exh2'."""
    return rf"\b(?:{pattern})\d*\b"
