"""A Rosenbrock method for stiff initial-value problems, with control of the step size and location of events.

For dx/dt = f(x) with the Jacobian J, a step of length h solves six linear systems that share one matrix:

    (I / (gamma h) - J) k_i = f(x + sum of a_ij k_j) + sum of c_ij k_j / h        over j < i

The last stage's argument is a solution of order 3. Adding k_6 to it gives the result, of order 4, so k_6 estimates the
error. The coefficients are those of RODAS by Hairer and Wanner, which is L-stable and stiffly accurate. Time is
appended to the states.

The method needs no Newton iteration and no past steps. So a jump of an input costs it only a few short steps, where a
multistep method such as CVODES's starts again at order 1.

One attempt at a step is compiled, with its error test and the choice of the next length. Python only repeats it.
"""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import BufferedCall, compiled
from nmpc_orc.numerics.sparse_elimination import solve_shifted

_GAMMA = 0.25
_A5 = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _A5,
    (*_A5, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_ERROR_ORDER = 4
"""The estimate of a step's error is proportional to this power of its length."""


@dataclass(frozen=True)
class RosenbrockTuning:
    """The constants of the step-size control. The first three are the usual ones."""

    safety: float = 0.9
    """The next step is this fraction of the length at which the error would just meet the tolerance."""
    min_factor: float = 0.2
    max_factor: float = 6.0
    """From one attempt to the next, the length changes by a factor between these two."""
    max_stretch: float = 1.1
    """A step is made longer by up to this factor if it then ends its interval, which saves a very short one."""
    min_length: float = 1e-12
    """What is left of an interval counts as at least this long, since an event may fall on its very end."""
    max_attempts: int = 20_000
    """After this many attempts within one interval, the integration has failed."""


TUNING = RosenbrockTuning()


class StepOutcome(enum.IntEnum):
    """What became of an attempt at a step."""

    REJECTED = 0
    ACCEPTED = 1
    FINISHED = 2
    """It was accepted, and ends its interval."""
    CROSSED = 3
    """It was accurate, and an event function is at or below zero at its end."""


class Stop(NamedTuple):
    """Where an integration ended early: just after an event, or at the last point before it failed."""

    time: float
    state: np.ndarray
    is_event: bool


def rosenbrock_step(system: ca.Function) -> ca.Function:
    """Return the compiled function that attempts one step, for a `Rosenbrock` integrator.

    `system` is an SX function from (time, states, inputs, parameters) to (rates, event functions).
    """
    time, states, inputs, parameters = system.sx_in()
    rates, events = system(time, states, inputs, parameters)
    x = ca.vertcat(states, time)
    arguments = [x, inputs, parameters]
    factorise, stage = _stage_functions(ca.vertcat(rates, 1), arguments)
    lowest_event = ca.Function("lowest_event", arguments, [ca.mmin(ca.vertcat(events, 1))])

    point = ca.MX.sym("point", x.numel() + 1)  # It holds the states, the time and the length to be tried.
    start, proposed = ca.vertsplit(point, [0, x.numel(), point.numel()])
    end = ca.MX.sym("end")
    given = [ca.MX.sym("inputs", inputs.numel()), ca.MX.sym("parameters", parameters.numel())]
    tolerances = ca.MX.sym("tolerances", states.numel(), 2)
    left = ca.fmax(end - start[-1], TUNING.min_length)
    length = ca.if_else(TUNING.max_stretch * proposed >= left, left, proposed)

    factors = factorise(start, *given, length)
    increments = [ca.MX(x.numel(), 1)] * len(_A)
    for index, (a, c) in enumerate(zip(_A, _C, strict=True)):
        coefficients = [np.pad(row, (0, len(_A) - 1 - index)) for row in (a, c)]
        argument, increments[index] = stage(start, *given, length, factors, *coefficients, *increments[:-1])
    result = argument + increments[-1]
    control = _step_control(states.numel())
    following, outcome = control(
        start, result, increments[-1], tolerances, length, length == left, lowest_event(result, *given)
    )
    names = ["point", "end", "inputs", "parameters", "tolerances"], ["following", "outcome"]
    return compiled(ca.Function("rosenbrock", [point, end, *given, tolerances], [following, outcome], *names))


def _stage_functions(rates: ca.SX, arguments: list[ca.SX]) -> tuple[ca.Function, ca.Function]:
    """Return the function that factorises a step's matrix, and the one that gives a stage's argument and its k."""
    x = arguments[0]
    length = ca.SX.sym("length")
    right = ca.SX.sym("right", x.numel())
    solution = solve_shifted(rates, x, 1 / (_GAMMA * length), right)
    substitution, symbols, values = ca.extract_parametric(
        solution, ca.vertcat(*arguments, length), {"extract_trivial": True}
    )
    factorise = ca.Function("factorise", [*arguments, length], [ca.vertcat(*values)], {"cse": True})

    earlier = [ca.SX.sym("k", x.numel()) for _ in _A[1:]]
    a, c = (ca.SX.sym(name, len(earlier)) for name in "ac")
    argument = x + ca.horzcat(*earlier) @ a
    stage_right = ca.substitute(rates, x, argument) + ca.horzcat(*earlier) @ (c / length)
    results = [argument, ca.substitute(substitution, right, stage_right)]
    return factorise, ca.Function(
        "stage", [*arguments, length, ca.vertcat(*symbols), a, c, *earlier], results
    )


def _step_control(size: int) -> ca.Function:
    """Return the function that judges an attempt, and gives the point of the next attempt and the `StepOutcome`."""
    start, result, estimate = (ca.SX.sym(name, size + 1) for name in ("start", "result", "estimate"))
    tolerances = ca.SX.sym("tolerances", size, 2)
    length, is_last, lowest_event = (ca.SX.sym(name) for name in ("length", "is_last", "lowest_event"))
    allowed = tolerances[:, 0] + tolerances[:, 1] * ca.fabs(start[:-1])
    error = ca.sqrt(ca.sumsqr(estimate[:-1] / allowed) / size)
    # If the error is NaN, the comparison is false and fmax gives its other argument.
    is_accurate = error <= 1
    factor = ca.fmin(
        ca.fmax(TUNING.safety * error ** (-1 / _ERROR_ORDER), TUNING.min_factor), TUNING.max_factor
    )
    progress = ca.if_else(is_last, int(StepOutcome.FINISHED), int(StepOutcome.ACCEPTED))
    outcome = is_accurate * ca.if_else(lowest_event > 0, progress, int(StepOutcome.CROSSED))
    following = ca.vertcat(ca.if_else(is_accurate, result, start), factor * length)
    arguments = [start, result, estimate, tolerances, length, is_last, lowest_event]
    return ca.Function("control", arguments, [following, outcome])


class Rosenbrock:
    """An integrator that repeats a `rosenbrock_step`. It remembers nothing from one integration to the next."""

    def __init__(
        self,
        step: ca.Function,
        absolute: np.ndarray,
        relative: float,
        first_step: float,
        event_tolerance: float,
    ) -> None:
        """The root mean square of a step's errors, each over `absolute + relative * |state|`, is kept below 1.

        A state with an infinite absolute tolerance adds no error to the mean. The last two arguments are times.
        """
        self._attempt = BufferedCall(step)
        self._attempt.inputs["tolerances"][:] = absolute, np.full_like(absolute, relative)
        self._first_step = first_step
        self._event_tolerance = event_tolerance

    def integrate(
        self, state: np.ndarray, times: np.ndarray, inputs: np.ndarray, parameters: np.ndarray
    ) -> tuple[np.ndarray, Stop | None]:
        """Return the states at the end of each interval between the times, up to a stop if there is one.

        `inputs` has a row for each interval. No step crosses the end of an interval, so the rates may jump there.
        """
        attempt = self._attempt
        point, end, present_inputs = (attempt.inputs[name] for name in ("point", "end", "inputs"))
        following, outcome = attempt.outputs.values()
        attempt.inputs["parameters"][:] = parameters
        point[:-2] = state
        point[-2:] = times[0], self._first_step
        rows = np.empty((len(inputs), len(state)))
        for index in range(len(rows)):
            end[0] = times[index + 1]
            present_inputs[:] = inputs[index]
            for _ in range(TUNING.max_attempts):
                attempt()
                if (found := outcome.item()) == StepOutcome.CROSSED:
                    return rows[:index], self._locate_event()
                point[:] = following
                if found == StepOutcome.FINISHED:
                    break
            else:
                return rows[:index], Stop(float(point[-2]), point[:-2].copy(), is_event=False)
            rows[index] = point[:-2]
        return rows, None

    def _locate_event(self) -> Stop:
        """Find the event within the step that has just crossed it, by bisection with steps from the same point."""
        attempt = self._attempt
        following, outcome = attempt.outputs.values()
        before, after = attempt.inputs["point"][-2], following.copy()
        attempt.inputs["point"][-1] = np.inf  # Each step then goes all the way to `end`.
        while after[-2] - before > self._event_tolerance:
            middle = (before + after[-2]) / 2
            attempt(end=middle)
            if outcome.item() == StepOutcome.CROSSED:
                after = following.copy()
            else:
                before = middle
        return Stop(float(after[-2]), after[:-2], is_event=True)
