"""The loops of `pid.py` with feed-forward from the measured exhaust.

    base flow   a first-order lag of the steady flow for the exhaust that passes the bypass, from the table
    bypass      lets pass the heat that the pump's flow can carry off; the temperature loop corrects that
    back-offs   follow the exhaust's recent rate of change, as in `back_offs.py`

It also has a loop for each further input that the plant declares. T_z is the time constant of the right-half-plane
zero from pump to superheat: a cut of the flow first makes the superheat undershoot.
"""

from dataclasses import dataclass

from nmpc_orc.codegen.algebra import expm1, maximum, minimum, where
from nmpc_orc.controllers.back_offs import BackOffs, DisturbanceBackOffs, offered_heat_W
from nmpc_orc.controllers.extensions import input_loops
from nmpc_orc.controllers.feed_forward import wall_lag_s
from nmpc_orc.controllers.feedback.gains import PiParameters
from nmpc_orc.controllers.feedback.pid import Pid
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.signals import Values


@dataclass(frozen=True)
class PiTuning(TuningConstants):
    """The constants of the feed-forward. All are empirical, as those of `PidTuning` are."""

    shortest_lag: float = 2.0
    """The least time constant of the base flow, in units of T_z. A faster one would cause an undershoot."""
    rising_lag_factor: float = 1.73
    """The base flow rises so many times more slowly than it falls, because too much flow is the dangerous error."""
    ignores_bypass_when_hot: bool = True
    """Whether an open bypass counts less as the outlet nears its temperature limit, where it needs more flow."""
    first_undershoot_K: float = 1.7
    """At a run's start the flow is cut by what causes this undershoot. That builds the back-off in the grace period."""
    largest_first_cut: float = 0.15
    """That cut is at most this share of the flow."""
    carried_share: float = 0.93
    """The share of the heat that would take the outlet to its temperature limit that the bypass lets pass."""
    pump_headroom_factor: float = 1.16
    """The bypass counts on this multiple of the flow that the pump can still add. It exceeds 1, because the wall
    absorbs a peak while the pump follows."""


TUNING = PiTuning()


class Pi(Pid):
    """The PI with feed-forward. It is also the NMPCs' fallback."""

    def __init__(self, parameters: PiParameters, context: Context) -> None:
        super().__init__(parameters, context)
        self._feed_forward_tuning = TUNING
        self._disturbance = DisturbanceBackOffs(context, self.table)
        self._input_loops = input_loops(context, self.table)

    def start(self, now: Observation) -> None:
        super().start(now)
        self.bypass_integral = 0.0  # The feed-forward gives the valve its position.
        self._disturbance.start(now)
        for loop in self._input_loops.values():
            loop.start()
        if not self.context.model.plant.machine.flow_follows_speed:
            self._cut_base_flow(now)

    def _cut_base_flow(self, now: Observation) -> None:
        """Build the back-off sooner. The lag takes this cut back. A pressure loop would merely slow down."""
        tuning, gains = self._feed_forward_tuning, self.gains
        spare_K = now.superheat_K - self.context.limits.min_superheat_K
        missing_share = self.is_undershoot_in_grace * maximum(1 - spare_K / maximum(gains.back_off_K, 1), 0)
        cut = missing_share * tuning.first_undershoot_K / gains.undershoot_K_s_kg
        self.base_flow -= minimum(cut, tuning.largest_first_cut * self.base_flow)

    def act(self, now: Observation) -> Values:
        """Return all of the plant's inputs. An input that has no loop stays as it was."""
        commands = super().act(now)._asdict()
        for name, loop in self._input_loops.items():
            commands[name] = loop.command(now)
        return now.inputs._replace(**commands)

    def back_offs(self, now: Observation) -> BackOffs:
        self._disturbance.update(now)
        return self._disturbance.at(now)

    def next_base_flow(self, now: Observation) -> float:
        """Move the base flow towards the steady flow for this exhaust, as slowly as the wall passes its heat on."""
        tuning, limits = self._feed_forward_tuning, self.context.limits
        valve = now.inputs.bypass_valve
        if tuning.ignores_bypass_when_hot:
            above_minimum_K = maximum(now.superheat_K - limits.min_superheat_K, 1e-3)
            below_maximum_K = maximum(limits.max_outlet_temperature_K - now.outlet_temperature_K, 0)
            valve = maximum(valve, above_minimum_K / (above_minimum_K + below_maximum_K))
        steady = self.table.pump_flow(now.exhaust.mass_flow_kg_s * valve, now.exhaust.temperature_K)
        plant_lag_s = maximum(wall_lag_s(self.context.model), tuning.shortest_lag * self.gains.zero_s)
        lag_s = self.parameters.feed_forward_lag * plant_lag_s
        lag_s *= where(steady > self.base_flow, tuning.rising_lag_factor, 1)
        self.base_flow -= (steady - self.base_flow) * expm1(-self.context.sample_time_s / lag_s)
        return self.base_flow

    def heat_W(self, now: Observation, valve: float) -> float:
        return offered_heat_W(self.context, now, valve * now.exhaust.mass_flow_kg_s)

    def carried_W(self, flow_kg_s: float, is_cut_for_power: bool) -> float:
        # Unless a power limit holds it back, the pump will follow the exhaust as far as it can.
        tuning = self._feed_forward_tuning
        headroom_kg_s = self.context.limits.max_pump_flow_kg_s - flow_kg_s
        flow_kg_s += (1 - is_cut_for_power) * tuning.pump_headroom_factor * headroom_kg_s
        return tuning.carried_share * self.gains.carried_J_kg * flow_kg_s
