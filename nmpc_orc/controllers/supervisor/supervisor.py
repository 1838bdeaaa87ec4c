"""The supervisor: it stores the exhaust's heat while the turbine cannot run, and restarts the cycle with it.

At each sample it works through these modules in turn:

    trends, estimation.wall_observer    What the sensors say, and the wall's temperatures and the fluid's inventory
    stored_heat, start_decision         The heat in store, and whether a start is worth its cost
    power_limit, modes                  What a limit permits, and the mode
    pump, upper_limits                  Its own commands, and the bounds that it puts on a controller's

Their flows, heat flows and set-point come from the plant's `operating_line`. Like a controller, the supervisor knows
the model and the data sheet of its errors. Of the run it sees only the sensors, the limits, any preview and whether
the turbine is engaged, and so it wraps any controller.

Its operations can be recorded as one expression, from which C is generated (`codegen.tracing`). A truth value is
therefore 0 or 1: `a * b` is "and", `maximum(a, b)` is "or", and `1 - a` is "not".
"""

from dataclasses import dataclass
from math import inf, prod

from nmpc_orc.codegen.algebra import entries, maximum, minimum, vector, where
from nmpc_orc.controllers.estimation.wall_observer import WallObserver
from nmpc_orc.controllers.extensions import supervisor_extensions
from nmpc_orc.controllers.feed_forward import feed_forward
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.safe_inputs import safe_inputs
from nmpc_orc.controllers.supervisor.modes import Mode, StateMachine, TransitionConditions
from nmpc_orc.controllers.supervisor.operating_line import OperatingLine
from nmpc_orc.controllers.supervisor.power_limit import PowerLimitRules
from nmpc_orc.controllers.supervisor.pump import PumpLaw
from nmpc_orc.controllers.supervisor.sample import Sample
from nmpc_orc.controllers.supervisor.start_decision import StartDecision
from nmpc_orc.controllers.supervisor.stored_heat import StoredHeat
from nmpc_orc.controllers.supervisor.trends import Trends
from nmpc_orc.controllers.supervisor.upper_limits import UpperLimits
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.machine import POWER
from nmpc_orc.plant.signals import Values


@dataclass(frozen=True)
class SupervisorTuning(TuningConstants):
    fade_s: float = 8.0
    """The time over which the inputs fade from the supervisor's to the controller's, for a bumpless transfer. Under a
    power limit there is no fade, since the controller may need all its authority at once. The value is empirical."""
    least_exhaust_share: float = 0.02
    """Below this share of the evaporator's reference flow, no exhaust is taken to flow. An idling engine gives more."""


TUNING = SupervisorTuning()


class Supervisor:
    """After `start`, call `update` and `command` in turn. The public attributes are the parts that report a result."""

    def __init__(self, context: Context) -> None:
        self._tuning = TUNING
        self._context = context
        self._extensions = supervisor_extensions(context, feed_forward(context.model))
        self.wall = WallObserver(context)
        self._trends = Trends(context, self.wall.fluid)
        self._line = line = OperatingLine(context.model, self.wall.fluid)
        self.store = StoredHeat(context, line)
        self._decision = StartDecision(context, line)
        self.power_limit = PowerLimitRules(context, line)
        self.machine = StateMachine(context, line)
        self._pump = PumpLaw(context, line)
        self._upper_limits = UpperLimits(context)
        self._least_exhaust_kg_s = (
            TUNING.least_exhaust_share * context.model.plant.evaporator.exhaust_reference_flow_kg_s
        )

    def start(self, sample: Sample) -> None:
        """Start from complete readings."""
        self._trends.start(sample.readings)
        self.wall.start(sample.readings, sample.inputs)
        self.store.start(sample.readings.exhaust.temperature_K)
        self._decision.start(sample.readings.exhaust)
        self.machine.start(sample.is_engaged)
        self.power_limit.start()
        self._pump.start()
        self._upper_limits.start()
        for extension in self._extensions:
            extension.start()
        self._own = sample.inputs
        self._controllers_share = 0.0
        self._flow_range_kg_s = (0.0, 0.0)
        self._last_cap_kg_s = 0.0

    def update(self, sample: Sample) -> None:
        """Take in one sample, choose the mode, and prepare the commands."""
        trends, machine = self._trends, self.machine
        trends.update(sample.readings)
        exhaust = trends.readings.exhaust
        self.wall.update(trends.fresh_readings, sample.inputs)
        self.store.update(self.wall.cells, exhaust.temperature_K)
        self._decision.update(exhaust, sample.expected_exhaust, machine.stopped_for_lack_of_heat)
        self._decision.count_bypassed_heat(exhaust, sample.inputs.bypass_valve, machine.mode == Mode.STORING)
        self.power_limit.update(trends, sample.limits_W[POWER.column])
        for extension in self._extensions:
            extension.update(trends.readings, sample.limits_W)
        may_start = self.power_limit.permits_start * prod(part.permits_start() for part in self._extensions)
        self._upper_limits.update(trends, self.wall, is_start_in_sight=may_start * (self.store.spare_J > 0))

        machine.update(trends, self.power_limit, self._conditions(sample, may_start))

        faded = minimum((machine.in_mode_s + self._context.sample_time_s) / self._tuning.fade_s, 1.0)
        self._controllers_share = (machine.mode == Mode.POWER) * where(
            self.power_limit.is_in_force, 1.0, faded
        )
        self._own = self._standing_by_if(sample.is_blind, self._own_inputs(sample.inputs, may_start))
        self._flow_range_kg_s = self._flow_range()
        self._last_cap_kg_s = maximum(self._flow_range_kg_s[1], self._context.limits.min_pump_flow_kg_s)

    def command(self, requested: Values) -> Values:
        """Return the inputs to apply. `requested` holds the controller's, and counts only in the power mode.

        While the turbine runs, the pump keeps to the range that controllers have. In stand-by it may stop.
        """
        share, limits = self._controllers_share, self._context.limits
        faded = requested._make(
            where(share > 0, own + share * (value - own), own)
            for own, value in zip(self._own, requested, strict=True)
        )
        # Floor and cap are multiples of the vapour's flow, which a controller's speed may take off the operating line.
        factor = where(share > 0, self._line.flow_factor(self._trends.outlet, faded.turbine_speed_rpm), 1.0)
        least_kg_s = (self.machine.mode >= Mode.RUN_UP) * limits.min_pump_flow_kg_s
        floor_kg_s, cap_kg_s = (maximum(factor * end_kg_s, least_kg_s) for end_kg_s in self._flow_range_kg_s)
        return faded._replace(
            pump_flow_kg_s=minimum(
                maximum(faded.pump_flow_kg_s, floor_kg_s), cap_kg_s, limits.max_pump_flow_kg_s
            ),
            bypass_valve=minimum(faded.bypass_valve, self._upper_limits.safe_valve),
        )

    def _conditions(self, sample: Sample, may_start: float) -> TransitionConditions:
        decision, spare_J = self._decision, self.store.spare_J
        # A hot exhaust overheats the outlet's end of the wall while the rest is cold. Waiting then stores no more.
        can_fill = maximum(
            decision.can_fill(spare_J), self._upper_limits.is_wall_full * decision.exhaust_suffices
        )
        inventory_J = self.wall.fluid_mass_kg * self._line.heat_J_kg
        return TransitionConditions(
            is_engaged=sample.is_engaged,
            is_blind=sample.is_blind,
            may_start=may_start,
            may_run=prod(extension.permits_running() for extension in self._extensions),
            is_start_due=can_fill * decision.is_worth_starting(spare_J, inventory_J),
            has_heat=maximum(spare_J > 0, decision.exhaust_suffices, self._trends.rates.pressure_Pa > 0),
            is_flow_balanced=self._pump.is_balanced(self._trends, sample.inputs.pump_flow_kg_s),
            is_pump_range_empty=self._pump.cannot_keep_both(self._trends),
        )

    def _own_inputs(self, last: Values, may_start: float) -> Values:
        """Advance the supervisor's own laws by one sample. An input that none of them sets stays as it was."""
        trends, upper_limits, mode = self._trends, self._upper_limits, self.machine.mode
        is_running, is_storing = mode >= Mode.RUN_UP, mode == Mode.STORING
        equilibrium_kg_s = self.store.equilibrium_flow_kg_s
        self._pump.integrate(trends, is_in_charge=is_running * (self._controllers_share < 1))
        # Through a short interruption the flow stays as it would be without the limit, so that the plant stays ready.
        largest_target_kg_s = where(maximum(may_start, is_running), self.power_limit.permitted_flow_kg_s, inf)
        filling_kg_s = self._pump.flow(trends, self.wall.flowing, equilibrium_kg_s, largest_target_kg_s)
        last_kg_s = minimum(self._own.pump_flow_kg_s, self._last_cap_kg_s)
        running_kg_s = self._pump.rise_limited(filling_kg_s, last_kg_s)
        storing_kg_s = minimum(upper_limits.cooling_flow_kg_s, equilibrium_kg_s)
        # If no exhaust flows, an open bypass loses nothing. If that reading is wrong, it protects the wall.
        has_exhaust = trends.readings.exhaust_mass_flow_kg_s > self._least_exhaust_kg_s
        storing_valve = where(has_exhaust, upper_limits.storing_valve, self._context.limits.min_bypass_valve)
        own = last._replace(
            pump_flow_kg_s=where(is_storing, storing_kg_s, where(is_running, running_kg_s, filling_kg_s)),
            turbine_speed_rpm=self._line.speed_rpm(trends.readings, trends.outlet),
            bypass_valve=where(is_storing, storing_valve, upper_limits.running_valve),
        )
        for extension in self._extensions:
            own = extension.adjusted(own, trends.readings)
        return own

    def _standing_by_if(self, is_blind: float, own: Values) -> Values:
        """Return the safe inputs if it is blind, and else its own. The pump rests as in any stand-by."""
        safe = own._make(entries(safe_inputs(self._context.model, vector(own))))
        safe = safe._replace(pump_flow_kg_s=own.pump_flow_kg_s)
        return own._make(where(is_blind, *pair) for pair in zip(safe, own, strict=True))

    def _flow_range(self) -> tuple[float, float]:
        """Return the floor and the cap on any pump command, on the operating line."""
        trends, mode = self._trends, self.machine.mode
        is_running = mode >= Mode.RUN_UP
        vapour_kg_s = self._line.flow_at(trends.outlet.pressure_Pa)
        floor_kg_s = maximum(
            (mode != Mode.STORING) * self._upper_limits.least_flow_kg_s(vapour_kg_s),
            is_running * (1 - self.power_limit.is_in_force) * self._pump.pressure_holding_flow(trends),
        )
        return floor_kg_s, where(is_running, self._pump.safe_flow(trends), inf)
