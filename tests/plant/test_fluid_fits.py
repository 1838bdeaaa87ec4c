"""The nominal property fits of every built-in plant, against CoolProp."""

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI

from nmpc_orc.plant.components.zones import mean_void_fraction
from nmpc_orc.plant.files import load_plant
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.model import Model
from nmpc_orc.support.definitions import builtin_names

KELVIN, RELATIVE = 0.1, 2e-3


@pytest.fixture(scope="module", params=builtin_names("plant"))
def fitted(request):
    return Model.of(load_plant(request.param))


def random_pressures(model, count=25):
    fit = model.fluid.range
    return np.exp(
        np.random.default_rng(1).uniform(np.log(fit.min_pressure_Pa), np.log(fit.max_pressure_Pa), count)
    )


def condensate(plant, output):
    pressure = plant.condenser.pressure_Pa
    temperature = PropsSI("T", "P", pressure, "Q", 0, plant.fluid) - plant.condenser.subcooling_K
    return PropsSI(output, "P", pressure, "T", temperature, plant.fluid)


def test_saturation_matches_coolprop_between_the_fitted_points(fitted):
    name, origin = fitted.plant.fluid, condensate(fitted.plant, "H")
    for pressure in random_pressures(fitted):
        isobar = Isobar(fitted.fluid, pressure)
        liquid, vapour = (PropsSI(["T", "D", "H"], "P", pressure, "Q", quality, name) for quality in (0, 1))
        assert isobar.saturation_temperature == pytest.approx(liquid[0], abs=KELVIN)
        ours = (isobar.bubble_density, isobar.dew_density, isobar.bubble_enthalpy, isobar.dew_enthalpy)
        assert ours == pytest.approx(
            (liquid[1], vapour[1], liquid[2] - origin, vapour[2] - origin), rel=RELATIVE
        )


def test_liquid_matches_coolprop(fitted):
    plant, origin = fitted.plant, condensate(fitted.plant, "H")
    for pressure in random_pressures(fitted):
        isobar = Isobar(fitted.fluid, pressure)
        # A liquid is so stiff that the pump's head is close to the integral of v dp at the mean density.
        density = PropsSI(
            "D", "P", (pressure + plant.condenser.pressure_Pa) / 2, "T", condensate(plant, "T"), plant.fluid
        )
        head = (pressure - plant.condenser.pressure_Pa) / density
        assert isobar.isentropic_pump_head == pytest.approx(head, rel=RELATIVE)
        mean = (head / plant.pump.isentropic_efficiency + isobar.bubble_enthalpy) / 2 + origin
        temperature, density = PropsSI(["T", "D"], "P", pressure, "H", mean, plant.fluid)
        assert isobar.mean_liquid_temperature == pytest.approx(temperature, abs=KELVIN)
        assert isobar.mean_liquid_density == pytest.approx(density, rel=RELATIVE)


def test_vapour_matches_coolprop(fitted):
    name, rng = fitted.plant.fluid, np.random.default_rng(2)
    for pressure in random_pressures(fitted, 60):
        isobar = Isobar(fitted.fluid, pressure)
        boiling, dew = PropsSI(["T", "H"], "P", pressure, "Q", 1, name)
        if boiling + 1 >= fitted.fluid.range.max_temperature_K:
            continue
        temperature = rng.uniform(boiling + 0.5, fitted.fluid.range.max_temperature_K)
        enthalpy, density, entropy = PropsSI(["H", "D", "S"], "P", pressure, "T", temperature, name)
        drop = enthalpy - PropsSI("H", "P", fitted.plant.condenser.pressure_Pa, "S", entropy, name)
        excess = enthalpy - dew
        assert isobar.saturation_temperature + isobar.superheat(excess) == pytest.approx(
            temperature, abs=KELVIN
        )
        assert (isobar.vapour_density(excess), isobar.isentropic_drop(excess)) == pytest.approx(
            (density, drop), rel=RELATIVE
        )


def test_vapour_meets_the_dew_point_exactly(model):
    isobar = Isobar(model.fluid, 12e5)
    assert (isobar.superheat(0.0), isobar.vapour_density(0.0)) == (0, isobar.dew_density)


@pytest.mark.parametrize("ratio", [0.003, 0.03, 0.3])
def test_mean_void_fraction_is_the_mean_over_quality(ratio):
    quality = (np.arange(200_000) + 0.5) / 200_000
    assert mean_void_fraction(ratio) == pytest.approx(
        np.mean(quality / (quality + (1 - quality) * ratio)), rel=1e-6
    )
