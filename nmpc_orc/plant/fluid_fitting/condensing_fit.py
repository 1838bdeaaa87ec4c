"""Fitting `CondensingFit` to CoolProp, at the lowest degrees that meet the tolerances."""

import dataclasses
from importlib.metadata import version
from typing import Any

import numpy as np

from nmpc_orc.plant.fluid_fitting.nominal_fit import TUNING as NOMINAL
from nmpc_orc.plant.fluid_fitting.nominal_fit import fitted_fluid
from nmpc_orc.plant.fluid_fitting.polynomial_fit import chebyshev_nodes, fit_curve, fit_surface
from nmpc_orc.plant.fluids.condensing import CondensingFit
from nmpc_orc.plant.fluids.nominal import FitRange, Surface
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.support.cache import cached
from nmpc_orc.support.digests import source_digest
from nmpc_orc.support.errors import InputError


@dataclasses.dataclass(frozen=True)
class CondensingFitTuning:
    """The range and the sampling of the fits. Their other tolerances are those of the nominal fits."""

    pressure_headroom: float = 1.5
    """The range ends at this multiple of the maximum pressure, so that a violation is scored and ends no run."""
    drop_tolerance: float = 1e-3
    """The largest error of the lost enthalpy drop, as a fraction of the drop from the highest pressure."""
    pressure_nodes: int = 17
    """The number of points along the condenser's pressure, and along the evaporator's."""
    inlet_nodes: int = 9
    """The number of saturated turbine inlets from which the range of the expansions' end points is found."""
    isentrope_nodes: int = 41
    """The number of isentropes on which the lost enthalpy drop is sampled."""


TUNING = CondensingFitTuning()


def fitted_condensing(plant: Plant) -> CondensingFit | None:
    """Return the fits for a plant's cooling system, from the cache if possible, or None for an ideal condenser."""
    if plant.cooling is None:
        return None
    fit = fitted_fluid(plant).range
    limit_Pa = plant.cooling.max_condenser_pressure_Pa
    code = (source_digest("plant/fluids", "plant/fluid_fitting"), version("CoolProp"))
    key = (plant.fluid, plant.condenser, plant.pump.isentropic_efficiency, plant.limits, limit_Pa, code)
    return cached("condensing", key, lambda: _fit(plant, fit, limit_Pa))


def _fit(plant: Plant, fit: FitRange, limit_Pa: float) -> CondensingFit:
    try:
        return _CondensingFitter(plant, fit, limit_Pa).fit()
    except InputError:
        raise
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Plant '{plant.name}': {plant.fluid} cannot be fitted up to cooling.max_condenser_pressure_Pa "
            f"({error}). Lower that."
        ) from None


class _CondensingFitter:
    """The sample points of one plant's fits. Their argument y is the rise in saturation temperature, scaled to 1."""

    def __init__(self, plant: Plant, fit: FitRange, limit_Pa: float) -> None:
        """Sample the condensate at rising pressures, and find the range in which expansions end."""
        from nmpc_orc.plant.fluid_fitting.reference import ReferenceFluid

        self.plant = plant
        self.range = fit
        self.eos = eos = ReferenceFluid(plant)
        self.lowest_Pa = lowest_Pa = plant.condenser.pressure_Pa
        exponents = (chebyshev_nodes(TUNING.pressure_nodes)[1:] + 1) / 2
        self.pressures = lowest_Pa * (TUNING.pressure_headroom * limit_Pa / lowest_Pa) ** exponents
        lowest_K, limit_K, *saturation_K = (
            eos.saturated(p, 0).temperature for p in (lowest_Pa, limit_Pa, *self.pressures)
        )
        self.rises_K = np.subtract(saturation_K, lowest_K)
        self.y = self.rises_K / self.rises_K[-1]
        self.liquids = [
            eos.liquid(p, t - plant.condenser.subcooling_K)
            for p, t in zip(self.pressures, saturation_K, strict=True)
        ]
        inlet_pressures = np.geomspace(fit.min_pressure_Pa, fit.max_pressure_Pa, TUNING.inlet_nodes)
        inlets = [eos.saturated(p, 1) for p in inlet_pressures]
        inlets += [eos.vapour(p, fit.max_temperature_K) for p in (fit.min_pressure_Pa, fit.max_pressure_Pa)]
        ends = [eos.at_entropy(lowest_Pa, inlet.entropy).enthalpy for inlet in inlets]
        highest = TUNING.inlet_nodes - 1
        self.largest_drop = inlets[highest].enthalpy - ends[highest]
        # This has the ranges, and `fit` adds the coefficients.
        self.blank = CondensingFit(lowest_K, limit_K, saturation_K[-1], min(ends), max(ends), *[()] * 6)

    def fit(self) -> CondensingFit:
        """Fit each property's change, divided by the rise in saturation temperature."""
        _, density, enthalpy, _ = np.transpose(self.liquids)
        changes = {
            "log_pressure": (
                np.log(self.pressures / self.lowest_Pa),
                NOMINAL.relative_tolerance / NOMINAL.saturation_tightening,
            ),
            "enthalpy": (enthalpy, NOMINAL.tolerance_K * enthalpy / self.rises_K),
            "relative_volume": (self.eos.condensate.density / density - 1, NOMINAL.relative_tolerance),
        }
        fits: dict[str, Any] = {
            name: fit_curve(self.y, change / self.rises_K, tolerance / self.rises_K)
            for name, (change, tolerance) in changes.items()
        }
        fits["mean_liquid_temperature"], fits["mean_liquid_density"] = self._mean_liquid()
        return dataclasses.replace(self.blank, lost_drop=self._lost_drop(), **fits)

    def _lost_drop(self) -> Surface:
        """Fit the part of an isentropic enthalpy drop that a higher condenser pressure takes away."""
        eos = self.eos
        low, high = self.blank.min_end_enthalpy_J_kg, self.blank.max_end_enthalpy_J_kg
        ends = [
            eos.at_enthalpy(self.lowest_Pa, enthalpy)
            for enthalpy in np.linspace(low, high, TUNING.isentrope_nodes)
        ]
        lost = [
            [eos.at_entropy(p, end.entropy).enthalpy - end.enthalpy for p in self.pressures] for end in ends
        ]
        return self._surface(
            np.linspace(-1, 1, len(ends)), np.array(lost), TUNING.drop_tolerance * self.largest_drop
        )

    def _mean_liquid(self) -> tuple[Surface, Surface]:
        """Fit the changes in the liquid zone's mean temperature and density that a warmer feed causes."""
        eos = self.eos
        efficiency = self.plant.pump.isentropic_efficiency
        rows = []
        pressures = np.geomspace(
            self.range.min_pressure_Pa, self.range.max_pressure_Pa, TUNING.pressure_nodes
        )
        for pressure in pressures:
            bubble = eos.saturated(pressure, 0)
            means = []
            for liquid in (eos.condensate, *self.liquids):
                head = (pressure - self.lowest_Pa) / liquid.density / efficiency
                # Far outside the constraints, the feed may be hotter than the boiling point. The liquid's properties
                # are then extrapolated, by reflecting them through the bubble point.
                mean = (liquid.enthalpy + head + bubble.enthalpy) / 2
                mirrored = np.array(eos.at_enthalpy(pressure, min(mean, 2 * bubble.enthalpy - mean)))
                means.append(mirrored if mean < bubble.enthalpy else 2 * np.array(bubble) - mirrored)
            rows.append(np.subtract(means[1:], means[0]))
        x = np.linspace(-1, 1, len(pressures))
        temperature, density = np.moveaxis(np.array(rows), -1, 0)[:2]
        return (
            self._surface(x, temperature, NOMINAL.tolerance_K),
            self._surface(x, density, NOMINAL.relative_tolerance * eos.condensate.density),
        )

    def _surface(self, x: np.ndarray, changes: np.ndarray, tolerance: float) -> Surface:
        """Fit changes per kelvin of rise. `changes` has a row for each x, and a column for each condenser pressure."""
        x, y, rises_K = (grid.ravel() for grid in np.broadcast_arrays(x[:, None], self.y, self.rises_K))
        return fit_surface(y, x, changes.ravel() / rises_K, tolerance / rises_K)
