"""The quantities that a test rig logs: a plant's inputs and measurements, or those of a turbine alone."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from nmpc_orc.logs.quantity import Match, NameForm, NameRule, Quantity, StatedUnit
from nmpc_orc.logs.units import parse_unit
from nmpc_orc.support.errors import InputError, suggestion
from nmpc_orc.support.terms import term

_POSSIBLE_BY_UNIT = {"": (0, 1.001), "K": (150, 1500), "Pa": (1e3, 3e7), "kg/s": (0, 50), "rpm": (0, 1e6)}
"""The range of any rig's readings in each SI unit. The empty unit is that of a fraction."""


@dataclass(frozen=True, eq=False)
class RigQuantity(Quantity):
    """A signal of a plant or a turbine.

    Its `name` is the signal's, such as 'pressure_Pa'. It has no fields in `LogOptions`: the user gives its column and
    its unit under that name in the options `columns` and `units`.
    """

    si_unit: str = ""

    @property
    def column_option(self) -> str:
        return term("columns")

    @property
    def unit_option(self) -> str:
        return term(units={self.name: "UNIT"})

    @property
    def column_example(self) -> str:
        """The option that names its column, as the user would type it."""
        return term(columns={self.name: "NAME"})


def rig_quantity(name: str, si_unit: str, *rules: NameRule) -> RigQuantity:
    """Describe a signal whose name ends in its SI unit. A column of that name is found in whatever unit."""
    unit = parse_unit(si_unit or "fraction")
    return RigQuantity(
        name,
        kinds=(unit.kind,) if unit else (),
        rules=rules,
        default_names=(name, name.removesuffix("_" + si_unit.replace("/", "_"))),
        possible=_POSSIBLE_BY_UNIT.get(si_unit, (-math.inf, math.inf)),
        si_unit=si_unit,
    )


def check_signal_names(known: Collection[str], columns: Mapping[str, str], units: Mapping[str, str]) -> None:
    """Refuse an entry of the options `columns` or `units` that is for none of the known signals."""
    for keyword, given in ("columns", columns), ("units", units):
        for name in given:
            if name not in known:
                raise InputError(
                    f"{term(keyword)}: '{name}' is no input or measurement. {suggestion(name, known)}"
                )


def _turbine_rule(*has: str, lacks: tuple[str, ...] = ()) -> NameRule:
    """Return a rule that accepts a name with these words, unless it states a unit of another kind."""
    units = (StatedUnit.ABSENT, StatedUnit.SUITABLE)
    return NameRule(Match.SPECIFIC, has, lacks, form=NameForm.WHOLE, units=units)


_INLET = r"\b(in|inlet|su|supply|upstream)\b"
_OUTLET = r"\b(out|outlet|ex|exit|back|downstream)\b"
_PRESSURE = r"\b(p|pres\w*)\b"

INLET_PRESSURE = rig_quantity("inlet_pressure_Pa", "Pa", _turbine_rule(_INLET, _PRESSURE))
INLET_TEMPERATURE = rig_quantity("inlet_temperature_K", "K", _turbine_rule(_INLET, r"\b(t|temp\w*)\b"))
OUTLET_PRESSURE = rig_quantity("outlet_pressure_Pa", "Pa", _turbine_rule(_OUTLET, _PRESSURE))
TURBINE_SPEED = rig_quantity("turbine_speed_rpm", "rpm", _turbine_rule(r"\b(n|speed)\b"))
TURBINE_FLOW = rig_quantity("mass_flow_kg_s", "kg/s", _turbine_rule(r"flow|\bm ?dot\b"))
TURBINE_POWER = rig_quantity(
    "turbine_power_W", "W", _turbine_rule(r"power|\b[pw] (el|dot|shaft)\b", lacks=(r"\bpump\b",))
)

TURBINE_QUANTITIES = (
    INLET_PRESSURE,
    INLET_TEMPERATURE,
    OUTLET_PRESSURE,
    TURBINE_SPEED,
    TURBINE_FLOW,
    TURBINE_POWER,
)
