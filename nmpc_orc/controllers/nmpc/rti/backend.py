"""Iterating from the shifted plan of the sample before, and from cold starts where that fails."""

import itertools
from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import side_by_side
from nmpc_orc.codegen.compiled import linked_once
from nmpc_orc.codegen.tracing import call
from nmpc_orc.controllers.nmpc.backend import Problem, Solution
from nmpc_orc.controllers.nmpc.horizon import DEGREE, Horizon, Plan
from nmpc_orc.controllers.nmpc.rti.iteration import iteration, symbols
from nmpc_orc.optimal.problem.scaling import scaled_state_range
from nmpc_orc.plant.model import Model

_SETTLED, _WILD, _DIVERGING = 0.15, 1.0, 3.0  # sizes of a scaled step
# Of the inputs that are applied next. Small, since the speed leaves its best value by steps that start small.
_SETTLED_MOVE = 0.01
# How far an input may step in each iteration. The bypass acts far from linearly, so long steps alone go in circles.
_WARM_RADII, _COLD_RADII = (1.0, 0.5, 0.25, 0.12, 0.12, 0.06), (0.16,) * 12
# The last attempt. A plant that is slowed down nearly obeys a constant guess, and is then brought up to its speed.
_GENTLE_PACES, _GENTLE_RADIUS, _GENTLE_PUMP = (*np.geomspace(0.02, 1, 10), *[1.0] * 8), 0.06, 0.3


class RtiBackend:
    """`branches` scale the model's parameters: with several, the NMPC is multi-stage."""

    def __init__(self, model: Model, horizon: Horizon, branches: Sequence[np.ndarray] = ()) -> None:
        self._model, self._horizon = model, horizon
        self._branches = list(branches) or [np.ones_like(model.parameters)]
        self._state_range = scaled_state_range(model).T

    def forget(self) -> None:
        layout = self._model.layout
        rows, columns = (
            len(layout.inputs) + DEGREE * len(layout.states),
            len(self._horizon) * len(self._branches),
        )
        self._plan, self._has_plan = np.zeros((rows, columns)), 0.0

    def solve(self, problem: Problem) -> Solution:
        model, horizon, branches = self._model.template, self._horizon, len(self._branches)
        solver = linked_once(
            "rti", (model.key, horizon.key, branches), lambda: _solver(model, horizon, branches)
        )
        parameters = side_by_side(model.parameters.size, (problem.parameters * one for one in self._branches))
        given = problem.state, problem.previous_inputs, problem.data.T, parameters, self._state_range
        plan, self._has_plan = call(solver, *given, self._plan, self._has_plan)
        self._plan = plan.reshape(self._plan.shape)
        return Solution(self._plan[: len(model.layout.inputs), 0], self._has_plan)

    @property
    def plan(self) -> Plan:
        """Of the first branch."""
        inputs, intervals = len(self._model.layout.inputs), len(self._horizon)
        return Plan(self._plan[:inputs, :intervals].T, self._plan[inputs:, :intervals].T)


def _solver(template: Model, horizon: Horizon, branches: int) -> ca.Function:
    """(given..., the last plan, whether there is one) -> the same two for this sample. Each loop in it is bounded."""
    (given, last), has_plan = symbols(template, horizon, branches), ca.MX.sym("has_plan")
    size, radius = ca.MX.sym("size"), ca.MX.sym("radius")
    plan, step, move = iteration(template, horizon, branches)(*given, last, radius)
    goes_on = (step < ca.inf) * (1 - (step < _SETTLED) * (move < _SETTLED_MOVE))
    iterate = _if_needed([*given, radius], [last, size, has_plan], [plan, step, goes_on])

    def improved(plan: ca.MX, radii: tuple[float, ...]) -> list[ca.MX]:
        """With the size of the last step."""
        carried = [plan, ca.inf, 1]
        for one in radii:
            carried = iterate(carried[-1], [*given, one], carried)
        return carried[:2]

    def attempt(guess: ca.MX, radii: tuple[float, ...], is_needed: ca.MX, before: list[ca.MX]) -> list[ca.MX]:
        return _if_needed(given, [last, size], improved(guess, radii))(is_needed, given, before)

    def gently() -> list[ca.MX]:
        stage, inputs = horizon.stage(template), template.layout.Inputs(*ca.vertsplit(given.previous))
        held = ca.vertcat(*inputs._replace(pump_flow_kg_s=_GENTLE_PUMP, bypass_valve=1))
        is_pace = ca.DM(ca.jacobian(stage.data, stage.weights.pace))
        carried = [ca.repmat(_holding(template, len(horizon), given.state, held, False), 1, branches), 0, 1]
        for before, pace in itertools.pairwise((0, *_GENTLE_PACES)):
            slowed = given._replace(data=given.data * (1 + (pace - 1) * is_pace))
            is_needed = carried[1] < ca.inf if before < 1 else carried[2]
            carried = iterate(is_needed, [*slowed, _GENTLE_RADIUS], carried)
        # Unless it has come to rest, it is still mostly the guess, and the fallback is safer.
        return [carried[0], ca.if_else(carried[1] < _SETTLED, carried[1], ca.inf)]

    is_sound = sum(ca.dot(one, one) for one in given[:4]) < ca.inf
    warm = attempt(
        _shifted(horizon, last, given.previous.numel()), _WARM_RADII, is_sound * has_plan, [last, ca.inf]
    )
    # A plan that still moves wildly can make a senseless first move, so it is only the last resort.
    cold, is_wild = [last, ca.inf], is_sound * (warm[1] >= _WILD)
    for is_drying in (False, True):
        guess = ca.repmat(
            _holding(template, len(horizon), given.state, given.previous, is_drying), 1, branches
        )
        cold = attempt(guess, _COLD_RADII, is_wild * (cold[1] >= _DIVERGING), cold)
    is_lost = is_sound * (ca.fmin(warm[1], cold[1]) >= _DIVERGING)
    cold = _if_needed(given, [last, size], gently())(is_lost, given, cold)
    is_cold = cold[1] < _DIVERGING
    results = [ca.if_else(is_cold, cold[0], warm[0]), ca.logic_or(is_cold, warm[1] < _DIVERGING)]
    return ca.Function("rti", [*given, last, has_plan], results)


def _if_needed(
    given: Sequence[ca.MX], carried: list[ca.MX], changed: list[ca.MX]
) -> Callable[..., list[ca.MX]]:
    """(condition, given, carried) -> what is carried on, which is unchanged and costs nothing unless it holds."""
    cases = (
        ca.Function(name, [*given, *carried], one) for name, one in (("work", changed), ("skip", carried))
    )
    switch = ca.Function.if_else("if_needed", *cases)
    return lambda condition, given, carried: list(switch(condition, *given, *carried))


def _shifted(horizon: Horizon, plans: ca.MX, inputs: int) -> ca.MX:
    states, parts = (plans.size1() - inputs) // DEGREE, []
    by_interval, by_point = (
        ca.sparsify(ca.DM(one.T)) for one in (horizon.interval_shift, horizon.point_shift)
    )
    for plan in ca.horzsplit(plans, len(horizon)):
        points = ca.reshape(plan[inputs:, :], states, -1) @ by_point
        parts.append(ca.vertcat(plan[:inputs, :] @ by_interval, ca.reshape(points, -1, len(horizon))))
    return ca.horzcat(*parts)


def _holding(template: Model, count: int, state: ca.MX, previous: ca.MX, is_drying: bool) -> ca.MX:
    """After the heat has collapsed, held inputs flood the evaporator, where no linearisation holds. Drying helps."""
    inputs = template.layout.Inputs(*ca.vertsplit(ca.repmat(previous, 1, count)))
    if is_drying:
        inputs = inputs._replace(
            pump_flow_kg_s=inputs.pump_flow_kg_s * np.linspace(1, 0, count)[None],
            bypass_valve=ca.DM.ones(1, count),
        )
    return ca.vertcat(*inputs, ca.repmat(state, DEGREE, count))
