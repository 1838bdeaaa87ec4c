"""Initial states of the finite-volume plant: steady with the turbine engaged, or cold and full of liquid."""

import dataclasses
import typing

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import BufferedCall, linked_once
from nmpc_orc.plant.components.evaporator_parameters import AMBIENT_KEY
from nmpc_orc.plant.fluids.wide import BUBBLE_BAND, WideFluid, WideIsobar
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.signals import Exhaust, Values, by_name, names_of
from nmpc_orc.plant.simulators.finite_volume.evaporator import (
    DENSITY,
    ENTHALPY,
    RELAXATION_S,
    WALL,
    CellEvaporator,
)
from nmpc_orc.plant.simulators.finite_volume.protection import ProtectedMachine
from nmpc_orc.plant.simulators.finite_volume.tuning import TRIM
from nmpc_orc.support.errors import ComputationError, InputError

_PUMP = "pump_flow_kg_s"
_VALVE = "bypass_valve"


def cold_state(model: Model) -> tuple[Values, Values]:
    """Return the state at ambient temperature with the turbine disengaged, and the inputs with the pump at rest."""
    from scipy.optimize import brentq

    plant, fluid = model.plant, model.fluid
    ambient = plant.evaporator.ambient_temperature_K
    fit = fluid.range

    def spare_subcooling(pressure: float) -> float:
        """Return by how many kelvin the ambient is colder than the warmest pure liquid at this pressure."""
        isobar = WideIsobar(fluid, pressure)
        warmest_liquid = isobar.at(isobar.bubble_enthalpy - BUBBLE_BAND * isobar.latent_heat)
        return isobar.saturation_temperature + warmest_liquid.above_saturation - ambient

    if ambient <= fit.min_temperature_K or spare_subcooling(fit.max_pressure_Pa) <= 0:
        raise InputError(
            f"Plant '{plant.name}': {plant.fluid} is no liquid at {ambient:g} K, so it cannot start cold. Change "
            f"the scenario's surroundings.ambient_temperature_K, or else the plant's {AMBIENT_KEY}."
        )
    pressure = plant.condenser.pressure_Pa
    if spare_subcooling(pressure) < 0:  # A volatile fluid stays liquid only under its own vapour pressure.
        pressure = brentq(spare_subcooling, pressure, fit.max_pressure_Pa)
    isobar = WideIsobar(fluid, pressure)
    enthalpy = _enthalpy_at(fluid, isobar, ambient - isobar.saturation_temperature)
    state = model.state_with(
        pressure_Pa=pressure, **_cells(model, ENTHALPY, enthalpy), **_cells(model, WALL, ambient)
    )
    low, high = model.input_range
    inputs = low._replace(pump_flow_kg_s=0.0, bypass_valve=high.bypass_valve)
    return _relaxed(model, state, inputs, Exhaust(0.0, ambient)), inputs


def steady_state(model: Model, like: SteadyState) -> tuple[Values, Values]:
    """Return the steady state that has the superheat of the given one, and its inputs.

    The pump is trimmed to reach it, or the valve if the pump is saturated. If that input would have to leave its
    range, it stays at the end of the range, and the other one is trimmed.
    """
    superheat_K, exhaust = like.outputs.superheat_K, like.exhaust
    if not superheat_K > 0:
        raise ValueError(f"An engaged turbine needs superheat above 0 K, not {superheat_K:g}.")
    inputs = model.layout.Inputs(*np.clip(like.inputs, *model.input_bounds).tolist())
    ranges = dict(zip(inputs._fields, model.input_bounds.T, strict=True))
    saturated = np.isclose(inputs.pump_flow_kg_s, ranges[_PUMP], rtol=TRIM.saturation_tolerance).any()
    for name in (_VALVE, _PUMP) if saturated else (_PUMP, _VALVE):
        if (solution := _trim(model, dataclasses.replace(like, inputs=inputs), name)) is None:
            continue
        state, value = solution
        inputs = inputs._replace(**{name: float(np.clip(value, *ranges[name]))})
        if np.isclose(getattr(inputs, name), value, rtol=TRIM.range_tolerance, atol=0):
            return state, inputs
    raise ComputationError(
        f"Plant '{model.plant.name}' has no finite-volume steady state with {superheat_K:.3g} K of superheat at "
        f"{exhaust.mass_flow_kg_s:.3g} kg/s and {exhaust.temperature_K:.0f} K of exhaust. Start it cold."
    )


def _trim(model: Model, like: SteadyState, name: str) -> tuple[Values, float] | None:
    """Solve for the steady state and the value of the named input, ignoring its range. Return None on failure."""
    from scipy.optimize import least_squares

    guess = _guess(model, like)._asdict() | like.inputs._asdict()
    template = model.template
    equations = BufferedCall(linked_once("balances", template.key, lambda: _steady_equations(template)))
    outlet_J_kg = guess[_evaporator(model).per_cell(ENTHALPY)[-1]]
    fixed = {*_cells(model, DENSITY, 0), *names_of(ProtectedMachine.states), *like.inputs._fields} - {name}
    start = np.array(list(guess.values()))
    free = np.array([signal not in fixed for signal in guess])
    # Each unknown is scaled by its first guess, and each enthalpy by the outlet's.
    scale = np.abs(list((guess | _cells(model, ENTHALPY, outlet_J_kg)).values()))[free].clip(TRIM.min_scale)
    lowest = dict.fromkeys(("pressure_Pa", name), TRIM.min_relative_value)
    lowest |= _cells(model, ENTHALPY, TRIM.min_relative_enthalpy) | _cells(
        model, WALL, TRIM.min_relative_wall
    )
    enthalpy_flow_W = like.inputs.pump_flow_kg_s * outlet_J_kg
    weights = np.append(np.full(free.sum() - 1, 1 / enthalpy_flow_W), 1 / TRIM.superheat_scale_K)

    def evaluate(relative: np.ndarray) -> dict[str, np.ndarray]:
        values = start.copy()
        values[free] = relative * scale
        return equations(
            values=values,
            disturbances=like.disturbances,
            superheat=like.outputs.superheat_K,
            parameters=model.parameters,
        )

    fit = least_squares(
        lambda relative: weights * evaluate(relative)["residuals"],
        start[free] / scale,
        lambda relative: weights[:, None] * evaluate(relative)["jacobian"].T[:, free] * scale,
        bounds=(np.array(by_name(guess, lowest, -np.inf))[free], np.inf),
        **dict.fromkeys(("ftol", "xtol", "gtol"), TRIM.solver_tolerance),
        max_nfev=TRIM.max_evaluations,
    )
    state = model.layout.State(*evaluate(fit.x)["state"].tolist())
    if np.abs(fit.fun).max() > TRIM.max_residual or state.pressure_Pa > model.fluid.range.max_pressure_Pa:
        return None
    return state, fit.x[-1] * scale[-1]


def _steady_equations(template: Model) -> ca.Function:
    """Make the function of the steady-state residuals and the superheat's error, and of their Jacobian.

    Its `values` are the states and then the inputs. It sets the densities to equilibrium, whatever is given for them.
    """
    model, parameters = template.symbolic()
    layout = template.layout
    x = ca.SX.sym("x", len(layout.states))
    u = ca.SX.sym("u", len(layout.inputs))
    d = ca.SX.sym("d", len(layout.disturbances))
    superheat = ca.SX.sym("superheat")
    values = ca.vertcat(x, u)
    state = _relaxed(model, layout.State(*ca.vertsplit(x)), ca.vertsplit(u), ca.vertsplit(d))
    _, outputs, residuals_W = model.evaluate(state, ca.vertsplit(u), ca.vertsplit(d))
    residuals = ca.cse(ca.vertcat(*residuals_W, outputs.superheat_K - superheat))
    results = [ca.densify(part) for part in (residuals, ca.jacobian(residuals, values), ca.vertcat(*state))]
    labels = ["values", "disturbances", "superheat", "parameters"], ["residuals", "jacobian", "state"]
    return ca.Function("balances", [values, d, superheat, parameters], results, *labels)


def _relaxed(model: Model, state: Values, inputs: Values, disturbances: Values) -> Values:
    """Return the state with each density at its equilibrium.

    A density's rate is (equilibrium - density) / RELAXATION_S, so its rate at a density of 1 gives the equilibrium.
    """
    densities = _cells(model, DENSITY, 1.0)
    rates = model.evaluate(state._replace(**densities), inputs, disturbances).rates
    return state._replace(**{name: 1 + RELAXATION_S * getattr(rates, name) for name in densities})


def _guess(model: Model, like: SteadyState) -> Values:
    """Guess the steady state, with a uniform heat flux and the pressure at which the machine passes the pump's flow.

    The states of other components are those of the given steady state.
    """
    plant, fluid = model.plant, model.fluid
    flow = like.inputs.pump_flow_kg_s
    pressure = plant.limits.min_pressure_Pa
    for _ in range(TRIM.pressure_iterations):
        isobar = WideIsobar(fluid, pressure)
        outlet = isobar.at(_enthalpy_at(fluid, isobar, like.outputs.superheat_K))
        pressure *= flow / plant.machine.flow(pressure, outlet.density, like.inputs.turbine_speed_rpm)
        pressure = np.clip(pressure, plant.limits.min_pressure_Pa, fluid.range.max_pressure_Pa)
    enthalpies = np.linspace(0, outlet.enthalpy, _evaporator(model).cells + 1)[1:].tolist()
    boiling_wall = (
        isobar.saturation_temperature + flow * outlet.enthalpy / plant.evaporator.two_phase_conductance_W_K
    )
    walls = [boiling_wall + isobar.at(enthalpy).above_saturation for enthalpy in enthalpies]
    known = {
        name: value for name, value in like.state._asdict().items() if name in model.layout.State._fields
    }
    known |= _cells(model, ENTHALPY, enthalpies) | _cells(model, WALL, walls)
    return model.state_with(**known | {"pressure_Pa": float(pressure), "turbine_engaged": 1.0})


def _evaporator(model: Model) -> CellEvaporator:
    return typing.cast(CellEvaporator, model.plant.evaporator)


def _cells(model: Model, quantity: str, values: float | list[float]) -> dict[str, float]:
    """Return a quantity's values by the names of the cells' states. A single value serves all cells."""
    columns = _evaporator(model).per_cell(quantity)
    return dict(zip(columns, np.broadcast_to(values, len(columns)).tolist(), strict=True))


def _enthalpy_at(fluid: WideFluid, isobar: WideIsobar, above_saturation_K: float) -> float:
    """Return the enthalpy at a temperature relative to saturation, or the nearest one within the fits' range."""
    from scipy.optimize import brentq

    low = fluid.range.min_liquid_enthalpy_J_kg
    high = isobar.dew_enthalpy + fluid.range.max_excess_enthalpy_J_kg
    target = np.clip(above_saturation_K, isobar.at(low).above_saturation, isobar.at(high).above_saturation)
    return brentq(lambda enthalpy: isobar.at(enthalpy).above_saturation - target, low, high)
