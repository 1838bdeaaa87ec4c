"""Fluid properties from cold liquid through the dome to hot vapour. `wide_fit` makes the coefficients."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from nmpc_orc.plant.fluids.nominal import Curve, Surface
from nmpc_orc.plant.polynomials import Expr, polynomial, surface

# The kinks at the bubble and dew lines are smoothed over this much vapour quality to either side.
BUBBLE_BAND = 0.01
DEW_BAND = 0.002

_VAPOUR_STRETCH = 0.25
"""With a smaller value, the vapour's fits spend more of their argument's range near the dew point."""


@dataclass(frozen=True)
class WideRange:
    """The range in which the fits hold, and the maps of their arguments to [-1, 1]."""

    min_pressure_Pa: float
    max_pressure_Pa: float
    critical_pressure_Pa: float
    min_temperature_K: float
    max_temperature_K: float
    min_liquid_enthalpy_J_kg: float
    max_liquid_enthalpy_J_kg: float
    max_excess_enthalpy_J_kg: float

    def saturation_argument(self, pressure: Expr) -> Expr:
        """Map the pressure by ln(p / (p_critical - p)), which moves the singularities at both ends to infinity."""
        low, value, high = (
            ca.log(p / (self.critical_pressure_Pa - p))
            for p in (self.min_pressure_Pa, pressure, self.max_pressure_Pa)
        )
        return _centred(value, low, high)

    def compression_argument(self, pressure: Expr) -> Expr:
        return _centred(pressure, self.min_pressure_Pa, self.max_pressure_Pa)

    def liquid_argument(self, enthalpy: Expr) -> Expr:
        return _centred(enthalpy, self.min_liquid_enthalpy_J_kg, self.max_liquid_enthalpy_J_kg)

    def vapour_argument(self, excess: Expr) -> Expr:
        """Map the excess enthalpy with a stretch near the dew point, where the vapour is least like an ideal gas."""
        share = excess / self.max_excess_enthalpy_J_kg
        return 2 * (1 + _VAPOUR_STRETCH) * share / (share + _VAPOUR_STRETCH) - 1


@dataclass(frozen=True)
class WideFluid:
    """The coefficients of the fits, which `WideIsobar` evaluates. Enthalpies count from the condenser's outlet."""

    range: WideRange
    saturation_temperature: Curve
    bubble_enthalpy: Curve
    dew_enthalpy: Curve
    log_dew_density: Curve
    pump_head_per_pressure: Curve
    liquid_temperature: Surface
    liquid_density: Surface
    superheat_per_enthalpy: Surface
    expansion_per_enthalpy: Surface
    isentropic_drop: Surface


class FluidState(NamedTuple):
    """A state of the fluid. Each phase's fields describe the nearest state within that phase."""

    enthalpy: Expr
    deficit: Expr
    """The enthalpy below the bubble point, or 0."""
    excess: Expr
    """The enthalpy above the dew point, or 0."""
    is_liquid: Expr
    is_vapour: Expr
    """These two indicators change smoothly between 0 and 1 across their saturation lines."""
    subcooling: Expr
    superheat: Expr
    liquid_density: Expr
    mixture_volume: Expr
    vapour_density: Expr

    @property
    def above_saturation(self) -> Expr:
        return self.superheat - self.subcooling

    @property
    def density(self) -> Expr:
        mixture = (1 - self.is_liquid - self.is_vapour) / self.mixture_volume
        return self.is_liquid * self.liquid_density + mixture + self.is_vapour * self.vapour_density


class WideIsobar:
    """The fluid's properties at one pressure, in SI units."""

    def __init__(self, fluid: WideFluid, pressure: Expr) -> None:
        self._fluid, fit = fluid, fluid.range
        # An integrator's trial steps may land far outside the range.
        pressure = _clip(pressure, 0.9 * fit.min_pressure_Pa, 1.02 * fit.max_pressure_Pa)
        self._x, self._z = fit.saturation_argument(pressure), fit.compression_argument(pressure)
        self.saturation_temperature = polynomial(fluid.saturation_temperature, self._x)
        self.bubble_enthalpy = polynomial(fluid.bubble_enthalpy, self._x)
        self.dew_enthalpy = polynomial(fluid.dew_enthalpy, self._x)
        self.latent_heat = self.dew_enthalpy - self.bubble_enthalpy
        self.dew_density = ca.exp(polynomial(fluid.log_dew_density, self._x))
        self.bubble_density = self._liquid(fluid.liquid_density, 0)
        self.pump_head_per_pressure = polynomial(fluid.pump_head_per_pressure, self._z)

    def at(self, enthalpy: Expr) -> FluidState:
        """Return the state at an enthalpy. Each phase counts from its saturation line, so the phases meet exactly."""
        fluid = self._fluid
        deficit, is_liquid = _ramp(self.bubble_enthalpy - enthalpy, BUBBLE_BAND * self.latent_heat)
        excess, is_vapour = _ramp(enthalpy - self.dew_enthalpy, DEW_BAND * self.latent_heat)
        quality = (enthalpy + deficit - excess - self.bubble_enthalpy) / self.latent_heat
        boiling, liquid = (self._liquid(fluid.liquid_temperature, below) for below in (0, deficit))
        expansion = excess * self._vapour(fluid.expansion_per_enthalpy, excess)
        return FluidState(
            enthalpy=enthalpy,
            deficit=deficit,
            excess=excess,
            is_liquid=is_liquid,
            is_vapour=is_vapour,
            subcooling=boiling - liquid,
            superheat=excess * self._vapour(fluid.superheat_per_enthalpy, excess),
            liquid_density=self._liquid(fluid.liquid_density, deficit),
            mixture_volume=1 / self.bubble_density
            + quality * (1 / self.dew_density - 1 / self.bubble_density),
            vapour_density=self.dew_density / (1 + expansion),
        )

    def isentropic_drop(self, excess: Expr) -> Expr:
        """Return the enthalpy drop of an isentropic expansion of vapour to the condenser's pressure."""
        return self._vapour(self._fluid.isentropic_drop, excess)

    def _liquid(self, coefficients: Surface, deficit: Expr) -> Expr:
        return surface(
            coefficients, self._fluid.range.liquid_argument(self.bubble_enthalpy - deficit), self._z
        )

    def _vapour(self, coefficients: Surface, excess: Expr) -> Expr:
        return surface(coefficients, self._fluid.range.vapour_argument(excess), self._x)


def _ramp(value: Expr, band: Expr) -> tuple[Expr, Expr]:
    """Return max(value, 0) with its corner smoothed within the band, and its derivative, which is a smooth step."""
    t = _clip(value * (0.5 / band) + 0.5, 0, 1)
    return band * t * t * t * (2 - t) + ca.fmax(value - band, 0), t * t * (3 - 2 * t)


def _clip(value: Expr, low: Expr, high: Expr) -> Expr:
    return ca.fmin(ca.fmax(value, low), high)


def _centred(value: Expr, low: Expr, high: Expr) -> Expr:
    """Map the interval from low to high linearly to [-1, 1]."""
    return (value - (low + high) / 2) * (2 / (high - low))
