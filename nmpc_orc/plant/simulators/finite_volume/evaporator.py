"""The finite-volume evaporator at one pressure.

Each cell's density is a state that relaxes quickly to its equilibrium value. The flows between the cells then
follow from the state alone, whatever their direction, and collapsing vapour takes a finite time.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca

from nmpc_orc.plant.components.component import Balances, Variables
from nmpc_orc.plant.components.evaporator import PRESSURE, Evaporator, pressure_events
from nmpc_orc.plant.components.exhaust_side import heat_into_wall
from nmpc_orc.plant.fluids.wide import FluidState, WideIsobar
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Signal, Size, names_of
from nmpc_orc.plant.simulators.finite_volume.cell import evaluate_cell

# These are the three states of a cell, as the endings of their names.
ENTHALPY, DENSITY, WALL = _QUANTITIES = ("enthalpy_J_kg", "density_kg_m3", "wall_K")
RELAXATION_S = 0.05
"""The assumed time constant with which a density follows its equilibrium. It has no effect on steady states."""
COMPLIANCE_KG_M3_PA = 1e-6
"""The extra fluid that the outlet holds, per volume and pressure. It keeps the pressure of pure liquid well-posed."""
MIXING_SHARE = 2e-3
"""The upwind direction changes smoothly over flows below this fraction of the pump's largest."""


@dataclass(frozen=True)
class CellEvaporator(Evaporator):
    """An evaporator of cells with equal relative lengths l, numbered in the fluid's direction.

    With the mean density rho, the mass M and the enthalpy h at its downstream end, each cell obeys

        d rho/dt = (rho_equilibrium(p, h) - rho) / RELAXATION_S
        M dh/dt = advection + G l (T_wall - T) + V l dp/dt

    and the pressure rises with what the nozzle does not pass. `with_cells` declares the states.
    """

    cells = 0  # An annotation would make this a parameter.

    @classmethod
    def per_cell(cls, quantity: str) -> list[str]:
        """Return the names of one quantity's states, from the inlet to the outlet."""
        return [f"cell_{number + 1}_{quantity}" for number in range(cls.cells)]

    def ports(self, v: Variables) -> dict[str, Expr]:
        isobar = WideIsobar(v.fluid, v.pressure_Pa)
        points = [isobar.at(getattr(v, name)) for name in self.per_cell(ENTHALPY)]
        outlet = points[-1]
        return {
            "isobar": isobar,
            "cell_outlets": points,
            "superheat_K": outlet.above_saturation,
            "outlet_temperature_K": isobar.saturation_temperature + outlet.above_saturation,
            "outlet_quality": (outlet.enthalpy - isobar.bubble_enthalpy) / isobar.latent_heat,
            "outlet_density_kg_m3": outlet.density,
            "outlet_enthalpy_J_kg": outlet.enthalpy,
            "isentropic_drop_J_kg": isobar.isentropic_drop(outlet.excess),
            "head_per_pressure": isobar.pump_head_per_pressure,
        }

    def balances(self, v: Variables) -> Balances:
        """Return the balances of mass, of the fluid's energy and of the wall's energy in every cell."""
        enthalpies, densities, walls = (
            [getattr(v, name) for name in self.per_cell(quantity)] for quantity in _QUANTITIES
        )
        length = 1 / self.cells
        volume = self.fluid_volume_m3 * length
        points = [v.isobar.at(v.inlet_enthalpy_J_kg), *v.cell_outlets]
        cells = [
            evaluate_cell(self, v.isobar, length, *ends, wall)
            for ends, wall in zip(itertools.pairwise(points), walls, strict=True)
        ]

        # The mass that a cell does not keep flows on, and what the nozzle does not pass raises the pressure.
        density_rates = [
            (cell.equilibrium_density - density) / RELAXATION_S
            for cell, density in zip(cells, densities, strict=True)
        ]
        flows = list(
            itertools.accumulate((-volume * rate for rate in density_rates), initial=v.pump_flow_kg_s)
        )
        compliance = COMPLIANCE_KG_M3_PA * self.fluid_volume_m3
        surplus = flows[-1] - v.outlet_flow_kg_s
        pressure_rate = surplus / compliance
        masses = [volume * density for density in densities]
        masses[-1] += compliance * v.pressure_Pa

        advection = _advection(points, flows, MIXING_SHARE * v.plant.limits.max_pump_flow_kg_s)
        fluid_heat = [carried + cell.heat_from_wall for carried, cell in zip(advection, cells, strict=True)]
        enthalpy_rates = [
            (heat + volume * pressure_rate) / mass for heat, mass in zip(fluid_heat, masses, strict=True)
        ]

        gains, outputs = heat_into_wall(v, [length] * self.cells, walls)
        wall_heat = [gain - cell.heat_from_wall for gain, cell in zip(gains, cells, strict=True)]
        wall_rates = [heat / (self.wall_capacity_J_K * length) for heat in wall_heat]
        in_fluid = sum(mass * enthalpy for mass, enthalpy in zip(masses, enthalpies, strict=True))
        in_wall = self.wall_capacity_J_K * (sum(walls) / self.cells - self.ambient_temperature_K)
        outputs |= {
            "fluid_heat_W": v.outlet_flow_kg_s * enthalpies[-1] - v.pump_flow_kg_s * v.inlet_enthalpy_J_kg,
            "fluid_mass_kg": sum(masses),
            "stored_heat_J": in_fluid - v.pressure_Pa * self.fluid_volume_m3 + in_wall,
        }
        rates = zip(
            names_of(self.states), [pressure_rate, *enthalpy_rates, *density_rates, *wall_rates], strict=True
        )
        return Balances(dict(rates), [surplus * v.isobar.latent_heat, *fluid_heat, *wall_heat], outputs)

    def event_functions(self, v: Variables) -> dict[str, Expr]:
        temperatures = v.isobar.saturation_temperature + ca.vertcat(
            *(outlet.above_saturation for outlet in v.cell_outlets)
        )
        coldest, hottest = ca.mmin(temperatures), ca.mmax(temperatures)
        fit = v.fluid.range
        return pressure_events(v) | {
            "the fluid's temperature fell below the range of the property fits": coldest
            / fit.min_temperature_K
            - 1,
            "the fluid's temperature rose above the range of the property fits": 1
            - hottest / fit.max_temperature_K,
        }


@functools.cache
def with_cells(cells: int) -> type[CellEvaporator]:
    """Make the subclass of `CellEvaporator` that declares the states of this many cells."""

    def lowest(model: Any) -> WideIsobar:
        return WideIsobar(model.fluid, model.plant.limits.min_pressure_Pa)

    # These are the scales of a cell's enthalpy, density and wall temperature.
    scales: tuple[Size, ...] = (
        lambda model: lowest(model).latent_heat / 2,
        lambda model: lowest(model).dew_density,
        20.0,
    )
    kind: Any = type("CellEvaporator", (CellEvaporator,), {"cells": cells, "__module__": __name__})
    # A density's steady value follows from its cell's enthalpy, so it needs no residual of its own.
    cell_states = [
        Signal(name, name, scale=scale, has_residual=quantity != DENSITY)
        for quantity, scale in zip(_QUANTITIES, scales, strict=True)
        for name in kind.per_cell(quantity)
    ]
    pressure = dataclasses.replace(PRESSURE, scale="limits.min_pressure_Pa")
    kind.states = (pressure, *cell_states)
    return kind


def _advection(points: Sequence[FluidState], flows: Sequence[Expr], mixing_flow: Expr) -> list[Expr]:
    """Return the heat that each cell gains from the fluid that enters it at either end, by upwind differences.

    Fluid that leaves a cell does not change its enthalpy. `backward` is a smooth max(-flow, 0) at each boundary.
    """
    steps = [after.enthalpy - before.enthalpy for before, after in itertools.pairwise(points)]
    backward = [0, *((ca.sqrt(flow**2 + mixing_flow**2) - flow) / 2 for flow in flows[1:-1])]
    from_upstream = [
        -(flow + back) * step for flow, back, step in zip(flows[:-1], backward, steps, strict=True)
    ]
    from_downstream = [back * step for back, step in zip(backward[1:], steps[1:], strict=True)]
    return [first + second for first, second in zip(from_upstream, [*from_downstream, 0], strict=True)]
