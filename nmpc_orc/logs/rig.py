"""Reading a test rig's log, which has a plant's inputs and measurements beside the exhaust."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from nmpc_orc.logs.accounting import account_of
from nmpc_orc.logs.choice import ColumnChooser
from nmpc_orc.logs.exhaust_columns import TEMPERATURE, TIME
from nmpc_orc.logs.log import Log
from nmpc_orc.logs.matching import is_declined, listed, match
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.points import POINT_SPACING_S, steady_points
from nmpc_orc.logs.quantity import Match, Quantity, QuantityRole
from nmpc_orc.logs.reader import exhaust_log
from nmpc_orc.logs.repair import Outage, Repaired, RepairScope
from nmpc_orc.logs.resampling import TIME_DECIMALS, Series
from nmpc_orc.logs.rig_columns import BAROMETER, RigQuantity, with_choices
from nmpc_orc.logs.rig_readings import read_rig_columns
from nmpc_orc.logs.selection import Selection, select_columns
from nmpc_orc.logs.sources import naming_errors
from nmpc_orc.logs.table import RawColumn, RawTable
from nmpc_orc.logs.timeline import Timeline, read_timelines, side_timeline
from nmpc_orc.logs.window import chooser_within_window, window_of
from nmpc_orc.support.errors import InputError


class Purpose(Enum):
    """What a rig's log is read for."""

    SIMULATION = auto()
    """The rows are a time series, and all that drives the plant must be known throughout."""
    FIT = auto()
    """The rows may be steady points, and a period in which a signal is not known is left out."""
    INSPECTION = auto()
    """As for a fit, but the exhaust is averaged to 1 Hz, as it is for a closed loop."""


@dataclass(frozen=True)
class RigReadings:
    """What was read from a rig's log, in SI units and in seconds from the start of the window."""

    exhaust: Log
    """Its notes and its account are those of the whole log."""
    series: dict[str, Series]
    """The signals that have a reading in the window, by their names."""
    outages: list[Outage]
    warnings: list[str]
    """Those of the notes that make it likely that a column was misread."""
    start_s: float
    """The time in the file at which the window starts. It is 0 for steady points."""
    point_rows: np.ndarray | None
    """If the rows are steady points, the number of each among the file's rows of data, counted from 1."""


def read_rig(
    origin: str,
    table: RawTable,
    quantities: Sequence[RigQuantity],
    options: LogOptions,
    columns: Mapping[str, str],
    units: Mapping[str, str],
    purpose: Purpose,
) -> RigReadings:
    """Read the exhaust and a plant's signals. The log must have those of the `quantities` that are inputs.

    `origin` names the log in messages. `columns` and `units` are the user's choices, by the signals' names.
    """
    *wanted, barometer = with_choices([*quantities, BAROMETER], columns, units)
    notes = list(table.notes)
    with naming_errors(origin):
        is_timed = purpose is Purpose.SIMULATION or has_time(table, options)
        if not is_timed:
            options = replace(options, sample_rate_Hz=1 / POINT_SPACING_S)
        chooser = chooser_within_window(table, options, notes)
        chooser.reserve([barometer])
        selection = select_columns(chooser, options, notes, wanted)
        absent = [quantity for quantity in wanted if quantity not in selection.signals]
        if problems := [text for quantity in absent if (text := _absence(chooser, quantity, notes))]:
            raise InputError(" Also, ".join(problems))
        points = None if purpose is Purpose.SIMULATION else steady_points(selection, options, is_timed, notes)
        if points:
            options = replace(options, start_s=None, end_s=None, thermal_lag_s=None, thermal_mass_J_K=None)
        timelines = (
            dict.fromkeys(selection.signals, points) if points else read_timelines(selection, options, notes)
        )
        scope = RepairScope(
            window_of(timelines, options), options, purpose is not Purpose.SIMULATION, table.lists_breakpoints
        )
        log, used = exhaust_log(selection, timelines, scope, notes, purpose is not Purpose.INSPECTION)

        def timeline_of(quantity: Quantity, column: RawColumn) -> Timeline:
            return timelines.get(quantity) or side_timeline(
                quantity, column, selection, timelines[TEMPERATURE], options
            )

        of_rig, warnings = read_rig_columns(
            chooser, _columns_of(selection, wanted), barometer, timeline_of, scope, notes
        )
    series = {column.signal.quantity.name: found for column in of_rig if (found := _in_window(column, scope))}
    silent = [column.signal.quantity.name for column in of_rig if column.signal.quantity.name not in series]
    account = account_of(chooser, used + of_rig, selection.dates).without(
        silent, "it has no readings in the window"
    )
    start_s = scope.window[0]
    outages = dict.fromkeys(
        Outage(outage.start_s - start_s, outage.end_s - start_s, outage.reason)
        for column in used + of_rig
        for outage in column.outages
    )
    log = replace(log, notes=tuple(dict.fromkeys(notes)), account=account)
    return RigReadings(log, series, list(outages), warnings, start_s, points.rows + 1 if points else None)


def has_time(table: RawTable, options: LogOptions) -> bool:
    """Whether the rows have times: from an option, from a column, or because the format stamps each sample."""
    if options.time or options.sample_rate_Hz or any(match(heading, TIME) for heading in table.headings):
        return True
    return any(column.clock for column in table.load(table.headings[:1]))


def _columns_of(selection: Selection, wanted: Sequence[Quantity]) -> dict[Quantity, RawColumn]:
    return {quantity: selection.signals[quantity] for quantity in wanted if quantity in selection.signals}


def _absence(chooser: ColumnChooser, quantity: RigQuantity, notes: list[str]) -> str | None:
    """Return why a log without this quantity is refused: it is an input, or may be there under an unknown name."""
    is_input = quantity.role is QuantityRole.INPUT
    if is_declined(quantity, quantity.column) or not (is_input or quantity.role is QuantityRole.MEASUREMENT):
        return None
    named = chooser.named(quantity)
    lookalikes = chooser.lookalikes(quantity) if is_input or quantity.readings.follows_load else []
    by_values = f"By unit and values, it could be {listed(lookalikes)}. " if lookalikes else ""
    if is_input:
        return (
            f"it has no values of the input {quantity}. {by_values}"
            f"Add that column, or give {quantity.column_example}."
        )
    if lookalikes and quantity.column is None:
        return (
            f"no column is named as {quantity}. {by_values}Give {quantity.column_example}, "
            f"or {quantity.column_option_with('none')} if it was not measured."
        )
    for heading in named:
        reason = "it has no numbers" if chooser.loader.is_empty(heading) else chooser.passed_over.get(heading)
        if reason and (quantity.readings.follows_load or match(heading, quantity) >= Match.SPECIFIC):
            notes.append(f"{heading} is not used, since {reason}; see {quantity.column_example}.")
    return None


def _in_window(column: Repaired, scope: RepairScope) -> Series | None:
    """Return a column's readings in the window's time, or None if it has none there.

    The last reading before the window is kept, since it holds at the start.
    """
    series = column.series
    time_s = (series.time_s - scope.window[0]).round(TIME_DECIMALS)
    first = max(int(np.searchsorted(time_s, 0.0, "right")) - 1, 0)
    end = int(np.searchsorted(time_s, round(scope.window[1] - scope.window[0], TIME_DECIMALS), "right"))
    if column.signal.quantity.role is QuantityRole.INPUT:
        end = max(end, 1)
    elif not (time_s[first:end] >= 0).any():
        return None
    return Series(time_s[first:end], series.values[first:end])
