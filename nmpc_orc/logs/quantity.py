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
    UNIT_ONLY = 1
    """Only the unit fits, and the name has words of unknown meaning. Such a column is suggested, but never taken."""
    GENERIC = 2
    """The name gives the kind of quantity but not its place, as 'Temperature' does."""
    STAND_IN = 3
    """The name is that of an input's command, or of a measurement nearby. It is used if nothing else fits."""
    SPECIFIC = 4
    """The name gives both, as 'Exhaust temperature' does."""
    OWN_WORDS = 5
    """The name has the words of the signal's own name and no others, as 'Pump flow [kg/h]' has."""
    EXACT = 6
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


class Density(NamedTuple):
    """The density of a liquid, with the note that says where it comes from."""

    kg_L: float
    note: str


class QuantityRole(Enum):
    """What a quantity is needed for, which decides what becomes of a gap in its readings."""

    DISTURBANCE = auto()
    """It drives the plant, and is interpolated across short gaps."""
    INPUT = auto()
    """It drives the plant, and its last reading holds across short gaps."""
    MEASUREMENT = auto()
    """It is only compared with the plant, so its gaps stay."""
    CONTEXT = auto()
    """It matters little, and is interpolated across gaps of any length."""
    STATE = auto()
    """It is a simulator's state, of which only the first value is needed. It is taken as it is written."""

    @property
    def drives_plant(self) -> bool:
        return self in (QuantityRole.DISTURBANCE, QuantityRole.INPUT)


Range = tuple[float, float]
UNBOUNDED: Range = (-math.inf, math.inf)


@dataclass(frozen=True)
class Readings:
    """The values that a quantity has, in SI units. Both the choice of its column and the repair go by them."""

    possible: Range = UNBOUNDED
    """A value outside this range is no reading."""
    clipped_to: Range = UNBOUNDED
    """A possible value outside this range is a sensor's offset at the end of its range, and is clipped."""
    typical_peak: Range = UNBOUNDED
    """The highest readings of a log lie in this range if the plant ran at all. If not, the column is in doubt."""
    largest_jump: float = math.inf
    """It cannot jump by more than this, and return within seconds."""
    truck_kg_s: float | None = None
    """For a flow of the engine, which `flow_scale` multiplies: a little more than the largest truck's."""
    least_peak: float = 0.0
    """If it is not always 0 and yet never reaches this, it is in a wrong unit."""
    range_hint: str = ""
    """What a refusal adds on where the possible range comes from. It starts with a space."""
    follows_load: bool = False
    """Whether it moves whenever the plant's load does. Then a column that never moves holds something else."""


@dataclass(frozen=True, eq=False)
class Quantity:
    """A quantity that is wanted from a log: how its column is recognised, and which units and values it can have."""

    name: str
    """The field of `LogOptions` by which the user names its column."""
    kinds: tuple[Kind, ...] = ()
    """The kinds of unit in which it can be read."""
    rules: tuple[NameRule, ...] = ()
    """The first rule that applies to a heading grades it. A heading to which none applies does not match."""
    own_names: tuple[str, ...] = ()
    """The signal's name with its unit, and without. They are tried before any rule is."""
    refused_kinds: tuple[Kind, ...] = ()
    """Kinds of unit that count as suitable for matching only, so that the refusal can name the unit as its cause."""
    extra_units: tuple[ExtraUnit, ...] = ()
    density: Density | None = None
    """The density by which a volume flow is converted."""
    default_unit: str | None = None
    """The unit of a column that states none. Without one, such a column is refused."""
    role_name: str = ""
    """What trajectories and results call it, if that is not its `name`."""
    is_absolute: bool = False
    """Whether it is a pressure that is absolute by nature, as a barometer's is."""
    role: QuantityRole = QuantityRole.CONTEXT
    readings: Readings = Readings()
    can_be_declined: bool = False
    """Whether the user may give 'none' in place of a column."""
    known_words: tuple[str, ...] = ()
    """Patterns of all words that are understood in its name. Any other word makes a specific match a loose one."""
    ambiguous_words: tuple[str, ...] = ()
    """Patterns that make a generic match a loose one."""

    def __str__(self) -> str:
        return self.name.replace("_", " ")

    @property
    def signal_name(self) -> str:
        """Its role in the list of a log's columns."""
        return self.role_name or self.name

    @property
    def in_words(self) -> str:
        """What a sentence calls it."""
        return f"the {self}"

    @property
    def column_option(self) -> str:
        """The option that names its column, as a message should spell it."""
        return log_term(self.name)

    @property
    def unit_option(self) -> str:
        """The option that gives its unit, as a message should spell it."""
        return log_term(f"{self.name}_unit")

    @property
    def column_example(self) -> str:
        """The option that names its column, as a message should ask for it."""
        return self.column_option

    def given_column(self, options: LogOptions) -> str | None:
        return getattr(options, self.name)

    def given_unit(self, options: LogOptions) -> str | None:
        return getattr(options, f"{self.name}_unit")

    def column_option_with(self, column: str) -> str:
        """Return the option that gives it this column, as the user would type it."""
        return log_term(**{self.name: column})

    def unit_option_with(self, unit: str) -> str:
        """Return the option that gives it this unit, as the user would type it."""
        return log_term(**{f"{self.name}_unit": unit})

    def any_unit(self, text: str) -> Unit | None:
        """Return the unit of any kind that the text spells. This quantity's extra units come first."""
        spelling = "".join(words(text))
        return next((unit for unit, spellings in self.extra_units if spelling in spellings), parse_unit(text))

    def suits(self, unit: Unit) -> bool:
        return unit.kind in self.kinds or any(unit == extra.unit for extra in self.extra_units)

    def parse_unit(self, text: str) -> Unit | None:
        """Return the unit that the text spells, or None if that is unknown or does not suit this quantity."""
        unit = self.any_unit(text)
        return unit if unit and self.suits(unit) else None


def any_word(pattern: str) -> str:
    """Return a pattern for a whole word that fits `pattern`. The word may end in a number, as in 'exh2'."""
    return rf"\b(?:{pattern})\d*\b"
