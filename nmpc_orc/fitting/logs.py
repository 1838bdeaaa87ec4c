"""Fitting a whole plant to a rig's logs, and comparing it with each log before and after the fit."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from nmpc_orc.fitting.comparison import FitOutcome, LogComparison, SensorComparison, StretchComparison
from nmpc_orc.fitting.machine_kind import other_machine_notes_on_log
from nmpc_orc.fitting.parameters import free_parameters
from nmpc_orc.fitting.physics import PhysicsFinding, Severity, physical_findings
from nmpc_orc.fitting.prediction import Prediction
from nmpc_orc.fitting.stretches import STRETCH_TUNING, LeftOut, Stretch, nominal_stretches
from nmpc_orc.fitting.threads import open_threads
from nmpc_orc.fitting.whole_plant import fit_plant, replay
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import names_of
from nmpc_orc.scenarios.rig_log import RigLog
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term, term

MAX_STRETCHES = 60
"""The most stretches in one fit. Each adds its initial state to the unknowns."""
MAX_FITTED_S = 4 * 3600
"""The longest total duration of those stretches."""
MAX_POINTS = 500
"""The most steady points in one file."""
_LEAST_SAMPLES = 10
"""A sensor with fewer samples in the fitted stretches makes no parameter known."""

_TOLERANCES = {
    "pressure_Pa": 0.03,
    "turbine_power_W": 0.04,
    "outlet_temperature_K": 7.0,
    "exhaust_outlet_temperature_K": 10.0,
}
"""The acceptable RMS errors, in K or relative. They are about twice what remains on rigs that the model suits."""
_OTHER_TOLERANCE_K = 3.0
"""The acceptable RMS error of any other temperature."""
_OTHER_RELATIVE_TOLERANCE = 0.05
"""The acceptable RMS error of any other sensor."""


class LogFit:
    """A fit of the `named` parameters, or of the default ones, to `logs`. The `checks` are only predicted.

    The constructor raises every error about the input, so `run` starts only on data that it can use.
    """

    def __init__(
        self,
        model: Model,
        logs: Sequence[RigLog],
        checks: Sequence[RigLog],
        named: Sequence[str],
        jobs: int = 1,
    ) -> None:
        """Check the logs, cut them into stretches, and choose the parameters. `jobs` is the number of threads."""
        self._jobs = jobs
        self._model = model
        self._logs = [*logs, *checks]
        self._fitted_count = len(logs)
        self.findings = [physical_findings(model, log) for log in self._logs]
        """For each log, what in it is at odds with physics, though not so much that it was refused."""
        self._cuts = [
            _usable_stretches(model, log, found) for log, found in zip(self._logs, self.findings, strict=True)
        ]
        self._stretches = [stretch for stretches, _ in self._cuts[: len(logs)] for stretch in stretches]
        measured = {name for stretch in self._stretches for name in stretch.samples}
        well_measured = _well_measured(self._stretches)
        self._free = [
            parameter._replace(lacking=tuple(parameter.prior.lacking(well_measured)))
            for parameter in free_parameters(model.plant, named, measured)
        ]
        durations_s = [np.ptp(stretch.edges_s) for stretch in self._stretches if not stretch.is_steady]
        if len(durations_s) > MAX_STRETCHES or sum(durations_s) > MAX_FITTED_S:
            raise InputError(
                f"A fit takes up to {MAX_FITTED_S / 3600:g} h of logs in {MAX_STRETCHES} stretches. "
                f"Choose a part with {log_term('start_s')} and {log_term('end_s')}."
            )

    def run(self, on_iteration: Callable[[], None]) -> FitOutcome:
        """Fit the plant, and compare the starting and the fitted plant with every log."""
        with open_threads(self._jobs) as threads:
            fit = fit_plant(self._model, self._stretches, self._free, on_iteration, threads)
        predictions = dict(zip(self._stretches, fit.predictions, strict=True))
        layout = self._model.layout
        default_tolerances = {
            signal.name: _OTHER_TOLERANCE_K if signal.unit == "K" else _OTHER_RELATIVE_TOLERANCE
            for signal in layout.measured
        }
        return FitOutcome(
            estimates=fit.estimates,
            starts={parameter.key: parameter.start for parameter in self._free},
            converged=fit.converged,
            comparisons=[self._compare(index, fit.model, predictions) for index in range(len(self._logs))],
            sensors=layout.measured,
            given=[*layout.inputs, *layout.disturbances],
            tolerances=default_tolerances | _TOLERANCES,
            notes=list(
                dict.fromkeys(
                    note
                    for log in self._logs[: self._fitted_count]
                    for note in other_machine_notes_on_log(self._model, log)
                )
            ),
        )

    def _compare(
        self, index: int, fitted: Model, predictions: Mapping[Stretch, Prediction | None]
    ) -> LogComparison:
        """Compare one log with both plants. A stretch that was fitted reuses the fit's own prediction."""
        log = self._logs[index]
        stretches, left_out = self._cuts[index]
        before = [replay(self._model, stretch) for stretch in stretches]
        after = [
            predictions[stretch] if stretch in predictions else replay(fitted, stretch)
            for stretch in stretches
        ]
        compared = [
            _compare_stretch(self._model, stretch, start_prediction, fitted_prediction)
            for stretch, start_prediction, fitted_prediction in zip(stretches, before, after, strict=True)
        ]
        return LogComparison(
            origin=log.origin,
            is_check=index >= self._fitted_count,
            is_series=not log.is_steady,
            stretches=[_join_points(compared)] if log.is_steady else compared,
            left_out=left_out,
            is_ordered=not log.is_steady,
            start_leaves_at=_first_departure(stretches, before),
            fitted_leaves_at=_first_departure(stretches, after),
            start_s=log.start_s,
        )


def _well_measured(stretches: Sequence[Stretch]) -> set[str]:
    """Return the sensors that have more than a few samples: enough in a time series, or in most steady points."""
    counts: Counter[str] = Counter()
    points: Counter[str] = Counter()
    for stretch in stretches:
        (points if stretch.is_steady else counts).update(
            {name: len(samples.values) for name, samples in stretch.samples.items()}
        )
    point_count = sum(stretch.is_steady for stretch in stretches)
    in_series = {name for name, count in counts.items() if count >= _LEAST_SAMPLES}
    return in_series | {
        name for name, count in points.items() if count >= min(point_count / 2, _LEAST_SAMPLES)
    }


def _usable_stretches(
    model: Model, log: RigLog, findings: Sequence[PhysicsFinding]
) -> tuple[list[Stretch], list[LeftOut]]:
    """Cut a log into stretches in the nominal mode. Raise an InputError if it has none, or contradicts physics."""
    if not log.measured:
        raise InputError(
            f"{log.origin}: it has none of the measurements {', '.join(names_of(model.layout.measured))}. "
            f"Name a column, as in {term(columns={'pressure_Pa': 'NAME'})}."
        )
    if log.is_steady and len(log.scenario.time_s) > MAX_POINTS:
        raise InputError(
            f"{log.origin}: it has over {MAX_POINTS} rows that were taken as steady points. If it is a log, "
            f"give {log_term('time')} or {log_term('sample_rate_Hz')}."
        )
    stretches, left_out = nominal_stretches(model, log)
    if not stretches:
        cause = (
            max(left_out, key=lambda part: part.end - part.start).reason if left_out else "it has no readings"
        )
        hints = other_machine_notes_on_log(model, log) or [
            *log.warnings,
            *(finding.text for finding in findings),
        ]
        if not log.is_steady and any(cause == outage.reason for outage in log.outages):
            hints.append(f"{log_term('max_gap_s')} sets the longest gap that is bridged.")
        what = "row" if log.is_steady else f"stretch of {STRETCH_TUNING.min_duration_s:g} s"
        raise InputError(
            f"{log.origin}: no {what} is in the nominal mode of plant '{model.plant.name}': mostly, {cause}. "
            + (" ".join(hints) or "Check the units, and the plant's fluid and limits.")
        )
    if contradictions := [finding.text for finding in findings if finding.severity is Severity.CONTRADICTION]:
        raise InputError(f"{log.origin}: {' '.join(contradictions)}")
    return stretches, left_out


def _compare_stretch(
    model: Model, stretch: Stretch, before: Prediction | None, after: Prediction | None
) -> StretchComparison:
    """Put a stretch's measurements beside both predictions. A prediction that failed becomes NaN."""
    sensors = {}
    for name, samples in stretch.samples.items():
        missing = samples.values * np.nan
        sensors[name] = SensorComparison(
            samples.time_s,
            samples.values,
            before.values[name] if before else missing,
            after.values[name] if after else missing,
        )
    abscissae = next(iter(stretch.samples.values())).time_s if stretch.is_steady else stretch.edges_s[:-1]
    rows = np.hstack([stretch.inputs, stretch.disturbances[:-1]])[: len(abscissae)]
    names = names_of([*model.layout.inputs, *model.layout.disturbances])
    return StretchComparison(
        sensors, {name: (abscissae, column) for name, column in zip(names, rows.T, strict=True)}
    )


def _join_points(points: Sequence[StretchComparison]) -> StretchComparison:
    """Concatenate the comparisons of steady points, which have one sample each."""
    sensors = {}
    for name in dict.fromkeys(name for point in points for name in point.sensors):
        parts = [point.sensors[name] for point in points if name in point.sensors]
        sensors[name] = SensorComparison(*map(np.concatenate, zip(*parts, strict=True)))
    given = {}
    for name in points[0].given:
        abscissae, values = zip(*(point.given[name] for point in points), strict=True)
        given[name] = np.concatenate(abscissae), np.concatenate(values)
    return StretchComparison(sensors, given)


def _first_departure(stretches: Sequence[Stretch], predictions: Sequence[Prediction | None]) -> float | None:
    """Return the first time or row at which the model leaves the nominal mode, or cannot be integrated."""
    for stretch, prediction in zip(stretches, predictions, strict=True):
        if prediction is None or prediction.barrier_time_s is not None:
            first_sample = float(next(iter(stretch.samples.values())).time_s[0])
            return first_sample if stretch.is_steady or prediction is None else prediction.barrier_time_s
    return None
