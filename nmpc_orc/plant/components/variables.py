"""The values that a component's equations can read."""

from typing import Any

from nmpc_orc.plant.fluids.condensing import Condensate, CondensingFit
from nmpc_orc.plant.fluids.expansion import ExpansionFit
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Values


class UnknownVariableError(AttributeError):
    """A component read a variable that has no value. The attribute `name` holds the variable's name."""


class Variables:
    """The argument `v` of every hook of a component: a read-only namespace that grows as the model is assembled.

    The attributes below are those of the built-in components, grouped by the stage that provides them. Each
    description ends with the providing component. An added component adds names by declaring signals and by returning
    values from its hooks, and those are read in the same way. Values are in SI units, except for speeds in rpm, and
    enthalpies count from the liquid that leaves the condenser at its lowest pressure.
    """

    # The model provides these to every hook.
    plant: Any
    """The `Plant`, for the parameters of other components and the levels of constraints."""
    fluid: Any
    """The property fits: a `Fluid`, or a `WideFluid` in the finite-volume simulator."""
    condensing: CondensingFit
    """The property fits for a varying condenser pressure. It is None in a plant without `Cooling`."""
    expansion: ExpansionFit
    """The property fit for an expansion in a closed chamber. It is None in a plant without an `Expander`."""
    state: Values
    """All states, as a named tuple."""
    rates: Values
    """The time derivatives of all states, as a named tuple. No rate may depend on itself through these."""

    # States, inputs and disturbances can be read in every hook, provided that a component declares them.
    pressure_Pa: Expr
    """State: the pressure in the evaporator (Evaporator)."""
    liquid_length: Expr
    """State: the liquid zone's fraction of the tube's length (moving-boundary Evaporator)."""
    vapour_length: Expr
    """State: the vapour zone's fraction of the tube's length (moving-boundary Evaporator)."""
    excess_enthalpy_J_kg: Expr
    """State: the outlet's enthalpy above the dew point (moving-boundary Evaporator)."""
    liquid_wall_K: Expr
    """State: the wall's temperature in the liquid zone (moving-boundary Evaporator)."""
    two_phase_wall_K: Expr
    """State: the wall's temperature in the two-phase zone (moving-boundary Evaporator)."""
    vapour_wall_K: Expr
    """State: the wall's temperature in the vapour zone (moving-boundary Evaporator)."""
    # In place of those six, CellEvaporator has cell_1_enthalpy_J_kg, cell_1_density_kg_m3, cell_1_wall_K and so on.
    turbine_engaged: Expr
    """State: 1 while the vapour passes through the turbine, and else 0 (ProtectedMachine)."""
    turbine_trips: Expr
    """State: how often the protection has disengaged the turbine (ProtectedMachine)."""
    condenser_temperature_K: Expr
    """State: the temperature of the condenser's cold surface (Cooling)."""
    coolant_temperature_K: Expr
    """State: the coolant's temperature (Cooling)."""
    pump_flow_kg_s: Expr
    """Input: the flow into the evaporator (Pump)."""
    turbine_speed_rpm: Expr
    """Input: the shaft's speed (Turbine or Expander)."""
    bypass_valve: Expr
    """Input: the fraction of the exhaust that passes through the evaporator (Evaporator)."""
    fan_speed: Expr
    """Input: the fan's speed, as a fraction of its highest (Cooling)."""
    exhaust_mass_flow_kg_s: Expr
    """Disturbance: the exhaust's flow upstream of the bypass valve (Evaporator)."""
    exhaust_temperature_K: Expr
    """Disturbance: the exhaust's temperature upstream of the bypass valve (Evaporator)."""
    vehicle_speed_m_s: Expr
    """Disturbance: the vehicle's speed (Cooling, or any component that declares it)."""
    ambient_temperature_K: Expr
    """Disturbance: the air's temperature (Cooling, or any component that declares it)."""

    # The `ports` hooks provide these.
    isobar: Any
    """The fluid's properties at `pressure_Pa`: an `Isobar`, or a `WideIsobar` in CellEvaporator (Evaporator)."""
    superheat_K: Expr
    """The outlet's temperature above saturation (Evaporator)."""
    outlet_temperature_K: Expr
    """The temperature at the evaporator's outlet (Evaporator)."""
    outlet_density_kg_m3: Expr
    """The density at the evaporator's outlet (Evaporator)."""
    outlet_enthalpy_J_kg: Expr
    """The enthalpy at the evaporator's outlet (Evaporator)."""
    isentropic_drop_J_kg: Expr
    """The isentropic enthalpy drop from the outlet to the lowest condenser pressure (Evaporator)."""
    head_per_pressure: Expr
    """The pump's isentropic enthalpy rise per pressure rise, in J/kg/Pa, for the coldest feed (Evaporator)."""
    outlet_quality: Expr
    """The outlet's vapour quality, which exceeds 1 when it is superheated (CellEvaporator)."""
    cell_outlets: Any
    """The `FluidState` at the downstream end of each cell (CellEvaporator)."""
    polytropic_exponent: Expr
    """The exponent k of p v^k = constant that describes the vapour's isentropic expansion (Expander)."""
    condensate: Condensate
    """The liquid that leaves the condenser (Cooling if the plant has it, and else Condenser)."""
    condenser_pressure_Pa: Expr
    """The pressure behind the turbine (Cooling if the plant has it, and else Condenser)."""

    # The `laws` hooks provide these.
    outlet_flow_kg_s: Expr
    """The flow out of the evaporator (Turbine or Expander)."""
    turbine_power_W: Expr
    """The power that the turbine produces (Turbine or Expander)."""
    inlet_enthalpy_J_kg: Expr
    """The enthalpy at the evaporator's inlet (Pump)."""
    pump_power_W: Expr
    """The power that the pump consumes (Pump)."""
    condenser_heat_W: Expr
    """The heat flow from the condenser into the coolant (Cooling)."""
    radiator_heat_W: Expr
    """The heat flow from the coolant into the air (Cooling)."""
    fan_power_W: Expr
    """The power that the fan consumes (Cooling)."""

    # The `balances` hooks provide these together, so only `event_functions` can read them.
    exhaust_outlet_temperature_K: Expr
    """The exhaust's temperature where it leaves the evaporator (Evaporator)."""
    exhaust_heat_W: Expr
    """The heat flow from the exhaust into the wall (Evaporator)."""
    ambient_loss_W: Expr
    """The heat flow from the wall to the ambient (Evaporator)."""
    fluid_heat_W: Expr
    """The fluid's enthalpy flow out of the evaporator, less that into it (Evaporator)."""
    fluid_mass_kg: Expr
    """The mass of fluid in the evaporator (Evaporator)."""
    stored_heat_J: Expr
    """The internal energy of fluid and wall, from an arbitrary zero (Evaporator)."""
    cooling_stored_heat_J: Expr
    """The heat in condenser and coolant, from an arbitrary zero (Cooling)."""
    net_power_W: Expr
    """The sum of all outputs, each times its `net_power_sign` (the model)."""

    def __init__(self, **values: Any) -> None:
        vars(self).update(values)

    def __getattr__(self, name: str) -> Expr:
        # Python calls this only for a name without a value. It also lets a type checker accept added names.
        raise UnknownVariableError(f"No component has given '{name}'.", name=name)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A component cannot assign to v.{name}. Return it from `ports` or `laws`.")
