"""What separates a truck from the ideal testbed. All default values here are assumed."""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Ge, Le

from nmpc_orc.plant.actuators import IDEAL_ACTUATORS, Actuators
from nmpc_orc.support.definitions import Definition, NonNegative, Positive

Share = Annotated[float, Ge(0), Le(0.9)]


@dataclass(frozen=True)
class Sensor(Definition):
    """Noise and bias are in K for temperatures, and relative to the reading otherwise."""

    noise: NonNegative = 0.0
    """Standard deviation of each reading."""
    bias: NonNegative = 0.0
    """The largest constant error; each run draws its own."""
    lag_s: NonNegative = 0.0
    dropout: Share = 0.0
    """The chance that a reading is lost."""


@dataclass(frozen=True)
class Sensors(Definition):
    pressure: Sensor = Sensor()
    outlet_temperature: Sensor = Sensor()
    turbine_power: Sensor = Sensor()
    exhaust_outlet_temperature: Sensor = Sensor()
    exhaust_mass_flow: Sensor = Sensor()
    exhaust_temperature: Sensor = Sensor()


@dataclass(frozen=True)
class Mismatch(Definition):
    """The largest relative errors of the controller's model; each run draws its own."""

    conductance: Share = 0.0
    wall_capacity: Share = 0.0
    turbine_efficiency: Share = 0.0
    nozzle: Share = 0.0


@dataclass(frozen=True)
class ForecastErrors(Definition):
    """For the noisy preview: standard deviations at a lead of 30 s. They grow with the root of the lead."""

    relative_mass_flow: NonNegative = 0.15
    temperature_K: NonNegative = 5.0
    correlation_time_s: Positive = 20.0


@dataclass(frozen=True)
class Conditions(Definition):
    sensors: Sensors | None = None
    """Without them, controllers are handed the exact state."""
    actuators: Actuators = IDEAL_ACTUATORS
    computing_delay: bool = False
    """Whether a command takes effect one sample after the readings that it answers."""
    mismatch: Mismatch = Mismatch()
    start_margin_K: Annotated[NonNegative, Le(50)] = 0.0
    """How far inside its superheat and temperature limits the initial steady state is."""
    forecast_errors: ForecastErrors = ForecastErrors()


IDEAL = Conditions()
REALISTIC = Conditions(
    sensors=Sensors(
        pressure=Sensor(noise=0.003, bias=0.005, lag_s=0.1, dropout=0.01),
        outlet_temperature=Sensor(noise=0.3, bias=0.5, lag_s=1.5, dropout=0.01),
        turbine_power=Sensor(noise=0.005, bias=0.005, lag_s=0.2, dropout=0.01),
        exhaust_outlet_temperature=Sensor(noise=0.5, bias=2.0, lag_s=3.0, dropout=0.01),
        exhaust_mass_flow=Sensor(noise=0.02, bias=0.03, lag_s=0.2, dropout=0.01),
        exhaust_temperature=Sensor(noise=0.5, bias=2.0, lag_s=3.0, dropout=0.01),
    ),
    actuators=Actuators(0.3, 0.5, 0.3, 0.2, 0.25, 0.33),
    computing_delay=True,
    mismatch=Mismatch(conductance=0.15, wall_capacity=0.15, turbine_efficiency=0.05, nozzle=0.05),
    start_margin_K=10.0,
)
