"""The supervisor's state machine.

    STORING    The pump and the turbine rest, and the exhaust heats the wall.
      |        There is enough heat to fill the evaporator, and a start is worth its cost.
    FILLING    The pump runs, and the vapour goes round the turbine.
      |        Superheat and pressure are above the thresholds of the turbine's protection.
    RUN_UP     The turbine is engaged, and the supervisor draws the stored heat from the wall.
      |        The superheat has settled near its set-point, or a power limit is in force.
    HANDOVER   The controller's estimator starts, and settles.
      |
    POWER      The controller acts. The supervisor corrects the pump or the bypass only to keep a constraint.

FILLING is skipped if the turbine can engage at once. When superheat or pressure is about to fall below its minimum, or
the turbine trips, the supervisor goes back to STORING. When a limit forbids running, it goes back to FILLING only, from
which it can engage again at once, and to STORING if the limit lasts. While the controller is blind, it stays in
STORING.

A truth value is 0 or 1, as `supervisor` explains.
"""

from dataclasses import dataclass
from enum import IntEnum
from math import inf
from typing import NamedTuple

from nmpc_orc.codegen.algebra import maximum, where
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.supervisor.operating_line import OperatingLine
from nmpc_orc.controllers.supervisor.power_limit import PowerLimitRules
from nmpc_orc.controllers.supervisor.trends import Trends
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.path_limits import GRACE_S


class Mode(IntEnum):
    """The modes in the order of a start. The turbine is permitted from RUN_UP on."""

    STORING = 0
    FILLING = 1
    RUN_UP = 2
    HANDOVER = 3
    POWER = 4


class TransitionConditions(NamedTuple):
    """The truth values that the supervisor's other parts supply at each sample."""

    is_engaged: float
    is_blind: float
    """Too many sensors have failed to know the plant's state."""
    may_start: float
    """No power or cooling limit forbids a start."""
    may_run: float
    """The cooling, if the plant has any, lets the turbine go on."""
    is_start_due: float
    """The heat in store and in prospect justifies a start."""
    has_heat: float
    """Filling can still succeed."""
    is_flow_balanced: float
    """The pump feeds about as much as leaves the evaporator."""
    is_pump_range_empty: float
    """No flow can keep both the minimum superheat and the minimum pressure."""


@dataclass(frozen=True)
class ModeTuning(TuningConstants):
    """The constants of the changes of mode. Their values are empirical. A field without a unit is a ratio."""

    # Starting.
    longest_filling_s: float = 120.0
    """After this time, filling goes on only if a start is due anew. Heat that nearly suffices is better stored."""
    engage_margin: float = 1.03
    """Superheat and pressure must exceed this multiple of the protection's thresholds, which allows for sensor bias."""
    engage_set_point_share: float = 0.6
    """The superheat must also exceed this share of the supervisor's set-point, or it has too little in reserve."""
    engage_lead_s: float = 2.0
    """The time over which their trends are extrapolated before engaging, on top of the time to react."""
    shortest_run_up_s: float = 4.0
    """The run-up lasts at least this long, so that the power's sensor has settled when the estimator starts."""
    handover_band_K: float = 15.0
    """The handover begins when the superheat is less than this far above the normal one."""
    handover_rate_K_s: float = 0.5
    """It must also change more slowly than this, since the controller's estimator starts from a steady state."""
    longest_run_up_s: float = 60.0
    """It begins after this time in any case, since a saturated pump or a power limit can keep the superheat high."""
    handover_s: float = 8.0
    """The time that the controller's estimator gets to settle."""

    # Stopping.
    stop_lead_samples: float = 1.25
    """The falls are extrapolated over this many samples before stopping, on top of any computing delay."""
    usual_set_point_K: float = 26.0
    """With a higher set-point, the superheat's fall is extrapolated further in proportion. Such a fluid loses its
    superheat with less warning."""
    stop_superheat_share: float = 0.97
    """The turbine stops below this share of the minimum superheat. A controller may run on the minimum itself."""
    start_superheat_share: float = 0.6
    """In a run's first grace period, it stops only if the reading itself is also below this share. A controller may
    undershoot there, to get away from the constraint sooner."""

    longest_interruption_s: float = 10.0
    """While a limit forbids running, the pump keeps the plant ready for this long."""


TUNING = ModeTuning()


class StateMachine:
    """The state machine, whose methods can be traced.

    Attributes:
        mode: The number of the present `Mode`.
        in_mode_s: The time since that mode began.
        stopped_for_lack_of_heat: Whether it has just stopped the turbine for lack of superheat or pressure.
    """

    def __init__(self, context: Context, line: OperatingLine) -> None:
        self._tuning = TUNING
        self._context = context
        self._line = line

    def start(self, is_engaged: float) -> None:
        """Start in the power mode if the turbine is engaged, as if that mode had lasted for long."""
        self.mode = where(is_engaged, float(Mode.POWER), float(Mode.STORING))
        self.in_mode_s = inf
        self.stopped_for_lack_of_heat = 0.0
        self._time_s = -self._context.sample_time_s
        self._forbidden_s = 0.0
        self._normal_superheat_K = self._line.superheat_K

    def update(self, trends: Trends, limit: PowerLimitRules, conditions: TransitionConditions) -> None:
        """Choose the mode for the coming sample."""
        step_s = self._context.sample_time_s
        self._time_s += step_s
        self._forbidden_s = (1 - conditions.may_start) * (self._forbidden_s + step_s)
        was_running = self.mode >= Mode.RUN_UP
        mode = where(
            was_running,
            self._after_running(trends, limit, conditions),
            self._after_standing_by(trends, limit, conditions),
        )
        mode = where(conditions.is_blind, float(Mode.STORING), mode)
        self.stopped_for_lack_of_heat = was_running * (mode == Mode.STORING) * (1 - conditions.is_blind)
        self.in_mode_s = where(mode == self.mode, self.in_mode_s + step_s, 0.0)
        self.mode = mode

        # After a short interruption, the superheat at which the controller last ran counts as normal.
        set_point_K = self._line.superheat_K
        kept_K = where(mode == Mode.STORING, set_point_K, self._normal_superheat_K)
        self._normal_superheat_K = where(
            mode == Mode.POWER, maximum(trends.outlet.superheat_K, set_point_K), kept_K
        )

    def _after_standing_by(
        self, trends: Trends, limit: PowerLimitRules, conditions: TransitionConditions
    ) -> float:
        """Return the next mode if the present one is STORING or FILLING."""
        tuning = self._tuning
        keeps_filling = (
            conditions.has_heat
            * (self._forbidden_s < tuning.longest_interruption_s)
            * (self.in_mode_s < tuning.longest_filling_s)
        )
        fills = where(
            self.mode == Mode.FILLING, keeps_filling, conditions.may_start * conditions.is_start_due
        )
        engages = conditions.may_start * limit.permits_engaging * self._is_ready(trends)
        return where(fills, where(engages, float(Mode.RUN_UP), float(Mode.FILLING)), float(Mode.STORING))

    def _after_running(
        self, trends: Trends, limit: PowerLimitRules, conditions: TransitionConditions
    ) -> float:
        """Return the next mode if the turbine is permitted in the present one."""
        # In the run-up's first sample, a turbine that is not engaged has not tripped: its protection is still waiting.
        was_engaged = maximum(self.mode > Mode.RUN_UP, self.in_mode_s > 0)
        must_stop = maximum(self._must_stop(trends), conditions.is_pump_range_empty)
        runs_out = where(conditions.is_engaged, must_stop, was_engaged)
        meets_limit = where(self.mode == Mode.POWER, limit.permits_controller, limit.permits_run_up)
        goes_on = conditions.is_engaged * conditions.may_run * meets_limit
        advances = self.in_mode_s + self._context.sample_time_s >= self._duration_s(trends, limit, conditions)
        advances *= self.mode < Mode.POWER
        return where(runs_out, float(Mode.STORING), where(goes_on, self.mode + advances, float(Mode.FILLING)))

    def _duration_s(self, trends: Trends, limit: PowerLimitRules, conditions: TransitionConditions) -> float:
        """Return how long the run-up or the handover is to last. A power limit is left to the controller soon."""
        tuning = self._tuning
        is_near = trends.outlet.superheat_K < self._normal_superheat_K + tuning.handover_band_K
        is_calm = abs(trends.rates.superheat_K) < tuning.handover_rate_K_s
        may_end = maximum(is_near * is_calm * conditions.is_flow_balanced, limit.is_in_force)
        run_up_s = where(may_end, tuning.shortest_run_up_s, tuning.longest_run_up_s)
        return where(self.mode == Mode.RUN_UP, run_up_s, tuning.handover_s)

    def _is_ready(self, trends: Trends) -> float:
        """Return whether superheat and pressure will let the turbine engage, and keep it engaged for a while."""
        tuning, context = self._tuning, self._context
        protection = context.model.plant.protection
        lowest = trends.lowest(context.reaction_s + tuning.engage_lead_s)
        # A rising pressure need only reach the threshold within the next sample. The protection then engages by itself.
        rise_Pa = maximum(trends.rates.pressure_Pa, 0.0) * context.sample_time_s
        needed_Pa = tuning.engage_margin * protection.engage_pressure * context.limits.min_pressure_Pa
        needed_K = maximum(
            tuning.engage_margin * protection.engage_superheat * context.limits.min_superheat_K,
            tuning.engage_set_point_share * self._line.superheat_K,
        )
        return (lowest.superheat_K > needed_K) * (lowest.pressure_Pa + rise_Pa > needed_Pa)

    def _must_stop(self, trends: Trends) -> float:
        """Return whether superheat or pressure would break its minimum before the supervisor can next stop."""
        tuning, context = self._tuning, self._context
        limits = context.limits
        lead_s = context.sample_time_s * (tuning.stop_lead_samples + context.conditions.computing_delay)
        superheat_lead_s = lead_s * maximum(self._line.superheat_K / tuning.usual_set_point_K, 1.0)
        is_too_wet = (
            trends.lowest(superheat_lead_s).superheat_K < tuning.stop_superheat_share * limits.min_superheat_K
        )
        least_at_start_K = tuning.start_superheat_share * limits.min_superheat_K
        is_starting = (self._time_s < GRACE_S) * (trends.outlet.superheat_K > least_at_start_K)
        is_too_low = trends.lowest(lead_s).pressure_Pa < limits.min_pressure_Pa
        return maximum(is_too_wet * (1 - is_starting), is_too_low)
