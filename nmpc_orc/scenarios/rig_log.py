"""A test rig's log as a scenario, with the plant's logged inputs and measurements beside it."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.repair import DISTANT_ROWS_NOTE
from nmpc_orc.logs.resampling import TIME_RESOLUTION_S, Series
from nmpc_orc.logs.rig import RigReadings, RigSignals, has_time, read_rig
from nmpc_orc.logs.rig_columns import rig_quantity
from nmpc_orc.logs.sources import open_log
from nmpc_orc.logs.table import RawTable
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.signals import AMBIENT_TEMPERATURE, USUAL_SURROUNDINGS, Surroundings, names_of
from nmpc_orc.scenarios.scenario import CoolingLimit, PowerLimit, Scenario, merge_times

_STEADY_SPACING_S = 60.0
"""Rows that are typically this far apart, or further, are taken as steady points."""
_UNTIMED_SPACING_S = 5.0
"""Steady points without a time are placed this far apart, so that no jump between them counts as a glitch."""


@dataclass(frozen=True)
class RigLog:
    """A rig's log in SI units. Its inputs and measurements are in the time of its scenario."""

    origin: str
    """The name that messages give the log."""
    scenario: Scenario
    inputs: dict[str, Series]
    measured: dict[str, Series]
    first_state: np.ndarray | None
    """The plant's state at time 0, if the log has a column for every state, as a trajectory file does."""
    is_steady: bool = False
    """Whether each row is a steady point of its own."""

    @property
    def name(self) -> str:
        return self.scenario.name

    def inputs_at(self, time_s: np.ndarray | float) -> np.ndarray:
        """Return the inputs under a zero-order hold from each row on. The last axis runs over the inputs."""
        just_after_s = np.add(time_s, TIME_RESOLUTION_S)
        held = [
            series.values[np.searchsorted(series.time_s[1:], just_after_s)] for series in self.inputs.values()
        ]
        return np.stack(held, axis=-1)


def read_rig_log(
    source: Any, layout: Layout, options: LogOptions, columns: Mapping[str, str], units: Mapping[str, str]
) -> RigLog:
    """Read a file or a DataFrame as a time series. `columns` and `units` are the user's choices, by signal name."""
    origin, table = open_log(source, options)
    return _read(origin, table, layout, options, columns, units)


def read_log_or_points(
    origin: str,
    table: RawTable,
    layout: Layout,
    options: LogOptions,
    columns: Mapping[str, str],
    units: Mapping[str, str],
) -> RigLog:
    """Read a table as a time series, or as steady points if its rows have no time or are far apart."""
    if has_time(origin, table, options):
        log = _read(origin, table, layout, options, columns, units)
        if np.median(np.diff(log.scenario.time_s)) < _STEADY_SPACING_S:
            return log
        cause = f"Its rows are {_STEADY_SPACING_S:g} s or more apart"
        notes = [note for note in log.scenario.notes if not note.endswith(DISTANT_ROWS_NOTE)]
    else:
        spaced = dataclasses.replace(
            options, sample_rate_Hz=1 / _UNTIMED_SPACING_S, max_gap_s=_UNTIMED_SPACING_S
        )
        log = _read(origin, table, layout, spaced, columns, units)
        cause = "It has no time column"
        notes = list(log.scenario.notes)
    scenario = dataclasses.replace(
        log.scenario, notes=(f"{cause}, so each row is taken as a steady point.", *notes)
    )
    return dataclasses.replace(log, scenario=scenario, is_steady=True)


def _read(
    origin: str,
    table: RawTable,
    layout: Layout,
    options: LogOptions,
    columns: Mapping[str, str],
    units: Mapping[str, str],
) -> RigLog:
    """Read the signals that the layout declares, and put them in its order."""
    signals = RigSignals(
        inputs=[rig_quantity(signal.name, signal.unit) for signal in layout.inputs],
        measured=[rig_quantity(signal.name, signal.unit) for signal in layout.measured],
        state_names=names_of(layout.states),
    )
    readings = read_rig(origin, table, signals, options, columns, units)
    series = readings.series
    inputs = {name: series[name] for name in names_of(layout.inputs)}
    measured = {name: series[name] for name in names_of(layout.measured) if name in series}
    first_state = None
    if all(name in series for name in signals.state_names):
        first_state = np.array([series[name].at(0.0) for name in signals.state_names])
    return RigLog(origin, _scenario(Path(origin).stem, readings, measured), inputs, measured, first_state)


def _scenario(name: str, readings: RigReadings, measured: Mapping[str, Series]) -> Scenario:
    """Return the log's exhaust and surroundings on a grid that also has the time of every measurement."""
    log = readings.exhaust
    all_times_s = np.concatenate([log.time_s, *(series.time_s for series in measured.values())])
    time_s = merge_times(log.time_s, np.unique(all_times_s))
    return Scenario(
        name,
        time_s,
        np.interp(time_s, log.time_s, log.mass_flow_kg_s),
        np.interp(time_s, log.time_s, log.temperature_K),
        power_limits=tuple(PowerLimit(*limit) for limit in log.power_limits),
        notes=readings.notes,
        cooling_limits=tuple(CoolingLimit(*limit) for limit in log.vehicle.cooling_limits),
        surroundings=Surroundings(**log.vehicle.surroundings_at(time_s)),
        cooling_notes=log.vehicle.surroundings_notes(log.vehicle.surroundings, USUAL_SURROUNDINGS._asdict()),
        has_ambient=AMBIENT_TEMPERATURE.name in log.vehicle.surroundings,
    )
