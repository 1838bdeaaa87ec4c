"""A table of a turbine's own measurements. It needs no time and no exhaust."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs.faults import equals
from nmpc_orc.logs.numerals import read_numbers
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.reader import naming_errors
from nmpc_orc.logs.roles import Role, called, match
from nmpc_orc.logs.table import Heading, RawTable
from nmpc_orc.logs.units import parse_unit, stated_units, words
from nmpc_orc.plant.signals import Signal
from nmpc_orc.scenarios.rig_log import check_names, heading_of, in_si
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term, term

_IN, _OUT = r"(?=.*\b(in|inlet|su|supply|upstream)\b)", r"(?=.*\b(out|outlet|ex|exit|back|downstream)\b)"
FLOW = Signal("mass_flow_kg_s", "Mass flow", "kg/s", shown_in=("g/s", 1e3))
POWER = Signal("turbine_power_W", "Turbine power", "W", shown_in=("kW", 1e-3))
# Each with the words by which its column is recognised.
_PATTERNS = {
    Signal("inlet_pressure_Pa", "Inlet pressure", "Pa", shown_in=("bar", 1e-5)): rf"{_IN}.*\b(p|pres\w*)\b",
    Signal("inlet_temperature_K", "Inlet temperature", "K"): rf"{_IN}.*\b(t|temp\w*)\b",
    Signal(
        "outlet_pressure_Pa", "Outlet pressure", "Pa", shown_in=("bar", 1e-5)
    ): rf"{_OUT}.*\b(p|pres\w*)\b",
    Signal("turbine_speed_rpm", "Turbine speed", "rpm"): r".*\b(n|speed)\b",
    FLOW: r".*(flow|\bm ?dot\b)",
    POWER: r"(?!.*\bpump\b).*(power|\b[pw] (el|dot|shaft)\b)",
}
SIGNALS = tuple(_PATTERNS)


@dataclass(frozen=True)
class TurbineTable:
    origin: str
    columns: dict[str, np.ndarray]
    """In SI units, with NaN for no reading."""
    is_series: bool
    """Whether its rows follow each other in time, so that their errors are alike."""
    notes: tuple[str, ...]


def is_turbine_table(table: RawTable, columns: Mapping[str, str]) -> bool:
    """Whether it has both of a turbine's pressures, and no pump."""
    if "pump_flow_kg_s" in columns or called(list(table.headings), "pump_flow"):
        return False
    return all(one.name in columns or _recognised(table, one) for one in SIGNALS if one.unit == "Pa")


def read_turbine_table(
    origin: str, table: RawTable, options: LogOptions, columns: Mapping[str, str], units: Mapping[str, str]
) -> TurbineTable:
    check_names([one.name for one in SIGNALS], columns, units)
    notes, found = list(table.notes), {}
    with naming_errors(origin):
        if options.start_s or options.end_s:
            raise InputError(
                f"a turbine's table is used whole. Leave out {log_term('start_s')} and {log_term('end_s')}."
            )
        loaded = table.load([_heading(table, signal, columns) for signal in SIGNALS])
        if len({len(column.cells) for column in loaded}) > 1:
            raise InputError("its signals differ in length. Save them as one table.")
        for signal, column in zip(SIGNALS, loaded, strict=True):
            raw = read_numbers(column, options.decimal, set(loaded) - {column})
            raw[equals(raw, options.error_code)] = np.nan
            if not np.isfinite(raw).any():
                raise InputError(
                    f"there are no numbers in {column.heading}. "
                    f"Name another with {term(columns={signal.name: 'NAME'})}."
                )
            found[signal.name] = in_si(
                signal, column, 60.0 * np.arange(len(raw)), raw, units.get(signal.name), notes
            )
    return TurbineTable(origin, found, any(match(one, Role.TIME) for one in table.headings), tuple(notes))


def _recognised(table: RawTable, signal: Signal) -> list[Heading]:
    kind = getattr(parse_unit(signal.unit), "kind", None)
    return [
        one
        for one in table.headings
        if re.match(_PATTERNS[signal], " ".join(words(one.name)))
        and all(unit.kind is kind for unit in stated_units(one))
    ]


def _heading(table: RawTable, signal: Signal, columns: Mapping[str, str]) -> Heading:
    found = [named] if (named := heading_of(table, signal, columns)) else _recognised(table, signal)
    if len(found) == 1:
        return found[0]
    problem = (
        f"several columns could be {signal.name}: {', '.join(map(str, found))}"
        if found
        else f"it has no {signal.name}"
    )
    raise InputError(
        f"as a turbine's table, {problem}. Name it, as in {term(columns={signal.name: 'NAME'})}."
    )
