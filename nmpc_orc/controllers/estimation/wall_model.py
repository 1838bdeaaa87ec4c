"""A model of the evaporator that holds in every mode: with vapour, wet, dry, or with the pump stopped.

The tube is a chain of equal cells. Each has a wall temperature T, a mass of fluid M, and that fluid's enthalpy h:

    C dT/dt = Q_exhaust - Q_ambient - Q
    M dh/dt = m_in (h_in - h) + Q,        Q = G_phase (T - T_fluid(p, h))
    dM/dt   = m_in - m_out + what a cold cell at rest draws back from the condenser

A cell passes on whatever exceeds the mass that it can hold at its enthalpy. The pressure p is an input, since it is
measured. That removes the fast dynamics of the finite-volume simulator, and makes each cell depend on its upstream
neighbour alone. With constant heat capacities in each phase, the implicit Euler step is then a closed formula for each
cell in turn. Vapour has so little mass that it gets the exponential of the effectiveness-NTU method instead. The step
is stable for any length, and needs no iteration. The exhaust side is added by an explicit step.
"""

from typing import NamedTuple

from nmpc_orc.codegen.algebra import clip, expm1, maximum, minimum, sqrt, where
from nmpc_orc.plant.components.evaporator_parameters import EvaporatorParameters
from nmpc_orc.plant.fluids.wide import WideFluid, WideIsobar

_TINY_J_KG = 1e-6
"""This keeps ratios of enthalpy differences from being 0 / 0."""
_SAMPLED_EXCESS = 0.1
"""The vapour's heat capacity is the mean from the dew point up to this share of the latent heat above it."""
_SAMPLED_DEFICIT = 0.15
"""The liquid's is the mean from the bubble point down to this share of the latent heat below the feed."""


class Saturation(NamedTuple):
    """The fluid at one pressure, with a constant heat capacity in each phase. Enthalpies count from the feed's."""

    temperature_K: float
    bubble_J_kg: float
    dew_J_kg: float
    liquid_kg_m3: float
    vapour_kg_m3: float
    liquid_J_kg_K: float
    vapour_J_kg_K: float

    @classmethod
    def at(cls, fluid: WideFluid, pressure_Pa: float) -> "Saturation":
        isobar = WideIsobar(fluid, pressure_Pa)
        liquid = isobar.at(
            maximum(-_SAMPLED_DEFICIT * isobar.latent_heat, fluid.range.min_liquid_enthalpy_J_kg)
        )
        vapour = isobar.at(isobar.dew_enthalpy + _SAMPLED_EXCESS * isobar.latent_heat)
        return cls(
            isobar.saturation_temperature,
            isobar.bubble_enthalpy,
            isobar.dew_enthalpy,
            isobar.bubble_density,
            isobar.dew_density,
            liquid.deficit / liquid.subcooling,
            vapour.excess / vapour.superheat,
        )

    def temperature_at(self, enthalpy_J_kg: float) -> float:
        subcooling_K = maximum(self.bubble_J_kg - enthalpy_J_kg, 0.0) / self.liquid_J_kg_K
        superheat_K = maximum(enthalpy_J_kg - self.dew_J_kg, 0.0) / self.vapour_J_kg_K
        return self.temperature_K - subcooling_K + superheat_K

    def mean_density(self, upstream_J_kg: float, downstream_J_kg: float) -> float:
        """Return the mean density of a cell along which the enthalpy is linear. Superheat is neglected."""
        rise_J_kg = maximum(downstream_J_kg - upstream_J_kg, _TINY_J_KG)
        until_boiling = minimum(maximum(self.bubble_J_kg - upstream_J_kg, 0.0) / rise_J_kg, 1.0)
        liquid_share = where(downstream_J_kg <= self.bubble_J_kg, 1.0, until_boiling)
        mixture_kg_m3 = 1 / sqrt(self._mixture_volume(upstream_J_kg) * self._mixture_volume(downstream_J_kg))
        return liquid_share * self.liquid_kg_m3 + (1 - liquid_share) * mixture_kg_m3

    def _mixture_volume(self, enthalpy_J_kg: float) -> float:
        quality = clip((enthalpy_J_kg - self.bubble_J_kg) / (self.dew_J_kg - self.bubble_J_kg), 0.0, 1.0)
        return (1 - quality) / self.liquid_kg_m3 + quality / self.vapour_kg_m3


class CellState(NamedTuple):
    wall_K: float
    enthalpy_J_kg: float
    mass_kg: float


def stepped_cells(
    evaporator: EvaporatorParameters,
    saturation: Saturation,
    cells: list[CellState],
    pump_flow_kg_s: float,
    drawn_back_share: float,
    step_s: float,
) -> list[CellState]:
    """Return the cells after the fluid has flowed and taken heat from the walls for one step.

    The caller adds the heat of the exhaust side. A cell whose vapour condenses with no flow to refill it draws fluid
    back from the condenser: `drawn_back_share` of what it lacks in this step.
    """
    capacity_J_K = evaporator.wall_capacity_J_K / len(cells)
    volume_m3 = evaporator.fluid_volume_m3 / len(cells)
    # This is the heat that passes in one step for each kelvin. It allows for the wall's cooling within the step.
    transfers_J_K = [
        1 / (len(cells) / (conductance_W_K * step_s) + 1 / capacity_J_K)
        for conductance_W_K in (
            evaporator.liquid_conductance_W_K,
            evaporator.two_phase_conductance_W_K,
            evaporator.vapour_conductance_W_K,
        )
    ]
    inflow_kg = pump_flow_kg_s * step_s
    inflow_J_kg = 0.0
    stepped = []
    for cell in cells:
        mixed_kg = cell.mass_kg + inflow_kg
        mixed_J_kg = (cell.mass_kg * cell.enthalpy_J_kg + inflow_kg * inflow_J_kg) / mixed_kg
        heated_J_kg = _heated(
            saturation, mixed_J_kg, cell.wall_K, [transfer / mixed_kg for transfer in transfers_J_K]
        )
        wall_K = cell.wall_K - mixed_kg * (heated_J_kg - mixed_J_kg) / capacity_J_K

        full_kg = volume_m3 * saturation.mean_density(inflow_J_kg, heated_J_kg)
        kept_kg = minimum(mixed_kg, full_kg)
        drawn_back_kg = drawn_back_share * (wall_K < saturation.temperature_K) * (full_kg - kept_kg)
        stepped.append(CellState(wall_K, heated_J_kg, kept_kg + drawn_back_kg))
        inflow_kg = mixed_kg - kept_kg
        inflow_J_kg = heated_J_kg
    return stepped


def _heated(
    saturation: Saturation, enthalpy_J_kg: float, wall_K: float, transfers_J_kg_K: list[float]
) -> float:
    """Return the enthalpy after a step's contact with the wall.

    The fluid is heated as liquid, then boils, and is then superheated. Each phase uses up the share of the contact
    that it needs to reach the next one. `transfers_J_kg_K` holds what each would take up from the whole contact.
    """
    liquid, boiling, vapour = transfers_J_kg_K

    difference_K = wall_K - saturation.temperature_at(enthalpy_J_kg)
    gain_J_kg = difference_K * liquid / (1 + liquid / saturation.liquid_J_kg_K)
    liquid_share = _share_needed(saturation.bubble_J_kg - enthalpy_J_kg, gain_J_kg)
    enthalpy_J_kg += liquid_share * gain_J_kg

    gain_J_kg = (wall_K - saturation.temperature_K) * boiling * (1 - liquid_share)
    boiling_share = _share_needed(saturation.dew_J_kg - enthalpy_J_kg, gain_J_kg)
    # Condensation ends at the bubble point.
    enthalpy_J_kg += maximum(boiling_share * gain_J_kg, minimum(saturation.bubble_J_kg - enthalpy_J_kg, 0.0))

    vapour *= (1 - liquid_share) * (1 - boiling_share)
    difference_K = wall_K - saturation.temperature_at(enthalpy_J_kg)
    return enthalpy_J_kg + difference_K * saturation.vapour_J_kg_K * -expm1(
        -vapour / saturation.vapour_J_kg_K
    )


def _share_needed(distance_J_kg: float, gain_J_kg: float) -> float:
    """Return the share of a gain that covers the distance to a phase's end: 0 beyond that end, and at most 1."""
    return clip((distance_J_kg + _TINY_J_KG) / maximum(gain_J_kg, _TINY_J_KG / 2), 0.0, 1.0)
