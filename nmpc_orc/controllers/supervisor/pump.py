"""The supervisor's pump law, and its correction of a controller's pump command.

It feeds the flow that the store carries (`stored_heat`), and trims that by a PID on the superheat:

    target    = carried flow * (1 + K e + (K / T_i) integral of e),    e = extrapolated superheat / set-point - 1
    pump flow = target + K_fill (target - vapour flow at the measured pressure)

The trim is limited upwards. A dry wall gives up to 100 K of superheat whatever the flow is, until the boiling front
arrives at the outlet, so a large error says nothing about how much more flow is safe. The last term refills an empty
evaporator quickly, and vanishes as the pressure arrives.
"""

from dataclasses import dataclass

from nmpc_orc.codegen.algebra import clip, maximum, minimum, where
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.supervisor.operating_line import OperatingLine
from nmpc_orc.controllers.supervisor.trends import Trends
from nmpc_orc.controllers.tuning import TuningConstants


@dataclass(frozen=True)
class PumpTuning(TuningConstants):
    """The constants of these laws. Their values are empirical."""

    gain: float = 0.4
    """The gain K."""
    integral_time_s: float = 40.0
    """The integral time T_i."""
    largest_integral: float = 0.15
    """The bound on the integral, which only has to correct the errors of the carried flow."""
    largest_trim: float = 0.35
    """The upper limit of K e."""
    falling_lead_s: float = 3.0
    """The time over which a falling superheat is extrapolated, on top of the time to react. It is the derivative
    action. A rise is not extrapolated, since more flow is the dangerous move."""
    fill_gain: float = 1.0
    """The gain K_fill."""

    correction_lead_s: float = 2.0
    """The same time for the correction."""
    correction_dead_band_K: float = 0.2
    """The correction begins when the superheat would lack this much. A controller may run on the minimum itself."""
    correction_gain_per_K: float = 0.3
    """The pump is then cut below the vapour's flow, by this share of it for each kelvin that would be lacking."""


TUNING = PumpTuning()


class PumpLaw:
    """The laws, whose methods can be traced."""

    def __init__(self, context: Context, line: OperatingLine) -> None:
        self._tuning = TUNING
        self._context = context
        self._line = line

    def start(self) -> None:
        self._integral = 0.0

    def integrate(self, trends: Trends, is_in_charge: float) -> None:
        """Advance the integral while this law runs the turbine and the trim is not limited. Otherwise reset it."""
        tuning = self._tuning
        proportional = self._proportional(trends)
        step = proportional * self._context.sample_time_s / tuning.integral_time_s
        integral = self._integral + step * (proportional < tuning.largest_trim)
        self._integral = is_in_charge * clip(integral, -tuning.largest_integral, tuning.largest_integral)

    def flow(self, trends: Trends, trust: float, carried_kg_s: float, largest_target_kg_s: float) -> float:
        """Return the flow for filling or running. `trust` is that in the thermocouple, from 0 to 1."""
        tuning = self._tuning
        trim = trust * minimum(self._proportional(trends), tuning.largest_trim) + self._integral
        target_kg_s = minimum(carried_kg_s * (1 + trim), largest_target_kg_s)
        lacking_kg_s = target_kg_s - self._line.flow_at(trends.outlet.pressure_Pa)
        # More vapour than the target is a reason to hold back only for the superheat or for a power limit.
        is_free = (trim > 0) * (target_kg_s < largest_target_kg_s)
        lacking_kg_s = where(is_free, maximum(lacking_kg_s, 0.0), lacking_kg_s)
        return clip(
            target_kg_s + tuning.fill_gain * lacking_kg_s, 0.0, self._context.limits.max_pump_flow_kg_s
        )

    def safe_flow(self, trends: Trends) -> float:
        """Return the most that may be pumped into a running plant. It is no limit unless superheat is being lost."""
        tuning, limits = self._tuning, self._context.limits
        lead_s = tuning.correction_lead_s + self._context.reaction_s
        lacking_K = limits.min_superheat_K - trends.lowest(lead_s).superheat_K
        cut_kg_s = self._line.flow_at(trends.outlet.pressure_Pa) * (
            1 - tuning.correction_gain_per_K * lacking_K
        )
        return where(lacking_K > tuning.correction_dead_band_K, cut_kg_s, limits.max_pump_flow_kg_s)

    def _proportional(self, trends: Trends) -> float:
        expected_K = trends.lowest(self._tuning.falling_lead_s + self._context.reaction_s).superheat_K
        return self._tuning.gain * (maximum(expected_K, 0.0) / self._line.superheat_K - 1)
