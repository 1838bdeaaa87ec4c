"""What a cooling system adds to the supervisor: it runs no more fluid than the condenser can take."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from nmpc_orc.codegen.algebra import maximum, minimum
from nmpc_orc.controllers.cooling.economy import coolable_W
from nmpc_orc.controllers.cooling.loops import PressureLimiter, thermostat
from nmpc_orc.controllers.feed_forward import VALVE_EXPONENT, FeedForward, least_nominal_flow
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.cooling import COOLING
from nmpc_orc.plant.signals import Values


@dataclass(frozen=True)
class CoolingSupervisionTuning(TuningConstants):
    """The constants of this supervision. Their values are empirical."""

    usable_share: float = 0.8
    """The share of the permitted heat that the bypass lets through in stand-by, since the wall gives up heat too.
    The turbine starts only if this share of the lasting cooling carries the least nominal flow."""
    stop_share: float = 0.7
    """The turbine stops if the lasting cooling carries less than this share of the least nominal flow. No controller
    could then stay in the nominal mode."""


TUNING = CoolingSupervisionTuning()


class CoolingSupervision:
    """The cooling system's `extensions.SupervisorExtension`, which documents each method."""

    def __init__(self, context: Context, table: FeedForward) -> None:
        self._tuning = TUNING
        self._context = context
        self._table = table
        self._least_flow_kg_s = least_nominal_flow(context.model)
        self._limiter = PressureLimiter(context)

    def start(self) -> None:
        self._limiter.start()
        self._present_flow_kg_s = math.inf
        """The flow whose heat the condenser can take now."""
        self._lasting_flow_kg_s = math.inf
        """The flow whose heat it can also take in a steady state."""

    def update(self, readings: Values, limits_W: Mapping[str, float]) -> None:
        permitted_W = minimum(self._limiter.permitted_W(readings), limits_W[COOLING.column])
        lasting_W = coolable_W(self._context.model, readings.surroundings)
        self._present_flow_kg_s = permitted_W / self._table.rejected_J_kg
        self._lasting_flow_kg_s = minimum(permitted_W, lasting_W) / self._table.rejected_J_kg

    def permits_start(self) -> bool:
        return self._tuning.usable_share * self._lasting_flow_kg_s > self._least_flow_kg_s

    def permits_running(self) -> bool:
        return self._lasting_flow_kg_s > self._tuning.stop_share * self._least_flow_kg_s

    def adjusted(self, inputs: Values, readings: Values) -> Values:
        offered_kg_s = maximum(self._table.pump_flow(*readings.exhaust), 1e-9)
        valve = (
            minimum(self._tuning.usable_share * self._present_flow_kg_s / offered_kg_s, 1) ** VALVE_EXPONENT
        )
        return inputs._replace(
            bypass_valve=maximum(minimum(inputs.bypass_valve, valve), self._context.limits.min_bypass_valve),
            pump_flow_kg_s=minimum(inputs.pump_flow_kg_s, self._present_flow_kg_s),
            fan_speed=thermostat(self._context.model, readings),
        )
