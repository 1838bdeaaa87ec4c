"""The steady state of greatest net power for a constant exhaust."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nmpc_orc.optimal import ipopt
from nmpc_orc.optimal.path_limits import PLANT_LIMITS, violation_scale
from nmpc_orc.optimal.scaling import physical_inputs, physical_state, scaled_inputs, scaled_state_range
from nmpc_orc.plant.fluid import Isobar
from nmpc_orc.plant.machines import nozzle_flow
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.variables import Exhaust, Inputs, Outputs, State
from nmpc_orc.support.cache import cached, source_digest


@dataclass(frozen=True)
class SteadyState:
    exhaust: Exhaust
    state: State
    inputs: Inputs
    outputs: Outputs

    @property
    def net_power_W(self) -> float:
        return self.outputs.turbine_power_W - self.outputs.pump_power_W


def optimal_steady_state(model: Model, exhaust: Exhaust, margin_K: float = 0.0) -> SteadyState | None:
    """None if no steady state keeps the limits, here with `margin_K` to spare on both temperatures."""
    exhaust = Exhaust(*map(float, exhaust))
    key = (model.parameters, exhaust, margin_K, source_digest("plant/*.py", "optimal/*.py"))
    return cached("steady", key, lambda: best_steady_state(model, exhaust, margin_K))


def best_steady_state(
    model: Model, exhaust: Exhaust, margin_K: float = 0.0, max_superheat_K: float = np.inf
) -> SteadyState | None:
    """Uncached, and optionally with a ceiling on superheat."""
    attempts = (_solve(model, exhaust, margin_K, max_superheat_K, share) for share in (0.7, 0.15))
    return next(filter(None, attempts), None)


def _solve(
    model: Model, exhaust: Exhaust, margin_K: float, max_superheat_K: float, share: float
) -> SteadyState | None:
    solver = _solver(model.template)
    low, high = scaled_state_range(model)
    limits = model.plant.limits
    margins = [-margin_K / violation_scale(limit, limits, 0) * (limit.unit == "K") for limit in PLANT_LIMITS]
    solution = solver(
        x0=_guess(model, exhaust, share),
        p=np.concatenate([exhaust, model.parameters]),
        lbx=[*low, 0, 0, 0],
        ubx=[*high, 1, 1, 1],
        lbg=[*[0] * 7, *[-np.inf] * 6],
        ubg=[*[0] * 7, *margins, 0.97, max_superheat_K],
    )
    if not ipopt.succeeded(solver):
        return None
    values = solution["x"].full().ravel()
    state = State(*(values[:7] * model.state_scale).tolist())
    inputs = Inputs(*map(float, physical_inputs(model, values[7:].clip(0, 1))))
    return SteadyState(exhaust, state, inputs, model.evaluate(state, inputs, exhaust).outputs)


@functools.cache
def _solver(template: Model) -> ca.Function:
    model, parameters = template.symbolic()
    x, u, d = ca.SX.sym("x", 7), ca.SX.sym("u", 3), ca.SX.sym("exhaust", 2)
    state, limits = physical_state(model, x), model.plant.limits
    _, outputs, imbalances = model.evaluate(state, physical_inputs(model, u), Exhaust(*ca.vertsplit(d)))
    problem = {
        "x": ca.vertcat(x, u),
        "p": ca.vertcat(d, parameters),
        "f": (outputs.pump_power_W - outputs.turbine_power_W) / model.power_scale_W * 10,
        "g": ca.vertcat(
            ca.vertcat(*imbalances) / model.power_scale_W,
            *(limit.excess(outputs, limits, 0) / violation_scale(limit, limits, 0) for limit in PLANT_LIMITS),
            state.liquid_length + state.vapour_length,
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
    inputs = Inputs(flow, (low.turbine_speed_rpm + high.turbine_speed_rpm) / 2, valve)
    state = _balanced_state(model, pressure, excess, flow)
    return np.concatenate([np.divide(state, model.state_scale), scaled_inputs(model, inputs)])


def _balanced_state(model: Model, pressure: float, excess: float, flow: float) -> State:
    """Plausible zone lengths, and walls just hot enough to heat the flow."""
    evaporator, isobar = model.plant.evaporator, Isobar(model.fluid, pressure)
    boiling = isobar.saturation_temperature
    duties = flow * np.array([isobar.bubble_enthalpy, isobar.dew_enthalpy - isobar.bubble_enthalpy, excess])
    lengths = 0.8 * duties / duties.sum() + np.array([0.16, 0.0, 0.04])
    sides = (
        evaporator.liquid_conductance_W_K,
        evaporator.two_phase_conductance_W_K,
        evaporator.vapour_conductance_W_K,
    )
    fluid = (isobar.mean_liquid_temperature, boiling, boiling + isobar.superheat(excess / 2))
    return State(pressure, lengths[0], lengths[2], excess, *(fluid + duties / (lengths * sides)))


def state_for_outlet(
    model: Model, pressure_Pa: float, outlet_temperature_K: float, exhaust: Exhaust
) -> State:
    """A state with about this outlet, and the inside of a steady state that has it. A start for estimators."""
    fit = model.fluid.range
    isobar = Isobar(model.fluid, min(max(pressure_Pa, fit.min_pressure_Pa), fit.max_pressure_Pa))
    superheat, excess = (
        max(outlet_temperature_K - isobar.saturation_temperature, 1.0),
        fit.max_excess_enthalpy_J_kg / 4,
    )
    for _ in range(4):
        excess = min(excess * superheat / isobar.superheat(excess), fit.max_excess_enthalpy_J_kg)
    flow = nozzle_flow(model.plant.turbine, isobar.pressure, isobar.vapour_density(excess))
    rough = _balanced_state(model, isobar.pressure, excess, flow)
    inputs = Inputs(flow, model.plant.turbine.design_speed_rpm, 1.0)

    def state(unknown: np.ndarray) -> State:
        return State(isobar.pressure, unknown[0], unknown[1], excess, *unknown[2:5])

    def imbalances(unknown: np.ndarray) -> list[float]:
        # The exhaust's flow is left free, since the plant is rarely steady under the present one.
        return model.evaluate(
            state(unknown), inputs, exhaust._replace(mass_flow_kg_s=unknown[5])
        ).imbalances_W

    from scipy.optimize import least_squares

    start = np.array([*rough[1:3], *rough[4:], max(exhaust.mass_flow_kg_s, 1e-2)])
    bounds = [0.02, 0.005, 200, 200, 200, 1e-3], [0.9, 0.6, 1500, 1500, 1500, np.inf]
    return state(least_squares(imbalances, start.clip(*bounds), bounds=bounds, x_scale=start, max_nfev=20).x)
