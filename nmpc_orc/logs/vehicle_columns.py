"""The quantities that describe the truck itself, and their usual names. No log needs them."""

import math
from dataclasses import replace

from nmpc_orc.logs.exhaust_columns import DIESEL, FUEL_READINGS, TEMPERATURE_READINGS
from nmpc_orc.logs.quantity import ExtraUnit, Match, NameForm, NameRule, Quantity, Readings
from nmpc_orc.logs.units import Kind, Unit

_NOT_A_READING = (
    r"\b(status|state|valid\w*|flag|error|fault|quality|set ?point|target|demand|max|min|rated|std|delta|diff"
    r"|percent|wind|dew|specific|total|trip|(?<!cooling )limit)\b"
)


def _rules(*alternatives: tuple[str, ...]) -> tuple[NameRule, ...]:
    """Return rules that accept a name if it has all the patterns of any alternative.

    A name is tried with and without its brackets, since a unit may stand in for the quantity's own word, as in
    'Ambient [degC]'. Words that rule a column out do not count in brackets, where 'min' is part of a unit.
    """
    forms = (NameForm.WHOLE, NameForm.WITHOUT_BRACKETS)
    return (
        NameRule(Match.NONE, has=(_NOT_A_READING,), form=NameForm.WITHOUT_BRACKETS),
        *(NameRule(Match.SPECIFIC, has=patterns, form=form) for patterns in alternatives for form in forms),
    )


SPEED = Quantity(
    "vehicle_speed",
    role_name="vehicle_speed_m_s",
    rules=_rules(
        (r"\b(veh\w*|wheel|gps|road|ground|truck|fahrzeug\w*)\b", r"speed|spd|velocity|geschw|\bv\b"),
        (r"^(speed|velocity|geschwindigkeit|vss|v)( km ?h| kph| mph| m s)?$",),
    ),
    # It has no `kinds`, because the common units of speed are all rotational.
    extra_units=(
        ExtraUnit(Unit("km/h", Kind.SPEED, 1 / 3.6), ("kmh", "kph", "kmph", "kmhr", "kmperh")),
        ExtraUnit(Unit("mph", Kind.SPEED, 0.44704), ("mph", "mih")),
        ExtraUnit(Unit("m/s", Kind.SPEED, 1.0), ("ms", "mps", "ms1")),
    ),
    readings=Readings(possible=(-5.0, 60.0), clipped_to=(0.0, 60.0)),  # Reversing brings no ram air.
    can_be_declined=True,
)
AMBIENT_TEMPERATURE = Quantity(
    "ambient_temperature",
    (Kind.TEMPERATURE,),
    role_name="ambient_temperature_K",
    rules=_rules((r"\b(t?amb\w*|outside|umgebung\w*|au(ss|)en\w*)\b", r"\bt\b|\btamb|temp|\b(deg ?)?[ckf]$")),
    readings=replace(TEMPERATURE_READINGS, possible=(220.0, 340.0)),
    can_be_declined=True,
)
COOLING_LIMIT = Quantity(
    "cooling_limit",
    (Kind.POWER,),
    role_name="cooling_limit_W",
    rules=_rules((r"^cooling limit( k?w)?$",)),
    can_be_declined=True,
)
ENGINE_POWER = Quantity(
    "engine_power",
    (Kind.POWER,),
    role_name="engine_power_W",
    rules=_rules((r"\b(eng(ine)?\w*|brake|motor\w*|crank\w*)\b", r"power|pwr|leistung|\bp\b.*\bk?w$")),
    extra_units=(
        ExtraUnit(Unit("hp", Kind.POWER, 745.7), ("hp", "bhp")),
        ExtraUnit(Unit("PS", Kind.POWER, 735.5), ("ps",)),
    ),
    readings=Readings(possible=(-1e6, 5e6), clipped_to=(0.0, math.inf)),  # A motored engine does no work.
    can_be_declined=True,
)
ENGINE_FUEL = Quantity(
    "fuel_flow",
    (Kind.MASS_FLOW, Kind.VOLUME_FLOW),
    role_name="engine_fuel_kg_s",
    rules=_rules(
        (r"fuel|kraftstoff|diesel|\bqmf\b", r"flow|rate|mdot|m dot|strom|consumption|verbrauch|qmf|\b[sh]r?$")
    ),
    density=DIESEL,
    readings=replace(FUEL_READINGS, possible=(-0.001, 0.36)),
    can_be_declined=True,
)
"""The engine's consumption. It shares its options with `exhaust_columns.FUEL_FLOW`, and may be the same column."""

VEHICLE_QUANTITIES = SPEED, AMBIENT_TEMPERATURE, COOLING_LIMIT, ENGINE_POWER, ENGINE_FUEL
