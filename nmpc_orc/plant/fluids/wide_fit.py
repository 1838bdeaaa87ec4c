"""Fitting `WideFluid` to CoolProp, at the lowest degrees that meet the tolerances."""

from importlib.metadata import version

import numpy as np
from numpy.polynomial import polynomial as power_series

from nmpc_orc.plant.fluids.nominal import Curve, Surface
from nmpc_orc.plant.fluids.nominal_fit import chebyshev_nodes, fit_curve, fit_surface
from nmpc_orc.plant.fluids.wide import WideFluid, WideRange
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.support.cache import cached
from nmpc_orc.support.digests import source_digest
from nmpc_orc.support.errors import InputError

TOLERANCE_K = 0.05
RELATIVE_TOLERANCE = 1e-3
HOTTEST_K = 900.0
"""Stagnant vapour takes on the exhaust's temperature."""
PRESSURE_HEADROOMS = (2.0, 1.5, 1.25, 1.1)
"""Multiples of the pressure limit. The range ends at the first that can be fitted."""


def fitted_wide_fluid(plant: Plant) -> WideFluid:
    limits, ambient = plant.limits, plant.evaporator.ambient_temperature_K
    ranges = (limits.min_pressure_Pa, limits.max_pressure_Pa, limits.max_outlet_temperature_K, ambient)
    code = (source_digest("plant/fluids"), version("CoolProp"))
    return cached("wide-fluids", (plant.fluid, plant.condenser, ranges, code), lambda: _fit(plant))


def _fit(plant: Plant) -> WideFluid:
    for headroom in PRESSURE_HEADROOMS:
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
    def __init__(self, plant: Plant, headroom: float) -> None:
        from CoolProp.CoolProp import PropsSI

        from nmpc_orc.plant.fluids.reference import ReferenceFluid

        self.plant = plant
        self.eos = eos = ReferenceFluid(plant)
        coolest_source = min(plant.evaporator.ambient_temperature_K, eos.condensate.temperature)
        coldest = max(coolest_source - 60, PropsSI("Tmin", plant.fluid) + 1)
        hottest = max(HOTTEST_K, plant.limits.max_outlet_temperature_K + 100)
        # Collapsing vapour pulls the pressure below the condenser's.
        low = max(0.25 * plant.condenser.pressure_Pa, PropsSI("P", "T", coldest + 1, "Q", 0, plant.fluid))
        high = min(headroom * plant.limits.max_pressure_Pa, 0.9 * eos.critical_pressure)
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
        self.x = chebyshev_nodes(41)
        first, last = (p / (eos.critical_pressure - p) for p in (low, high))
        odds = first * (last / first) ** ((self.x + 1) / 2)
        self.pressures = eos.critical_pressure * odds / (1 + odds)

    def fit(self) -> WideFluid:
        bubble, dew = (
            np.array([self.eos.saturated(p, quality) for p in self.pressures]) for quality in (0, 1)
        )
        enthalpy_tolerance = RELATIVE_TOLERANCE / 10 * (dew[:, 2] - bubble[:, 2])
        return WideFluid(
            self.range,
            fit_curve(self.x, dew[:, 0], TOLERANCE_K / 5),
            fit_curve(self.x, bubble[:, 2], enthalpy_tolerance),
            fit_curve(self.x, dew[:, 2], enthalpy_tolerance),
            fit_curve(self.x, np.log(dew[:, 1]), RELATIVE_TOLERANCE / 5),
            self._pump_head_per_pressure(),
            *self._liquid_surfaces(),
            *self._vapour_surfaces(),
        )

    def _pump_head_per_pressure(self) -> Curve:
        eos, inlet = self.eos, self.plant.condenser.pressure_Pa
        pressures = np.linspace(inlet, self.range.max_pressure_Pa, 9)[1:]
        heads = np.array([eos.at_entropy(p, eos.condensate.entropy).enthalpy for p in pressures])
        z = self.range.compression_argument(pressures)
        return tuple(power_series.polyfit(z, heads / (pressures - inlet), 1).tolist())

    def _liquid_surfaces(self) -> tuple[Surface, Surface]:
        eos, fit, samples = self.eos, self.range, []
        for pressure in self.pressures:
            bubble = eos.saturated(pressure, 0)
            span = bubble.temperature - fit.min_temperature_K
            liquids = [
                eos.liquid(pressure, bubble.temperature - s) for s in (chebyshev_nodes(25)[1:] + 1) / 2 * span
            ]
            samples += [(pressure, *point[:3]) for point in (bubble, *liquids)]
        pressures, temperature, density, enthalpy = np.array(samples).T
        # Nearly linear in pressure, which keeps the liquid's tiny compressibility free of the fit's ripples.
        y, z = fit.liquid_argument(enthalpy), fit.compression_argument(pressures)
        return (
            fit_surface(y, z, temperature, np.full_like(temperature, TOLERANCE_K / 2)),
            fit_surface(y, z, density, RELATIVE_TOLERANCE / 5 * density),
        )

    def _vapour_surfaces(self) -> tuple[Surface, Surface, Surface]:
        x, pressure, excess, temperature, superheat, expansion, drop = self._vapour_samples().T
        y, limits = self.range.vapour_argument(excess), self.plant.limits
        # Far beyond the limits CoolProp itself extrapolates, and a looser fit saves time in every cell.
        slack = np.where(temperature <= limits.max_outlet_temperature_K + 50, 1.0, 5.0)
        # The drop has a corner where the expansion ends on the dew line, and no use at low pressure.
        drop_slack = slack * np.where(pressure >= 0.75 * limits.min_pressure_Pa, 2.0, 50.0)
        drop_scale = np.maximum(drop, drop[pressure >= limits.min_pressure_Pa].min())
        return (
            fit_surface(y, x, superheat / excess, slack * TOLERANCE_K / (excess + 0.01 * excess.max())),
            fit_surface(y, x, (expansion - 1) / excess, slack * RELATIVE_TOLERANCE * expansion / excess),
            fit_surface(y, x, drop, drop_slack * RELATIVE_TOLERANCE * drop_scale),
        )

    def _vapour_samples(self) -> np.ndarray:
        eos, samples = self.eos, []
        for x, pressure in zip(self.x, self.pressures, strict=True):
            dew = eos.saturated(pressure, 1)
            widest = self.range.max_temperature_K + 10 - dew.temperature
            for superheat in np.linspace(0, 1, 41)[1:] ** 2 * widest:
                vapour = eos.vapour(pressure, dew.temperature + superheat)
                excess, expansion = vapour.enthalpy - dew.enthalpy, dew.density / vapour.density
                drop = (
                    vapour.enthalpy
                    - eos.at_entropy(self.plant.condenser.pressure_Pa, vapour.entropy).enthalpy
                )
                samples.append((x, pressure, excess, vapour.temperature, superheat, expansion, drop))
        return np.array(samples)
