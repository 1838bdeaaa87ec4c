"""Fitting `Fluid` to CoolProp, at the lowest degrees that meet the tolerances."""

import math
from importlib.metadata import version

import numpy as np
from numpy.polynomial import polynomial as power_series

from nmpc_orc.plant.fluids.nominal import Curve, FitRange, Fluid, Surface
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.support.cache import cached
from nmpc_orc.support.digests import source_digest
from nmpc_orc.support.errors import InputError

# Just inside what docs/model.md promises, to leave room for points between those fitted.
TOLERANCE_K = 0.04
RELATIVE_TOLERANCE = 8e-4
MAX_DEGREE = 14


def fitted_fluid(plant: Plant) -> Fluid:
    limits = plant.limits
    ranges = (limits.min_pressure_Pa, limits.max_pressure_Pa, limits.max_outlet_temperature_K)
    code = (source_digest("plant/fluids"), version("CoolProp"))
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
    def __init__(self, plant: Plant) -> None:
        from nmpc_orc.plant.fluids.reference import ReferenceFluid

        self.plant = plant
        self.eos = eos = ReferenceFluid(plant)
        limits = plant.limits
        # Wider than the limits, so that a violation is scored rather than tripped.
        low = max(0.5 * limits.min_pressure_Pa, 1.2 * plant.condenser.pressure_Pa)
        high = min(1.25 * limits.max_pressure_Pa, 0.86 * eos.critical_pressure)
        hottest = min(limits.max_outlet_temperature_K + 50, eos.max_temperature + 10)
        excess = eos.vapour(low, hottest).enthalpy - eos.saturated(low, 1).enthalpy
        self.range = FitRange(low, high, hottest, excess)
        self.x = chebyshev_nodes(33)
        self.pressures = np.sqrt(low * high) * (high / low) ** (self.x / 2)

    def fit(self) -> Fluid:
        eos, pressures = self.eos, self.pressures
        bubble = np.array([eos.saturated(p, 0) for p in pressures])
        dew = np.array([eos.saturated(p, 1) for p in pressures])
        head = np.array([eos.at_entropy(p, eos.condensate.entropy).enthalpy for p in pressures])
        mean_enthalpy = (head / self.plant.pump.isentropic_efficiency + bubble[:, 2]) / 2
        liquid = np.array([eos.at_enthalpy(p, h) for p, h in zip(pressures, mean_enthalpy, strict=True)])
        # The balances differentiate the saturation curves, so these are fitted more tightly.
        tight = RELATIVE_TOLERANCE / 4
        return Fluid(
            self.range,
            fit_curve(self.x, dew[:, 0], TOLERANCE_K / 4),
            fit_curve(self.x, bubble[:, 2], tight * bubble[:, 2]),
            fit_curve(self.x, dew[:, 2], tight * dew[:, 2]),
            fit_curve(self.x, bubble[:, 1], tight * bubble[:, 1]),
            fit_curve(self.x, np.log(dew[:, 1]), tight),
            fit_curve(self.x, head, RELATIVE_TOLERANCE * head),
            fit_curve(self.x, liquid[:, 0], TOLERANCE_K),
            fit_curve(self.x, liquid[:, 1], tight * liquid[:, 1]),
            *self._vapour_surfaces(),
        )

    def _vapour_surfaces(self) -> tuple[Surface, Surface, Surface]:
        x, excess, temperature, superheat, expansion, drop = self._vapour_samples().T
        y = self.range.enthalpy_argument(excess)
        # Beyond the hottest temperature a loose fit only keeps the surfaces tame for the optimisers.
        slack = np.where(temperature <= self.range.max_temperature_K + 5, 1.0, 100.0)
        return (
            fit_surface(y, x, superheat / excess, slack * TOLERANCE_K / excess),
            fit_surface(y, x, (expansion - 1) / excess, slack * RELATIVE_TOLERANCE * expansion / excess),
            fit_surface(y, x, drop, slack * RELATIVE_TOLERANCE * drop),
        )

    def _vapour_samples(self) -> np.ndarray:
        eos, samples = self.eos, []
        widest = self.range.max_temperature_K - eos.saturated(self.range.min_pressure_Pa, 1).temperature
        for x, pressure in zip(self.x, self.pressures, strict=True):
            dew = eos.saturated(pressure, 1)
            for superheat in (chebyshev_nodes(33)[1:] + 1) / 2 * widest:
                vapour = eos.vapour(pressure, dew.temperature + superheat)
                excess = vapour.enthalpy - dew.enthalpy
                if excess > 1.05 * self.range.max_excess_enthalpy_J_kg:
                    break
                drop = (
                    vapour.enthalpy
                    - eos.at_entropy(self.plant.condenser.pressure_Pa, vapour.entropy).enthalpy
                )
                samples.append((x, excess, vapour.temperature, superheat, dew.density / vapour.density, drop))
        return np.array(samples)


def chebyshev_nodes(count: int) -> np.ndarray:
    return -np.cos(np.linspace(0, math.pi, count))


def fit_curve(x: np.ndarray, values: np.ndarray, tolerance: np.ndarray | float) -> Curve:
    tolerances = np.broadcast_to(tolerance, values.shape)
    for degree in range(2, MAX_DEGREE + 1):
        if (coefficients := fit_within(power_series.polyvander(x, degree), values, tolerances)) is not None:
            return tuple(coefficients.tolist())
    raise ValueError("a saturation curve is too steep")


def fit_surface(y: np.ndarray, x: np.ndarray, values: np.ndarray, tolerance: np.ndarray) -> Surface:
    """A triangle of coefficients: terms of high degree in both arguments cost time and add little."""
    for degree in range(2, MAX_DEGREE + 1):
        powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
        basis = np.column_stack([y**i * x**j for i, j in powers])
        if (coefficients := fit_within(basis, values, tolerance)) is not None:
            rows = np.split(coefficients, np.cumsum(range(degree + 1, 1, -1)))
            return tuple(tuple(row.tolist()) for row in rows)
    raise ValueError("a vapour property is too steep")


def fit_within(basis: np.ndarray, values: np.ndarray, tolerance: np.ndarray) -> np.ndarray | None:
    """Coefficients that meet the tolerance at every point, if Lawson's minimax iteration finds any."""
    basis, values = basis / tolerance[:, None], values / tolerance
    weights = np.ones_like(values)
    for _ in range(12):
        coefficients = np.linalg.lstsq(basis * weights[:, None], values * weights, rcond=None)[0]
        errors = np.abs(basis @ coefficients - values)
        if errors.max() <= 1:
            return coefficients
        weights *= np.sqrt(errors / errors.max() + 1e-3)
    return None
