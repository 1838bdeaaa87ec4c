"""One cell, in which enthalpy is linear from end to end, so that a phase boundary crosses it gradually."""

from typing import NamedTuple

import casadi as ca

from nmpc_orc.plant.components.evaporator import Evaporator
from nmpc_orc.plant.fluids.wide import BUBBLE_BAND, FluidState, WideIsobar
from nmpc_orc.plant.polynomials import Expr

_NEGLIGIBLE_K = 0.5
"""Differences in temperature along a cell are ignored below about this, which avoids 0 / 0."""


class Cell(NamedTuple):
    """The mean density in kg/m3 that a cell's enthalpies imply, and the heat in W that its fluid takes up."""

    equilibrium_density: Expr
    heat_from_wall: Expr


class Shares(NamedTuple):
    """Each phase's fraction of a cell's rise in enthalpy."""

    liquid: Expr
    two_phase: Expr
    vapour: Expr


def evaluate_cell(
    evaporator: Evaporator, isobar: WideIsobar, length: float, start: FluidState, end: FluidState, wall: Expr
) -> Cell:
    """Evaluate a cell of this relative length, from the fluid at its two ends and its wall's temperature."""
    shares = _shares(isobar, start, end)
    superheats = shares.vapour * (start.superheat + end.superheat)
    subcoolings = shares.liquid * (start.subcooling + end.subcooling)
    mean_above_saturation = (superheats - subcoolings) / 2
    at_end = wall - isobar.saturation_temperature - end.above_saturation
    difference = _mean_difference(at_end, end.above_saturation - mean_above_saturation)
    return Cell(_mean_density(shares, start, end), length * difference / _resistance(evaporator, shares))


def _shares(isobar: WideIsobar, start: FluidState, end: FluidState) -> Shares:
    """Divide each phase's rise by the whole rise. Where that is near zero, the phase at the cell's end decides."""
    rise = end.enthalpy - start.enthalpy
    regulariser = (BUBBLE_BAND * isobar.latent_heat) ** 2
    liquid = ((start.deficit - end.deficit) * rise + regulariser * end.is_liquid) / (rise**2 + regulariser)
    vapour = ((end.excess - start.excess) * rise + regulariser * end.is_vapour) / (rise**2 + regulariser)
    return Shares(liquid, 1 - liquid - vapour, vapour)


def _resistance(evaporator: Evaporator, shares: Shares) -> Expr:
    """Return the thermal resistance in K/W that the whole tube would have with these phases.

    A phase needs length in proportion to its heat over its conductance, so the resistances add.
    """
    return (
        shares.liquid / evaporator.liquid_conductance_W_K
        + shares.two_phase / evaporator.two_phase_conductance_W_K
        + shares.vapour / evaporator.vapour_conductance_W_K
    )


def _mean_difference(at_end: Expr, end_above_mean: Expr) -> Expr:
    """Return the wall's temperature less the fluid's mean, given that difference at the cell's end.

    The correction from the end to the mean fades as the end nears the wall's temperature, so that slow fluid cannot
    overshoot the wall.
    """
    return at_end + end_above_mean * at_end**2 / (at_end**2 + end_above_mean**2 / 2 + _NEGLIGIBLE_K**2)


def _mean_density(shares: Shares, start: FluidState, end: FluidState) -> Expr:
    first, last = start.mixture_volume, end.mixture_volume
    # This approximates the logarithmic mean, which would be 0 / 0 for equal volumes.
    mixture_volume = (4 * ca.sqrt(first * last) + first + last) / 6
    return (
        shares.liquid * (start.liquid_density + end.liquid_density) / 2
        + shares.two_phase / mixture_volume
        + shares.vapour * (start.vapour_density + end.vapour_density) / 2
    )
