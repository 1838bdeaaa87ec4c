"""One signal from cells to readings: what is safe is repaired and noted, and the rest refused."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nmpc_orc.logs.column_units import unit_flag
from nmpc_orc.logs.faults import (
    TRUCK_EXHAUST_KG_S,
    TRUCK_FUEL_KG_S,
    equals,
    flow_faults,
    temperature_faults,
)
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.resampling import Series
from nmpc_orc.logs.roles import Role
from nmpc_orc.logs.table import RawColumn
from nmpc_orc.logs.timeline import Timeline, typical_step
from nmpc_orc.logs.units import Unit
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_LEAST_PEAK_FLOW_KG_S = 0.002  # below a car's idle


@dataclass(frozen=True, eq=False)
class TimedColumn:
    role: Any
    column: RawColumn
    timeline: Timeline
    unit: Unit
    raw: np.ndarray  # as written, in the timeline's order; NaN where there is no number

    def quote_first(self, where: np.ndarray) -> str:
        return self.column.quote(self.timeline.rows[np.argmax(where)])


def repair(
    channel: TimedColumn, window: tuple[float, float], options: LogOptions, notes: list[str]
) -> Series:
    """The channel's readings in SI units. Only what happens within the window is noted or refused."""
    time, raw, heading = channel.timeline.time_s, channel.raw, channel.column.heading
    values = np.where(equals(raw, options.error_code), np.nan, raw * channel.unit.scale + channel.unit.offset)
    inside = (time >= window[0]) & (time <= window[1])
    if channel.role is Role.TEMPERATURE:
        faults = temperature_faults(time, raw, values)
    else:
        truck_kg_s = TRUCK_FUEL_KG_S if channel.role is Role.FUEL_FLOW else TRUCK_EXHAUST_KG_S
        faults = flow_faults(time, raw, values, options.flow_scale, truck_kg_s)
        if options.flow_scale == 1 and (large := ~faults & inside & (values > truck_kg_s)).any():
            notes.append(
                f"{heading} is more than a truck's engine gives, first {channel.quote_first(large)}, and was kept. "
                f"If that stands for no reading, give it as {log_term('error_code')}."
            )
        values *= options.flow_scale
    _check_unit_fits(channel, values, faults, inside)
    _check_gaps(channel, ~faults, window, options.max_gap_s, notes)

    filled = channel.column.filled()[channel.timeline.rows]
    if (codes := faults & filled & inside).any():
        notes.append(
            f"Error codes or impossible values in {heading} were interpolated over: "
            f"{np.count_nonzero(codes)}, first {channel.quote_first(codes)}."
        )
    if (empty := ~filled & inside).any():
        place = channel.column.place(channel.timeline.rows[np.argmax(empty)])
        notes.append(
            f"Empty cells in {heading} were interpolated: {np.count_nonzero(empty)}, first at {place}."
        )
    if (negative := ~faults & (values < 0) & inside).any():
        notes.append(
            f"Slightly negative values in {heading} were set to 0: "
            f"{np.count_nonzero(negative)}, first {channel.quote_first(negative)}."
        )
    return _without_repeats(time[~faults], np.maximum(values[~faults], 0), notes)


def _check_unit_fits(
    channel: TimedColumn, values: np.ndarray, faults: np.ndarray, inside: np.ndarray
) -> None:
    numbers = ~np.isnan(values) & inside
    impossible = faults & numbers
    stated, fix = f"{channel.column.heading} in {channel.unit.symbol}", f"Check {unit_flag(channel.role)}"
    # Many different impossible values are readings in another unit; an error code repeats.
    distinct = len(np.unique(values[impossible]))
    share = impossible[numbers].mean() if numbers.any() else 0.0
    if share == 1 or (share > 0.2 and distinct > 5):
        raise InputError(
            f"{stated} is impossible for a truck's exhaust in {share:.0%} of its rows, first "
            f"{channel.quote_first(impossible)}. {fix} and the column."
        )
    is_main_flow = channel.role in (Role.MASS_FLOW, Role.AIR_FLOW)
    if is_main_flow and 0 < (peak := values[~faults].max(initial=0)) < _LEAST_PEAK_FLOW_KG_S:
        raise InputError(
            f"{stated} never exceeds {peak:.2g} kg/s, too little for an engine. {fix} and {log_term('decimal')}."
        )


def _check_gaps(
    channel: TimedColumn, good: np.ndarray, window: tuple[float, float], max_gap_s: float, notes: list[str]
) -> None:
    time, heading = channel.timeline.time_s, channel.column.heading
    if not good.any():
        written = channel.column.filled()[channel.timeline.rows]
        raise InputError(
            f"{heading} holds no readings, only the likes of {channel.quote_first(written)}. "
            "Write plain numbers, with the unit in the header."
        )
    step = typical_step(time)
    known = time[good]
    edges = np.concatenate([[min(window[0], known[0])], known, [max(window[1], known[-1])]])
    lengths = np.where((edges[1:] > window[0]) & (edges[:-1] < window[1]), np.diff(edges), 0)
    # A log that is coarse throughout has no gaps, only long steps.
    if (too_long := lengths > max(max_gap_s, 1.5 * step) + 1e-6).any():
        start, end = edges[np.argmax(too_long) :][:2]
        first = min(
            int(np.searchsorted(time, start, "right" if start >= known[0] else "left")), len(time) - 1
        )
        sides = [(log_term(end_s=start), start > window[0]), (log_term(start_s=end), end < window[1])]
        around = " or ".join(advice for advice, helps in sides if helps) or "another window"
        raise InputError(
            f"{heading} has no readings from {start:.10g} s to {end:.10g} s "
            f"({channel.column.place(channel.timeline.rows[first])}). "
            f"Leave the gap out with {around}, "
            f"or interpolate across it with {log_term(max_gap_s=np.ceil(end - start))}."
        )
    if step > max_gap_s:
        notes.append(f"Rows are {step:g} s apart; the signals are taken to be linear between them.")
    steps = np.where((time[1:] > window[0]) & (time[:-1] < window[1]), np.diff(time), 0)
    if (skips := steps > 1.75 * step).any():
        notes.append(
            f"Gaps in time were interpolated across: {np.count_nonzero(skips)}, the longest "
            f"{steps.max():g} s from {time[np.argmax(steps)]:.10g} s."
        )
    if time[0] > window[0] + step or time[-1] < window[1] - step:
        notes.append(f"{heading} covers only {time[0]:g} s to {time[-1]:g} s; its end values are held.")


def _without_repeats(time: np.ndarray, values: np.ndarray, notes: list[str]) -> Series:
    stamps, first, counts = np.unique(time, return_index=True, return_counts=True)
    if len(stamps) == len(time):
        return Series(time, values)
    step, repeats = typical_step(stamps), len(time) - len(stamps)
    is_coarse_clock = np.mean(counts > 1) > 0.5 and np.median(counts) > 2
    rank = np.arange(len(time)) - np.repeat(first, counts)
    if is_coarse_clock and step > 2:
        raise InputError(
            f"its time stamps are {step:g} s apart, with about {np.median(counts):.0f} rows each. "
            f"Export them with seconds, or give {log_term('sample_rate_Hz')}."
        )
    if is_coarse_clock:
        notes.append("The clock is coarser than the rows; rows with one stamp were spread evenly after it.")
        spans = np.minimum(np.diff(stamps, append=np.inf), step or 1.0)
        return Series(time + rank * np.repeat(spans / counts, counts), values)
    if step > 2:  # between distant rows, averaging would turn a step into a long ramp
        notes.append(f"Repeated time stamps were read as steps: {repeats}.")
        spans = np.minimum(np.diff(stamps, append=np.inf), 0.002)
        return Series(time + rank * np.repeat(spans / counts, counts), values)
    notes.append(
        f"Rows with a repeated time were averaged: {repeats}, first at {stamps[np.argmax(counts > 1)]:g} s."
    )
    return Series(stamps, np.add.reduceat(values, first) / counts)
