"""The feed pump."""

from dataclasses import dataclass

from nmpc_orc.plant.components.component import Component, Variables
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Actuator, Signal
from nmpc_orc.support.definitions import Fraction


@dataclass(frozen=True)
class Pump(Component):
    """A quasi-steady pump. It delivers the commanded flow m against the isentropic enthalpy rise dh_s:

    dh = dh_s / isentropic_efficiency    (J/kg)
    P = m dh / mechanical_efficiency     (W)
    """

    isentropic_efficiency: Fraction
    mechanical_efficiency: Fraction

    inputs = (
        Signal(
            "pump_flow_kg_s", "Pump flow", "kg/s", range=("limits.min_pump_flow_kg_s", "limits.max_pump_flow_kg_s"),
            shown_in=("g/s", 1e3), actuator=Actuator("pump", lag_s=0.3, rate_per_s=0.2), total="mass_in_kg",
        ),
    )  # fmt: skip
    outputs = (Signal("pump_power_W", "Pump power", "W", total="pump_energy_J", net_power_sign=-1),)

    def laws(self, v: Variables) -> dict[str, Expr]:
        head = v.condensate.isentropic_head(v.head_per_pressure, v.pressure_Pa) / self.isentropic_efficiency
        return {
            "inlet_enthalpy_J_kg": v.condensate.enthalpy + head,
            "pump_power_W": v.pump_flow_kg_s * head / self.mechanical_efficiency,
        }
