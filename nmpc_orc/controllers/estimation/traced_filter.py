"""The extended Kalman filter with each method traced into one CasADi call, which is faster than running its Python."""

import itertools

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import entries, vector
from nmpc_orc.codegen.tracing import Method, Running, traced
from nmpc_orc.controllers.estimation.augmented import estimated_keys
from nmpc_orc.controllers.estimation.ekf import ExtendedKalmanFilter
from nmpc_orc.controllers.estimation.readings import readings_type
from nmpc_orc.controllers.interface import Context, Estimate
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.signals import Values


class TracedFilter:
    """A stand-in for `ExtendedKalmanFilter`, with the same `start`, `update`, `estimate` and `failures`."""

    def __init__(self, context: Context) -> None:
        self._model, layout = context.model, context.model.layout
        self._running = Running(
            traced(ExtendedKalmanFilter(context), _methods(layout), self._model.template.key)
        )
        self.failures = 0.0
        # The corrected model is made anew only when the estimated parameters have changed.
        self._parameters: list[float] = []
        self._corrected = self._model
        sizes = len(layout.states), len(layout.estimated_parameters), 1, len(layout.Uncertainty._fields)
        ends = itertools.accumulate(sizes, initial=0)
        self._result_slices = tuple(itertools.starmap(slice, itertools.pairwise(ends)))

    def start(self, readings: Values, inputs: np.ndarray) -> None:
        self._running.start([*readings, *inputs])

    def update(self, readings: Values, command: np.ndarray) -> None:
        self.failures += self._running("update", [*readings, *command])[0]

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
    """Wrap the filter's methods so that each takes one vector and returns one, as tracing requires."""
    readings, input_count = readings_type(layout), len(layout.inputs)

    def readings_and_inputs(given: ca.SX) -> tuple[Values, ca.SX]:
        return readings(*entries(given[:-input_count])), given[-input_count:]

    def start(ekf: ExtendedKalmanFilter, given: ca.SX) -> None:
        ekf.start(*readings_and_inputs(given))

    def update(ekf: ExtendedKalmanFilter, given: ca.SX) -> ca.SX:
        ekf.failures = 0.0
        ekf.update(*readings_and_inputs(given))
        return ekf.failures

    def estimate(ekf: ExtendedKalmanFilter, pending: ca.SX) -> ca.SX:
        state, model, superheat_K, uncertainty = ekf.estimate(pending if pending.numel() else None)
        return vector([*state, *map(model.size, estimated_keys(layout)), superheat_K, *uncertainty])

    size = len(readings._fields) + input_count
    return {
        "start": Method(size, start),
        "update": Method(size, update),
        "now": Method(0, estimate),
        "ahead": Method(input_count, estimate),
    }
