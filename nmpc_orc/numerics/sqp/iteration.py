"""One iteration of Gauss-Newton SQP on the problem that `problem` states.

1. Each stage takes a Newton step on its collocation equations, and is linearised there (`linearisation`).
2. The QP is solved, with the trust region |du| <= radius on every input (`branches`, `numerics.qp`).
3. The QP's solution is expanded to the collocation states. The iterate takes that step, shortened where it is large.

There is no line search and no merit function. The caller judges the iteration by its step norm, which `SqpSettings`
defines.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import compiled_map, compiled_on_demand
from nmpc_orc.numerics.sqp.branches import solve_branches
from nmpc_orc.numerics.sqp.linearisation import linearisation, newton_step
from nmpc_orc.numerics.sqp.problem import SqpArguments, SqpStage, symbolic_iterate
from nmpc_orc.numerics.sqp.settings import SqpSettings
from nmpc_orc.support.digests import source_digest


class _LinearisedBranch(NamedTuple):
    """A branch's QP, and what is needed to apply its solution. In each, the stages stand side by side."""

    qp: list[ca.MX]
    iterate: ca.MX
    newton_points: ca.MX
    """The collocation states after the Newton step, at which the branch was linearised."""
    expansions: ca.MX
    """The matrices E of `linearisation`."""


def sqp_iteration(stage: SqpStage, stages: int, branches: int, settings: SqpSettings) -> ca.Function:
    """Return the function (*SqpArguments, iterate, radius) -> (next iterate, step norm, step of the first inputs).

    The step norm is the mean over the branches. It is infinite if the QP was not solved or the step is not finite. The
    last result is the largest step among the first stage's inputs.
    """
    arguments = SqpArguments.symbolic(stage, stages, branches)
    iterate = symbolic_iterate(stage, stages, branches)
    radius = ca.MX.sym("radius")
    sizes = stage.qp_sizes
    newton, linearise, apply_step = _compiled_over_horizon(stage, stages, settings)

    def linearised(branch_iterate: ca.MX, parameters: ca.MX) -> _LinearisedBranch:
        """Linearise all stages of one branch."""
        inputs = branch_iterate[: sizes.nbu, :]
        points = branch_iterate[sizes.nbu :, :]
        ends = points[-stage.start.numel() :, :]
        starts = ca.horzcat(arguments.state, ends)[:, :stages]
        previous = ca.horzcat(arguments.previous_inputs, inputs)[:, :stages]
        points = newton(starts, previous, inputs, points, arguments.data, parameters)
        *blocks, expansions = linearise(starts, previous, inputs, points, ends, arguments.data, parameters)
        qp = [*blocks, *_step_bounds(stage, inputs, radius)]
        return _LinearisedBranch(qp, branch_iterate, points, expansions)

    tree = list(map(linearised, ca.horzsplit(iterate, stages), ca.horzsplit(arguments.parameters)))
    first_inputs = iterate[: sizes.nbu, ::stages]
    steps, is_solved = solve_branches(
        sizes, [branch.qp for branch in tree], first_inputs, settings.non_anticipativity_weight
    )

    norms, next_iterates = [], []
    for branch, step in zip(tree, steps, strict=True):
        running_norms, next_iterate = apply_step(
            0, step, branch.iterate, branch.newton_points, branch.expansions, arguments.state_range
        )
        norms.append(running_norms[-1])
        next_iterates.append(next_iterate)
    step_norm = ca.sum(ca.vertcat(*norms)) / branches
    step_norm = ca.if_else(is_solved * (step_norm < ca.inf), step_norm, ca.inf)
    input_step = ca.norm_inf(steps[0][sizes.nx : sizes.nx + sizes.nbu, 0])
    results = [ca.horzcat(*next_iterates), step_norm, input_step]
    return ca.Function("iteration", [*arguments, iterate, radius], results)


def _compiled_over_horizon(
    stage: SqpStage, stages: int, settings: SqpSettings
) -> tuple[ca.Function, ca.Function, ca.Function]:
    """Return `newton_step`, `linearisation` and `_step_function` as machine code, each for all stages in one call."""
    key = (stage.key, source_digest("numerics", "codegen"))
    max_change = settings.max_newton_change
    newton = compiled_map("rti_newton", (key, max_change), lambda: newton_step(stage, max_change), stages)
    linearise = compiled_map("rti_stage", key, lambda: linearisation(stage), stages)
    expansion_sparsity = ca.horzsplit_n(linearise.sparsity_out(linearise.n_out() - 1), stages)[0]
    apply_step = compiled_on_demand(
        "rti_step",
        (key, settings.state_step_scale, settings.max_step_norm),
        lambda: _step_function(stage, expansion_sparsity, settings),
    )
    return newton, linearise, apply_step.mapaccum(stages)


def _step_bounds(stage: SqpStage, inputs: ca.MX, radius: ca.MX) -> tuple[ca.MX, ca.MX]:
    """Return the QP's lbu and ubu, which keep the inputs in their bounds and the trust region, and the slacks >= 0."""
    stages = inputs.size2()
    lower, upper = (ca.repmat(ca.DM(bound), 1, stages) for bound in stage.input_bounds)
    lbu = ca.vertcat(-ca.fmin(inputs - lower, radius), ca.DM.zeros(stage.slacks.numel(), stages))
    ubu = ca.fmin(upper - inputs, radius)
    return lbu, ubu


def _step_function(stage: SqpStage, expansion_sparsity: ca.Sparsity, settings: SqpSettings) -> ca.Function:
    """Return the function that applies the QP's step to one stage. It gives a step norm and the new column.

    The step length is min(1, max_step_norm / s), where s is the largest step norm in this or an earlier stage. So a
    large step late in the horizon does not shorten the step of the first inputs. The function passes s on.
    """
    sizes = stage.qp_sizes
    earlier_norm = ca.SX.sym("earlier_norm")
    step = ca.SX.sym("step", sizes.nx + sizes.nu)
    inputs = ca.SX.sym("inputs", sizes.nbu)
    points = ca.SX.sym("points", stage.points.numel())
    newton_points = ca.SX.sym("newton_points", stage.points.numel())
    expansion = ca.SX.sym("expansion", expansion_sparsity)
    state_range = ca.SX.sym("state_range", stage.start.numel(), 2)

    point_step = newton_points - points + expansion @ ca.vertcat(1, step)
    scales = ca.if_else(np.tile(stage.is_small, stage.degree), points, settings.state_step_scale)
    # A maximum passes over NaN, but a sum does not.
    inf_unless_finite = ca.if_else(ca.norm_1(point_step) < ca.inf, 0, ca.inf)
    norm = ca.fmax(earlier_norm, ca.norm_inf(point_step / scales)) + inf_unless_finite
    length = settings.max_step_norm / ca.fmax(norm, settings.max_step_norm)

    lowest, highest = ca.horzsplit(ca.repmat(state_range, stage.degree, 1))
    column = ca.vertcat(
        inputs + length * step[sizes.nx : sizes.nx + sizes.nbu],
        ca.fmin(ca.fmax(points + length * point_step, lowest), highest),
    )
    arguments = [earlier_norm, step, ca.vertcat(inputs, points), newton_points, expansion, state_range]
    return ca.Function("rti_step", arguments, [norm, column])
