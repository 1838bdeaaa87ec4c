"""The plant's states, inputs and outputs, by name. Fields hold floats, arrays or CasADi expressions."""

from typing import NamedTuple

from nmpc_orc.plant.polynomials import Expr


class State(NamedTuple):
    """Of the moving-boundary evaporator. Zone lengths are fractions of the whole length."""

    pressure_Pa: Expr
    liquid_length: Expr
    vapour_length: Expr
    excess_enthalpy_J_kg: Expr
    """The outlet's enthalpy above the dew point."""
    liquid_wall_K: Expr
    two_phase_wall_K: Expr
    vapour_wall_K: Expr

    @property
    def lengths(self) -> tuple[Expr, Expr, Expr]:
        return self.liquid_length, 1 - self.liquid_length - self.vapour_length, self.vapour_length

    @property
    def walls_K(self) -> tuple[Expr, Expr, Expr]:
        return self.liquid_wall_K, self.two_phase_wall_K, self.vapour_wall_K


class Inputs(NamedTuple):
    """What a controller sets."""

    pump_flow_kg_s: Expr
    turbine_speed_rpm: Expr
    bypass_valve: Expr
    """The share of the exhaust that passes through the evaporator: 1 bypasses nothing."""


class Exhaust(NamedTuple):
    mass_flow_kg_s: Expr
    temperature_K: Expr


class Outputs(NamedTuple):
    """What every evaporator model reports."""

    pressure_Pa: Expr
    outlet_temperature_K: Expr
    superheat_K: Expr
    turbine_power_W: Expr
    pump_power_W: Expr
    exhaust_outlet_temperature_K: Expr
    outlet_flow_kg_s: Expr
    exhaust_heat_W: Expr
    """From the exhaust into the wall."""
    ambient_loss_W: Expr
    fluid_heat_W: Expr
    """Enthalpy flow out of the evaporator less that into it."""
    fluid_mass_kg: Expr
    stored_heat_J: Expr
    """Internal energy of fluid and wall; only its changes have a meaning."""
