"""The supervisor's state machine. It starts and stops the cycle, and lets the controller act only in normal operation.

    STORING    The pump and the turbine rest, and the exhaust heats the wall.
      |        The store carries enough flow, and a start is worth its cost.
    FILLING    The pump runs, and the vapour goes round the turbine.
      |        Superheat and pressure are above the thresholds of the turbine's protection.
    RUN_UP     The turbine is engaged, and the supervisor draws the stored heat from the wall.
      |        The superheat is near its set-point.
    HANDOVER   The controller's estimator starts, and settles.
      |
    POWER      The controller acts. The supervisor cuts the pump or opens the bypass only to keep a constraint.

When superheat or pressure is about to fall below its minimum, the supervisor goes back to STORING. When a limit forbids
running, it goes back to FILLING only, from which it can engage again at once, and to STORING if the limit lasts.

A truth value here is 0 or 1, as tracing needs: `a * b` is "and", `maximum(a, b)` is "or", and `1 - a` is "not".
"""

from dataclasses import dataclass
from enum import IntEnum
from math import inf, prod

from nmpc_orc.codegen.algebra import is_finite, maximum, minimum, where
from nmpc_orc.controllers.estimation.wall_observer import WallObserver
from nmpc_orc.controllers.extensions import supervisor_extensions
from nmpc_orc.controllers.feed_forward import feed_forward
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.supervisor.operating_line import OperatingLine
from nmpc_orc.controllers.supervisor.pump import PumpLaw
from nmpc_orc.controllers.supervisor.sample import Sample
from nmpc_orc.controllers.supervisor.start_decision import StartDecision
from nmpc_orc.controllers.supervisor.stored_heat import StoredHeat
from nmpc_orc.controllers.supervisor.trends import Trends
from nmpc_orc.controllers.supervisor.upper_limits import UpperLimits
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.turbine import POWER
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.plant.signals import Values


class Mode(IntEnum):
    """The modes in the order of a start. The turbine is permitted from RUN_UP on."""

    STORING = 0
    FILLING = 1
    RUN_UP = 2
    HANDOVER = 3
    POWER = 4


@dataclass(frozen=True)
class ModeTuning(TuningConstants):
    """The constants of the changes of mode. Their values are empirical. A field without a unit is a ratio."""

    # Starting.
    engage_margin: float = 1.03
    """Superheat and pressure must exceed this multiple of the protection's thresholds, which allows for sensor bias."""
    engage_set_point_share: float = 0.6
    """The superheat must also exceed this share of the supervisor's set-point, or it has too little in reserve."""
    engage_lead_s: float = 2.0
    """The time over which their trends are extrapolated before engaging, on top of the time to react."""
    shortest_run_up_s: float = 4.0
    """The run-up lasts at least this long, so that the power's sensor has settled when the estimator starts."""
    handover_band_K: float = 15.0
    """The handover begins when the superheat is less than this far above the supervisor's set-point."""
    handover_rate_K_s: float = 0.5
    """It must also change more slowly than this, since the controller's estimator starts from a steady state."""
    longest_run_up_s: float = 60.0
    """It begins after this time in any case, since a saturated pump or a power limit can keep the superheat high."""
    handover_s: float = 8.0
    """The time that the controller's estimator gets to settle."""
    fade_s: float = 8.0
    """The time over which the inputs fade from the supervisor's to the controller's, for a bumpless transfer. Under a
    power limit there is no fade, since the controller may need all its authority at once."""

    # Stopping.
    stop_lead_samples: float = 1.25
    """The falls are extrapolated over this many samples before stopping, on top of any computing delay."""
    usual_set_point_K: float = 26.0
    """With a higher set-point, the superheat's fall is extrapolated further in proportion. Such a fluid loses its
    superheat with less warning."""
    stop_superheat_share: float = 0.97
    """The turbine stops below this share of the minimum superheat. A controller may run on the minimum itself."""
    start_superheat_share: float = 0.6
    """The same in a run's first grace period, in which a controller may undershoot to build its back-off."""

    # Limits that forbid running.
    least_power_share: float = 0.9
    """No controller can meet a power limit below this share of the turbine's power at the least flow."""
    power_target_share: float = 0.8
    """While the supervisor runs the turbine, it aims at no more than this share of a power limit."""
    engage_power_share: float = 0.87
    """It engages only below this share, which allows for the errors of the operating line."""
    largest_power_share: float = 0.99
    """It disengages above this share."""
    longest_interruption_s: float = 10.0
    """While a limit forbids running, the pump keeps the plant ready for this long."""


TUNING = ModeTuning()


class Supervisor:
    """The supervisor, whose methods can be traced. After `start`, call `update` and `command` in turn.

    Attributes:
        mode: The number of the present `Mode`.
        stand_bys: How often the supervisor has stopped an engaged turbine.
        lowest_power_limit_W: It meets a power limit below this by standing by.
        wall: The observer of the evaporator.
        store: The heat that the evaporator has in store.
    """

    def __init__(self, context: Context) -> None:
        self._tuning = TUNING
        self._context = context
        self._table = feed_forward(context.model)
        self._extensions = supervisor_extensions(context, self._table)
        self.wall = WallObserver(context)
        self._trends = Trends(context, self.wall.fluid)
        self._line = line = OperatingLine(context.model, self.wall.fluid)
        self.store = StoredHeat(context, line)
        self._decision = StartDecision(context, line)
        self._pump = PumpLaw(context, line)
        self._upper_limits = UpperLimits(context)
        self.lowest_power_limit_W = TUNING.least_power_share * line.power_W(line.least_flow_kg_s)

    def start(self, sample: Sample) -> None:
        """Start from complete readings, in the power mode if the turbine is engaged."""
        self._trends.start(sample.readings)
        self.wall.start(sample.readings, sample.inputs)
        self.store.start(sample.readings.exhaust.temperature_K)
        self._decision.start(sample.readings.exhaust)
        self._pump.start()
        self._upper_limits.start()
        for extension in self._extensions:
            extension.start()
        self.mode = where(sample.is_engaged, float(Mode.POWER), float(Mode.STORING))
        self.stand_bys = 0.0
        self._time_s = -self._context.sample_time_s
        self._in_mode_s = self._tuning.fade_s
        self._forbidden_s = 0.0
        self._normal_superheat_K = self._line.superheat_K
        self._has_stopped = 0.0
        self._own = sample.inputs
        self._controllers_share = self._least_flow_kg_s = self._safe_flow_kg_s = 0.0

    def update(self, sample: Sample) -> None:
        """Take in one sample, choose the mode, and prepare the commands."""
        step_s = self._context.sample_time_s
        self._time_s += step_s
        self._trends.update(sample.readings)
        readings = self._trends.readings
        self.wall.update(readings, sample.inputs)
        self.store.update(self.wall.cells, readings.exhaust.temperature_K)
        self._decision.update(readings.exhaust, sample.expected_exhaust, self._has_stopped)
        self._decision.count_bypassed_heat(
            readings.exhaust, sample.inputs.bypass_valve, self.mode == Mode.STORING
        )
        for extension in self._extensions:
            extension.update(readings, sample.limits_W)

        limit_W = sample.limits_W[POWER.column]
        target_W = self._tuning.power_target_share * limit_W
        permitted_kg_s = self._line.flow_for(target_W / self._line.superheat_factor(self._trends.outlet))
        may_start = (self._line.flow_for(target_W) > self._line.engaging_flow_kg_s) * prod(
            extension.permits_start() for extension in self._extensions
        )
        self._upper_limits.update(self._trends, self.wall, may_start * (self.store.spare_J > 0))
        self._forbidden_s = (1 - may_start) * (self._forbidden_s + step_s)
        was_running = self.mode >= Mode.RUN_UP
        mode = where(
            was_running,
            self._mode_after_running(sample.is_engaged, limit_W),
            self._mode_after_standing_by(may_start, limit_W),
        )
        self.stand_bys += (mode < Mode.RUN_UP) * sample.is_engaged
        self._has_stopped = was_running * (mode == Mode.STORING)
        self._in_mode_s = where(mode == self.mode, self._in_mode_s + step_s, 0.0)
        self.mode = mode

        if_power_K = maximum(self._trends.outlet.superheat_K, self._line.superheat_K)
        if_not_K = where(mode == Mode.STORING, self._line.superheat_K, self._normal_superheat_K)
        self._normal_superheat_K = where(mode == Mode.POWER, if_power_K, if_not_K)
        self._prepare_commands(sample.inputs, where(may_start, permitted_kg_s, inf), limit_W)

    def command(self, requested: Values) -> Values:
        """Return the inputs to apply. `requested` holds the controller's, and counts only in the power mode."""
        faded = requested._make(
            own + self._controllers_share * (value - own)
            for own, value in zip(self._own, requested, strict=True)
        )
        flow_kg_s = minimum(maximum(faded.pump_flow_kg_s, self._least_flow_kg_s), self._safe_flow_kg_s)
        return faded._replace(
            pump_flow_kg_s=flow_kg_s,
            bypass_valve=minimum(faded.bypass_valve, self._upper_limits.safe_valve),
        )

    def _mode_after_standing_by(self, may_start: float, limit_W: float) -> float:
        """Return the next mode if the present one is STORING or FILLING."""
        tuning, line, decision = self._tuning, self._line, self._decision
        spare_J = self.store.spare_J
        # A hot exhaust fills the outlet's end of the wall while the rest is still cold. Waiting then stores no more.
        can_fill = maximum(
            decision.can_fill(spare_J), self._upper_limits.is_wall_full * decision.exhaust_suffices
        )
        is_worth_it = decision.is_worth_starting(spare_J, self.wall.fluid_mass_kg * line.heat_J_kg)
        begins_filling = may_start * can_fill * is_worth_it
        has_heat = maximum(spare_J > 0, decision.exhaust_suffices, self._trends.rates.pressure_Pa > 0)
        keeps_filling = has_heat * (self._forbidden_s < tuning.longest_interruption_s)
        fills = where(self.mode == Mode.FILLING, keeps_filling, begins_filling)

        can_engage = (
            may_start * self._is_ready() * (self._expected_power_W() < tuning.engage_power_share * limit_W)
        )
        return where(fills, where(can_engage, float(Mode.RUN_UP), float(Mode.FILLING)), float(Mode.STORING))

    def _is_ready(self) -> float:
        """Return whether superheat and pressure will let the turbine engage, and keep it engaged for a while."""
        tuning, context = self._tuning, self._context
        protection = context.model.plant.protection
        lowest = self._trends.lowest(context.reaction_s + tuning.engage_lead_s)
        # A rising pressure need only reach the threshold within the next sample. The protection then engages by itself.
        rise_Pa = maximum(self._trends.rates.pressure_Pa, 0.0) * context.sample_time_s
        needed_Pa = tuning.engage_margin * protection.engage_pressure * context.limits.min_pressure_Pa
        needed_K = maximum(
            tuning.engage_margin * protection.engage_superheat * context.limits.min_superheat_K,
            tuning.engage_set_point_share * self._line.superheat_K,
        )
        return (lowest.superheat_K > needed_K) * (lowest.pressure_Pa + rise_Pa > needed_Pa)

    def _must_stop(self) -> float:
        """Return whether superheat or pressure would break its minimum before the supervisor can next stop."""
        tuning, context, trends = self._tuning, self._context, self._trends
        limits = context.limits
        lead_s = context.sample_time_s * (tuning.stop_lead_samples + context.conditions.computing_delay)
        superheat_lead_s = lead_s * maximum(self._line.superheat_K / tuning.usual_set_point_K, 1.0)
        is_too_wet = (
            trends.lowest(superheat_lead_s).superheat_K < tuning.stop_superheat_share * limits.min_superheat_K
        )
        least_at_start_K = tuning.start_superheat_share * limits.min_superheat_K
        is_starting = (self._time_s < GRACE_S) * (trends.outlet.superheat_K > least_at_start_K)
        is_too_low = trends.lowest(lead_s).pressure_Pa < limits.min_pressure_Pa
        return maximum(is_too_wet * (1 - is_starting), is_too_low, self._pump.cannot_keep_both(trends))

    def _mode_after_running(self, is_engaged: float, limit_W: float) -> float:
        """Return the next mode if the turbine is permitted in the present one."""
        tuning, context = self._tuning, self._context
        # A limit that a controller could meet is left to it, and counts against it if it fails.
        own_lowest_W = self._expected_power_W() / tuning.largest_power_share
        meets_limit = limit_W > where(self.mode == Mode.POWER, self.lowest_power_limit_W, own_lowest_W)
        may_run = (
            is_engaged * meets_limit * prod(extension.permits_running() for extension in self._extensions)
        )

        in_mode_s = self._in_mode_s + context.sample_time_s
        is_near_normal = (
            self._trends.outlet.superheat_K < self._normal_superheat_K + tuning.handover_band_K
        ) * (abs(self._trends.rates.superheat_K) < tuning.handover_rate_K_s)
        run_up_s = where(
            maximum(is_near_normal, is_finite(limit_W)), tuning.shortest_run_up_s, tuning.longest_run_up_s
        )
        due_s = where(
            self.mode == Mode.RUN_UP, run_up_s, where(self.mode == Mode.HANDOVER, tuning.handover_s, inf)
        )
        running_mode = self.mode + (in_mode_s >= due_s)
        runs_out = is_engaged * self._must_stop()
        return where(runs_out, float(Mode.STORING), where(may_run, running_mode, float(Mode.FILLING)))

    def _expected_power_W(self) -> float:
        """Return the most power that the turbine would make before the supervisor can next react."""
        line, trends = self._line, self._trends
        now_W, soon_W = (
            line.superheat_factor(trends.outlet) * line.power_W(line.flow_at(outlet.pressure_Pa))
            for outlet in (trends.outlet, trends.highest(self._context.reaction_s))
        )
        return maximum(soon_W, trends.readings.turbine_power_W + soon_W - now_W)

    def _prepare_commands(self, last: Values, largest_target_kg_s: float, limit_W: float) -> None:
        """Work out the supervisor's inputs and the controller's share. An input that no law sets stays as it was."""
        context, trends, upper_limits = self._context, self._trends, self._upper_limits
        faded = minimum((self._in_mode_s + context.sample_time_s) / self._tuning.fade_s, 1.0)
        self._controllers_share = (self.mode == Mode.POWER) * where(is_finite(limit_W), 1.0, faded)

        # While the turbine runs, the pump keeps to the range that controllers have. In stand-by it may stop.
        is_running, is_storing = self.mode >= Mode.RUN_UP, self.mode == Mode.STORING
        last_flow_kg_s = minimum(self._own.pump_flow_kg_s, self._safe_flow_kg_s)
        least_kg_s = is_running * context.limits.min_pump_flow_kg_s
        self._safe_flow_kg_s = where(is_running, maximum(self._pump.safe_flow(trends), least_kg_s), inf)
        vapour_kg_s = self._line.flow_at(trends.outlet.pressure_Pa)
        self._least_flow_kg_s = maximum(
            (1 - is_storing) * upper_limits.least_flow_kg_s(vapour_kg_s),
            is_running * (1 - is_finite(limit_W)) * self._pump.pressure_holding_flow(trends),
        )
        self._pump.integrate(trends, is_running * (self._controllers_share < 1))
        carried_kg_s = self.store.carried_flow_kg_s
        running_kg_s = self._pump.flow(trends, self.wall.flowing, carried_kg_s, largest_target_kg_s)
        limited_kg_s = self._pump.rise_limited(running_kg_s, last_flow_kg_s)
        running_kg_s = where(is_running, limited_kg_s, running_kg_s)
        storing_kg_s = minimum(upper_limits.cooling_flow_kg_s, carried_kg_s)
        own = last._replace(
            pump_flow_kg_s=where(is_storing, storing_kg_s, maximum(running_kg_s, least_kg_s)),
            turbine_speed_rpm=self._table.best_speed(trends.readings),
            bypass_valve=where(is_storing, upper_limits.storing_valve, upper_limits.running_valve),
        )
        for extension in self._extensions:
            own = extension.adjusted(own, trends.readings)
        self._own = own
