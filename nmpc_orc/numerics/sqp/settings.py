"""The tuning of the SQP real-time iteration."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class SqpSettings:
    """All values are empirical, and have no unit, since states and inputs are scaled.

    The *step norm* of an iteration is the largest change that its QP asks of any collocation state. That change is
    divided by `state_step_scale`, or by the state's own value if the stage declares it as small.
    """

    # One iteration
    state_step_scale: float = 2.0
    """The change of an ordinary state that has a step norm of 1."""
    max_step_norm: float = 0.4
    """A larger step is shortened to this. It is below 1, so that a small state stays positive."""
    max_newton_change: float = 0.5
    """The Newton step on the collocation equations changes no small state by more than this fraction of its value."""
    non_anticipativity_weight: float = 1e6
    """The weight of the quadratic penalty that gives all branches the same first inputs."""

    # Judging an iteration
    converged_step_norm: float = 0.15
    """The iterations stop when the step norm is below this, and the next tolerance is met too.

    This is a loose test. Later inputs may still be at the edge of the trust region, and move on at the next sample.
    """
    converged_input_step: float = 0.01
    """The tolerance on the step of the first inputs, which are the ones that are applied.

    It is tight, because an input that leaves a flat optimum does so by steps that start small.
    """
    large_step_norm: float = 1.0
    """A warm start that ends on a step norm this large may have senseless first inputs, so cold starts are tried."""
    diverged_step_norm: float = 3.0
    """An attempt that ends on a step norm this large has failed."""

    # The attempts. A trust-region radius bounds the step of every input in one iteration.
    warm_radii: tuple[float, ...] = (1.0, 0.5, 0.25, 0.12, 0.12, 0.06)
    """The radius of each iteration from a warm start. Their number bounds the usual work of a sample.

    They shrink, because full steps can cycle where an input acts far from linearly.
    """
    cold_radii: tuple[float, ...] = (0.16,) * 12
    """The radius of each iteration from a cold start. The guess is poor, so the steps are short and many."""
    homotopy_time_scales: tuple[float, ...] = (*np.geomspace(0.02, 1, 10), *[1.0] * 8)
    """The factor on the system's speed in each iteration of the homotopy. The last ones converge at full speed."""
    homotopy_radius: float = 0.06
    """The radius of every iteration of the homotopy. It is small, so that the iterate stays near its path."""
