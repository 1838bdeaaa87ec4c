"""The command `fit`: it reads a rig's files, and writes a plant file with a record of how well that describes them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nmpc_orc.execution.pool import job_count
from nmpc_orc.fitting import findings
from nmpc_orc.fitting.comparison import FitOutcome, LogComparison, Stage, StretchComparison
from nmpc_orc.fitting.identifiability import ParameterEstimate
from nmpc_orc.fitting.logs import LogFit
from nmpc_orc.fitting.machine import MachineFit
from nmpc_orc.fitting.physics import PhysicsFinding, Severity
from nmpc_orc.fitting.whole_plant import MAX_ITERATIONS
from nmpc_orc.logs.account import Account
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.sources import open_log
from nmpc_orc.logs.table import RawTable
from nmpc_orc.logs.turbine_table import read_turbine_table
from nmpc_orc.plant.files import DEFAULT_PLANT, load_plant, plant_text, unit_of
from nmpc_orc.plant.layout import STANDARD
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.results.fit import Fit, FittedLog, FittedParameter, Omission
from nmpc_orc.results.records import plain
from nmpc_orc.results.signals import shown
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.rig_log import RigLog, is_machine_table, read_log_or_points
from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.studies.open_loop import log_options_of
from nmpc_orc.studies.session import Session, open_study
from nmpc_orc.studies.setup.definitions import plant_definitions
from nmpc_orc.studies.setup.options import Options
from nmpc_orc.studies.setup.overrides import apply_overrides
from nmpc_orc.support.digests import digest
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.files import write_atomically


class _OpenedFile(NamedTuple):
    origin: str
    """What messages call it."""
    table: RawTable
    options: LogOptions


class _Reading(NamedTuple):
    """What reading and checking one file brought to light."""

    account: Account
    notes: Sequence[str]
    warnings: Sequence[str]
    """Those notes which make it likely that a column was misread."""
    findings: Sequence[str]
    """Those, and all others that are at odds with physics."""

    def about(self, name: str) -> "_Reading":
        """Return it with the file's name before each sentence."""
        return _Reading(self.account, *([f"{name}: {text}" for text in texts] for texts in self[1:]))


def fit(
    sources: Sequence[Any],
    checks: Sequence[Any],
    free: Sequence[str],
    columns: Mapping[str, str],
    units: Mapping[str, str],
    options: Options,
) -> Study:
    """Fit the plant to `sources` and predict `checks`. Each is a file's name or a DataFrame.

    If they are tables of a turbine alone, only the turbine is fitted. All input is checked before anything is written.
    """
    if not sources:
        raise InputError("A fit needs at least one log.")
    [plant] = plant_definitions(options).plants
    count = len(sources)
    files = [_open(source, options) for source in (*sources, *checks)]
    problem: MachineFit | LogFit
    data: list[Any]
    if _are_turbine_tables(files, columns):
        data = [read_turbine_table(*file, columns, units) for file in files]
        problem = MachineFit(plant, data[:count], data[count:], free)
        readings = [_Reading(table.account, table.notes, table.warnings, table.warnings) for table in data]
    else:
        model = Model.of(plant)
        data = [
            read_log_or_points(file.origin, file.table, model, file.options, columns, units) for file in files
        ]
        problem = LogFit(model, data[:count], data[count:], free, job_count(options.jobs))
        readings = [_reading(model, log, found) for log, found in zip(data, problem.findings, strict=True)]
    names = [Path(file.origin).name for file in files]
    request = {
        "logs": names[:count],
        "check": names[count:],
        "free": free,
        "log_options": options.log_options,
        "data_digest": digest(data),
    }
    settings = plain({"plant": plant, "scenarios": {}, "request": request})
    readings = [reading.about(name) for name, reading in zip(names, readings, strict=True)]
    notes = [note for reading in readings for note in reading.notes]
    with open_study("fit", Path(names[0]).stem, settings, options, notes) as session:
        outcome = _run_with_progress(problem, session)
        session.study.fit = _record(session, outcome, options, readings)
    return session.study


def _open(source: Any, options: Options) -> _OpenedFile:
    log_options = log_options_of(options)
    return _OpenedFile(*open_log(source, log_options), log_options)


def _are_turbine_tables(files: Sequence[_OpenedFile], columns: Mapping[str, str]) -> bool:
    """Return whether the files are tables of a turbine alone. Raise an InputError if only some are."""
    origins = {is_machine_table(file.table, columns): file.origin for file in files}
    if len(origins) > 1:
        raise InputError(
            f"{origins[True]} is a table of a turbine or expander alone, and {origins[False]} is not. "
            "Fit them one after the other."
        )
    return True in origins


def _reading(model: Model, log: RigLog, found: Sequence[PhysicsFinding]) -> _Reading:
    """Collect what was noted on a log. The notes on the surroundings count only if the model depends on them."""
    texts = [finding.text for finding in found]
    notes = (*log.scenario.notes, *(log.scenario.cooling_notes if model.layout.surroundings else ()), *texts)
    warnings = (*log.warnings, *(finding.text for finding in found if finding.severity is Severity.WARNING))
    return _Reading(log.account, notes, warnings, (*log.warnings, *texts))


def _run_with_progress(problem: MachineFit | LogFit, session: Session) -> FitOutcome:
    iterations = itertools.count(1)

    def on_iteration() -> None:
        done = next(iterations)
        session.progress.advance(0, f"iteration {done}", min(done / MAX_ITERATIONS, 1))

    session.progress.expect(1)
    outcome = problem.run(on_iteration)
    session.progress.finish(0, f"fit, in {next(iterations) - 1} iterations")
    return outcome


def _record(session: Session, outcome: FitOutcome, options: Options, readings: Sequence[_Reading]) -> Fit:
    """Judge the fit, write the plant file and each log's comparison, and return the record for results.json."""
    plant = _fitted_plant(outcome, options)
    misfits = findings.misfits(outcome, plant)
    has_only_warnings = not misfits and any(reading.warnings for reading in readings)
    objection = "model and data disagree" if misfits else "a column may be wrong" if has_only_warnings else ""
    # A warning is a misfit by itself. Any other finding is repeated only where it may explain one.
    misfits += [text for reading in readings for text in (reading.findings if misfits else reading.warnings)]
    parameters = {
        key: _judged(estimate, outcome.starts[key], objection) for key, estimate in outcome.estimates.items()
    }
    plant_file = _save_plant(session, outcome, parameters, options)
    logs = [
        _save_log(session, log, number, reading.account)
        for number, (log, reading) in enumerate(zip(outcome.comparisons, readings, strict=True), start=1)
    ]
    session.note(*outcome.notes, *_comparison_notes(outcome), *_plant_notes(plant))
    return Fit(
        parameters=parameters,
        errors=_rms_errors(outcome, "after"),
        start_errors=_rms_errors(outcome, "before"),
        describes_data=not misfits,
        misfits=misfits,
        advice=list(findings.advice(outcome)),
        converged=outcome.converged,
        plant_file=plant_file,
        logs=logs,
        measured=[shown(STANDARD, signal) for signal in outcome.sensors],
        given=[shown(STANDARD, signal) for signal in outcome.given],
        has_only_warnings=has_only_warnings,
    )


def _rms_errors(outcome: FitOutcome, stage: Stage) -> dict[str, dict[str, float | None]]:
    return plain(
        {"fit": outcome.rms(is_check=False, stage=stage), "check": outcome.rms(is_check=True, stage=stage)}
    )


def _judged(estimate: ParameterEstimate, start: float, objection: str) -> FittedParameter:
    """Return a parameter's record. Its interval presumes a right model and right data, which an `objection` denies."""
    why_unknown = estimate.why_unknown or objection
    return FittedParameter(estimate.value, estimate.low, estimate.high, not why_unknown, start, why_unknown)


def _fitted_plant(outcome: FitOutcome, options: Options) -> Plant:
    changes = apply_overrides(options.overrides or {}, []).plant
    fitted = {key: estimate.value for key, estimate in outcome.estimates.items()}
    return load_plant(options.plant or DEFAULT_PLANT, changes | fitted)


def _save_plant(
    session: Session, outcome: FitOutcome, parameters: Mapping[str, FittedParameter], options: Options
) -> str:
    """Write the starting plant with the fitted values, each with its interval. Return the file's name."""
    fitted_to = ", ".join(Path(log.origin).name for log in outcome.logs(is_check=False))
    reference = options.plant or DEFAULT_PLANT
    changes: dict[str, Any] = apply_overrides(options.overrides or {}, []).plant
    start = load_plant(reference, changes)
    for key, parameter in parameters.items():
        remark = "" if parameter.identifiable else f"; not determined: {parameter.why_unknown}"
        changes[key] = {
            "value": float(f"{parameter.value:.6g}"),
            "unit": unit_of(key),
            "origin": "fitted",
            "note": f"to {fitted_to}; 95 % from {parameter.low:.4g} to {parameter.high:.4g}{remark}",
        }
    changes["name"] = f"{start.name.removesuffix('-fitted')}-fitted"
    changes["description"] = f"{start.name}, fitted to {fitted_to}"
    path = session.study.folder / session.file_name("fitted", ".toml")
    write_atomically(path, plant_text(reference, changes).encode(errors="replace"))
    return path.name


def _save_log(session: Session, log: LogComparison, number: int, account: Account) -> FittedLog:
    """Write a log's comparison as a CSV file, with its stretches one below the other and the times of its own file."""
    start_s = log.start_s
    blocks = [_stretch_columns(stretch, index + 1, start_s) for index, stretch in enumerate(log.stretches)]
    columns = {
        name: np.concatenate([block.get(name, block["time_s"] * np.nan) for block in blocks])
        for name in dict.fromkeys(name for block in blocks for name in block)
    }
    origin = Path(log.origin)
    file_name = session.file_name(f"{'check' if log.is_check else 'fit'}-{number}-{origin.stem}", ".csv")
    write_atomically(session.study.folder / file_name, Trajectory(columns).to_csv())
    left_out = [Omission(start_s + part.start, start_s + part.end, part.reason) for part in log.left_out]
    return FittedLog(origin.name, log.is_check, log.is_series, left_out, file_name, account)


def _stretch_columns(stretch: StretchComparison, number: int, start_s: float) -> dict[str, np.ndarray]:
    """Put a stretch's signals on the union of their times. A column is NaN where it has no sample of its own."""
    series = dict(stretch.given)
    for name, samples in stretch.sensors.items():
        series[f"measured_{name}"] = samples.abscissae, samples.measured
        series[f"start_{name}"] = samples.abscissae, samples.before
        series[name] = samples.abscissae, samples.after
    union = np.unique(np.concatenate([abscissae for abscissae, _ in series.values()]))
    columns = {"time_s": start_s + union, "stretch": np.full(len(union), number)}
    for name, (abscissae, values) in series.items():
        columns[name] = np.full(len(union), np.nan)
        columns[name][np.searchsorted(union, abscissae)] = values
    return columns


def _comparison_notes(outcome: FitOutcome) -> Iterator[str]:
    """Yield where the starting plant leaves the nominal mode, and how many outliers each sensor has."""
    for log in outcome.comparisons:
        name = Path(log.origin).name
        if log.start_leaves_at is not None:
            where = log.place(log.start_leaves_at)
            yield f"{name}: the starting plant would leave the nominal mode {where}. Its curve is held just inside."
        for sensor in outcome.sensors:
            total = sum(len(samples.measured) for samples in log.samples_of(sensor.name))
            kept = sum(len(errors) for errors in log.errors(sensor.name, "after"))
            if total > kept:
                yield f"{name}: outliers of {sensor.name} count neither in the fit nor in its errors: {total - kept}."


def _plant_notes(plant: Plant) -> Iterator[str]:
    """Yield why the fitted plant cannot be used as it is. A fitted turbine may not suit the rest of the plant."""
    try:
        Model.of(plant)
    except InputError as error:
        yield f"The fitted plant cannot be run yet. {error}"
    yield from plant.machine.mismatches(plant.limits)
