"""Disturbance back-offs: how far a change of the exhaust can move each constrained signal before the inputs answer.

The assumed disturbance is a step of the exhaust's flow m to either end, m_low or m_high, of the interval that
`ExhaustHistory` gives. Let Q(m) be the heat that a flow offers, v the bypass valve's filtered position, and G_y(T) the
linear response of the signal y to a watt more heat within the time T. The back-offs are

    superheat            k G_superheat(T_r + T_z) Q_0 ln(Q(m) / Q(m_low))
    outlet temperature   G_temperature(T_r) (Q(v m_high) - Q(v m))
    turbine power        G_power(T_r) (Q(v m_high) - Q(v m))

Q_0 is the heat at the point of linearisation, and k allows for nonlinearity. T_r is the reaction time, after which the
bypass can stop a rise. A fall must be met by the pump, which first acts the wrong way, for about the time constant T_z
of its right-half-plane zero. Without a preview, the superheat's back-off is at least the reserve that it takes to meet
an unannounced power limit with the bypass.

However calm the drive has been, the driver may release the accelerator, which is called a lift-off. If the heat then
falls to the share r of itself, the margin

    lift-off             k G_superheat(T_r + T_z) Q_0 ln(1 / r) min(1, sqrt(Q_0 / Q(m)))

is about the least with which a cut of the pump still saves the superheat. The last factor allows for T_z being
shorter at a high load.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from nmpc_orc.codegen.algebra import log, maximum, minimum, sqrt
from nmpc_orc.controllers.exhaust_history import ExhaustHistory
from nmpc_orc.controllers.feed_forward import FeedForward
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.exhaust_side import heat_into_one_wall_W
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.scenarios.forecast import Preview


@dataclass(frozen=True)
class BackOffTuning(TuningConstants):
    """The constants of the disturbance back-offs. Their values are empirical."""

    disturbance_time_s: float = 7.0
    """How long the flow is assumed to change at its RMS rate. A longer time widens all three back-offs.
    An NMPC uses its parameter `unrest_back_off_s`, of which this is the default."""
    valve_filter_s: float = 6.0
    """The time constant of v. Bypassing shrinks the back-offs, so without a filter the valve would oscillate."""
    nonlinearity: float = 1.3
    """The factor k. As the vapour zone shrinks, superheat falls faster than the linear model says."""
    lift_off_heat_share: float = 0.5
    """The share r. It is fitted to falls from cruising to idle that take one or two seconds."""
    lift_off_time_s: float = 2.0
    """The time that a lift-off takes. If `disturbance_time_s` is shorter, the margin shrinks in proportion."""
    reserve_power_share: float = 0.28
    """The share of its power that the plant should be able to bypass within the grace period of a power limit."""


TUNING = BackOffTuning()


class BackOffs(NamedTuple):
    """The distance to keep from the constraint on each signal."""

    superheat_K: float = 0.0
    outlet_temperature_K: float = 0.0
    turbine_power_W: float = 0.0
    lift_off_K: float = 0.0
    """The margin of superheat for a lift-off. An NMPC keeps the larger of this and `superheat_K`."""


class DisturbanceBackOffs:
    """Computes the back-offs from the sensors' readings alone. Call `start`, and then `update` once a sample."""

    def __init__(self, context: Context, table: FeedForward) -> None:
        """Take the gains G from the plant's linear response."""
        self._tuning = TUNING
        self._context = context
        self.history = ExhaustHistory(context)

        response, reaction_s = table.response, context.reaction_s
        nominal = response.point.outputs
        zero_s = response.zero_time_constant_s
        self._nominal_heat_W = nominal.exhaust_heat_W
        self._superheat_gain_K = (
            TUNING.nonlinearity
            * nominal.exhaust_heat_W
            * response.per_heat("superheat_K", reaction_s + zero_s)
        )
        self._temperature_gain_K_W = max(table.hot_response.per_heat("outlet_temperature_K", reaction_s), 0)
        self._power_gain = response.per_heat("turbine_power_W", reaction_s)

        shed_W = TUNING.reserve_power_share * nominal.turbine_power_W
        bypassed_W = shed_W / response.per_heat("turbine_power_W", GRACE_S)
        # The smaller T_z is, the more of the lost superheat the pump makes up within the grace period.
        not_made_up = math.exp(-GRACE_S / 2 / zero_s)
        self._reserve_K = bypassed_W * response.per_heat("superheat_K", zero_s) * not_made_up

    def start(self, first: Observation) -> None:
        self._valve = first.inputs.bypass_valve
        self.history.start(first.exhaust)

    def update(self, now: Observation) -> None:
        self.history.update(now.exhaust)
        share = minimum(1, self._context.sample_time_s / self._tuning.valve_filter_s)
        self._valve += share * (now.inputs.bypass_valve - self._valve)

    def at(self, now: Observation, disturbance_time_s: float | None = None) -> BackOffs:
        """Return the back-offs against a change of the flow that lasts so long."""
        tuning = self._tuning
        if disturbance_time_s is None:
            disturbance_time_s = tuning.disturbance_time_s
        flow = now.exhaust.mass_flow_kg_s
        low, high = self.history.flows_within(disturbance_time_s)

        def heat_W(flow_kg_s: float) -> float:
            return offered_heat_W(self._context, now, flow_kg_s)

        # The fall ignores the valve. Closing the bypass would make up for it, but the back-off could not then grow
        # as fast as the bypass closes.
        fall_K = self._superheat_gain_K * log(heat_W(flow) / heat_W(low))
        reserve_K = self._reserve_K if self._context.preview is Preview.NONE else 0.0
        rise_W = heat_W(high * self._valve) - heat_W(flow * self._valve)
        covered_share = minimum(disturbance_time_s / tuning.lift_off_time_s, 1)
        load_factor = minimum(sqrt(self._nominal_heat_W / heat_W(flow)), 1)
        return BackOffs(
            superheat_K=maximum(fall_K, reserve_K, 0),
            outlet_temperature_K=self._temperature_gain_K_W * rise_W,
            turbine_power_W=self._power_gain * rise_W,
            lift_off_K=-self._superheat_gain_K
            * log(tuning.lift_off_heat_share)
            * covered_share
            * load_factor,
        )


def offered_heat_W(context: Context, now: Observation, flow_kg_s: float) -> float:
    """Return the heat that this flow of the present exhaust would give a wall at the boiling point, at least 1 W."""
    above_boiling_K = now.exhaust.temperature_K - (now.outlet_temperature_K - now.superheat_K)
    return maximum(heat_into_one_wall_W(context.model.plant.evaporator, flow_kg_s, above_boiling_K), 1.0)
