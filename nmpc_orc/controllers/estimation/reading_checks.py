"""The plausibility checks of the sensors' readings that need no model: range, rate of change, and stuck value.

Let y be a reading, y_a the last accepted one, and n the number of samples since that. The reading is rejected if

    range       y is outside the sensor's physical range,
    rate        |y - y_a| > n * the largest plausible step, or
    stuck       y repeats exactly, although it should have changed.

The bound of the rate check widens with each sample, so it can delay a true change, but never lock a sensor out. A stuck
sensor is accepted again as soon as its reading changes.

A reading should have changed if its sensor has noise. One without noise may rightly be constant. It should have changed
only if it is an output of the plant, and was either rejected when it first appeared, or stood still while the running
evaporator's outlet moved.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nmpc_orc.codegen.algebra import entries, is_finite, maximum, vector, where
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Signal, Values, names_of


@dataclass(frozen=True)
class ReadingCheckTuning(TuningConstants):
    """The constants of the checks. Each range and step is well beyond what the built-in plants do on real drives."""

    stuck_repeats: int = 3
    """A reading is stuck when it repeats this often. A rig's converter may give the same value twice by chance."""
    least_move: float = 1e-4
    """For a sensor without noise, a repeat counts only if the outlet's pressure or temperature moves by this share."""

    coldest_K: float = 200.0
    """No temperature is below this."""
    hottest_exhaust_K: float = 1300.0
    """No exhaust is hotter. An open thermocouple of type K reads 1645 K."""
    hottest_coolant_K: float = 500.0
    hottest_air_K: float = 350.0
    fastest_vehicle_m_s: float = 100.0
    least_pressure_share: float = 0.05
    """No pressure is below this share of the condenser's lowest."""
    largest_pressure_share: float = 2.0
    """No pressure is above this multiple of its limit."""
    largest_flow_share: float = 10.0
    """No exhaust flow is above this multiple of the evaporator's reference flow."""
    largest_scales: float = 10.0
    """No power or heat flow is further from zero than this multiple of its signal's scale."""
    largest_unknown_scales: float = 1e6
    """The same for the sensor of an added component, whose scale may be far below its values."""

    pressure_step_share: float = 0.15
    """The largest step of a pressure, as a share of its limit."""
    outlet_step_K: float = 40.0
    """That of the fluid's temperature, which falls quickly when the boiling front arrives."""
    exhaust_step_K: float = 200.0
    """That of the exhaust's temperature. A fuel cut can cool the exhaust by about as much."""
    slow_step_K: float = 15.0
    """That of the coolant's and the ambient temperature."""
    flow_step_share: float = 1.5
    """That of the exhaust's flow, over the reference flow. It covers a step between idle and full load."""
    step_time_s: float = 2.0
    """These steps are for a sample of up to this length. Those of a longer sample are larger in proportion."""


TUNING = ReadingCheckTuning()


class Plausible(NamedTuple):
    """What one sensor can read, in its signal's unit."""

    lowest: float
    highest: float
    largest_step: float = math.inf
    follows_outlet: bool = False
    """Whether it cannot stand still while the pump runs and the evaporator's outlet moves."""


def plausible(signal: Signal, model: Model) -> Plausible:
    """Return what the signal's sensor can read on this plant."""
    tuning, plant = TUNING, model.plant
    coldest_K, hottest_K = tuning.coldest_K, tuning.hottest_exhaust_K
    least_Pa = tuning.least_pressure_share * plant.condenser.pressure_Pa
    limit_Pa = plant.limits.max_pressure_Pa
    most_Pa, step_Pa = tuning.largest_pressure_share * limit_Pa, tuning.pressure_step_share * limit_Pa
    flow_kg_s = plant.evaporator.exhaust_reference_flow_kg_s
    scale = abs(model.size(signal.scale))
    power = Plausible(-tuning.largest_scales * scale, tuning.largest_scales * scale, follows_outlet=True)
    built_in = {
        "pressure_Pa": Plausible(least_Pa, most_Pa, step_Pa, True),
        "outlet_temperature_K": Plausible(coldest_K, hottest_K, tuning.outlet_step_K, True),
        "turbine_power_W": power,
        "exhaust_outlet_temperature_K": Plausible(coldest_K, hottest_K, tuning.exhaust_step_K, True),
        "exhaust_mass_flow_kg_s": Plausible(
            0.0, tuning.largest_flow_share * flow_kg_s, tuning.flow_step_share * flow_kg_s
        ),
        "exhaust_temperature_K": Plausible(coldest_K, hottest_K, tuning.exhaust_step_K),
        "condenser_pressure_Pa": Plausible(least_Pa, most_Pa, step_Pa / 6),
        "condenser_heat_W": power,
        "coolant_temperature_K": Plausible(coldest_K, tuning.hottest_coolant_K, tuning.slow_step_K, True),
        "vehicle_speed_m_s": Plausible(0.0, tuning.fastest_vehicle_m_s),
        "ambient_temperature_K": Plausible(coldest_K, tuning.hottest_air_K, tuning.slow_step_K),
    }
    largest = tuning.largest_unknown_scales * scale
    return built_in.get(signal.name, Plausible(-largest, largest))


class ReadingChecks:
    """The checks, whose methods run on numbers and can also be traced. In each sample, call `screen` and then `accept`.

    Each attribute is a vector with an entry for each of the layout's sensors.

    Attributes:
        held: The last accepted reading. For a stuck sensor it is the one before its reading froze. It is NaN if there
            has been none.
        missing: For how many samples there has been no good reading.
        repeats: How often the latest reading has been repeated exactly.
    """

    def __init__(self, context: Context) -> None:
        self._tuning = TUNING
        layout = context.model.layout
        self._lowest, self._highest, steps, self._follows_outlet = np.array(
            [plausible(signal, context.model) for signal in layout.sensed], dtype=float
        ).T
        self._largest_steps = steps * max(context.sample_time_s / TUNING.step_time_s, 1.0)
        self._has_noise = (
            np.array([context.conditions.sensor(signal).noise > 0 for signal in layout.sensed]) * 1.0
        )
        self._is_output = np.array([signal in layout.measured for signal in layout.sensed]) * 1.0
        self._outlet = [
            names_of(layout.sensed).index(name) for name in ("pressure_Pa", "outlet_temperature_K")
        ]

    def start(self) -> None:
        """Forget all readings."""
        zeros = np.zeros(self._lowest.shape[0])
        self.held = self._held_before = self._latest = zeros + math.nan
        self.missing = zeros + math.inf
        self.repeats = self._outlet_moves = self._is_stuck = self._was_rejected = zeros
        self._is_present = self._has_changed = zeros

    def screen(self, readings: Values, is_contradicted: np.ndarray, has_model: float) -> np.ndarray:
        """Return the readings as a vector, with NaN for each that is lost or fails a check.

        `is_contradicted` marks the disturbances that a model shows to be wrong. They are stuck if they repeat. Since a
        constant one may be right again later, that verdict lasts only while `has_model`, unless it reads zero.
        """
        tuning, raw = self._tuning, vector(readings)
        self._is_present = maximum(raw <= 0, raw > 0) * 1.0
        is_in_range = (raw >= self._lowest) * (raw <= self._highest)
        values = where(is_in_range, raw, math.nan)

        # A lost reading neither continues nor ends a series of repeats.
        has_changed = is_in_range * (values != self._latest)
        is_repeat = is_in_range * (1 - has_changed)
        self._latest = where(has_changed, values, self._latest)
        held_before, self._held_before = self._held_before, where(has_changed, self.held, self._held_before)
        self.repeats = (1 - has_changed) * (self.repeats + is_repeat)
        self._outlet_moves = (1 - has_changed) * self._outlet_moves

        # Noise that is relative to the reading vanishes at zero, as it does for a turbine or a vehicle at rest.
        is_nonzero = abs(self._latest) > 1e-9
        should_change = is_nonzero * maximum(self._has_noise, self._outlet_moves >= tuning.stuck_repeats)
        is_frozen = maximum(
            should_change * (self.repeats >= tuning.stuck_repeats),
            is_repeat * maximum(self._is_output * self._was_rejected, is_contradicted),
        )
        stays_stuck = self._is_stuck * maximum(self._is_output, has_model, 1 - is_nonzero)
        self._is_stuck = (1 - has_changed) * maximum(stays_stuck, is_frozen)
        # The way back from a wrong reading that has passed may be as long as the way there.
        largest_steps = self._largest_steps * (self.missing + 1)
        is_too_fast = (abs(values - self.held) > largest_steps) * (
            1 - (abs(values - held_before) <= largest_steps)
        )
        self._has_changed = has_changed * 1.0
        return where((1 - self._is_stuck) * (1 - is_too_fast), values, math.nan)

    def accept(self, accepted: np.ndarray, is_pumping: float) -> float:
        """Take in the screened readings, with NaN for any further ones that were rejected. Return how many were."""
        is_accepted = is_finite(accepted)
        has_moved = abs(accepted - self.held) > self._tuning.least_move * abs(self.held)
        has_outlet_moved = maximum(*(has_moved[index] for index in self._outlet))
        self._outlet_moves = self._outlet_moves + is_pumping * has_outlet_moved * self._follows_outlet
        self._was_rejected = where(self._has_changed, 1.0 - is_accepted, self._was_rejected)
        has_earlier = self._is_stuck * is_finite(self._held_before)
        self.held = where(is_accepted, accepted, where(has_earlier, self._held_before, self.held))
        self.missing = where(is_accepted, 0.0, maximum(self.missing + 1, self._is_stuck * self.repeats))
        return sum(entries(self._is_present * (1 - is_accepted)))
