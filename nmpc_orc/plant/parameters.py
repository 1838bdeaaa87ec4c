"""A plant, as a plant file states it: a fluid, components, and the levels of their constraints."""

from dataclasses import dataclass, field
from typing import Annotated, cast

from annotated_types import Gt

from nmpc_orc.plant.components.component import Component
from nmpc_orc.plant.components.condenser import Condenser
from nmpc_orc.plant.components.cooling import Cooling
from nmpc_orc.plant.components.evaporator import Evaporator
from nmpc_orc.plant.components.expander import Expander
from nmpc_orc.plant.components.machine import Machine
from nmpc_orc.plant.components.pump import Pump
from nmpc_orc.plant.components.turbine import Turbine
from nmpc_orc.support.definitions import Definition, Fraction, Positive


@dataclass(frozen=True)
class Limits(Definition):
    """The levels of the path constraints, and the actuators' ranges."""

    min_superheat_K: Positive
    max_outlet_temperature_K: Positive
    min_pressure_Pa: Positive
    max_pressure_Pa: Positive
    min_pump_flow_kg_s: Positive
    max_pump_flow_kg_s: Positive
    min_turbine_speed_rpm: Positive
    max_turbine_speed_rpm: Positive
    min_bypass_valve: Fraction
    max_bypass_valve: Fraction

    def __post_init__(self) -> None:
        for name in ("pressure_Pa", "pump_flow_kg_s", "turbine_speed_rpm", "bypass_valve"):
            low, high = getattr(self, f"min_{name}"), getattr(self, f"max_{name}")
            if isinstance(low, float) and low >= high:
                raise ValueError(f"min_{name} ({low:g}) must be below max_{name} ({high:g}).")


@dataclass(frozen=True)
class Protection(Definition):
    """The thresholds at which the turbine disengages and engages. Only the finite-volume simulator uses them.

    Each threshold is a multiple of the matching limit: minimum superheat or minimum pressure.
    """

    trip_superheat: Fraction = 0.4
    engage_superheat: Annotated[float, Gt(1)] = 1.5
    trip_pressure: Fraction = 0.85
    engage_pressure: Annotated[float, Gt(1)] = 1.05


@dataclass(frozen=True)
class Plant(Definition):
    """The parameters of a plant. A subclass adds a component as a further field."""

    fluid: str
    """A pure fluid that CoolProp knows."""
    evaporator: Evaporator
    turbine: Turbine | None
    """It is None in a plant that has an `expander`."""
    pump: Pump
    condenser: Condenser
    limits: Limits
    protection: Protection = Protection()
    name: str = ""
    description: str = ""
    cooling: Cooling | None = None
    """The cooling system. Without one, the condenser is ideal."""
    expander: Expander | None = field(default=None, kw_only=True)
    """A volumetric expander, which takes the turbine's place."""

    def __post_init__(self) -> None:
        if self.turbine and self.expander:
            raise ValueError("there is both a [turbine] and an [expander]. Keep one of them.")
        if not (self.turbine or self.expander):
            raise ValueError("there is neither a [turbine] nor an [expander]. Add one of them.")

    @property
    def machine(self) -> Machine:
        """The turbine or the expander, whichever it has."""
        return cast(Machine, self.turbine or self.expander)

    @property
    def components(self) -> list[Component]:
        """The components, in the order of the fields. Either machine stands at the turbine's place."""
        parts = vars(self) | {"turbine": self.machine, "expander": None}
        return [part for part in parts.values() if isinstance(part, Component)]
