"""The fan speed that is best in a steady state, found by a smoothed search over a grid of speeds.

To reject the heat Q at the fan speed f, the coolant and the condenser settle at

    T_coolant = T_ambient + Q / G_air(f),    T_condenser = T_coolant + Q / G_condenser.

The cost of f is the fan's power, plus the power that the turbine loses to a warmer condenser:

    J(f) = P_fan(f) + loss_per_K Q (rise of the condensing temperature above its lowest)

The result is the mean of the grid's speeds with the weights exp(-J / (smoothing Q)). This soft minimum is smooth in Q.
"""

import functools
import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import is_finite, is_symbolic, maximum, vector, where
from nmpc_orc.codegen.tracing import call
from nmpc_orc.controllers.feed_forward import FeedForward
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.cooling import CONDENSER, condensing_rise_K
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Surroundings


@dataclass(frozen=True)
class FanEconomyTuning(TuningConstants):
    """The constants of the search. Their values are empirical."""

    heat_filter_s: float = 12.0
    """The time constant of the filter on Q. A longer one makes the fan calmer and later."""
    speed_count: int = 41
    """The number of speeds on the grid, from off to full speed."""
    smoothing: float = 5e-5
    """Speeds that cost about this share of Q more than the best one are blended in."""


TUNING = FanEconomyTuning()


def coolable_W(model: Model, surroundings: Surroundings) -> np.ndarray:
    """Return the most heat that a steady state can reject, at full fan speed and the condenser's pressure limit.

    It is infinite for an ideal condenser.
    """
    cooling = model.plant.cooling
    speed_m_s, ambient_K = surroundings
    if not (cooling and model.condensing):
        return np.full(np.shape(speed_m_s), np.inf)
    radiator_W_K = cooling.air_side_W_K(speed_m_s, 1.0)
    if not is_symbolic(radiator_W_K):
        radiator_W_K = np.array(radiator_W_K).reshape(np.shape(speed_m_s))
    return (model.condensing.limit_K - ambient_K) / (1 / radiator_W_K + 1 / cooling.condenser_conductance_W_K)


class FanEconomy:
    """Finds the best steady fan speed. Call `best_speed` once a sample."""

    def __init__(self, context: Context, table: FeedForward) -> None:
        """Measure `loss_per_K` at the nominal point, over half of the condenser's range of temperature."""
        self._tuning = TUNING
        self._model = model = context.model
        self._filter_share = min(1, context.sample_time_s / TUNING.heat_filter_s)
        self.start()
        assert model.condensing and model.plant.cooling
        nominal, fit = table.response.point, model.condensing

        rise_K = (fit.limit_K - fit.lowest_K) / 2
        warm_state = model.state_with(**nominal.state._asdict(), **{CONDENSER.name: fit.lowest_K + rise_K})
        warm = model.evaluate(warm_state, (*nominal.inputs, 0.0), nominal.exhaust).outputs
        lost_W_K = (nominal.outputs.net_power_W - warm.net_power_W) / rise_K
        self._loss_per_K = lost_W_K / (table.rejected_J_kg * nominal.inputs.pump_flow_kg_s)

    def start(self) -> None:
        """Let the filter start from the next heat."""
        self._heat_W = math.nan

    def best_speed(self, heat_W: float, surroundings: Surroundings) -> float:
        """Filter this heat, and return the best speed for rejecting it in a steady state."""
        filtered_W = self._heat_W + self._filter_share * (heat_W - self._heat_W)
        self._heat_W = where(is_finite(self._heat_W), filtered_W, heat_W)
        search = _search(self._model.template, self._tuning)
        [best] = call(
            search, maximum(self._heat_W, 1.0), vector(surroundings), self._loss_per_K, self._model.parameters
        )
        return best


@functools.cache
def _search(template: Model, tuning: FanEconomyTuning) -> ca.Function:
    """Build the function (Q, surroundings, loss_per_K, the model's parameters) -> the best speed."""
    model, parameters = template.symbolic()
    cooling, fit = model.plant.cooling, model.condensing
    assert cooling and fit
    heat = ca.SX.sym("heat")
    loss_per_K = ca.SX.sym("loss")
    surroundings = ca.SX.sym("surroundings", 2)
    speed_m_s, ambient_K = ca.vertsplit(surroundings)
    fan_speeds = ca.DM(np.linspace(0, 1, tuning.speed_count))
    coolant_K = ambient_K + heat / cooling.air_side_W_K(speed_m_s, fan_speeds)
    rise_K = condensing_rise_K(fit, coolant_K + heat / cooling.condenser_conductance_W_K)
    costs = loss_per_K * heat * rise_K + cooling.fan_W(fan_speeds)
    weights = ca.exp((ca.mmin(costs) - costs) / (tuning.smoothing * heat))
    best = fan_speeds.T @ weights / ca.sum1(weights)
    return ca.Function("cooling", [heat, surroundings, loss_per_K, parameters], [best], {"cse": True})
