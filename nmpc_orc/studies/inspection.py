"""The command `inspect`, which shows what was read from a log and where the log has enough heat."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nmpc_orc.logs.log import Log
from nmpc_orc.logs.reader import read_log
from nmpc_orc.plant.files import DEFAULT_PLANT, load_plant
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Surroundings
from nmpc_orc.results.records import plain
from nmpc_orc.scenarios.files import read_scenario_file
from nmpc_orc.scenarios.scenario import Scenario, Window
from nmpc_orc.studies.setup.options import Name, Options
from nmpc_orc.studies.setup.overrides import apply_overrides
from nmpc_orc.studies.setup.windows import heat_windows
from nmpc_orc.support.errors import InputError


@dataclass(frozen=True)
class Inspection:
    """A log as it was read, with its windows of enough heat for a plant."""

    name: str
    log: Log
    start_s: float
    """The time in the file at which the part that was read begins."""
    windows: list[Window]
    """The windows with enough heat for the nominal mode. They are in the file's time, as --start and --end are."""
    plant: str

    def document(self) -> dict[str, Any]:
        """Return the findings as plain data, which `inspect --json` prints."""
        log = self.log
        duration_s = float(log.time_s[-1])
        notes = dict.fromkeys([*log.notes, *log.vehicle.cooling_notes, *log.vehicle.engine_notes])
        return plain(
            {
                "rows": log.rows,
                "duration_s": duration_s,
                "mean_mass_flow_kg_s": np.trapezoid(log.mass_flow_kg_s, log.time_s) / duration_s,
                "mean_temperature_K": np.trapezoid(log.temperature_K, log.time_s) / duration_s,
                "columns": log.columns | log.vehicle.columns,
                "assumed": list(notes),
                "power_limits": [
                    dict(zip(("start_s", "end_s", "power_W"), limit, strict=True))
                    for limit in log.power_limits
                ],
                "plant": self.plant,
                "windows": [window._asdict() for window in self.windows],
            }
        )


def inspect_log(reference: Name, options: Options) -> Inspection:
    """Read a log, or the log of a scenario file, and find its windows of enough heat."""
    changes = apply_overrides(options.overrides or {}, [])
    file = read_scenario_file(reference, changes.scenario, options.log_options)
    if file.log is None:
        raise InputError(f"'{reference}' is a scenario that reads no log. Name a log file.")
    log = read_log(Path(file.log.file), file.log)
    start_s = file.log.start_s or 0.0
    model = Model.of(load_plant(options.plant or file.plant or DEFAULT_PLANT, changes.plant))
    surroundings = Surroundings(**log.vehicle.surroundings_at(log.time_s))
    scenario = Scenario(
        file.name, log.time_s, log.mass_flow_kg_s, log.temperature_K, surroundings=surroundings
    )
    windows = [Window(start_s + from_s, start_s + to_s) for from_s, to_s in heat_windows(model, scenario)]
    return Inspection(file.name, log, start_s, windows, model.plant.name)
