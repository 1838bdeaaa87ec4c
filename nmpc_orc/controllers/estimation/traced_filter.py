"""The Kalman filter with each of its methods as one traced call."""

import itertools

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import entries, vector
from nmpc_orc.codegen.tracing import Method, Running, traced
from nmpc_orc.controllers.estimation.augmented import disturbances
from nmpc_orc.controllers.estimation.ekf import ExtendedKalmanFilter
from nmpc_orc.controllers.estimation.readings import readings_type
from nmpc_orc.controllers.interface import Context, Estimate
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Values


class TracedFilter:
    def __init__(self, context: Context) -> None:
        self._filter, layout = ExtendedKalmanFilter(context), context.model.layout
        readings, inputs = readings_type(layout), len(layout.inputs)

        def split(given: ca.SX) -> tuple[Values, ca.SX]:
            return readings(*entries(given[:-inputs])), given[-inputs:]

        def update(one: ExtendedKalmanFilter, given: ca.SX) -> ca.SX:
            one.failures = 0.0
            one.update(*split(given))
            return one.failures

        def estimate(one: ExtendedKalmanFilter, pending: ca.SX) -> ca.SX:
            state, model, superheat_K, uncertainty = one.estimate(pending if pending.numel() else None)
            return vector([*state, *map(model.size, disturbances(layout)), superheat_K, *uncertainty])

        size = len(readings._fields) + inputs
        methods = {
            "start": Method(size, lambda one, given: one.start(*split(given))),
            "update": Method(size, update),
            "now": Method(0, estimate),
            "ahead": Method(inputs, estimate),
        }
        self._running, self.failures = Running(traced(self._filter, methods, context.model.template.key)), 0.0
        self._corrected: tuple[list[float], Model] = [], context.model
        ends = itertools.accumulate(
            [len(layout.states), len(disturbances(layout)), 1, len(layout.Uncertainty._fields)], initial=0
        )
        self._parts = tuple(itertools.starmap(slice, itertools.pairwise(ends)))

    def start(self, readings: Values, inputs: np.ndarray) -> None:
        self._running.start([*readings, *inputs])

    def update(self, readings: Values, command: np.ndarray) -> None:
        self.failures += self._running("update", [*readings, *command])[0]

    def estimate(self, pending: np.ndarray | None = None) -> Estimate:
        numbers = (self._running("now", ()) if pending is None else self._running("ahead", pending)).tolist()
        state, values, [superheat_K], uncertainty = (numbers[part] for part in self._parts)
        model = self._filter.context.model
        if values != self._corrected[0]:
            self._corrected = (
                values,
                model.with_values(dict(zip(disturbances(model.layout), values, strict=True))),
            )
        return Estimate(
            model.layout.State(*state),
            self._corrected[1],
            superheat_K,
            model.layout.Uncertainty(*uncertainty),
        )
