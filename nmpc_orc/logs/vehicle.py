"""Reading the truck's own signals. A faulty column that the user has not named is left out, with a note."""

import dataclasses
from typing import Any

import numpy as np

from nmpc_orc.logs import vehicle_columns
from nmpc_orc.logs.faults import TRUCK_FUEL_KG_S, equals, flow_faults, temperature_faults
from nmpc_orc.logs.log import SURROUNDINGS, Vehicle
from nmpc_orc.logs.numerals import read_numbers
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.power_limits import power_limits
from nmpc_orc.logs.repair import TimedColumn
from nmpc_orc.logs.resampling import Series
from nmpc_orc.logs.roles import Role
from nmpc_orc.logs.selection import Selection, clock_of
from nmpc_orc.logs.table import RawColumn
from nmpc_orc.logs.timeline import Timeline, read_timelines, typical_step
from nmpc_orc.logs.vehicle_columns import (
    AMBIENT,
    COOLING_LIMIT,
    ENGINE_POWER,
    FUEL,
    Quantity,
)
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_MOST_FAULTS = 0.2  # of a column's numbers; more point to a wrong unit


def read_vehicle(
    selection: Selection, timelines: dict[Any, Timeline], window: tuple[float, float], options: LogOptions
) -> Vehicle:
    found: dict[Quantity, Any] = {}
    columns, cooling_notes, engine_notes = {}, list[str](), list[str]()
    for quantity, (column, *others) in selection.vehicle.items():
        notes = engine_notes if quantity in (ENGINE_POWER, FUEL) else cooling_notes
        heading, option, is_named = (
            column.heading,
            log_term(quantity.option),
            getattr(options, quantity.option),
        )
        if quantity is COOLING_LIMIT and not is_named:
            notes.append(f"{heading} is not applied; {option} applies it.")
            continue
        try:
            channel = _channel(quantity, column, selection, timelines, options, notes)
            found[quantity] = (
                power_limits(channel, window, options, notes, "no heat")
                if quantity is COOLING_LIMIT
                else _series(quantity, channel, window, options, notes)
            )
        except InputError as error:
            if is_named:
                raise
            notes.append(f"{heading} is left out: {error}")
            continue
        columns[quantity.option] = f"{heading.path or heading} ({channel.unit.symbol})"
        if others:
            notes.append(f"{heading} is used, and not {others[0].heading}; {option} chooses.")
    return Vehicle(
        {name: found[quantity] for name, quantity in SURROUNDINGS.items() if quantity in found},
        found.get(COOLING_LIMIT, ()),
        found.get(ENGINE_POWER),
        found.get(FUEL),
        columns,
        tuple(cooling_notes),
        tuple(engine_notes),
    )


def _channel(
    quantity: Quantity,
    column: RawColumn,
    selection: Selection,
    timelines: dict[Any, Timeline],
    options: LogOptions,
    notes: list[str],
) -> TimedColumn:
    unit = vehicle_columns.unit_of(column.heading, quantity, options, notes)
    timeline = _timeline(column, selection, timelines, options)
    raw = read_numbers(
        column, options.decimal, {*selection.signals.values(), *selection.clocks.values()} - {column}
    )
    return TimedColumn(quantity, column, timeline, unit, raw[timeline.rows])


def _timeline(
    column: RawColumn, selection: Selection, timelines: dict[Any, Timeline], options: LogOptions
) -> Timeline:
    """In the exhaust's time, wherever its own clock begins."""
    anchor, clocks = Role.TEMPERATURE, {}
    if selection.clocks:
        clocks = {anchor: selection.clocks[anchor], "own": clock_of(column, selection.times, [], options, [])}
        if clocks["own"] is clocks[anchor]:
            return timelines[anchor]
    signals = {anchor: selection.signals[anchor], "own": column}
    both = read_timelines(dataclasses.replace(selection, signals=signals, clocks=clocks), options, [])
    shift_s = timelines[anchor].time_s[0] - both[anchor].time_s[0]
    return dataclasses.replace(both["own"], time_s=both["own"].time_s + shift_s)


def _series(
    quantity: Quantity,
    channel: TimedColumn,
    window: tuple[float, float],
    options: LogOptions,
    notes: list[str],
) -> Series:
    time_s, raw, heading, (low, high) = (
        channel.timeline.time_s,
        channel.raw,
        channel.column.heading,
        quantity.possible,
    )
    values = np.where(equals(raw, options.error_code), np.nan, raw * channel.unit.scale + channel.unit.offset)
    faults = ~((values >= low) & (values <= high))
    if quantity is AMBIENT:
        faults |= temperature_faults(time_s, raw, values)
    elif quantity is FUEL:
        faults |= flow_faults(time_s, raw, values, options.flow_scale, TRUCK_FUEL_KG_S)
    impossible = faults & np.isfinite(values)
    if faults.all() or impossible.sum() > _MOST_FAULTS * np.isfinite(values).sum():
        raise InputError(
            f"{heading} in {channel.unit.symbol} has impossible values, first {channel.quote_first(impossible)}. "
            f"Check {log_term(f'{quantity.option}_unit')} and the column."
        )
    if (inside := impossible & (time_s >= window[0]) & (time_s <= window[1])).any():
        notes.append(
            f"Error codes or impossible values in {heading} were interpolated over: "
            f"{np.count_nonzero(inside)}, first {channel.quote_first(inside)}."
        )
    gaps_s = np.diff(np.concatenate([window[:1], time_s[~faults].clip(*window), window[1:]]))
    if quantity is not AMBIENT and gaps_s.max() > max(options.max_gap_s, 1.5 * typical_step(time_s)):
        notes.append(f"{heading} has no readings for up to {gaps_s.max():g} s, which were interpolated.")
    # A dragged engine does no work, and reversing brings no ram air.
    scale = options.flow_scale if quantity in (ENGINE_POWER, FUEL) else 1
    return Series(time_s[~faults] - window[0], scale * np.maximum(values[~faults], 0))
