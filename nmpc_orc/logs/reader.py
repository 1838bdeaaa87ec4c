"""Reading an exhaust log: its columns are chosen, parsed, repaired and resampled."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from nmpc_orc.logs.accounting import account_of
from nmpc_orc.logs.exhaust_columns import EXHAUST_QUANTITIES, POWER_LIMIT
from nmpc_orc.logs.lag import lagged_temperature
from nmpc_orc.logs.log import Log
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.power_limits import limit_intervals
from nmpc_orc.logs.quantity import Quantity
from nmpc_orc.logs.repair import Repaired, RepairScope, repair
from nmpc_orc.logs.repeated_stamps import without_repeated_stamps
from nmpc_orc.logs.resampling import ExhaustSeries, Series, combine, downsample, is_fast
from nmpc_orc.logs.selection import Selection, select_columns
from nmpc_orc.logs.sources import naming_errors, open_log
from nmpc_orc.logs.table import RawTable
from nmpc_orc.logs.timed_column import timed_columns
from nmpc_orc.logs.timeline import Timeline, read_timelines
from nmpc_orc.logs.vehicle import read_vehicle
from nmpc_orc.logs.window import chooser_within_window, window_of

_DEFAULTS = LogOptions()
_WARM_UP_S = 3600.0
"""The thermal lag is simulated for this long before the window: dozens of an aftertreatment's time constants."""
_LONGEST_LAG_STEP_S = 2.0
"""Rows further apart are refined to 1 Hz before the thermal lag, whose response between them is not linear."""


def read_log(path: Path, options: LogOptions = _DEFAULTS) -> Log:
    """Read an exhaust log, or raise an `InputError` that says what is wrong and which option settles it."""
    return read_exhaust(*open_log(path, options), options)


def read_exhaust(origin: str, table: RawTable, options: LogOptions) -> Log:
    """Do what `read_log` does, with a table that is open already. `origin` names it in messages."""
    with naming_errors(origin):
        notes = list(table.notes)
        selection = select_columns(chooser_within_window(table, options, notes), options, notes)
        timelines = read_timelines(selection, options, notes)
        log, used = exhaust_log(
            selection, timelines, RepairScope(window_of(timelines, options), options), notes
        )
        return replace(log, account=account_of(selection.chooser, used, selection.dates))


def exhaust_log(
    selection: Selection,
    timelines: dict[Quantity, Timeline],
    scope: RepairScope,
    notes: list[str],
    keep_every_sample: bool = False,
) -> tuple[Log, list[Repaired]]:
    """Convert, repair and resample the exhaust and the vehicle. Return them with the columns that were used.

    A log that is faster than 1 Hz is averaged to that rate, unless `keep_every_sample` is set.
    """
    options = scope.options
    window = scope.window
    chosen = {
        quantity: column for quantity, column in selection.signals.items() if quantity in EXHAUST_QUANTITIES
    }
    columns = timed_columns(selection.chooser.loader, chosen, timelines, options, notes)
    signals = [column for quantity, column in columns.items() if quantity is not POWER_LIMIT]
    used = [repair(signal, scope, notes) for signal in signals]
    *flows, temperature = (without_repeated_stamps(column.series, notes) for column in used)
    flows = [Series(flow.time_s, options.flow_scale * flow.values) for flow in flows]

    exhaust = combine(flows, temperature, window, signals[0].time_s)
    if not keep_every_sample and is_fast(exhaust):
        rate_Hz = (len(exhaust.time_s) - 1) / (window[1] - window[0])
        notes.append(f"Samples at {rate_Hz:.3g} Hz were averaged to 1 Hz, conserving mass and heat.")
        exhaust = downsample(exhaust)
    if options.thermal_lag_s or options.thermal_mass_J_K:
        exhaust = _behind_aftertreatment(exhaust, flows, temperature, window, options)
        notes.append(
            "The temperature is lagged; the aftertreatment starts at the first engine-out temperature."
        )

    limit = columns.get(POWER_LIMIT)
    power_limits = limit_intervals(limit, window, options, notes, "power") if limit else ()
    used += [Repaired(limit, limit.in_si())] if limit else []
    vehicle, of_vehicle = read_vehicle(selection, timelines, scope)
    descriptions = {quantity.name: column.description for quantity, column in columns.items()}
    log = Log(
        time_s=np.round(exhaust.time_s - window[0], 9),
        mass_flow_kg_s=exhaust.mass_flow_kg_s,
        temperature_K=exhaust.temperature_K,
        power_limits=power_limits,
        rows=max(len(signal.raw) for signal in signals),
        columns={"time": signals[0].timeline.description} | descriptions,
        notes=tuple(dict.fromkeys(notes)),
        vehicle=vehicle,
    )
    return log, used + of_vehicle


def _behind_aftertreatment(
    exhaust: ExhaustSeries,
    flows: list[Series],
    temperature: Series,
    window: tuple[float, float],
    options: LogOptions,
) -> ExhaustSeries:
    """Apply the thermal lag to the exhaust within the window.

    `flows` and `temperature` cover the whole log. Their part before the window warms the aftertreatment up.
    """

    def every_second(span: tuple[float, float]) -> ExhaustSeries:
        fine = combine(flows, temperature, span, np.arange(*span))
        return downsample(fine) if is_fast(fine) else fine

    if np.diff(exhaust.time_s).max() > _LONGEST_LAG_STEP_S:
        exhaust = every_second(window)
    initial_K = exhaust.temperature_K[0]
    if window[0] > 0:
        history = every_second((max(0.0, window[0] - _WARM_UP_S), window[0]))
        initial_K = lagged_temperature(history, options, history.temperature_K[0])[-1]
    return replace(exhaust, temperature_K=lagged_temperature(exhaust, options, initial_K))
