"""The three-zone moving-boundary evaporator of Vaupel et al. (2020), joined to pump and turbine.

Each zone's mass and enthalpy are written as functions of the state and differentiated by CasADi, which
gives the appendix's balances without hand algebra.
"""

from typing import NamedTuple

import casadi as ca

from nmpc_orc.plant import machines
from nmpc_orc.plant.exhaust_side import ambient_loss, exhaust_heat_flows
from nmpc_orc.plant.fluid import Fluid, Isobar
from nmpc_orc.plant.parameters import Evaporator, Plant
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.variables import Exhaust, Inputs, Outputs, State


class Zone(NamedTuple):
    volume: Expr
    mass: Expr
    enthalpy: Expr
    heat_from_wall: Expr


class Equations(NamedTuple):
    rates: State
    outputs: Outputs
    imbalances_W: list[Expr]
    """What each balance would have to store. Like the rates they vanish in a steady state, but nearly linearly."""


def equations(plant: Plant, fluid: Fluid, state: State, inputs: Inputs, exhaust: Exhaust) -> Equations:
    """`state` must hold plain SX symbols."""
    evaporator, excess = plant.evaporator, state.excess_enthalpy_J_kg
    isobar = Isobar(fluid, state.pressure_Pa)
    inlet_enthalpy = machines.pump_head(plant.pump, isobar.isentropic_pump_head)
    outlet_flow = machines.nozzle_flow(plant.turbine, state.pressure_Pa, isobar.vapour_density(excess))
    enthalpies = (inlet_enthalpy, isobar.bubble_enthalpy, isobar.dew_enthalpy, isobar.dew_enthalpy + excess)

    zones = _zones(evaporator, state, isobar, inlet_enthalpy)
    storage, sources = _fluid_balances(state, zones, enthalpies, inputs.pump_flow_kg_s, outlet_flow)
    fluid_rates = _cramer(storage, sources)
    gains, exhaust_outlet = exhaust_heat_flows(
        evaporator, exhaust, inputs.bypass_valve, state.lengths, state.walls_K
    )
    losses = [
        ambient_loss(evaporator, *section) for section in zip(state.lengths, state.walls_K, strict=True)
    ]
    wall_heat = [
        gain - loss - zone.heat_from_wall for gain, loss, zone in zip(gains, losses, zones, strict=True)
    ]
    wall_rates = _wall_rates(evaporator, state, wall_heat, fluid_rates[1], fluid_rates[2])

    outputs = Outputs(
        pressure_Pa=state.pressure_Pa,
        outlet_temperature_K=isobar.saturation_temperature + isobar.superheat(excess),
        superheat_K=isobar.superheat(excess),
        turbine_power_W=machines.turbine_power(
            plant, outlet_flow, state.pressure_Pa, isobar.isentropic_drop(excess), inputs.turbine_speed_rpm
        ),
        pump_power_W=machines.pump_power(plant.pump, inputs.pump_flow_kg_s, isobar.isentropic_pump_head),
        exhaust_outlet_temperature_K=exhaust_outlet,
        outlet_flow_kg_s=outlet_flow,
        exhaust_heat_W=sum(gains),
        ambient_loss_W=sum(losses),
        fluid_heat_W=outlet_flow * enthalpies[-1] - inputs.pump_flow_kg_s * inlet_enthalpy,
        fluid_mass_kg=sum(zone.mass for zone in zones),
        stored_heat_J=_stored_heat(evaporator, state, zones),
    )
    return Equations(State(*fluid_rates, *wall_rates), outputs, [*ca.vertsplit(sources), *wall_heat])


def mean_void_fraction(density_ratio: Expr) -> Expr:
    """Of homogeneous flow whose quality rises evenly from 0 to 1; the ratio is vapour to liquid."""
    return (1 - density_ratio + density_ratio * ca.log(density_ratio)) / (1 - density_ratio) ** 2


def _zones(evaporator: Evaporator, state: State, isobar: Isobar, inlet_enthalpy: Expr) -> list[Zone]:
    def zone(index: int, density: Expr, enthalpy_density: Expr, temperature: Expr, conductance: Expr) -> Zone:
        length, wall = state.lengths[index], state.walls_K[index]
        volume = evaporator.fluid_volume_m3 * length
        heat = conductance * length * (wall - temperature)
        return Zone(volume, volume * density, volume * enthalpy_density, heat)

    density = isobar.mean_liquid_density
    enthalpy = (inlet_enthalpy + isobar.bubble_enthalpy) / 2
    liquid = zone(
        0, density, density * enthalpy, isobar.mean_liquid_temperature, evaporator.liquid_conductance_W_K
    )

    void = mean_void_fraction(isobar.dew_density / isobar.bubble_density)
    gas, drops = void * isobar.dew_density, (1 - void) * isobar.bubble_density
    content = gas * isobar.dew_enthalpy + drops * isobar.bubble_enthalpy
    two_phase = zone(
        1, gas + drops, content, isobar.saturation_temperature, evaporator.two_phase_conductance_W_K
    )

    excess = state.excess_enthalpy_J_kg / 2
    density = isobar.vapour_density(excess)
    temperature = isobar.saturation_temperature + isobar.superheat(excess)
    content = density * (isobar.dew_enthalpy + excess)
    return [liquid, two_phase, zone(2, density, content, temperature, evaporator.vapour_conductance_W_K)]


def _fluid_balances(
    state: State, zones: list[Zone], enthalpies: tuple[Expr, ...], inlet_flow: Expr, outlet_flow: Expr
) -> tuple[ca.SX, ca.SX]:
    """Three energy balances and the remaining mass balance, in W, as storage @ rates = sources."""
    fluid_states = ca.vertcat(*state[:4])
    rates = ca.SX.sym("rates", 4)

    def rate_of(quantity: Expr) -> Expr:
        return ca.jacobian(quantity, fluid_states) @ rates

    # Flows across the zones' moving ends: each zone's mass balance gives the next.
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
    balances = ca.vertcat(*energy, mass * enthalpies[2])
    return ca.jacobian(balances, rates), -ca.substitute(balances, rates, ca.SX.zeros(4))


def _cramer(matrix: ca.SX, right: ca.SX) -> list[Expr]:
    # Unlike an unpivoted factorisation this is blind to the rows' scales, and it is cheaper at this size.
    determinant = ca.det(matrix)
    columns = ca.horzsplit(matrix)
    return [
        ca.det(ca.horzcat(*columns[:i], right, *columns[i + 1 :])) / determinant for i in range(len(columns))
    ]


def _wall_rates(
    evaporator: Evaporator, state: State, heat: list[Expr], liquid_growth: Expr, vapour_growth: Expr
) -> list[Expr]:
    """A moving boundary hands wall from one zone to the next, at a length-weighted mean temperature."""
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


def _stored_heat(evaporator: Evaporator, state: State, zones: list[Zone]) -> Expr:
    mean_wall = sum(length * wall for length, wall in zip(state.lengths, state.walls_K, strict=True))
    fluid = sum(zone.enthalpy - state.pressure_Pa * zone.volume for zone in zones)
    return fluid + evaporator.wall_capacity_J_K * (mean_wall - evaporator.ambient_temperature_K)
