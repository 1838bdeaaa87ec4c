"""Turning the chosen columns of a rig or a turbine into readings, with gauge pressures made absolute."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from nmpc_orc.logs.choice import ColumnChooser
from nmpc_orc.logs.dead_pressure import find_dead_pressure
from nmpc_orc.logs.matching import listed
from nmpc_orc.logs.quantity import Quantity
from nmpc_orc.logs.repair import Repaired, RepairScope, leave_out_frozen, repair
from nmpc_orc.logs.resampling import Series
from nmpc_orc.logs.table import RawColumn
from nmpc_orc.logs.timed_column import TimedColumn, timed_columns
from nmpc_orc.logs.timeline import Timeline
from nmpc_orc.logs.unit_checks import gauge_suspicion
from nmpc_orc.logs.units import STANDARD_ATMOSPHERE_PA, Kind, PressureZero
from nmpc_orc.support.errors import InputError

TimelineOf = Callable[[Quantity, RawColumn], Timeline]


def read_rig_columns(
    chooser: ColumnChooser,
    columns: Mapping[Quantity, RawColumn],
    barometer: Quantity,
    timeline_of: TimelineOf,
    scope: RepairScope,
    notes: list[str],
) -> tuple[list[Repaired], list[str]]:
    """Return the repaired columns in their order, followed by the barometer if that was used, and the warnings.

    A warning is a note which makes it likely that a column was misread.
    """
    timelines = {quantity: timeline_of(quantity, column) for quantity, column in columns.items()}
    signals = list(timed_columns(chooser.loader, columns, timelines, scope.options, notes).values())
    air = None
    if any(signal.unit.zero is PressureZero.ATMOSPHERE for signal in signals):
        air = _read_barometer(chooser, barometer, timeline_of, scope, notes)
    else:
        unneeded = "a barometer is needed only for a gauge pressure"
        chooser.passed_over |= dict.fromkeys(chooser.named(barometer), unneeded)
    used, warnings = [], []
    for signal in signals:
        dead = np.zeros(len(signal.raw), bool)
        if _follows_load(signal, Kind.PRESSURE):
            dead = find_dead_pressure(signal, _power(signals, scope))
        column = repair(_absolute(signal, air, barometer, notes), scope, notes, dead)
        used.append(column)
        if suspicion := gauge_suspicion(column.signal, column.values, signal.within(scope.window) & ~dead):
            text, is_likely = suspicion
            notes.append(text)
            warnings += [text] if is_likely else []
    return [*leave_out_frozen(used, scope, notes), *filter(None, [air])], warnings


def _follows_load(signal: TimedColumn, kind: Kind) -> bool:
    return signal.unit.kind is kind and signal.quantity.readings.follows_load


def _power(signals: list[TimedColumn], scope: RepairScope) -> Series | None:
    """Return the machine's power, if the log has one that shows the machine running. Its notes are made elsewhere."""
    for signal in signals:
        if _follows_load(signal, Kind.POWER):
            power = repair(signal, scope, []).series
            if power.values.max(initial=0) > signal.quantity.readings.typical_peak[0]:
                return power
    return None


def _read_barometer(
    chooser: ColumnChooser, barometer: Quantity, timeline_of: TimelineOf, scope: RepairScope, notes: list[str]
) -> Repaired | None:
    """Return the log's barometer, if it has one. One that cannot be read is refused only if the user named it."""
    named = chooser.named(barometer)
    note_count = len(notes)
    try:
        column = chooser.choose(barometer)
        if column is None:
            if barometer.given_column(scope.options) is None and (others := chooser.lookalikes(barometer)):
                notes.append(
                    f"No column is named as a barometer. By unit and values, it could be {listed(others)}; "
                    f"if so, give {barometer.column_example}."
                )
            return None
        timelines = {barometer: timeline_of(barometer, column)}
        [signal] = timed_columns(
            chooser.loader, {barometer: column}, timelines, scope.options, notes
        ).values()
        if signal.unit.zero is PressureZero.ATMOSPHERE:
            raise InputError(f"{signal.heading} is itself a gauge pressure.")
        return repair(signal, scope, notes)
    except InputError as error:
        if barometer.given_column(scope.options):
            raise
        notes[note_count:] = [f"No barometer is used: {error}"]
        chooser.passed_over |= dict.fromkeys(named, "it cannot serve as the barometer, as a note explains")
        return None


def _absolute(
    signal: TimedColumn, air: Repaired | None, barometer: Quantity, notes: list[str]
) -> TimedColumn:
    """Note what is added to a gauge pressure. Its unit adds the standard atmosphere, which a barometer corrects."""
    if signal.unit.zero is not PressureZero.ATMOSPHERE:
        return signal
    if air is None:
        notes.append(
            f"{signal.heading} is a gauge pressure, so the standard atmosphere of {STANDARD_ATMOSPHERE_PA / 100:g} "
            f"mbar was added. {barometer.column_example} names a barometer."
        )
        return signal
    air_Pa = air.series.at(signal.time_s)
    notes.append(
        f"{signal.heading} is a gauge pressure, so the barometer {air.signal.heading} was added, "
        f"which reads {np.mean(air_Pa) / 100:.0f} mbar on average."
    )
    return replace(signal, correction=air_Pa - STANDARD_ATMOSPHERE_PA)
