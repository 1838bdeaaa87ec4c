"""The PID's pressure loop on speed, for a machine whose flow follows its speed.

The loop chooses the flow of vapour that is to leave the evaporator, and the machine's model turns that into a speed:

    usual flow = base flow + integral
    outflow    = usual flow (1 + K ln(pressure / set-point))
    pump flow  = outflow + the superheat loop's trim

The set-point lies a little below the best steady pressure for the usual flow. Feeding the outflow forward to the pump
is the three-element control of a boiler's drum: the evaporator's inventory then stays the same whatever the speed does.
The integral is an external reset, which follows the selected outflow and so cannot wind up.

The gain is low on purpose. Efficiency is flat over the pressure, and a pressure that gives way lets the wall buffer the
exhaust's heat. Selectors then override the outflow, in rising order of priority:

1. A power or cooling limit caps it. The pressure rises, and the wall stores the heat that is left over.
2. It stays high enough for the pump's least flow, and falls no faster than the temperature limit allows.
3. It rises no faster than the superheat allows.
4. Near the maximum pressure, it rises regardless.
"""

from dataclasses import dataclass

from nmpc_orc.codegen.algebra import clip, log, maximum, minimum, where
from nmpc_orc.controllers.feed_forward import FeedForward
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.controllers.vapour_flow import VapourFlow


@dataclass(frozen=True)
class PressureLoopTuning(TuningConstants):
    """The constants of the loop. Their values are empirical. A field without a unit in its name is a ratio."""

    gain: float = 0.8
    """The gain K. A fixed speed would act like a gain of 1."""
    integral_time_s: float = 60.0
    """The time constant of the external reset."""
    set_point_ratio: float = 0.92
    """The set-point over the best steady pressure. It costs 0.1 % of the power, and leaves room to store heat."""
    saturated_exponent: float = 1.0
    """Where the exhaust could evaporate r times the pump's largest flow, the set-point rises by this power of r."""
    largest_outflow: float = 1.06
    """The outflow is at most this multiple of the pump's largest flow, which allows for an error of the model."""

    low_flow_exponent: float = 0.7
    """The superheat's back-off grows with this power of the nominal flow over the outflow. The inverse responses
    last longer at a low flow."""
    full_gain_trim: float = 0.06
    """The superheat loop's proportional term has its full gain until it adds this share of the outflow."""
    reduced_gain_share: float = 0.1
    """Beyond that it has this share of its gain. A high superheat says little about how much more liquid is safe, since
    it falls steeply only when the boiling front nears the outlet."""
    integrated_trim_range: tuple[float, float] = (-0.06, 0.03)
    """The input of that loop's integrator is clipped to these shares of the outflow, for the same reason."""
    largest_trim_integral: float = 0.12
    """The bound on that integral, as a share of the outflow. It only has to correct the machine's model."""

    sensitivity_offset_K: float = 15.0
    """A step of the speed by the share x moves the outlet at once by about -x (superheat + this offset)."""
    used_room_per_s: float = 0.09
    """A fall of the outflow may use this share of the distance from the temperature limit in a second."""
    used_superheat_per_s: float = 0.1
    """A rise may use this share of the spare superheat in a second."""
    fall_range_per_s: tuple[float, float] = (0.01, 0.08)
    """Whatever those allow, the largest fall in a second is within these shares of the outflow."""
    rise_range_per_s: tuple[float, float] = (0.01, 0.04)
    """The same for a rise."""

    storing_pressure_share: float = 0.85
    """The share of the maximum pressure up to which the wall stores heat. Beyond it, the exhaust is bypassed."""
    storing_pressure_gain: float = 0.5
    """The exhaust's bypass acts as on an excess of power of this gain * (pressure / maximum - that share)."""
    tolerated_excess: float = 0.02
    """It also acts if the outflow stays above the permitted one by more than this share."""
    relief_pressure_share: float = 0.97
    """Beyond this share of the maximum pressure, the outflow rises whatever a limit permits."""
    relief_gain: float = 5.0
    """It then rises by so many shares of itself in each sample, for each share of the maximum pressure."""


TUNING = PressureLoopTuning()


class PressureLoop:
    """The loop, whose methods can be traced. In each sample, call `measure` first and `select` once.

    Attributes:
        present_kg_s: The flow that leaves now, and that makes the measured power.
    """

    def __init__(self, context: Context, table: FeedForward) -> None:
        self._tuning = TUNING
        self._context = context
        self._table = table

    def start(self, now: Observation, base_kg_s: float) -> None:
        """Start at the present speed, for a bumpless transfer."""
        # This queue holds the speed that is in force now, and that of each command still on its way.
        self._speeds_rpm = (now.inputs.turbine_speed_rpm,) * (1 + self._context.conditions.computing_delay)
        self.measure(now)
        self._outflow_kg_s = self.present_kg_s
        self._integral_kg_s = self.present_kg_s - base_kg_s
        largest = self._tuning.largest_trim_integral
        self._trim_integral = clip(now.inputs.pump_flow_kg_s / self.present_kg_s - 1, -largest, largest)

    def measure(self, now: Observation) -> None:
        self.present_kg_s = VapourFlow(self._context.model, now).at(self._speeds_rpm[0])

    def select(
        self, now: Observation, base_kg_s: float, trim_kg_s: float, permitted_kg_s: float, spare_K: float
    ) -> float:
        """Return the outflow. `permitted_kg_s` is what the limits allow, and `spare_K` the superheat to spare."""
        tuning, limits, step_s = self._tuning, self._context.limits, self._context.sample_time_s
        surplus = maximum(base_kg_s / limits.max_pump_flow_kg_s, 1.0)
        base_kg_s /= surplus
        usual_kg_s = maximum(base_kg_s + self._integral_kg_s, limits.min_pump_flow_kg_s)
        set_point_Pa = minimum(
            tuning.set_point_ratio
            * self._table.best_pressure_Pa(usual_kg_s)
            * surplus**tuning.saturated_exponent,
            tuning.storing_pressure_share * limits.max_pressure_Pa,
        )
        error = log(maximum(now.pressure_Pa, 1.0) / set_point_Pa)
        for_pressure_kg_s = base_kg_s + self._integral_kg_s + tuning.gain * usual_kg_s * error
        wanted_kg_s = clip(
            minimum(for_pressure_kg_s, permitted_kg_s), *self._outflow_range(now, trim_kg_s, spare_K)
        )

        # The speed's range may not allow that flow.
        vapour = VapourFlow(self._context.model, now)
        self._speeds_rpm = (*self._speeds_rpm[1:], vapour.speed_for(wanted_kg_s))
        self._outflow_kg_s = vapour.at(self.speed_rpm)
        share = minimum(1, step_s / tuning.integral_time_s)
        self._integral_kg_s += share * (self._outflow_kg_s - base_kg_s - self._integral_kg_s)
        return self._outflow_kg_s

    def _outflow_range(self, now: Observation, trim_kg_s: float, spare_K: float) -> tuple[float, float]:
        """Return the floor and the ceiling that superheat, temperature and pressure put on the next outflow."""
        tuning, limits, step_s = self._tuning, self._context.limits, self._context.sample_time_s
        last_kg_s = self._outflow_kg_s
        sensitivity_K = maximum(now.superheat_K, 0.0) + tuning.sensitivity_offset_K
        room_K = limits.max_outlet_temperature_K - now.outlet_temperature_K
        # Each command that is still on its way may have used the same spare superheat.
        reaction_samples = self._context.reaction_s / step_s
        fall_per_s = clip(tuning.used_room_per_s * room_K / sensitivity_K, *tuning.fall_range_per_s)
        rise_per_s = clip(
            tuning.used_superheat_per_s * spare_K / sensitivity_K / reaction_samples, *tuning.rise_range_per_s
        )
        too_high = now.pressure_Pa / limits.max_pressure_Pa - tuning.relief_pressure_share
        floor_kg_s = maximum(last_kg_s * (1 - fall_per_s * step_s), limits.min_pump_flow_kg_s - trim_kg_s)
        ceiling_kg_s = minimum(
            last_kg_s * (1 + rise_per_s * step_s), tuning.largest_outflow * limits.max_pump_flow_kg_s
        )
        relieving_kg_s = last_kg_s * (1 + tuning.relief_gain * too_high)
        return maximum(minimum(floor_kg_s, ceiling_kg_s), relieving_kg_s), maximum(
            ceiling_kg_s, relieving_kg_s
        )

    @property
    def low_flow_factor(self) -> float:
        """The factor, of at least 1, by which the superheat needs more back-off at a low outflow."""
        nominal_kg_s = self._table.response.point.inputs.pump_flow_kg_s
        return maximum(nominal_kg_s / self._outflow_kg_s, 1.0) ** self._tuning.low_flow_exponent

    def trim_kg_s(self, proportional_kg_s: float) -> float:
        """Return the superheat loop's trim, given its proportional term."""
        tuning = self._tuning
        beyond_kg_s = maximum(proportional_kg_s - tuning.full_gain_trim * self._outflow_kg_s, 0.0)
        reduced_kg_s = proportional_kg_s - (1 - tuning.reduced_gain_share) * beyond_kg_s
        return reduced_kg_s + self._trim_integral * self._outflow_kg_s

    def integrate_trim(self, proportional_kg_s: float, step_share: float) -> None:
        """Advance the superheat loop's integral by this share of its integral time."""
        tuning = self._tuning
        error = clip(proportional_kg_s / self._outflow_kg_s, *tuning.integrated_trim_range)
        self._trim_integral = clip(
            self._trim_integral + step_share * error,
            -tuning.largest_trim_integral,
            tuning.largest_trim_integral,
        )

    @property
    def speed_rpm(self) -> float:
        """The speed that passes the selected outflow."""
        return self._speeds_rpm[-1]

    def excess_to_bypass(self, extrapolated_Pa: float, permitted_kg_s: float) -> float:
        """Return the excess of power that is left to the bypass: the wall is full, or the outflow stays too high."""
        tuning = self._tuning
        too_high = extrapolated_Pa / self._context.limits.max_pressure_Pa - tuning.storing_pressure_share
        held_up = 1 - permitted_kg_s / self._outflow_kg_s - tuning.tolerated_excess
        return maximum(tuning.storing_pressure_gain * too_high, where(held_up > 0, held_up, -1.0))
