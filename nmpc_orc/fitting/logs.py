"""From a rig's logs to a fitted plant, compared with each of them."""

from collections.abc import Callable, Sequence

import numpy as np

from nmpc_orc.fitting.comparison import FitOutcome, LogComparison, SensorComparison, StretchComparison
from nmpc_orc.fitting.parameters import free_parameters
from nmpc_orc.fitting.prediction import Prediction
from nmpc_orc.fitting.stretches import SHORTEST_S, LeftOut, Stretch, nominal_stretches
from nmpc_orc.fitting.whole_plant import fit_plant, replayed
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import names_of
from nmpc_orc.scenarios.rig_log import RigLog
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term, term

MAX_STRETCHES, MAX_POINTS, MAX_FITTED_S = 60, 500, 4 * 3600
# About twice the error that is left on rigs which the model suits.
_TOLERANCES = {
    "pressure_Pa": 0.03,
    "turbine_power_W": 0.04,
    "outlet_temperature_K": 7.0,
    "exhaust_outlet_temperature_K": 10.0,
}
_OTHER_TOLERANCE_K, _OTHER_TOLERANCE = 3.0, 0.05


class LogFit:
    """All that can be refused is refused on construction."""

    def __init__(
        self, model: Model, logs: Sequence[RigLog], checks: Sequence[RigLog], named: Sequence[str]
    ) -> None:
        self._model, self._logs, self._count = model, [*logs, *checks], len(logs)
        self._cuts = [_cut(model, log) for log in self._logs]
        self._stretches = [stretch for stretches, _ in self._cuts[: len(logs)] for stretch in stretches]
        self._free = free_parameters(
            model.plant, named, {name for one in self._stretches for name in one.samples}
        )
        series = [one for one in self._stretches if not one.is_steady]
        if len(series) > MAX_STRETCHES or sum(np.ptp(one.edges_s) for one in series) > MAX_FITTED_S:
            raise InputError(
                f"A fit takes up to {MAX_FITTED_S / 3600:g} h of logs in {MAX_STRETCHES} stretches. "
                f"Choose a part with {log_term('start_s')} and {log_term('end_s')}."
            )

    def run(self, on_iteration: Callable[[], None]) -> FitOutcome:
        start, layout = self._model, self._model.layout
        found = fit_plant(start, self._stretches, self._free, on_iteration)
        fitted, comparisons = dict(zip(self._stretches, found.predictions, strict=True)), []
        for index, (log, (stretches, left_out)) in enumerate(zip(self._logs, self._cuts, strict=True)):
            before = [replayed(start, one) for one in stretches]
            after = [fitted[one] if one in fitted else replayed(found.model, one) for one in stretches]
            pieces = [_piece(start, *each) for each in zip(stretches, before, after, strict=True)]
            trips = (_first_trip(stretches, predictions) for predictions in (before, after))
            joined = [_joined(pieces)] if log.is_steady else pieces
            comparisons.append(
                LogComparison(
                    log.origin,
                    index >= self._count,
                    not log.is_steady,
                    joined,
                    left_out,
                    not log.is_steady,
                    *trips,
                )
            )
        others = {
            one.name: _OTHER_TOLERANCE_K if one.unit == "K" else _OTHER_TOLERANCE for one in layout.measured
        }
        starts, given = {one.key: one.start for one in self._free}, [*layout.inputs, *layout.disturbances]
        return FitOutcome(
            found.estimates,
            starts,
            found.converged,
            comparisons,
            layout.measured,
            given,
            others | _TOLERANCES,
            [],
        )


def _cut(model: Model, log: RigLog) -> tuple[list[Stretch], list[LeftOut]]:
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
            max(left_out, key=lambda one: one.end - one.start).reason if left_out else "it has no readings"
        )
        what = "row" if log.is_steady else f"stretch of {SHORTEST_S:g} s"
        raise InputError(
            f"{log.origin}: no {what} is in the nominal mode of plant '{model.plant.name}': mostly, {cause}. "
            "Check the units, and the plant's fluid and limits."
        )
    return stretches, left_out


def _piece(model: Model, stretch: Stretch, *predictions: Prediction | None) -> StretchComparison:
    sensors = {
        name: SensorComparison(
            samples.time_s,
            samples.values,
            *(one.values[name] if one else samples.values * np.nan for one in predictions),
        )
        for name, samples in stretch.samples.items()
    }
    places = next(iter(stretch.samples.values())).time_s if stretch.is_steady else stretch.edges_s[:-1]
    rows = np.hstack([stretch.inputs, stretch.disturbances[:-1]])[: len(places)]
    names = names_of([*model.layout.inputs, *model.layout.disturbances])
    return StretchComparison(
        sensors, {name: (places, column) for name, column in zip(names, rows.T, strict=True)}
    )


def _joined(points: Sequence[StretchComparison]) -> StretchComparison:
    def columns(parts: list[tuple]) -> list[np.ndarray]:
        return list(map(np.concatenate, zip(*parts, strict=True)))

    names = dict.fromkeys(name for one in points for name in one.sensors)
    sensors = {
        name: SensorComparison(*columns([one.sensors[name] for one in points if name in one.sensors]))
        for name in names
    }
    given = {name: columns([one.given[name] for one in points]) for name in points[0].given}
    return StretchComparison(sensors, {name: (places, values) for name, (places, values) in given.items()})


def _first_trip(stretches: Sequence[Stretch], predictions: Sequence[Prediction | None]) -> float | None:
    for stretch, prediction in zip(stretches, predictions, strict=True):
        if prediction is None or prediction.guarded_s is not None:
            first = float(next(iter(stretch.samples.values())).time_s[0])
            return first if stretch.is_steady or prediction is None else prediction.guarded_s
    return None
