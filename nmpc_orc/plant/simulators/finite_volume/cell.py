"""One cell, in which enthalpy is linear from end to end, so that a phase boundary crosses it gradually."""

from typing import NamedTuple

import casadi as ca

from nmpc_orc.plant.components.evaporator import Evaporator
from nmpc_orc.plant.fluids.wide import BUBBLE_BAND, FluidState, WideIsobar
from nmpc_orc.plant.polynomials import Expr

_LEVEL_K = 0.5  # below about this, differences in temperature along a cell are ignored


class Cell(NamedTuple):
    equilibrium_density: Expr
    heat_from_wall: Expr


class Shares(NamedTuple):
    """Of a cell's rise in enthalpy."""

    liquid: Expr
    two_phase: Expr
    vapour: Expr


def cell(
    evaporator: Evaporator, isobar: WideIsobar, length: float, start: FluidState, end: FluidState, wall: Expr
) -> Cell:
    shares = _shares(isobar, start, end)
    mean = shares.vapour * (start.superheat + end.superheat) - shares.liquid * (
        start.subcooling + end.subcooling
    )
    at_end = wall - isobar.saturation_temperature - end.above_saturation
    difference = _mean_difference(at_end, end.above_saturation - mean / 2)
    return Cell(_mean_density(shares, start, end), length * difference / _resistance(evaporator, shares))


def _shares(isobar: WideIsobar, start: FluidState, end: FluidState) -> Shares:
    """Where the enthalpy is level, the phase at the cell's end decides."""
    rise, level = end.enthalpy - start.enthalpy, (BUBBLE_BAND * isobar.latent_heat) ** 2
    liquid = ((start.deficit - end.deficit) * rise + level * end.is_liquid) / (rise**2 + level)
    vapour = ((end.excess - start.excess) * rise + level * end.is_vapour) / (rise**2 + level)
    return Shares(liquid, 1 - liquid - vapour, vapour)


def _resistance(evaporator: Evaporator, shares: Shares) -> Expr:
    """A phase needs length in proportion to its heat over its conductance, so resistances add."""
    return (
        shares.liquid / evaporator.liquid_conductance_W_K
        + shares.two_phase / evaporator.two_phase_conductance_W_K
        + shares.vapour / evaporator.vapour_conductance_W_K
    )


def _mean_difference(at_end: Expr, end_above_mean: Expr) -> Expr:
    """Wall less mean fluid temperature, limited so that slow fluid cannot overshoot the wall."""
    return at_end + end_above_mean * at_end**2 / (at_end**2 + end_above_mean**2 / 2 + _LEVEL_K**2)


def _mean_density(shares: Shares, start: FluidState, end: FluidState) -> Expr:
    first, last = start.mixture_volume, end.mixture_volume
    mixture_volume = (4 * ca.sqrt(first * last) + first + last) / 6  # the logarithmic mean, without its 0 / 0
    return (
        shares.liquid * (start.liquid_density + end.liquid_density) / 2
        + shares.two_phase / mixture_volume
        + shares.vapour * (start.vapour_density + end.vapour_density) / 2
    )
