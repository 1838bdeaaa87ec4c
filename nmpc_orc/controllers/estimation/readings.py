"""The sensors' readings: the measured outputs, and then the disturbances. NaN stands for a reading that was lost."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nmpc_orc.codegen.algebra import clip, entries, is_finite, vector, where
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Exhaust, Signal, Surroundings, Values, names_of, values_type


class _ReadingsViews:
    """Properties that group the readings of the disturbances."""

    @property
    def exhaust(self: Values) -> Exhaust:
        return Exhaust(self.exhaust_mass_flow_kg_s, self.exhaust_temperature_K)

    @property
    def surroundings(self: Values) -> Surroundings:
        return Surroundings(
            **{name: getattr(self, name) for name in Surroundings._fields if name in self._fields}
        )


def readings_type(layout: Layout) -> Any:
    """Return the named tuple type that holds a reading of each of the layout's sensors."""
    return values_type("Readings", names_of(layout.sensed), _ReadingsViews)


def superheat_K(model: Model, readings: Values) -> float:
    """Return the superheat that the pressure and temperature readings show.

    The pressure is clipped, because the fit of the saturation temperature cannot be extrapolated far.
    """
    fit = model.fluid.range
    pressure = clip(readings.pressure_Pa, 0.3 * fit.min_pressure_Pa, fit.max_pressure_Pa)
    return readings.outlet_temperature_K - Isobar(model.fluid, pressure).saturation_temperature


def error_units(signals: Sequence[Signal], values: Any) -> Any:
    """Return the factor on each sensor's noise and bias: 1 K for a temperature, and else the signal's value."""
    return where(np.array([signal.unit == "K" for signal in signals], dtype=float), 1.0, values)


def filled(readings: Values, others: Values) -> Values:
    """Return the readings, with each lost one taken from the others."""
    values = vector(readings)
    return others._make(entries(where(is_finite(values), values, vector(others))))
