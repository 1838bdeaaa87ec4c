"""Receding-horizon control: what every NMPC policy shares."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from nmpc_orc.codegen.algebra import clip, maximum, minimum, vector, where
from nmpc_orc.codegen.tracing import when
from nmpc_orc.controllers.cooling.economy import Economy
from nmpc_orc.controllers.feed_forward import feed_forward
from nmpc_orc.controllers.feedback.gains import PiParameters
from nmpc_orc.controllers.feedback.pi import PiController
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.nmpc.backend import Backend, Problem, Solver
from nmpc_orc.controllers.nmpc.horizon import DEGREE, Horizon, interval_lengths
from nmpc_orc.controllers.nmpc.outlook import Outlook
from nmpc_orc.controllers.nmpc.parameters import NmpcParameters
from nmpc_orc.controllers.nmpc.rti.backend import RtiBackend
from nmpc_orc.controllers.nmpc.tightening import Guard
from nmpc_orc.controllers.nmpc.usable_power import UsablePower
from nmpc_orc.controllers.response import PUMP
from nmpc_orc.optimal.problem.scaling import physical_inputs, scaled_inputs
from nmpc_orc.optimal.problem.stage import Weights, interval_data
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.components.cooling import FAN
from nmpc_orc.plant.components.turbine import POWER
from nmpc_orc.plant.path_limits import PathLimit

Limits = Mapping[PathLimit, np.ndarray]
"""The level of each timed limit in each interval, in W."""

_NEAR_LIMIT = 1.25
"""A limit further above its signal's present value than this does not constrain it."""
_USUAL_DIP_K = 13.0
"""The inverse response to a move of the pump over its whole range, up to which the weights hold as given."""
_FAN_WEIGHT, _UNSEEN_COOLING = 3.0, 0.8
"""The fan is held near its economic speed, since that share of its benefit comes after the horizon."""
_SPEED_SIDE = 15.0
"""Enough to choose the side on which speed sheds power, where the reward is level."""


class Command(NamedTuple):
    inputs: np.ndarray
    has_failed: float


class Nmpc:
    """A policy supplies `policy_weights`. Whenever a solve fails, the PI acts for that sample.

    `start` and `act` can be traced. Their observations have an `Outlook` as their forecast.
    """

    def __init__(self, parameters: NmpcParameters, context: Context) -> None:
        self.parameters, self.context, self.table = parameters, context, feed_forward(context.model)
        lengths = interval_lengths(parameters.horizon_s, context.sample_time_s, parameters.grid_growth)
        self.horizon = Horizon(lengths, Actuators(context.model, context.conditions.actuators))
        span_kg_s = context.limits.max_pump_flow_kg_s - context.limits.min_pump_flow_kg_s
        self._touchiness = max(self.table.response.dip_K_s_kg * span_kg_s / _USUAL_DIP_K, 1.0)
        self._guard = Guard(parameters, context, self.table, self.horizon)
        self._usable_power = UsablePower()
        self._economy = Economy(context, self.table) if context.model.plant.cooling else None
        self._backend = self.make_backend()
        self._fallback = PiController(PiParameters())
        self._fallback.reset(context)

    def make_backend(self, branches: Sequence[np.ndarray] = ()) -> Backend:
        if self.parameters.solver is Solver.RTI:
            return RtiBackend(self.context.model, self.horizon, branches)
        from nmpc_orc.controllers.nmpc.dompc_backend import DoMpcBackend

        return DoMpcBackend(self.context.model, self.horizon, branches)

    def policy_weights(self, shared: Weights, observation: Observation, limits_W: Limits) -> Weights:
        """The stage's weights, given those that all policies share. A NaN among them counts as a failed solve."""
        raise NotImplementedError

    def start(self, first: Observation) -> None:
        self._guard.start(first)
        self._usable_power.start(first)
        self._backend.forget()
        self._fallback.take_over(first)
        if self._economy:
            self._economy.forget()
        self._has_failed = 0.0

    def act(self, now: Observation) -> Command:
        (scaled, is_found), fallback = self._backend.solve(self._problem(now)), self._fallback
        failed_before, self._has_failed = self._has_failed, 1.0 - is_found
        when(self._has_failed * (1 - failed_before), fallback, lambda: fallback.take_over(now), None)
        planned = vector(physical_inputs(self.context.model, clip(scaled, 0, 1)))
        return Command(
            when(self._has_failed, fallback, lambda: vector(fallback.act(now)), planned), self._has_failed
        )

    def _problem(self, now: Observation) -> Problem:
        model, horizon, guard, outlook = now.model, self.horizon, self._guard, cast(Outlook, now.forecast)
        guard.update(now)
        limits_W = outlook.limits_W
        weights = self.policy_weights(self._shared_weights(guard.weights(), now, limits_W), now, limits_W)
        held = (one + np.zeros((len(horizon), DEGREE)) for one in now.surroundings)
        felt = outlook.felt or model.layout.felt(horizon.at_points(guard.exhaust), held)
        scaled_limits = [levels_W / model.size(kind.signal.scale) for kind, levels_W in limits_W.items()]
        data = interval_data(model.layout, horizon.lengths_s, felt, scaled_limits, weights, horizon.remaining)
        state = vector(now.state) / vector(model.state_scale)
        return Problem(state, scaled_inputs(model, vector(now.inputs)), data, model.parameters)

    def _shared_weights(self, guarded: Weights, observation: Observation, limits_W: Limits) -> Weights:
        parameters, horizon = self.parameters, self.horizon
        moves = dict.fromkeys(observation.inputs._fields, parameters.move_weight)
        # The pump's inverse response is the least certain part of the model, and an estimate jitters.
        moves[PUMP] *= self._touchiness**3 * where(observation.uncertainty.superheat_K > 0, 10, 1)
        moves["turbine_speed_rpm"] /= 10
        if self._economy:
            target = self._fan_target(self._economy, observation)
            guarded = guarded._replace(tracking={FAN.name: _FAN_WEIGHT}, targets={FAN.name: target})
        side = _SPEED_SIDE if self.table.sheds_by_speeding_up else -_SPEED_SIDE
        return guarded._replace(
            net_power=self._usable_power.shares(observation),
            superheat=parameters.superheat_weight / self._touchiness,
            bypass=parameters.bypass_weight,
            off_speed=parameters.off_speed_weight,
            speed_side=side * is_constraining({POWER: limits_W[POWER]}, observation),
            stored_heat=parameters.stored_heat_value * (horizon.ends_s == horizon.ends_s[-1]),
            moves=moves,
            reaches=dict(zip(moves, horizon.reaches, strict=True)),
        )

    def _fan_target(self, economy: Economy, now: Observation) -> float:
        """Above the economic speed by as much as the fan's own power pulls it down."""
        model, flow_kg_s = (
            now.model,
            minimum(self.table.pump_flow(*now.exhaust), self.context.limits.max_pump_flow_kg_s),
        )
        assert model.plant.cooling
        speed = economy.at(
            minimum(flow_kg_s * self.table.rejected_J_kg, now.cooling_limit_W), now.surroundings
        ).fan_speed
        pull = 3 * model.plant.cooling.fan_power_W * speed**2 / model.power_scale_W
        return speed + _UNSEEN_COOLING * pull / (2 * _FAN_WEIGHT)


def is_constraining(limits_W: Limits, observation: Observation) -> np.ndarray:
    """For each interval, whether any of them is."""
    is_near = (
        levels_W < _NEAR_LIMIT * getattr(observation, kind.signal.name) for kind, levels_W in limits_W.items()
    )
    return maximum(0.0, *is_near)
