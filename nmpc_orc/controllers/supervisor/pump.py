"""The supervisor's pump law, and its corrections of a controller's pump command.

The feedforward is the equilibrium flow of the stored heat (`stored_heat.py`). A PID on the superheat trims it:

    target    = equilibrium flow * (1 + K e + (K / T_i) integral of e),    e = extrapolated superheat / set-point - 1
    pump flow = target + K_fill (target - vapour flow at the measured pressure)

The trim is limited upwards. A dry wall gives up to 100 K of superheat whatever the flow is, until the boiling front
arrives at the outlet, so a large error says little about how much more flow is safe. The last term refills an empty
evaporator quickly, and vanishes as the pressure arrives. It is negative only if the superheat is short or a power limit
caps the target. The target also has a floor while the superheat is very high, and the proportional term fades where the
thermocouple sees no flow.

While the turbine runs, two corrections act on every command, a controller's too, before the turbine is given up. A cap
is far above the vapour's flow while there is superheat to spare, and falls below it as the superheat nears its minimum:

    pump flow <= vapour flow * (1 + K_correction (extrapolated superheat - minimum - margin))

And a floor holds the pump up as the pressure nears its minimum, unless a power limit is in force. The cap has
priority.
"""

from dataclasses import dataclass

from nmpc_orc.codegen.algebra import clip, maximum, minimum, where
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.supervisor.operating_line import OperatingLine
from nmpc_orc.controllers.supervisor.trends import Trends
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.evaporator import TEMPERATURE


@dataclass(frozen=True)
class PumpTuning(TuningConstants):
    """The constants of these laws. Their values are empirical."""

    gain: float = 0.35
    """The gain K."""
    integral_time_s: float = 40.0
    """The integral time T_i."""
    largest_integral: float = 0.15
    """The bound on the integral, which only has to correct the errors of the equilibrium flow."""
    largest_trim: float = 0.15
    """The upper limit of K e."""
    falling_lead_s: float = 5.0
    """The time over which a falling superheat is extrapolated, on top of the time to react. It is the derivative
    action. A rise does not count here, since more flow is the dangerous move."""
    hot_outlet_flow_share: float = 1.9
    """At three times the set-point's superheat, the target is at least this multiple of the flow for engaging. That
    floor fades out at twice the set-point. A wall whose heat is all at the outlet's end has a small store, and would
    otherwise never reach the turbine's pressure."""
    fill_gain: float = 1.2
    """The gain K_fill."""
    largest_rise_per_s: float = 0.012
    """While the turbine runs, the flow rises by at most this share of the pump's largest in a second. Otherwise each
    cut for a falling superheat would be followed by a surge, and the loop would oscillate under a delay."""
    balanced_share: float = 0.3
    """A handover waits until the pump's flow is within this share of the vapour's. The superheat also stands still at
    the turning point of a swing, where the controller's estimator would start badly."""

    correction_lead_s: float = 2.0
    """The time over which a falling superheat is extrapolated for the cap, on top of the time to react."""
    correction_margin_K: float = 1.0
    """The correction holds the superheat this far above its minimum. The thermocouple's bias and three standard
    deviations of its noise are added."""
    correction_gain_per_K: float = 0.1
    """The gain K_correction."""

    holding_lead_s: float = 18.0
    """The time over which a falling pressure is extrapolated. The pump takes about as long to raise it."""
    holding_margin: float = 0.05
    """The pump is held up when the pressure would be less than this share above its minimum."""
    holding_gain: float = 6.0
    """The floor is then the turbine's least flow, times 1 + this gain * the pressure's relative shortfall."""
    holding_band_K: float = 10.0
    """Over this band around the superheat's set-point, that flow fades down to `least_holding_share`."""
    least_holding_share: float = 0.7
    """The share of the least flow that is fed with no superheat to spare. With less, the pressure could fall faster
    than its trend shows."""


TUNING = PumpTuning()


class PumpLaw:
    """The laws, whose methods can be traced."""

    def __init__(self, context: Context, line: OperatingLine) -> None:
        self._tuning = TUNING
        self._context = context
        self._line = line
        thermocouple = context.conditions.sensor(TEMPERATURE.signal)
        self._margin_K = TUNING.correction_margin_K + thermocouple.bias + 3 * thermocouple.noise

    def start(self) -> None:
        self._integral = 0.0

    def integrate(self, trends: Trends, is_in_charge: float) -> None:
        """Advance the integral, or hold it while the trim is limited. It is reset unless this law runs the turbine."""
        tuning = self._tuning
        proportional = tuning.gain * self._error(trends)
        step = proportional * self._context.sample_time_s / tuning.integral_time_s
        integral = self._integral + step * (proportional < tuning.largest_trim)
        self._integral = is_in_charge * clip(integral, -tuning.largest_integral, tuning.largest_integral)

    def flow(
        self, trends: Trends, trust: float, equilibrium_kg_s: float, largest_target_kg_s: float
    ) -> float:
        """Return the flow for filling or running. `trust` is that in the thermocouple, from 0 to 1."""
        tuning = self._tuning
        vapour_kg_s = self._line.flow_at(trends.outlet.pressure_Pa)
        error = self._error(trends)
        trim = trust * minimum(tuning.gain * error, tuning.largest_trim) + self._integral
        floor_kg_s = tuning.hot_outlet_flow_share * self._line.engaging_flow_kg_s * clip(error - 1, 0.0, 1.0)
        target_kg_s = minimum(maximum(equilibrium_kg_s * (1 + trim), floor_kg_s), largest_target_kg_s)
        # More vapour than the target is a reason to hold back only for the superheat or for a power limit.
        ignores_excess_vapour = (trim > 0) * (target_kg_s < largest_target_kg_s)
        lacking_kg_s = where(
            ignores_excess_vapour, maximum(target_kg_s - vapour_kg_s, 0.0), target_kg_s - vapour_kg_s
        )
        return clip(
            target_kg_s + tuning.fill_gain * lacking_kg_s, 0.0, self._context.limits.max_pump_flow_kg_s
        )

    def is_balanced(self, trends: Trends, flow_kg_s: float) -> float:
        """Return whether this pump flow is near the flow of vapour that leaves the evaporator."""
        vapour_kg_s = self._line.flow_at(trends.outlet.pressure_Pa)
        return abs(flow_kg_s - vapour_kg_s) < self._tuning.balanced_share * vapour_kg_s

    def rise_limited(self, flow_kg_s: float, last_kg_s: float) -> float:
        largest_rise_kg_s = self._tuning.largest_rise_per_s * self._context.limits.max_pump_flow_kg_s
        return minimum(flow_kg_s, last_kg_s + largest_rise_kg_s * self._context.sample_time_s)

    def pressure_holding_flow(self, trends: Trends) -> float:
        """Return the floor on the pump flow of a running plant. It is zero unless the pressure nears its minimum."""
        tuning = self._tuning
        expected = trends.lowest(tuning.holding_lead_s)
        lacking = 1 + tuning.holding_margin - expected.pressure_Pa / self._context.limits.min_pressure_Pa
        to_spare = clip(
            (expected.superheat_K - self._line.superheat_K) / tuning.holding_band_K + 0.5, 0.0, 1.0
        )
        full_share = 1 + tuning.holding_gain * lacking
        share = tuning.least_holding_share + to_spare * (full_share - tuning.least_holding_share)
        return (lacking > 0) * share * self._line.least_flow_kg_s

    def cannot_keep_both(self, trends: Trends) -> float:
        """Return whether the superheat needs a cut of the pump that would make the pressure break its minimum."""
        tuning, context = self._tuning, self._context
        pressure_Pa = trends.lowest(context.reaction_s).pressure_Pa
        is_low = pressure_Pa < (1 + tuning.holding_margin) * context.limits.min_pressure_Pa
        return is_low * (self.safe_flow(trends) < tuning.least_holding_share * self._line.least_flow_kg_s)

    def safe_flow(self, trends: Trends) -> float:
        """Return the cap on the pump flow while the turbine runs, which protects the superheat."""
        tuning, context = self._tuning, self._context
        expected_K = trends.lowest(tuning.correction_lead_s + context.reaction_s).superheat_K
        spare_K = expected_K - context.limits.min_superheat_K - self._margin_K
        return self._line.flow_at(trends.outlet.pressure_Pa) * (1 + tuning.correction_gain_per_K * spare_K)

    def _error(self, trends: Trends) -> float:
        expected_K = trends.lowest(self._tuning.falling_lead_s + self._context.reaction_s).superheat_K
        return maximum(expected_K, 0.0) / self._line.superheat_K - 1
