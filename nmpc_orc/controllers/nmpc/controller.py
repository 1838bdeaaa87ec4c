"""Receding-horizon control: what `msh`, `fsh`, `economic` and `robust` share."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Ge, Le

from nmpc_orc.controllers.feed_forward import feed_forward
from nmpc_orc.controllers.interface import Context, Controller, Observation
from nmpc_orc.controllers.nmpc.backend import Backend, Problem, Solver
from nmpc_orc.controllers.nmpc.horizon import Horizon, interval_lengths
from nmpc_orc.controllers.nmpc.margins import Margins
from nmpc_orc.controllers.pi import PiController, PiParameters
from nmpc_orc.optimal.problem.scaling import scaled_inputs
from nmpc_orc.optimal.problem.stage import Weights, interval_data
from nmpc_orc.plant.components.evaporator import LOW_PRESSURE, SUPERHEAT, TEMPERATURE
from nmpc_orc.plant.components.turbine import POWER
from nmpc_orc.plant.signals import Values
from nmpc_orc.support.definitions import Definition, NonNegative, Positive

MAX_HORIZON_S = 3600


@dataclass(frozen=True)
class NmpcParameters(Definition):
    """docs/controllers.md explains each."""

    horizon_s: Annotated[Positive, Le(MAX_HORIZON_S)] = 30.0
    solver: Solver = Solver.DO_MPC
    grid_growth: Annotated[float, Ge(1), Le(2)] = 1.0
    back_off_K: Annotated[NonNegative, Le(100)] = 1.5
    unrest_back_off_s: NonNegative = 7.0
    preview_back_off_K: Annotated[NonNegative, Le(100)] = 0.5
    temperature_back_off_K: Annotated[NonNegative, Le(100)] = 0.5
    uncertainty_back_off: NonNegative = 3.0
    move_weight: Positive = 0.3
    superheat_weight: NonNegative = 0.3
    bypass_weight: NonNegative = 0.0
    off_speed_weight: NonNegative = 0.0
    stored_heat_value: Annotated[NonNegative, Le(1)] = 0.0


_PRESSURE_BACK_OFF = 0.02
_POWER_BACK_OFF_PER_K = 0.003  # the exhaust that moves superheat by 1 K moves power by about this share
_NEAR_LIMIT = 1.25
"""A limit further above the turbine's present power than this does not constrain it."""


class Nmpc(Controller):
    """A policy supplies `policy_weights`. Whenever a solve fails, the PI acts for that sample."""

    def __init__(self, parameters: NmpcParameters) -> None:
        self.parameters = parameters
        self._fallback = PiController(PiParameters())
        self._backend: Backend | None = None

    def reset(self, context: Context) -> None:
        if self._backend is None or context is not self.context:
            lengths = interval_lengths(
                self.parameters.horizon_s, context.sample_time_s, self.parameters.grid_growth
            )
            self.horizon = Horizon(lengths)
            self.context = context
            self._speed_side = 15.0 if feed_forward(context.model).sheds_by_speeding_up else -15.0
            self._backend = self.make_backend()
            self._fallback.reset(context)
        self._backend.forget()
        self._last_failed = False
        self._margins: Margins | None = None

    def make_backend(self) -> Backend:
        if self.parameters.solver is Solver.RTI:
            from nmpc_orc.controllers.nmpc.rti_backend import RtiBackend

            return RtiBackend(self.context.model, self.horizon)
        from nmpc_orc.controllers.nmpc.dompc_backend import DoMpcBackend

        return DoMpcBackend(self.context.model, self.horizon)

    def policy_weights(self, shared: Weights, observation: Observation, limited: np.ndarray) -> Weights:
        """The stage's weights, given those that all policies share and the intervals that a power limit constrains."""
        raise NotImplementedError

    def step(self, observation: Observation) -> Values:
        assert self._backend is not None
        problem = self._problem(observation)
        scaled = self._backend.solve(problem) if all(np.isfinite(part).all() for part in problem) else None
        failed_before, self._last_failed = self._last_failed, scaled is None
        if scaled is None:
            self.solver_failures += 1
            if not failed_before:
                self._fallback.reset(self.context)
            return self._fallback.step(observation)
        low, high = self.context.model.input_bounds
        return observation.inputs._make((low + scaled.clip(0, 1) * (high - low)).tolist())

    def _problem(self, observation: Observation) -> Problem:
        model, horizon, forecast = observation.model, self.horizon, observation.forecast
        limits_W = forecast.lowest_limit_W(horizon.starts_s, horizon.ends_s)
        limited = limits_W < _NEAR_LIMIT * observation.turbine_power_W
        weights = self.policy_weights(self._shared_weights(observation, limited), observation, limited)
        data = interval_data(
            model.layout,
            horizon.lengths_s,
            horizon.exhaust(forecast),
            limits_W / model.power_scale_W,
            weights,
        )
        state = np.divide(observation.state, model.state_scale)
        return Problem(state, scaled_inputs(model, observation.inputs), data, model.parameters)

    def _shared_weights(self, observation: Observation, limited: np.ndarray) -> Weights:
        parameters, horizon, uncertainty = self.parameters, self.horizon, observation.uncertainty
        margins = self._margins = self._margins or Margins(self.context, observation)
        margins.update(observation)
        deviations = parameters.uncertainty_back_off
        # What the exhaust may do before the next sample is the only surprise that an exact forecast removes.
        is_exact = observation.forecast.is_exact
        surprise_K = 0.0 if is_exact else parameters.unrest_back_off_s * margins.unrest
        base_K = parameters.preview_back_off_K if is_exact else parameters.back_off_K
        back_off = np.minimum(
            base_K + surprise_K + deviations * uncertainty.superheat_K,
            margins.reachable_back_off_K(horizon.starts_s),
        )
        # The back-off from a limit that is not named here is its tolerance.
        limits = self.context.model.layout.path_limits
        known = {
            TEMPERATURE.slack: parameters.temperature_back_off_K + surprise_K / 2,
            POWER.slack: _POWER_BACK_OFF_PER_K * surprise_K,
            LOW_PRESSURE.slack: _PRESSURE_BACK_OFF,
        }
        back_offs = {
            one.slack: known.get(one.slack, one.tolerance) + deviations * getattr(uncertainty, one.spread)
            for one in limits
        }
        moves = dict.fromkeys(observation.inputs._fields, parameters.move_weight)
        # An estimate jitters, and the pump's inverse response is the least certain part of the model.
        moves["pump_flow_kg_s"] *= 20 if uncertainty.superheat_K else 1
        moves["turbine_speed_rpm"] /= 10
        return Weights(
            superheat_target_K=self.context.limits.min_superheat_K + back_off,
            bypass=parameters.bypass_weight,
            off_speed=parameters.off_speed_weight,
            speed_side=self._speed_side * limited,
            stored_heat=parameters.stored_heat_value * (horizon.ends_s == horizon.ends_s[-1]),
            violation=1.0,
            squared_violation=10.0,
            power_violation=np.where(margins.may_exceed_power_limit(horizon.ends_s), 0.25, 5.0),
            moves=moves,
            back_offs=back_offs | {SUPERHEAT.slack: back_off},
        )
