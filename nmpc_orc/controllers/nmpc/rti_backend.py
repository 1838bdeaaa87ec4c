"""The fast back end: real-time iterations from the shifted plan of the sample before."""

import math

import numpy as np

from nmpc_orc.controllers.nmpc.backend import Problem
from nmpc_orc.controllers.nmpc.horizon import DEGREE, Horizon, Plan
from nmpc_orc.controllers.nmpc.rti_step import iteration
from nmpc_orc.optimal.problem.scaling import scaled_state_range
from nmpc_orc.plant.model import Model
from nmpc_orc.support.compiled import BufferedCall

# Sizes of a scaled step. Each loop here and in HPIPM is bounded, so a solve cannot hang.
_SETTLED, _LONGEST, _WILD, _DIVERGING = 0.15, 0.4, 1.0, 3.0
# Of the inputs that are applied next. Small, since the speed leaves its best value by steps that start small.
_SETTLED_MOVE = 0.01
# How far an input may step in each iteration. The bypass acts far from linearly, so long steps alone go in circles.
_WARM_RADII, _COLD_RADII = (1.0, 0.5, 0.25, 0.12, 0.12, 0.06), (0.16,) * 12
_QP_TOLERANCE = 1e-3


class RtiBackend:
    def __init__(self, model: Model, horizon: Horizon) -> None:
        self._horizon = horizon
        self._iterate = BufferedCall(iteration(horizon.stage(model), len(horizon)))
        self._low, self._high = np.tile(scaled_state_range(model), DEGREE)
        self._is_small = np.tile([state.is_small for state in model.layout.states], DEGREE)
        self._inputs_type = model.layout.Inputs
        self._plan: Plan | None = None

    def forget(self) -> None:
        self._plan = None

    def solve(self, problem: Problem) -> np.ndarray | None:
        plan, last_step = None, math.inf
        if self._plan:
            plan, last_step = self._improve(problem, self._horizon.shifted(self._plan), _WARM_RADII)
        # A plan that still moves wildly can make a senseless first move, so it is only the last resort.
        self._plan = plan = plan if last_step < _WILD else self.cold_plan(problem) or plan
        return None if plan is None else plan.inputs[0]

    def cold_plan(self, problem: Problem) -> Plan | None:
        holding = Plan.holding(problem.state, problem.previous_inputs, len(self._horizon))
        plans = (self._improve(problem, one, _COLD_RADII)[0] for one in (holding, self._drying(holding)))
        return next(filter(None, plans), None)

    def _drying(self, holding: Plan) -> Plan:
        """After the heat has collapsed, held inputs flood the evaporator, where no linearisation holds."""
        inputs = holding.inputs.copy()
        columns = self._inputs_type(*inputs.T)
        columns.pump_flow_kg_s[:] *= np.linspace(1, 0, len(inputs))
        columns.bypass_valve[:] = 1
        return Plan(inputs, holding.points)

    def _improve(self, problem: Problem, plan: Plan, radii: tuple[float, ...]) -> tuple[Plan | None, float]:
        """With the size of the last step."""
        arguments = self._iterate.inputs
        arguments["state"][:], arguments["previous"][:] = problem.state, problem.previous_inputs
        arguments["data"][...], arguments["parameters"][:] = problem.data, problem.parameters
        for radius in radii:
            try:
                result = self._iterate(inputs=plan.inputs, points=plan.points, radius=radius)
            except RuntimeError:
                return None, math.inf
            input_steps, point_steps = (result[name].reshape(len(plan.inputs), -1) for name in _STEPS)
            sizes = np.maximum.accumulate(
                (np.abs(point_steps) / np.where(self._is_small, plan.points, 2)).max(axis=1)
            )
            is_solved = self._iterate.stats()["success"] and result["infeasibility"][0] < _QP_TOLERANCE
            if not (is_solved and math.isfinite(sizes[-1])):
                return None, math.inf
            # Shorten the step only from the first wild stage on: the move that is made next stays whole.
            share = (_LONGEST / np.maximum(sizes, _LONGEST))[:, None]
            points = np.minimum(np.maximum(plan.points + share * point_steps, self._low), self._high)
            plan = Plan(plan.inputs + share * input_steps, points)
            if sizes[-1] < _SETTLED and np.abs(input_steps[0]).max() < _SETTLED_MOVE:
                break
        return plan if sizes[-1] < _DIVERGING else None, sizes[-1]


_STEPS = ("input_steps", "point_steps")
