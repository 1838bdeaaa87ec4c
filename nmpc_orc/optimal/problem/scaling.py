"""The scaling of the optimisers' variables, which makes each of them about 1 in size.

A state is divided by its typical size in the plant. An input runs from 0 to 1 over its actuator's range. The excess
over a constraint, and so its slack, counts in a fixed multiple of that constraint's tolerance.
"""

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import vector
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Values

TOLERANCES_PER_UNIT = 20
"""A slack of 1 is this many tolerances. For superheat, that is 10 K."""


def physical_state(model: Model, scaled: ca.SX) -> Values:
    return model.layout.State(*ca.vertsplit(scaled * ca.vertcat(*model.state_scale)))


def physical_inputs(model: Model, scaled: Expr) -> Values:
    ranges = enumerate(zip(*model.input_range, strict=True))
    return model.layout.Inputs(*(low + scaled[i] * (high - low) for i, (low, high) in ranges))


def scaled_inputs(model: Model, inputs: Values) -> np.ndarray:
    low, high = map(vector, model.input_range)
    return (inputs - low) / (high - low)


def scaled_state_range(model: Model) -> np.ndarray:
    """Return the lower and the upper bounds, as two rows, inside which the equations can be evaluated."""
    return np.divide(model.ranges(model.layout.states), model.state_scale)


def violation_scale(model: Model, limit: PathLimit) -> Expr:
    """Return the excess that optimisers count as 1. A timed limit's level is taken as half of its signal's scale."""
    level = limit.level_of(model.plant, model.size(limit.signal.scale) / 2)
    return TOLERANCES_PER_UNIT * limit.in_units(limit.tolerance, level)


def scaled_excess(
    model: Model, limit: PathLimit, outputs: Values, back_off: Expr, timed_W: Expr = None
) -> Expr:
    """Return the scaled excess over a constraint that is tightened by a back-off. It is positive where violated.

    The back-off has the unit of the constraint's tolerance. `timed_W` is the level, if this is a timed limit.
    """
    level = limit.level_of(model.plant, timed_W)
    excess = limit.excess(getattr(outputs, limit.signal.name), level) + limit.in_units(back_off, level)
    return excess / violation_scale(model, limit)
