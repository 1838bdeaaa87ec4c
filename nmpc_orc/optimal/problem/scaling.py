"""The optimisers' variables: states and inputs scaled to about 1, from the plant's own sizes."""

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import vector
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Values

TOLERANCES_PER_UNIT = 20
"""Of the slacks."""


def physical_state(model: Model, scaled: ca.SX) -> Values:
    return model.layout.State(*ca.vertsplit(scaled * ca.vertcat(*model.state_scale)))


def physical_inputs(model: Model, scaled: Expr) -> Values:
    """From 0 to 1 over each actuator's range."""
    ranges = enumerate(zip(*model.input_range, strict=True))
    return model.layout.Inputs(*(low + scaled[i] * (high - low) for i, (low, high) in ranges))


def scaled_inputs(model: Model, inputs: Values) -> np.ndarray:
    low, high = map(vector, model.input_range)
    return (inputs - low) / (high - low)


def scaled_state_range(model: Model) -> np.ndarray:
    """A box inside which the equations can be evaluated, as two rows."""
    return np.divide(model.ranges(model.layout.states), model.state_scale)


def violation_scale(model: Model, limit: PathLimit) -> Expr:
    """The excess that optimisers count as 1."""
    return TOLERANCES_PER_UNIT * limit.in_units(
        limit.tolerance, limit.level_of(model.plant, model.size(limit.signal.scale) / 2)
    )


def scaled_excess(model: Model, limit: PathLimit, at: Values, back_off: Expr, timed_W: Expr = None) -> Expr:
    """Positive where the outputs are nearer to a limit than the back-off, which counts as its tolerance does."""
    level = limit.level_of(model.plant, timed_W)
    excess = limit.excess(getattr(at, limit.signal.name), level) + limit.in_units(back_off, level)
    return excess / violation_scale(model, limit)
