"""The steady state of greatest net power for a constant exhaust.

IPOPT solves this small nonlinear program in the scaled state x and the scaled inputs u:

    maximise    the net power
    subject to  the residuals of the plant's balances are zero
                the plant's own constraints hold, with a margin
                the evaporator has a two-phase zone, and the superheat is at most a given maximum
                x lies in the model's range, and 0 <= u <= 1
"""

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


@dataclasses.dataclass(frozen=True)
class SteadyTuning:
    """The constants of the search for the steady optimum. All values are empirical."""

    max_single_phase_length: float = 0.97
    """The share of the evaporator that the liquid and the vapour zone may fill. The model needs a two-phase zone."""
    condenser_margin_per_K: float = 0.005
    """The relative margin on the condenser's pressure that goes with each kelvin of margin on the outlet."""
    objective_scale: float = 10.0
    """The factor on the scaled net power. Raising it weighs the power more against IPOPT's barrier."""
    guessed_heat_shares: tuple[float, ...] = (0.7, 0.15)
    """The share of the exhaust's heat that each initial guess takes up. The next is tried only if a solve fails."""
    guessed_effectiveness: float = 0.5
    """The share of the heat of the exhaust which passes the valve that a guess takes to reach the fluid."""
    guess_iterations: int = 4
    """The fixed-point iterations between a guess's flow and its pressure."""


_TUNING = SteadyTuning()


def optimal_steady_state(
    model: Model, exhaust: Exhaust, margin_K: float = 0.0, surroundings: Surroundings = USUAL_SURROUNDINGS
) -> SteadyState | None:
    """Return the cached steady optimum, or None if no steady state keeps the constraints.

    `margin_K` is a back-off from both the minimum superheat and the maximum temperature.
    """
    exhaust = Exhaust(*map(float, exhaust))
    surroundings = Surroundings(*map(float, surroundings))
    key = (
        model.key,
        model.layout.disturbance_values(exhaust, surroundings),
        margin_K,
        source_digest("optimal", "numerics"),
    )
    found = cached(
        "steady", key, lambda: best_steady_state(model, exhaust, margin_K, surroundings=surroundings)
    )
    # The cached state may come from a model of another name, or from surroundings that this plant ignores.
    return found and dataclasses.replace(found, model=model, surroundings=surroundings)


def best_steady_state(
    model: Model,
    exhaust: Exhaust,
    margin_K: float = 0.0,
    max_superheat_K: float = np.inf,
    surroundings: Surroundings = USUAL_SURROUNDINGS,
) -> SteadyState | None:
    """Solve for the steady optimum without the cache, and optionally with an upper bound on superheat."""
    guesses = (_guess(model, exhaust, share) for share in _TUNING.guessed_heat_shares)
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
    """Solve from one guess. The first constraints are the balances, and the last is the superheat."""
    solver = _solver(model.template)
    layout = model.layout
    low, high = scaled_state_range(model)
    state_count, input_count = len(layout.states), len(layout.inputs)
    solution = solver(
        x0=guess,
        p=[*layout.disturbance_values(exhaust, surroundings), margin_K, *model.parameters],
        lbx=[*low, *[0] * input_count],
        ubx=[*high, *[1] * input_count],
        lbg=np.where(np.arange(solver.size1_in("lbg")) < state_count, 0, -np.inf),
        ubg=[*[0] * (solver.size1_in("ubg") - 1), max_superheat_K],
    )
    if not ipopt.succeeded(solver):
        return None
    x, u = np.split(solution["x"].full().ravel(), [state_count])
    state = layout.State(*(x * model.state_scale).tolist())
    best = layout.Inputs(*map(float, physical_inputs(model, u.clip(0, 1))))
    outputs = model.evaluate(state, best, exhaust, surroundings).outputs
    return SteadyState(model, exhaust, state, best, outputs, surroundings)


@functools.cache
def _solver(template: Model) -> ca.Function:
    """Build IPOPT's problem. Its parameters are the disturbances, the margin and the plant's parameters."""
    model, parameters = template.symbolic()
    layout = template.layout
    x = ca.SX.sym("x", len(layout.states))
    u = ca.SX.sym("u", len(layout.inputs))
    disturbances = ca.SX.sym("disturbances", len(layout.disturbances))
    margin_K = ca.SX.sym("margin")
    state = physical_state(model, x)
    back_offs = {
        SUPERHEAT: margin_K,
        TEMPERATURE: margin_K,
        CONDENSER_PRESSURE: _TUNING.condenser_margin_per_K * margin_K,
    }
    _, outputs, residuals_W = model.evaluate(state, physical_inputs(model, u), ca.vertsplit(disturbances))
    problem = {
        "x": ca.vertcat(x, u),
        "p": ca.vertcat(disturbances, margin_K, parameters),
        "f": -_TUNING.objective_scale * outputs.net_power_W / model.power_scale_W,
        "g": ca.vertcat(
            ca.vertcat(*residuals_W) / model.power_scale_W,
            *(
                scaled_excess(model, limit, outputs, back_offs.get(limit, 0))
                for limit in layout.path_limits
                if limit.level
            ),
            state.liquid_length + state.vapour_length - _TUNING.max_single_phase_length,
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
    """Return a scaled (x, u) whose flow takes up `share` of the exhaust's heat above the liquid's temperature.

    The pressure is that at which the machine passes this flow, in the middle of its range of speed.
    """
    plant = model.plant
    low, high = model.input_range
    middle = model.layout.Inputs(*model.input_bounds.mean(axis=0))
    evaporator, limits = plant.evaporator, plant.limits
    pressure = np.sqrt(limits.min_pressure_Pa * limits.max_pressure_Pa)
    excess = model.state_scale.excess_enthalpy_J_kg
    for _ in range(_TUNING.guess_iterations):
        isobar = Isobar(model.fluid, pressure)
        heat = exhaust.mass_flow_kg_s * evaporator.exhaust_heat_capacity_J_kg_K
        heat *= exhaust.temperature_K - isobar.mean_liquid_temperature
        flow = np.clip(share * heat / isobar.dew_enthalpy, low.pump_flow_kg_s, high.pump_flow_kg_s)
        pressure *= flow / plant.machine.flow(
            pressure, isobar.vapour_density(excess), middle.turbine_speed_rpm
        )
        pressure = np.clip(pressure, limits.min_pressure_Pa, limits.max_pressure_Pa)
    transferable = max(_TUNING.guessed_effectiveness * heat, 1e-9)
    valve = np.clip(flow * isobar.dew_enthalpy / transferable, low.bypass_valve, high.bypass_valve)
    inputs = middle._replace(pump_flow_kg_s=flow, bypass_valve=valve)
    state = balanced_state(model, pressure, excess, flow)
    return np.concatenate([np.divide(state, model.state_scale), scaled_inputs(model, inputs)])
