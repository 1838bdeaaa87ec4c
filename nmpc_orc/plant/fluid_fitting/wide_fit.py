"""Fitting `WideFluid` to CoolProp, at the lowest degrees that meet the tolerances."""

from dataclasses import dataclass
from importlib.metadata import version

import numpy as np
from numpy.polynomial import polynomial as power_series

from nmpc_orc.plant.fluid_fitting.polynomial_fit import chebyshev_nodes, fit_curve, fit_surface
from nmpc_orc.plant.fluids.nominal import Curve, Surface
from nmpc_orc.plant.fluids.wide import WideFluid, WideRange
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.support.cache import cached
from nmpc_orc.support.digests import source_digest
from nmpc_orc.support.errors import InputError


@dataclass(frozen=True)
class WideFitTuning:
    """The accuracy and the range of the fits. Values without a reason are empirical."""

    tolerance_K: float = 0.05
    """The largest error of the vapour's temperature. The liquid and the saturation curve get a fraction of it."""
    relative_tolerance: float = 1e-3
    """The largest relative error of the vapour's density. Other properties get a multiple or a fraction of it."""
    nodes: int = 41
    """The number of points along the pressure, and along the vapour's superheat."""
    liquid_nodes: int = 25
    """The number of points along the liquid's subcooling."""
    pump_nodes: int = 9
    """The number of points for the pump's head per pressure, which is fitted as a straight line."""
    hottest_K: float = 900.0
    """The range reaches at least this temperature, because stagnant vapour takes on the exhaust's."""
    temperature_headroom_K: float = 100
    """The range also reaches at least this far above the maximum outlet temperature."""
    cold_headroom_K: float = 60
    """The range starts this far below the colder of ambient and condensate."""
    min_pressure_ratio: float = 0.25
    """The range starts at this multiple of the condenser's pressure, as collapsing vapour pulls the pressure down."""
    pressure_headrooms: tuple[float, ...] = (2.0, 1.5, 1.25, 1.1)
    """The range ends at the first of these multiples of the maximum pressure that can be fitted."""
    max_reduced_pressure: float = 0.9
    """The range ends no higher than this fraction of the critical pressure, near which the properties are steep."""
    accurate_headroom_K: float = 50
    """The full accuracy is required up to this far above the maximum outlet temperature."""
    hot_loosening: float = 5.0
    """The factor on the tolerances at hotter points. CoolProp extrapolates there, and a looser fit is faster."""
    drop_loosening: float = 2.0
    """The factor on the isentropic drop's tolerance. The drop has a corner where expansions end on the dew line."""
    drop_pressure_factor: float = 0.75
    """Below this multiple of the minimum pressure, the isentropic drop is taken to be unused."""
    unused_drop_loosening: float = 50.0
    """The factor on the drop's tolerance where it is unused."""


TUNING = WideFitTuning()


def fitted_wide_fluid(plant: Plant) -> WideFluid:
    """Return the fits for a plant, from the cache if they have been made before."""
    limits = plant.limits
    ambient = plant.evaporator.ambient_temperature_K
    ranges = (limits.min_pressure_Pa, limits.max_pressure_Pa, limits.max_outlet_temperature_K, ambient)
    code = (source_digest("plant/fluids", "plant/fluid_fitting"), version("CoolProp"))
    return cached("wide-fluids", (plant.fluid, plant.condenser, ranges, code), lambda: _fit(plant))


def _fit(plant: Plant) -> WideFluid:
    for headroom in TUNING.pressure_headrooms:
        try:
            return _WideFitter(plant, headroom).fit()
        except InputError:
            raise
        except (ValueError, RuntimeError) as error:
            reason = str(error)
    raise InputError(
        f"Plant '{plant.name}': {plant.fluid} cannot be fitted from cold liquid to hot vapour ({reason}). "
        "Lower limits.max_pressure_Pa, or use the moving-boundary simulator."
    )


class _WideFitter:
    """The range and the sample points of one plant's fits. `eos` is CoolProp's equation of state."""

    def __init__(self, plant: Plant, headroom: float) -> None:
        """Choose the range, which ends at `headroom` times the maximum pressure, and the pressures to sample."""
        from CoolProp.CoolProp import PropsSI

        from nmpc_orc.plant.fluid_fitting.reference import ReferenceFluid

        self.plant = plant
        self.eos = eos = ReferenceFluid(plant)
        coolest_source = min(plant.evaporator.ambient_temperature_K, eos.condensate.temperature)
        coldest = max(coolest_source - TUNING.cold_headroom_K, PropsSI("Tmin", plant.fluid) + 1)
        hottest = max(TUNING.hottest_K, plant.limits.max_outlet_temperature_K + TUNING.temperature_headroom_K)
        low = max(
            TUNING.min_pressure_ratio * plant.condenser.pressure_Pa,
            PropsSI("P", "T", coldest + 1, "Q", 0, plant.fluid),
        )
        high = min(
            headroom * plant.limits.max_pressure_Pa, TUNING.max_reduced_pressure * eos.critical_pressure
        )
        self.range = WideRange(
            low,
            high,
            eos.critical_pressure,
            coldest,
            hottest,
            eos.liquid(low, coldest).enthalpy,
            eos.saturated(high, 0).enthalpy,
            eos.vapour(low, hottest).enthalpy - eos.saturated(low, 1).enthalpy,
        )
        # The pressures are those at which `WideRange.saturation_argument` takes the values x.
        self.x = chebyshev_nodes(TUNING.nodes)
        first, last = (p / (eos.critical_pressure - p) for p in (low, high))
        odds = first * (last / first) ** ((self.x + 1) / 2)
        self.pressures = eos.critical_pressure * odds / (1 + odds)

    def fit(self) -> WideFluid:
        """Fit every property over the sampled pressures."""
        eos, pressures = self.eos, self.pressures
        _, _, bubble_enthalpy, _ = np.array([eos.saturated(p, 0) for p in pressures]).T
        saturation_K, dew_density, dew_enthalpy, _ = np.array([eos.saturated(p, 1) for p in pressures]).T
        enthalpy_tolerance = TUNING.relative_tolerance / 10 * (dew_enthalpy - bubble_enthalpy)
        return WideFluid(
            self.range,
            fit_curve(self.x, saturation_K, TUNING.tolerance_K / 5),
            fit_curve(self.x, bubble_enthalpy, enthalpy_tolerance),
            fit_curve(self.x, dew_enthalpy, enthalpy_tolerance),
            fit_curve(self.x, np.log(dew_density), TUNING.relative_tolerance / 5),
            self._pump_head_per_pressure(),
            *self._liquid_surfaces(),
            *self._vapour_surfaces(),
        )

    def _pump_head_per_pressure(self) -> Curve:
        eos = self.eos
        inlet = self.plant.condenser.pressure_Pa
        pressures = np.linspace(inlet, self.range.max_pressure_Pa, TUNING.pump_nodes)[1:]
        heads = np.array([eos.at_entropy(p, eos.condensate.entropy).enthalpy for p in pressures])
        z = self.range.compression_argument(pressures)
        return tuple(power_series.polyfit(z, heads / (pressures - inlet), 1).tolist())

    def _liquid_surfaces(self) -> tuple[Surface, Surface]:
        """Fit the liquid's temperature and density, from the bubble point down to the coldest liquid."""
        eos, fit = self.eos, self.range
        samples = []
        for pressure in self.pressures:
            bubble = eos.saturated(pressure, 0)
            span = bubble.temperature - fit.min_temperature_K
            subcoolings = (chebyshev_nodes(TUNING.liquid_nodes)[1:] + 1) / 2 * span
            liquids = [eos.liquid(pressure, bubble.temperature - subcooling) for subcooling in subcoolings]
            samples += [(pressure, *point[:3]) for point in (bubble, *liquids)]
        pressures, temperature, density, enthalpy = np.array(samples).T
        # The liquid is nearly linear in the argument z, which keeps the fit's ripples out of its tiny compressibility.
        y, z = fit.liquid_argument(enthalpy), fit.compression_argument(pressures)
        return (
            fit_surface(y, z, temperature, np.full_like(temperature, TUNING.tolerance_K / 2)),
            fit_surface(y, z, density, TUNING.relative_tolerance / 5 * density),
        )

    def _vapour_surfaces(self) -> tuple[Surface, Surface, Surface]:
        """Fit the superheat and the expansion, each per excess enthalpy, and the isentropic drop."""
        x, pressure, excess, temperature, superheat, expansion, drop = self._vapour_samples().T
        y = self.range.vapour_argument(excess)
        limits = self.plant.limits
        is_accurate = temperature <= limits.max_outlet_temperature_K + TUNING.accurate_headroom_K
        slack = np.where(is_accurate, 1.0, TUNING.hot_loosening)
        is_drop_used = pressure >= TUNING.drop_pressure_factor * limits.min_pressure_Pa
        drop_slack = slack * np.where(is_drop_used, TUNING.drop_loosening, TUNING.unused_drop_loosening)
        drop_scale = np.maximum(drop, drop[pressure >= limits.min_pressure_Pa].min())
        return (
            fit_surface(
                y, x, superheat / excess, slack * TUNING.tolerance_K / (excess + 0.01 * excess.max())
            ),
            fit_surface(
                y, x, (expansion - 1) / excess, slack * TUNING.relative_tolerance * expansion / excess
            ),
            fit_surface(y, x, drop, drop_slack * TUNING.relative_tolerance * drop_scale),
        )

    def _vapour_samples(self) -> np.ndarray:
        """Return a row for each sampled vapour state, with the columns that `_vapour_surfaces` names."""
        eos = self.eos
        samples = []
        for x, pressure in zip(self.x, self.pressures, strict=True):
            dew = eos.saturated(pressure, 1)
            widest = self.range.max_temperature_K + 10 - dew.temperature
            for superheat in np.linspace(0, 1, TUNING.nodes)[1:] ** 2 * widest:
                vapour = eos.vapour(pressure, dew.temperature + superheat)
                excess = vapour.enthalpy - dew.enthalpy
                expansion = dew.density / vapour.density
                drop = (
                    vapour.enthalpy
                    - eos.at_entropy(self.plant.condenser.pressure_Pa, vapour.entropy).enthalpy
                )
                samples.append((x, pressure, excess, vapour.temperature, superheat, expansion, drop))
        return np.array(samples)
