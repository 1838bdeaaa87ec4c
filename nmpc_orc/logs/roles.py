"""Which column is which, by the names that test beds usually give them."""

import functools
import re
from collections.abc import Sequence
from enum import Enum, IntEnum

from nmpc_orc.logs.table import Heading
from nmpc_orc.logs.units import Kind, split_name, stated_units, words


class Role(Enum):
    """The values are the fields of `LogOptions` that name the column."""

    TIME = "time"
    MASS_FLOW = "mass_flow"
    AIR_FLOW = "air_flow"
    FUEL_FLOW = "fuel_flow"
    TEMPERATURE = "temperature"
    POWER_LIMIT = "power_limit"

    def __str__(self) -> str:
        return self.value.replace("_", " ")


class Match(IntEnum):
    NONE = 0
    GENERIC = 1  # 'Temperature': used only if no name says 'exhaust'
    SPECIFIC = 2
    OWN = 3  # the name that our trajectories give it


UNIT_KINDS = {
    Role.TIME: (Kind.TIME,),
    Role.MASS_FLOW: (Kind.MASS_FLOW,),
    Role.AIR_FLOW: (Kind.MASS_FLOW,),
    Role.FUEL_FLOW: (Kind.MASS_FLOW, Kind.VOLUME_FLOW),
    Role.TEMPERATURE: (Kind.TEMPERATURE,),
    Role.POWER_LIMIT: (Kind.POWER,),
}


_OWN_NAMES = {Role.MASS_FLOW: "exhaust_mass_flow_kg_s", Role.TEMPERATURE: "exhaust_temperature_K"}


def _any_word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{pattern})\d*\b")


_TIME = _any_word(
    r"t|(?:date|elapsed|test|log|rel|abs|rec|sim)?time(?:stamps?)?|elapsed|(?:mess|uhr)?zeit(?:stempel)?"
    r"|temps|tiempo|tempo|tijd|tid|seconds|secs?|tout|clock|stamp|x value"
)
_TIME_FILLER = _any_word(
    r"date|stamp|rel(?:ative)?|abs(?:olute)?|test|trip|log(?:ger)?|record(?:er|ing)?|sample|cycle|local|utc"
    r"|gps|device|ecu|pems|pc|system|unix|epoch|iso|since|start|of|day|axis|run|h+|m+|s+|min|f+|y+|d+|hhmmss|\d"
)
_DATE = _any_word("date|datum")
_FLOW = _any_word(r"\w*(?:flow|mass?enstrom|mdot)\w*|m dot|mfr?|qm\w{0,3}|dm|mexh|maf|debit|rate|consumption")
_TEMPERATURE = _any_word(r"t|\w*temp(?:eratur[ea]?)?|temp(?:exh|abg)\w*|egt|texh\w*|tabg\w*")
_EXHAUST = _any_word(r"\w*exh\w*|\w*abg(?:as\w*)?|ex|eg|egt|efm|qmew|tail ?pipe|echappement|stack|flue")
_EXHAUST_PLACE = _any_word(
    r"(?:pre|post)?(?:scr|dpf|doc|asc|[ck]at(?:alyst)?)|e?ats|after ?treatment|turbine|eng(?:ine)? out"
    r"|muffler|silencer"
)
_EITHER_SIDE = _any_word("turbo(?:charger)?")  # its compressor is on the intake
_FILLER = _any_word(r"mass|m|gas|total|wet|act(?:ual)?|meas(?:ured)?|sensor|value|in|inlet|\d")
_DETAIL = _any_word(
    r"eng(?:ine)?|intake|out(?:let)?|before|after|pre|post|behind|(?:up|down)stream|vor|nach|bank|port|manifold"
    r"|pipe|hour|of|the|at"
)
_AIR = _any_word(r"(?:\w*(?:intake|inlet|mass))?air\w*|m(?:dot)?air|maf|\w*luft\w*|qmaw")
_FUEL = _any_word(r"\w*fuel\w*|\w*kraftstoff\w*|diesel|qmf")
_OTHER_STREAM = _any_word(
    r"amb\w*|cool\w*|oil|water|\w*egr|agr|\w*re?ci?rc\w*|\w*ru(?:e)?ckf\w*|urea|adblue|def|dilut\w*|cvs|nox?|co|t?hc|nmhc|ch|nh|o|pm|pn|soot"
    r"|compressor|bearing|wall|skin|bypass|wastegate|leak\w*|pump|dos(?:er|ing)"
)
_NOT_A_READING = _any_word(
    r"status|state|valid\w*|flag|error|fault|quality|set ?point|target|demand|limit|max|std|delta|diff"
    r"|pressure"
)


@functools.lru_cache(maxsize=4096)
def match(heading: Heading, role: Role) -> Match:
    kinds = {unit.kind for unit in stated_units(heading)}
    if heading.name == _OWN_NAMES.get(role):
        return Match.OWN
    if Kind.VOLUME_FLOW in kinds:  # it is what it is called, and is refused for its unit
        kinds.add(Kind.MASS_FLOW)
    if kinds and kinds.isdisjoint(UNIT_KINDS[role]):
        return Match.NONE
    name = " ".join(split_name(heading.name)[0])
    if name == "t" and not kinds:  # only the letter's case tells time from temperature
        return (
            Match.GENERIC if role is (Role.TIME if "t" in heading.name else Role.TEMPERATURE) else Match.NONE
        )
    if role is Role.TIME:
        if _TIME.search(name) and _only(name, _TIME, _TIME_FILLER):
            return Match.SPECIFIC if kinds or not re.match(r"t(\d|\b)|tout", name) else Match.NONE
        return Match.GENERIC if is_date(heading) else Match.NONE
    if role is Role.POWER_LIMIT:
        return Match.SPECIFIC if name == "power limit" else Match.NONE
    return _match_signal(name, role, has_unit=bool(kinds))


def _match_signal(name: str, role: Role, has_unit: bool) -> Match:
    quantity = _TEMPERATURE if role is Role.TEMPERATURE else _FLOW
    if not name or not (has_unit or quantity.search(name)):
        return Match.NONE
    if _OTHER_STREAM.search(name) or _NOT_A_READING.search(name):
        return Match.NONE
    air, fuel = bool(_AIR.search(name)), bool(_FUEL.search(name))
    if (air, fuel) != (role is Role.AIR_FLOW, role is Role.FUEL_FLOW):
        return Match.NONE
    if air or fuel or _EXHAUST.search(name) or (role is Role.TEMPERATURE and _EXHAUST_PLACE.search(name)):
        return Match.SPECIFIC
    if role is Role.TEMPERATURE and _EITHER_SIDE.search(name):
        return Match.GENERIC
    bare = re.sub(r"mass(enstrom)?|flow|rate|m ?dot|temp(eratur[ea]?)?|\bt\d*\b", " ", name)
    return Match.GENERIC if _only(bare, _FILLER) and quantity.search(name) else Match.NONE


def is_loose(heading: Heading, role: Role, others: list[Heading]) -> bool:
    """Whether the name has words of unknown meaning, or does not set it apart from others in the same unit."""
    name, kinds = " ".join(split_name(heading.name)[0]), UNIT_KINDS[role]
    if match(heading, role) is Match.GENERIC:
        rivals = (unit.kind in kinds for other in others if other != heading for unit in stated_units(other))
        return any(rivals) or bool(_EITHER_SIDE.search(name) or re.search(r"\d", name))
    return not _only(name, _EXHAUST_PLACE, _EXHAUST, _AIR, _FUEL, _FLOW, _TEMPERATURE, _FILLER, _DETAIL)


def _only(name: str, *patterns: re.Pattern[str]) -> bool:
    for pattern in patterns:
        name = pattern.sub("", name)
    return not name.strip()


def long_format(headings: Sequence[Heading]) -> list[Heading]:
    """If the table has one reading a row: its time, name, value and perhaps unit."""

    def first(pattern: str) -> Heading | None:
        return next(
            (one for one in headings if one.name and re.fullmatch(pattern, one.name, re.IGNORECASE)), None
        )

    time = next((one for one in headings if match(one, Role.TIME)), None)
    found = [time, first("pid|(signal|channel|parameter|variable|tag)?[ _]?(name)?"), first("value")]
    is_wide = None in found or any(match(one, Role.TEMPERATURE) for one in headings)
    return [] if is_wide else list(filter(None, [*found, first("units?")]))


def is_date(heading: Heading) -> bool:
    name = " ".join(words(heading.name))
    return bool(_DATE.search(name)) and not _TIME.search(name) and _only(name, _DATE, _TIME_FILLER)


def called(headings: list[Heading], wanted: str) -> list[Heading]:
    """The columns that a user's name fits best: as written, then in any case, then without the unit."""
    if position := re.fullmatch(r"#?([0-9]{1,9})", wanted.strip()):
        by_name = [heading for heading in headings if heading.name == wanted]
        return by_name or [heading for heading in headings if heading.position + 1 == int(position[1])]
    wanted_words = words(wanted)
    for fits in (
        lambda h: wanted.strip() in (h.name, h.path, h.alias),
        lambda h: wanted.strip().casefold() in (h.name.casefold(), h.path.casefold()),
        # Words are ASCII, so a name in another script would lose what sets it apart.
        lambda h: _is_latin(wanted) and wanted_words in (words(h.name), split_name(h.name)[0]),
        lambda h: _is_latin(wanted) and any(wanted_words == words(f"{h.name} {a}") for a in h.annotations),
        lambda h: re.split(r"\s*[\[(]", h.name)[0].casefold() == wanted.strip().casefold(),
    ):
        if found := [heading for heading in headings if heading.name and fits(heading)]:
            return found
    return []


def _is_latin(text: str) -> bool:
    return bool(words(text)) and all(ord(letter) < 0x250 for letter in text if letter.isalpha())
