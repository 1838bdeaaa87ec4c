"""Reading the truck's own signals. A faulty column that the user has not named is left out, with a note."""

from nmpc_orc.logs.exhaust_columns import TEMPERATURE
from nmpc_orc.logs.log import SURROUNDINGS, LimitIntervals, Vehicle
from nmpc_orc.logs.power_limits import limit_intervals
from nmpc_orc.logs.quantity import Quantity
from nmpc_orc.logs.repair import Repaired, RepairScope, repair
from nmpc_orc.logs.resampling import Series
from nmpc_orc.logs.selection import Selection
from nmpc_orc.logs.timed_column import timed_columns
from nmpc_orc.logs.timeline import Timeline, side_timeline
from nmpc_orc.logs.vehicle_columns import COOLING_LIMIT, ENGINE_FUEL, ENGINE_POWER
from nmpc_orc.support.errors import InputError


def read_vehicle(
    selection: Selection, timelines: dict[Quantity, Timeline], scope: RepairScope
) -> tuple[Vehicle, list[Repaired]]:
    """Read each quantity of the vehicle from its first candidate. Return them with the columns that were used.

    `timelines` are those of the exhaust.
    """
    options = scope.options
    used = []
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
            selection.chooser.pass_over(
                column, f"a limit is applied only if {quantity.column_option} names it"
            )
            continue
        try:
            timeline = side_timeline(quantity, column, selection, timelines[TEMPERATURE], options)
            loader = selection.chooser.loader
            [signal] = timed_columns(
                loader, {quantity: column}, {quantity: timeline}, options, notes
            ).values()
            if quantity is COOLING_LIMIT:
                cooling_limits = limit_intervals(signal, scope.window, options, notes, "heat")
                used.append(Repaired(signal, signal.in_si()))
            else:
                used.append(repair(signal, scope, notes))
                readings = used[-1].series
                scale = options.flow_scale if is_of_engine else 1
                series[quantity] = Series(readings.time_s - scope.window[0], scale * readings.values)
        except InputError as error:
            if is_named:
                raise
            notes.append(f"{column.heading} is left out: {error}")
            selection.chooser.pass_over(column, f"it cannot be read as {quantity.in_words}")
            continue
        descriptions[quantity.name] = signal.description
        if unused:
            notes.append(
                f"{column.heading} is used, and not {unused[0].heading}; {quantity.column_option} chooses."
            )
    vehicle = Vehicle(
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
    return vehicle, used
