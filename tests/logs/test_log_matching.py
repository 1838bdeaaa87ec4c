"""The column matcher, on a quantity that is declared here, and on those of a rig and a turbine."""

import pytest

from nmpc_orc.logs.matching import find_columns, match
from nmpc_orc.logs.quantity import Match, NameRule, Quantity, StatedUnit, any_word
from nmpc_orc.logs.rig_columns import INLET_PRESSURE, TURBINE_POWER, rig_quantity
from nmpc_orc.logs.table import Heading
from nmpc_orc.logs.units import Kind
from nmpc_orc.support.errors import InputError

PRESSURE = any_word("p|pressure")
OIL_PRESSURE = Quantity(
    "oil_pressure",
    (Kind.PRESSURE,),
    rules=(
        NameRule(Match.NONE, units=(StatedUnit.UNSUITABLE,)),
        NameRule(Match.SPECIFIC, has=(PRESSURE, any_word("oil")), lacks=(any_word("limit"),)),
        NameRule(Match.GENERIC, has=(PRESSURE,), only=(PRESSURE,)),
    ),
    can_be_declined=True,
)


def headings(*names):
    return [Heading(position, name) for position, name in enumerate(names)]


def found(quantity, names, given=None):
    return [heading.name for heading in find_columns(headings(*names), quantity, given)]


@pytest.mark.parametrize(
    ("name", "grade"),
    [
        ("OilPressure [bar]", Match.SPECIFIC),
        ("p_oil_kPa", Match.SPECIFIC),
        ("p2 [bar]", Match.GENERIC),
        ("P oil [kW]", Match.NONE),
        ("Oil pressure limit [bar]", Match.NONE),
        ("Fuel pressure [bar]", Match.NONE),
    ],
)
def test_the_first_rule_that_applies_grades_a_name(name, grade):
    assert match(Heading(0, name), OIL_PRESSURE) is grade


def test_only_the_best_matches_are_candidates():
    assert found(OIL_PRESSURE, ["p [bar]", "p oil 1", "p oil 2"]) == ["p oil 1", "p oil 2"]
    assert found(OIL_PRESSURE, ["time", "p [bar]"]) == ["p [bar]"]
    assert found(OIL_PRESSURE, ["time"]) == []


def test_a_column_that_is_taken_leaves_the_next_best():
    generic, specific = headings("p [bar]", "p oil")
    assert find_columns([generic, specific], OIL_PRESSURE, None, taken=[specific]) == [generic]


def test_the_user_s_choice_overrules_the_rules():
    names = ["p oil", "Sensor 7 [bar]"]
    assert found(OIL_PRESSURE, names, "sensor 7") == found(OIL_PRESSURE, names, "#2") == ["Sensor 7 [bar]"]
    assert found(OIL_PRESSURE, names, "none") == []
    with pytest.raises(
        InputError, match=r"--oil-pressure: there is no column 'p oyl'\. Did you mean 'p oil'"
    ):
        found(OIL_PRESSURE, names, "p oyl")


def test_a_rig_s_signal_is_found_by_its_name_in_any_unit():
    pump_flow = rig_quantity("pump_flow_kg_s", "kg/s")
    assert found(pump_flow, ["Exhaust flow [kg/h]", "Pump flow [kg/h]"]) == ["Pump flow [kg/h]"]
    assert found(pump_flow, ["Pump flow [kg/h]", "pump_flow_kg_s"]) == ["pump_flow_kg_s"]
    with pytest.raises(InputError, match=r"--column: there is no column 'none'\. The columns are 'time'"):
        found(pump_flow, ["time"], "none")


def test_a_turbine_s_columns_are_found_by_their_words():
    names = ["p_su [bar]", "p_ex [bar]", "P in [kW]", "Pump power [kW]", "Shaft power [kW]"]
    assert found(INLET_PRESSURE, names) == ["p_su [bar]"]
    assert found(TURBINE_POWER, names) == ["Shaft power [kW]"]
