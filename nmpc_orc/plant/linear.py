"""The plant's linear model at a steady state."""

import casadi as ca
import numpy as np

from nmpc_orc.plant.model import SteadyState


def state_space(point: SteadyState) -> list[np.ndarray]:
    """Return the matrices A, B, C and D in the signals' own units. In B and D, the disturbances follow the inputs."""
    given = point.state, point.inputs, point.disturbances
    x, u, d = (ca.SX.sym("each", len(values)) for values in given)
    rates, outputs, _ = point.model.evaluate(ca.vertsplit(x), ca.vertsplit(u), ca.vertsplit(d))
    jacobians = [
        ca.jacobian(ca.vertcat(*results), arguments)
        for results in (rates, outputs)
        for arguments in (x, ca.vertcat(u, d))
    ]
    return [matrix.full() for matrix in ca.Function("state_space", [x, u, d], jacobians)(*given)]
