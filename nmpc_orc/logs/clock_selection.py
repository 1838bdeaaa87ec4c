"""Choosing the time column, or clock, that belongs to a signal. A log with mixed rates has several."""

from collections.abc import Sequence

from nmpc_orc.logs.candidates import are_copies, only_column
from nmpc_orc.logs.exhaust_columns import DATE, TIME
from nmpc_orc.logs.matching import match
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.stamps import holds_stamps
from nmpc_orc.logs.table import Heading, RawColumn
from nmpc_orc.logs.units import split_name, stated_units
from nmpc_orc.support.errors import InputError


def clock_of(
    signal: RawColumn,
    clocks: Sequence[RawColumn],
    headings: Sequence[Heading],
    options: LogOptions,
    notes: list[str],
) -> RawColumn:
    """Return the signal's own time stamps, or else the one among `clocks` that belongs to it.

    `headings` are the columns that an error lists if there is no clock.
    """
    if signal.clock is not None and options.time is None:
        return signal.clock
    return only_column(TIME, _possible_clocks(signal, clocks, notes), [], headings)


def _possible_clocks(signal: RawColumn, clocks: Sequence[RawColumn], notes: list[str]) -> list[RawColumn]:
    """Narrow the clocks down to those that could belong to a signal.

    A clock must be as long as the signal. One in the signal's own MATLAB struct is preferred, then one that is not
    a date. Among repeats of one name, the nearest to the left is taken. Elapsed time wins over the time of day.
    """
    possible = [clock for clock in clocks if len(clock.cells) == len(signal.cells)]
    if clocks and not possible:
        raise InputError(
            f"{signal.heading} has {len(signal.cells)} values, but {clocks[0].heading} has "
            f"{len(clocks[0].cells)}. Name its time with {TIME.column_option}, or save vectors of one length."
        )
    possible = [clock for clock in possible if clock.heading.group == signal.heading.group] or possible
    possible = [clock for clock in possible if not match(clock.heading, DATE)] or possible
    if len(possible) < 2:
        return possible

    # Loggers with mixed rates repeat the time column in front of each signal or group of signals.
    names = {_name_without_numbers(clock.heading) for clock in possible}
    to_the_left = [clock for clock in possible if clock.heading.position < signal.heading.position]
    if len(names) == 1 and to_the_left:
        nearest = to_the_left[-1]
        if not all(are_copies(clock, possible[0]) for clock in possible):
            notes.append(f"{signal.heading} is timed by column #{nearest.heading.position + 1}.")
        return [nearest]

    elapsed = [clock for clock in possible if stated_units(clock.heading) and not holds_stamps(clock)]
    if len(elapsed) == 1 and all(holds_stamps(clock) for clock in possible if clock is not elapsed[0]):
        notes.append(
            f"Time is taken from {elapsed[0].heading}, not from the clock time; see {TIME.column_option}."
        )
        return elapsed
    return possible


def _name_without_numbers(heading: Heading) -> tuple[str, ...]:
    return tuple(word for word in split_name(heading.name)[0] if not word.isdigit())
