"""Choosing one column and one clock for each quantity. Where several could be meant, the user has to choose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs.candidates import load_candidates, only_column
from nmpc_orc.logs.clock_selection import clock_of
from nmpc_orc.logs.exhaust_columns import (
    AIR_FLOW,
    DATE,
    EXHAUST_QUANTITIES,
    FUEL_FLOW,
    MASS_FLOW,
    POWER_LIMIT,
    TEMPERATURE,
    TIME,
)
from nmpc_orc.logs.matching import columns_called, find_columns, is_loose, match
from nmpc_orc.logs.numerals import read_numbers
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.quantity import Quantity
from nmpc_orc.logs.table import Heading, RawColumn, RawTable
from nmpc_orc.logs.vehicle_columns import ENGINE_FUEL, VEHICLE_QUANTITIES
from nmpc_orc.support.errors import InputError

_ROW_LABELS = Quantity("first_column")
"""In a log without a clock, the first column is loaded too: its cells tell samples from a summary such as 'Mean'."""

_Matched = dict[Quantity, list[Heading]]
_Loaded = dict[Quantity, list[RawColumn]]


@dataclass(frozen=True)
class Selection:
    """The columns that are read from a log."""

    signals: dict[Quantity, RawColumn]
    """The column of each quantity of the exhaust and of the rig."""
    clocks: dict[Quantity, RawColumn]
    """The time column of each of those. It is empty if the user gave a sample rate instead."""
    vehicle: dict[Quantity, list[RawColumn]]
    """The candidates for each quantity of the vehicle that has any."""
    all_clocks: Sequence[RawColumn] = ()
    """All columns that could be a clock."""
    dates: RawColumn | None = None
    """The column of dates that goes with clock times."""
    row_labels: RawColumn | None = None
    """The first column, if the user gave a sample rate."""

    def numbers(self, column: RawColumn, options: LogOptions) -> np.ndarray:
        """Parse a column. The other selected columns settle its decimal mark if its own cells do not."""
        neighbours = {*self.signals.values(), *self.clocks.values()} - {column}
        return read_numbers(column, options.decimal, neighbours)


def select_columns(
    table: RawTable, options: LogOptions, notes: list[str], rig_columns: Mapping[Quantity, Heading]
) -> Selection:
    """Choose and load the columns of the exhaust and the vehicle, and the clock of each signal.

    `rig_columns` have been matched already. They are loaded with the others, and cannot serve another quantity.
    """
    headings = [heading for heading in table.headings if heading not in rig_columns.values()]
    vehicle = {
        quantity: find_columns(headings, quantity, quantity.given_column(options))
        for quantity in VEHICLE_QUANTITIES
    }
    headings = _not_named_for_the_vehicle(headings, vehicle, options)
    matched: _Matched = {quantity: [heading] for quantity, heading in rig_columns.items()}
    matched |= _match_exhaust(headings, options) | vehicle
    matched[_ROW_LABELS] = list(table.headings[:1]) if options.sample_rate_Hz else []
    loaded, is_air_plus_fuel = _load_with_flows(table, matched, options)

    def choose(quantity: Quantity) -> RawColumn:
        column = only_column(quantity, loaded[quantity], matched[quantity], headings)
        if quantity.given_column(options) is None and is_loose(column.heading, quantity, headings):
            notes.append(
                f"{column.heading} is only a loose match for the {quantity}; see {quantity.column_option}."
            )
        return column

    flows = _summed_flows(loaded, options, notes) if is_air_plus_fuel else [MASS_FLOW]
    signals = {quantity: choose(quantity) for quantity in (*flows, TEMPERATURE)}
    if _applies_power_limit(loaded[POWER_LIMIT], options, notes):
        signals[POWER_LIMIT] = choose(POWER_LIMIT)
    signals |= {quantity: loaded[quantity][0] for quantity in rig_columns if loaded[quantity]}
    vehicle_columns = {quantity: loaded[quantity] for quantity in VEHICLE_QUANTITIES if loaded[quantity]}
    if options.sample_rate_Hz is not None:
        return Selection(signals, {}, vehicle_columns, row_labels=next(iter(loaded[_ROW_LABELS]), None))

    all_clocks = loaded[TIME]
    dates = next((column for column in all_clocks if match(column.heading, DATE) and column.is_text), None)
    if options.time is not None:
        all_clocks = [column for column in all_clocks if columns_called([column.heading], options.time)]
    clocks = {
        quantity: clock_of(column, all_clocks, headings, options, notes)
        for quantity, column in signals.items()
    }
    _check_distinct(signals, clocks)
    return Selection(signals, clocks, vehicle_columns, all_clocks, dates)


def _not_named_for_the_vehicle(
    headings: list[Heading], vehicle: _Matched, options: LogOptions
) -> list[Heading]:
    """Leave out the columns that the user named for the vehicle, except the fuel, which is also part of the exhaust."""
    named = [
        heading
        for quantity, found in vehicle.items()
        if quantity is not ENGINE_FUEL and quantity.given_column(options)
        for heading in found
    ]
    return [heading for heading in headings if heading not in named]


def _match_exhaust(headings: list[Heading], options: LogOptions) -> _Matched:
    """Find the candidates for each quantity of the exhaust. A column named for one is not recognised as another."""
    given = {quantity: quantity.given_column(options) for quantity in EXHAUST_QUANTITIES}
    taken = [heading for name in given.values() if name for heading in columns_called(headings, name)]
    matched = {quantity: find_columns(headings, quantity, name, taken) for quantity, name in given.items()}
    if options.time is not None:  # A named column of clock times still needs its dates.
        matched[TIME] += [
            heading for heading in headings if match(heading, DATE) and heading not in matched[TIME]
        ]
    return matched


def _load_with_flows(table: RawTable, matched: _Matched, options: LogOptions) -> tuple[_Loaded, bool]:
    """Load the candidates, and decide whether the exhaust flow is to be taken as air plus fuel.

    It is if the options ask for that, or if there is no exhaust flow. Flows that are not needed are not loaded,
    so a second pass over the file is made if the exhaust flow's column turns out to be empty.
    """
    asks_for_fuel = options.fuel_flow is not None and options.mass_flow is None and bool(matched[AIR_FLOW])
    if options.air_flow is not None or asks_for_fuel or not matched[MASS_FLOW]:
        return load_candidates(table, matched | {MASS_FLOW: []}), True
    loaded = load_candidates(table, matched | {AIR_FLOW: [], FUEL_FLOW: []})
    if not loaded[MASS_FLOW] and options.mass_flow is None and matched[AIR_FLOW] and matched[FUEL_FLOW]:
        return load_candidates(table, matched), True
    return loaded, False


def _summed_flows(loaded: _Loaded, options: LogOptions, notes: list[str]) -> list[Quantity]:
    """Return the flows whose sum stands in for the exhaust flow.

    If there are none, return the exhaust flow itself, so that the error is about that.
    """
    names_fuel = (options.fuel_flow or "none").lower() != "none"
    if names_fuel or (loaded[AIR_FLOW] and loaded[FUEL_FLOW]):
        if options.air_flow is None or options.fuel_flow is None:
            notes.append("The exhaust flow is taken as air flow plus fuel flow.")
        return [AIR_FLOW, FUEL_FLOW]
    if options.air_flow is not None or (options.fuel_flow and loaded[AIR_FLOW]):
        notes.append(
            f"The exhaust flow is the air flow alone, a few percent low; {FUEL_FLOW.column_option} adds the fuel."
        )
        return [AIR_FLOW]
    return [MASS_FLOW]


def _applies_power_limit(columns: list[RawColumn], options: LogOptions, notes: list[str]) -> bool:
    """Whether there is a column of power limits that the user has named. One that is merely recognised gets a note."""
    is_named = options.power_limit is not None
    if columns and not is_named:
        notes.append(f"{columns[0].heading} is not applied; {POWER_LIMIT.column_option} applies it.")
    elif is_named and not columns:
        notes.append(f"'{options.power_limit}' is empty, so there is no power limit.")
    return is_named and bool(columns)


def _check_distinct(signals: dict[Quantity, RawColumn], clocks: dict[Quantity, RawColumn]) -> None:
    """Refuse a column that serves two quantities of the exhaust."""
    served = {clock.heading: TIME for clock in clocks.values()}
    for quantity, column in signals.items():
        if quantity in EXHAUST_QUANTITIES:
            other = served.setdefault(column.heading, quantity)
            if other is not quantity:
                raise InputError(
                    f"{other.column_option} and {quantity.column_option} both name {column.heading}."
                )
