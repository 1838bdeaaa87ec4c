"""What the simulator needs of an evaporator model, and the moving-boundary model in that form."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nmpc_orc.plant.model import Model
from nmpc_orc.plant.variables import Exhaust, Inputs, State


@dataclass(frozen=True)
class Dynamics:
    function: ca.Function
    """SX: (state, inputs, exhaust, parameters) -> (rates, `Outputs`, margins to the model's range)."""
    parameters: np.ndarray
    state_names: tuple[str, ...]
    state_scale: np.ndarray
    trip_causes: tuple[str, ...]
    """What has happened when each margin, whose scale is about 1, reaches 0."""
    tolerance: float = 1e-8
    """Of the integrator, relative to `state_scale`."""


def moving_boundary_dynamics(model: Model) -> Dynamics:
    function, causes = _with_margins(model.template)
    return Dynamics(function, model.parameters, State._fields, np.array(model.state_scale), causes)


@functools.cache
def _with_margins(template: Model) -> tuple[ca.Function, tuple[str, ...]]:
    model, parameters = template.symbolic()
    x, u, d = ca.SX.sym("state", 7), ca.SX.sym("inputs", 3), ca.SX.sym("exhaust", 2)
    state = State(*ca.vertsplit(x))
    rates, outputs, _ = model.evaluate(state, Inputs(*ca.vertsplit(u)), Exhaust(*ca.vertsplit(d)))
    margins = model.range_margins(state, outputs)
    results = [ca.vertcat(*part) for part in (rates, outputs, margins.values())]
    return ca.Function("moving_boundary", [x, u, d, parameters], results), tuple(margins)
