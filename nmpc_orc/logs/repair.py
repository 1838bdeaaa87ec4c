"""The repair step, for every column of every kind of log. What is safe is repaired and noted; the rest is refused.

It removes the samples that are no readings, and clips small offsets. The quantity's `Readings` say what those are,
and its `QuantityRole` says what becomes of the gaps. Only the window is noted or refused.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nmpc_orc.logs.account import Repair
from nmpc_orc.logs.error_codes import is_any_of
from nmpc_orc.logs.faults import find_faults
from nmpc_orc.logs.gaps import (
    GAP_THRESHOLDS,
    Gap,
    has_fixed_rate,
    long_gaps,
    missing_at_own_rate,
    steps_in_window,
    stretches_of,
    without_held_values,
)
from nmpc_orc.logs.matching import match
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.quantity import Match, QuantityRole, Range
from nmpc_orc.logs.resampling import Series
from nmpc_orc.logs.stuck import find_stuck, is_frozen, shows_load
from nmpc_orc.logs.timed_column import TimedColumn
from nmpc_orc.logs.timeline import typical_step
from nmpc_orc.logs.unit_checks import check_unit_fits
from nmpc_orc.logs.units import Kind
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_LEFT_OUT = "left out"
_STUCK = "stuck at one value"
_BRIDGED_BY = {
    QuantityRole.DISTURBANCE: "interpolated",
    QuantityRole.INPUT: "replaced by the last reading",
    QuantityRole.MEASUREMENT: _LEFT_OUT,
    QuantityRole.CONTEXT: "interpolated",
}


@dataclass(frozen=True)
class RepairScope:
    """The part of a log that is used, and what may be done there about a long gap in what drives the plant."""

    window: Range
    """Its ends, in seconds from the log's first row."""
    options: LogOptions
    can_leave_out: bool = False
    """Whether the caller can do without a part of the window, as a fit can. Otherwise such a gap is refused."""
    lists_breakpoints: bool = False
    """Whether the rows may be any distance apart, as in a table from Python. No gap is refused then."""


class Outage(NamedTuple):
    """A period in which a signal that drives the plant is not known."""

    start_s: float
    end_s: float
    reason: str


@dataclass(frozen=True, eq=False)
class Repaired:
    """A column after its repair."""

    signal: TimedColumn
    values: np.ndarray
    """Its samples in SI units, with NaN where there is no reading."""
    repairs: list[Repair] = field(default_factory=list)
    outages: list[Outage] = field(default_factory=list)

    @property
    def series(self) -> Series:
        is_reading = ~np.isnan(self.values)
        return Series(self.signal.time_s[is_reading], self.values[is_reading])


def repair(
    signal: TimedColumn, scope: RepairScope, notes: list[str], dead: np.ndarray | None = None
) -> Repaired:
    """Return a column's readings, and add a note on each kind of repair. Raise an `InputError` if none is safe.

    `dead` marks the samples of a measurement in which its sensor is known to have fallen to zero.
    """
    if signal.quantity.role is QuantityRole.STATE:
        return Repaired(
            signal, np.where(is_any_of(signal.raw, scope.options.error_code), np.nan, signal.in_si())
        )
    return _ColumnRepair(signal, scope, notes).run(np.zeros(len(signal.raw), bool) if dead is None else dead)


class _ColumnRepair:
    """The state of one column's repair. Its masks and values are in the order of the column's timeline."""

    def __init__(self, signal: TimedColumn, scope: RepairScope, notes: list[str]) -> None:
        self._signal = signal
        self._scope = scope
        self._notes = notes
        self._role = signal.quantity.role
        self._inside = signal.within(scope.window)
        self._repairs: list[Repair] = []
        self._outages: list[Outage] = []
        self._left_out = np.full(len(signal.raw), self._role is QuantityRole.MEASUREMENT)
        """The samples that are left out if they are faulty. The other faulty ones are bridged."""

    def run(self, dead: np.ndarray) -> Repaired:
        """Find the faults, refuse what cannot be repaired, and record the rest."""
        signal = self._signal
        options = self._scope.options
        values = np.where(is_any_of(signal.raw, options.error_code) | dead, np.nan, signal.in_si())
        faults = find_faults(signal, values, self._inside, options.flow_scale)
        clipped = values.clip(*signal.quantity.readings.clipped_to)
        if (
            signal.quantity.readings.truck_kg_s
        ):  # Its range holds after `flow_scale`, but its zero holds anyway.
            clipped = np.maximum(values, 0)
        stuck = np.zeros(len(values), bool)
        if self._role is not QuantityRole.CONTEXT and not signal.timeline.is_points:
            # This package's own trajectories hold a controller's commands.
            is_command = match(signal.heading, signal.quantity) in (Match.STAND_IN, Match.EXACT)
            stuck[~faults], jumped = find_stuck(
                signal.quantity, signal.time_s[~faults], clipped[~faults], is_command
            )
            faults[np.flatnonzero(~faults)[jumped]] = True
        self._note_large_flows(values, faults)
        check_unit_fits(signal, values, faults, self._inside, options)

        if signal.timeline.is_points:
            self._leave_out_points(faults)
        elif not faults.all():
            self._judge_gaps(~faults)
        self._record_faults(faults, dead)
        if self._record(dead & self._inside, "a dead sensor at zero", _LEFT_OUT):
            self._notes.append(
                f"The sensor of {signal.heading} seems dead: it reads about zero where the rig was running, first "
                f"{signal.quote_first(dead & self._inside)}. That was left out."
            )
        self._record_stuck(stuck)
        self._record_clipped(values, clipped, faults)
        is_dropped = faults | (stuck & (self._role is QuantityRole.MEASUREMENT))
        return Repaired(signal, np.where(is_dropped, np.nan, clipped), self._repairs, self._outages)

    def _note_large_flows(self, values: np.ndarray, faults: np.ndarray) -> None:
        signal = self._signal
        truck_kg_s = signal.quantity.readings.truck_kg_s
        is_judged = truck_kg_s and self._role.drives_plant and self._scope.options.flow_scale == 1
        if is_judged and (large := ~faults & self._inside & (values > truck_kg_s)).any():
            self._notes.append(
                f"{signal.heading} is more than a truck's engine gives, first {signal.quote_first(large)}, "
                f"and was kept. If that stands for no reading, give it as {log_term('error_code')}."
            )

    def _leave_out_points(self, faults: np.ndarray) -> None:
        """Leave out each steady point that lacks what drives the plant. No point may borrow from another."""
        if self._role.drives_plant:
            self._left_out[:] = True
            reason = f"{self._signal.heading} has no reading"
            self._outages += [
                Outage(time_s, time_s, reason) for time_s in self._signal.time_s[faults].tolist()
            ]

    def _judge_gaps(self, good: np.ndarray) -> None:
        """Note, leave out or refuse each gap that is too long to bridge."""
        signal = self._signal
        scope = self._scope
        gaps = long_gaps(signal, good, scope.window, scope.options.max_gap_s)
        # A table from Python may list only the times of changes. One with a fixed rate is a log like any other.
        may_skip_rows = scope.lists_breakpoints and not has_fixed_rate(signal.time_s)
        if may_skip_rows:
            gaps = [gap for gap in gaps if gap.has_rows]
        if self._role is QuantityRole.INPUT and gaps:
            gaps = without_held_values(signal, good, gaps)
        if not self._role.drives_plant:
            # Missing rows are the exhaust's to note, and the air's temperature moves too slowly for a gap to matter.
            is_air = self._role is QuantityRole.CONTEXT and signal.unit.kind is Kind.TEMPERATURE
            if (
                gaps := [gap for gap in gaps if gap.has_rows or gap.samples.stop == len(good)]
            ) and not is_air:
                self._note_gaps(
                    gaps, "" if self._role is QuantityRole.MEASUREMENT else ", which were interpolated"
                )
            return
        if gaps and scope.can_leave_out:
            self._leave_out_gaps(gaps)
        elif gaps and scope.lists_breakpoints:
            if with_rows := [gap for gap in gaps if gap.has_rows]:
                self._note_gaps(with_rows, f", which were {_BRIDGED_BY[self._role]}")
        elif gaps:
            self._refuse_gap(gaps[0])
        if self._role is QuantityRole.DISTURBANCE and not may_skip_rows:
            self._record_missing_rows(gaps if scope.can_leave_out else [])

    def _note_gaps(self, gaps: list[Gap], consequence: str) -> None:
        start_s, end_s = np.clip(max(gaps, key=lambda gap: gap.end_s - gap.start_s)[:2], *self._scope.window)
        self._notes.append(
            f"{self._signal.heading} has no readings for up to {end_s - start_s:g} s, from {start_s:.10g} s"
            f"{consequence}."
        )

    def _leave_out_gaps(self, gaps: list[Gap]) -> None:
        for gap in gaps:
            self._left_out[gap.samples] = True
            reason = f"{self._signal.heading} has no readings" if gap.has_rows else "the log has no rows"
            self._outages.append(Outage(gap.start_s, gap.end_s, reason))
        longest_s = np.ceil(max(gap.end_s - gap.start_s for gap in gaps))
        subject = (
            f"{self._signal.heading} has no readings"
            if any(gap.has_rows for gap in gaps)
            else "The log has no rows"
        )
        self._notes.append(
            f"{subject} for up to {longest_s:g} s, first from {gaps[0].start_s:.10g} s. The fit leaves that out; "
            f"{log_term(max_gap_s=longest_s)} bridges it instead."
        )

    def _refuse_gap(self, gap: Gap) -> None:
        """Raise the error for a gap that is too long, with the options that avoid it or bridge it."""
        signal = self._signal
        window = self._scope.window
        ways_around = []
        if gap.start_s > window[0]:
            ways_around.append(log_term(end_s=gap.start_s))
        if gap.end_s < window[1]:
            ways_around.append(log_term(start_s=gap.end_s))
        bridge = "hold its last reading" if self._role is QuantityRole.INPUT else "interpolate"
        if gap.samples.start == 0:
            bridge = "extend its first reading back"
        first = min(gap.samples.start, len(signal.raw) - 1)
        cause = signal.place(first)
        value = signal.in_si()[first]
        low, high = signal.quantity.readings.possible
        if gap.has_rows and self._role is QuantityRole.INPUT and (value < low or value > high):
            ends = np.sort((np.array([low, high]) - signal.unit.offset) / signal.unit.scale)
            cause = (
                f"{signal.column.quote(signal.timeline.rows[first])} is outside the possible range, "
                f"{ends[0]:.6g} to {ends[1]:.6g}"
            )
        raise InputError(
            f"{signal.heading} has no readings from {gap.start_s:.10g} s to {gap.end_s:.10g} s "
            f"({cause}). "
            f"Leave the gap out with {' or '.join(ways_around) or 'another window'}, "
            f"or {bridge} across it with {log_term(max_gap_s=np.ceil(gap.end_s - gap.start_s))}."
        )

    def _record_missing_rows(self, long: list[Gap]) -> None:
        """Record rows that are far apart throughout, gaps between rows, and rows that do not cover the window."""
        signal = self._signal
        window = self._scope.window
        time_s = signal.time_s
        step_s = typical_step(time_s)
        if step_s > self._scope.options.max_gap_s:
            self._notes.append(
                f"Rows are {step_s:g} s apart; the signals are taken to be linear between them."
            )
        steps_s = steps_in_window(time_s, window)
        missing = steps_s > GAP_THRESHOLDS.missing_sample_steps * step_s
        left_out = missing & np.isin(time_s[:-1], [gap.start_s for gap in long])
        bridged = missing & ~left_out
        if bridged.any():
            longest = np.argmax(steps_s * bridged)
            self._notes.append(
                f"Gaps in time were interpolated across: {np.count_nonzero(bridged)}, the longest "
                f"{steps_s[longest]:g} s from {time_s[longest]:.10g} s."
            )
        for mask, action in (bridged, "interpolated"), (left_out, _LEFT_OUT):
            for first_s, last_s, _ in stretches_of(time_s[:-1][mask], 0.0):
                end_s = float(time_s[np.searchsorted(time_s, last_s, "right")])
                self._repairs.append(
                    Repair(signal.timeline.column, first_s, end_s, 0, "missing rows", action)
                )
        if not long and (time_s[0] > window[0] + step_s or time_s[-1] < window[1] - step_s):
            self._notes.append(
                f"{signal.heading} covers only {time_s[0]:g} s to {time_s[-1]:g} s; its end values are held."
            )

    def _record_faults(self, faults: np.ndarray, dead: np.ndarray) -> None:
        """Record the error codes and the empty cells, each by what was done about them."""
        signal = self._signal
        filled = signal.filled()
        is_slow_allowed = self._role is not QuantityRole.DISTURBANCE and not signal.timeline.is_points
        empty = missing_at_own_rate(signal.time_s, filled) if is_slow_allowed else ~filled
        is_leading = np.logical_and.accumulate(faults) & (self._role is QuantityRole.INPUT)
        treatments = {
            "replaced by the first reading": ~self._left_out & is_leading,
            _BRIDGED_BY[self._role]: ~self._left_out & ~is_leading,
        } | {_LEFT_OUT: self._left_out & ~dead}
        for action, treated in treatments.items():
            if self._record(
                codes := faults & filled & treated & self._inside, "error codes or impossible values", action
            ):
                self._notes.append(
                    f"Error codes or impossible values in {signal.heading} were "
                    f"{action.replace('interpolated', 'interpolated over')}: "
                    f"{np.count_nonzero(codes)}, first {signal.quote_first(codes)}."
                )
            if (
                self._record(cells := empty & treated & self._inside, "empty cells", action)
                and self._role is not QuantityRole.CONTEXT
            ):
                self._notes.append(
                    f"Empty cells in {signal.heading} were {action}: "
                    f"{np.count_nonzero(cells)}, first at {signal.place(np.argmax(cells))}."
                )

    def _record_stuck(self, stuck: np.ndarray) -> None:
        """Record a stuck sensor. What drives the plant is kept, unless the caller can leave that period out."""
        signal = self._signal
        stuck = stuck & self._inside
        is_left_out = self._role is QuantityRole.MEASUREMENT or self._scope.can_leave_out
        if not self._record(stuck, _STUCK, _LEFT_OUT if is_left_out else "kept"):
            return
        edges = np.flatnonzero(np.diff(stuck[~np.isnan(signal.raw)], prepend=False, append=False))
        numbers_s = signal.time_s[~np.isnan(signal.raw)]
        periods = list(zip(numbers_s[edges[::2]].tolist(), numbers_s[edges[1::2] - 1].tolist(), strict=True))
        if is_left_out and self._role.drives_plant:
            self._outages += [Outage(*period, f"{signal.heading} is stuck") for period in periods]
        consequence = (
            "That was left out." if is_left_out else "That was kept; choose another window if it is a fault."
        )
        duration_s = sum(end - start for start, end in periods)
        self._notes.append(
            f"{signal.heading} seems stuck: it stays at one value for {duration_s:g} s, "
            f"first {signal.quote_first(stuck)}, though it moves in the samples beside that. {consequence}"
        )

    def _record_clipped(self, values: np.ndarray, clipped: np.ndarray, faults: np.ndarray) -> None:
        """Record the offsets at both ends of the range. The truck's own signals are negative by nature."""
        signal = self._signal
        if self._role is QuantityRole.CONTEXT:
            return
        for offsets in values < clipped, values > clipped:
            offsets &= ~faults & self._inside
            if not offsets.any():
                continue
            first = np.argmax(offsets)
            end = (clipped[first] - signal.unit.offset) / signal.unit.scale + 0.0
            is_code = (signal.raw[offsets] == -1).all()
            if_code = f" If that stands for no reading, give {log_term(error_code=-1)}." if is_code else ""
            kind = "negative" if signal.raw[first] < 0 else "too large"
            self._record(
                offsets, f"slightly {kind} values", f"set to {end:zg}", GAP_THRESHOLDS.joined_offset_steps
            )
            self._notes.append(
                f"Slightly {kind} values in {signal.heading} were set to {end:zg}: "
                f"{np.count_nonzero(offsets)}, first {signal.quote_first(offsets)}.{if_code}"
            )

    def _record(
        self, mask: np.ndarray, finding: str, action: str, joined_steps: float = GAP_THRESHOLDS.joined_steps
    ) -> bool:
        """Add the stretches of the marked samples to the account, and return whether there are any."""
        if not mask.any():
            return False
        timeline = self._signal.timeline
        if timeline.is_points:
            stretches = stretches_of(timeline.rows[mask] + 1, 1)
        else:
            joined_s = joined_steps * typical_step(timeline.time_s)
            stretches = stretches_of(timeline.time_s[mask], joined_s)
        self._repairs += [
            Repair(self._signal.heading.label, *stretch, finding, action) for stretch in stretches
        ]
        return True


def leave_out_frozen(columns: list[Repaired], scope: RepairScope, notes: list[str]) -> list[Repaired]:
    """Leave out each measurement that is stuck throughout the window. Only the other measurements can show that."""
    readings = {
        column: column.values[column.signal.within(scope.window) & ~np.isnan(column.values)]
        for column in columns
        if column.signal.quantity.readings.follows_load and not column.signal.timeline.is_points
    }
    moving = next((column for column, values in readings.items() if shows_load(values)), None)
    kept = []
    for column in columns:
        signal = column.signal
        if moving and column in readings and is_frozen(signal.quantity, readings[column]):
            notes.append(
                f"{signal.heading} seems stuck: it has one value throughout, though {moving.signal.heading} moves. "
                "It was left out."
            )
            whole = Repair(signal.heading.label, *scope.window, len(readings[column]), _STUCK, _LEFT_OUT)
            column = Repaired(signal, column.values * np.nan, [*column.repairs, whole])
        kept.append(column)
    return kept
