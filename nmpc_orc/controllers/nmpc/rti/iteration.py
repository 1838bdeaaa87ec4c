"""One SQP iteration over the horizon, as a CasADi function."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import compiled_map, compiled_on_demand
from nmpc_orc.controllers.nmpc.horizon import DEGREE, Horizon
from nmpc_orc.controllers.nmpc.rti.linearisation import linearisation, newton_step, qp_variables
from nmpc_orc.numerics.qp import QpSizes, qp_solver
from nmpc_orc.plant.model import Model
from nmpc_orc.support.digests import source_digest

_LONGEST = 0.4  # of a scaled step
_TIE = 1e6  # the weight that gives all branches one first move


class Given(NamedTuple):
    """A `Problem`, with a column of data an interval, and one of parameters a branch."""

    state: ca.MX
    previous: ca.MX
    data: ca.MX
    parameters: ca.MX
    state_range: ca.MX


def symbols(template: Model, horizon: Horizon, branches: int) -> tuple[Given, ca.MX]:
    """With a plan: the inputs above the collocation states, a column an interval, and branch after branch."""
    one, count = horizon.stage(template), len(horizon)
    shapes = (
        one.start.shape,
        one.previous.shape,
        (one.data.numel(), count),
        (one.parameters.numel(), branches),
        (one.start.numel(), 2),
    )
    given = Given(*(ca.MX.sym(name, *shape) for name, shape in zip(Given._fields, shapes, strict=True)))
    return given, ca.MX.sym("plan", one.inputs.numel() + one.points.numel(), count * branches)


def iteration(template: Model, horizon: Horizon, branches: int) -> ca.Function:
    """(given..., plan, radius) -> (the next plan, the size of the step, that of its first move).

    No input steps further than the radius. The size is infinite if there is no step.
    """
    one, count = horizon.stage(template), len(horizon)
    (given, plans), radius = symbols(template, horizon, branches), ca.MX.sym("radius")
    key = (
        template.key,
        horizon.is_slow,
        source_digest("controllers/nmpc/rti", "optimal/problem", "numerics", "codegen"),
    )
    settle = compiled_map("rti_newton", key, lambda: newton_step(one), count)
    linearise = compiled_map("rti_stage", key, lambda: linearisation(one), count)
    states, chosen = (part.numel() for part in qp_variables(one))
    sizes = QpSizes(states, chosen, one.inputs.numel(), one.constraints.numel())

    blocks, expansions = [], []
    for plan, parameters in zip(ca.horzsplit(plans, count), ca.horzsplit(given.parameters), strict=True):
        inputs, points = plan[: sizes.nbu, :], plan[sizes.nbu :, :]
        ends = points[-given.state.numel() :, :]
        starts, befores = (
            ca.horzcat(first, later)[:, :count]
            for first, later in ((given.state, ends), (given.previous, inputs))
        )
        settled = settle(starts, befores, inputs, points, given.data, parameters)
        *stages, newtons = linearise(starts, befores, inputs, settled, ends, given.data, parameters)
        low = ca.vertcat(-ca.fmin(inputs, radius), ca.DM.zeros(chosen - sizes.nbu, count))
        blocks.append([*stages, low, ca.fmin(1 - inputs, radius)])
        expansions.append((plan, settled, newtons))
    steps, is_solved = _solved_together(sizes, count, blocks, plans[: sizes.nbu, ::count])

    take = compiled_on_demand(
        "rti_take", key, lambda: _taking(template, sizes, ca.horzsplit_n(linearise.sparsity_out(4), count)[0])
    )
    take = take.mapaccum(count)
    taken = [take(0, step, *parts, given.state_range) for step, parts in zip(steps, expansions, strict=True)]
    size = ca.sum(ca.vertcat(*(largest[-1] for largest, _ in taken))) / branches
    size = ca.if_else(is_solved * (size < ca.inf), size, ca.inf)
    move = ca.norm_inf(steps[0][states : states + sizes.nbu, 0])
    return ca.Function(
        "iteration", [*given, plans, radius], [ca.horzcat(*(plan for _, plan in taken)), size, move]
    )


def _taking(template: Model, sizes: QpSizes, newton_sparsity: ca.Sparsity) -> ca.Function:
    """A stage's step. It is shortened only from the first wild stage on: the move that is made next stays whole."""
    layout = template.layout
    largest, step = ca.SX.sym("largest"), ca.SX.sym("step", sizes.nx + sizes.nu)
    inputs, newton = ca.SX.sym("inputs", sizes.nbu), ca.SX.sym("newton", newton_sparsity)
    points, settled = (ca.SX.sym(name, DEGREE * len(layout.states)) for name in ("points", "settled"))
    state_range = ca.SX.sym("range", len(layout.states), 2)
    point_step = settled - points + newton @ ca.vertcat(1, step)
    relative = point_step / ca.if_else(np.tile([one.is_small for one in layout.states], DEGREE), points, 2)
    size = ca.fmax(largest, ca.norm_inf(relative)) + ca.if_else(ca.norm_1(point_step) < ca.inf, 0, ca.inf)
    share, (low, high) = _LONGEST / ca.fmax(size, _LONGEST), ca.horzsplit(ca.repmat(state_range, DEGREE, 1))
    plan = ca.vertcat(
        inputs + share * step[sizes.nx : sizes.nx + sizes.nbu],
        ca.fmin(ca.fmax(points + share * point_step, low), high),
    )
    return ca.Function(
        "rti_take", [largest, step, ca.vertcat(inputs, points), settled, newton, state_range], [size, plan]
    )


def _solved_together(
    sizes: QpSizes, count: int, blocks: list[list[ca.MX]], first_inputs: ca.MX
) -> tuple[list[ca.MX], ca.MX]:
    """Each branch's steps. Several branches become one chain of wider stages."""
    branches = len(blocks)
    wide, arguments = QpSizes(*(size * branches for size in sizes)), blocks[0]
    order = _interleaved(branches, sizes.nx, sizes.nbu, sizes.nu - sizes.nbu)
    if branches > 1:
        arguments = _joining(sizes, branches, order).map(count)(*(one for part in blocks for one in part))
        arguments, moves = list(arguments), slice(wide.nx, wide.nx + wide.nbu)
        apart = _TIE * np.kron(np.eye(branches) - 1 / branches, np.eye(sizes.nbu))
        arguments[0][moves, moves] += apart
        arguments[1][moves, 0] += ca.DM(apart) @ ca.vec(first_inputs)
    steps, iterations, work = qp_solver(wide, count)(*arguments)
    is_solved = (iterations > 0) + (work[0] < -ca.inf)  # never, but it keeps that result in use
    return ca.vertsplit(steps[np.argsort(order).tolist(), :], len(order) // branches), is_solved


def _joining(sizes: QpSizes, branches: int, order: list[int]) -> ca.Function:
    given = [
        [ca.SX.sym(name, *shape) for name, shape in sizes.argument_shapes(1).items()] for _ in range(branches)
    ]
    hessians, gradients, rows, room, low, high = zip(*given, strict=True)
    by_row = _interleaved(branches, sizes.nx, sizes.ng)
    joined = (
        ca.diagcat(*hessians)[order, order],
        ca.vertcat(*gradients)[order],
        ca.diagcat(*rows)[order, by_row],
        ca.vertcat(*room)[by_row],
        ca.vertcat(*low)[_interleaved(branches, sizes.nbu, sizes.nu - sizes.nbu)],
        ca.vertcat(*high),
    )
    return ca.Function("join", [one for part in given for one in part], list(map(ca.densify, joined)))


def _interleaved(branches: int, *parts: int) -> list[int]:
    """From branch after branch to part after part."""
    return np.argsort(np.tile(np.repeat(range(len(parts)), parts), branches), kind="stable").tolist()
