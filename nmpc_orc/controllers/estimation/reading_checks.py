"""The plausibility checks of the sensors' readings that need no model: range, rate of change, and stuck value.

Let y be a reading, y_a the last accepted one, and n the number of samples since that. The reading is rejected if

    range       y is outside the sensor's physical range,
    rate        |y - y_a| > n * the largest plausible step, or
    stuck       y repeats exactly, although it should have changed.

The bound of the rate check widens with each sample, so it can delay a true change, but never lock a sensor out. A stuck
sensor is accepted again as soon as its reading changes.

A reading should have changed if its sensor has noise. One without noise may rightly be constant, and so may a reading
of zero, where relative noise vanishes. Such a reading is stuck only on further evidence:

    an output of the plant    It was rejected when it first appeared, or it stands still while the evaporator moves.
                              Zero counts only while the estimator is on, since a turbine at rest reads just that.
    a disturbance             It keeps being rejected, or contradicted by the estimator. Unless it is zero, that
                              verdict is for a limited time, since the model may be what is wrong.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nmpc_orc.codegen.algebra import entries, is_finite, largest, maximum, minimum, vector, where
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Signal, Values, names_of


@dataclass(frozen=True)
class ReadingCheckTuning(TuningConstants):
    """The constants of the checks. Each range and step is well beyond what the built-in plants do on real drives."""

    stuck_repeats: int = 3
    """A reading is stuck when it repeats this often. A rig's converter may give the same value twice by chance."""
    stuck_contradictions: int = 2
    """A repeating disturbance is also stuck once it has been rejected or contradicted this often. Once is not enough,
    since a true step that comes just before a sample is rejected once, unless it reads zero. An estimator that is told
    of no exhaust at all soon goes far wrong."""
    least_move: float = 1e-5
    """The evaporator moves if its pressure or an outlet temperature changes by this share in a sample."""
    longest_verdict_s: float = 120.0
    """A disturbance without noise is believed again once it has been constant for this long."""
    zero: float = 1e-9
    """A smaller reading counts as zero, in any unit. A lagging sensor approaches zero without reaching it."""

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
    """The largest step of the evaporator's pressure, as a share of its limit."""
    condenser_step_share: float = 0.025
    """That of the condenser's pressure, as a share of the same limit."""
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
_EVAPORATOR_SENSORS = ("pressure_Pa", "outlet_temperature_K", "exhaust_outlet_temperature_K")


class Plausible(NamedTuple):
    """What one sensor can read, in its signal's unit."""

    lowest: float
    highest: float
    largest_step: float = math.inf
    follows_evaporator: bool = False
    """Whether it cannot stand still while the pump runs and the evaporator moves."""


def plausible(signal: Signal, model: Model) -> Plausible:
    """Return what the signal's sensor can read on this plant."""
    tuning, plant = TUNING, model.plant
    coldest_K, hottest_K = tuning.coldest_K, tuning.hottest_exhaust_K
    least_Pa = tuning.least_pressure_share * plant.condenser.pressure_Pa
    limit_Pa = plant.limits.max_pressure_Pa
    most_Pa, step_Pa = tuning.largest_pressure_share * limit_Pa, tuning.pressure_step_share * limit_Pa
    flow_kg_s = plant.evaporator.exhaust_reference_flow_kg_s
    scale = abs(model.size(signal.scale))
    power = Plausible(-tuning.largest_scales * scale, tuning.largest_scales * scale, follows_evaporator=True)
    built_in = {
        "pressure_Pa": Plausible(least_Pa, most_Pa, step_Pa, True),
        "outlet_temperature_K": Plausible(coldest_K, hottest_K, tuning.outlet_step_K, True),
        "turbine_power_W": power,
        "exhaust_outlet_temperature_K": Plausible(coldest_K, hottest_K, tuning.exhaust_step_K, True),
        "exhaust_mass_flow_kg_s": Plausible(
            0.0, tuning.largest_flow_share * flow_kg_s, tuning.flow_step_share * flow_kg_s
        ),
        "exhaust_temperature_K": Plausible(coldest_K, hottest_K, tuning.exhaust_step_K),
        "condenser_pressure_Pa": Plausible(least_Pa, most_Pa, tuning.condenser_step_share * limit_Pa),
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
    """

    def __init__(self, context: Context) -> None:
        self._tuning = TUNING
        layout = context.model.layout
        self._lowest, self._highest, steps, self._follows_evaporator = np.array(
            [plausible(signal, context.model) for signal in layout.sensed], dtype=float
        ).T
        self._largest_steps = steps * max(context.sample_time_s / TUNING.step_time_s, 1.0)
        self._has_noise = (
            np.array([context.conditions.sensor(signal).noise > 0 for signal in layout.sensed]) * 1.0
        )
        self._is_output = np.array([signal in layout.measured for signal in layout.sensed]) * 1.0
        if context.trusts_outputs:
            self._largest_steps = np.where(self._is_output, math.inf, self._largest_steps)
            self._follows_evaporator = 0 * self._follows_evaporator
        self._evaporator_sensors = list(map(names_of(layout.sensed).index, _EVAPORATOR_SENSORS))
        self._longest_verdict = TUNING.longest_verdict_s / context.sample_time_s

    def start(self) -> None:
        """Forget all readings."""
        zeros = np.zeros(self._lowest.shape[0])
        self.held = self._held_before = self._latest = zeros + math.nan
        self.missing = zeros + math.inf
        self._repeats = self._repeats_in_motion = zeros
        self._is_present = self._has_changed = self._is_stuck = self._was_rejected = zeros
        self._is_moving = self._changing_samples = 0.0

    def screen(self, readings: Values, contradictions: np.ndarray, is_estimating: float) -> np.ndarray:
        """Return the readings as a vector, with NaN for each that is lost or fails a check.

        `contradictions` counts the samples in a row in which the estimator has contradicted each disturbance.
        """
        raw = vector(readings)
        self._is_present = maximum(raw <= 0, raw > 0) * 1.0
        is_in_range = (raw >= self._lowest) * (raw <= self._highest)
        values = where(is_in_range, raw, math.nan)

        # The way back from a wrong reading that has passed may be as long as the way there.
        largest_steps = self._largest_steps * (self.missing + 1)
        is_return = abs(values - self._held_before) <= largest_steps
        is_too_fast = (abs(values - self.held) > largest_steps) * (1 - is_return)

        # A lost reading neither continues nor ends a series of repeats.
        self._has_changed = has_changed = is_in_range * (values != self._latest) * 1.0
        self._changing_samples = self._changing_samples + largest(has_changed)
        self._latest = where(has_changed, values, self._latest)
        self._held_before = where(has_changed, self.held, self._held_before)
        self._repeats = (1 - has_changed) * (self._repeats + is_in_range)
        self._is_stuck = (1 - has_changed) * self._stuck_if_repeated(contradictions, is_estimating)
        self.held = where(self._is_stuck * is_finite(self._held_before), self._held_before, self.held)
        return where((1 - self._is_stuck) * (1 - is_too_fast), values, math.nan)

    def accept(self, accepted: np.ndarray, is_pumping: float) -> float:
        """Take in the screened readings, with NaN for any further ones that were rejected. Return how many were."""
        is_accepted = is_finite(accepted)
        self._was_rejected = where(self._has_changed, 1.0 - is_accepted, self._was_rejected)

        # A plant cannot stop dead. So if all readings repeat at once, it is taken to move as it did before.
        has_moved = abs(accepted - self.held) > self._tuning.least_move * abs(self.held)
        is_moving = maximum(*(has_moved[index] for index in self._evaporator_sensors))
        self._is_moving = where(largest(self._has_changed), is_moving, self._is_moving)
        in_motion = is_pumping * self._is_moving * self._follows_evaporator
        self._repeats_in_motion = (1 - self._has_changed) * (self._repeats_in_motion + in_motion)

        self.held = where(is_accepted, accepted, self.held)
        self.missing = where(is_accepted, 0.0, maximum(self.missing + 1, self._is_stuck * self._repeats))
        return sum(entries(self._is_present * (1 - is_accepted)))

    def _stuck_if_repeated(self, contradictions: np.ndarray, is_estimating: float) -> np.ndarray:
        """Return whether each sensor is stuck, given that its reading has not changed in this sample."""
        tuning = self._tuning
        is_zero = abs(self._latest) < tuning.zero
        # Readings that have all been constant from the start are test values, on which the estimator may run.
        is_live = maximum(self._changing_samples > tuning.stuck_repeats, 1 - is_estimating)
        lacks_noise = is_live * self._has_noise * (self._repeats >= tuning.stuck_repeats)
        stands_still = self._repeats_in_motion >= tuning.stuck_repeats
        output_evidence = maximum(lacks_noise, stands_still, self._was_rejected * (self._repeats > 0))
        against = maximum(contradictions, self._was_rejected * minimum(self.missing, self._repeats))
        evidence = where(
            self._is_output,
            output_evidence,
            (against >= where(is_zero, 1.0, tuning.stuck_contradictions)) * (self._repeats > 0),
        )
        evidence_counts = where(
            self._is_output,
            maximum(1 - is_zero, is_estimating * self._follows_evaporator),
            maximum(is_zero, is_estimating * (self._repeats < self._longest_verdict)),
        )
        return maximum(lacks_noise * (1 - is_zero), evidence_counts * maximum(evidence, self._is_stuck))
