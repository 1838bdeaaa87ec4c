"""The quantities of an exhaust log, and the names that test beds usually give them."""

from dataclasses import replace

from nmpc_orc.logs.quantity import (
    Density,
    Match,
    NameForm,
    NameRule,
    Quantity,
    QuantityRole,
    Readings,
    StatedUnit,
    any_word,
)
from nmpc_orc.logs.units import DIESEL_KG_L, Kind

DIESEL = Density(DIESEL_KG_L, f"The fuel is taken to be diesel of {DIESEL_KG_L} kg/L")

# Pitot tubes read slightly below zero at standstill, and no engine gives more than six times a truck's flow.
# An engine that never reaches 2 g/s, which is below a car's idle, is in a wrong unit.
_GAS_READINGS = Readings(
    possible=(-0.03, 5.1), clipped_to=(0, 5.1), typical_peak=(0.002, 5.1), largest_jump=0.85, truck_kg_s=0.85,
    least_peak=0.002,
)  # fmt: skip
FUEL_READINGS = Readings(possible=(-0.03, 0.36), clipped_to=(0, 0.36), largest_jump=0.06, truck_kg_s=0.06)
TEMPERATURE_READINGS = Readings(possible=(200, 1500), largest_jump=150)
_HOTTER_THAN_OIL_K = 385.0
"""Coolant, oil and actuators stay below this, and the exhaust of an engine under load does not."""

# Words that say what is measured.
_TIME = any_word(
    r"t|(?:date|elapsed|test|log|rel|abs|rec|sim)?time(?:stamps?)?|elapsed|(?:mess|uhr)?zeit(?:stempel)?"
    r"|temps|tiempo|tempo|tijd|tid|seconds|secs?|tout|clock|stamp|x value"
)
_DATE = any_word("date|datum")
_FLOW = any_word(r"\w*(?:flow|mass?enstrom|mdot)\w*|m dot|mfr?|qm\w{0,3}|dm|mexh|maf|debit|rate|consumption")
_TEMPERATURE = any_word(r"t|\w*temp(?:eratur[ea]?)?|temp(?:exh|abg)\w*|egt|texh\w*|tabg\w*")
# The parts of a name that say 'flow' or 'temperature' and nothing else, also within a compound such as 'massflow'.
_BARE_QUANTITY = r"mass(enstrom)?|flow|rate|m ?dot|temp(eratur[ea]?)?|\bt\d*\b"

# Words that say where it is measured.
_EXHAUST = any_word(r"\w*exh\w*|\w*abg(?:as\w*)?|ex|eg|egt|efm|qmew|tail ?pipe|echappement|stack|flue")
_EXHAUST_PLACE = any_word(
    r"(?:pre|post)?(?:scr|dpf|doc|asc|[ck]at(?:alyst)?)|e?ats|after ?treatment|turbine|eng(?:ine)? out"
    r"|muffler|silencer"
)
_TURBOCHARGER = any_word("turbo(?:charger)?")  # This may also mean the compressor, which is on the intake.
_AIR = any_word(r"(?:\w*(?:intake|inlet|mass))?air\w*|m(?:dot)?air|maf|\w*luft\w*|qmaw")
_FUEL = any_word(r"\w*fuel\w*|\w*kraftstoff\w*|diesel|qmf")

# Words that rule a column out.
_OTHER_STREAM = any_word(
    r"amb\w*|cool\w*|oil|water|\w*egr|agr|\w*re?ci?rc\w*|\w*ru(?:e)?ckf\w*|urea|adblue|def|dilut\w*|cvs"
    r"|nox?|co|t?hc|nmhc|ch|nh|o|pm|pn|soot"
    r"|compressor|bearing|wall|skin|bypass|wastegate|leak\w*|pump|dos(?:er|ing)"
)
_NOT_A_READING = any_word(
    r"status|state|valid\w*|flag|error|fault|quality|set ?point|target|demand|limit|max|std|delta|diff"
    r"|pressure"
)

# Words that may stand in a name without changing what it means.
_TIME_FILLER = any_word(
    r"date|stamp|rel(?:ative)?|abs(?:olute)?|test|trip|log(?:ger)?|record(?:er|ing)?|sample|cycle|local|utc"
    r"|gps|device|ecu|pems|pc|system|unix|epoch|iso|since|start|of|day|axis|run|h+|m+|s+|min|f+|y+|d+|hhmmss|\d"
)
_FILLER = any_word(r"mass|m|gas|total|wet|act(?:ual)?|meas(?:ured)?|sensor|value|in|inlet|\d")
_DETAIL = any_word(
    r"eng(?:ine)?|intake|out(?:let)?|before|after|pre|post|behind|(?:up|down)stream|vor|nach|bank|port|manifold"
    r"|pipe|hour|of|the|at"
)
_KNOWN_WORDS = (_EXHAUST_PLACE, _EXHAUST, _AIR, _FUEL, _FLOW, _TEMPERATURE, _FILLER, _DETAIL)
_AMBIGUOUS_WORDS = (_TURBOCHARGER, r"\d")

_NO_UNIT = (StatedUnit.ABSENT,)
_REJECT_OTHER_UNITS = NameRule(Match.NONE, units=(StatedUnit.UNSUITABLE,))


def _rejections(quantity_word: str, *other_streams: str) -> tuple[NameRule, ...]:
    """Return the rules that reject another kind of quantity, another stream, and what is no reading."""
    return (
        _REJECT_OTHER_UNITS,
        NameRule(Match.NONE, lacks=(quantity_word,), units=_NO_UNIT),
        *(NameRule(Match.NONE, has=(word,)) for word in (_OTHER_STREAM, _NOT_A_READING, *other_streams)),
    )


DATE = Quantity(
    "date",
    rules=(
        NameRule(
            Match.SPECIFIC, has=(_DATE,), lacks=(_TIME,), only=(_DATE, _TIME_FILLER), form=NameForm.WHOLE
        ),
    ),
)
"""A column of dates beside one of clock times. It has no option, and is found among the candidates for `TIME`."""

# All time columns get the same grade, because each signal may have its own; `clock_selection` pairs them.
TIME = Quantity(
    "time",
    (Kind.TIME,),
    rules=(
        _REJECT_OTHER_UNITS,
        # Without a unit, a lower-case 't' is the time, but 'T', 't2' or 'Tout' may be a temperature.
        NameRule(Match.SPECIFIC, has=("^t$",), written="t", units=_NO_UNIT),
        NameRule(Match.NONE, has=(_TIME, r"^(t(\d|\b)|tout)"), only=(_TIME, _TIME_FILLER), units=_NO_UNIT),
        NameRule(Match.SPECIFIC, has=(_TIME,), only=(_TIME, _TIME_FILLER)),
        *DATE.rules,
    ),
)
MASS_FLOW = Quantity(
    "mass_flow",
    (Kind.MASS_FLOW,),
    role_name="exhaust_mass_flow_kg_s",
    rules=(
        NameRule(Match.EXACT, written=r"\Aexhaust_mass_flow_kg_s\Z"),
        *_rejections(_FLOW, _AIR, _FUEL),
        NameRule(Match.SPECIFIC, has=(_EXHAUST,)),
        NameRule(Match.GENERIC, has=(_FLOW,), only=(_BARE_QUANTITY, _FILLER)),
    ),
    role=QuantityRole.DISTURBANCE,
    readings=_GAS_READINGS,
    refused_kinds=(Kind.VOLUME_FLOW,),
    known_words=_KNOWN_WORDS,
    ambiguous_words=_AMBIGUOUS_WORDS,
)
AIR_FLOW = Quantity(
    "air_flow",
    (Kind.MASS_FLOW,),
    role_name="air_flow_kg_s",
    rules=(*_rejections(_FLOW, _FUEL), NameRule(Match.SPECIFIC, has=(_AIR,))),
    role=QuantityRole.DISTURBANCE,
    readings=_GAS_READINGS,
    refused_kinds=(Kind.VOLUME_FLOW,),
    known_words=_KNOWN_WORDS,
)
FUEL_FLOW = Quantity(
    "fuel_flow",
    (Kind.MASS_FLOW, Kind.VOLUME_FLOW),
    role_name="fuel_flow_kg_s",
    rules=(*_rejections(_FLOW, _AIR), NameRule(Match.SPECIFIC, has=(_FUEL,))),
    density=DIESEL,
    role=QuantityRole.DISTURBANCE,
    readings=FUEL_READINGS,
    can_be_declined=True,
    known_words=_KNOWN_WORDS,
)
"""The fuel as a part of the exhaust flow. `vehicle_columns.ENGINE_FUEL` is the fuel as the engine's consumption."""

TEMPERATURE = Quantity(
    "temperature",
    (Kind.TEMPERATURE,),
    role_name="exhaust_temperature_K",
    rules=(
        NameRule(Match.EXACT, written=r"\Aexhaust_temperature_K\Z"),
        NameRule(Match.NONE, has=("^t$",), written="t", units=_NO_UNIT),  # This is the time.
        *_rejections(_TEMPERATURE, _AIR, _FUEL),
        NameRule(Match.SPECIFIC, has=(_EXHAUST,)),
        NameRule(Match.SPECIFIC, has=(_EXHAUST_PLACE,)),
        NameRule(Match.GENERIC, has=(_TURBOCHARGER,)),
        NameRule(Match.GENERIC, has=(_TEMPERATURE,), only=(_BARE_QUANTITY, _FILLER)),
    ),
    role=QuantityRole.DISTURBANCE,
    readings=replace(TEMPERATURE_READINGS, typical_peak=(_HOTTER_THAN_OIL_K, 1500)),
    known_words=_KNOWN_WORDS,
    ambiguous_words=_AMBIGUOUS_WORDS,
)
AT_A_TURBINE = Quantity(
    "at_a_turbine", rules=(NameRule(Match.SPECIFIC, has=(any_word("turbine"),), lacks=(r"exh|abg|\begt",)),)
)
"""A name that gives a turbine as its only place. On an engine that is the turbocharger's, but a rig has its own."""
POWER_LIMIT = Quantity(
    "power_limit",
    (Kind.POWER,),
    role_name="power_limit_W",
    rules=(_REJECT_OTHER_UNITS, NameRule(Match.SPECIFIC, has=("^power limit$",))),
)

EXHAUST_QUANTITIES = TIME, MASS_FLOW, AIR_FLOW, FUEL_FLOW, TEMPERATURE, POWER_LIMIT
