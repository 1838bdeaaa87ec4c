"""The finite-volume plant in the form that the simulator needs."""

import functools

import casadi as ca
import numpy as np

from nmpc_orc.plant.dynamics import Dynamics
from nmpc_orc.plant.finite_volume.evaporator import Equations, equations
from nmpc_orc.plant.finite_volume.properties import WideFluid, WideIsobar, WideRange
from nmpc_orc.plant.finite_volume.protection import SWITCH, switch_margin
from nmpc_orc.plant.finite_volume.state import CellState, state_names
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.variables import Exhaust, Inputs
from nmpc_orc.support.trees import leaves, with_leaves

TOLERANCE = 1e-6


def finite_volume_dynamics(model: Model, fluid: WideFluid, cells: int, stops_at_switch: bool) -> Dynamics:
    """With `stops_at_switch`, a threshold of the protection ends the integration as the range's edge does."""
    function, causes = _with_margins(
        model.template.plant, with_leaves(fluid, [0] * len(leaves(fluid))), cells
    )
    parameters = np.array([stops_at_switch, *leaves((model.plant, fluid))], dtype=float)
    scale = np.array(state_scale(model.plant, fluid, cells).flat())
    return Dynamics(function, parameters, state_names(cells), scale, causes, TOLERANCE)


def state_scale(plant: Plant, fluid: WideFluid, cells: int) -> CellState:
    isobar = WideIsobar(fluid, plant.limits.min_pressure_Pa)
    per_cell = ([scale] * cells for scale in (isobar.latent_heat / 2, isobar.dew_density, 20.0))
    return CellState(plant.limits.min_pressure_Pa, 1.0, 1.0, *per_cell)


@functools.cache
def _with_margins(
    blank_plant: Plant, blank_fluid: WideFluid, cells: int
) -> tuple[ca.Function, tuple[str, ...]]:
    """The numbers are arguments, so that plants of the same shape share the compiled code."""
    parameters = ca.SX.sym("parameters", 1 + len(leaves((blank_plant, blank_fluid))))
    stops_at_switch, *numbers = ca.vertsplit(parameters)
    plant, fluid = with_leaves((blank_plant, blank_fluid), numbers)
    x, u, d = ca.SX.sym("state", len(state_names(cells))), ca.SX.sym("inputs", 3), ca.SX.sym("exhaust", 2)
    state = CellState.of(ca.vertsplit(x))
    result = equations(plant, fluid, state, Inputs(*ca.vertsplit(u)), Exhaust(*ca.vertsplit(d)))
    to_switch = switch_margin(plant, state.turbine_engaged, result.outputs, result.outlet_quality)
    margins = _range_margins(fluid.range, result) | {SWITCH: ca.if_else(stops_at_switch, to_switch, 1)}
    parts = (result.rates.flat(), result.outputs, margins.values())
    results = ca.cse([ca.densify(ca.vertcat(*part)) for part in parts])
    return ca.Function("finite_volume", [x, u, d, parameters], results), tuple(margins)


def _range_margins(fit: WideRange, result: Equations) -> dict[str, Expr]:
    pressure, temperatures = result.outputs.pressure_Pa, ca.vertcat(*result.temperatures_K)
    coldest, hottest = ca.mmin(temperatures), ca.mmax(temperatures)
    return {
        "pressure fell below the range of the property fits": pressure / fit.min_pressure_Pa - 1,
        "pressure rose above the range of the property fits": 1 - pressure / fit.max_pressure_Pa,
        "the fluid's temperature fell below the range of the property fits": coldest / fit.min_temperature_K
        - 1,
        "the fluid's temperature rose above the range of the property fits": 1
        - hottest / fit.max_temperature_K,
    }
