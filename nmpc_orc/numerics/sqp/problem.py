"""The optimal control problem that the SQP method solves, in direct collocation form.

Over the stages k = 0 .. N-1, with x_0 and u_(-1) given:

    minimise    the sum of l(v_k) + |r(v_k)|^2,  where v_k = (x_k, u_(k-1), u_k, s_k, w_k, d_k, p)
    subject to  G(v_k) = 0,  and x_(k+1) is the last state in w_k
                h(v_k) <= 0,  s_k >= 0,  and u_k within its bounds

    x   the state at the stage's start        d   data that differ from stage to stage
    u   the inputs                            p   parameters that all stages share
    s   the slacks of soft constraints        G   the collocation equations
    w   the states at the collocation points  r   the residuals of the least-squares cost

The last collocation point must be the stage's end, as it is in Radau collocation. States and inputs should be scaled to
about 1. A multi-stage NMPC has several branches: copies of this problem with their own p, which share u_0.

An *iterate* is a matrix with the column [u_k; w_k] for each stage. The branches stand side by side in it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import casadi as ca
import numpy as np

from nmpc_orc.numerics.qp import QpSizes


@dataclass(frozen=True, eq=False)
class SqpStage:
    """One stage of the problem: columns of CasADi symbols, and expressions in them."""

    key: object
    """A value that changes whenever anything below does. Compiled code is cached under it."""

    start: ca.SX
    """The symbols x_k."""
    previous_inputs: ca.SX
    """The symbols u_(k-1), so that the rate of the inputs can have a cost or a constraint."""
    inputs: ca.SX
    """The symbols u_k."""
    slacks: ca.SX
    """The symbols s_k."""
    points: ca.SX
    """The symbols w_k, point after point."""
    data: ca.SX
    """The symbols d_k."""
    parameters: ca.SX
    """The symbols p."""
    time_scale: ca.SX
    """The entry of `data` that multiplies the right-hand side of the ODE. The homotopy varies it."""

    defects: ca.SX
    """The collocation equations G. Their Jacobian in w needs a strong diagonal, since it is not pivoted."""
    constraints: ca.SX
    """The inequality constraints h. Like l and r, they must be linear in the slacks."""
    economic_cost: ca.SX
    """The cost l. The QP has its gradient, but of its Hessian only what `exact_hessian_weights` asks for."""
    residuals: ca.SX
    """The residuals r."""

    input_bounds: tuple[np.ndarray, np.ndarray]
    """The lower and the upper bound of each input."""
    regularisation: ca.SX
    """The Levenberg-Marquardt terms for the Hessian's diagonal, in the order (x_k, u_(k-1), u_k, s_k).

    They stand in for the second derivatives that the Gauss-Newton Hessian leaves out. They may depend on the data.
    """
    exact_hessian_weights: Mapping[int, ca.SX | float]
    """For each input index i in it, the weight times |d^2 l / d u_i^2| is added to the Hessian's diagonal.

    This is for inputs whose optimum is set by l alone, for which the Gauss-Newton Hessian is 0.
    """
    is_small: Sequence[bool]
    """For each state, whether it is small and must stay positive. Its steps are measured relative to its value."""

    @property
    def degree(self) -> int:
        """The number of collocation points."""
        return self.points.numel() // self.start.numel()

    @property
    def end(self) -> ca.SX:
        """The state at the stage's end."""
        return self.points[-self.start.numel() :]

    @property
    def qp_variables(self) -> ca.SX:
        """The variables of the QP's stage: its states (x_k, u_(k-1)), and then its controls (u_k, s_k)."""
        return ca.vertcat(self.start, self.previous_inputs, self.inputs, self.slacks)

    @property
    def qp_sizes(self) -> QpSizes:
        """The sizes of the QP's stage. The slacks are the controls without an upper bound."""
        return QpSizes(
            nx=self.start.numel() + self.previous_inputs.numel(),
            nu=self.inputs.numel() + self.slacks.numel(),
            nbu=self.inputs.numel(),
            ng=self.constraints.numel(),
        )


class SqpArguments(NamedTuple):
    """The values that pose the problem at one sample. They are the first arguments of the solver's functions."""

    state: ca.MX
    """The present state x_0."""
    previous_inputs: ca.MX
    """The inputs u_(-1) that were applied last."""
    data: ca.MX
    """The data d, with a column for each stage."""
    parameters: ca.MX
    """The parameters p, with a column for each branch."""
    state_range: ca.MX
    """The lowest and the highest value of each state at which the model can be evaluated, as two columns.

    It is no constraint of the QP. The iterate is clipped to it after each step.
    """

    @classmethod
    def symbolic(cls, stage: SqpStage, stages: int, branches: int) -> Self:
        """Return symbols of the right shapes."""
        return cls(
            state=ca.MX.sym("state", stage.start.numel()),
            previous_inputs=ca.MX.sym("previous_inputs", stage.inputs.numel()),
            data=ca.MX.sym("data", stage.data.numel(), stages),
            parameters=ca.MX.sym("parameters", stage.parameters.numel(), branches),
            state_range=ca.MX.sym("state_range", stage.start.numel(), 2),
        )


def symbolic_iterate(stage: SqpStage, stages: int, branches: int) -> ca.MX:
    """Return a symbol with the shape of an iterate."""
    return ca.MX.sym("iterate", stage.inputs.numel() + stage.points.numel(), stages * branches)
