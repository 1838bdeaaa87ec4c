"""States to start from: steady and engaged, or cold and full of liquid."""

import casadi as ca
import numpy as np
from scipy.optimize import brentq, least_squares

from nmpc_orc.plant.finite_volume.evaporator import equations, orifice_flow
from nmpc_orc.plant.finite_volume.properties import BUBBLE_BAND, WideFluid, WideIsobar
from nmpc_orc.plant.finite_volume.state import CellState
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.variables import Exhaust, Inputs
from nmpc_orc.support.errors import ComputationError, InputError

_PUMP, _VALVE = "pump_flow_kg_s", "bypass_valve"


def cold_state(plant: Plant, fluid: WideFluid, cells: int) -> CellState:
    ambient, fit = plant.evaporator.ambient_temperature_K, fluid.range

    def spare_subcooling(pressure: float) -> float:
        isobar = WideIsobar(fluid, pressure)
        warmest_liquid = isobar.at(isobar.bubble_enthalpy - BUBBLE_BAND * isobar.latent_heat)
        return isobar.saturation_temperature + warmest_liquid.above_saturation - ambient

    if ambient <= fit.min_temperature_K or spare_subcooling(fit.max_pressure_Pa) <= 0:
        raise InputError(
            f"Plant '{plant.name}': {plant.fluid} is no liquid at evaporator.ambient_temperature_K "
            f"({ambient:g}), so it cannot start cold. Change that temperature."
        )
    pressure = plant.condenser.pressure_Pa
    if spare_subcooling(pressure) < 0:  # a volatile fluid stays liquid only under its own vapour pressure
        pressure = brentq(spare_subcooling, pressure, fit.max_pressure_Pa)
    isobar = WideIsobar(fluid, pressure)
    enthalpy = _enthalpy_at(fluid, isobar, ambient - isobar.saturation_temperature)
    state = CellState(pressure, 0, 0, [enthalpy] * cells, [1.0] * cells, [ambient] * cells)
    at_rest = equations(plant, fluid, state, Inputs(0.0, 0.0, 0.0), Exhaust(0.0, ambient))
    return state._replace(densities_kg_m3=at_rest.equilibrium_densities)


def steady_state(
    plant: Plant, fluid: WideFluid, cells: int, inputs: Inputs, exhaust: Exhaust, superheat_K: float
) -> tuple[CellState, Inputs]:
    """Trim the pump or, if that is saturated, the valve. One that reaches its range's end hands over."""
    if not superheat_K > 0:
        raise ValueError(f"An engaged turbine needs superheat above 0 K, not {superheat_K:g}.")
    limits = plant.limits
    ranges = {
        name: (getattr(limits, f"min_{name}"), getattr(limits, f"max_{name}")) for name in (_PUMP, _VALVE)
    }
    saturated = np.isclose(inputs.pump_flow_kg_s, ranges[_PUMP], rtol=1e-4).any()
    for name in (_VALVE, _PUMP) if saturated else (_PUMP, _VALVE):
        if (solution := _trim(plant, fluid, cells, inputs, exhaust, superheat_K, name)) is None:
            continue
        state, value = solution
        inputs = inputs._replace(**{name: float(np.clip(value, *ranges[name]))})
        if np.isclose(getattr(inputs, name), value, rtol=1e-9, atol=0):
            return state, inputs
    raise ComputationError(
        f"Plant '{plant.name}' has no finite-volume steady state with {superheat_K:.3g} K of superheat at "
        f"{exhaust.mass_flow_kg_s:.3g} kg/s and {exhaust.temperature_K:.0f} K of exhaust. Start it cold."
    )


def _trim(
    plant: Plant,
    fluid: WideFluid,
    cells: int,
    inputs: Inputs,
    exhaust: Exhaust,
    superheat_K: float,
    name: str,
) -> tuple[CellState, float] | None:
    """The steady state and the value of the named input, whatever that input's range."""
    guess = _guess(plant, fluid, cells, inputs.pump_flow_kg_s, superheat_K)
    z = ca.SX.sym("relative", 2 + 2 * cells)
    scale = [guess.pressure_Pa, getattr(inputs, name), *[guess.enthalpies_J_kg[-1]] * cells, *guess.walls_K]
    pressure, value, *profiles = ca.vertsplit(z * ca.DM(scale))
    state = guess._replace(pressure_Pa=pressure, enthalpies_J_kg=profiles[:cells], walls_K=profiles[cells:])
    inputs_z = inputs._replace(**{name: value})
    state = state._replace(
        densities_kg_m3=equations(plant, fluid, state, inputs_z, exhaust).equilibrium_densities
    )
    result = equations(plant, fluid, state, inputs_z, exhaust)
    duty = inputs.pump_flow_kg_s * guess.enthalpies_J_kg[-1]
    errors = ca.vertcat(
        ca.vertcat(*result.imbalances_W) / duty, (result.outputs.superheat_K - superheat_K) / 100
    )
    errors = ca.cse(errors)
    residual, slopes = (ca.Function("steady", [z], [part]) for part in (errors, ca.jacobian(errors, z)))

    start = np.array([1, 1, *np.divide(guess.enthalpies_J_kg, guess.enthalpies_J_kg[-1]), *[1] * cells])
    fit = least_squares(
        lambda z: residual(z).full().ravel(),
        start,
        lambda z: slopes(z).full(),
        bounds=([1e-3, 1e-3, *[-1] * cells, *[0.1] * cells], np.inf),
        ftol=1e-14,
        xtol=1e-14,
        gtol=1e-14,
        max_nfev=300,
    )
    trimmed, *values = ca.Function("solution", [z], [ca.vertcat(value, *state.flat())])(fit.x).elements()
    if np.abs(fit.fun).max() > 1e-9 or values[0] > fluid.range.max_pressure_Pa:
        return None
    return CellState.of(values), trimmed


def _guess(plant: Plant, fluid: WideFluid, cells: int, flow: float, superheat_K: float) -> CellState:
    """The pressure that passes the flow, and a uniform heat flux."""
    if not flow > 0:
        raise ValueError(f"A steady state needs a pump flow above 0 kg/s to start from, not {flow:g}.")
    pressure = plant.limits.min_pressure_Pa
    for _ in range(4):
        isobar = WideIsobar(fluid, pressure)
        outlet = isobar.at(_enthalpy_at(fluid, isobar, superheat_K))
        pressure *= flow / orifice_flow(plant, pressure, outlet.density)
        pressure = np.clip(pressure, plant.limits.min_pressure_Pa, fluid.range.max_pressure_Pa)
    enthalpies = np.linspace(0, outlet.enthalpy, cells + 1)[1:].tolist()
    boiling_wall = (
        isobar.saturation_temperature + flow * outlet.enthalpy / plant.evaporator.two_phase_conductance_W_K
    )
    walls = [boiling_wall + isobar.at(enthalpy).above_saturation for enthalpy in enthalpies]
    return CellState(float(pressure), 1, 0, enthalpies, [1.0] * cells, walls)


def _enthalpy_at(fluid: WideFluid, isobar: WideIsobar, above_saturation_K: float) -> float:
    """The nearest within the fits' range."""
    low, high = (
        fluid.range.min_liquid_enthalpy_J_kg,
        isobar.dew_enthalpy + fluid.range.max_excess_enthalpy_J_kg,
    )
    target = np.clip(above_saturation_K, isobar.at(low).above_saturation, isobar.at(high).above_saturation)
    return brentq(lambda enthalpy: isobar.at(enthalpy).above_saturation - target, low, high)
