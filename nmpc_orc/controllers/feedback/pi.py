"""The same loops with feed-forward from the exhaust, to the pump, the bypass and the back-offs; and a fan loop."""

from nmpc_orc.codegen.algebra import (
    expm1,
    maximum,
    minimum,
    where,
)
from nmpc_orc.controllers.back_offs import Margins, Surprises, offered_heat_W
from nmpc_orc.controllers.cooling.loops import FanLoop
from nmpc_orc.controllers.feed_forward import wall_lag_s
from nmpc_orc.controllers.feedback.pid import PidController
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.plant.signals import Values

_LAG_INVERSE_TIMES = 2.0  # a faster feed-forward would excite the inverse response
# Too much flow is the dangerous error, so the feed-forward rises more slowly than it falls.
_RISING_LAG = 1.73
_FIRST_DIP_K, _LARGEST_FIRST_CUT = 1.7, 0.15
_CARRIED_SHARE = 0.93  # of the heat that would take the outlet to its limit
_HEADROOM = 1.16  # counted on a little more than fully, since the wall takes up a peak while the pump follows


class PiController(PidController):
    def prepare(self, context: Context) -> None:
        super().prepare(context)
        self._margins = Margins(context, self.table)
        self._fan = FanLoop(context, self.table) if context.model.plant.cooling else None

    def act(self, observation: Observation) -> Values:
        """An input that it has no loop for stays as it was."""
        inputs = observation.inputs._replace(**super().act(observation)._asdict())
        return inputs._replace(fan_speed=self._fan.speed(observation)) if self._fan else inputs

    def take_over(self, observation: Observation) -> None:
        super().take_over(observation)
        self.bypass_integral = 0.0  # the feed-forward gives the valve its position
        self._margins.start(observation)
        if self._fan:
            self._fan.forget()
        # A cut that the feed-forward then takes back builds the back-off in time.
        spare_K = observation.superheat_K - self.context.limits.min_superheat_K
        lacking = self.is_dip_free * maximum(1 - spare_K / maximum(self.gains.back_off_K, 1), 0)
        self.base_flow -= minimum(
            lacking * _FIRST_DIP_K / self.gains.dip_K_s_kg, _LARGEST_FIRST_CUT * self.base_flow
        )

    def surprises(self, observation: Observation) -> Surprises:
        self._margins.update(observation)
        return self._margins.surprises(observation)

    def expected_flow(self, observation: Observation) -> float:
        """The steady flow for this exhaust, as late as the wall passes its heat on."""
        limits, (flow, temperature) = self.context.limits, observation.exhaust
        # A hot outlet needs more flow, not less, so a bypass that is open for that reason does not count.
        above_K = maximum(observation.superheat_K - limits.min_superheat_K, 1e-3)
        warmth = above_K / (
            above_K + maximum(limits.max_outlet_temperature_K - observation.outlet_temperature_K, 0)
        )
        steady = self.table.pump_flow(flow * maximum(observation.inputs.bypass_valve, warmth), temperature)
        lag_s = self.parameters.feed_forward_lag * maximum(
            wall_lag_s(self.context.model), _LAG_INVERSE_TIMES * self.gains.inverse_time_s
        )
        lag_s *= where(steady > self.base_flow, _RISING_LAG, 1)
        self.base_flow -= (steady - self.base_flow) * expm1(-self.context.sample_time_s / lag_s)
        return self.base_flow

    def heat_W(self, observation: Observation, valve: float) -> float:
        return offered_heat_W(self.context, observation, valve * observation.exhaust.mass_flow_kg_s)

    def carried_W(self, flow_kg_s: float, is_held_back: bool) -> float:
        # Unless it is held back, the pump will follow the exhaust as far as it can.
        flow_kg_s += (1 - is_held_back) * _HEADROOM * (self.context.limits.max_pump_flow_kg_s - flow_kg_s)
        return _CARRIED_SHARE * self.gains.carried_J_kg * flow_kg_s
