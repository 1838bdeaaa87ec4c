"""The quantities that a test rig logs: a plant's inputs and measurements, or those of a turbine alone."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.quantity import (
    ExtraUnit,
    Match,
    NameForm,
    NameRule,
    Quantity,
    QuantityRole,
    Readings,
    StatedUnit,
    any_word,
)
from nmpc_orc.logs.units import US_GALLON_L, Kind, Unit, parse_unit, words
from nmpc_orc.support.errors import InputError, suggestion
from nmpc_orc.support.terms import term

READINGS_BY_UNIT = {
    "": Readings(possible=(-0.05, 1.05), clipped_to=(0, 1)),
    "K": Readings(possible=(200, 1500), largest_jump=150),
    "Pa": Readings(possible=(1e3, 3e7)),
    "kg/s": Readings(possible=(-0.005, 50), clipped_to=(0, 50)),
    "rpm": Readings(possible=(-200, 5e5), clipped_to=(0, 5e5)),
}
"""The readings of any rig in each SI unit, where its size is not known. The empty unit is that of a fraction."""

_HERTZ = ExtraUnit(Unit("Hz", Kind.SPEED, 60.0), ("hz", "hertz", "1s", "s1", "rps", "revs", "revsec"))
_EXTRA_UNITS = {
    "rpm": (_HERTZ, ExtraUnit(Unit("kHz", Kind.SPEED, 6e4), ("khz",))),
    "W": (
        ExtraUnit(Unit("MW", Kind.POWER, 1e6), ("mw",)),
        ExtraUnit(Unit("kW", Kind.POWER, 1e3), ("kwe", "kwel", "kwth")),
    ),
    "kg/s": (
        ExtraUnit(Unit("t/h", Kind.MASS_FLOW, 1 / 3.6), ("th", "tph")),
        ExtraUnit(Unit("L/min", Kind.VOLUME_FLOW, 1 / 60), ("lpm", "dm3min", "ltrmin")),
        ExtraUnit(Unit("L/h", Kind.VOLUME_FLOW, 1 / 3600), ("dm3h", "ltrh")),
        ExtraUnit(Unit("mL/min", Kind.VOLUME_FLOW, 1e-3 / 60), ("mlmin", "ccmin", "cm3min")),
        ExtraUnit(Unit("mL/s", Kind.VOLUME_FLOW, 1e-3), ("mls", "ccs", "cm3s")),
        ExtraUnit(Unit("gal/min", Kind.VOLUME_FLOW, US_GALLON_L / 60), ("gpm", "usgpm")),
    ),
}


@dataclass(frozen=True, eq=False)
class RigQuantity(Quantity):
    """A signal of a plant or a turbine.

    Its `name` is the signal's, such as 'pressure_Pa'. It has no fields in `LogOptions`: the user gives its column and
    its unit under that name in the options `columns` and `units`.
    """

    si_unit: str = ""
    column: str | None = None
    """The column that the user names."""
    unit: str | None = None
    """The unit that the user gives."""

    def __str__(self) -> str:
        return self.name

    @property
    def in_words(self) -> str:
        return self.name

    @property
    def column_option(self) -> str:
        return term("columns")

    @property
    def unit_option(self) -> str:
        return self.unit_option_with("UNIT")

    @property
    def column_example(self) -> str:
        return self.column_option_with("NAME")

    def column_option_with(self, column: str) -> str:
        return term(columns={self.name: column})

    def unit_option_with(self, unit: str) -> str:
        return term(units={self.name: unit})

    def given_column(self, options: LogOptions) -> str | None:
        return self.column

    def given_unit(self, options: LogOptions) -> str | None:
        return self.unit

    def with_choices(self, columns: Mapping[str, str], units: Mapping[str, str]) -> Self:
        """Return this quantity with the column and the unit that the user gives under its name."""
        return replace(self, column=columns.get(self.name) or None, unit=units.get(self.name) or None)


def rig_quantity(name: str, si_unit: str, *rules: NameRule, **fields: Any) -> RigQuantity:
    """Describe a signal whose name ends in its SI unit. A column of that name is found in whatever unit.

    `fields` are further fields of `Quantity`. A signal without a unit is a share.
    """
    unit = parse_unit(si_unit or "fraction")
    usual: dict[str, Any] = {
        "own_names": (name, name.removesuffix("_" + si_unit.replace("/", "_"))),
        "readings": READINGS_BY_UNIT.get(si_unit, Readings()),
        "role": QuantityRole.MEASUREMENT,
    }
    if (
        unit is None
    ):  # The reader does not know this unit, so it accepts only that, as the column's name ends in it.
        own = Unit(si_unit, Kind.OTHER, 1.0)
        usual |= {"extra_units": (ExtraUnit(own, ("".join(words(si_unit)),)),), "default_unit": si_unit}
    else:
        usual |= {
            "kinds": (unit.kind, Kind.VOLUME_FLOW) if unit.kind is Kind.MASS_FLOW else (unit.kind,),
            "extra_units": _EXTRA_UNITS.get(si_unit, ()),
            "default_unit": None if si_unit else "fraction",
        }
    return RigQuantity(name, rules=rules, si_unit=si_unit, **usual | fields)


def state_quantity(name: str, si_unit: str) -> RigQuantity:
    """Describe a state as a trajectory file has it: under exactly its name, in its own unit, and with no faults."""
    unit = Unit(si_unit or "fraction", Kind.OTHER, 1.0)
    exactly = NameRule(Match.EXACT, written=rf"\A{re.escape(name)}\Z")
    extra = ExtraUnit(unit, ("".join(words(unit.symbol)),))
    return RigQuantity(
        name, rules=(exactly,), extra_units=(extra,), default_unit=unit.symbol, role=QuantityRole.STATE
    )


def with_choices(
    quantities: Sequence[RigQuantity], columns: Mapping[str, str], units: Mapping[str, str]
) -> list[RigQuantity]:
    """Return the quantities with the user's columns and units. Refuse an entry that is for none of them."""
    _check_signal_names(
        [quantity.name for quantity in quantities if quantity.role is not QuantityRole.STATE], columns, units
    )
    return [quantity.with_choices(columns, units) for quantity in quantities]


def _check_signal_names(known: Collection[str], columns: Mapping[str, str], units: Mapping[str, str]) -> None:
    """Refuse an entry of the options `columns` or `units` that is for none of the known signals."""
    for keyword, given in ("columns", columns), ("units", units):
        for name in given:
            if name not in known:
                raise InputError(
                    f"{term(keyword)}: '{name}' is no input or measurement. {suggestion(name, known)}"
                )


# Words that say what is measured. German joins them to the place, as in 'Verdampferdruck'.
PRESSURE_WORD = any_word(r"p|pt|pit?|\w*pressure|pres|press|pression|pressione|presion|\w*druck|druk")
TEMPERATURE_WORD = any_word(r"t|t[cet]|tit?|rtd|\w*temp(?:eratur[ea]?)?|thermocouple")
FLOW_WORD = any_word(r"\w*(?:flow|mass?enstrom|mdot|durchfluss)\w*|m dot|m|mfr?|qm|debit")
SPEED_WORD = any_word(r"n|\w*speed|spd|\w*drehzahl|vitesse|rpm|omega|freq(?:uency)?")
POWER_WORD = any_word(r"p|w|\w*power|pwr|\w*leistung|puissance|pel|wel|wdot|w dot|output")

# Words that say where it is measured.
INLET_WORD = any_word(
    r"in|inlet|su|supply|upstream|before|pre|entry|vor|ein|\w*eintritt\w*|\w*einlass\w*|entree"
)
OUTLET_WORD = any_word(
    r"out|outlet|ex|exit|back|downstream|after|post|behind|discharge|nach|aus|\w*austritt\w*|\w*auslass\w*|sortie"
)
AIR_WORD = any_word(r"p?amb\w*|p?atm\w*|p?baro\w*|p?umg|p?umgebung\w*|luftdruck")
NOT_A_READING = any_word(
    r"status|state|valid\w*|flag|error|fault|alarm|ok|quality|limit|max|min|rated|std|stdev|sd|sigma|unc\w*"
    r"|delta|diff\w*|dp|dt|drop|ratio|loss|subcooling|model|predicted|estimated|simulated"
)
DERIVED_WORD = any_word("sat|saturation|superheat|net")
"""A word for a value that is usually computed from the reading, though a log may use it for the reading itself."""
COMMAND_WORD = any_word(r"set ?point|set|sp|target|demand|cmd|command\w*|request\w*|\w*soll\w*")

BAROMETER = rig_quantity(
    "ambient_pressure_Pa",
    "Pa",
    NameRule(Match.NONE, units=(StatedUnit.UNSUITABLE,)),
    NameRule(Match.NONE, has=(NOT_A_READING,)),
    NameRule(Match.SPECIFIC, has=(AIR_WORD,), units=(StatedUnit.SUITABLE, StatedUnit.MIXED)),
    NameRule(Match.SPECIFIC, has=(AIR_WORD, rf"{PRESSURE_WORD}|baro|\bpa[mt]")),
    NameRule(Match.SPECIFIC, has=(any_word("air|cell|room|lab|outside"), PRESSURE_WORD)),
    NameRule(Match.SPECIFIC, has=("^p ?u$",), written=r"^[pP][_ ]?[uU]", units=(StatedUnit.SUITABLE,)),
    NameRule(Match.UNIT_ONLY, lacks=(r"[ck]ond", INLET_WORD, OUTLET_WORD), units=(StatedUnit.SUITABLE,)),
    readings=Readings(possible=(0.6e5, 1.1e5), typical_peak=(0.6e5, 1.1e5), largest_jump=2e3),
    role=QuantityRole.CONTEXT,
    is_absolute=True,
    known_words=(AIR_WORD, PRESSURE_WORD, any_word("air|test|cell|room|lab|outside")),
    can_be_declined=True,
)
"""The air's pressure, which is read only if another column is a gauge pressure."""


def _turbine_quantity(name: str, si_unit: str, *has: str, lacks: str) -> RigQuantity:
    """Describe a column whose name has these words, and states no unit of another kind."""
    units = (StatedUnit.ABSENT, StatedUnit.SUITABLE, StatedUnit.MIXED)
    own_words = " ".join(words(name.removesuffix(si_unit.replace("/", "_"))))
    return rig_quantity(
        name,
        si_unit,
        NameRule(Match.NONE, has=(rf"{NOT_A_READING}|{lacks}",)),
        NameRule(Match.OWN_WORDS, has=(f"^{own_words}$",), form=NameForm.WITHOUT_BRACKETS),
        NameRule(Match.STAND_IN, (COMMAND_WORD, *has), form=NameForm.WHOLE, units=units),
        NameRule(Match.SPECIFIC, has, form=NameForm.WHOLE, units=units),
        known_words=(r"\w+",),
    )


# These words rule the other side out. 'Before' and 'after' do not, as in 'Inlet pressure after the valve'.
_INLET = any_word("inlet|su|supply")
_OUTLET = any_word("out|outlet|exit")
_AUXILIARY = any_word(r"pump\w*|fan|cool\w*|oil")

INLET_PRESSURE = _turbine_quantity(
    "inlet_pressure_Pa", "Pa", INLET_WORD, PRESSURE_WORD, lacks=f"{_OUTLET}|{_AUXILIARY}"
)
INLET_TEMPERATURE = _turbine_quantity(
    "inlet_temperature_K", "K", INLET_WORD, TEMPERATURE_WORD, lacks=f"{_OUTLET}|{_AUXILIARY}|{DERIVED_WORD}"
)
OUTLET_PRESSURE = _turbine_quantity(
    "outlet_pressure_Pa", "Pa", OUTLET_WORD, PRESSURE_WORD, lacks=f"{_INLET}|{_AUXILIARY}"
)
TURBINE_SPEED = _turbine_quantity("turbine_speed_rpm", "rpm", r"\b(n|speed|\w*drehzahl)\b", lacks=_AUXILIARY)
TURBINE_FLOW = _turbine_quantity(
    "mass_flow_kg_s", "kg/s", r"flow|\bm ?dot\b|massenstrom", lacks=r"\b(cool|oil)"
)
TURBINE_POWER = _turbine_quantity(
    "turbine_power_W", "W", r"power|leistung|\b[pw] (el|dot|shaft)\b", lacks=_AUXILIARY
)

TURBINE_QUANTITIES = (
    INLET_PRESSURE,
    INLET_TEMPERATURE,
    OUTLET_PRESSURE,
    TURBINE_SPEED,
    TURBINE_FLOW,
    TURBINE_POWER,
)
