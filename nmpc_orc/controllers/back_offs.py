"""How far the next surprise may move each limited signal, from the plant's response and the exhaust so far."""

import math
from typing import NamedTuple

from nmpc_orc.codegen.algebra import (
    log,
    maximum,
    minimum,
)
from nmpc_orc.controllers.exhaust_history import ExhaustHistory
from nmpc_orc.controllers.feed_forward import FeedForward
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.plant.components.exhaust_side import heat_into_one_wall_W
from nmpc_orc.plant.path_limits import GRACE_S

UNREST_S = 7.0
_VALVE_MEMORY_S = 6.0
_NONLINEARITY = 1.3  # superheat falls faster than the linear model says as the vapour zone shrinks
_SHED = 0.28  # the share of its power that the plant should be able to bypass when a limit comes unannounced


class Surprises(NamedTuple):
    superheat_K: float = 0.0
    outlet_temperature_K: float = 0.0
    turbine_power_W: float = 0.0


class Margins:
    """Uses the sensors' readings only. Call `start`, and `update` once a sample."""

    def __init__(self, context: Context, table: FeedForward) -> None:
        self._context, self.history = context, ExhaustHistory(context)
        response, reaction_s = table.response, context.reaction_s
        usual, slow_s = response.point.outputs, response.inverse_time_s
        # The bypass stops a rise once the controller has reacted. The pump needs its inverse response on top.
        self._K_per_log_heat = usual.exhaust_heat_W * response.per_heat("superheat_K", reaction_s + slow_s)
        self._K_per_W = max(table.hot_response.per_heat("outlet_temperature_K", reaction_s), 0)
        self._W_per_W = response.per_heat("turbine_power_W", reaction_s)
        bypassed_W = _SHED * usual.turbine_power_W / response.per_heat("turbine_power_W", GRACE_S)
        # The faster the inverse response, the more of that superheat the pump makes up within the grace period.
        self.for_a_limit_K = (
            bypassed_W * response.per_heat("superheat_K", slow_s) * math.exp(-GRACE_S / 2 / slow_s)
        )
        """The superheat that it takes to meet an unannounced power limit in time."""

    def start(self, first: Observation) -> None:
        self._valve = first.inputs.bypass_valve
        self.history.start(first.exhaust)

    def update(self, now: Observation) -> None:
        self.history.update(now.exhaust)
        # A margin that followed each move of the bypass would make it swing, since bypassing shrinks the margin.
        share = minimum(1, self._context.sample_time_s / _VALVE_MEMORY_S)
        self._valve += share * (now.inputs.bypass_valve - self._valve)

    def surprises(self, now: Observation, unrest_s: float = UNREST_S) -> Surprises:
        """A high flow can only fall far, and a low one only rise, so each is wide only where it is at stake."""
        flows = now.exhaust.mass_flow_kg_s, *self.history.flows_within(unrest_s)
        # The bypass would make up for a fall, but the back-off could not grow as fast as it closes.
        present_W, low_W, _ = (offered_heat_W(self._context, now, flow) for flow in flows)
        passed_W, _, high_W = (offered_heat_W(self._context, now, flow * self._valve) for flow in flows)
        fall_K = _NONLINEARITY * self._K_per_log_heat * log(present_W / low_W)
        limit_K = 0.0 if now.forecast.announces_limits else self.for_a_limit_K
        rise_W = high_W - passed_W
        return Surprises(maximum(fall_K, limit_K, 0), self._K_per_W * rise_W, self._W_per_W * rise_W)


def offered_heat_W(context: Context, now: Observation, flow_kg_s: float) -> float:
    """What this flow of the present exhaust would give a wall at the boiling point. Never 0."""
    above_boiling_K = now.exhaust.temperature_K - (now.outlet_temperature_K - now.superheat_K)
    return maximum(heat_into_one_wall_W(context.model.plant.evaporator, flow_kg_s, above_boiling_K), 1.0)
