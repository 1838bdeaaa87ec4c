"""The parameters of the PI and the PID, and their scaling from a reference plant to the given one.

From pump to superheat, the plant acts like an integrator with the rate k behind a dead time theta. The dead time stands
for the sampling and for the right-half-plane zero, whose time constant is T_z. As in Skogestad's SIMC rule for such a
system, the gain is scaled with 1 / (k theta) and the integral time with theta. The other loops' gains are scaled with
the inverse of the plant's response to heat.
"""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Le

from nmpc_orc.controllers.feed_forward import FeedForward
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.response import PUMP
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.exhaust_side import heat_into_one_wall_W
from nmpc_orc.plant.model import SteadyState
from nmpc_orc.support.definitions import Definition, NonNegative, Positive


@dataclass(frozen=True)
class PiParameters(Definition):
    """A controller file's keys. The values apply as given to the reference plant: see docs/controller-files.md."""

    back_off_K: Annotated[NonNegative, Le(100)] = 8.1
    gain_per_K: Positive = 0.0072
    integral_time_s: Positive = 124.0
    superheat_lead_s: NonNegative = 3.6
    feed_forward_lag: Positive = 0.83
    power_back_off: Annotated[NonNegative, Le(0.5)] = 0.025
    power_lead_s: NonNegative = 4.2
    power_gain: Positive = 0.6
    power_integral_time_s: Positive = 90.0
    power_bypass_gain: NonNegative = 4.2
    temperature_back_off_K: Annotated[NonNegative, Le(100)] = 6.4
    temperature_lead_s: NonNegative = 9.4
    bypass_gain_per_K: Positive = 0.018
    bypass_integral_time_s: Positive = 85.0


@dataclass(frozen=True)
class GainScaling(TuningConstants):
    """The reference plant, which is about the ethanol plant with ideal sensors, and the rules for other plants."""

    reference_zero_s: float = 5.0
    """The reference's T_z."""
    reference_dead_time_s: float = 7.0
    """The reference's theta."""
    reference_rate_K_s: float = 5.5
    """The reference's k: the rate of the superheat after its undershoot, for a cut by the pump's largest flow."""
    reference_power_per_heat: float = 0.018
    """The reference's response of the power to heat, within `power_within_s`."""
    reference_temperature_K_W: float = 1.6e-4
    """The reference's response of the outlet temperature to heat, within `temperature_within_s`."""
    rate_over_s: float = 16.0
    """The time after T_z over which k is measured."""
    power_within_s: float = 4.0
    """The time over which the power's response is measured. It is about that loop's lead time."""
    temperature_within_s: float = 12.0
    """The time over which the temperature's response is measured."""
    heat_step_after_zero_s: float = 1.0
    """The superheat's response to a cut of heat is measured over T_z plus this time."""
    dead_time_per_zero: float = 1.2
    """The zero's part of theta, in units of T_z."""
    largest_gain_factor: float = 2.0
    """The superheat loop is at most so many times as fast as the reference's, because of sensor noise and lag."""
    largest_temperature_factor: float = 3.0
    """The temperature's response counts as at most so many times weaker than the reference's."""
    least_time_scale: float = 0.6
    """Lead times and filters shrink to no less than this share of the reference's."""
    back_off_exponent: float = 2.15
    """The back-off grows with this fitted power of T_z. Under a ramp, the error behind a dead time grows with its
    square."""
    delay_exponent: float = 1.2
    """The gain from power to bypass falls with this fitted power of the reaction time in samples."""
    temperature_exponent: float = 0.45
    """The gain from temperature to bypass falls with this fitted power of the temperature's response."""

    # With a pressure loop, more pump flow no longer raises the outflow, so the superheat regulates itself less.
    pressure_loop_gain_factor: float = 1.5
    """The superheat loop's gain is then multiplied by this."""
    pressure_loop_lead_factor: float = 2.0
    """Its lead time is multiplied by this."""
    pressure_loop_back_off_factor: float = 1.3
    """Its least back-off is multiplied by this."""


TUNING = GainScaling()


class Gains:
    """The loops' gains on one plant."""

    def __init__(self, parameters: PiParameters, context: Context, table: FeedForward) -> None:
        """Scale the parameters by the plant's linear response."""
        scaling, response = TUNING, table.response
        largest_kg_s = context.limits.max_pump_flow_kg_s
        self.zero_s = zero_s = response.zero_time_constant_s
        """The time constant T_z."""
        self.time_scale = max(zero_s / scaling.reference_zero_s, scaling.least_time_scale)
        """How many times slower than the reference the plant is."""
        self.reaction_samples = context.reaction_s / context.sample_time_s
        self.back_off_K = parameters.back_off_K * max(self.time_scale, 1) ** scaling.back_off_exponent
        nominal_heat_W = response.point.outputs.exhaust_heat_W
        self.disturbance_back_off_K = (
            response.per_heat("superheat_K", zero_s + context.reaction_s) * nominal_heat_W
        )
        """The superheat that is lost before the pump can help, if the exhaust's heat falls by a factor of e."""

        dead_time_s = scaling.dead_time_per_zero * zero_s + context.reaction_s - context.sample_time_s / 2
        dead_time_ratio = dead_time_s / scaling.reference_dead_time_s
        over_s = scaling.rate_over_s
        rate_K_s = -response.gain("superheat_K", PUMP, zero_s + over_s) / over_s * largest_kg_s
        least_ratio = 1 / scaling.largest_gain_factor
        gain_factor = 1 / max(rate_K_s / scaling.reference_rate_K_s * dead_time_ratio, least_ratio)
        self.pump_kg_s_K = parameters.gain_per_K * largest_kg_s * gain_factor
        self.integral_time_s = parameters.integral_time_s * max(dead_time_ratio, least_ratio)

        self.superheat_lead_s = parameters.superheat_lead_s
        if context.model.plant.machine.flow_follows_speed:
            self.pump_kg_s_K *= scaling.pressure_loop_gain_factor
            self.superheat_lead_s *= scaling.pressure_loop_lead_factor
            self.back_off_K *= scaling.pressure_loop_back_off_factor

        # The steps within one T_z add up, so each sample gets only its share of the spare superheat.
        share = min(1, context.sample_time_s / zero_s) / self.reaction_samples
        self.undershoot_K_s_kg = max(response.undershoot_K_s_kg, 1 / largest_kg_s)
        self.pump_step_kg_s_K = share / self.undershoot_K_s_kg
        """The cut of the pump in one sample, for each kelvin of superheat that it may cost."""
        superheat_K_W = response.per_heat("superheat_K", zero_s + scaling.heat_step_after_zero_s)
        self.heat_step_W_K = share / max(superheat_K_W, 1e-9)
        """The cut of heat in one sample, for each kelvin of superheat that it may cost."""

        power_factor = scaling.reference_power_per_heat / response.per_heat(
            "turbine_power_W", scaling.power_within_s
        )
        self.power_bypass = (
            parameters.power_bypass_gain * power_factor / self.reaction_samples**scaling.delay_exponent
        )

        temperature_K_W = table.hot_response.per_heat("outlet_temperature_K", scaling.temperature_within_s)
        response_ratio = max(
            temperature_K_W / scaling.reference_temperature_K_W, 1 / scaling.largest_temperature_factor
        )
        temperature_factor = (1 / response_ratio) ** scaling.temperature_exponent
        self.bypass_per_K = parameters.bypass_gain_per_K * temperature_factor / self.time_scale
        self.temperature_lead_s = parameters.temperature_lead_s * self.time_scale
        self.carried_J_kg = _offered_J_kg(context, table.hot_response.point)
        """The offered heat that each kilogram of fluid carries off at the upper limits."""


def _offered_J_kg(context: Context, point: SteadyState) -> float:
    """Return the heat that the exhaust offers at a steady state, for each kilogram of fluid."""
    above_boiling_K = (
        point.exhaust.temperature_K - point.outputs.outlet_temperature_K + point.outputs.superheat_K
    )
    passing_kg_s = point.exhaust.mass_flow_kg_s * point.inputs.bypass_valve
    offered_W = heat_into_one_wall_W(context.model.plant.evaporator, passing_kg_s, above_boiling_K)
    return offered_W / point.inputs.pump_flow_kg_s
