"""Fitting `Fluid` to CoolProp, at the lowest degrees that meet the tolerances."""

from dataclasses import dataclass
from importlib.metadata import version

import numpy as np

from nmpc_orc.plant.fluid_fitting.polynomial_fit import chebyshev_nodes, fit_curve, fit_surface
from nmpc_orc.plant.fluids.nominal import FitRange, Fluid, Surface
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.support.cache import cached
from nmpc_orc.support.digests import source_digest
from nmpc_orc.support.errors import InputError


@dataclass(frozen=True)
class NominalFitTuning:
    """The accuracy and the range of the fits.

    The tolerances are just inside what docs/model.md promises, to allow for the points between those fitted. The range
    is wider than the constraints, so that a violation is scored and does not end the run.
    """

    tolerance_K: float = 0.04
    """The largest error of a temperature."""
    relative_tolerance: float = 8e-4
    """The largest relative error of any other property."""
    saturation_tightening: float = 4
    """The divisor of both tolerances for the curves that the balances differentiate."""
    nodes: int = 33
    """The number of Chebyshev points along each argument."""
    min_pressure_factor: float = 0.5
    """The range starts at this multiple of the minimum pressure, if `min_pressure_ratio` allows."""
    min_pressure_ratio: float = 1.2
    """The range starts no lower than this multiple of the condenser's pressure."""
    max_pressure_factor: float = 1.25
    """The range ends at this multiple of the maximum pressure, if `max_reduced_pressure` allows."""
    max_reduced_pressure: float = 0.86
    """The range ends no higher than this fraction of the critical pressure, near which the properties are steep."""
    temperature_headroom_K: float = 50
    """The range ends this far above the maximum outlet temperature, if `max_extrapolation_K` allows."""
    max_extrapolation_K: float = 10
    """The range ends no further than this beyond the end of CoolProp's equation of state."""
    overlap_K: float = 5
    """The full accuracy is required up to this far beyond the range's highest temperature."""
    outside_loosening: float = 100.0
    """The factor on the tolerances at hotter points, which only keep the surfaces well-behaved for the optimisers."""
    max_excess_factor: float = 1.05
    """Vapour is sampled up to this multiple of the range's largest enthalpy above the dew point."""


TUNING = NominalFitTuning()


def fitted_fluid(plant: Plant) -> Fluid:
    """Return the fits for a plant, from the cache if they have been made before."""
    limits = plant.limits
    ranges = (limits.min_pressure_Pa, limits.max_pressure_Pa, limits.max_outlet_temperature_K)
    code = (source_digest("plant/fluids", "plant/fluid_fitting"), version("CoolProp"))
    key = (
        plant.fluid,
        plant.condenser,
        plant.pump.isentropic_efficiency,
        ranges,
        limits.min_superheat_K,
        code,
    )
    return cached("fluids", key, lambda: _fit(plant))


def _fit(plant: Plant) -> Fluid:
    try:
        return _FluidFitter(plant).fit()
    except InputError:
        raise
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Plant '{plant.name}': {plant.fluid} cannot be fitted between its limits ({error}). "
            "Narrow limits.max_pressure_Pa or limits.max_outlet_temperature_K."
        ) from None


class _FluidFitter:
    """The range and the sample points of one plant's fits. `eos` is CoolProp's equation of state."""

    def __init__(self, plant: Plant) -> None:
        """Choose the range around the plant's constraints, and the pressures to sample, spaced in ln p."""
        from nmpc_orc.plant.fluid_fitting.reference import ReferenceFluid

        self.plant = plant
        self.eos = eos = ReferenceFluid(plant)
        limits = plant.limits
        low = max(
            TUNING.min_pressure_factor * limits.min_pressure_Pa,
            TUNING.min_pressure_ratio * plant.condenser.pressure_Pa,
        )
        high = min(
            TUNING.max_pressure_factor * limits.max_pressure_Pa,
            TUNING.max_reduced_pressure * eos.critical_pressure,
        )
        hottest = min(
            limits.max_outlet_temperature_K + TUNING.temperature_headroom_K,
            eos.max_temperature + TUNING.max_extrapolation_K,
        )
        excess = eos.vapour(low, hottest).enthalpy - eos.saturated(low, 1).enthalpy
        self.range = FitRange(low, high, hottest, excess)
        self.x = chebyshev_nodes(TUNING.nodes)
        self.pressures = np.sqrt(low * high) * (high / low) ** (self.x / 2)

    def fit(self) -> Fluid:
        """Fit every property over the sampled pressures."""
        eos, pressures = self.eos, self.pressures
        _, bubble_density, bubble_enthalpy, _ = np.array([eos.saturated(p, 0) for p in pressures]).T
        saturation_K, dew_density, dew_enthalpy, _ = np.array([eos.saturated(p, 1) for p in pressures]).T
        head = np.array([eos.at_entropy(p, eos.condensate.entropy).enthalpy for p in pressures])
        mean_enthalpy = (head / self.plant.pump.isentropic_efficiency + bubble_enthalpy) / 2
        liquid = np.array([eos.at_enthalpy(p, h) for p, h in zip(pressures, mean_enthalpy, strict=True)])
        liquid_K, liquid_density, _, _ = liquid.T
        tight = TUNING.relative_tolerance / TUNING.saturation_tightening
        return Fluid(
            self.range,
            fit_curve(self.x, saturation_K, TUNING.tolerance_K / TUNING.saturation_tightening),
            fit_curve(self.x, bubble_enthalpy, tight * bubble_enthalpy),
            fit_curve(self.x, dew_enthalpy, tight * dew_enthalpy),
            fit_curve(self.x, bubble_density, tight * bubble_density),
            fit_curve(self.x, np.log(dew_density), tight),
            fit_curve(self.x, head, TUNING.relative_tolerance * head),
            fit_curve(self.x, liquid_K, TUNING.tolerance_K),
            fit_curve(self.x, liquid_density, tight * liquid_density),
            *self._vapour_surfaces(),
        )

    def _vapour_surfaces(self) -> tuple[Surface, Surface, Surface]:
        """Fit the superheat and the expansion, each per excess enthalpy, and the isentropic drop."""
        x, excess, temperature, superheat, expansion, drop = self._vapour_samples().T
        y = self.range.enthalpy_argument(excess)
        is_inside = temperature <= self.range.max_temperature_K + TUNING.overlap_K
        slack = np.where(is_inside, 1.0, TUNING.outside_loosening)
        return (
            fit_surface(y, x, superheat / excess, slack * TUNING.tolerance_K / excess),
            fit_surface(
                y, x, (expansion - 1) / excess, slack * TUNING.relative_tolerance * expansion / excess
            ),
            fit_surface(y, x, drop, slack * TUNING.relative_tolerance * drop),
        )

    def _vapour_samples(self) -> np.ndarray:
        """Return a row for each sampled vapour state, with the columns that `_vapour_surfaces` names."""
        eos = self.eos
        samples = []
        widest = self.range.max_temperature_K - eos.saturated(self.range.min_pressure_Pa, 1).temperature
        for x, pressure in zip(self.x, self.pressures, strict=True):
            dew = eos.saturated(pressure, 1)
            for superheat in (chebyshev_nodes(TUNING.nodes)[1:] + 1) / 2 * widest:
                vapour = eos.vapour(pressure, dew.temperature + superheat)
                excess = vapour.enthalpy - dew.enthalpy
                if excess > TUNING.max_excess_factor * self.range.max_excess_enthalpy_J_kg:
                    break
                drop = (
                    vapour.enthalpy
                    - eos.at_entropy(self.plant.condenser.pressure_Pa, vapour.entropy).enthalpy
                )
                samples.append((x, excess, vapour.temperature, superheat, dew.density / vapour.density, drop))
        return np.array(samples)
