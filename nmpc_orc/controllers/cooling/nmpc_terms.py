"""The back-offs and costs that a cooling system adds to an NMPC.

- The fan tracks the speed that would be best in a steady state, because most of its benefit comes after the horizon.
- The condenser's heat follows the vapour's flow as the power does, so its back-off is derived from the power's.
"""

from dataclasses import dataclass

from nmpc_orc.codegen.algebra import maximum, minimum
from nmpc_orc.controllers.back_offs import BackOffs
from nmpc_orc.controllers.cooling.economy import FanEconomy
from nmpc_orc.controllers.feed_forward import FeedForward
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.optimal.problem.weights import Weights
from nmpc_orc.plant.components.cooling import COOLING, FAN
from nmpc_orc.plant.path_limits import PathLimit


@dataclass(frozen=True)
class CoolingTermsTuning(TuningConstants):
    """The constants of these terms. Their values are empirical."""

    fan_weight: float = 3.0
    """The weight of the fan's squared distance from its target. A smaller one lets the NMPC save fan power."""
    fan_benefit_beyond_horizon: float = 0.8
    """The share of the fan's benefit that the NMPC cannot see. The target is raised to make up for it."""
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
        speed = self._economy.best_speed(heat_W, now.surroundings)
        # The fan's power is cubic in its speed.
        marginal_cost = 3 * model.plant.cooling.fan_power_W * speed**2 / model.power_scale_W
        return speed + tuning.fan_benefit_beyond_horizon * marginal_cost / (2 * tuning.fan_weight)
