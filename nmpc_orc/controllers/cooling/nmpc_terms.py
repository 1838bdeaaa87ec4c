"""The back-offs and costs that a cooling system adds to an NMPC.

- The fan tracks the speed that would be best in a steady state, because most of its benefit comes after the horizon.
- The condenser's pressure may approach its limit only exponentially. Braking late would take a cut of the pump that
  overheats the outlet.
- While cooling is short, more pump flow cannot rescue a hot outlet, so the temperature's back-off widens.
- The condenser's heat follows the vapour's flow as the power does, so its back-off is derived from the power's.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nmpc_orc.codegen.algebra import clip, exp, maximum, minimum
from nmpc_orc.controllers.back_offs import BackOffs
from nmpc_orc.controllers.cooling.economy import FanEconomy, coolable_W
from nmpc_orc.controllers.cooling.loops import CoolingLoopTuning
from nmpc_orc.controllers.feed_forward import FeedForward
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.optimal.problem.weights import Weights
from nmpc_orc.plant.components.cooling import CONDENSER_PRESSURE, COOLING, FAN
from nmpc_orc.plant.path_limits import PathLimit


@dataclass(frozen=True)
class CoolingTermsTuning(TuningConstants):
    """The constants of these terms. Their values are empirical."""

    fan_weight: float = 3.0
    """The weight of the fan's squared distance from its target. A smaller one lets the NMPC save fan power."""
    fan_benefit_beyond_horizon: float = 0.8
    """The share of the fan's benefit that the NMPC cannot see. The target is raised to make up for it."""
    approach_time_s: float = CoolingLoopTuning.approach_time_s
    """The time constant with which the condenser's pressure may approach its limit, as under the PI."""
    pressure_leeway: float = 0.02
    """The share of its limit by which the pressure may rise at once. No input can change its next seconds."""
    shortage_back_off_K: float = 10.0
    """What is added to the outlet temperature's back-off when cooling is short."""
    shortage_loads: tuple[float, float] = (0.8, 0.95)
    """The shares of the heat that can be rejected between which that back-off grows from nothing to the whole."""
    heat_back_off_share: float = 0.5
    """The heat's relative back-off over the power's. The condenser's heat capacity absorbs the rest."""


TUNING = CoolingTermsTuning()


class CoolingTerms:
    """The cooling system's `extensions.NmpcExtension`, which documents each method."""

    def __init__(self, context: Context, table: FeedForward) -> None:
        self._tuning = TUNING
        self._context = context
        self._table = table
        self._economy = FanEconomy(context, table)

    def start(self) -> None:
        self._economy.start()

    def temperature_back_off_K(self, now: Observation) -> float:
        rejectable_W = minimum(coolable_W(now.model, now.surroundings), now.cooling_limit_W)
        load = now.condenser_heat_W / maximum(rejectable_W, 1.0)
        first, last = self._tuning.shortage_loads
        return self._tuning.shortage_back_off_K * clip((load - first) / (last - first), 0, 1)

    def tightened(self, back_offs: dict[str, Any], now: Observation, ends_s: np.ndarray) -> dict[str, Any]:
        tuning, final = self._tuning, back_offs[CONDENSER_PRESSURE.slack]
        distance = (
            1 - final - now.condenser_pressure_Pa / CONDENSER_PRESSURE.level_of(self._context.model.plant)
        )
        decaying = maximum(distance - tuning.pressure_leeway, 0) * exp(-ends_s / tuning.approach_time_s)
        return {CONDENSER_PRESSURE.slack: final + decaying}

    def timed_back_offs(self, now: Observation, back_offs: BackOffs) -> dict[PathLimit, float]:
        share = self._tuning.heat_back_off_share
        return {COOLING: share * back_offs.turbine_power_W / maximum(now.turbine_power_W, 1.0)}

    def with_costs(self, weights: Weights, now: Observation) -> Weights:
        return weights._replace(
            tracking={**weights.tracking, FAN.name: self._tuning.fan_weight},
            targets={**weights.targets, FAN.name: self._fan_target(now)},
        )

    def _fan_target(self, now: Observation) -> float:
        """Return the best steady speed, raised by as much as the cost of the fan's power pulls the NMPC below it."""
        tuning, table, model = self._tuning, self._table, now.model
        assert model.plant.cooling
        flow_kg_s = minimum(table.pump_flow(*now.exhaust), self._context.limits.max_pump_flow_kg_s)
        heat_W = minimum(flow_kg_s * table.rejected_J_kg, now.cooling_limit_W)
        speed = self._economy.optimum(heat_W, now.surroundings).fan_speed
        # The fan's power is cubic in its speed.
        marginal_cost = 3 * model.plant.cooling.fan_power_W * speed**2 / model.power_scale_W
        return speed + tuning.fan_benefit_beyond_horizon * marginal_cost / (2 * tuning.fan_weight)
