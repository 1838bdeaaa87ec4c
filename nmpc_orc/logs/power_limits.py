"""Turning a column of limits on power or heat into intervals of time."""

import numpy as np

from nmpc_orc.logs import limits
from nmpc_orc.logs.error_codes import is_any_of
from nmpc_orc.logs.log import LimitIntervals
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.resampling import TIME_DECIMALS
from nmpc_orc.logs.timed_column import TimedColumn
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_TOLERATED_SINGLE_ROWS = 3
"""So many limits of one row each are taken as meant. More are refused if they are most of the limits."""


def limit_intervals(
    signal: TimedColumn, window: tuple[float, float], options: LogOptions, notes: list[str], limited: str
) -> LimitIntervals:
    """Return the limits within the window, in seconds from its start. `limited` is 'power' or 'heat', for a note.

    Each row's limit holds until the next row. A cell without a number means no limit.
    """
    time_s = signal.time_s
    unlimited = np.isnan(signal.raw) | is_any_of(signal.raw, options.error_code)
    limits_W = np.where(unlimited, np.inf, signal.raw * signal.unit.scale)
    inside = (np.append(time_s[1:], np.inf) > window[0]) & (time_s < window[1])
    if (negative := (limits_W < 0) & inside).any():
        raise InputError(
            f"{signal.heading} has the negative limit {signal.quote_first(negative)}. "
            f"If that stands for no limit, give it as {log_term('error_code')}."
        )
    if (text := np.isnan(signal.raw) & signal.filled() & inside).any():
        notes.append(f"Text in {signal.heading} was read as no limit, first {signal.quote_first(text)}.")
    if (zero := (limits_W == 0) & inside).any():
        notes.append(
            f"{signal.heading} allows no {limited}, first {signal.quote_first(zero)}; "
            f"{log_term(error_code=0)} lifts it."
        )

    changes = np.flatnonzero(np.append(True, limits_W[1:] != limits_W[:-1]))
    edges_s = np.round(np.clip(np.append(time_s[changes], np.inf), *window) - window[0], TIME_DECIMALS)
    is_limit = np.isfinite(limits_W[changes]) & (np.diff(edges_s) > 0)
    count = np.count_nonzero(is_limit)
    # A logger that writes the limit at a lower rate than its rows leaves the cells between empty.
    is_single_row = ~unlimited[1:-1] & unlimited[:-2] & unlimited[2:] & inside[1:-1]
    if np.count_nonzero(is_single_row) > max(_TOLERATED_SINGLE_ROWS, count / 2):
        raise InputError(
            f"{signal.heading} is filled in single rows, first {signal.quote_first(np.append(False, is_single_row))}, "
            "but an empty cell means no limit. Fill in every row in which a limit holds."
        )
    if count > limits.MAX_POWER_LIMITS:
        raise InputError(
            f"{signal.heading} changes over {limits.MAX_POWER_LIMITS:,} times. Round it, or give {log_term('end_s')}."
        )
    intervals = np.column_stack([edges_s[:-1], edges_s[1:], limits_W[changes]])[is_limit]
    return tuple((start_s, end_s, limit_W) for start_s, end_s, limit_W in intervals.tolist())
