"""`simulate`: the plant's response to logged inputs, without a controller."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from nmpc_orc.execution.simulation_task import SimulationTask, simulated
from nmpc_orc.fitting.physics import physical_findings
from nmpc_orc.loading.plant_files import OwnPlant
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.optimal.case import Case
from nmpc_orc.plant.model import Model
from nmpc_orc.results.records import Simulation, plain, record
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.files import LogTable, ScenarioFile
from nmpc_orc.scenarios.playback import Playback
from nmpc_orc.scenarios.rig_log import RigLog, read_rig_log
from nmpc_orc.studies.session import open_session
from nmpc_orc.studies.setup.cases import surroundings_notes
from nmpc_orc.studies.setup.definitions import plant_definitions
from nmpc_orc.studies.setup.initial_state import initial_state, logged_point
from nmpc_orc.studies.setup.options import Options
from nmpc_orc.support.definitions import validate
from nmpc_orc.support.digests import digest
from nmpc_orc.support.errors import ComputationError
from nmpc_orc.support.files import write_atomically


def simulate(source: Any, columns: Mapping[str, str], units: Mapping[str, str], options: Options) -> Study:
    """Apply the log's inputs to the plant, and save the trajectory.

    A built-in simulator runs in this process. A user's own plant runs as a task, like any other code of the user's.
    """
    definitions = plant_definitions(options)
    log_options = log_options_of(options)
    model = definitions.models[0]
    kind = definitions.simulator(model)
    layout = model.layout if isinstance(kind, OwnPlant) else kind(model).model.layout
    log = read_rig_log(source, model, log_options, columns, units, layout)
    model = model.at_ambient(log.scenario.mean_ambient_K)
    simulator = None if isinstance(kind, OwnPlant) else kind(model).refined()
    file = ScenarioFile(log.name, log=LogTable(**vars(log_options), file=log.origin))
    definitions.notes += [*surroundings_notes(model, log.scenario, file), *_range_notes(model, log)]
    definitions.notes += [finding.text for finding in physical_findings(model, log)]
    case = Case(model, log.scenario, None, simulator=kind, definition=file)
    state = None
    if simulator:
        state, how = initial_state(model, simulator, log)
        definitions.notes.append(f"The plant starts {how}.")
    request = {"signals_digest": digest(log.inputs, log.measured, state)}
    with open_session("simulate", definitions, [case], request) as session:
        if simulator:
            progress = session.progress
            playback = Playback(simulator, log.scenario, state, log.inputs_at(0.0))
            progress.expect(1)
            outcome = simulated(playback, log, lambda share: progress.advance(0, log.name, share))
            progress.finish(0, log.name)
        else:
            outcome = session.attempt(
                SimulationTask(dataclasses.replace(case, start=logged_point(model, log)), log)
            )
            session.note(*outcome.notices)
        if outcome.csv is None:
            raise ComputationError(f"{kind.name}: {outcome.record['message']}")
        name = session.file_name("simulation", ".csv")
        write_atomically(session.study.folder / name, outcome.csv)
        session.study.simulation = record(
            Simulation, outcome.record | {"trajectory": name, "reading": plain(log.account)}
        )
    return session.study


def log_options_of(options: Options) -> LogOptions:
    return validate(LogOptions, dict(options.log_options or {}), "log options")


def _range_notes(model: Model, log: RigLog) -> Iterator[str]:
    for signal, low, high in zip(model.layout.inputs, *model.input_bounds, strict=True):
        values = log.inputs[signal.name].values
        if values.min() < low * (1 - 1e-6) or values.max() > high * (1 + 1e-6):
            yield f"{signal.name} leaves the plant's range of {low:g} to {high:g}, and is applied as logged."
