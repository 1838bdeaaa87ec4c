"""The moving-boundary balances of the evaporator's three zones. `Evaporator` states the equations.

Each zone's mass and enthalpy are written as functions of the state and differentiated by CasADi, which
gives the balances in the appendix of Vaupel et al. (2020) without hand algebra. They are linear in the rates of the
fluid's four states, and are solved for those.
"""

from typing import NamedTuple

import casadi as ca

from nmpc_orc.plant.components.component import Balances, Variables
from nmpc_orc.plant.components.evaporator_parameters import EvaporatorParameters
from nmpc_orc.plant.components.exhaust_side import heat_into_wall
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Values

WALLS = ("liquid_wall_K", "two_phase_wall_K", "vapour_wall_K")
_FLUID_STATES = ("pressure_Pa", "liquid_length", "vapour_length", "excess_enthalpy_J_kg")


class ZoneViews:
    """Properties of a state that list the zones' lengths and wall temperatures, in the fluid's direction."""

    @property
    def lengths(self: Values) -> tuple[Expr, ...]:
        return self.liquid_length, 1 - self.liquid_length - self.vapour_length, self.vapour_length

    @property
    def walls_K(self: Values) -> tuple[Expr, ...]:
        return tuple(getattr(self, name) for name in WALLS)


class Zone(NamedTuple):
    """The fluid in one zone: its volume in m3, mass in kg and enthalpy in J, and the heat in W that it takes up."""

    volume: Expr
    mass: Expr
    enthalpy: Expr
    heat_from_wall: Expr


def balances(evaporator: EvaporatorParameters, v: Variables) -> Balances:
    """Return the rates, the residuals and the outputs of the moving-boundary evaporator."""
    state, isobar = v.state, v.isobar
    inlet_enthalpy, outlet_enthalpy = v.inlet_enthalpy_J_kg, v.outlet_enthalpy_J_kg
    enthalpies = (inlet_enthalpy, isobar.bubble_enthalpy, isobar.dew_enthalpy, outlet_enthalpy)
    zones = _zones(evaporator, v)
    storage, sources = _fluid_balances(v, zones, enthalpies)
    rates = dict(zip(_FLUID_STATES, _cramer(storage, sources), strict=True))

    gains, outputs = heat_into_wall(v, state.lengths, state.walls_K)
    wall_heat = [gain - zone.heat_from_wall for gain, zone in zip(gains, zones, strict=True)]
    wall_rates = _wall_rates(evaporator, state, wall_heat, rates["liquid_length"], rates["vapour_length"])
    outputs |= {
        "fluid_heat_W": v.outlet_flow_kg_s * outlet_enthalpy - v.pump_flow_kg_s * inlet_enthalpy,
        "fluid_mass_kg": sum(zone.mass for zone in zones),
        "stored_heat_J": _stored_heat(evaporator, state, zones),
    }
    rates |= zip(WALLS, wall_rates, strict=True)
    return Balances(rates, [*ca.vertsplit(sources), *wall_heat], outputs)


def mean_void_fraction(density_ratio: Expr) -> Expr:
    """Return the mean void fraction of homogeneous flow whose quality rises evenly from 0 to 1.

    The argument is the vapour's density divided by the liquid's.
    """
    return (1 - density_ratio + density_ratio * ca.log(density_ratio)) / (1 - density_ratio) ** 2


def _zones(evaporator: EvaporatorParameters, v: Variables) -> list[Zone]:
    """Return the liquid, two-phase and vapour zones. A single phase is evaluated at its zone's mean enthalpy."""
    state, isobar = v.state, v.isobar

    def zone(index: int, density: Expr, enthalpy_density: Expr, temperature: Expr, conductance: Expr) -> Zone:
        length, wall = state.lengths[index], state.walls_K[index]
        volume = evaporator.fluid_volume_m3 * length
        heat = conductance * length * (wall - temperature)
        return Zone(volume, volume * density, volume * enthalpy_density, heat)

    pressure_argument = v.fluid.range.pressure_argument(v.pressure_Pa)
    temperature_change, density_change = v.condensate.mean_liquid_change(pressure_argument)
    density = isobar.mean_liquid_density + density_change
    temperature = isobar.mean_liquid_temperature + temperature_change
    enthalpy = (v.inlet_enthalpy_J_kg + isobar.bubble_enthalpy) / 2
    liquid = zone(0, density, density * enthalpy, temperature, evaporator.liquid_conductance_W_K)

    void = mean_void_fraction(isobar.dew_density / isobar.bubble_density)
    vapour_kg_m3 = void * isobar.dew_density
    liquid_kg_m3 = (1 - void) * isobar.bubble_density
    density = vapour_kg_m3 + liquid_kg_m3
    enthalpy_J_m3 = vapour_kg_m3 * isobar.dew_enthalpy + liquid_kg_m3 * isobar.bubble_enthalpy
    two_phase = zone(
        1, density, enthalpy_J_m3, isobar.saturation_temperature, evaporator.two_phase_conductance_W_K
    )

    excess = state.excess_enthalpy_J_kg / 2
    density = isobar.vapour_density(excess)
    temperature = isobar.saturation_temperature + isobar.superheat(excess)
    enthalpy_J_m3 = density * (isobar.dew_enthalpy + excess)
    vapour = zone(2, density, enthalpy_J_m3, temperature, evaporator.vapour_conductance_W_K)
    return [liquid, two_phase, vapour]


def _fluid_balances(v: Variables, zones: list[Zone], enthalpies: tuple[Expr, ...]) -> tuple[ca.SX, ca.SX]:
    """Return the matrix and the vector of the equations storage @ rates = sources, in W.

    They are the three zones' energy balances and the two-phase zone's mass balance, which is multiplied by the dew
    point's enthalpy. `enthalpies` are those at the four ends of the zones.
    """
    state = v.state
    inlet_flow, outlet_flow = v.pump_flow_kg_s, v.outlet_flow_kg_s
    rates = ca.vertcat(*(getattr(v.rates, name) for name in _FLUID_STATES))

    def rate_of(quantity: Expr) -> Expr:
        # The chain rule runs over all states, since the liquid zone also depends on the condenser's temperature.
        return ca.jacobian(quantity, ca.vertcat(*state)) @ ca.vertcat(*v.rates)

    # The mass balances of the liquid and vapour zones give the flows across the two moving boundaries.
    flows = [
        inlet_flow,
        inlet_flow - rate_of(zones[0].mass),
        outlet_flow + rate_of(zones[2].mass),
        outlet_flow,
    ]
    energy = [
        rate_of(zone.enthalpy)
        - zone.volume * rate_of(state.pressure_Pa)
        - (flows[i] * enthalpies[i] - flows[i + 1] * enthalpies[i + 1] + zone.heat_from_wall)
        for i, zone in enumerate(zones)
    ]
    mass = rate_of(zones[1].mass) - (flows[1] - flows[2])
    residuals = ca.vertcat(*energy, mass * enthalpies[2])
    return ca.jacobian(residuals, rates), -ca.substitute(residuals, rates, 0 * rates)


def _cramer(matrix: ca.SX, right: ca.SX) -> list[Expr]:
    """Solve a linear system by Cramer's rule.

    Unlike a factorisation without pivoting, it is unaffected by the rows' scales, and it is cheaper at this size.
    """
    determinant = ca.det(matrix)
    columns = ca.horzsplit(matrix)
    return [
        ca.det(ca.horzcat(*columns[:i], right, *columns[i + 1 :])) / determinant for i in range(len(columns))
    ]


def _wall_rates(
    evaporator: EvaporatorParameters,
    state: Values,
    heat: list[Expr],
    liquid_growth: Expr,
    vapour_growth: Expr,
) -> list[Expr]:
    """Return the rates of the three wall temperatures, given the net heat into each zone's wall.

    A moving boundary transfers wall from one zone to the next, at a length-weighted mean of their temperatures.
    """
    lengths, walls = state.lengths, state.walls_K
    bubble, dew = (
        (walls[i] * lengths[i + 1] + walls[i + 1] * lengths[i]) / (lengths[i] + lengths[i + 1])
        for i in (0, 1)
    )
    carried = (
        (bubble - walls[0]) * liquid_growth,
        (walls[1] - bubble) * liquid_growth + (walls[1] - dew) * vapour_growth,
        (dew - walls[2]) * vapour_growth,
    )
    return [(heat[i] / evaporator.wall_capacity_J_K + carried[i]) / lengths[i] for i in range(3)]


def _stored_heat(evaporator: EvaporatorParameters, state: Values, zones: list[Zone]) -> Expr:
    """Return the internal energy of fluid and wall in J, with the wall's counted from the ambient temperature."""
    mean_wall = sum(length * wall for length, wall in zip(state.lengths, state.walls_K, strict=True))
    fluid = sum(zone.enthalpy - state.pressure_Pa * zone.volume for zone in zones)
    return fluid + evaporator.wall_capacity_J_K * (mean_wall - evaporator.ambient_temperature_K)
