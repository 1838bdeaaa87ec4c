"""`inspect`: what was read from a log, and where it has enough heat."""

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
    name: str
    log: Log
    start_s: float
    """Where the part that was read begins in the file."""
    windows: list[Window]
    """With enough heat for the nominal mode, in the file's time: ready for --start and --end."""
    plant: str

    def document(self) -> dict[str, Any]:
        log = self.log
        duration_s = float(log.time_s[-1])
        return plain(
            {
                "rows": log.rows,
                "duration_s": duration_s,
                "mean_mass_flow_kg_s": np.trapezoid(log.mass_flow_kg_s, log.time_s) / duration_s,
                "mean_temperature_K": np.trapezoid(log.temperature_K, log.time_s) / duration_s,
                "columns": log.columns | log.vehicle.columns,
                "assumed": list(
                    dict.fromkeys([*log.notes, *log.vehicle.cooling_notes, *log.vehicle.engine_notes])
                ),
                "power_limits": [
                    dict(zip(("start_s", "end_s", "power_W"), limit, strict=True))
                    for limit in log.power_limits
                ],
                "plant": self.plant,
                "windows": [window._asdict() for window in self.windows],
            }
        )


def inspect_log(reference: Name, options: Options) -> Inspection:
    changes = apply_overrides(options.overrides or {}, [])
    file = read_scenario_file(reference, changes.scenario, options.log_options)
    if file.log is None:
        raise InputError(f"'{reference}' is a scenario that reads no log. Name a log file.")
    log, start_s = read_log(Path(file.log.file), file.log), file.log.start_s or 0.0
    model = Model.of(load_plant(options.plant or file.plant or DEFAULT_PLANT, changes.plant))
    surroundings = Surroundings(
        **{name: one.at(log.time_s) for name, one in log.vehicle.surroundings.items()}
    )
    exhaust = log.time_s, log.mass_flow_kg_s, log.temperature_K
    windows = heat_windows(model, Scenario(file.name, *exhaust, surroundings=surroundings))
    return Inspection(
        file.name, log, start_s, [Window(start_s + a, start_s + b) for a, b in windows], model.plant.name
    )
