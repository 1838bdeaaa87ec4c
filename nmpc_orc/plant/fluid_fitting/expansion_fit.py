"""Fitting `ExpansionFit` to CoolProp, over the range of the fluid's own fits."""

import contextlib
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np

from nmpc_orc.plant.fluid_fitting.nominal_fit import fitted_fluid
from nmpc_orc.plant.fluid_fitting.polynomial_fit import chebyshev_nodes, fit_surface
from nmpc_orc.plant.fluids.expansion import ExpansionFit
from nmpc_orc.plant.fluids.nominal import FitRange
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.support.cache import cached
from nmpc_orc.support.digests import source_digest
from nmpc_orc.support.errors import InputError


@dataclass(frozen=True)
class ExpansionFitTuning:
    """The accuracy of the fit."""

    tolerances: tuple[float, ...] = (1e-3, 4e-3)
    """The largest error of the exponent is the first of these that can be met. An error of 0.001 changes the work by
    0.1 %. The second is for a fluid such as water, whose exponent changes steeply where expansions end wet."""
    outside_loosening: float = 30.0
    """The factor on the tolerance for vapour that is hotter than the range's highest temperature."""
    nodes: int = 17
    """The number of Chebyshev points along each argument."""


TUNING = ExpansionFitTuning()


def fitted_expansion(plant: Plant) -> ExpansionFit | None:
    """Return the fit, from the cache if it has been made before. It is None for a plant without an expander."""
    if not plant.expander:
        return None
    fit_range, ratio = fitted_fluid(plant).range, plant.expander.volume_ratio
    code = (source_digest("plant/fluids", "plant/fluid_fitting"), version("CoolProp"))
    return cached("expansions", (plant.fluid, fit_range, ratio, code), lambda: _fit(plant, fit_range, ratio))


def _fit(plant: Plant, fit_range: FitRange, volume_ratio: float) -> ExpansionFit:
    """Sample the vapour from its dew point up, at pressures that are spaced in ln p."""
    from nmpc_orc.plant.fluid_fitting.reference import ReferenceFluid, polytropic_exponents

    eos, nodes = ReferenceFluid(plant), chebyshev_nodes(TUNING.nodes)
    low, high = fit_range.min_pressure_Pa, fit_range.max_pressure_Pa
    samples = []
    for x in nodes:
        pressure = np.sqrt(low * high) * (high / low) ** (x / 2)
        for y in nodes:
            # The vapour is kept just off the dew line, on which pressure and temperature do not fix the state.
            excess = max((y + 1) / 2, 1e-3) * fit_range.max_excess_enthalpy_J_kg
            vapour = eos.at_enthalpy(pressure, eos.saturated(pressure, 1).enthalpy + excess)
            samples.append((x, fit_range.enthalpy_argument(excess), pressure, vapour.temperature))
    x, y, pressures, temperatures = np.transpose(samples)
    exponents = polytropic_exponents(plant, list(zip(pressures, temperatures, strict=True)), volume_ratio)
    is_inside = temperatures <= fit_range.max_temperature_K
    used = is_inside | np.isfinite(exponents)
    if np.isfinite(exponents[used]).all():
        slack = np.where(is_inside, 1.0, TUNING.outside_loosening)[used]
        for tolerance in TUNING.tolerances:
            with contextlib.suppress(ValueError):
                return ExpansionFit(
                    fit_range, fit_surface(y[used], x[used], exponents[used], tolerance * slack)
                )
    raise InputError(
        f"Plant '{plant.name}': the expansion of {plant.fluid} to {volume_ratio:g} times its volume cannot be fitted "
        "between the plant's limits. Lower expander.volume_ratio, or narrow the range of pressure."
    )
