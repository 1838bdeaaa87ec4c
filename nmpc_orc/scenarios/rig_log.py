"""A test rig's log as a scenario, with the plant's logged inputs and measurements beside it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nmpc_orc.logs import vehicle_columns
from nmpc_orc.logs.account import Account
from nmpc_orc.logs.log import Log
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.repair import Outage
from nmpc_orc.logs.resampling import TIME_RESOLUTION_S, Series
from nmpc_orc.logs.rig import Purpose, RigReadings, read_rig
from nmpc_orc.logs.sources import open_log
from nmpc_orc.logs.table import RawTable
from nmpc_orc.logs.turbine_table import is_turbine_table
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import AMBIENT_TEMPERATURE, USUAL_SURROUNDINGS, Surroundings, names_of
from nmpc_orc.scenarios.rig_signals import has_input, rig_quantities
from nmpc_orc.scenarios.scenario import CoolingLimit, PowerLimit, Scenario, merge_times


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
    start_s: float = 0.0
    """The time in the file at which the scenario starts."""
    point_rows: np.ndarray | None = None
    """If each row is a steady point of its own, the numbers of those rows in the file."""
    account: Account = field(default_factory=Account)
    outages: tuple[Outage, ...] = ()
    """The periods in which the exhaust or an input is not known. Only a log that is read for a fit has any."""
    warnings: tuple[str, ...] = ()
    """Those of the scenario's notes that make it likely that a column was misread."""

    @property
    def name(self) -> str:
        return self.scenario.name

    @property
    def is_steady(self) -> bool:
        return self.point_rows is not None

    def outage_reasons(self, time_s: np.ndarray) -> np.ndarray:
        """Return for each of the sorted times why what drives the plant is not known then, or else an empty text."""
        reasons = np.full(len(time_s), "", object)
        for start_s, end_s, reason in reversed(self.outages):
            reasons[
                time_s.searchsorted(start_s - TIME_RESOLUTION_S) : time_s.searchsorted(
                    end_s + TIME_RESOLUTION_S
                )
            ] = reason
        return reasons

    def inputs_at(self, time_s: np.ndarray | float) -> np.ndarray:
        """Return the inputs under a zero-order hold from each row on. The last axis runs over the inputs."""
        just_after_s = np.add(time_s, TIME_RESOLUTION_S)
        held = [
            series.values[np.searchsorted(series.time_s[1:], just_after_s)] for series in self.inputs.values()
        ]
        return np.stack(held, axis=-1)


def is_machine_table(table: RawTable, columns: Mapping[str, str]) -> bool:
    """Whether a table is of a turbine alone. A rig's log may have the pressures on both sides of its turbine too."""
    return is_turbine_table(table, columns) and not has_input(table, "bypass_valve", columns)


def read_rig_log(
    source: Any,
    model: Model,
    options: LogOptions,
    columns: Mapping[str, str],
    units: Mapping[str, str],
    layout: Layout | None = None,
) -> RigLog:
    """Read a file or a DataFrame as a time series. `columns` and `units` are the user's choices, by signal name.

    `layout` has the states of the simulator, if that is not the model itself.
    """
    origin, table = open_log(source, options)
    layout = layout or model.layout
    quantities = rig_quantities(model, layout)
    return rig_log(
        origin, read_rig(origin, table, quantities, options, columns, units, Purpose.SIMULATION), layout
    )


def read_log_or_points(
    origin: str,
    table: RawTable,
    model: Model,
    options: LogOptions,
    columns: Mapping[str, str],
    units: Mapping[str, str],
) -> RigLog:
    """Read a table for a fit: as a time series, or as steady points if its rows have no time or are far apart."""
    quantities = rig_quantities(model, model.layout)
    return rig_log(
        origin, read_rig(origin, table, quantities, options, columns, units, Purpose.FIT), model.layout
    )


def rig_log(origin: str, readings: RigReadings, layout: Layout) -> RigLog:
    """Put the signals that were read in the order of the layout."""
    series = readings.series
    inputs = {name: series[name] for name in names_of(layout.inputs)}
    measured = {name: series[name] for name in names_of(layout.measured) if name in series}
    states = names_of(layout.states)
    ignored = [vehicle_columns.ENGINE_POWER, vehicle_columns.ENGINE_FUEL]
    ignored += [] if layout.surroundings else [vehicle_columns.SPEED]
    account = readings.exhaust.account.without(
        [quantity.signal_name for quantity in ignored], "this plant does not depend on it"
    )
    first_state = None
    if all(name in series for name in states):
        first_state = np.array([series[name].at(0.0) for name in states])
    else:
        account = account.without(set(states) - set(measured), "a start from logged states needs all of them")
    scenario = _scenario(Path(origin).stem, readings.exhaust, measured)
    return RigLog(
        origin,
        scenario,
        inputs,
        measured,
        first_state,
        readings.start_s,
        readings.point_rows,
        account,
        tuple(readings.outages),
        tuple(readings.warnings),
    )


def _scenario(name: str, log: Log, measured: Mapping[str, Series]) -> Scenario:
    """Return the log's exhaust and surroundings on a grid that also has the time of every measurement."""
    all_times_s = np.concatenate([log.time_s, *(series.time_s for series in measured.values())])
    time_s = merge_times(log.time_s, np.unique(all_times_s))
    return Scenario(
        name,
        time_s,
        np.interp(time_s, log.time_s, log.mass_flow_kg_s),
        np.interp(time_s, log.time_s, log.temperature_K),
        power_limits=tuple(PowerLimit(*limit) for limit in log.power_limits),
        notes=log.notes,
        cooling_limits=tuple(CoolingLimit(*limit) for limit in log.vehicle.cooling_limits),
        surroundings=Surroundings(**log.vehicle.surroundings_at(time_s)),
        cooling_notes=log.vehicle.surroundings_notes(log.vehicle.surroundings, USUAL_SURROUNDINGS._asdict()),
        has_ambient=AMBIENT_TEMPERATURE.name in log.vehicle.surroundings,
    )
