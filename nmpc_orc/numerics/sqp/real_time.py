"""The SQP real-time iteration: a bounded number of iterations at each sample, on the problem that `problem` states.

The classical scheme takes exactly one iteration from the shifted solution of the sample before. This one goes on until
the step norm and the first control move have converged, or an iteration limit is reached, and it recovers from
failures. With the thresholds of `SqpSettings`, it tries in turn:

1. A warm start from the shifted solution, if there is one.
2. If there is none, or its last step was large: a cold start from each guess, until one does not diverge.
3. If all of those diverged: a homotopy in a time-scaling factor c. With dx/dt = c f(x, u) and c near 0, a constant
   state nearly satisfies the dynamics. The iterations follow the solution as c rises to 1.

A successful cold start or homotopy is preferred to a warm start that ended on a large step.

The solver is one CasADi function. Its loops are unrolled, and each iteration is behind a switch that skips it when it
is not needed. So its worst-case run time is bounded.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.numerics.sqp.iteration import sqp_iteration
from nmpc_orc.numerics.sqp.problem import SqpArguments, SqpStage, symbolic_iterate
from nmpc_orc.numerics.sqp.settings import SqpSettings

InputGuess = Callable[[ca.MX], Sequence[ca.MX]]
"""A function from the previous inputs to a guess of each input: a row with an entry for each stage."""


@dataclass(frozen=True, eq=False)
class Initialisation:
    """Where the attempts start. A cold start and the homotopy guess that the state stays at its present value."""

    input_shift: np.ndarray
    """The matrix that turns the inputs, with a row for each stage, into those of one sample later."""
    point_shift: np.ndarray
    """The same for the collocation states, with a row for each point of the horizon."""
    cold_guesses: Sequence[InputGuess]
    homotopy_guess: InputGuess


class _SqpOutcome(NamedTuple):
    """The outcome of some iterations. The norm is that of the last step, and is infinite if the attempt failed."""

    iterate: ca.MX
    step_norm: ca.MX


def real_time_iteration(
    stage: SqpStage, stages: int, branches: int, initialisation: Initialisation, settings: SqpSettings
) -> ca.Function:
    """Return the function (*SqpArguments, last iterate, was usable) -> (iterate, is usable).

    An iterate is usable if its attempt has not diverged. `branches` is the number of scenarios of a multi-stage NMPC,
    which share their first control move; it is 1 for a nominal NMPC.

    Feed its results back at the next sample. At the first, pass zeros. Arguments that are not finite give no solution.
    """
    arguments = SqpArguments.symbolic(stage, stages, branches)
    last = symbolic_iterate(stage, stages, branches)
    has_solution = ca.MX.sym("has_solution")
    attempts = _Attempts(stage, arguments, last, settings)
    nothing = _SqpOutcome(last, ca.inf)
    diverged = settings.diverged_step_norm

    problem_data = arguments.state, arguments.previous_inputs, arguments.data, arguments.parameters
    is_finite = sum(ca.dot(values, values) for values in problem_data) < ca.inf

    warm = attempts.from_iterate(_shifted(stage, last, initialisation), settings.warm_radii)
    warm = attempts.only_if(is_finite * has_solution, warm, otherwise=nothing)

    cold = nothing
    needs_cold_start = is_finite * (warm.step_norm >= settings.large_step_norm)
    for guess in initialisation.cold_guesses:
        attempt = attempts.from_iterate(attempts.at_constant_state(guess), settings.cold_radii)
        cold = attempts.only_if(needs_cold_start * (cold.step_norm >= diverged), attempt, otherwise=cold)

    needs_homotopy = is_finite * (ca.fmin(warm.step_norm, cold.step_norm) >= diverged)
    homotopy = attempts.by_homotopy(attempts.at_constant_state(initialisation.homotopy_guess))
    cold = attempts.only_if(needs_homotopy, homotopy, otherwise=cold)

    uses_cold = cold.step_norm < diverged
    iterate = ca.if_else(uses_cold, cold.iterate, warm.iterate)
    is_solved = ca.logic_or(uses_cold, warm.step_norm < diverged)
    return ca.Function("rti", [*arguments, last, has_solution], [iterate, is_solved])


class _Attempts:
    """Builds the expressions of the solver's attempts, in the symbols `arguments` and `last`."""

    def __init__(self, stage: SqpStage, arguments: SqpArguments, last: ca.MX, settings: SqpSettings) -> None:
        """Build the iteration that all attempts share."""
        self._stage = stage
        self._arguments = arguments
        self._settings = settings
        self._stages = arguments.data.size2()
        self._branches = arguments.parameters.size2()
        self._outcome = [last, ca.MX.sym("step_norm")]

        radius = ca.MX.sym("radius")
        iteration = sqp_iteration(stage, self._stages, self._branches, settings)
        iterate, norm, input_step = iteration(*arguments, last, radius)
        has_converged = (norm < settings.converged_step_norm) * (input_step < settings.converged_input_step)
        goes_on = (norm < ca.inf) * (1 - has_converged)
        self._iterate_if = _switch(
            [*arguments, radius], [*self._outcome, ca.MX.sym("goes_on")], [iterate, norm, goes_on]
        )

    def at_constant_state(self, guess: InputGuess) -> ca.MX:
        """Return the iterate with the guessed inputs, and with the present state at every collocation point."""
        points = ca.repmat(self._arguments.state, self._stage.degree, self._stages)
        return ca.repmat(ca.vertcat(*guess(self._arguments.previous_inputs), points), 1, self._branches)

    def from_iterate(self, iterate: ca.MX, radii: Sequence[float]) -> _SqpOutcome:
        """Iterate once with each trust-region radius, but stop on convergence or on a failed iteration."""
        norm = ca.inf
        goes_on = 1
        for radius in radii:
            iterate, norm, goes_on = self._iterate_if(
                goes_on, *self._arguments, radius, iterate, norm, goes_on
            )
        return _SqpOutcome(iterate, norm)

    def by_homotopy(self, iterate: ca.MX) -> _SqpOutcome:
        """Iterate once at each time scale. Convergence stops the iterations only once they are at full speed."""
        settings = self._settings
        data = self._arguments.data
        time_scale_mask = ca.DM(ca.jacobian(self._stage.data, self._stage.time_scale))
        norm = 0  # A finite norm lets the first iteration run.
        goes_on = 1
        for scale_before, scale in itertools.pairwise((0, *settings.homotopy_time_scales)):
            slowed = self._arguments._replace(data=data * (1 + (scale - 1) * time_scale_mask))
            is_needed = norm < ca.inf if scale_before < 1 else goes_on
            iterate, norm, goes_on = self._iterate_if(
                is_needed, *slowed, settings.homotopy_radius, iterate, norm, goes_on
            )
        # While the last step is still large, the iterate may depend on the guess, so that counts as a failure.
        return _SqpOutcome(iterate, ca.if_else(norm < settings.converged_step_norm, norm, ca.inf))

    def only_if(self, condition: ca.MX, attempt: _SqpOutcome, otherwise: _SqpOutcome) -> _SqpOutcome:
        """Choose between two outcomes at run time, and evaluate `attempt` only if the condition holds."""
        switch = _switch(self._arguments, self._outcome, attempt)
        return _SqpOutcome(*switch(condition, *self._arguments, *otherwise))


def _switch(given: Sequence[ca.MX], carried: Sequence[ca.MX], changed: Sequence[ca.MX]) -> ca.Function:
    """Return the function (condition, *given, *carried) -> `changed` if the condition holds, and else `carried`.

    Unlike `ca.if_else`, it evaluates only the case that applies.
    """
    work = ca.Function("work", [*given, *carried], list(changed))
    skip = ca.Function("skip", [*given, *carried], list(carried))
    return ca.Function.if_else("if_needed", work, skip)


def _shifted(stage: SqpStage, iterate: ca.MX, initialisation: Initialisation) -> ca.MX:
    """Return the iterate as it is seen one sample later."""
    input_shift = ca.sparsify(ca.DM(initialisation.input_shift.T))
    point_shift = ca.sparsify(ca.DM(initialisation.point_shift.T))
    stages = input_shift.size1()
    input_count = stage.inputs.numel()
    branches = []
    for branch in ca.horzsplit(iterate, stages):
        points = ca.reshape(branch[input_count:, :], stage.start.numel(), -1) @ point_shift
        branches.append(ca.vertcat(branch[:input_count, :] @ input_shift, ca.reshape(points, -1, stages)))
    return ca.horzcat(*branches)
