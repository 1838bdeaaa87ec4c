"""The rti back end. It keeps the solver's iterate from sample to sample, and can be traced."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import side_by_side
from nmpc_orc.codegen.compiled import linked_once
from nmpc_orc.codegen.tracing import call
from nmpc_orc.controllers.nmpc.backend import FirstMove, HorizonProblem
from nmpc_orc.controllers.nmpc.horizon import DEGREE, Horizon, PredictedTrajectory
from nmpc_orc.controllers.nmpc.rti.formulation import initialisation, sqp_stage
from nmpc_orc.numerics.sqp.problem import SqpArguments
from nmpc_orc.numerics.sqp.real_time import real_time_iteration
from nmpc_orc.numerics.sqp.settings import SqpSettings
from nmpc_orc.optimal.problem.scaling import scaled_state_range
from nmpc_orc.plant.model import Model

_SETTINGS = SqpSettings()


class RtiBackend:
    """Solves an NMPC's problem by the SQP real-time iteration.

    Each of `branches` holds factors on the model's parameters. With several, the NMPC is multi-stage.
    """

    def __init__(self, model: Model, horizon: Horizon, branches: Sequence[np.ndarray] = ()) -> None:
        self._model = model
        self._horizon = horizon
        self._branches = list(branches) or [np.ones_like(model.parameters)]
        self._state_range = scaled_state_range(model).T

    def forget(self) -> None:
        """Drop the warm start."""
        layout = self._model.layout
        rows = len(layout.inputs) + DEGREE * len(layout.states)
        self._iterate = np.zeros((rows, len(self._horizon) * len(self._branches)))
        self._has_solution = 0.0

    def solve(self, problem: HorizonProblem) -> FirstMove:
        """Return the first scaled inputs, and whether a solution was found."""
        template = self._model.template
        branches = len(self._branches)
        key = (template.key, self._horizon.key, branches)
        solver = linked_once("rti", key, lambda: _solver(template, self._horizon, branches))
        branch_parameters = (problem.parameters * factors for factors in self._branches)
        arguments = SqpArguments(
            state=problem.state,
            previous_inputs=problem.previous_inputs,
            data=problem.data.T,
            parameters=side_by_side(template.parameters.size, branch_parameters),
            state_range=self._state_range,
        )
        iterate, self._has_solution = call(solver, *arguments, self._iterate, self._has_solution)
        self._iterate = iterate.reshape(self._iterate.shape)
        return FirstMove(self._iterate[: len(template.layout.inputs), 0], self._has_solution)

    @property
    def prediction(self) -> PredictedTrajectory:
        """The first branch's predicted inputs and states, from the last solve."""
        inputs = len(self._model.layout.inputs)
        intervals = len(self._horizon)
        return PredictedTrajectory(self._iterate[:inputs, :intervals].T, self._iterate[inputs:, :intervals].T)


def _solver(template: Model, horizon: Horizon, branches: int) -> ca.Function:
    stage = sqp_stage(template, horizon)
    return real_time_iteration(stage, len(horizon), branches, initialisation(template, horizon), _SETTINGS)
