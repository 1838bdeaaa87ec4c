"""The wide fits against CoolProp's own flashes, at random points."""

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI

from nmpc_orc.plant.files import load_plant
from nmpc_orc.plant.fluid_fitting.wide_fit import fitted_wide_fluid
from nmpc_orc.plant.fluids.wide import BUBBLE_BAND, DEW_BAND, WideIsobar

PLANTS = {
    "default": {},
    "dry": {"fluid": "Cyclopentane", "limits.max_pressure_Pa": 30e5, "limits.max_outlet_temperature_K": 520},
    "volatile": {"fluid": "R245fa", "limits.max_pressure_Pa": 25e5, "limits.max_outlet_temperature_K": 435},
}


class Reference:
    def __init__(self, overrides):
        self.plant = plant = load_plant(overrides=overrides)
        self.fluid = fitted_wide_fluid(plant)
        inlet = plant.condenser.pressure_Pa
        condensate = ("P", inlet, "T", self("T", "P", inlet, "Q", 0) - plant.condenser.subcooling_K)
        self.origin, self.condensate_entropy = self("H", *condensate), self("S", *condensate)

    def __call__(self, *query):
        return PropsSI(*query, self.plant.fluid)

    def isobars(self, low=None, high=None):
        random, fit = np.random.default_rng(1), self.fluid.range
        ends = np.log([low or fit.min_pressure_Pa, high or fit.max_pressure_Pa])
        for pressure in np.exp(random.uniform(*ends, 150)):
            yield pressure, WideIsobar(self.fluid, pressure), random


@pytest.fixture(scope="module", params=PLANTS)
def reference(request):
    return Reference(PLANTS[request.param])


def assert_matches(reference, isobar, query, kelvin, relative):
    point = isobar.at(reference("H", *query) - reference.origin)
    temperature = isobar.saturation_temperature + point.above_saturation
    assert temperature == pytest.approx(reference("T", *query), abs=kelvin)
    assert point.density == pytest.approx(reference("D", *query), rel=relative)


def test_liquid(reference):
    for pressure, isobar, random in reference.isobars():
        edge = isobar.at(isobar.bubble_enthalpy - BUBBLE_BAND * isobar.latent_heat)
        warmest = isobar.saturation_temperature - edge.subcooling
        temperature = random.uniform(reference.fluid.range.min_temperature_K, warmest)
        assert_matches(reference, isobar, ("P", pressure, "T", temperature), 0.1, 1e-3)


def test_two_phase(reference):
    for pressure, isobar, random in reference.isobars():
        query = ("P", pressure, "Q", random.uniform(BUBBLE_BAND, 1 - DEW_BAND))
        assert_matches(reference, isobar, query, 0.02, 5e-3)


def test_vapour(reference):
    usual = reference.plant.limits.max_outlet_temperature_K + 50
    for pressure, isobar, random in reference.isobars():
        for hottest, kelvin, relative in (
            (usual, 0.1, 2e-3),
            (reference.fluid.range.max_temperature_K, 0.4, 6e-3),
        ):
            temperature = random.uniform(isobar.saturation_temperature + 1, hottest)
            assert_matches(reference, isobar, ("P", pressure, "T", temperature), kelvin, relative)


def test_isentropic_drop_and_pump_head(reference):
    limits, condenser = reference.plant.limits, reference.plant.condenser.pressure_Pa
    for pressure, isobar, random in reference.isobars(limits.min_pressure_Pa, limits.max_pressure_Pa):
        query = (
            "P",
            pressure,
            "T",
            random.uniform(isobar.saturation_temperature + 1, limits.max_outlet_temperature_K),
        )
        enthalpy = reference("H", *query)
        drop = enthalpy - reference("H", "P", condenser, "S", reference("S", *query))
        assert isobar.isentropic_drop(enthalpy - reference.origin - isobar.dew_enthalpy) == pytest.approx(
            drop, 3e-3
        )
    for pressure in np.linspace(limits.min_pressure_Pa, limits.max_pressure_Pa, 4):
        head = reference("H", "P", pressure, "S", reference.condensate_entropy) - reference.origin
        fitted = WideIsobar(reference.fluid, pressure).pump_head_per_pressure * (pressure - condenser)
        assert fitted == pytest.approx(head, rel=1e-3)


def test_heating_expands_and_pressure_compresses_across_all_phases(reference):
    fit = reference.fluid.range
    for pressure in np.geomspace(fit.min_pressure_Pa, fit.max_pressure_Pa, 7):
        isobar, higher = WideIsobar(reference.fluid, pressure), WideIsobar(reference.fluid, 1.001 * pressure)
        near = np.linspace(-0.02, 0.02, 41) * isobar.latent_heat
        overall = np.linspace(
            fit.min_liquid_enthalpy_J_kg, isobar.dew_enthalpy + fit.max_excess_enthalpy_J_kg / 2
        )
        enthalpies = np.sort([*overall, *(isobar.bubble_enthalpy + near), *(isobar.dew_enthalpy + near)])
        points = [isobar.at(enthalpy) for enthalpy in enthalpies]
        assert (np.diff([point.density for point in points]) < 0).all()
        assert (np.diff([point.above_saturation for point in points]) >= 0).all()
        assert all(higher.at(point.enthalpy).density > point.density for point in points)
