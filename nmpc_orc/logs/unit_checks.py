"""Judging a column's unit by its values: many impossible ones point to a wrong unit, unless they are error codes."""

import re
from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs.column_units import full_scale_advice, unit_choices
from nmpc_orc.logs.error_codes import USUAL_CODES, is_any_of
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.quantity import QuantityRole
from nmpc_orc.logs.timed_column import TimedColumn
from nmpc_orc.logs.units import (
    STANDARD_ATMOSPHERE_PA,
    Kind,
    PressureZero,
    split_name,
    stated_units,
    unit_texts,
)
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term


@dataclass(frozen=True)
class UnitThresholds:
    """The thresholds between a failing sensor and a wrong unit. They are empirical."""

    impossible_share: float = 0.2
    """A larger share of impossible values in a column points to a wrong unit, unless they are codes."""
    distinct_codes: int = 5
    """An error code repeats. More distinct impossible values than this are readings in another unit."""
    code_scatter: float = 0.01
    """Values within this share of each other count as one, since an open input at its full scale still has noise."""
    overrange_share: float = 0.2
    """Values that leave the possible range by less than this share of its width are too near for a wrong unit."""
    vacuum_Pa: float = 1.5e3
    """No working fluid's vapour pressure is below this at room temperature, so a lower reading is likely gauge."""
    low_pressure_Pa: float = 1.5e4
    """A reading below this could be a cold, evacuated rig, but also a gauge pressure with an offset."""
    resting_samples: int = 3
    """A pressure must be that low in so many samples, or in half of all, for it to count."""


_THRESHOLDS = UnitThresholds()
_MAYBE_GAUGE = re.compile(r"(?<![^\W_])(?:p?(?:ü|ue)|pg|eff)(?![^\W_])", re.IGNORECASE)
"""Like a 'g', these parts of a name often mark a gauge pressure, but can mean something else."""


def check_unit_fits(
    signal: TimedColumn, values: np.ndarray, faults: np.ndarray, inside: np.ndarray, options: LogOptions
) -> None:
    """Refuse a column whose values in the window suggest another unit, or that has no reading and is needed."""
    quantity = signal.quantity
    numbers = ~np.isnan(values) & inside
    impossible = faults & numbers
    share = impossible[numbers].mean() if numbers.any() else 0.0
    stated = f"{signal.heading} in {signal.unit.symbol}"
    is_near_zero = (signal.unit.kind is Kind.PRESSURE) & (np.abs(values) < _THRESHOLDS.low_pressure_Pa)
    # A pressure that is near zero only in part has rested there, which `gauge_suspicion` deals with.
    unexplained = impossible & ~is_near_zero if share < 1 else impossible
    if share > _THRESHOLDS.impossible_share and _suggest_unit(signal, values, unexplained, share):
        subject = "a truck's exhaust" if quantity.role is QuantityRole.DISTURBANCE else quantity
        hint = quantity.readings.range_hint
        if signal.unit.kind is Kind.SHARE and quantity.given_unit(options) is None:
            _refuse_unknown_share(signal, impossible)
        if _is_plain_pressure(signal) and is_near_zero[impossible].all():
            hint = f" If it is a gauge pressure, give {quantity.unit_option_with(signal.unit.symbol + 'g')}."
        elif share < 1 and not np.ptp(values[impossible]):
            hint = f" If that stands for no reading, give it as {log_term('error_code')}."
        raise InputError(
            f"{stated} is impossible for {subject} in {share:.0%} of its rows, first "
            f"{signal.quote_first(impossible)}. Check {unit_choices(quantity)} and the column.{hint}"
        )
    if faults.all() and quantity.role is not QuantityRole.MEASUREMENT:
        raise InputError(
            f"{signal.heading} holds no readings, only the likes of {signal.quote_first(signal.filled())}. "
            "Write plain numbers, with the unit in the header."
        )
    peak = options.flow_scale * values[~faults].max(initial=0)
    if 0 < peak < quantity.readings.least_peak:
        raise InputError(
            f"{stated} never exceeds {peak:.2g} kg/s, too little for an engine. "
            f"Check {quantity.unit_option} and {log_term('decimal')}."
        )


def _refuse_unknown_share(signal: TimedColumn, impossible: np.ndarray) -> None:
    """Refuse a share that was read as a fraction only because the unit in its heading is not known."""
    written = [
        text.strip() for text in unit_texts(signal.heading) if re.fullmatch(r"\s*[^\W\d]{1,4}\s*|[°º]", text)
    ]
    if written and not stated_units(signal.heading):
        raise InputError(
            f"{signal.heading} is in {written[0]}, and {signal.quantity} is a share of the full range, which cannot be "
            f"{signal.quote_first(impossible)}. {full_scale_advice(signal.quantity, written[0])}"
        )


def _suggest_unit(signal: TimedColumn, values: np.ndarray, impossible: np.ndarray, share: float) -> bool:
    """Whether a column's many impossible values are better explained by its unit than by a failed sensor."""
    role = signal.quantity.role
    if role is QuantityRole.CONTEXT and not signal.quantity.is_absolute:
        return True
    if share == 1 and role is not QuantityRole.MEASUREMENT:
        return True
    unexplained = values[impossible & ~is_any_of(signal.raw, *USUAL_CODES)]
    if not unexplained.size:
        return False
    low, high = signal.quantity.readings.possible
    excess = np.abs(unexplained - unexplained.clip(low, high)).max()
    if signal.unit.kind is Kind.SHARE and share < 1 and excess < _THRESHOLDS.overrange_share * (high - low):
        return False
    # A set point takes few values in any unit. So they are codes only if the input's readings take many.
    if (
        role is QuantityRole.INPUT
        and len(np.unique(values[~impossible & ~np.isnan(values)])) <= _THRESHOLDS.distinct_codes
    ):
        return unexplained.size / np.count_nonzero(impossible) * share > _THRESHOLDS.impossible_share
    is_one_level = np.ptp(unexplained) <= _THRESHOLDS.code_scatter * np.abs(unexplained).max()
    if (
        share == 1
    ):  # An open thermocouple reads its full scale. Anything else that is never possible has a wrong unit.
        return not (is_one_level and signal.unit.kind is Kind.TEMPERATURE)
    return len(np.unique(unexplained)) > _THRESHOLDS.distinct_codes and not is_one_level


def gauge_suspicion(signal: TimedColumn, values: np.ndarray, inside: np.ndarray) -> tuple[str, bool] | None:
    """Return a sentence if a pressure that is read as absolute looks like a gauge pressure, and whether that is likely.

    `values` are the repaired ones. The evidence is its name, or a rest near zero among the samples `inside`.
    """
    if not _is_plain_pressure(signal):
        return None
    symbol = signal.unit.symbol
    quantity = signal.quantity
    advice = (
        f"but it is read as absolute. Give {quantity.unit_option_with(symbol + 'g')} if it is gauge, "
        f"or {quantity.unit_option_with(symbol + 'a')} if it is not."
    )
    marks = ["g"] if "g" in split_name(signal.heading.name)[0] else _MAYBE_GAUGE.findall(signal.heading.name)
    if marks:
        return f"{signal.heading} looks like a gauge pressure by the '{marks[0]}' in its name, {advice}", True
    pressure_Pa = signal.in_si()
    is_number = ~np.isnan(pressure_Pa) & inside
    is_low = is_number & (pressure_Pa > -STANDARD_ATMOSPHERE_PA) & (pressure_Pa < _THRESHOLDS.low_pressure_Pa)
    readings_Pa = values[inside & ~np.isnan(values)]
    is_far_below_readings = readings_Pa.size and readings_Pa.min() > 2 * STANDARD_ATMOSPHERE_PA
    is_one_value = is_low.any() and np.ptp(pressure_Pa[is_low]) == 0
    least_samples = min(_THRESHOLDS.resting_samples, max(np.count_nonzero(is_number) / 2, 1))
    if np.count_nonzero(is_low) < least_samples or (is_far_below_readings and is_one_value):
        return None
    lowest_Pa = np.quantile(pressure_Pa[is_low], 0.25)
    lowest = f"{lowest_Pa / signal.unit.scale:z.2g} {symbol}"
    text = f"{signal.heading} looks like a gauge pressure, since it falls to {lowest}, {advice}"
    return text, bool(lowest_Pa < _THRESHOLDS.vacuum_Pa)


def _is_plain_pressure(signal: TimedColumn) -> bool:
    return signal.unit.kind is Kind.PRESSURE and signal.unit.zero is PressureZero.UNSTATED
