"""The turbine with its protection: when the vapour goes round it, and when it returns."""

from dataclasses import dataclass

import casadi as ca

from nmpc_orc.plant.components.component import Balances, Variables
from nmpc_orc.plant.components.turbine import Turbine
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Signal, names_of

SWITCH = "the turbine's protection switched"
CHOKING_RATIO = 1.5
"""The nozzle is choked above this multiple of the condenser's pressure, so at every plant's minimum."""

# Floors under the thresholds, however low a plant file sets their superheat.
_TRIP_QUALITY = 1.001
_ENGAGE_QUALITY = 1.003


@dataclass(frozen=True)
class ProtectedTurbine(Turbine):
    """It makes power only while engaged. Its flow fades to 0 at the condenser's pressure, and reverses below it."""

    stops_at_switch: float = 0.0
    """If 1, a threshold of the protection ends an integration, as the edge of the model's range does."""

    states = (
        Signal("turbine_engaged", "Turbine engaged", has_residual=False),
        Signal("turbine_trips", "Turbine trips", has_residual=False),
    )

    def laws(self, v: Variables) -> dict[str, Expr]:
        pressure = ca.fmax(v.pressure_Pa, 0.01 * v.condenser_pressure_Pa)
        unchoked = ca.fmax(CHOKING_RATIO * v.condenser_pressure_Pa / pressure - 1, 0) / (CHOKING_RATIO - 1)
        flow = self.nozzle_flow(pressure, v.outlet_density_kg_m3) * (1 - unchoked**2)
        power = self.power(v, flow, ca.fmax(v.turbine_speed_rpm, 1))
        return {"outlet_flow_kg_s": flow, "turbine_power_W": ca.if_else(v.turbine_engaged > 0.5, power, 0)}

    def balances(self, v: Variables) -> Balances:
        return Balances(dict.fromkeys(names_of(self.states), 0))

    def event_functions(self, v: Variables) -> dict[str, Expr]:
        """How far an engaged turbine is from its trip, or another from engaging."""
        limits, at = v.plant.limits, v.plant.protection
        now = ca.vertcat(
            v.superheat_K / limits.min_superheat_K, v.pressure_Pa / limits.min_pressure_Pa, v.outlet_quality
        )
        to_trip = ca.mmin(now - ca.vertcat(at.trip_superheat, at.trip_pressure, _TRIP_QUALITY))
        to_engage = ca.mmax(ca.vertcat(at.engage_superheat, at.engage_pressure, _ENGAGE_QUALITY) - now)
        return {
            SWITCH: ca.if_else(
                self.stops_at_switch, ca.if_else(v.turbine_engaged > 0.5, to_trip, to_engage), 1
            )
        }
