"""`fit`: from a rig's files to a plant file, and the record of how well it describes them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nmpc_orc.fitting import findings
from nmpc_orc.fitting.comparison import FitOutcome, LogComparison
from nmpc_orc.fitting.logs import LogFit
from nmpc_orc.fitting.turbine import TurbineFit
from nmpc_orc.fitting.whole_plant import MOST_ITERATIONS
from nmpc_orc.plant.files import DEFAULT_PLANT, load_plant, plant_text, unit_of
from nmpc_orc.plant.layout import STANDARD
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.results.fit import Fit, FittedLog, FittedParameter, Omission
from nmpc_orc.results.records import plain
from nmpc_orc.results.signals import shown
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.rig_log import opened, read_log_or_points
from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.scenarios.turbine_table import is_turbine_table, read_turbine_table
from nmpc_orc.studies.open_loop import log_options_for, plant_definitions
from nmpc_orc.studies.session import Session, open_study
from nmpc_orc.studies.setup.options import Options
from nmpc_orc.studies.setup.overrides import apply_overrides
from nmpc_orc.support.digests import digest
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.files import write_atomically

_ROLES = {"fit": False, "check": True}


def fit(
    sources: Sequence[Any],
    checks: Sequence[Any],
    free: Sequence[str],
    columns: Mapping[str, str],
    units: Mapping[str, str],
    options: Options,
) -> Study:
    if not sources:
        raise InputError("A fit needs at least one log.")
    [plant], count = plant_definitions(options).plants, len(sources)
    tables = [
        (*opened(one, reading := log_options_for(one, options)), reading) for one in (*sources, *checks)
    ]
    kinds = {is_turbine_table(table, columns): origin for origin, table, _ in tables}
    if len(kinds) > 1:
        raise InputError(
            f"{kinds[True]} is a turbine's table, and {kinds[False]} is not. Fit them one after the other."
        )
    problem: TurbineFit | LogFit
    if True in kinds:
        read: list[Any] = [read_turbine_table(*one, columns, units) for one in tables]
        problem, notes = TurbineFit(plant, read[:count], read[count:], free), [one.notes for one in read]
    else:
        model = Model.of(plant)
        read = [
            read_log_or_points(origin, table, model.layout, reading, columns, units)
            for origin, table, reading in tables
        ]
        problem = LogFit(model, read[:count], read[count:], free)
        notes = [one.scenario.notes + (one.scenario.cooling_notes if plant.cooling else ()) for one in read]
    names = [Path(origin).name for origin, _, _ in tables]
    request = {
        "logs": names[:count],
        "check": names[count:],
        "free": free,
        "log_options": options.log_options,
    }
    settings = plain({"plant": plant, "scenarios": {}, "request": request | {"data_digest": digest(read)}})
    named_notes = [f"{name}: {note}" for name, own in zip(names, notes, strict=True) for note in own]
    with open_study("fit", Path(names[0]).stem, settings, options, named_notes) as session:
        iterations = itertools.count(1)

        def on_iteration() -> None:
            done = next(iterations)
            session.progress.advance(0, f"iteration {done}", min(done / MOST_ITERATIONS, 1))

        session.progress.expect(1)
        outcome = problem.run(on_iteration)
        session.progress.finish(0, f"fit, in {next(iterations) - 1} iterations")
        session.study.fit = _recorded(session, outcome, options, tables[0][2].start_s or 0.0)
    return session.study


def _recorded(session: Session, outcome: FitOutcome, options: Options, start_s: float) -> Fit:
    file_name, plant = _save_plant(session, outcome, options)
    logs = [
        _save_log(session, one, number, start_s * one.is_series)
        for number, one in enumerate(outcome.comparisons)
    ]
    misfits = findings.misfits(outcome, plant)
    session.note(*outcome.notes, *_notes(outcome, start_s), *_unusable(plant))
    errors, start_errors = (
        plain({role: outcome.rms(is_check, when) for role, is_check in _ROLES.items()})
        for when in ("after", "before")
    )
    return Fit(
        {key: FittedParameter(*one, outcome.starts[key]) for key, one in outcome.estimates.items()},
        errors,
        start_errors,
        not misfits,
        misfits,
        list(findings.advice(outcome)),
        outcome.converged,
        file_name,
        logs,
        *([shown(STANDARD, signal) for signal in signals] for signals in (outcome.sensors, outcome.given)),
    )


def _save_plant(session: Session, outcome: FitOutcome, options: Options) -> tuple[str, Plant]:
    data = ", ".join(Path(one.origin).name for one in outcome.of(is_check=False))
    changes: dict[str, Any] = apply_overrides(options.overrides or {}, []).plant
    start = load_plant(reference := options.plant or DEFAULT_PLANT, changes)
    for key, one in outcome.estimates.items():
        remark = "" if one.identifiable else "; not determined, so near its start"
        note = f"to {data}; 95 % from {one.low:.4g} to {one.high:.4g}{remark}"
        changes[key] = {
            "value": float(f"{one.value:.6g}"),
            "unit": unit_of(key),
            "origin": "fitted",
            "note": note,
        }
    changes |= {
        "name": f"{start.name.removesuffix('-fitted')}-fitted",
        "description": f"{start.name}, fitted to {data}",
    }
    path = session.study.folder / session.file_name("fitted", ".toml")
    write_atomically(path, plant_text(reference, changes).encode(errors="replace"))
    return path.name, load_plant(path)


def _save_log(session: Session, compared: LogComparison, number: int, start_s: float) -> FittedLog:
    """Each column has values in the rows of its own samples."""
    parts: list[dict[str, np.ndarray]] = []
    for stretch, piece in enumerate(compared.pieces, start=1):
        series = dict(piece.given)
        for name, one in piece.sensors.items():
            series |= {
                f"measured_{name}": one[:2],
                f"start_{name}": (one.places, one.before),
                name: (one.places, one.after),
            }
        places = np.unique(np.concatenate([own for own, _ in series.values()]))
        parts.append({"time_s": start_s + places, "stretch": np.full(len(places), stretch)})
        for name, (own, values) in series.items():
            parts[-1][name] = np.full(len(places), np.nan)
            parts[-1][name][np.searchsorted(places, own)] = values
    columns = {
        name: np.concatenate([part.get(name, part["time_s"] * np.nan) for part in parts])
        for name in dict.fromkeys(name for part in parts for name in part)
    }
    name = Path(compared.origin).name
    file_name = session.file_name(
        f"{'check' if compared.is_check else 'fit'}-{number + 1}-{Path(name).stem}", ".csv"
    )
    write_atomically(session.study.folder / file_name, Trajectory(columns).to_csv())
    left_out = [Omission(start_s + one.start, start_s + one.end, one.reason) for one in compared.left_out]
    return FittedLog(name, compared.is_check, compared.is_series, left_out, file_name)


def _notes(outcome: FitOutcome, start_s: float) -> Iterator[str]:
    for one in outcome.comparisons:
        name = Path(one.origin).name
        if (place := one.trips_before) is not None:
            where = f"from {start_s + place:g} s" if one.is_series else f"in row {place:g}"
            yield f"{name}: the starting plant would leave the nominal mode {where}. Its curve is held just inside."
        for sensor in outcome.sensors:
            count = sum(
                len(piece.sensors[sensor.name].places) for piece in one.pieces if sensor.name in piece.sensors
            )
            if outliers := count - sum(map(len, one.errors(sensor.name, "after"))):
                yield f"{name}: outliers of {sensor.name} count neither in the fit nor in its errors: {outliers}."


def _unusable(plant: Plant) -> Iterator[str]:
    """A turbine's table says nothing of the rest of the plant."""
    try:
        Model.of(plant)
    except InputError as error:
        yield f"The fitted plant cannot be run yet. {error}"
    limits, speed_rpm = plant.limits, plant.turbine.design_speed_rpm
    if not limits.min_turbine_speed_rpm / 1.5 < speed_rpm < 1.5 * limits.max_turbine_speed_rpm:
        yield f"The turbine's design speed, {speed_rpm:.0f} rpm, is far outside the plant's [limits]. Change those."
