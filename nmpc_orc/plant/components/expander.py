"""The volumetric expander: a piston, scroll or screw machine."""

import math
from dataclasses import dataclass
from typing import Annotated

import casadi as ca
import numpy as np
from annotated_types import Ge, Le

from nmpc_orc.plant.components.component import Variables
from nmpc_orc.plant.components.machine import Machine, MeasuredPoints
from nmpc_orc.plant.fluids.expansion import expansion_work
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.uncertainty import UncertainParameter
from nmpc_orc.support.definitions import Fraction, NonNegative, Positive

MAX_VOLUME_RATIO = 30.0
"""No machine has a larger built-in volume ratio, and `expansion_work` loses its accuracy beyond it."""
_SHARE_AFTER_LOSSES = 0.75
"""Leakage, friction and an unsuited volume ratio typically leave this share of the work."""
_TYPICAL_LEAKAGE_SHARE = 0.25
"""The share of the flow that leaks, as a start for a fit."""
_TYPICAL_LOSS_SHARE = 0.1
"""The share that each pressure drop takes of the pressure, and each loss of the power, as a start for a fit."""
_OTHER_SIZE_FACTOR = 1.8
"""Measurements are of another size of machine if they suggest a volume that differs by this factor."""
_LEAST_PRESSURE_SHARE = 0.05
"""`speed_for` takes at least this share of the pressure to be left behind the inlet, whatever flow is asked for."""


@dataclass(frozen=True)
class Expander(Machine):
    """A semi-empirical model, simplified from Lemort et al. (2009). Its areas are effective ones.

    The vapour has the pressure p and the density rho, and the shaft turns n times a second. The inlet throttles the
    vapour to p_1, as an ideal gas. Each revolution then admits the swept volume V, and more vapour leaks past it:

        p_1 = p - m^2 / (2 rho A_inlet^2),    rho_1 = rho p_1 / p
        m   = V n rho_1 + A_leak sqrt(rho_1 p_1)                                 (kg/s)

    The admitted vapour expands isentropically to r times its volume. It is then released against the pressure p_2,
    whether it has reached that or not, and the outlet throttles it to the condenser's pressure p_out. The power is the
    area of that indicator diagram, less friction:

        p_2 = p_out + m^2 / (2 rho_out A_outlet^2),    rho_out = rho p_out / p
        P   = efficiency V n (p_1 (1 + w) - r p_2) - 2 pi n T_loss - P_loss      (W)

    Here w is the work of the expansion over p_1 V, which `expansion_work` gives.
    """

    swept_volume_m3: Positive
    """The volume V that is admitted in each revolution."""
    leakage_area_m2: NonNegative
    volume_ratio: Annotated[float, Ge(1), Le(MAX_VOLUME_RATIO)]
    """The built-in volume ratio r."""
    efficiency: Fraction
    """The share of the indicated work that is left after the losses that are proportional to it."""
    loss_torque_N_m: NonNegative
    bypass_area_m2: Positive
    """While the machine is disengaged it is shut off, and the vapour takes a choked orifice with this area."""
    inlet_area_m2: Positive | None = None
    """Without it, the inlet has no pressure drop."""
    outlet_area_m2: Positive | None = None
    """Without it, the outlet has no pressure drop."""
    loss_power_W: NonNegative = 0.0
    """A loss that is the same at every speed, such as that of the generator's inverter."""

    table = "expander"
    flow_follows_speed = True
    size_key = "expander.swept_volume_m3"
    efficiency_key = "expander.efficiency"
    table_keys = (
        size_key, "expander.leakage_area_m2", "expander.inlet_area_m2", "expander.outlet_area_m2",
        "expander.volume_ratio", efficiency_key, "expander.loss_torque_N_m", "expander.loss_power_W",
    )  # fmt: skip
    uncertain_parameters = (
        # With the process noise of a turbine's, the filter could not undo what it wrongly learns after a cold start.
        UncertainParameter("expander.swept_volume_m3", "nozzle", process_noise=3e-3),
        UncertainParameter("expander.efficiency", "turbine_efficiency", process_noise=3e-3),
        # These three change how the efficiency depends on pressure and speed.
        UncertainParameter("expander.volume_ratio", "efficiency_map"),
        UncertainParameter("expander.leakage_area_m2", "efficiency_map"),
        UncertainParameter("expander.loss_torque_N_m", "efficiency_map"),
    )

    def flow(self, pressure: Expr, density: Expr, speed_rpm: Expr) -> Expr:
        unthrottled = self._unthrottled_flow(pressure, density, speed_rpm)
        return unthrottled * self._pressure_share(pressure, density, unthrottled)

    def bypass_flow(self, pressure: Expr, density: Expr) -> Expr:
        return self.bypass_area_m2 * ca.sqrt(density * pressure)

    def speed_for(self, flow: Expr, pressure: Expr, density: Expr) -> Expr:
        share = ca.fmax(
            1 - _relative_drop(self.inlet_area_m2, pressure, density, flow), _LEAST_PRESSURE_SHARE
        )
        leakage = self._unthrottled_flow(pressure, density, 0)
        return 60 * (flow / share - leakage) / (self.swept_volume_m3 * density)

    def power(self, v: Variables, flow: Expr, speed_rpm: Expr) -> Expr:
        """Return the power in W. It follows from pressure and speed, and so does not read the flow."""
        pressure, density, revolutions_per_s = v.pressure_Pa, v.outlet_density_kg_m3, speed_rpm / 60
        unthrottled = self._unthrottled_flow(pressure, density, speed_rpm)
        share = self._pressure_share(pressure, density, unthrottled)
        outlet_Pa = v.condenser_pressure_Pa
        outlet_drop = _relative_drop(
            self.outlet_area_m2, outlet_Pa, density * outlet_Pa / pressure, share * unthrottled
        )
        work = expansion_work(v.polytropic_exponent, self.volume_ratio)
        mean_Pa = share * pressure * (1 + work) - self.volume_ratio * outlet_Pa * (1 + outlet_drop)
        per_revolution_J = (
            self.efficiency * self.swept_volume_m3 * mean_Pa - 2 * math.pi * self.loss_torque_N_m
        )
        return revolutions_per_s * per_revolution_J - self.loss_power_W

    @property
    def rough_efficiency(self) -> Expr:
        return _SHARE_AFTER_LOSSES * self.efficiency

    @property
    def peak_efficiency(self) -> float:
        return self.efficiency

    def better_starts(self, points: MeasuredPoints) -> dict[str, float]:
        """Return typical values for the parameters that are 0 or unset, and for all if it is of another size."""
        flow, revolutions_per_s = points.flow_kg_s, points.speed_rpm / 60
        through_orifice = flow / np.sqrt(points.density_kg_m3 * points.pressure_Pa)
        pressure_ratio = points.pressure_Pa / points.outlet_pressure_Pa
        by_point = {
            "swept_volume_m3": (1 - _TYPICAL_LEAKAGE_SHARE)
            * flow
            / (points.density_kg_m3 * revolutions_per_s),
            "leakage_area_m2": _TYPICAL_LEAKAGE_SHARE * through_orifice,
            "inlet_area_m2": through_orifice / math.sqrt(2 * _TYPICAL_LOSS_SHARE),
            "outlet_area_m2": pressure_ratio * through_orifice / math.sqrt(2 * _TYPICAL_LOSS_SHARE),
            "volume_ratio": np.clip(pressure_ratio, 1, MAX_VOLUME_RATIO),
            "loss_torque_N_m": _TYPICAL_LOSS_SHARE * points.power_W / (2 * math.pi * revolutions_per_s),
            "loss_power_W": _TYPICAL_LOSS_SHARE * points.power_W,
        }
        typical = {name: float(np.median(values)) for name, values in by_point.items()}
        is_alike = (
            1 / _OTHER_SIZE_FACTOR < typical["swept_volume_m3"] / self.swept_volume_m3 < _OTHER_SIZE_FACTOR
        )
        # A machine seldom expands far beyond the pressure ratios at which it was measured.
        is_alike &= self.volume_ratio < _OTHER_SIZE_FACTOR * typical["volume_ratio"]
        return {
            f"expander.{name}": value
            for name, value in typical.items()
            if not (is_alike and getattr(self, name))
        }

    def ports(self, v: Variables) -> dict[str, Expr]:
        excess_J_kg = v.outlet_enthalpy_J_kg - v.isobar.dew_enthalpy
        return {"polytropic_exponent": v.expansion.polytropic_exponent(v.pressure_Pa, excess_J_kg)}

    def _unthrottled_flow(self, pressure: Expr, density: Expr, speed_rpm: Expr) -> Expr:
        """Return the flow m_0 that it would pass with p_1 = p."""
        admitted = self.swept_volume_m3 * speed_rpm / 60 * density
        return admitted + self.leakage_area_m2 * ca.sqrt(density * pressure)

    def _pressure_share(self, pressure: Expr, density: Expr, unthrottled_flow: Expr) -> Expr:
        """Return f = p_1 / p. Since m = f m_0, the inlet's equation is the quadratic f = 1 - f^2 (the drop at m_0)."""
        return 2 / (
            1 + ca.sqrt(1 + 4 * _relative_drop(self.inlet_area_m2, pressure, density, unthrottled_flow))
        )


def _relative_drop(area_m2: Expr | None, pressure: Expr, density: Expr, flow: Expr) -> Expr:
    """Return the pressure drop of the inlet or the outlet as a share of the pressure, by Bernoulli's equation."""
    return 0 if area_m2 is None else (flow / area_m2) ** 2 / (2 * density * pressure)
