"""What the sensors report."""

from typing import NamedTuple

from nmpc_orc.plant.variables import Exhaust


class Readings(NamedTuple):
    """NaN where a reading was lost. The first four are the plant's outputs."""

    pressure_Pa: float
    outlet_temperature_K: float
    turbine_power_W: float
    exhaust_outlet_temperature_K: float
    exhaust_mass_flow_kg_s: float
    exhaust_temperature_K: float

    @property
    def exhaust(self) -> Exhaust:
        return Exhaust(self.exhaust_mass_flow_kg_s, self.exhaust_temperature_K)
