"""Entropies for drawing the cycle on a T-s diagram. Result files carry them, so reports need no CoolProp."""

from typing import Any

import numpy as np

from nmpc_orc.plant.fluid_fitting.nominal_fit import fitted_fluid
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.support.cache import cached
from nmpc_orc.support.digests import source_digest


def saturation_dome(plant: Plant) -> dict[str, Any]:
    """Return the table of the saturation dome and of two vapour states on each isobar, cached."""
    fit = fitted_fluid(plant).range
    key = (plant.fluid, plant.condenser, fit, source_digest("plant/fluids", "plant/fluid_fitting"))
    return cached("domes", key, lambda: _tabulate(plant, fit.max_temperature_K))


def _tabulate(plant: Plant, hottest_K: float) -> dict[str, Any]:
    """Tabulate isobars from below the condenser's pressure to near the critical point, where the dome bends most.

    The "hot" state is at the highest temperature, and the "warm" one is halfway between it and the dew point.
    """
    from nmpc_orc.plant.fluid_fitting.reference import ReferenceFluid

    eos = ReferenceFluid(plant)
    condenser = plant.condenser.pressure_Pa
    pressures = np.concatenate(
        [
            np.geomspace(0.5 * condenser, 0.8 * eos.critical_pressure, 22),
            eos.critical_pressure * np.array([0.88, 0.94, 0.975]),
        ]
    )
    rows = []
    for pressure in pressures:
        bubble, dew = eos.saturated(pressure, 0), eos.saturated(pressure, 1)
        hot = eos.vapour(pressure, max(hottest_K, dew.temperature + 20))
        warm = eos.vapour(pressure, (dew.temperature + hot.temperature) / 2)
        entropies = [point.entropy - eos.condensate.entropy for point in (bubble, dew, warm, hot)]
        rows.append([pressure, dew.temperature, hot.temperature, bubble.enthalpy, dew.enthalpy, *entropies])
    names = (
        "pressure_Pa", "saturation_temperature_K", "hot_temperature_K", "bubble_enthalpy_J_kg", "dew_enthalpy_J_kg",
        "bubble_entropy_J_kg_K", "dew_entropy_J_kg_K", "warm_entropy_J_kg_K", "hot_entropy_J_kg_K",
    )  # fmt: skip
    columns = {
        name: [float(f"{value:.6g}") for value in column]
        for name, column in zip(names, np.transpose(rows), strict=True)
    }
    return columns | {"condensate_temperature_K": eos.condensate.temperature}
