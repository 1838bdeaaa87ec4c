"""The turbine."""

import math
from dataclasses import dataclass
from typing import Annotated

import casadi as ca
from annotated_types import Len

from nmpc_orc.plant.components.component import Component, Variables
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.polynomials import Expr, surface
from nmpc_orc.plant.signals import Actuator, Sensor, Signal
from nmpc_orc.plant.uncertainty import UncertainParameter
from nmpc_orc.support.definitions import Positive

Coefficients = Annotated[tuple[tuple[float, ...], ...], Len(1, 8)]

# The maps' arguments are clipped at these multiples of the design point, beyond which the polynomials would diverge.
MAX_RELATIVE_PRESSURE_RATIO = 2.0
MAX_RELATIVE_TORQUE = 3.0

_POWER = Signal(
    "turbine_power_W", "Turbine power", "W", lambda model: model.power_scale_W, shown_in=("kW", 1e-3),
    sensor=Sensor(noise=0.005, bias=0.005, lag_s=0.2, dropout=0.01), total="turbine_energy_J", net_power_sign=+1,
)  # fmt: skip
POWER = PathLimit("power", "power limit", _POWER, +1, level=None, tolerance=0.02, is_relative=True)


@dataclass(frozen=True)
class Turbine(Component):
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

    inputs = (
        Signal(
            "turbine_speed_rpm", "Turbine speed", "rpm", shown_in=("1000 rpm", 1e-3),
            range=("limits.min_turbine_speed_rpm", "limits.max_turbine_speed_rpm"),
            actuator=Actuator("speed", lag_s=0.5, rate_per_s=0.25),
        ),
    )  # fmt: skip
    outputs = (_POWER,)
    path_limits = (POWER,)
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

    def laws(self, v: Variables) -> dict[str, Expr]:
        flow = self.nozzle_flow(v.pressure_Pa, v.outlet_density_kg_m3)
        return {"outlet_flow_kg_s": flow, "turbine_power_W": self.power(v, flow, v.turbine_speed_rpm)}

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
