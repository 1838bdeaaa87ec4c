"""The sensor monitor and its Kalman filter with each method traced into one CasADi call, for speed."""

import itertools

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import entries, vector
from nmpc_orc.codegen.tracing import Method, Running, traced
from nmpc_orc.controllers.estimation.augmented import estimated_keys
from nmpc_orc.controllers.estimation.monitor import SensorMonitor
from nmpc_orc.controllers.estimation.readings import readings_type
from nmpc_orc.controllers.interface import Context, Estimate
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.signals import Values


class TracedMonitor:
    """A stand-in for a `SensorMonitor` around the extended Kalman filter, with the same methods and results."""

    def __init__(self, context: Context) -> None:
        self._model, layout = context.model, context.model.layout
        self._running = Running(traced(SensorMonitor(context), _methods(layout), self._model.template.key))
        self.failures = 0.0
        # The corrected model is made anew only when the estimated parameters have changed.
        self._parameters: list[float] = []
        self._corrected = self._model
        sizes = len(layout.states), len(layout.estimated_parameters), 1, len(layout.Uncertainty._fields)
        ends = itertools.accumulate(sizes, initial=0)
        self._result_slices = tuple(itertools.starmap(slice, itertools.pairwise(ends)))

    def start(self, inputs: np.ndarray) -> None:
        self._running.start(inputs)
        self.is_estimating = 0.0

    def start_estimating(self, positions: np.ndarray) -> None:
        self.is_estimating = self._running("start_estimating", positions).item()

    def stop_estimating(self) -> None:
        if self.is_estimating:
            self.is_estimating = self._running("stop_estimating", ()).item()

    def update(self, raw: Values, command: np.ndarray) -> None:
        results = self._running("update", [*raw, *command]).tolist()
        failures, self.is_estimating, self.is_blind, self.rejected, *values = results
        self.failures += failures
        self.readings, self.accepted = raw._make(values[: len(raw)]), raw._make(values[len(raw) :])

    def estimate(self, pending: np.ndarray | None = None) -> Estimate:
        numbers = (self._running("now", ()) if pending is None else self._running("ahead", pending)).tolist()
        state, parameters, [superheat_K], uncertainty = (numbers[part] for part in self._result_slices)
        layout = self._model.layout
        if parameters != self._parameters:
            self._parameters = parameters
            self._corrected = self._model.with_values(
                dict(zip(estimated_keys(layout), parameters, strict=True))
            )
        return Estimate(layout.State(*state), self._corrected, superheat_K, layout.Uncertainty(*uncertainty))


def _methods(layout: Layout) -> dict[str, Method]:
    """Wrap the monitor's methods so that each takes one vector and returns one, as tracing requires."""
    readings, input_count = readings_type(layout), len(layout.inputs)

    def start_estimating(monitor: SensorMonitor, positions: ca.SX) -> float:
        monitor.start_estimating(positions)
        return monitor.is_estimating

    def stop_estimating(monitor: SensorMonitor, _: ca.SX) -> float:
        monitor.stop_estimating()
        return monitor.is_estimating

    def update(monitor: SensorMonitor, given: ca.SX) -> ca.SX:
        monitor.estimator.failures = 0.0
        monitor.update(readings(*entries(given[:-input_count])), given[-input_count:])
        counts = monitor.failures, monitor.is_estimating, monitor.is_blind, monitor.rejected
        return vector([*counts, *monitor.readings, *monitor.accepted])

    def estimate(monitor: SensorMonitor, pending: ca.SX) -> ca.SX:
        state, model, superheat_K, uncertainty = monitor.estimate(pending if pending.numel() else None)
        return vector([*state, *map(model.size, estimated_keys(layout)), superheat_K, *uncertainty])

    return {
        "start": Method(input_count, SensorMonitor.start),
        "start_estimating": Method(input_count, start_estimating),
        "stop_estimating": Method(0, stop_estimating),
        "update": Method(len(readings._fields) + input_count, update),
        "now": Method(0, estimate),
        "ahead": Method(input_count, estimate),
    }
