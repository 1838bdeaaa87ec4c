"""The machine with its protection, which leads the vapour round it while superheat or pressure is too low."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import casadi as ca

from nmpc_orc.plant.components.component import Balances, Variables
from nmpc_orc.plant.components.machine import Machine
from nmpc_orc.plant.fluids.wide import WideFluid, WideIsobar
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Signal, names_of
from nmpc_orc.support.errors import InputError

SWITCH = "the turbine's protection switched"
"""The cause of the event at which the protection engages or disengages the turbine."""
CHOKING_RATIO = 1.5
"""The flow is choked above this multiple of the condenser's pressure. No plant's minimum pressure may be lower."""

# The outlet must also exceed these qualities, so the turbine stays dry however low a plant file sets its thresholds.
_TRIP_QUALITY = 1.001
_ENGAGE_QUALITY = 1.003


@dataclass(frozen=True)
class ProtectedMachine(Machine):
    """A machine that takes the vapour only while it is engaged. Otherwise the vapour takes its bypass.

    `protected` joins this class to that of a turbine or an expander. The flow fades to 0 at the condenser's
    pressure, and reverses below it.
    Its two states are discrete: the simulator changes them between integrations.
    """

    stops_at_switch: float = 0.0
    """If 1, a threshold of the protection ends an integration, as the edge of the model's range does."""

    states = (
        Signal("turbine_engaged", "Turbine engaged", has_residual=False),
        Signal("turbine_trips", "Turbine trips", has_residual=False),
    )

    def laws(self, v: Variables) -> dict[str, Expr]:
        # The floors on pressure and speed avoid divisions by zero.
        pressure = ca.fmax(v.pressure_Pa, 0.01 * v.condenser_pressure_Pa)
        unchoked = ca.fmax(CHOKING_RATIO * v.condenser_pressure_Pa / pressure - 1, 0) / (CHOKING_RATIO - 1)
        density, speed_rpm = v.outlet_density_kg_m3, ca.fmax(v.turbine_speed_rpm, 1)
        through = self.flow(pressure, density, speed_rpm) * (1 - unchoked**2)
        bypassed = self.bypass_flow(pressure, density) * (1 - unchoked**2)
        is_engaged = v.turbine_engaged > 0.5
        return {
            "outlet_flow_kg_s": ca.if_else(is_engaged, through, bypassed)
            if self.flow_follows_speed
            else through,
            "turbine_power_W": ca.if_else(is_engaged, self.power(v, through, speed_rpm), 0),
        }

    def balances(self, v: Variables) -> Balances:
        return Balances(dict.fromkeys(names_of(self.states), 0))

    def event_functions(self, v: Variables) -> dict[str, Expr]:
        """Return the margin to the nearest trip threshold, or if disengaged, the largest shortfall for engaging."""
        limits, protection = v.plant.limits, v.plant.protection
        now = ca.vertcat(
            v.superheat_K / limits.min_superheat_K, v.pressure_Pa / limits.min_pressure_Pa, v.outlet_quality
        )
        to_trip = ca.mmin(
            now - ca.vertcat(protection.trip_superheat, protection.trip_pressure, _TRIP_QUALITY)
        )
        to_engage = ca.mmax(
            ca.vertcat(protection.engage_superheat, protection.engage_pressure, _ENGAGE_QUALITY) - now
        )
        to_switch = ca.if_else(v.turbine_engaged > 0.5, to_trip, to_engage)
        return {SWITCH: ca.if_else(self.stops_at_switch, to_switch, 1)}


@functools.cache
def protected(kind: type[Machine]) -> Any:
    """Make the class of a machine of this kind with its protection."""
    joined = type(f"Protected{kind.__name__}", (ProtectedMachine, kind), {"__module__": kind.__module__})
    return dataclass(frozen=True)(joined)


def check_bypass(plant: Plant, fluid: WideFluid) -> None:
    """Raise an `InputError` if no flow of the pump gives a pressure at which an expander can engage."""
    if not plant.expander:
        return
    limits, area_m2 = plant.limits, plant.expander.bypass_area_m2

    def area_for(flow_kg_s: float, pressure_Pa: float) -> float:
        density = WideIsobar(fluid, pressure_Pa).dew_density
        return area_m2 * flow_kg_s / plant.machine.bypass_flow(pressure_Pa, density)

    smallest_m2 = area_for(limits.min_pump_flow_kg_s, limits.max_pressure_Pa)
    largest_m2 = area_for(
        limits.max_pump_flow_kg_s, plant.protection.engage_pressure * limits.min_pressure_Pa
    )
    if not smallest_m2 < area_m2 < largest_m2:
        raise InputError(
            f"Plant '{plant.name}': with expander.bypass_area_m2 = {area_m2:g}, no flow of the pump gives a pressure "
            f"at which the expander can start. Set it to about {math.sqrt(smallest_m2 * largest_m2):.2g}."
        )
