"""What the sensors report: the measured outputs, then the exhaust. NaN stands for a reading that was lost."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.signals import Exhaust, Signal, Values, names_of, values_type


class _ExhaustView:
    @property
    def exhaust(self: Values) -> Exhaust:
        return Exhaust(self.exhaust_mass_flow_kg_s, self.exhaust_temperature_K)


def readings_type(layout: Layout) -> Any:
    return values_type("Readings", names_of([*layout.measured, *layout.disturbances]), _ExhaustView)


def error_units(signals: Sequence[Signal], values: np.ndarray) -> np.ndarray:
    """What each sensor's noise and bias count in: kelvins for a temperature, and else its own reading."""
    return np.where([signal.unit == "K" for signal in signals], 1.0, values)
