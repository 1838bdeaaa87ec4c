"""The finite-volume plant's initial-value problem, in the form in which `numerics.rosenbrock` integrates it.

The time t counts from the moment of a command. Each input is a first-order lag, and between two rows of the trajectory
the disturbances d are linear in time and the power limit is constant:

    u = command + (start - command) exp(-t / lag)

    dx/dt = f(x, u, d)            the states
    dI/dt = flows(x, u, d)        the totals, such as the net energy
"""

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import linked_once
from nmpc_orc.numerics.rosenbrock import rosenbrock_step
from nmpc_orc.plant.model import Model, assembled, total_rates
from nmpc_orc.plant.simulators.integrator import ActuatorMotion


def plant_step(template: Model) -> ca.Function:
    """Return the compiled step. Its inputs are the `interval_inputs`, and its parameters are the `constants`."""
    return linked_once("step", template.key, lambda: rosenbrock_step(_system(template)))


def interval_inputs(times_s: np.ndarray, disturbances: np.ndarray, limits_W: np.ndarray) -> np.ndarray:
    """Return a row for each interval between the times: both its times, the disturbances at both, and its limit."""
    times_s = times_s[:, None]
    return np.concatenate(
        [times_s[:-1], times_s[1:], disturbances[:-1], disturbances[1:], limits_W[:, None]], axis=1
    )


def constants(model: Model, motion: ActuatorMotion) -> np.ndarray:
    """Return the values that hold for as long as a command does."""
    return np.concatenate([*motion, model.parameters])


def _system(template: Model) -> ca.Function:
    """Return the function from (time, states and totals, inputs, constants) to the rates and the event functions."""
    layout = template.layout
    time_s, first_s, last_s, limit_W = (ca.SX.sym(name) for name in ("time", "first", "last", "limit"))
    x = ca.SX.sym("x", len(layout.states))
    totals = ca.SX.sym("totals", len(layout.Totals._fields))
    at_first, at_last = (ca.SX.sym(name, len(layout.disturbances)) for name in ("at_first", "at_last"))
    command, start, lag_s = (ca.SX.sym(name, len(layout.inputs)) for name in ActuatorMotion._fields)
    parameters = ca.SX.sym("parameters", template.parameters.size)

    has_lag = lag_s > 0
    inputs = command + has_lag * (start - command) * ca.exp(-time_s / ca.if_else(has_lag, lag_s, 1))
    disturbances = at_first + (at_last - at_first) * ((time_s - first_s) / (last_s - first_s))
    # The floor keeps rounding from making a flow negative as it falls to zero.
    rates, outputs, events, _ = assembled(template)[0](x, inputs, ca.fmax(disturbances, 0), parameters)
    arguments = [
        time_s,
        ca.vertcat(x, totals),
        ca.vertcat(first_s, last_s, at_first, at_last, limit_W),
        ca.vertcat(command, start, lag_s, parameters),
    ]
    return ca.Function(
        "system", arguments, [ca.vertcat(rates, total_rates(layout, inputs, outputs, limit_W)), events]
    )
