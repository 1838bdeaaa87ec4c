"""A column of limits on power or heat as intervals."""

import numpy as np

from nmpc_orc.logs import limits
from nmpc_orc.logs.faults import equals
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.repair import TimedColumn
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term


def power_limits(
    channel: TimedColumn,
    window: tuple[float, float],
    options: LogOptions,
    notes: list[str],
    nothing: str = "no power",
) -> tuple[tuple[float, float, float], ...]:
    """Each row's limit holds until the next row. A cell without a number means no limit."""
    time, heading = channel.timeline.time_s, channel.column.heading
    unlimited = np.isnan(channel.raw) | equals(channel.raw, options.error_code)
    watts = np.where(unlimited, np.inf, channel.raw * channel.unit.scale)
    inside = (np.append(time[1:], np.inf) > window[0]) & (time < window[1])
    if (negative := (watts < 0) & inside).any():
        raise InputError(
            f"{heading} has the negative limit {channel.quote_first(negative)}. "
            f"If that stands for no limit, give it as {log_term('error_code')}."
        )
    if (words := np.isnan(channel.raw) & channel.column.filled()[channel.timeline.rows] & inside).any():
        notes.append(f"Text in {heading} was read as no limit, first {channel.quote_first(words)}.")
    if (zero := (watts == 0) & inside).any():
        notes.append(
            f"{heading} allows {nothing}, first {channel.quote_first(zero)}; {log_term(error_code=0)} lifts it."
        )

    first = np.flatnonzero(np.append(True, watts[1:] != watts[:-1]))
    edges = np.round(np.clip(np.append(time[first], np.inf), *window) - window[0], 6)
    limited = np.isfinite(watts[first]) & (np.diff(edges) > 0)
    lone = ~unlimited[1:-1] & unlimited[:-2] & unlimited[2:] & inside[1:-1]
    if np.count_nonzero(lone) > max(3, np.count_nonzero(limited) / 2):
        raise InputError(
            f"{heading} is filled in single rows, first {channel.quote_first(np.append(False, lone))}, "
            "but an empty cell means no limit. Fill in every row in which a limit holds."
        )
    if np.count_nonzero(limited) > limits.MAX_POWER_LIMITS:
        raise InputError(
            f"{heading} changes over {limits.MAX_POWER_LIMITS:,} times. Round it, or give {log_term('end_s')}."
        )
    intervals = np.column_stack([edges[:-1], edges[1:], watts[first]])[limited]
    return tuple((start, end, limit) for start, end, limit in intervals.tolist())
