"""The plant's initial-value problem in the form in which CVODES (variable-order BDF) integrates it.

The moving-boundary simulator uses this. The finite-volume one has many more states, and a method of its own.

One call covers several steps of different lengths. So the independent variable is not time but tau, which rises by 1
in each step. Within a step, the time t and the disturbances d are linear in tau, and each input is a first-order lag:

    u = command + (start - command) exp(-t / lag)

    dx/dtau = dt/dtau  g f(x, u, d)        the states, divided by their scales
    dI/dtau = dt/dtau  g flows(x, u, d)    the totals, such as the net energy
    dT/dtau = dt/dtau  (1 - g)             the time spent frozen
    dc/dtau = dt/dtau                      a clock

CasADi's interface to CVODES has no event detection. Instead, the factor g falls from 1 to 0 as the smallest event
function falls just below zero. That freezes the plant before its equations become singular, and T dates the event.
"""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import compiled, linked_once
from nmpc_orc.plant.model import Model, assembled, total_rates


@dataclass(frozen=True)
class IntegratorTuning:
    """The settings of the integration. Tolerances are relative to the states' scales."""

    tolerance: float = 1e-7
    """The default tolerance. With a larger one, states can be off by 1e-4 after a move of the pump."""
    fine_tolerance: float = 1e-8
    """The tolerance where the trajectory itself is the result, and not only a score."""
    max_internal_steps: int = 5000
    """The number of its own steps after which CVODES gives up on reaching the next output time."""
    max_order: int = 4
    """The highest order of the BDF method."""
    newton_tolerance: float = 1 / 3
    """CVODES's nonlinear convergence coefficient. With `max_order`, it saves a tenth of the work at the same error."""
    freeze_band: float = 5e-4
    """How far below zero an event function is when the plant has frozen. A narrower band is stiffer."""
    event_frozen_s: float = 1e-7
    """The frozen time above which an event counts as having happened. Anything less is taken to be rounding."""
    total_scale: float = 1e10
    """The divisor of the totals, which makes them too small to affect the step size.

    They are integrated as states. As quadratures they would take a quarter longer, because CasADi reads the system's
    clock around each call.
    """
    rounding: float = 1e9
    """Values that must be identical, or have no derivative, are rounded to multiples of the inverse of this."""


TUNING = IntegratorTuning()

# These finite values stand for an actuator without a lag, and for the absence of a power limit.
_NO_LAG_S = 1e-9
_NO_LIMIT_W = 1e12


@functools.cache
def plant_integrator(template: Model, tolerance: float, steps: int) -> ca.Function:
    """Make the integrator over a number of steps. `argument_converter` makes its arguments."""
    equations, functions = linked_once("dae", template.key, lambda: _equations(template))
    symbols = dict(zip(equations.name_in(), equations.mx_in(), strict=True))
    # CVODES bounds the root mean square of all errors, which the totals would dilute.
    state_fraction = len(template.layout.states) / symbols["x"].numel()
    return cvodes(symbols | equations.call(symbols), functions, tolerance * state_fraction**0.5, steps)


def _equations(template: Model) -> tuple[ca.Function, dict[str, ca.Function]]:
    """Return the equations above, and compiled versions of the functions that CVODES would derive from them."""
    plant, _ = assembled(template)
    layout = template.layout
    tau = ca.SX.sym("tau")
    limit_W = ca.SX.sym("limit")
    x, scale = (ca.SX.sym(name, len(layout.states)) for name in ("x", "scale"))
    # The first entry of these lines is the time, and the others are the disturbances.
    offsets, gradients = (ca.SX.sym(name, 1 + len(layout.disturbances)) for name in ("offsets", "gradients"))
    command, gap, lag = (ca.SX.sym(name, len(layout.inputs)) for name in ("command", "gap", "lag"))
    parameters = ca.SX.sym("parameters", template.parameters.size)

    lines = offsets + gradients * tau
    inputs = command + gap * ca.exp(-ca.fmax(lines[0], 0) / lag)
    rates, outputs, events, _ = plant(x * scale, inputs, ca.fmax(lines[1:], 0), parameters)
    running = ca.fmin(1, ca.fmax(0, 1 + ca.mmin(events) / TUNING.freeze_band))  # This is the factor g.
    # Rounding removes the derivative, through which Newton's method could produce frozen time without an event.
    frozen = ca.floor(TUNING.rounding * (1 - running)) / TUNING.rounding
    integrands = ca.vertcat(running * total_rates(layout, inputs, outputs, limit_W), frozen)
    dae = {
        "t": tau,
        "x": ca.vertcat(x, ca.SX.sym("integrals", integrands.numel()), ca.SX.sym("clock")),
        "u": ca.vertcat(offsets, gradients, limit_W),
        "p": ca.vertcat(command, gap, lag, scale, parameters),
        # The clock lets CVODES notice a step of another length even while the plant is at rest.
        "ode": gradients[0] * ca.vertcat(running * rates / scale, integrands / TUNING.total_scale, 1),
    }
    uncompiled = ca.integrator("plain", "cvodes", dae, 0, 1)
    functions = {name: compiled(uncompiled.get_function(name)) for name in ("daeF", "jacF")}
    return ca.Function("dae", dae, ["t", "x", "u", "p"], ["ode"]), functions


@functools.cache
def argument_converter(template: Model, length: int, steps: int) -> ca.Function:
    """Make the function from the arguments of `Integrator.advance` to those of a `plant_integrator`.

    `length` is the size of that integrator's state. NumPy would be slower at this conversion.
    """
    layout, size = template.layout, len(template.layout.states)
    shapes = {
        "state": (size, 1),
        "motion": (len(layout.inputs), 3),  # The columns are the command, the start and the lag.
        "times_s": (steps + 1, 1),
        "disturbances": (len(layout.disturbances), steps + 1),
        "limits_W": (steps, 1),
        "scale": (size, 1),
        "parameters": (template.parameters.size, 1),
    }
    given = [ca.MX.sym(name, *shape) for name, shape in shapes.items()]
    state, motion, times_s, disturbances, limits_W, scale, parameters = given
    command, start, lag_s = ca.horzsplit(motion)
    # The clock starts at 1, because starting at 0 would make CVODES's first step tiny.
    initial = ca.vertcat(state / scale, ca.DM.zeros(length - size - 1), 1)
    lines = _lines(ca.vertcat(times_s.T - times_s[0], disturbances))
    per_step = ca.vertcat(lines, ca.fmin(limits_W.T, _NO_LIMIT_W))
    constant = ca.vertcat(
        command, (start - command) * (lag_s > 0), ca.fmax(lag_s, _NO_LAG_S), scale, parameters
    )
    return ca.Function("arguments", given, [initial, per_step, constant], list(shapes), ["x0", "u", "p"])


def _lines(signals: ca.MX) -> ca.MX:
    """Return the offsets and the gradients in tau of piecewise linear signals, with a column for each step.

    CVODES stops wherever these change. Rounding makes them identical for the steps that lie on one line.
    """
    gradients = ca.diff(signals, 1, 1)
    offsets = signals[:, :-1] - gradients * np.tile(np.arange(gradients.size2()), (gradients.size1(), 1))
    return ca.floor(TUNING.rounding * ca.vertcat(offsets, gradients) + 0.5) / TUNING.rounding


def cvodes(
    dae: dict[str, ca.SX], functions: dict[str, ca.Function], tolerance: float, steps: int
) -> ca.Function:
    """Make an integrator over a number of steps of length 1, which prints no warnings.

    It uses the compiled `functions` in place of those that it would derive from the equations.
    """
    options = {
        "cache": functions,
        "abstol": tolerance,
        "reltol": tolerance,
        "max_num_steps": TUNING.max_internal_steps,
        "max_order": TUNING.max_order,
        "nonlin_conv_coeff": TUNING.newton_tolerance,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    return ca.integrator("simulator", "cvodes", dae, 0, np.arange(1.0, steps + 1), options)
