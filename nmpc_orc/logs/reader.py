"""From a file to a `Log`: choose columns, parse them, repair them, resample them."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nmpc_orc.logs import limits
from nmpc_orc.logs.column_units import signal_units
from nmpc_orc.logs.formats.detection import open_table
from nmpc_orc.logs.lag import lagged_temperature
from nmpc_orc.logs.log import Log
from nmpc_orc.logs.numerals import read_numbers
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.power_limits import power_limits
from nmpc_orc.logs.repair import TimedColumn, repair
from nmpc_orc.logs.resampling import ExhaustSeries, Series, combine, downsample, is_fast
from nmpc_orc.logs.roles import Role
from nmpc_orc.logs.selection import Selection, select_columns
from nmpc_orc.logs.timeline import Timeline, read_timelines
from nmpc_orc.logs.vehicle import read_vehicle
from nmpc_orc.support.errors import ComputationError, InputError
from nmpc_orc.support.terms import log_term

_DEFAULTS = LogOptions()
_WARM_UP_S = 3600.0  # dozens of an aftertreatment's time constants


def read_log(path: Path, options: LogOptions = _DEFAULTS) -> Log:
    """Read an exhaust log, or raise an `InputError` that says what is wrong and which option settles it."""
    with naming_errors(path):
        notes: list[str] = []
        table = open_table(Path(path), options)
        selection = select_columns(table, options, notes, {})
        return exhaust_log(
            selection, read_timelines(selection, options, notes), options, [*table.notes, *notes]
        )


@contextlib.contextmanager
def naming_errors(path: object) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # absurd numbers overflow on their way to being refused
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the file.") from None
    except MemoryError:
        raise ComputationError(
            f"{path}: there is too little memory to read it. Export fewer rows or columns."
        ) from None
    except UnicodeError as error:
        raise InputError(f"{path}: it cannot be decoded ({error}). Check {log_term('encoding')}.") from None


def exhaust_log(
    selection: Selection,
    timelines: dict[Any, Timeline],
    options: LogOptions,
    notes: list[str],
    thinned: bool = True,
) -> Log:
    """Unless `thinned`, it keeps every sample."""
    exhaust_columns = {role: column for role, column in selection.signals.items() if isinstance(role, Role)}
    channels = {
        role: TimedColumn(
            role,
            exhaust_columns[role],
            timelines[role],
            unit,
            numbers_of(selection, role, timelines[role], options),
        )
        for role, unit in signal_units(exhaust_columns, options, notes).items()
    }
    limit = channels.get(Role.POWER_LIMIT)
    signals = [channel for channel in channels.values() if channel is not limit]
    window = _window(max(channel.timeline.time_s[-1] for channel in signals), options)
    series = {channel.role: repair(channel, window, options, notes) for channel in signals}
    exhaust = _exhaust(series, signals[0].timeline.time_s, window, options, notes, thinned)
    columns = {"time": signals[0].timeline.description} | {
        role.value: f"{channel.column.heading.path or channel.column.heading} ({channel.unit.symbol})"
        for role, channel in channels.items()
    }
    return Log(
        time_s=np.round(exhaust.time_s - window[0], 9),
        mass_flow_kg_s=exhaust.mass_flow_kg_s,
        temperature_K=exhaust.temperature_K,
        power_limits=power_limits(limit, window, options, notes) if limit else (),
        rows=max(len(channel.raw) for channel in signals),
        columns=columns,
        notes=tuple(dict.fromkeys(notes)),
        vehicle=read_vehicle(selection, timelines, window, options),
    )


def numbers_of(selection: Selection, key: Any, timeline: Timeline, options: LogOptions) -> np.ndarray:
    column = selection.signals[key]
    neighbours = {*selection.signals.values(), *selection.clocks.values()} - {column}
    return read_numbers(column, options.decimal, neighbours)[timeline.rows]


def _window(duration_s: float, options: LogOptions) -> tuple[float, float]:
    start, end = options.start_s or 0.0, options.end_s or duration_s
    # Rows 0 to 1799 of a 1 Hz log are commonly called 1800 s.
    if start >= duration_s or end > duration_s + 1:
        option = f"{log_term(start_s=start)}" if start >= duration_s else f"{log_term(end_s=end)}"
        raise InputError(f"{option} is beyond the log, which ends {duration_s:.10g} s after its first row.")
    end = min(end, duration_s)
    if end - start < 1e-3:
        raise InputError(
            f"under a millisecond of it would be used. Check {log_term('time_unit')}, "
            f"{log_term('start_s')} and {log_term('end_s')}."
        )
    if not end - start <= limits.MAX_DURATION_S:
        raise InputError(
            f"it spans {(end - start) / 3600:.4g} h, over the limit of {limits.MAX_DURATION_S / 3600:g} h. "
            f"Choose a part with {log_term('start_s')} and {log_term('end_s')}, or check {log_term('time_unit')}."
        )
    return start, end


def _exhaust(
    series: dict[Role, Series],
    rows_s: np.ndarray,
    window: tuple[float, float],
    options: LogOptions,
    notes: list[str],
    thinned: bool,
) -> ExhaustSeries:
    temperature = series[Role.TEMPERATURE]
    flows = [one for one in series.values() if one is not temperature]
    exhaust = combine(flows, temperature, window, rows_s)
    if thinned and is_fast(exhaust):
        rate_Hz = (len(exhaust.time_s) - 1) / (window[1] - window[0])
        notes.append(f"Samples at {rate_Hz:.3g} Hz were averaged to 1 Hz, conserving mass and heat.")
        exhaust = downsample(exhaust)
    if not (options.thermal_lag_s or options.thermal_mass_J_K):
        return exhaust

    def every_second(span: tuple[float, float]) -> ExhaustSeries:
        fine = combine(flows, temperature, span, np.arange(*span))
        return downsample(fine) if is_fast(fine) else fine

    if np.diff(exhaust.time_s).max() > 2:  # the response between distant rows is not linear
        exhaust = every_second(window)
    initial_K = exhaust.temperature_K[0]
    if window[0] > 0:
        history = every_second((max(0.0, window[0] - _WARM_UP_S), window[0]))
        initial_K = lagged_temperature(history, options, history.temperature_K[0])[-1]
    notes.append("The temperature is lagged; the aftertreatment starts at the first engine-out temperature.")
    return replace(exhaust, temperature_K=lagged_temperature(exhaust, options, initial_K))
