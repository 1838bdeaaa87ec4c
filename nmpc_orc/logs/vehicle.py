"""Reading the truck's own signals. A faulty column that the user has not named is left out, with a note."""

import dataclasses

from nmpc_orc.logs.clock_selection import clock_of
from nmpc_orc.logs.column_units import vehicle_unit
from nmpc_orc.logs.exhaust_columns import TEMPERATURE
from nmpc_orc.logs.log import SURROUNDINGS, LimitIntervals, Vehicle
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.power_limits import limit_intervals
from nmpc_orc.logs.quantity import Quantity
from nmpc_orc.logs.repair import repair_vehicle_signal
from nmpc_orc.logs.resampling import Series
from nmpc_orc.logs.selection import Selection
from nmpc_orc.logs.table import RawColumn
from nmpc_orc.logs.timed_column import TimedColumn
from nmpc_orc.logs.timeline import Timeline, read_timelines
from nmpc_orc.logs.vehicle_columns import COOLING_LIMIT, ENGINE_FUEL, ENGINE_POWER
from nmpc_orc.support.errors import InputError


def read_vehicle(
    selection: Selection,
    timelines: dict[Quantity, Timeline],
    window: tuple[float, float],
    options: LogOptions,
) -> Vehicle:
    """Read each quantity of the vehicle from its first candidate. `timelines` are those of the exhaust."""
    series: dict[Quantity, Series] = {}
    cooling_limits: LimitIntervals = ()
    descriptions = {}
    cooling_notes: list[str] = []
    engine_notes: list[str] = []
    for quantity, (column, *unused) in selection.vehicle.items():
        is_of_engine = quantity in (ENGINE_POWER, ENGINE_FUEL)
        notes = engine_notes if is_of_engine else cooling_notes
        is_named = bool(quantity.given_column(options))
        if quantity is COOLING_LIMIT and not is_named:
            notes.append(f"{column.heading} is not applied; {quantity.column_option} applies it.")
            continue
        try:
            unit = vehicle_unit(column.heading, quantity, options, notes)
            timeline = _timeline(quantity, column, selection, timelines[TEMPERATURE], options)
            raw = selection.numbers(column, options)[timeline.rows]
            signal = TimedColumn(quantity, column, timeline, unit, raw)
            if quantity is COOLING_LIMIT:
                cooling_limits = limit_intervals(signal, window, options, notes, "heat")
            else:
                repaired = repair_vehicle_signal(signal, window, options, notes)
                scale = options.flow_scale if is_of_engine else 1
                series[quantity] = Series(repaired.time_s - window[0], scale * repaired.values)
        except InputError as error:
            if is_named:
                raise
            notes.append(f"{column.heading} is left out: {error}")
            continue
        descriptions[quantity.name] = signal.description
        if unused:
            notes.append(
                f"{column.heading} is used, and not {unused[0].heading}; {quantity.column_option} chooses."
            )
    return Vehicle(
        surroundings={
            name: series[quantity] for name, quantity in SURROUNDINGS.items() if quantity in series
        },
        cooling_limits=cooling_limits,
        power_W=series.get(ENGINE_POWER),
        fuel_flow_kg_s=series.get(ENGINE_FUEL),
        columns=descriptions,
        cooling_notes=tuple(cooling_notes),
        engine_notes=tuple(engine_notes),
    )


def _timeline(
    quantity: Quantity, column: RawColumn, selection: Selection, reference: Timeline, options: LogOptions
) -> Timeline:
    """Return a column's times on the exhaust's time axis, wherever its own clock begins.

    `reference` is the timeline of the exhaust temperature. That column is read again together with this one, which
    gives both the same origin, and the result is shifted so that the temperature's times stay as they were.
    """
    signals = {TEMPERATURE: selection.signals[TEMPERATURE], quantity: column}
    clocks = {}
    if selection.clocks:
        clock = clock_of(column, selection.all_clocks, [], options, [])
        if clock is selection.clocks[TEMPERATURE]:
            return reference
        clocks = {TEMPERATURE: selection.clocks[TEMPERATURE], quantity: clock}
    both = read_timelines(dataclasses.replace(selection, signals=signals, clocks=clocks), options, [])
    shift_s = reference.time_s[0] - both[TEMPERATURE].time_s[0]
    return dataclasses.replace(both[quantity], time_s=both[quantity].time_s + shift_s)
