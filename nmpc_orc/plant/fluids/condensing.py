"""Corrections to the fluid's fits for a condenser above its lowest pressure. `condensing_fit` makes them."""

from dataclasses import dataclass

import casadi as ca

from nmpc_orc.plant.fluids.nominal import Curve, Surface
from nmpc_orc.plant.polynomials import Expr, polynomial, surface


@dataclass(frozen=True)
class CondensingFit:
    """Each fit gives a change from the lowest pressure, per kelvin by which the saturation temperature has risen."""

    lowest_K: float
    limit_K: float
    highest_K: float
    """These are the saturation temperatures at the lowest pressure, at the maximum pressure, and where the fits end."""
    min_end_enthalpy_J_kg: float
    max_end_enthalpy_J_kg: float
    """Isentropic expansions to the lowest pressure end between these enthalpies. That end identifies an isentrope."""
    log_pressure: Curve
    enthalpy: Curve
    relative_volume: Curve
    lost_drop: Surface
    """The part of the turbine's isentropic enthalpy drop that the higher pressure takes away."""
    mean_liquid_temperature: Surface
    mean_liquid_density: Surface

    def end_argument(self, enthalpy: Expr) -> Expr:
        """Map the enthalpy at an expansion's end to [-1, 1]."""
        low, high = self.min_end_enthalpy_J_kg, self.max_end_enthalpy_J_kg
        return (2 * enthalpy - low - high) / (high - low)


class Condensate:
    """The liquid at the condenser's lowest pressure, for which the fluid's own fits hold as they are."""

    enthalpy: Expr = 0

    def __init__(self, pressure_Pa: Expr) -> None:
        self.pressure_Pa = pressure_Pa

    def isentropic_drop(self, drop: Expr, inlet_enthalpy: Expr) -> Expr:
        """Return the turbine's isentropic enthalpy drop, given the drop to the lowest pressure."""
        return drop

    def isentropic_head(self, head_per_pressure: Expr, pressure_Pa: Expr) -> Expr:
        """Return the pump's isentropic enthalpy rise, given that rise per pascal for the coldest condensate."""
        return head_per_pressure * ca.fmax(pressure_Pa - self.pressure_Pa, 0)

    def mean_liquid_change(self, pressure_argument: Expr) -> tuple[Expr, Expr]:
        """Return how this feed changes the mean temperature and density of the evaporator's liquid zone."""
        return 0, 0


class WarmCondensate(Condensate):
    """The liquid from a condenser whose saturation temperature is `rise_K` above that of the lowest pressure."""

    def __init__(self, fit: CondensingFit, lowest_Pa: Expr, rise_K: Expr) -> None:
        self._fit = fit
        self._rise_K = rise_K
        self._y = rise_K / (fit.highest_K - fit.lowest_K)
        super().__init__(lowest_Pa * ca.exp(rise_K * polynomial(fit.log_pressure, self._y)))
        self.enthalpy = rise_K * polynomial(fit.enthalpy, self._y)

    def isentropic_drop(self, drop: Expr, inlet_enthalpy: Expr) -> Expr:
        # Only a plant in stand-by gets outside the fit, and its turbine then produces no power.
        end = ca.fmin(ca.fmax(self._fit.end_argument(inlet_enthalpy - drop), -1), 1)
        return drop - self._change(self._fit.lost_drop, end)

    def isentropic_head(self, head_per_pressure: Expr, pressure_Pa: Expr) -> Expr:
        relative_volume = 1 + self._rise_K * polynomial(self._fit.relative_volume, self._y)
        return super().isentropic_head(relative_volume * head_per_pressure, pressure_Pa)

    def mean_liquid_change(self, pressure_argument: Expr) -> tuple[Expr, Expr]:
        return (
            self._change(self._fit.mean_liquid_temperature, pressure_argument),
            self._change(self._fit.mean_liquid_density, pressure_argument),
        )

    def _change(self, coefficients: Surface, argument: Expr) -> Expr:
        return self._rise_K * surface(coefficients, self._y, argument)
