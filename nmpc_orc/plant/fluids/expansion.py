"""The isentropic expansion of vapour in a closed chamber, as a polytrope. `expansion_fit` makes the coefficients.

Along a polytrope, p v^k is constant. A real fluid's isentrope is not one, least of all where it crosses the dew line.
So k is defined here as the exponent for which a polytrope gives the isentrope's work, at the expander's volume ratio.
"""

from dataclasses import dataclass

import casadi as ca

from nmpc_orc.plant.fluids.nominal import FitRange, Surface
from nmpc_orc.plant.polynomials import Expr, polynomial, surface

_SERIES = (1, 1 / 2, 1 / 6, 1 / 24, 1 / 120, 1 / 720)
"""The Taylor series of (e^x - 1) / x. It has no 0 / 0 at k = 1, which an organic vapour can have."""


@dataclass(frozen=True)
class ExpansionFit:
    """The polytropic exponent k over the vapour's state, for one volume ratio."""

    range: FitRange
    exponent: Surface

    def polytropic_exponent(self, pressure_Pa: Expr, excess_J_kg: Expr) -> Expr:
        """Return k for vapour with this enthalpy above the dew point, or for the nearest state within the range."""
        fit = self.range
        pressure_Pa = ca.fmin(ca.fmax(pressure_Pa, fit.min_pressure_Pa), fit.max_pressure_Pa)
        excess_J_kg = ca.fmin(ca.fmax(excess_J_kg, 0), fit.max_excess_enthalpy_J_kg)
        return surface(self.exponent, fit.enthalpy_argument(excess_J_kg), fit.pressure_argument(pressure_Pa))


def expansion_work(exponent: Expr, volume_ratio: Expr) -> Expr:
    """Return the integral of p dv over the initial p v, which is (1 - r^(1 - k)) / (k - 1)."""
    log_ratio = ca.log(volume_ratio)
    return log_ratio * polynomial(_SERIES, (1 - exponent) * log_ratio)
