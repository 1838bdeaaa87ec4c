"""Steady-state target optimisation in real time, for the tracking policies.

It solves the NMPC's own problem over one interval, with the dynamics scaled in time: dx/dt = a f(x, u, d). For a large
factor a, the interval ends where f(x, u, d) = 0, so its end is the best steady state. Newton's method does not find
that state from far away. After a failure, a homotopy in a therefore follows the plant there over ever longer times.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nmpc_orc.codegen.algebra import entries, vector, where
from nmpc_orc.codegen.tracing import when
from nmpc_orc.controllers.interface import Observation
from nmpc_orc.controllers.nmpc.backend import HorizonProblem
from nmpc_orc.controllers.nmpc.horizon import DEGREE, UNLIMITED_MOVE, Horizon
from nmpc_orc.controllers.nmpc.rti.backend import RtiBackend
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.optimal.problem.scaling import physical_inputs
from nmpc_orc.optimal.problem.stage import Weights, interval_data
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.components.evaporator import SUPERHEAT, TEMPERATURE
from nmpc_orc.plant.components.machine import POWER, SPEED
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Exhaust, Values


@dataclass(frozen=True)
class SetPointTuning(TuningConstants):
    """The constants of the target optimisation."""

    interval_s: float = 2.0
    """The length of the one interval. Only its product with a matters to the dynamics."""
    steady_time_scale: float = 1e5
    """The factor a. It makes the interval far longer than the plant's slowest time constant."""
    homotopy_time_scales: tuple[float, ...] = (3.0, 10.0, 30.0, 150.0)
    """The factors that the homotopy passes through before that. They are empirical."""
    superheat_weight: float = 3.0
    """The weight on the superheat's error where it is to be minimal. It leaves a few hundredths of a kelvin."""
    given_speed_weight: float = 30.0
    """The weight on the distance from a given speed. It leaves about a thousandth of the speed's range."""
    pump_weight: float = 0.5
    """The cost of the pump's flow under a limit. It must stay below the worth of the power that the flow produces."""


TUNING = SetPointTuning()


class OperatingPoint(NamedTuple):
    """An operating point, with its state and its inputs scaled."""

    state: np.ndarray
    inputs: np.ndarray

    def outputs(self, now: Observation, exhaust: Exhaust) -> Values:
        model = now.model
        state = entries(self.state * vector(model.state_scale))
        return model.evaluate(state, physical_inputs(model, self.inputs), exhaust, now.surroundings).outputs


class SetPoints:
    """Follows one steady optimum from sample to sample. It can be traced."""

    def __init__(self, model: Model, actuators: Actuators, holds_superheat: bool) -> None:
        self._tuning = TUNING
        self._holds_superheat = holds_superheat
        self._horizon = Horizon(np.array([TUNING.interval_s]), actuators)
        self._backend = RtiBackend(model, self._horizon)

    def forget(self) -> None:
        """Drop the warm start."""
        self._backend.forget()

    def solve(
        self,
        now: Observation,
        exhaust: Exhaust,
        superheat_K: float,
        power_W: float | None,
        guess: OperatingPoint,
        speed: float | None = None,
    ) -> OperatingPoint:
        """Return the steady state with the most net power, or that with the least pump flow that gives `power_W`.

        The solver starts from its last solution, and then from the guess. If both fail, the inputs are NaN. `speed`
        is a scaled speed to keep to. It is given where the flow follows the speed, since that optimum is too flat for
        a Gauss-Newton method.
        """
        tuning, model, layout = self._tuning, now.model, now.model.layout
        back_off_K = superheat_K - model.plant.limits.min_superheat_K
        weights = Weights(
            superheat=tuning.superheat_weight * self._holds_superheat,
            superheat_target_K=superheat_K,
            pump_flow=0.0 if power_W is None else tuning.pump_weight,
            back_offs=dict.fromkeys((SUPERHEAT.slack, TEMPERATURE.slack), back_off_K),
            tracking={} if speed is None else {SPEED.name: tuning.given_speed_weight},
            targets={} if speed is None else {SPEED.name: speed},
            max_moves=dict.fromkeys(layout.Inputs._fields, UNLIMITED_MOVE),
        )
        limits = [
            power_W / model.power_scale_W if limit == POWER and power_W is not None else math.inf
            for limit in layout.timed_limits
        ]
        disturbances = [
            value + np.zeros((1, DEGREE)) for value in layout.disturbance_values(exhaust, now.surroundings)
        ]

        def solve_at(time_scale: float) -> np.ndarray:
            scaled = weights._replace(time_scale=time_scale)
            data = interval_data(layout, self._horizon.lengths_s, disturbances, limits, scaled)
            inputs, is_found = self._backend.solve(HorizonProblem(*guess, data, model.parameters))
            return where(is_found, inputs, math.nan)

        def solve_by_homotopy() -> np.ndarray:
            self._backend.forget()
            for time_scale in tuning.homotopy_time_scales:
                solve_at(time_scale)
            return solve_at(tuning.steady_time_scale)

        direct = solve_at(tuning.steady_time_scale)
        has_failed = 1 - (direct[0] < math.inf)
        inputs = when(has_failed, self._backend, solve_by_homotopy, direct)
        return OperatingPoint(self._backend.prediction.points[0, -len(now.state) :].T, inputs)
