"""Choosing one column and one clock for each quantity. Where several could be meant, the user has to choose."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from nmpc_orc.logs.choice import ColumnChooser
from nmpc_orc.logs.clock_selection import clock_of
from nmpc_orc.logs.exhaust_columns import (
    AIR_FLOW,
    AT_A_TURBINE,
    DATE,
    EXHAUST_QUANTITIES,
    FUEL_FLOW,
    MASS_FLOW,
    POWER_LIMIT,
    TEMPERATURE,
    TIME,
)
from nmpc_orc.logs.matching import find_columns, match
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.quantity import Match, Quantity, QuantityRole
from nmpc_orc.logs.table import RawColumn
from nmpc_orc.logs.vehicle_columns import ENGINE_FUEL, VEHICLE_QUANTITIES
from nmpc_orc.support.errors import InputError


@dataclass(frozen=True)
class Selection:
    """The columns that are read from a log."""

    chooser: ColumnChooser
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


def select_columns(
    chooser: ColumnChooser, options: LogOptions, notes: list[str], rig: Sequence[Quantity] = ()
) -> Selection:
    """Choose and load the columns of the exhaust, the vehicle and any `rig`, and the clock of each signal.

    A rig's signal that no column holds is left out. Columns that are named for it in so many words are chosen
    first, since 'Exhaust outlet temperature' would also pass for the exhaust's. Vague names get their turn last.
    """
    chooser.reserve(
        [*rig, *EXHAUST_QUANTITIES, *(item for item in VEHICLE_QUANTITIES if item is not ENGINE_FUEL)]
    )
    everything = (*rig, *EXHAUST_QUANTITIES, *VEHICLE_QUANTITIES)
    # In a log without a clock, the first column's cells tell samples from a summary such as 'Mean'.
    labels = chooser.headings[:1] if options.sample_rate_Hz else []
    chooser.loader.load(
        [*labels, *(heading for quantity in everything for heading in chooser.named(quantity))]
    )

    of_rig = {quantity: chooser.choose(quantity, Match.SPECIFIC, is_final=False) for quantity in rig}
    temperatures = chooser.named(TEMPERATURE)
    at_turbine = [heading for heading in temperatures if match(heading, AT_A_TURBINE)]
    if rig and len(at_turbine) < len(temperatures):
        chooser.taken.update(at_turbine)
    vehicle = _vehicle_candidates(chooser, options, of_rig.values())
    all_clocks, dates = clock_candidates(chooser, options)
    signals = {
        quantity: chooser.require(quantity) for quantity in (*_flows(chooser, options, notes), TEMPERATURE)
    }
    if _applies_power_limit(chooser, options, notes):
        signals[POWER_LIMIT] = chooser.require(POWER_LIMIT)
    for quantity, column in of_rig.items():
        # A wrong input would go unnoticed, so a vague name will not do for one.
        least = Match.STAND_IN if quantity.role is QuantityRole.INPUT else Match.GENERIC
        if column := column or chooser.choose(quantity, least):
            signals[quantity] = column
    if options.sample_rate_Hz is not None:
        check_distinct(signals, ())
        return Selection(
            chooser, signals, {}, vehicle, row_labels=next(iter(chooser.loader.load(labels)), None)
        )
    clocks = {
        quantity: clock_of(column, all_clocks, chooser.headings, options, notes)
        for quantity, column in signals.items()
    }
    check_distinct(signals, clocks.values())
    return Selection(chooser, signals, clocks, vehicle, all_clocks, dates)


def _vehicle_candidates(
    chooser: ColumnChooser, options: LogOptions, of_rig: Iterable[RawColumn | None]
) -> dict[Quantity, list[RawColumn]]:
    taken = [chooser.loader.heading_of(column) for column in of_rig if column]
    found = {
        quantity: chooser.loader.load(
            find_columns(chooser.headings, quantity, quantity.given_column(options), taken)
        )
        for quantity in VEHICLE_QUANTITIES
    }
    return {quantity: columns for quantity, columns in found.items() if columns}


def clock_candidates(chooser: ColumnChooser, options: LogOptions) -> tuple[list[RawColumn], RawColumn | None]:
    """Return the columns that could be a clock, and any column of dates. A named clock still needs its dates."""
    dates = chooser.loader.load(heading for heading in chooser.headings if match(heading, DATE))
    return chooser.loader.load(chooser.named(TIME)), next(
        (column for column in dates if column.is_text), None
    )


def _flows(chooser: ColumnChooser, options: LogOptions, notes: list[str]) -> list[Quantity]:
    """Return the flows whose sum is the exhaust flow.

    They are air and fuel if the options ask for that, or if there is no exhaust flow. If those are lacking too, the
    exhaust flow itself is returned, so that the error is about that.
    """
    has_exhaust, has_air, has_fuel = (
        bool(chooser.loader.load(chooser.named(quantity))) for quantity in (MASS_FLOW, AIR_FLOW, FUEL_FLOW)
    )
    asks_for_sum = options.air_flow is not None or (options.fuel_flow is not None and has_air)
    if options.mass_flow is not None or (has_exhaust and not asks_for_sum):
        return [MASS_FLOW]
    names_fuel = (options.fuel_flow or "none").lower() != "none"
    if names_fuel or (has_air and has_fuel):
        if options.air_flow is None or options.fuel_flow is None:
            notes.append("The exhaust flow is taken as air flow plus fuel flow.")
        return [AIR_FLOW, FUEL_FLOW]
    if asks_for_sum:
        notes.append(
            f"The exhaust flow is the air flow alone, a few percent low; {FUEL_FLOW.column_option} adds the fuel."
        )
        return [AIR_FLOW]
    return [MASS_FLOW]


def _applies_power_limit(chooser: ColumnChooser, options: LogOptions, notes: list[str]) -> bool:
    """Whether there is a column of power limits that the user has named. One that is merely recognised gets a note."""
    columns = chooser.loader.load(chooser.named(POWER_LIMIT))
    is_named = options.power_limit is not None
    if columns and not is_named:
        notes.append(f"{columns[0].heading} is not applied; {POWER_LIMIT.column_option} applies it.")
        chooser.pass_over(columns[0], f"a limit is applied only if {POWER_LIMIT.column_option} names it")
    elif is_named and not columns:
        notes.append(f"'{options.power_limit}' is empty, so there is no power limit.")
    return is_named and bool(columns)


def check_distinct(signals: dict[Quantity, RawColumn], clocks: Iterable[RawColumn]) -> None:
    """Refuse a column that serves two quantities."""
    served = {clock.heading: TIME for clock in clocks}
    for quantity, column in signals.items():
        other = served.setdefault(column.heading, quantity)
        if other is not quantity:
            raise InputError(
                f"{other.column_example} and {quantity.column_example} both name {column.heading}."
            )
