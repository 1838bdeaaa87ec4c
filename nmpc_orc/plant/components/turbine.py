"""The turbine."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import casadi as ca
import numpy as np
from annotated_types import Len

from nmpc_orc.plant.components.component import Variables
from nmpc_orc.plant.components.machine import Machine, MeasuredPoints
from nmpc_orc.plant.polynomials import Expr, surface
from nmpc_orc.plant.uncertainty import UncertainParameter
from nmpc_orc.support.definitions import Positive

Coefficients = Annotated[tuple[tuple[float, ...], ...], Len(1, 8)]

# The maps' arguments are clipped at these multiples of the design point, beyond which the polynomials would diverge.
MAX_RELATIVE_PRESSURE_RATIO = 2.0
MAX_RELATIVE_TORQUE = 3.0
_SPEED_RANGE_FACTOR = 1.5
"""A design speed does not suit the plant if it lies outside the speed's limits by more than this factor."""


@dataclass(frozen=True)
class Turbine(Machine):
    """A quasi-steady turbine: a choked nozzle, and two efficiency maps around the design point.

    With the inlet's density rho and pressure p, the speed n and the isentropic enthalpy drop dh_s, flow and power are

        m = nozzle_area_m2 sqrt(rho p)                                                       (kg/s)
        P = efficiency_factor eta_mechanical(n, torque) eta_isentropic(p / p_out, n) m dh_s  (W)
    """

    nozzle_area_m2: Positive
    design_pressure_ratio: Positive
    design_speed_rpm: Positive
    design_torque_N_m: Positive
    isentropic_efficiency: Coefficients
    """The coefficient [i][j] multiplies (pressure ratio / design - 1) ** i * (speed / design - 1) ** j."""
    mechanical_efficiency: Coefficients
    """The coefficient [i][j] multiplies (speed / design - 1) ** i * (torque / design - 1) ** j."""
    efficiency_factor: Positive = 1.0
    """A factor on the product of both maps, for wear or model mismatch."""

    table = "turbine"
    size_key = "turbine.nozzle_area_m2"
    efficiency_key = "turbine.efficiency_factor"
    table_keys = (size_key, efficiency_key, "turbine.design_pressure_ratio", "turbine.design_speed_rpm")
    uncertain_parameters = (
        UncertainParameter("turbine.nozzle_area_m2", "nozzle", process_noise=3e-4),
        UncertainParameter("turbine.efficiency_factor", "turbine_efficiency", process_noise=5e-4),
        # Independent errors in the design point stretch the maps' three axes, which moves the peak efficiency.
        UncertainParameter("turbine.design_speed_rpm", "efficiency_map"),
        UncertainParameter("turbine.design_pressure_ratio", "efficiency_map"),
        UncertainParameter("turbine.design_torque_N_m", "efficiency_map"),
    )

    def __post_init__(self) -> None:
        for name in ("isentropic_efficiency", "mechanical_efficiency"):
            rows = getattr(self, name)
            if not all(rows):
                raise ValueError(f"{name} has an empty row. Give each row at least one coefficient.")
            if isinstance(rows[0][0], float) and not 0 < rows[0][0] <= 1:
                raise ValueError(f"{name} is {rows[0][0]:g} at the design point. It must be in (0, 1].")

    def flow(self, pressure: Expr, density: Expr, speed_rpm: Expr) -> Expr:
        return self.nozzle_flow(pressure, density)

    def bypass_flow(self, pressure: Expr, density: Expr) -> Expr:
        """Return the flow of the nozzle itself, since the bypass is taken to match it."""
        return self.nozzle_flow(pressure, density)

    @property
    def rough_efficiency(self) -> Expr:
        return self.isentropic_efficiency[0][0]

    @property
    def peak_efficiency(self) -> float:
        return self.efficiency_factor * self.isentropic_efficiency[0][0] * self.mechanical_efficiency[0][0]

    def better_starts(self, points: MeasuredPoints) -> dict[str, float]:
        """Return the points' median of each parameter that is further from it than an empirical factor.

        The efficiency maps are polynomials around the design point, and mean nothing far from it.
        """
        by_point = {
            "nozzle_area_m2": (points.flow_kg_s / np.sqrt(points.density_kg_m3 * points.pressure_Pa), 4.0),
            "design_pressure_ratio": (points.pressure_Pa / points.outlet_pressure_Pa, 3.0),
            "design_speed_rpm": (points.speed_rpm, 1.4),
            "design_torque_N_m": (points.power_W / (points.speed_rpm * math.pi / 30), 3.0),
        }
        return {
            f"turbine.{name}": float(np.median(values))
            for name, (values, factor) in by_point.items()
            if not 1 / factor <= np.median(values) / getattr(self, name) <= factor
        }

    def mismatches(self, limits: Any) -> list[str]:
        speed_rpm, factor = self.design_speed_rpm, _SPEED_RANGE_FACTOR
        if limits.min_turbine_speed_rpm / factor < speed_rpm < factor * limits.max_turbine_speed_rpm:
            return []
        return [
            f"The turbine's design speed, {speed_rpm:.0f} rpm, is far outside the plant's [limits]. Change those."
        ]

    def nozzle_flow(self, pressure: Expr, density: Expr) -> Expr:
        return self.nozzle_area_m2 * ca.sqrt(density * pressure)

    def power(self, v: Variables, flow: Expr, speed_rpm: Expr) -> Expr:
        """Return the power in W. The local `ratio`, `speed` and `load` are relative to the design point."""
        ratio = v.pressure_Pa / v.condenser_pressure_Pa / self.design_pressure_ratio
        ratio = ca.fmin(ratio, MAX_RELATIVE_PRESSURE_RATIO)
        speed = speed_rpm / self.design_speed_rpm
        drop = v.condensate.isentropic_drop(v.isentropic_drop_J_kg, v.outlet_enthalpy_J_kg)
        rotor_power = flow * drop * surface(self.isentropic_efficiency, ratio - 1, speed - 1)
        torque_N_m = rotor_power / (speed_rpm * (math.pi / 30))
        load = ca.fmin(torque_N_m / self.design_torque_N_m, MAX_RELATIVE_TORQUE)
        return self.efficiency_factor * surface(self.mechanical_efficiency, speed - 1, load - 1) * rotor_power
