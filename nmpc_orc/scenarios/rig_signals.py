"""How a plant's signals are recognised in a rig's log: the names that test beds give them, and their values.

The ranges follow from the plant's limits. They are wide, because a fit starts from a plant of only about the
rig's size.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

from nmpc_orc.logs.matching import match
from nmpc_orc.logs.quantity import (
    Density,
    Match,
    NameForm,
    NameRule,
    QuantityRole,
    Readings,
    StatedUnit,
    any_word,
)
from nmpc_orc.logs.rig_columns import (
    AIR_WORD,
    COMMAND_WORD,
    DERIVED_WORD,
    FLOW_WORD,
    INLET_WORD,
    NOT_A_READING,
    OUTLET_WORD,
    POWER_WORD,
    PRESSURE_WORD,
    READINGS_BY_UNIT,
    SPEED_WORD,
    TEMPERATURE_WORD,
    RigQuantity,
    rig_quantity,
    state_quantity,
)
from nmpc_orc.logs.table import RawTable
from nmpc_orc.logs.units import Kind, words
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.layout import FULL, Layout
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Signal, names_of


@dataclass(frozen=True)
class RangeTuning:
    """How far a rig's readings may lie from the plant's limits. All values are empirical."""

    offset_share: float = 0.05
    """An input may read below zero by this share of its upper limit, which is a sensor's offset."""
    possible_factor: float = 10.0
    """A flow, a pressure or a power above this many times the plant's largest is no reading."""
    possible_speed_factor: float = 5.0
    """The same for a speed."""
    typical_factor: float = 2.0
    """The peak of a running rig lies within the plant's limits, if those are widened by this factor."""
    jump_factor: float = 1.5
    """An input does not jump and return by more than this many times the width of its range, or its upper limit."""
    least_power_share: float = 0.03
    """Its peak power is at least this share of the plant's largest."""
    typical_margin_K: float = 50.0
    """Its outlet gets at most this much hotter than the plant's limit."""
    exhaust_outlet_K: float = 575.0
    """The exhaust leaves an evaporator colder than this. A hotter column is more likely the exhaust that enters."""
    possible_margin_K: float = 300.0
    """An outlet that is this much hotter than the plant's limit is no reading, but an open sensor's full scale."""


_TUNING = RangeTuning()

# The parts of the rig. German joins them to the quantity, as in 'Turbinendrehzahl'.
_MACHINE = any_word(r"turb|trb|turbine\w*|expand\w*|expansion|expd?|scroll|piston|screw")
_GENERATOR = any_word(
    r"gen|generator\w*|alternator|shaft|welle\w*|rotor|el|elec\w*|elektr\w*|mech\w*|pel|wel|gross"
)
_EVAPORATOR = any_word(r"p?evap\w*|evp?|boiler|verdampfer\w*|kessel\w*|hx|hex|heat exchanger|superheater")
_VAPOUR = any_word(r"steam|vap|vapou?r|\w*dampf(?:druck|temp\w*)?|superheated")
_HIGH_SIDE = any_word(r"hp|hd|high|hoch\w*")
_PUMP = any_word(r"\w*pump\w*|pp|pompe|feed\w*|speise\w*")
_CONDENSER = any_word(r"p?cond\w*|cd|kond\w*")
_LOW_SIDE = any_word(r"lp|nd|low|nieder\w*|suction")
_COOLANT = any_word(r"cool\w*|clt|cw|k(?:ue|u)hl\w*|glycol|radiator")
_EXHAUST = any_word(r"\w*exh\w*|\w*abg(?:as\w*)?|eg|egt|gas|flue|stack|tail ?pipe")
_BYPASS = any_word(r"by ?pass\w*|byp|bpv|diverter")
_VALVE = any_word(r"valve|vlv|flap|damper|\w*klappe\w*|\w*ventil|pos|position|opening|stellung|open")
_FAN = any_word(r"fan|blower|l(?:ue|u)fter\w*|ventilat\w*")
_BEFORE = rf"(?!\bin (?:bar|[km]?pa|[km] pa|psi)){INLET_WORD}"
"""A word for the inlet, but not the 'in' before a unit."""
_FLUID = r"wf|(?:working )?fluid|orc|refrigerant|arbeits\w*|medium|liquid|etoh"
_ENGINE = any_word(
    r"eng(?:ine)?|motor\w*|turbo\w*|compr\w*|scr|dpf|doc|asc|[ck]at(?:alyst)?|e?ats|egr|agr|manifold|cyl\w*|brake|dyno\w*"
    r"|intake|boost|charge|rail|fuel\w*|kraftstoff\w*|urea|adblue|crank\w*|wastegate|veh\w*|wheel|throttle"
)
_ELSEWHERE = any_word(
    r"air|\w*luft\w*|oil|oel\w*|ol(?:druck|temp\w*)|lub\w*|hydraulic|bearing|lager\w*|wall|wand\w*|skin|surface|metal"
    r"|casing|housing|winding|stator|inverter|actuator|battery|tank|reservoir|filter|cell|room|cabinet|nitrogen|n2|seal"
)
_OTHER_POWER = any_word(r"heat\w*|therm\w*|th|q\w*|aux\w*|w(?:ae|a)rme\w*")
_FILLER = any_word(
    r"act(?:ual)?|ist|meas(?:ured)?|sensor|value|feedback|fb|mean|avg|average|mass|rate|side|of|the|at|live|main|dot"
    r"|coriolis|meter|rotational|active|total|whr|\d+"
)
_TAG = r"\b(?:[a-z]{0,3}\d+[a-z]?|[a-z]{1,2}|(?:channel|chan|kanal|sensor|signal|input|analog|probe)\d*)\b"
"""A word that only labels a channel, such as 'PT101' or 'Channel 7'."""

_WITH_UNIT = (StatedUnit.SUITABLE, StatedUnit.MIXED)


def _rules(
    kind_word: str,
    rejected: list[str],
    specific: list[tuple[str, ...]],
    generic: list[tuple[str, ...]] | None = None,
    is_input: bool = False,
    nearby: tuple[str, ...] = (),
    bare_names: str = "",
) -> list[NameRule]:
    """Return the rules for a signal. Each entry of `specific` and `generic` lists words that a name must all have.

    A name must say the kind of quantity, by a word or by its unit. A signal with `generic` names is also found by a
    name that only labels a channel. The command of an input stands in for its feedback, if the log has none,
    and a name that fits a pattern of `nearby` stands in for a measurement. One of the `bare_names` is matched even
    without a known unit, so that the refusal can ask for one.
    """
    rules = [
        NameRule(Match.NONE, units=(StatedUnit.UNSUITABLE,)),
        NameRule(Match.NONE, lacks=(kind_word,), units=(StatedUnit.ABSENT,)),
        *(NameRule(Match.NONE, has=(word,)) for word in (NOT_A_READING, AIR_WORD, _ELSEWHERE, *rejected)),
    ]
    rules.append(NameRule(Match.UNIT_ONLY, has=(DERIVED_WORD,)))
    if is_input:
        rules += [NameRule(Match.STAND_IN, has=(COMMAND_WORD, *has), form=NameForm.WHOLE) for has in specific]
    rules.append(NameRule(Match.NONE, has=(COMMAND_WORD,)))
    rules += [NameRule(Match.STAND_IN, (place,), form=NameForm.WHOLE) for place in nearby]
    rules += [NameRule(Match.SPECIFIC, has, form=NameForm.WHOLE) for has in specific]
    if generic is not None:
        rules += [NameRule(Match.GENERIC, has, form=NameForm.WHOLE, units=_WITH_UNIT) for has in generic]
        rules.append(NameRule(Match.GENERIC, only=(kind_word, _FILLER, _TAG), units=_WITH_UNIT))
    if bare_names:
        rules.append(NameRule(Match.GENERIC, (f"^(?:{bare_names})$",), form=NameForm.WITHOUT_BRACKETS))
    return rules


def _all_of(*patterns: str) -> str:
    return "^" + "".join(f"(?=.*(?:{pattern}))" for pattern in patterns)


def _without(pattern: str, *exceptions: str) -> str:
    """Return a pattern for a name that has `pattern`, and none of the `exceptions`."""
    return f"^(?!.*(?:{'|'.join(exceptions)})).*(?:{pattern})"


def _rules_by_signal(fluid: str) -> dict[str, list[NameRule]]:
    """Return the rules for each built-in signal. `fluid` is a pattern for the words that name the working fluid."""
    other_streams = [_ENGINE, _EXHAUST, _COOLANT, _without(r"\bwater\b", fluid)]
    after_the_machine = [_CONDENSER, _LOW_SIDE, _all_of(_MACHINE, OUTLET_WORD), _GENERATOR]
    return {
        "pump_flow_kg_s": _rules(
            FLOW_WORD, [*other_streams, _BYPASS, _CONDENSER, _MACHINE], [(_PUMP,), (fluid,)], is_input=True
        ),
        "turbine_speed_rpm": _rules(
            SPEED_WORD, [_ENGINE, _PUMP, _FAN], [(_MACHINE,), (_without(_GENERATOR, "shaft"),)], is_input=True
        ),
        "bypass_valve": _rules(
            rf"{_VALVE}|^{_BYPASS}$",
            [_ENGINE, _MACHINE, _PUMP, _COOLANT, _CONDENSER, _VAPOUR, fluid],
            [(_BYPASS,), (_EXHAUST, _VALVE), (_EVAPORATOR, _VALVE)],
            is_input=True,
        ),
        # A fan in rpm is matched too, so that the refusal can say how to give its full speed.
        "fan_speed": _rules(SPEED_WORD + r"|duty|pwm", [_ENGINE], [(_FAN,)], is_input=True),
        "pressure_Pa": _rules(
            PRESSURE_WORD + r"|\bpevap",
            [*other_streams, *after_the_machine, r"\bback\b", _all_of(_PUMP, INLET_WORD)],
            [(_EVAPORATOR,), (_HIGH_SIDE,), (_MACHINE, INLET_WORD), (_VAPOUR,)],
            [(fluid,), (_MACHINE,), (OUTLET_WORD,), (r"\bsystem",)],
            # The liquid's pressure is above the vapour's by the evaporator's pressure drop.
            nearby=(
                _without(_PUMP, _MACHINE, _VAPOUR),
                _without(rf"{_EVAPORATOR} {_BEFORE}|{_BEFORE} {_EVAPORATOR}", _MACHINE, _VAPOUR, OUTLET_WORD),
            ),
            bare_names="pression|pressione|presion|druck|druk",
        ),
        "outlet_temperature_K": _rules(
            TEMPERATURE_WORD + r"|\btout\b",
            [*other_streams, *after_the_machine, _PUMP, _without(INLET_WORD, _MACHINE, OUTLET_WORD, _VAPOUR)],
            [(_EVAPORATOR, OUTLET_WORD), (fluid, OUTLET_WORD), (_MACHINE, INLET_WORD), (_VAPOUR,)],
            [(OUTLET_WORD,), (r"\btout\b",), (_without(fluid, INLET_WORD),), (_without(_HIGH_SIDE, INLET_WORD),)],
        ),
        "turbine_power_W": _rules(
            POWER_WORD,
            [*other_streams, _PUMP, _FAN, _EVAPORATOR, _CONDENSER, _OTHER_POWER],
            [(_MACHINE,), (_GENERATOR,)],
            [(fluid,), (r"\boutput\b",)],
        ),
        "exhaust_outlet_temperature_K": _rules(
            TEMPERATURE_WORD,
            [_ENGINE, _MACHINE, _COOLANT],
            [(_without(_EXHAUST, r"\b(vor|before|inlet)\b"), _without(OUTLET_WORD, r"\bex\b"))],
        ),
        "condenser_pressure_Pa": _rules(
            PRESSURE_WORD + r"|\bpcond", other_streams, [(_CONDENSER,), (_without(_LOW_SIDE, _PUMP),)], None
        ),
        "condenser_heat_W": _rules(r"heat|duty|\bq|w(?:ae|a)rme", [_ENGINE, _FAN, _PUMP], [(_CONDENSER,)]),
        "coolant_temperature_K": _rules(TEMPERATURE_WORD, [_ENGINE, _EXHAUST], [(_COOLANT,)]),
    }  # fmt: skip


def _readings_by_signal(model: Model) -> dict[str, Readings]:
    """Return the readings of those signals whose size the plant's limits give."""
    limits = model.plant.limits
    typical = _TUNING.typical_factor
    possible = _TUNING.possible_factor

    hint = f" Its range follows from the limits of plant '{model.plant.name}', so check that too."

    def of_input(low: float, high: float, factor: float) -> Readings:
        return Readings(
            possible=(-_TUNING.offset_share * high, factor * high),
            clipped_to=(0, factor * high),
            range_hint=hint,
            typical_peak=(low / typical, typical * high),
            largest_jump=min(high, _TUNING.jump_factor * (high - low)),
        )

    power_W = float(model.power_scale_W)
    boiling_K = float(Isobar(model.fluid, model.fluid.range.min_pressure_Pa).saturation_temperature)
    hottest_K = limits.max_outlet_temperature_K
    temperature = READINGS_BY_UNIT["K"]
    cold = replace(temperature, possible=(temperature.possible[0], hottest_K + _TUNING.possible_margin_K))
    pressure = replace(
        READINGS_BY_UNIT["Pa"],
        possible=(READINGS_BY_UNIT["Pa"].possible[0], possible * limits.max_pressure_Pa),
    )
    return {
        "pump_flow_kg_s": of_input(limits.min_pump_flow_kg_s, limits.max_pump_flow_kg_s, possible),
        "turbine_speed_rpm": of_input(
            limits.min_turbine_speed_rpm, limits.max_turbine_speed_rpm, _TUNING.possible_speed_factor
        ),
        "pressure_Pa": replace(
            pressure,
            typical_peak=(max(limits.min_pressure_Pa / typical, 1.2e5), typical * limits.max_pressure_Pa),
            largest_jump=limits.max_pressure_Pa,
            follows_load=True,
        ),
        "outlet_temperature_K": replace(
            cold, typical_peak=(boiling_K, hottest_K + _TUNING.typical_margin_K), follows_load=True
        ),
        "turbine_power_W": Readings(
            possible=(-power_W, possible * power_W),
            typical_peak=(_TUNING.least_power_share * power_W, typical * power_W),
            largest_jump=typical * power_W,
            range_hint=hint,
            follows_load=True,
        ),
        "exhaust_outlet_temperature_K": replace(temperature, typical_peak=(0, _TUNING.exhaust_outlet_K)),
        "condenser_pressure_Pa": replace(pressure, typical_peak=(0, limits.min_pressure_Pa)),
        "coolant_temperature_K": replace(cold, typical_peak=(0, boiling_K)),
    }


def _condensate(model: Model) -> Density:
    """Return the density of the liquid at the pump, from the isentropic head: dh = dp / density."""
    plant = model.plant
    pressure_Pa = plant.limits.min_pressure_Pa
    head_J_kg = float(Isobar(model.fluid, pressure_Pa).isentropic_pump_head)
    kg_L = (pressure_Pa - plant.condenser.pressure_Pa) / head_J_kg / 1e3
    note = f"A volume flow is taken to be {plant.fluid} as it leaves the plant's condenser, at {1e3 * kg_L:.0f} kg/m3"
    return Density(kg_L, note)


def has_input(table: RawTable, name: str, columns: Collection[str]) -> bool:
    """Whether a built-in input is among the user's `columns`, or a column is named like it."""
    [signal] = (signal for signal in FULL.inputs if signal.name == name)
    quantity = rig_quantity(name, signal.unit, *_rules_by_signal(any_word(_FLUID))[name])
    return name in columns or any(match(heading, quantity) >= Match.STAND_IN for heading in table.headings)


def rig_quantities(model: Model, layout: Layout) -> list[RigQuantity]:
    """Describe the inputs, the measurements and the states of a `layout`, which may be another simulator's.

    A state is read only from a column of exactly its name, as in a trajectory file.
    """
    fluid = any_word("|".join([_FLUID, re.escape(" ".join(words(model.plant.fluid)))]))
    rules = _rules_by_signal(fluid)
    readings = _readings_by_signal(model)
    known_words = (
        *(
            _MACHINE,
            _GENERATOR,
            _EVAPORATOR,
            _HIGH_SIDE,
            _PUMP,
            _CONDENSER,
            _LOW_SIDE,
            _COOLANT,
            _EXHAUST,
            _BYPASS,
        ),
        *(_VALVE, _FAN, fluid, INLET_WORD, OUTLET_WORD, COMMAND_WORD, _FILLER),
        *(PRESSURE_WORD, TEMPERATURE_WORD, FLOW_WORD, SPEED_WORD, POWER_WORD, any_word("heat|steam|duty")),
    )

    def quantity(signal: Signal, role: QuantityRole) -> RigQuantity:
        """Describe a signal. Its own words count also with a remark in brackets, if no rule objects."""
        own_rules = rules.get(signal.name, [])
        grade = Match.GENERIC if own_rules else Match.SPECIFIC
        with_remark = NameRule(
            grade, has=(f"^{' '.join(words(signal.stem))}$",), form=NameForm.WITHOUT_BRACKETS
        )
        found = rig_quantity(
            signal.name,
            signal.unit,
            *own_rules,
            with_remark,
            NameRule(Match.UNIT_ONLY, units=_WITH_UNIT),
            role=role,
            can_be_declined=role is QuantityRole.MEASUREMENT,
            known_words=known_words,
            ambiguous_words=(r"",),  # Every generic name is a guess.
            density=_condensate(model) if signal.name == "pump_flow_kg_s" else None,
            refused_kinds=(Kind.SPEED,) if signal.name == "fan_speed" else (),
        )
        return replace(found, readings=readings.get(signal.name, found.readings))

    logged = [
        *(quantity(signal, QuantityRole.INPUT) for signal in layout.inputs),
        *(quantity(signal, QuantityRole.MEASUREMENT) for signal in layout.measured),
    ]
    names = names_of([*layout.inputs, *layout.measured])
    return logged + [
        state_quantity(signal.name, signal.unit) for signal in layout.states if signal.name not in names
    ]
