"""Smooth working-fluid properties for the nominal mode. `nominal_fit` makes the coefficients."""

from dataclasses import dataclass

import casadi as ca

from nmpc_orc.plant.polynomials import Expr, polynomial, surface

Curve = tuple[float, ...]
"""The coefficients of a `polynomial` in one argument."""
Surface = tuple[tuple[float, ...], ...]
"""The coefficients of a polynomial `surface` in two arguments."""


@dataclass(frozen=True)
class FitRange:
    """The range in which the fits hold. Their arguments, ln p and enthalpy above saturation, are mapped to [-1, 1]."""

    min_pressure_Pa: float
    max_pressure_Pa: float
    max_temperature_K: float
    max_excess_enthalpy_J_kg: float

    def pressure_argument(self, pressure: Expr) -> Expr:
        low, high = ca.log(self.min_pressure_Pa), ca.log(self.max_pressure_Pa)
        return (ca.log(pressure) - (low + high) / 2) * (2 / (high - low))

    def enthalpy_argument(self, excess_enthalpy: Expr) -> Expr:
        return excess_enthalpy * (2 / self.max_excess_enthalpy_J_kg) - 1


@dataclass(frozen=True)
class Fluid:
    """The coefficients of the fits, which `Isobar` evaluates. Enthalpies count from the condenser's outlet."""

    range: FitRange
    saturation_temperature: Curve
    bubble_enthalpy: Curve
    dew_enthalpy: Curve
    bubble_density: Curve
    log_dew_density: Curve
    isentropic_pump_head: Curve
    mean_liquid_temperature: Curve
    mean_liquid_density: Curve
    superheat_per_enthalpy: Surface
    expansion_per_enthalpy: Surface
    """The vapour's relative gain in volume over the dew point's, divided by its excess enthalpy."""
    isentropic_drop: Surface


class Isobar:
    """The fluid's properties at one pressure, in SI units.

    Vapour is located by its `excess` enthalpy above the dew point. The mean liquid is midway in enthalpy
    between the pump's outlet and the bubble point.
    """

    def __init__(self, fluid: Fluid, pressure: Expr) -> None:
        self._fluid = fluid
        self._x = x = fluid.range.pressure_argument(pressure)
        self.pressure = pressure
        self.saturation_temperature = polynomial(fluid.saturation_temperature, x)
        self.bubble_enthalpy = polynomial(fluid.bubble_enthalpy, x)
        self.dew_enthalpy = polynomial(fluid.dew_enthalpy, x)
        self.bubble_density = polynomial(fluid.bubble_density, x)
        self.dew_density = ca.exp(polynomial(fluid.log_dew_density, x))
        self.isentropic_pump_head = polynomial(fluid.isentropic_pump_head, x)
        self.mean_liquid_temperature = polynomial(fluid.mean_liquid_temperature, x)
        self.mean_liquid_density = polynomial(fluid.mean_liquid_density, x)

    # Superheat and expansion carry `excess` as a factor, so that vapour meets the dew point exactly.
    def superheat(self, excess: Expr) -> Expr:
        return excess * self._surface(self._fluid.superheat_per_enthalpy, excess)

    def vapour_density(self, excess: Expr) -> Expr:
        return self.dew_density / (1 + excess * self._surface(self._fluid.expansion_per_enthalpy, excess))

    def isentropic_drop(self, excess: Expr) -> Expr:
        """Return the enthalpy drop of an isentropic expansion to the condenser's pressure."""
        return self._surface(self._fluid.isentropic_drop, excess)

    def _surface(self, coefficients: Surface, excess: Expr) -> Expr:
        return surface(coefficients, self._fluid.range.enthalpy_argument(excess), self._x)
