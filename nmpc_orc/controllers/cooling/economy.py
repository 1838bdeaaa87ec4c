"""What cooling is worth in a steady state: the fan's power, against what a warmer condenser takes from the turbine."""

import functools
import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import entries, is_finite, is_symbolic, maximum, vector, where
from nmpc_orc.codegen.tracing import call
from nmpc_orc.controllers.feed_forward import FeedForward
from nmpc_orc.controllers.interface import Context
from nmpc_orc.plant.components.cooling import CONDENSER, condensing_rise_K
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Surroundings

_MEMORY_S = 12.0
_FAN_SPEEDS = np.linspace(0, 1, 41)
_INDIFFERENCE = (
    5e-5  # of the heat: speeds that cost so little more than the best are blended in, which keeps it smooth
)


class Balance(NamedTuple):
    fan_speed: float
    coolant_K: float


def coolable_W(model: Model, surroundings: Surroundings) -> np.ndarray:
    """The most heat that can be rejected for good: with the fan at full speed, and the condenser at its limit."""
    cooling, (speed_m_s, ambient_K) = model.plant.cooling, surroundings
    if not (cooling and model.condensing):
        return np.full(np.shape(speed_m_s), np.inf)
    radiator_W_K = cooling.air_side_W_K(speed_m_s, 1.0)
    if not is_symbolic(radiator_W_K):
        radiator_W_K = np.array(radiator_W_K).reshape(np.shape(speed_m_s))
    return (model.condensing.limit_K - ambient_K) / (1 / radiator_W_K + 1 / cooling.condenser_conductance_W_K)


class Economy:
    """Ask once a sample."""

    def __init__(self, context: Context, table: FeedForward) -> None:
        model, self._share = context.model, min(1, context.sample_time_s / _MEMORY_S)
        self._model = model
        self.forget()
        assert model.condensing and model.plant.cooling
        usual, fit = table.response.point, model.condensing

        def net_power_W(condenser_K: float) -> float:
            state = model.state_with(**usual.state._asdict(), **{CONDENSER.name: condenser_K})
            return model.evaluate(state, (*usual.inputs, 0.0), usual.exhaust).outputs.net_power_W

        rise_K = (fit.limit_K - fit.lowest_K) / 2
        lost_W_K = (usual.outputs.net_power_W - net_power_W(fit.lowest_K + rise_K)) / rise_K
        self._loss_per_K = lost_W_K / (table.rejected_J_kg * usual.inputs.pump_flow_kg_s)

    def forget(self) -> None:
        self._heat_W = math.nan

    def at(self, heat_W: float, surroundings: Surroundings) -> Balance:
        """The best way to reject this heat for good, once it is smoothed."""
        self._heat_W = where(
            is_finite(self._heat_W), self._heat_W + self._share * (heat_W - self._heat_W), heat_W
        )
        given = maximum(self._heat_W, 1.0), vector(surroundings), self._loss_per_K, self._model.parameters
        return Balance(*entries(*call(_balance(self._model.template), *given)))


@functools.cache
def _balance(template: Model) -> ca.Function:
    model, parameters = template.symbolic()
    cooling, fit = model.plant.cooling, model.condensing
    assert cooling and fit
    heat, loss_per_K, given = ca.SX.sym("heat"), ca.SX.sym("loss"), ca.SX.sym("surroundings", 2)
    (speed_m_s, ambient_K), fans = ca.vertsplit(given), ca.DM(_FAN_SPEEDS)
    radiator_W_K = cooling.air_side_W_K(speed_m_s, fans)
    coolant_K = ambient_K + heat / radiator_W_K
    rise_K = condensing_rise_K(fit, coolant_K + heat / cooling.condenser_conductance_W_K)
    costs = loss_per_K * heat * rise_K + cooling.fan_W(fans)
    weights = ca.exp((ca.mmin(costs) - costs) / (_INDIFFERENCE * heat))
    best = ca.horzcat(fans, coolant_K).T @ weights / ca.sum1(weights)
    return ca.Function("cooling", [heat, given, loss_per_K, parameters], [best], {"cse": True})
