"""The imperfections that separate a truck from the ideal testbed: sensors, actuators, delay and model errors.

All default values here are assumed, and not measured.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any

from annotated_types import Le

from nmpc_orc.plant.actuators import REALISTIC_ACTUATORS, ActuatorTable
from nmpc_orc.plant.layout import BUILT_IN_SENSED
from nmpc_orc.plant.signals import Sensor, Signal
from nmpc_orc.scenarios.scenario import TIME_TOLERANCE_S
from nmpc_orc.support.definitions import Definition, NonNegative, Positive, Share, table_type
from nmpc_orc.support.errors import suggestion

Sensors = table_type("Sensors", __name__, [(signal.stem, Sensor, Sensor()) for signal in BUILT_IN_SENSED])
"""The table [conditions.sensors], with a `Sensor` for each built-in signal that has one."""


@dataclass(frozen=True)
class Mismatch(Definition):
    """The largest relative errors of the controller's model. Each run samples its own errors within them."""

    conductance: Share = 0.0
    wall_capacity: Share = 0.0
    turbine_efficiency: Share = 0.0
    nozzle: Share = 0.0
    # No estimator corrects the errors that follow.
    fluid_volume: Share = 0.0
    flow_exponent: Share = 0.0
    ambient_loss: Share = 0.0
    efficiency_map: Share = 0.0


@dataclass(frozen=True)
class ForecastErrors(Definition):
    """The errors of the noisy preview, as standard deviations at a lead of 30 s.

    They grow with the square root of the lead.
    """

    relative_mass_flow: NonNegative = 0.15
    temperature_K: NonNegative = 5.0
    correlation_time_s: Positive = 20.0


LOST, STUCK = "lost", "stuck"


@dataclass(frozen=True)
class SensorFault(Definition):
    """An entry of [[conditions.faults]]. It affects each sample from `start_s` on, up to but not including `end_s`."""

    sensor: str
    """A key of [conditions.sensors]."""
    start_s: NonNegative
    end_s: Positive
    reads: Any
    """A fixed value in SI units, "lost" for no reading, or "stuck" for the last reading before the fault."""

    def __post_init__(self) -> None:
        names = [signal.stem for signal in BUILT_IN_SENSED]
        if self.sensor not in names:
            raise ValueError(f"there is no sensor '{self.sensor}'. {suggestion(self.sensor, names)}")
        if self.end_s <= self.start_s:
            raise ValueError(f"end_s ({self.end_s:g}) must be after start_s ({self.start_s:g}).")
        is_number = isinstance(self.reads, int | float) and not isinstance(self.reads, bool)
        if not (abs(self.reads) < math.inf if is_number else self.reads in (LOST, STUCK)):
            raise ValueError(
                f'reads must be a finite number in SI units, "{LOST}" or "{STUCK}", not {self.reads!r}.'
            )

    def is_active(self, time_s: Any) -> Any:
        """Return whether it affects a sample at this time, or at each of an array of times."""
        return (self.start_s <= time_s + TIME_TOLERANCE_S) & (time_s + TIME_TOLERANCE_S < self.end_s)


@dataclass(frozen=True)
class Conditions(Definition):
    """A scenario file's [conditions] table. Its defaults are the ideal conditions."""

    sensors: Sensors | None = None  # type: ignore[valid-type]
    """Without them, controllers are handed the exact state."""
    actuators: ActuatorTable = ActuatorTable()  # type: ignore[valid-type]
    computing_delay: bool = False
    """Whether a command takes effect one sample after the readings that it answers."""
    mismatch: Mismatch = Mismatch()
    start_margin_K: Annotated[NonNegative, Le(50)] = 0.0
    """How far inside its superheat and temperature limits the initial steady state is."""
    forecast_errors: ForecastErrors = ForecastErrors()
    faults: tuple[SensorFault, ...] = ()
    """No controller is told of them. Where two of one sensor overlap, the later entry holds."""

    def sensor(self, signal: Signal) -> Sensor:
        """The sensor of a signal.

        A signal of an added component has no key in `sensors`. It gets the sensor that it declares if the other
        sensors are the realistic ones, and a perfect sensor otherwise.
        """
        declared = signal.sensor if self.sensors == REALISTIC.sensors else None
        return getattr(self.sensors, signal.stem, declared or Sensor())


IDEAL = Conditions()
REALISTIC = Conditions(
    sensors=Sensors(*(signal.sensor for signal in BUILT_IN_SENSED)),
    actuators=REALISTIC_ACTUATORS,
    computing_delay=True,
    mismatch=Mismatch(conductance=0.15, wall_capacity=0.15, turbine_efficiency=0.05, nozzle=0.05),
    start_margin_K=10.0,
)
UNMODELLED = replace(
    REALISTIC,
    mismatch=replace(
        REALISTIC.mismatch, fluid_volume=0.3, flow_exponent=0.2, ambient_loss=0.9, efficiency_map=0.1
    ),
)
"""The realistic conditions, with further model errors that no estimator corrects."""
