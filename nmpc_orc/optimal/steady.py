"""The steady state of greatest net power for a constant exhaust."""

import dataclasses
import functools

import casadi as ca
import numpy as np

from nmpc_orc.numerics import ipopt
from nmpc_orc.optimal.problem.scaling import (
    physical_inputs,
    physical_state,
    scaled_excess,
    scaled_inputs,
    scaled_state_range,
)
from nmpc_orc.optimal.rough_states import balanced_state
from nmpc_orc.plant.components.cooling import CONDENSER_PRESSURE
from nmpc_orc.plant.components.evaporator import SUPERHEAT, TEMPERATURE
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.signals import USUAL_SURROUNDINGS, Exhaust, Surroundings
from nmpc_orc.support.cache import cached
from nmpc_orc.support.digests import source_digest

_LONGEST_SINGLE_PHASE_ZONES = 0.97
_CONDENSER_MARGIN_PER_K = 0.005  # of its pressure, for each kelvin of margin on the outlet


def optimal_steady_state(
    model: Model, exhaust: Exhaust, margin_K: float = 0.0, surroundings: Surroundings = USUAL_SURROUNDINGS
) -> SteadyState | None:
    """None if no steady state keeps the limits, here with `margin_K` to spare on both temperatures."""
    exhaust, surroundings = Exhaust(*map(float, exhaust)), Surroundings(*map(float, surroundings))
    key = (
        model.key,
        model.layout.felt(exhaust, surroundings),
        margin_K,
        source_digest("optimal", "numerics"),
    )
    found = cached(
        "steady", key, lambda: best_steady_state(model, exhaust, margin_K, surroundings=surroundings)
    )
    return found and dataclasses.replace(
        found, model=model, surroundings=surroundings
    )  # which the key leaves out


def best_steady_state(
    model: Model,
    exhaust: Exhaust,
    margin_K: float = 0.0,
    max_superheat_K: float = np.inf,
    surroundings: Surroundings = USUAL_SURROUNDINGS,
) -> SteadyState | None:
    """Uncached, and optionally with a ceiling on superheat."""
    guesses = (_guess(model, exhaust, share) for share in (0.7, 0.15))
    attempts = (_solve(model, exhaust, surroundings, margin_K, max_superheat_K, guess) for guess in guesses)
    return next(filter(None, attempts), None)


def _solve(
    model: Model,
    exhaust: Exhaust,
    surroundings: Surroundings,
    margin_K: float,
    max_superheat_K: float,
    guess: np.ndarray,
) -> SteadyState | None:
    solver, layout = _solver(model.template), model.layout
    (low, high), states, inputs = scaled_state_range(model), len(layout.states), len(layout.inputs)
    solution = solver(
        x0=guess,
        p=[*layout.felt(exhaust, surroundings), margin_K, *model.parameters],
        lbx=[*low, *[0] * inputs],
        ubx=[*high, *[1] * inputs],
        lbg=np.where(np.arange(solver.size1_in("lbg")) < states, 0, -np.inf),
        ubg=[*[0] * (solver.size1_in("ubg") - 1), max_superheat_K],
    )
    if not ipopt.succeeded(solver):
        return None
    x, u = np.split(solution["x"].full().ravel(), [states])
    state = layout.State(*(x * model.state_scale).tolist())
    best = layout.Inputs(*map(float, physical_inputs(model, u.clip(0, 1))))
    outputs = model.evaluate(state, best, exhaust, surroundings).outputs
    return SteadyState(model, exhaust, state, best, outputs, surroundings)


@functools.cache
def _solver(template: Model) -> ca.Function:
    (model, parameters), layout = template.symbolic(), template.layout
    x, u = ca.SX.sym("x", len(layout.states)), ca.SX.sym("u", len(layout.inputs))
    d, margin_K = ca.SX.sym("exhaust", len(layout.disturbances)), ca.SX.sym("margin")
    state = physical_state(model, x)
    back_offs = {
        SUPERHEAT: margin_K,
        TEMPERATURE: margin_K,
        CONDENSER_PRESSURE: _CONDENSER_MARGIN_PER_K * margin_K,
    }
    _, outputs, imbalances = model.evaluate(state, physical_inputs(model, u), ca.vertsplit(d))
    problem = {
        "x": ca.vertcat(x, u),
        "p": ca.vertcat(d, margin_K, parameters),
        "f": -10 * outputs.net_power_W / model.power_scale_W,
        "g": ca.vertcat(
            ca.vertcat(*imbalances) / model.power_scale_W,
            *(
                scaled_excess(model, one, outputs, back_offs.get(one, 0))
                for one in layout.path_limits
                if one.level
            ),
            state.liquid_length + state.vapour_length - _LONGEST_SINGLE_PHASE_ZONES,
            outputs.superheat_K,
        ),
    }
    options = {
        "ipopt.max_iter": 120,
        "ipopt.tol": 1e-9,
        "ipopt.mu_init": 1e-2,
        "ipopt.bound_relax_factor": 0.0,
    }
    return ca.nlpsol("steady", "ipopt", problem, ipopt.QUIET | options)


def _guess(model: Model, exhaust: Exhaust, share: float) -> np.ndarray:
    """A state with balanced zones whose flow takes up `share` of the exhaust's heat above the boiling point."""
    plant, (low, high) = model.plant, model.input_range
    evaporator, limits = plant.evaporator, plant.limits
    pressure = np.sqrt(limits.min_pressure_Pa * limits.max_pressure_Pa)
    excess = model.state_scale.excess_enthalpy_J_kg
    for _ in range(4):
        isobar = Isobar(model.fluid, pressure)
        heat = exhaust.mass_flow_kg_s * evaporator.exhaust_heat_capacity_J_kg_K
        heat *= exhaust.temperature_K - isobar.mean_liquid_temperature
        flow = np.clip(share * heat / isobar.dew_enthalpy, low.pump_flow_kg_s, high.pump_flow_kg_s)
        pressure = flow / plant.turbine.nozzle_area_m2 * np.sqrt(pressure / isobar.vapour_density(excess))
        pressure = np.clip(pressure, limits.min_pressure_Pa, limits.max_pressure_Pa)
    valve = np.clip(flow * isobar.dew_enthalpy / max(0.5 * heat, 1e-9), low.bypass_valve, high.bypass_valve)
    inputs = model.layout.Inputs(*model.input_bounds.mean(axis=0))._replace(
        pump_flow_kg_s=flow, bypass_valve=valve
    )
    state = balanced_state(model, pressure, excess, flow)
    return np.concatenate([np.divide(state, model.state_scale), scaled_inputs(model, inputs)])
