"""The command `inspect`, which shows what was read from a log and where the log has enough heat."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nmpc_orc.fitting.physics import physical_findings
from nmpc_orc.logs.account import Account
from nmpc_orc.logs.exhaust_columns import MASS_FLOW
from nmpc_orc.logs.log import Log
from nmpc_orc.logs.matching import match
from nmpc_orc.logs.quantity import Match
from nmpc_orc.logs.reader import read_exhaust
from nmpc_orc.logs.rig import Purpose, has_time, read_rig
from nmpc_orc.logs.sources import open_log
from nmpc_orc.logs.turbine_table import read_turbine_table
from nmpc_orc.plant.files import DEFAULT_PLANT, load_plant
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Surroundings
from nmpc_orc.results.records import plain
from nmpc_orc.scenarios.files import read_scenario_file
from nmpc_orc.scenarios.rig_log import is_machine_table, rig_log
from nmpc_orc.scenarios.rig_signals import has_input, rig_quantities
from nmpc_orc.scenarios.scenario import Scenario, Window
from nmpc_orc.studies.setup.options import Name, Options
from nmpc_orc.studies.setup.overrides import apply_overrides
from nmpc_orc.studies.setup.windows import heat_windows
from nmpc_orc.support.errors import InputError


@dataclass(frozen=True)
class Inspection:
    """A log as it was read, with its windows of enough heat for a plant."""

    name: str
    log: Log | None
    """Its exhaust over time. A table of steady points has none."""
    start_s: float
    """The time in the file at which the part that was read begins."""
    windows: list[Window]
    """The windows with enough heat for the nominal mode. They are in the file's time, as --start and --end are."""
    plant: str
    reading: Account = field(default_factory=Account)
    notes: tuple[str, ...] = ()
    """All that was assumed or repaired, and what is at odds with physics."""

    def document(self) -> dict[str, Any]:
        """Return the findings as plain data, which `inspect --json` prints."""
        found = {"assumed": list(dict.fromkeys(self.notes)), "reading": self.reading, "plant": self.plant}
        if (log := self.log) is None:
            return plain(found)
        duration_s = float(log.time_s[-1])
        return plain(
            {
                "rows": log.rows,
                "duration_s": duration_s,
                "mean_mass_flow_kg_s": np.trapezoid(log.mass_flow_kg_s, log.time_s) / duration_s,
                "mean_temperature_K": np.trapezoid(log.temperature_K, log.time_s) / duration_s,
                "columns": log.columns | log.vehicle.columns,
                **found,
                "power_limits": [
                    dict(zip(("start_s", "end_s", "power_W"), limit, strict=True))
                    for limit in log.power_limits
                ],
                "windows": [window._asdict() for window in self.windows],
            }
        )


def inspect_log(
    reference: Name, columns: Mapping[str, str], units: Mapping[str, str], options: Options
) -> Inspection:
    """Read a log, or the log of a scenario file, and find its windows of enough heat.

    A rig's log and a table of steady points are read as `fit` reads them. If a rig's own columns cannot be read, its
    exhaust still is, since a closed loop needs no more.
    """
    changes = apply_overrides(options.overrides or {}, [])
    file = read_scenario_file(reference, changes.scenario, options.log_options)
    if file.log is None:
        raise InputError(f"'{reference}' is a scenario that reads no log. Name a log file.")
    plant = load_plant(options.plant or file.plant or DEFAULT_PLANT, changes.plant)
    origin, table = open_log(file.log.file, file.log)
    if is_machine_table(table, columns) and not any(
        match(heading, MASS_FLOW) > Match.GENERIC for heading in table.headings
    ):
        turbine = read_turbine_table(origin, table, file.log, columns, units)
        return Inspection(file.name, None, 0.0, [], plant.name, turbine.account, turbine.notes)
    model = Model.of(plant)
    log = None
    notes = []
    if columns or units or has_input(table, "pump_flow_kg_s", ()) or has_input(table, "bypass_valve", ()):
        quantities = rig_quantities(model, model.layout)
        try:
            readings = read_rig(origin, table, quantities, file.log, columns, units, Purpose.INSPECTION)
        except InputError as error:
            if columns or units or not has_time(table, file.log):
                raise
            notes.append(
                f"Only the exhaust is read. As a rig's log, it is refused: {str(error).removeprefix(f'{origin}: ')}"
            )
        else:
            log = readings.exhaust
            notes += [
                finding.text for finding in physical_findings(model, rig_log(origin, readings, model.layout))
            ]
            if readings.point_rows is not None:
                return Inspection(file.name, None, 0.0, [], plant.name, log.account, (*log.notes, *notes))
    log = log or read_exhaust(origin, table, file.log)
    start_s = file.log.start_s or 0.0
    notes = [*log.notes, *log.vehicle.cooling_notes, *log.vehicle.engine_notes, *notes]
    return Inspection(
        file.name, log, start_s, _windows(model, log, start_s), plant.name, log.account, tuple(notes)
    )


def _windows(model: Model, log: Log, start_s: float) -> list[Window]:
    surroundings = Surroundings(**log.vehicle.surroundings_at(log.time_s))
    scenario = Scenario("log", log.time_s, log.mass_flow_kg_s, log.temperature_K, surroundings=surroundings)
    return [Window(start_s + from_s, start_s + to_s) for from_s, to_s in heat_windows(model, scenario)]
