"""Turning a column's numbers into readings in SI units. What is safe is repaired and noted; the rest is refused.

A repair removes the faulty samples, so that interpolation bridges them. The exhaust is judged most strictly, since
every result depends on it.
"""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs.column_units import rig_unit
from nmpc_orc.logs.exhaust_columns import AIR_FLOW, FUEL_FLOW, MASS_FLOW, TEMPERATURE
from nmpc_orc.logs.faults import TRUCK_EXHAUST_KG_S, TRUCK_FUEL_KG_S, flow_faults, temperature_faults
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.repeated_stamps import without_repeated_stamps
from nmpc_orc.logs.resampling import TIME_RESOLUTION_S, Series
from nmpc_orc.logs.rig_columns import RigQuantity
from nmpc_orc.logs.table import Heading
from nmpc_orc.logs.timed_column import TimedColumn
from nmpc_orc.logs.timeline import typical_step
from nmpc_orc.logs.vehicle_columns import AMBIENT_TEMPERATURE, ENGINE_FUEL
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

DISTANT_ROWS_NOTE = "the signals are taken to be linear between them."
"""The end of the note on rows that are all far apart. It does not hold for steady points, which drop it."""


@dataclass(frozen=True)
class RepairThresholds:
    """The thresholds between what is repaired and what is refused. They are empirical."""

    impossible_share: float = 0.2
    """A larger share of impossible values in a column points to a wrong unit, and not to a failing sensor."""
    distinct_error_codes: int = 5
    """An error code repeats. More distinct impossible values than this in the exhaust are readings in another unit."""
    least_peak_flow_kg_s: float = 0.002
    """A gas flow that never reaches this, which is below a car's idle, is in a wrong unit."""
    allowed_gap_steps: float = 1.5
    """A gap of this many typical steps is always bridged, so that a log that is coarse throughout is accepted."""
    noted_gap_steps: float = 1.75
    """A longer step, in typical steps, is noted as missing rows. One missing row makes 2; jitter makes less."""


_THRESHOLDS = RepairThresholds()


def repair_exhaust_signal(
    signal: TimedColumn, window: tuple[float, float], options: LogOptions, notes: list[str]
) -> Series:
    """Return the readings of a flow or of the temperature. Only faults within the window are noted or refused."""
    values = signal.in_si(options.error_code)
    inside = signal.within(window)
    if signal.quantity is TEMPERATURE:
        faults = temperature_faults(signal.time_s, signal.raw, values)
    else:
        truck_kg_s = TRUCK_FUEL_KG_S if signal.quantity is FUEL_FLOW else TRUCK_EXHAUST_KG_S
        faults = flow_faults(signal.time_s, signal.raw, values, options.flow_scale, truck_kg_s)
        if options.flow_scale == 1 and (large := ~faults & inside & (values > truck_kg_s)).any():
            notes.append(
                f"{signal.heading} is more than a truck's engine gives, first {signal.quote_first(large)}, "
                f"and was kept. If that stands for no reading, give it as {log_term('error_code')}."
            )
        values *= options.flow_scale
    _check_unit_fits(signal, values, faults, inside)
    _check_gaps(signal, ~faults, window, options.max_gap_s)
    _note_missing_rows(signal, window, options.max_gap_s, notes)

    filled = signal.filled()
    _note_error_codes(signal, faults & filled & inside, notes)
    if (empty := ~filled & inside).any():
        notes.append(
            f"Empty cells in {signal.heading} were interpolated: "
            f"{np.count_nonzero(empty)}, first at {signal.place(np.argmax(empty))}."
        )
    if (negative := ~faults & (values < 0) & inside).any():
        notes.append(
            f"Slightly negative values in {signal.heading} were set to 0: "
            f"{np.count_nonzero(negative)}, first {signal.quote_first(negative)}."
        )
    return without_repeated_stamps(signal.time_s[~faults], np.maximum(values[~faults], 0), notes)


def repair_vehicle_signal(
    signal: TimedColumn, window: tuple[float, float], options: LogOptions, notes: list[str]
) -> Series:
    """Return the readings of one of the truck's own signals. Gaps of any length are bridged."""
    quantity = signal.quantity
    time_s = signal.time_s
    values = signal.in_si(options.error_code)
    low, high = quantity.possible
    faults = ~((values >= low) & (values <= high))
    if quantity is AMBIENT_TEMPERATURE:
        faults |= temperature_faults(time_s, signal.raw, values)
    elif quantity is ENGINE_FUEL:
        faults |= flow_faults(time_s, signal.raw, values, options.flow_scale, TRUCK_FUEL_KG_S)
    impossible = faults & np.isfinite(values)
    if faults.all() or impossible.sum() > _THRESHOLDS.impossible_share * np.isfinite(values).sum():
        raise InputError(
            f"{signal.heading} in {signal.unit.symbol} has impossible values, "
            f"first {signal.quote_first(impossible)}. Check {quantity.unit_option} and the column."
        )
    _note_error_codes(signal, impossible & signal.within(window), notes)
    gap_s = np.diff(np.concatenate([window[:1], time_s[~faults].clip(*window), window[1:]])).max()
    if quantity is not AMBIENT_TEMPERATURE and gap_s > _allowed_gap_s(time_s, options.max_gap_s):
        notes.append(f"{signal.heading} has no readings for up to {gap_s:g} s, which were interpolated.")
    # Negative values count as 0: a motored engine does no work, and reversing brings no ram air.
    return Series(time_s[~faults], np.maximum(values[~faults], 0))


def repair_rig_signal(
    quantity: RigQuantity,
    heading: Heading,
    time_s: np.ndarray,
    raw: np.ndarray,
    given_unit: str | None,
    notes: list[str],
) -> np.ndarray:
    """Return a rig's numbers in SI units, with NaN in place of error codes and impossible values."""
    if not quantity.kinds and heading.name == quantity.name:
        return raw  # The reader does not know this unit, but the column's name ends in it.
    unit = rig_unit(heading, quantity, given_unit, notes)
    values = unit.to_si(raw)
    low, high = quantity.possible
    impossible = (values < low) | (values > high)
    numbers = np.count_nonzero(np.isfinite(values))
    if not numbers or impossible.sum() / numbers >= _THRESHOLDS.impossible_share:
        raise InputError(
            f"{heading} in {unit.symbol} is impossible for {quantity.name} in {impossible.sum()} rows. "
            f"Check the column, or give {quantity.unit_option}."
        )
    if quantity.si_unit == "K":
        impossible |= temperature_faults(time_s, raw, values) & np.isfinite(values)
    if impossible.any():
        notes.append(f"Error codes or impossible values in {heading} were left out: {impossible.sum()}.")
    return np.where(impossible, np.nan, values)


def _note_error_codes(signal: TimedColumn, codes: np.ndarray, notes: list[str]) -> None:
    if codes.any():
        notes.append(
            f"Error codes or impossible values in {signal.heading} were interpolated over: "
            f"{np.count_nonzero(codes)}, first {signal.quote_first(codes)}."
        )


def _check_unit_fits(signal: TimedColumn, values: np.ndarray, faults: np.ndarray, inside: np.ndarray) -> None:
    """Refuse an exhaust signal whose values suggest that it is in another unit than the stated one."""
    numbers = ~np.isnan(values) & inside
    impossible = faults & numbers
    stated = f"{signal.heading} in {signal.unit.symbol}"
    fix = f"Check {signal.quantity.unit_option}"
    share = impossible[numbers].mean() if numbers.any() else 0.0
    are_codes = len(np.unique(values[impossible])) <= _THRESHOLDS.distinct_error_codes
    if share == 1 or (share > _THRESHOLDS.impossible_share and not are_codes):
        raise InputError(
            f"{stated} is impossible for a truck's exhaust in {share:.0%} of its rows, first "
            f"{signal.quote_first(impossible)}. {fix} and the column."
        )
    peak = values[~faults].max(initial=0)
    if signal.quantity in (MASS_FLOW, AIR_FLOW) and 0 < peak < _THRESHOLDS.least_peak_flow_kg_s:
        raise InputError(
            f"{stated} never exceeds {peak:.2g} kg/s, too little for an engine. {fix} and {log_term('decimal')}."
        )


def _allowed_gap_s(time_s: np.ndarray, max_gap_s: float) -> float:
    return max(max_gap_s, _THRESHOLDS.allowed_gap_steps * typical_step(time_s))


def _check_gaps(signal: TimedColumn, good: np.ndarray, window: tuple[float, float], max_gap_s: float) -> None:
    """Refuse a signal that lacks good samples for too long in any gap that reaches into the window."""
    if not good.any():
        raise InputError(
            f"{signal.heading} holds no readings, only the likes of {signal.quote_first(signal.filled())}. "
            "Write plain numbers, with the unit in the header."
        )
    time_s = signal.time_s
    good_s = time_s[good]
    edges_s = np.concatenate([[min(window[0], good_s[0])], good_s, [max(window[1], good_s[-1])]])
    too_long = _steps_in_window(edges_s, window) > _allowed_gap_s(time_s, max_gap_s) + TIME_RESOLUTION_S
    if not too_long.any():
        return
    gap = np.argmax(too_long)
    start_s, end_s = edges_s[gap : gap + 2]
    # The gap's first row follows the good sample at its start, unless the window opens with the gap.
    first_row = int(np.searchsorted(time_s, start_s, "right" if start_s >= good_s[0] else "left"))
    ways_around = []
    if start_s > window[0]:
        ways_around.append(log_term(end_s=start_s))
    if end_s < window[1]:
        ways_around.append(log_term(start_s=end_s))
    raise InputError(
        f"{signal.heading} has no readings from {start_s:.10g} s to {end_s:.10g} s "
        f"({signal.place(min(first_row, len(time_s) - 1))}). "
        f"Leave the gap out with {' or '.join(ways_around) or 'another window'}, "
        f"or interpolate across it with {log_term(max_gap_s=np.ceil(end_s - start_s))}."
    )


def _note_missing_rows(
    signal: TimedColumn, window: tuple[float, float], max_gap_s: float, notes: list[str]
) -> None:
    """Note rows that are far apart throughout, gaps between rows, and rows that do not cover the window."""
    time_s = signal.time_s
    step_s = typical_step(time_s)
    if step_s > max_gap_s:
        notes.append(f"Rows are {step_s:g} s apart; {DISTANT_ROWS_NOTE}")
    steps_s = _steps_in_window(time_s, window)
    if (gaps := steps_s > _THRESHOLDS.noted_gap_steps * step_s).any():
        notes.append(
            f"Gaps in time were interpolated across: {np.count_nonzero(gaps)}, the longest "
            f"{steps_s.max():g} s from {time_s[np.argmax(steps_s)]:.10g} s."
        )
    if time_s[0] > window[0] + step_s or time_s[-1] < window[1] - step_s:
        notes.append(
            f"{signal.heading} covers only {time_s[0]:g} s to {time_s[-1]:g} s; its end values are held."
        )


def _steps_in_window(time_s: np.ndarray, window: tuple[float, float]) -> np.ndarray:
    """Return the steps between the times, with 0 for those wholly outside the window."""
    return np.where((time_s[1:] > window[0]) & (time_s[:-1] < window[1]), np.diff(time_s), 0)
