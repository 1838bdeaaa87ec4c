"""The readings as the supervisor uses them: complete, and with the filtered rates of the three that have limits."""

from dataclasses import dataclass
from math import nan
from typing import NamedTuple

from nmpc_orc.codegen.algebra import is_finite, maximum, minimum, where
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.fluids.wide import WideFluid, WideIsobar
from nmpc_orc.plant.signals import Values


@dataclass(frozen=True)
class TrendTuning(TuningConstants):
    filter_s: float = 3.0
    """The time constant of the first-order filter on the rates, against noise. It is empirical."""


TUNING = TrendTuning()
_THERMOCOUPLES = ("outlet_temperature_K", "exhaust_outlet_temperature_K")


class Outlet(NamedTuple):
    """The state of the fluid at the evaporator's outlet, or its rate of change per second."""

    pressure_Pa: float
    temperature_K: float
    superheat_K: float


class Trends:
    """A filter whose methods can be traced.

    Attributes:
        readings: The latest readings. A lost pressure or outlet temperature is extrapolated for one sample, since
            holding it would hide a fall. After that it is held, as is any other lost reading.
        fresh_readings: The same, but with NaN for an outlet's thermocouple that is lost for over two samples.
        outlet: What they say of the outlet.
        rates: The outlet's filtered rates.
    """

    def __init__(self, context: Context, fluid: WideFluid) -> None:
        self._step_s = context.sample_time_s
        self._filter_share = min(1.0, context.sample_time_s / TUNING.filter_s)
        self._fluid = fluid

    def start(self, readings: Values) -> None:
        self.readings = self.fresh_readings = readings
        self._lost_samples = dict.fromkeys(_THERMOCOUPLES, 0.0)
        self.outlet = self._outlet_of(readings)
        self.rates = Outlet(0.0, 0.0, 0.0)
        self._extrapolating_s = (self._step_s, self._step_s)

    def update(self, raw: Values) -> None:
        """Take in one sample's readings, of which the lost ones are NaN."""
        pressure_s, temperature_s = self._extrapolating_s
        self._extrapolating_s = (
            self._step_s * is_finite(raw.pressure_Pa),
            self._step_s * is_finite(raw.outlet_temperature_K),
        )
        expected = self.readings._replace(
            pressure_Pa=self.outlet.pressure_Pa + self.rates.pressure_Pa * pressure_s,
            outlet_temperature_K=self.outlet.temperature_K + self.rates.temperature_K * temperature_s,
        )
        self.readings = raw._make(
            where(is_finite(value), value, fallback) for value, fallback in zip(raw, expected, strict=True)
        )
        self._lost_samples = {
            name: where(is_finite(getattr(raw, name)), 0.0, count + 1)
            for name, count in self._lost_samples.items()
        }
        self.fresh_readings = self.readings._replace(
            **{
                name: where(count > 2, nan, getattr(self.readings, name))
                for name, count in self._lost_samples.items()
            }
        )
        before = self.outlet
        self.outlet = self._outlet_of(self.readings)
        self.rates = Outlet._make(
            rate + self._filter_share * ((now - last) / self._step_s - rate)
            for rate, now, last in zip(self.rates, self.outlet, before, strict=True)
        )

    def lowest(self, lead_s: float) -> Outlet:
        """Return the outlet with each fall extrapolated over this time."""
        return Outlet._make(
            value + minimum(rate, 0.0) * lead_s for value, rate in zip(self.outlet, self.rates, strict=True)
        )

    def highest(self, lead_s: float) -> Outlet:
        """Return the outlet with each rise extrapolated over this time."""
        return Outlet._make(
            value + maximum(rate, 0.0) * lead_s for value, rate in zip(self.outlet, self.rates, strict=True)
        )

    def _outlet_of(self, readings: Values) -> Outlet:
        boiling_K = WideIsobar(self._fluid, readings.pressure_Pa).saturation_temperature
        return Outlet(
            readings.pressure_Pa, readings.outlet_temperature_K, readings.outlet_temperature_K - boiling_K
        )
