"""The optimisers' variables: states and inputs scaled to about 1, from the plant's own sizes."""

import casadi as ca
import numpy as np

from nmpc_orc.plant.model import MIN_ZONE_LENGTH, Model
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.variables import Inputs, State


def physical_state(model: Model, scaled: ca.SX) -> State:
    return State(*ca.vertsplit(scaled * ca.vertcat(*model.state_scale)))


def physical_inputs(model: Model, scaled: Expr) -> Inputs:
    """From 0 to 1 over each actuator's range."""
    return Inputs(
        *(
            low + scaled[i] * (high - low)
            for i, (low, high) in enumerate(zip(*model.input_range, strict=True))
        )
    )


def scaled_inputs(model: Model, inputs: Inputs | np.ndarray) -> np.ndarray:
    low, high = model.input_bounds
    return (np.asarray(inputs) - low) / (high - low)


def scaled_state_range(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """A box inside which the equations can be evaluated."""
    fit, short = model.fluid.range, 2 * MIN_ZONE_LENGTH
    low = State(1.02 * fit.min_pressure_Pa, short, short, 1e-3 * fit.max_excess_enthalpy_J_kg, *[200.0] * 3)
    high = State(0.98 * fit.max_pressure_Pa, 0.97, 0.97, fit.max_excess_enthalpy_J_kg, *[1500.0] * 3)
    return np.divide(low, model.state_scale), np.divide(high, model.state_scale)
