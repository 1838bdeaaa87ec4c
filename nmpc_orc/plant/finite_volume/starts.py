"""States to start from: steady and engaged, or cold and full of liquid."""

import functools

import casadi as ca
import numpy as np
from scipy.optimize import brentq, least_squares

from nmpc_orc.plant.finite_volume.evaporator import equations, orifice_flow
from nmpc_orc.plant.finite_volume.properties import BUBBLE_BAND, WideFluid, WideIsobar
from nmpc_orc.plant.finite_volume.state import CellState
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.variables import Exhaust, Inputs
from nmpc_orc.support.compiled import BufferedCall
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
    inputs = inputs._replace(
        **{name: float(np.clip(getattr(inputs, name), *ends)) for name, ends in ranges.items()}
    )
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
    guess, balances = (
        _guess(plant, fluid, cells, inputs.pump_flow_kg_s, superheat_K),
        _balances(plant, fluid, cells),
    )
    start = np.array([guess.pressure_Pa, *guess.enthalpies_J_kg, *guess.walls_K, *inputs])
    scale = np.array([guess.pressure_Pa, *[guess.enthalpies_J_kg[-1]] * cells, *guess.walls_K, *inputs])
    free = [*range(1 + 2 * cells), 1 + 2 * cells + Inputs._fields.index(name)]
    duty = inputs.pump_flow_kg_s * guess.enthalpies_J_kg[-1]
    weights = 1 / np.array([*[duty] * (1 + 2 * cells), 100])

    def evaluate(relative: np.ndarray) -> dict[str, np.ndarray]:
        values = start.copy()
        values[free] = relative * scale[free]
        return balances(values=values, exhaust=exhaust, superheat=superheat_K)

    fit = least_squares(
        lambda relative: weights * evaluate(relative)["errors"],
        start[free] / scale[free],
        lambda relative: weights[:, None] * evaluate(relative)["slopes"].T[:, free] * scale[free],
        bounds=([1e-3, *[-1] * cells, *[0.1] * cells, 1e-3], np.inf),
        ftol=1e-14,
        xtol=1e-14,
        gtol=1e-14,
        max_nfev=300,
    )
    state = CellState.of(evaluate(fit.x)["state"].tolist())
    if np.abs(fit.fun).max() > 1e-9 or state.pressure_Pa > fluid.range.max_pressure_Pa:
        return None
    return state, fit.x[-1] * getattr(inputs, name)


@functools.lru_cache(maxsize=8)
def _balances(plant: Plant, fluid: WideFluid, cells: int) -> BufferedCall:
    """Of pressure, enthalpies, walls and inputs. The densities are at equilibrium."""
    values, d, superheat = ca.SX.sym("values", 4 + 2 * cells), ca.SX.sym("exhaust", 2), ca.SX.sym("superheat")
    pressure, *rest = ca.vertsplit(values)
    state = CellState(pressure, 1, 0, rest[:cells], [1.0] * cells, rest[cells:-3])
    given = Inputs(*rest[-3:]), Exhaust(*ca.vertsplit(d))
    state = state._replace(densities_kg_m3=equations(plant, fluid, state, *given).equilibrium_densities)
    result = equations(plant, fluid, state, *given)
    errors = ca.cse(ca.vertcat(*result.imbalances_W, result.outputs.superheat_K - superheat))
    results = [ca.densify(part) for part in (errors, ca.jacobian(errors, values), ca.vertcat(*state.flat()))]
    names = ["values", "exhaust", "superheat"], ["errors", "slopes", "state"]
    return BufferedCall(ca.Function("balances", [values, d, superheat], results, *names))


def _guess(plant: Plant, fluid: WideFluid, cells: int, flow: float, superheat_K: float) -> CellState:
    """The pressure that passes the flow, and a uniform heat flux."""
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
