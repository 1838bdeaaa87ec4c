"""The steady optimum in real time: an NMPC's own stage, with the plant sped up so that it ends at rest."""

import math
from typing import NamedTuple

import numpy as np

from nmpc_orc.codegen.algebra import entries, vector, where
from nmpc_orc.codegen.tracing import when
from nmpc_orc.controllers.interface import Observation
from nmpc_orc.controllers.nmpc.backend import Problem
from nmpc_orc.controllers.nmpc.horizon import DEGREE, Horizon
from nmpc_orc.controllers.nmpc.rti.backend import RtiBackend
from nmpc_orc.optimal.problem.scaling import physical_inputs
from nmpc_orc.optimal.problem.stage import Weights, interval_data
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.components.evaporator import SUPERHEAT, TEMPERATURE
from nmpc_orc.plant.components.turbine import POWER
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Exhaust, Values

_PACE = 1e5
# From far away, Newton's method does not find a steady state. So it follows the plant there, over ever longer times.
_SLOWER_PACES = (3.0, 10.0, 30.0, 150.0)
_HELD_SUPERHEAT = 3.0  # a weight that leaves a few hundredths of a kelvin
_LEAST_FLOW = 0.5  # the pump's cost, which must stay below the power that its flow earns


class Point(NamedTuple):
    """Scaled."""

    state: np.ndarray
    inputs: np.ndarray

    def outputs(self, now: Observation, exhaust: Exhaust) -> Values:
        model = now.model
        state = entries(self.state * vector(model.state_scale))
        return model.evaluate(state, physical_inputs(model, self.inputs), exhaust, now.surroundings).outputs


class SetPoints:
    def __init__(self, model: Model, actuators: Actuators, holds_superheat: bool) -> None:
        self._horizon, self._holds_superheat = Horizon(np.array([2.0]), actuators), holds_superheat
        self._backend = RtiBackend(model, self._horizon)

    def forget(self) -> None:
        self._backend.forget()

    def solve(
        self, now: Observation, exhaust: Exhaust, superheat_K: float, power_W: float | None, near: Point
    ) -> Point:
        """That of the most net power, or of the least pump flow that gives this power. NaN on failure.

        It starts from the last solution, and then from `near`.
        """
        model, layout = now.model, now.model.layout
        margin_K = superheat_K - model.plant.limits.min_superheat_K
        back_offs = dict.fromkeys((SUPERHEAT.slack, TEMPERATURE.slack), margin_K)
        weights = Weights(
            superheat=_HELD_SUPERHEAT * self._holds_superheat,
            superheat_target_K=superheat_K,
            pump_flow=0.0 if power_W is None else _LEAST_FLOW,
            back_offs=back_offs,
            reaches=dict.fromkeys(layout.Inputs._fields, 2.0),
        )
        limits = [
            power_W / model.power_scale_W if kind is POWER and power_W is not None else math.inf
            for kind in layout.timed_limits
        ]
        felt = [one + np.zeros((1, DEGREE)) for one in layout.felt(exhaust, now.surroundings)]

        def at_pace(pace: float) -> np.ndarray:
            data = interval_data(layout, self._horizon.lengths_s, felt, limits, weights._replace(pace=pace))
            inputs, is_found = self._backend.solve(Problem(*near, data, model.parameters))
            return where(is_found, inputs, math.nan)

        def gradually() -> np.ndarray:
            self._backend.forget()
            return [at_pace(pace) for pace in (*_SLOWER_PACES, _PACE)][-1]

        direct = at_pace(_PACE)
        inputs = when(1 - (direct[0] < math.inf), self._backend, gradually, direct)
        return Point(self._backend.plan.points[0, -len(now.state) :].T, inputs)
