"""Feedback loops for a cooling system. Each takes the readings or an `Observation`, and uses the sensors alone.

    thermostat        fan = load / thermostat_band, a proportional control of the condenser's pressure
    FanLoop           fan = best steady speed, overridden by a high pressure
    PressureLimiter   Q_permitted = Q + C (distance / approach_time - dT/dt)
    HeatOverride      excess = 1 - min(cooling limit, Q_permitted) / Q, which the PID treats as an excess of power

The load runs from 0 at the condenser's lowest pressure to 1 at its limit. Q is the condenser's heat, T its temperature,
C the heat capacity of condenser and coolant, and the distance is that of T from its set-point below the limit.
"""

import math
from dataclasses import dataclass

from nmpc_orc.codegen.algebra import expm1, is_finite, log, maximum, minimum, where
from nmpc_orc.controllers.back_offs import BackOffs
from nmpc_orc.controllers.cooling.economy import FanEconomy
from nmpc_orc.controllers.feed_forward import FeedForward
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.cooling import COOLING
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Values


@dataclass(frozen=True)
class CoolingLoopTuning(TuningConstants):
    """The constants of these loops. Their values are empirical. The fan's speed counts from 0 to 1."""

    thermostat_band: float = 0.5
    """The load at which the thermostat reaches full speed."""
    fan_override_loads: tuple[float, float] = (0.7, 0.85)
    """Between these loads the override raises the fan from off to full speed, before any heat is bypassed."""

    approach_time_s: float = 45.0
    """The time constant with which the condenser may approach its limit. A cut of heat takes about half as long."""
    pressure_back_off: float = 0.05
    """The set-point's distance from the condenser's pressure limit, as a share of it."""
    warming_filter_s: float = 8.0
    """The time constant of the filter on dT/dt, which is taken from a noisy pressure."""
    cold_pressure_ratio: float = 1.02
    """Below this multiple of the lowest pressure, any heat is permitted. The plant holds that pressure however cold
    the condenser is, so the pressure tells nothing about T there."""

    heat_back_off: float = 0.02
    """The fixed back-off from a cooling limit, as a share of it. The power's relative back-off is added."""
    least_limit_share: float = 0.5
    """The back-offs leave at least this share of a cooling limit."""
    heat_lead_s: float = 4.0
    """The time over which the vapour's flow is extrapolated. It is the override's derivative action."""
    least_extrapolated_share: float = 0.5
    """The extrapolated flow is at least this share of the present one, which keeps it positive."""


TUNING = CoolingLoopTuning()


def load(model: Model, pressure_Pa: float) -> float:
    """Return 0 at the condenser's lowest pressure and 1 at its limit. It is about linear in the temperature."""
    assert model.plant.cooling
    lowest_Pa = model.plant.condenser.pressure_Pa
    highest_Pa = model.plant.cooling.max_condenser_pressure_Pa
    return log(maximum(pressure_Pa / lowest_Pa, 1)) / log(highest_Pa / lowest_Pa)


def thermostat(model: Model, now: Values) -> float:
    """Return the fan's speed under a controller that does not set it."""
    return minimum(load(model, now.condenser_pressure_Pa) / TUNING.thermostat_band, 1.0)


class FanLoop:
    """The PI's `extensions.InputLoop` for the fan."""

    def __init__(self, context: Context, table: FeedForward) -> None:
        self._tuning = TUNING
        self._context = context
        self._economy = FanEconomy(context, table)

    def start(self) -> None:
        self._economy.start()

    def command(self, now: Values) -> float:
        wanted = self._economy.best_speed(now.condenser_heat_W, now.surroundings)
        first, last = self._tuning.fan_override_loads
        override = (load(self._context.model, now.condenser_pressure_Pa) - first) / (last - first)
        return minimum(maximum(wanted, override, 0.0), 1.0)


class PressureLimiter:
    """Finds the heat with which the condenser's pressure approaches its set-point exponentially."""

    def __init__(self, context: Context) -> None:
        model, cooling = context.model, context.model.plant.cooling
        assert model.condensing and cooling
        self._tuning = TUNING
        self._context = context
        self._span_K = model.condensing.limit_K - model.condensing.lowest_K
        self._capacity_J_K = sum(cooling.capacities_J_K.values())
        self._set_point = load(model, (1 - TUNING.pressure_back_off) * cooling.max_condenser_pressure_Pa)
        self.start()

    def start(self) -> None:
        """Let the filter start from the next reading."""
        self._filtered_distance_K = math.nan

    def permitted_W(self, now: Values) -> float:
        """Return the heat that the condenser may take. Call it once a sample."""
        tuning, model, step_s = self._tuning, self._context.model, self._context.sample_time_s
        distance_K = self._span_K * (self._set_point - load(model, now.condenser_pressure_Pa))
        filtered_K = where(is_finite(self._filtered_distance_K), self._filtered_distance_K, distance_K)
        warming_K_s = (filtered_K - distance_K) / maximum(tuning.warming_filter_s, step_s)
        self._filtered_distance_K = filtered_K - warming_K_s * step_s
        spare_W = self._capacity_J_K * (distance_K / tuning.approach_time_s - warming_K_s)
        is_cold = now.condenser_pressure_Pa < tuning.cold_pressure_ratio * model.plant.condenser.pressure_Pa
        return where(is_cold, math.inf, maximum(now.condenser_heat_W + spare_W, 0.0))


class HeatOverride:
    """The PID's `extensions.FlowOverride` for the cooling limit and the condenser's pressure."""

    def __init__(self, context: Context) -> None:
        cooling = context.model.plant.cooling
        assert cooling
        self._tuning = TUNING
        self._context = context
        self._limiter = PressureLimiter(context)
        condenser_lag_s = cooling.condenser_capacity_J_K / cooling.condenser_conductance_W_K
        self._lag_s = condenser_lag_s + context.conditions.sensor(COOLING.signal).lag_s

    def start(self, flow: float) -> None:
        self._last_flow = self._lagged_flow = flow
        self._limiter.start()

    def excesses(self, now: Observation, flow: float, back_offs: BackOffs) -> tuple[float, float]:
        """Return the share of the vapour that is too much, now and as extrapolated. Neither is below -1."""
        tuning, step_s = self._tuning, self._context.sample_time_s
        last_flow = self._last_flow
        self._last_flow = flow
        self._lagged_flow += ((flow + last_flow) / 2 - self._lagged_flow) * -expm1(-step_s / self._lag_s)
        # The measured heat lags the flow by a few seconds. The ratio of the flows removes that lag.
        heat_W = maximum(now.condenser_heat_W, 1.0) * flow / self._lagged_flow

        back_off = tuning.heat_back_off + back_offs.turbine_power_W / maximum(now.turbine_power_W, 1.0)
        tightened_W = maximum(1 - back_off, tuning.least_limit_share) * now.cooling_limit_W
        permitted_W = minimum(tightened_W, self._limiter.permitted_W(now))

        lead_s = tuning.heat_lead_s + self._context.reaction_s - step_s
        growth = maximum(1 + lead_s * (1 - last_flow / flow) / step_s, tuning.least_extrapolated_share)
        return maximum(1 - permitted_W / heat_W, -1.0), maximum(1 - permitted_W / heat_W / growth, -1.0)
