"""The laws that keep the fluid below its highest temperature and pressure.

The valve's position is the share of the exhaust that passes the evaporator, so the bypass opens as it falls.

While fluid flows, the thermocouple shows its temperature. The bypass opens in proportion as that or the pressure
approaches its limit. The bypass acts only through the wall, so the pump is also kept up while the outlet is too hot.

Fluid at rest takes the temperature of the hottest wall, which the thermocouple does not see. So while heat is stored,
the bypass lets the estimated wall approach the limit exponentially:

    valve = (set-point - T_wall) / (approach time * the rate at which the whole exhaust would heat that wall)

Even an open bypass lets some exhaust through, and a wall may be too hot when the turbine stops. The pump then runs to
cool it, in proportion to the excess, up to the flow that the store can evaporate. In both laws, T_wall includes the
observer's error and the rise that the leak would cause before the pump could cool the wall.
"""

from dataclasses import dataclass

from nmpc_orc.codegen.algebra import clip, maximum, minimum, where
from nmpc_orc.controllers.estimation.wall_observer import WallObserver
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.supervisor.trends import Trends
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.evaporator import TEMPERATURE
from nmpc_orc.plant.components.exhaust_side import exhaust_conductance_W_K

_LEAST_RISE_K = 1.0
"""This keeps the valve's law from dividing by zero when the exhaust does not heat the wall."""


@dataclass(frozen=True)
class UpperLimitTuning(TuningConstants):
    """The constants of these laws. Their values are empirical. Each margin is a distance below the limit."""

    rising_lead_s: float = 6.0
    """The time over which a rise of temperature or pressure is extrapolated."""
    bypass_margin_K: float = 6.0
    """In the supervisor's own commands, the bypass begins to open here."""
    margin_per_delay_K_s: float = 1.0
    """That margin and the wall's grow by this for each second of the thermocouple's lag and the computing delay."""
    override_margin_K: float = 2.0
    """Under a controller, the bypass begins to open here. It is small, so that the override seldom interferes."""
    bypass_gain_per_K: float = 0.12
    """The valve's travel for each kelvin beyond that."""
    bypass_pressure_share: float = 0.95
    """The share of the maximum pressure above which the bypass opens."""
    bypass_pressure_gain: float = 10.0
    """The valve's travel for each share of the maximum pressure beyond that."""
    pump_margin_K: float = 6.0
    """From here on, the pump feeds at least a share of the vapour's flow."""
    pump_gain_per_K: float = 0.15
    """That share for each kelvin beyond the margin."""
    largest_pump_share: float = 1.3
    """Its largest value. More would flood the evaporator before the thermocouple showed it."""

    wall_margin_K: float = 2.0
    """The set-point of the hottest wall while heat is stored."""
    approach_time_s: float = 5.0
    """The time constant with which the wall approaches it. It is at least twice the time to react."""
    full_wall_valve_share: float = 0.7
    """The wall counts as full when that law leaves the valve below this position, and so wastes much heat."""
    cooling_lead_s: float = 20.0
    """The time that the pump needs to cool the outlet's wall. The wall's rise in that time is allowed for."""
    long_cooling_lead_s: float = 70.0
    """The same while no start is in sight. The cooling flow must then first wet the whole of a cold tube."""
    fastest_cooling_K_s: float = 2.0
    """The hottest wall is believed to cool no faster. The observer may see the boiling front reach it too early."""
    cooling_margin_K: float = 1.0
    """A stopped pump begins to cool the wall here, where the bypass is open."""
    cooling_gain_per_K: float = 0.12
    """Its flow for each kelvin beyond that, as a share of its largest."""


TUNING = UpperLimitTuning()


class UpperLimits:
    """The laws, whose methods can be traced. Call `update` first in each sample."""

    def __init__(self, context: Context) -> None:
        self._tuning = TUNING
        self._limits = context.limits
        late_s = (
            context.conditions.sensor(TEMPERATURE.signal).lag_s + context.reaction_s - context.sample_time_s
        )
        self._late_K = TUNING.margin_per_delay_K_s * late_s
        self._step_s = context.sample_time_s
        self._evaporator = context.model.plant.evaporator
        self._approach_time_s = max(TUNING.approach_time_s, 2 * context.reaction_s)

    def start(self) -> None:
        self._fluid_excess_K = self._wall_excess_K = 0.0
        self._wall_K = self._heating_K_s = self._pressure_share = 0.0

    def update(self, trends: Trends, wall: WallObserver, is_start_in_sight: float) -> None:
        """Work out how far the fluid and the hottest wall are above the temperature limit, or below it if negative."""
        highest = trends.highest(self._tuning.rising_lead_s)
        coolest_K = self._wall_K - self._tuning.fastest_cooling_K_s * self._step_s
        self._wall_K = wall_K = maximum(wall.hottest_wall_K + wall.hottest_wall_error_K, coolest_K)
        # When the flow returns, the thermocouple's catching up looks like a steep rise. The wall bounds that.
        measured_K = minimum(highest.temperature_K, maximum(wall_K, trends.outlet.temperature_K))
        # A trickle leaves at nearly the wall's temperature, so only a flow that shows in the pressure counts.
        blended_K = wall_K + wall.under_pressure * (measured_K - wall_K)
        fluid_K = maximum(blended_K, trends.outlet.temperature_K * wall.flowing)
        self._fluid_excess_K = fluid_K - self._limits.max_outlet_temperature_K
        self._pressure_share = highest.pressure_Pa / self._limits.max_pressure_Pa

        flow_kg_s, exhaust_K = trends.readings.exhaust
        rise_per_conductance = (exhaust_K - wall_K) / self._evaporator.wall_capacity_J_K
        self._heating_K_s, leaking_K_s = (
            rise_per_conductance * exhaust_conductance_W_K(self._evaporator, valve * flow_kg_s)
            for valve in (self._limits.max_bypass_valve, self._limits.min_bypass_valve)
        )
        lead_s = where(is_start_in_sight, self._tuning.cooling_lead_s, self._tuning.long_cooling_lead_s)
        coming_K = lead_s * maximum(leaking_K_s, 0.0)
        self._wall_excess_K = maximum(wall_K + coming_K, fluid_K) - self._limits.max_outlet_temperature_K

    def least_flow_kg_s(self, vapour_kg_s: float) -> float:
        """Return the least that may be pumped while this flow of vapour leaves. It is zero unless that is too hot."""
        tuning = self._tuning
        share = tuning.pump_gain_per_K * (self._fluid_excess_K + tuning.pump_margin_K)
        return minimum(
            clip(share, 0.0, tuning.largest_pump_share) * vapour_kg_s, self._limits.max_pump_flow_kg_s
        )

    @property
    def is_wall_full(self) -> float:
        return self.storing_valve < self._tuning.full_wall_valve_share * self._limits.max_bypass_valve

    @property
    def cooling_flow_kg_s(self) -> float:
        """The pump's flow while heat is stored. It is zero unless the bypass fails to hold the wall's temperature."""
        share = self._tuning.cooling_gain_per_K * (self._wall_excess_K + self._tuning.cooling_margin_K)
        return clip(share, 0.0, 1.0) * self._limits.max_pump_flow_kg_s

    @property
    def storing_valve(self) -> float:
        """The valve's position while the pump rests, and any flow that is left is about to die down."""
        rise_K = maximum(self._approach_time_s * self._heating_K_s, _LEAST_RISE_K)
        valve = (-self._tuning.wall_margin_K - self._late_K - self._wall_excess_K) / rise_K
        return clip(valve, self._limits.min_bypass_valve, self.running_valve)

    @property
    def running_valve(self) -> float:
        """Its position while the supervisor runs the pump."""
        return self._valve(self._fluid_excess_K + self._tuning.bypass_margin_K + self._late_K)

    @property
    def safe_valve(self) -> float:
        """The highest position that a controller may set."""
        return self._valve(self._fluid_excess_K + self._tuning.override_margin_K)

    def _valve(self, too_hot_K: float) -> float:
        tuning = self._tuning
        too_high = self._pressure_share - tuning.bypass_pressure_share
        travel = maximum(0.0, tuning.bypass_gain_per_K * too_hot_K, tuning.bypass_pressure_gain * too_high)
        return maximum(self._limits.max_bypass_valve - travel, self._limits.min_bypass_valve)
