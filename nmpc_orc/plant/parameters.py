"""The parameters of a plant, as a plant file states them. The equations are in docs/model.md."""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Gt, Le, Len

from nmpc_orc.support.definitions import Definition, Fraction, NonNegative, Positive

Coefficients = Annotated[tuple[tuple[float, ...], ...], Len(1, 8)]


@dataclass(frozen=True)
class Evaporator(Definition):
    """Counter-flow heat exchanger. Each conductance is for the whole length; a zone gets its share."""

    fluid_volume_m3: Positive
    wall_capacity_J_K: Positive
    liquid_conductance_W_K: Positive
    two_phase_conductance_W_K: Positive
    vapour_conductance_W_K: Positive
    exhaust_conductance_W_K: Positive
    """At the reference flow; it scales with (flow / reference flow) ** exponent."""
    exhaust_reference_flow_kg_s: Positive
    exhaust_flow_exponent: Annotated[NonNegative, Le(1)]
    exhaust_heat_capacity_J_kg_K: Positive
    ambient_conductance_W_K: NonNegative
    ambient_temperature_K: Positive


@dataclass(frozen=True)
class Turbine(Definition):
    """A choked nozzle and two efficiency maps, whose arguments are relative to the design point."""

    nozzle_area_m2: Positive
    """Flow = area * sqrt(inlet density * inlet pressure)."""
    design_pressure_ratio: Positive
    design_speed_rpm: Positive
    design_torque_N_m: Positive
    isentropic_efficiency: Coefficients
    """[i][j] multiplies (pressure ratio / design - 1) ** i * (speed / design - 1) ** j."""
    mechanical_efficiency: Coefficients
    """[i][j] multiplies (speed / design - 1) ** i * (torque / design - 1) ** j."""
    efficiency_factor: Positive = 1.0
    """Scales both maps' product, for wear or model mismatch."""

    def __post_init__(self) -> None:
        for name in ("isentropic_efficiency", "mechanical_efficiency"):
            rows = getattr(self, name)
            if not all(rows):
                raise ValueError(f"{name} has an empty row. Give each row at least one coefficient.")
            if isinstance(rows[0][0], float) and not 0 < rows[0][0] <= 1:
                raise ValueError(f"{name} is {rows[0][0]:g} at the design point. It must be in (0, 1].")


@dataclass(frozen=True)
class Pump(Definition):
    isentropic_efficiency: Fraction
    mechanical_efficiency: Fraction


@dataclass(frozen=True)
class Condenser(Definition):
    """Ideal: it returns liquid at a fixed pressure and subcooling."""

    pressure_Pa: Positive
    subcooling_K: Positive


@dataclass(frozen=True)
class Limits(Definition):
    """The path constraints and the actuators' ranges."""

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
    """When vapour goes round the turbine, and when it returns. Only the finite-volume simulator has this.

    Each threshold is a multiple of the matching limit: minimum superheat or minimum pressure.
    """

    trip_superheat: Fraction = 0.4
    engage_superheat: Annotated[float, Gt(1)] = 1.5
    trip_pressure: Fraction = 0.85
    engage_pressure: Annotated[float, Gt(1)] = 1.05


@dataclass(frozen=True)
class Plant(Definition):
    fluid: str
    """A pure fluid that CoolProp knows."""
    evaporator: Evaporator
    turbine: Turbine
    pump: Pump
    condenser: Condenser
    limits: Limits
    protection: Protection = Protection()
    name: str = ""
    description: str = ""
