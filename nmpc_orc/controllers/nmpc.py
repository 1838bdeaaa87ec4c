"""Receding-horizon control: what `msh`, `fsh`, `economic` and `robust` share."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Ge, Le

from nmpc_orc.controllers.backend import Backend, Problem, Solver
from nmpc_orc.controllers.feed_forward import feed_forward
from nmpc_orc.controllers.horizon import Horizon, interval_lengths
from nmpc_orc.controllers.interface import Context, Controller, Observation
from nmpc_orc.controllers.margins import Margins
from nmpc_orc.controllers.pi import PiController, PiSettings
from nmpc_orc.optimal.scaling import scaled_inputs
from nmpc_orc.optimal.stage import Weights, interval_data
from nmpc_orc.plant.variables import Inputs
from nmpc_orc.support.definitions import Definition, NonNegative, Positive

MAX_HORIZON_S = 3600


@dataclass(frozen=True)
class NmpcSettings(Definition):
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

    def __init__(self, settings: NmpcSettings) -> None:
        self.settings = settings
        self._fallback = PiController(PiSettings())
        self._backend: Backend | None = None

    def reset(self, context: Context) -> None:
        if self._backend is None or context is not self.context:
            lengths = interval_lengths(
                self.settings.horizon_s, context.sample_time_s, self.settings.grid_growth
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
        if self.settings.solver is Solver.RTI:
            from nmpc_orc.controllers.rti_backend import RtiBackend

            return RtiBackend(self.context.model, self.horizon)
        from nmpc_orc.controllers.dompc_backend import DoMpcBackend

        return DoMpcBackend(self.context.model, self.horizon)

    def policy_weights(self, shared: Weights, observation: Observation, limited: np.ndarray) -> Weights:
        """The stage's weights, given those that all policies share and the intervals that a power limit constrains."""
        raise NotImplementedError

    def step(self, observation: Observation) -> Inputs:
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
        return Inputs(*(low + scaled.clip(0, 1) * (high - low)).tolist())

    def _problem(self, observation: Observation) -> Problem:
        model, horizon, forecast = observation.model, self.horizon, observation.forecast
        limits_W = forecast.lowest_limit_W(horizon.starts_s, horizon.ends_s)
        limited = limits_W < _NEAR_LIMIT * observation.turbine_power_W
        weights = self.policy_weights(self._shared_weights(observation, limited), observation, limited)
        data = interval_data(
            horizon.lengths_s, horizon.exhaust(forecast), limits_W / model.power_scale_W, weights
        )
        state = np.divide(observation.state, model.state_scale)
        return Problem(state, scaled_inputs(model, observation.inputs), data, model.parameters)

    def _shared_weights(self, observation: Observation, limited: np.ndarray) -> Weights:
        settings, horizon, uncertainty = self.settings, self.horizon, observation.uncertainty
        margins = self._margins = self._margins or Margins(self.context, observation)
        margins.update(observation)
        deviations = settings.uncertainty_back_off
        # What the exhaust may do before the next sample is the only surprise that an exact forecast removes.
        is_exact = observation.forecast.is_exact
        surprise_K = 0.0 if is_exact else settings.unrest_back_off_s * margins.unrest
        base_K = settings.preview_back_off_K if is_exact else settings.back_off_K
        back_off = np.minimum(
            base_K + surprise_K + deviations * uncertainty.superheat_K,
            margins.reachable_back_off_K(horizon.starts_s),
        )
        return Weights(
            superheat_target_K=self.context.limits.min_superheat_K + back_off,
            bypass=settings.bypass_weight,
            off_speed=settings.off_speed_weight,
            speed_side=self._speed_side * limited,
            # An estimate jitters, and the pump's inverse response is the least certain part of the model.
            pump_moves=settings.move_weight * (20 if uncertainty.superheat_K else 1),
            speed_moves=settings.move_weight / 10,
            valve_moves=settings.move_weight,
            stored_heat=settings.stored_heat_value * (horizon.ends_s == horizon.ends_s[-1]),
            violation=1.0,
            squared_violation=10.0,
            power_violation=np.where(margins.may_exceed_power_limit(horizon.ends_s), 0.25, 5.0),
            superheat_back_off_K=back_off,
            temperature_back_off_K=settings.temperature_back_off_K
            + surprise_K / 2
            + deviations * uncertainty.outlet_temperature_K,
            power_back_off=_POWER_BACK_OFF_PER_K * surprise_K + deviations * uncertainty.relative_power,
            pressure_back_off=_PRESSURE_BACK_OFF + deviations * uncertainty.relative_pressure,
        )
