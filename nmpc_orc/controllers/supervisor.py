"""The supervisor: a state machine that runs the warm-up and the stand-by, and hands the plant to a controller.

    STAND_BY -> HANDOVER   superheat and pressure are above the turbine's thresholds for engaging, the exhaust can
                           sustain the least nominal flow, and the power limit is not too low for that flow
    HANDOVER -> POWER      after a fixed time, in which the estimator settles
    either -> STAND_BY     superheat or pressure is about to fall below its minimum, the turbine has tripped, or the
                           power limit is too low

"About to" means by linear extrapolation of a filtered trend. Outside POWER, the supervisor sets the inputs itself:

    pump flow = lagged steady flow for the exhaust + K e + (K / T_i) integral of e,    e = superheat - set-point
    speed     = the best one for the pressure
    bypass    = opens in proportion as temperature or pressure approach their upper limits

In POWER, it fades from these inputs to the controller's, and keeps only the bypass as an override.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from nmpc_orc.controllers.extensions import supervisor_extensions
from nmpc_orc.controllers.feed_forward import feed_forward, least_nominal_flow, wall_lag_s
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.turbine import POWER
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.plant.signals import Values


class Mode(IntEnum):
    STAND_BY = 0
    """The vapour bypasses the turbine. This is also the warm-up."""
    HANDOVER = 1
    """The turbine is permitted, and the estimator settles while the supervisor still acts."""
    POWER = 2
    """The controller acts."""


@dataclass(frozen=True)
class SupervisorTuning(TuningConstants):
    """The constants of the supervisor. Their values are empirical. A field without a unit in its name is a ratio."""

    # The trends.
    trend_filter_s: float = 3.0
    """The time constant of the filter on the readings' rates, against noise."""
    look_ahead_s: float = 8.0
    """The time over which a dangerous trend is extrapolated, for the supervisor's own inputs and before engaging."""
    stop_look_ahead_samples: float = 1.25
    """The same before stopping, on top of any computing delay. It reaches a little past the next decision."""
    extrapolates_lost_readings: bool = True
    """Whether a lost reading is replaced by its trend. The sensor repeats the last value, which would hide a fall."""

    # The changes of mode.
    engage_margin: float = 1.1
    """Superheat and pressure must exceed this multiple of the turbine's thresholds, so that it does engage."""
    shortest_stand_by_s: float = 10.0
    """The least time in stand-by, against chattering."""
    handover_s: float = 8.0
    """The time that the estimator gets to settle."""
    fade_s: float = 8.0
    """The time over which the inputs fade from the supervisor's to the controller's, for a bumpless transfer."""
    stop_superheat_share: float = 0.97
    """The turbine stops below this share of the minimum superheat. A controller may run on the minimum itself."""
    start_superheat_share: float = 0.6
    """The same in a run's first grace period, in which a controller may undershoot to build its back-off."""
    least_power_share: float = 0.6
    """The turbine's power at the lowest pressure, over its largest power scaled to the least nominal flow. No
    controller can meet a lower power limit."""

    # The pump in stand-by. Flows are shares of the pump's largest.
    back_off_K: float = 16.0
    """The set-point's distance above the minimum superheat."""
    gain_per_K: float = 0.012
    """The gain K at the largest flow. It shrinks with the flow, since the same change moves a small flow further."""
    least_gain_share: float = 0.3
    """The gain shrinks to no less than this share."""
    integral_time_s: float = 80.0
    """The integral time T_i."""
    largest_integral: float = 0.1
    """The bound on the integral, which only has to correct the errors of the steady flow."""
    integrates_above_K: float = 1.0
    """The loop integrates only above this superheat. A wet outlet does not show how large the error is."""
    rising_lead_s: float = 2.0
    """The time over which a rising superheat is extrapolated. It is short, since more flow is the dangerous move."""
    cold_flow_share: float = 0.7
    """The share of the steady flow that is pumped without superheat. A wall that is still warming takes the rest of
    the heat."""
    warm_flow_share: float = 0.3
    """The share that is added as the superheat rises to its set-point."""

    # The bypass.
    stand_by_temperature_margin_K: float = 12.0
    """In the supervisor's own inputs, the bypass opens this far below the temperature limit."""
    override_temperature_margin_K: float = 2.0
    """The same under a controller. It is small, so that the override seldom interferes."""
    bypass_gain_per_K: float = 0.12
    """The valve's travel for each kelvin beyond that."""
    bypass_pressure_share: float = 0.95
    """The share of the maximum pressure above which the bypass opens."""
    bypass_pressure_gain: float = 10.0
    """The valve's travel for each share of the maximum pressure beyond that."""


TUNING = SupervisorTuning()


class _Trends(NamedTuple):
    """The rates of three readings per second, or their changes over some time."""

    pressure: float
    temperature: float
    superheat: float


class Supervisor:
    """It sees the sensors, the limits and whether the turbine is engaged. Call `update` and `command` in turn."""

    def __init__(self, context: Context, readings: Values, inputs: Values, engaged: bool) -> None:
        self._tuning = TUNING
        self._context = context
        self._table = feed_forward(context.model)
        self._extensions = supervisor_extensions(context, self._table)
        self._least_flow = least_nominal_flow(context.model)
        self.mode = Mode.POWER if engaged else Mode.STAND_BY
        self.stand_bys = 0
        """How often the supervisor has stopped an engaged turbine."""
        self._in_mode_s = math.inf
        self._time_s = -context.sample_time_s
        self._raw_readings = self._readings = readings
        self._inputs = inputs
        self._lagged_flow = self._steady_flow() if engaged else 0.0
        self._superheat_K = math.nan
        self._trends = _Trends(0.0, 0.0, 0.0)
        self._integral = 0.0

    def update(
        self,
        readings: Values,
        superheat_K: float,
        inputs: Values,
        engaged: bool,
        limits_W: Mapping[str, float],
    ) -> None:
        """Take in one sample, and choose the mode."""
        step_s = self._context.sample_time_s
        self._take_readings(readings, superheat_K)
        self._inputs = inputs
        lag_share = 1 - math.exp(-step_s / wall_lag_s(self._context.model))
        self._lagged_flow += (self._steady_flow() - self._lagged_flow) * lag_share
        self._in_mode_s += step_s
        self._time_s += step_s
        for extension in self._extensions:
            extension.update(self._readings, limits_W)
        mode = self._next_mode(engaged, limits_W[POWER.column])
        if mode is not self.mode:
            self.stand_bys += mode is Mode.STAND_BY and engaged
            if self.mode is Mode.POWER:
                self._integral = 0.0
            self.mode = mode
            self._in_mode_s = 0.0

    def command(self, requested: np.ndarray | None) -> np.ndarray:
        """Return the inputs to apply. `requested` holds the controller's, and is None outside the power mode."""
        own = self._own_command()
        if requested is None:
            return own
        share = min(1.0, (self._in_mode_s + self._context.sample_time_s) / self._tuning.fade_s)
        faded = self._inputs._make(own + share * (requested - own))
        safe_valve = self._safe_valve(self._tuning.override_temperature_margin_K)
        return np.array(faded._replace(bypass_valve=min(faded.bypass_valve, safe_valve)))

    def _take_readings(self, raw: Values, superheat_K: float) -> None:
        """Replace lost readings, and update the trends."""
        step_s = self._context.sample_time_s
        readings = self._with_lost_readings_replaced(raw)
        superheat_K += readings.outlet_temperature_K - raw.outlet_temperature_K
        if not math.isnan(self._superheat_K):
            changes = _Trends(
                readings.pressure_Pa - self._readings.pressure_Pa,
                readings.outlet_temperature_K - self._readings.outlet_temperature_K,
                superheat_K - self._superheat_K,
            )
            filter_share = min(1, step_s / self._tuning.trend_filter_s)
            self._trends = _Trends(*self._trends + (np.divide(changes, step_s) - self._trends) * filter_share)
        self._raw_readings = raw
        self._readings = readings
        self._superheat_K = superheat_K

    def _with_lost_readings_replaced(self, raw: Values) -> Values:
        """Extrapolate a pressure or temperature that repeats exactly, which with real sensors means that it is lost."""
        if not (self._context.conditions.sensors and self._tuning.extrapolates_lost_readings):
            return raw
        trends = {"pressure_Pa": self._trends.pressure, "outlet_temperature_K": self._trends.temperature}
        extrapolated = {
            name: getattr(self._readings, name) + trend * self._context.sample_time_s
            for name, trend in trends.items()
            if getattr(raw, name) == getattr(self._raw_readings, name)
        }
        return raw._replace(**extrapolated)

    def _next_mode(self, engaged: bool, limit_W: float) -> Mode:
        tuning, context = self._tuning, self._context
        full_flow = context.limits.max_pump_flow_kg_s
        least_power_W = tuning.least_power_share * context.model.power_scale_W * self._least_flow / full_flow
        is_permitted = limit_W > least_power_W
        lead_s = context.sample_time_s * (tuning.stop_look_ahead_samples + context.conditions.computing_delay)
        if self.mode is Mode.STAND_BY:
            # The longer lead keeps the turbine from being engaged for only a moment.
            can_start = is_permitted and self._can_start(lead_s + tuning.look_ahead_s)
            return Mode.HANDOVER if can_start else Mode.STAND_BY
        if not (engaged and is_permitted) or self._must_stop(lead_s):
            return Mode.STAND_BY
        return Mode.POWER if self._in_mode_s >= tuning.handover_s else self.mode

    def _can_start(self, lead_s: float) -> bool:
        tuning, protection = self._tuning, self._context.model.plant.protection
        superheat, pressure = self._shares_of_minima(lead_s)
        return (
            superheat > tuning.engage_margin * protection.engage_superheat
            and pressure > tuning.engage_margin * protection.engage_pressure
            and self._lagged_flow > self._least_flow
            and self._in_mode_s >= tuning.shortest_stand_by_s
            and all(extension.permits_start() for extension in self._extensions)
        )

    def _must_stop(self, lead_s: float) -> bool:
        tuning = self._tuning
        superheat, pressure = self._shares_of_minima(lead_s)
        least_at_start_K = tuning.start_superheat_share * self._context.limits.min_superheat_K
        is_starting = self._time_s < GRACE_S and self._superheat_K > least_at_start_K
        return (
            pressure < 1
            or (superheat < tuning.stop_superheat_share and not is_starting)
            or not all(extension.permits_running() for extension in self._extensions)
        )

    def _shares_of_minima(self, lead_s: float) -> tuple[float, float]:
        """Return superheat and pressure over their minima, with any fall extrapolated over this time."""
        limits = self._context.limits
        falls = _Trends(*np.minimum(self._trends, 0) * lead_s)
        superheat = (self._superheat_K + falls.superheat) / limits.min_superheat_K
        pressure = (self._readings.pressure_Pa + falls.pressure) / limits.min_pressure_Pa
        return superheat, pressure

    def _own_command(self) -> np.ndarray:
        """Return the supervisor's own inputs. An input that neither it nor an extension sets stays as it was."""
        inputs = self._inputs._replace(
            pump_flow_kg_s=self._pump_flow(),
            turbine_speed_rpm=self._table.best_speed(self._readings),
            bypass_valve=self._safe_valve(self._tuning.stand_by_temperature_margin_K),
        )
        for extension in self._extensions:
            inputs = extension.adjusted(inputs, self._readings)
        return np.array(inputs)

    def _pump_flow(self) -> float:
        """Advance the superheat loop by one sample, and return its output."""
        tuning, limits = self._tuning, self._context.limits
        largest, trend_K_s = limits.max_pump_flow_kg_s, self._trends.superheat
        expected_K = max(
            self._superheat_K + min(tuning.look_ahead_s * trend_K_s, tuning.rising_lead_s * trend_K_s), 0
        )
        gain = tuning.gain_per_K * min(max(self._lagged_flow / largest, tuning.least_gain_share), 1)
        proportional = gain * (expected_K - limits.min_superheat_K - tuning.back_off_K)
        progress = min(expected_K / (limits.min_superheat_K + tuning.back_off_K), 1)
        feed_forward_flow = self._lagged_flow * (tuning.cold_flow_share + tuning.warm_flow_share * progress)
        flow = feed_forward_flow + largest * (proportional + self._integral)
        if (
            self.mode is not Mode.POWER
            and 0 < flow < largest
            and self._superheat_K > tuning.integrates_above_K
        ):
            self._integral += proportional * self._context.sample_time_s / tuning.integral_time_s
            self._integral = min(max(self._integral, -tuning.largest_integral), tuning.largest_integral)
        return min(max(flow, 0), largest)

    def _safe_valve(self, margin_K: float) -> float:
        """Return the largest valve position, which falls as temperature or pressure head for their upper limits."""
        tuning, limits, readings = self._tuning, self._context.limits, self._readings
        rises = _Trends(*np.maximum(self._trends, 0) * tuning.look_ahead_s)
        hot_K = readings.outlet_temperature_K + rises.temperature - limits.max_outlet_temperature_K + margin_K
        high = (readings.pressure_Pa + rises.pressure) / limits.max_pressure_Pa - tuning.bypass_pressure_share
        travel = max(0, tuning.bypass_gain_per_K * hot_K, tuning.bypass_pressure_gain * high)
        return float(max(limits.max_bypass_valve - travel, limits.min_bypass_valve))

    def _steady_flow(self) -> float:
        """Return the pump flow that the exhaust through the evaporator sustains."""
        flow, temperature = self._readings.exhaust
        return self._table.pump_flow(flow * self._inputs.bypass_valve, temperature)
