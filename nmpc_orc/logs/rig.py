"""Reading a test rig's log, which has a plant's inputs and measurements beside the exhaust."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs.exhaust_columns import TIME
from nmpc_orc.logs.faults import is_any_of
from nmpc_orc.logs.log import Log
from nmpc_orc.logs.matching import find_columns, match
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.quantity import Quantity
from nmpc_orc.logs.reader import exhaust_log
from nmpc_orc.logs.repair import repair_rig_signal
from nmpc_orc.logs.resampling import TIME_DECIMALS, Series
from nmpc_orc.logs.rig_columns import RigQuantity, check_signal_names
from nmpc_orc.logs.selection import select_columns
from nmpc_orc.logs.sources import naming_errors
from nmpc_orc.logs.table import Heading, RawTable
from nmpc_orc.logs.timeline import read_timelines
from nmpc_orc.support.errors import InputError


@dataclass(frozen=True)
class RigSignals:
    """The signals of a plant that are looked for in a rig's log."""

    inputs: Sequence[RigQuantity]
    """The log must have each of these."""
    measured: Sequence[RigQuantity]
    """The log may have any of these."""
    state_names: Collection[str]
    """A state is read only from a column of exactly its name, as in a trajectory file, and is taken to be in SI."""


@dataclass(frozen=True)
class RigReadings:
    """What was read from a rig's log, in SI units and in seconds from the start of the window."""

    exhaust: Log
    series: dict[str, Series]
    """The inputs, measurements and states that the log has, by their names."""
    notes: tuple[str, ...]
    """All that was assumed or repaired, including the exhaust's notes."""


def has_time(origin: str, table: RawTable, options: LogOptions) -> bool:
    """Whether the rows have times: from an option, from a column, or because the format stamps each sample."""
    if options.time or options.sample_rate_Hz or any(match(heading, TIME) for heading in table.headings):
        return True
    with naming_errors(origin):
        return any(column.clock for column in table.load(table.headings[:1]))


def read_rig(
    origin: str,
    table: RawTable,
    signals: RigSignals,
    options: LogOptions,
    columns: Mapping[str, str],
    units: Mapping[str, str],
) -> RigReadings:
    """Read the exhaust and the plant's signals, keeping every sample.

    `origin` names the log in messages. `columns` and `units` are the user's choices, by the signals' names.
    """
    check_signal_names([quantity.name for quantity in (*signals.inputs, *signals.measured)], columns, units)
    notes: list[str] = []
    series = {}
    with naming_errors(origin):
        headings = _match_signals(table, signals, columns)
        selection = select_columns(table, options, notes, headings)
        found = {quantity: column for quantity, column in selection.signals.items() if quantity in headings}
        _check_inputs(signals.inputs, {quantity.name for quantity in found})
        timelines = read_timelines(selection, options, notes)
        exhaust = exhaust_log(selection, timelines, options, notes, keep_every_sample=True)
        for quantity, column in found.items():
            timeline = timelines[quantity]
            values = selection.numbers(column, options)[timeline.rows]
            values[is_any_of(values, options.error_code)] = np.nan
            if isinstance(quantity, RigQuantity):
                unit = units.get(quantity.name)
                values = repair_rig_signal(quantity, column.heading, timeline.time_s, values, unit, notes)
            time_s = timeline.time_s - (options.start_s or 0)
            is_reading = np.isfinite(values)
            series[quantity.name] = Series(time_s[is_reading].round(TIME_DECIMALS), values[is_reading])
    return RigReadings(exhaust, series, tuple(dict.fromkeys([*table.notes, *exhaust.notes, *sorted(notes)])))


def _match_signals(
    table: RawTable, signals: RigSignals, columns: Mapping[str, str]
) -> dict[Quantity, Heading]:
    """Return the column of each state, input and measurement that has one."""
    quantities = {quantity.name: quantity for quantity in (*signals.inputs, *signals.measured)}
    headings = {heading.name: heading for heading in table.headings if heading.name in signals.state_names}
    for name, quantity in quantities.items():
        found = find_columns(table.headings, quantity, columns.get(name) or None)
        if len(found) > 1:
            raise InputError(
                f"several columns could be {name}: {', '.join(map(str, found))}. "
                f"Choose one, as in {quantity.column_example}."
            )
        if found:
            headings[name] = found[0]
    return {quantities.get(name) or Quantity(name): heading for name, heading in headings.items()}


def _check_inputs(inputs: Sequence[RigQuantity], found: Collection[str]) -> None:
    for quantity in inputs:
        if quantity.name not in found:
            raise InputError(
                f"it has no values of the input {quantity.name}. Add that column, or give {quantity.column_example}."
            )
