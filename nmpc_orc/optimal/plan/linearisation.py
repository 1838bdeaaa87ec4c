"""One iteration of iterative LQR: from a course and its costs to a control law that does better nearby."""

from typing import NamedTuple

import numpy as np

from nmpc_orc.optimal.plan.cost_function import Costs
from nmpc_orc.optimal.plan.rollout import Course, Driver

_MOVES = 0.02  # the penalty on a command's distance from its actuator's position


class Improvement(NamedTuple):
    """Each has a row a sample."""

    steps: np.ndarray
    gains: np.ndarray
    """Of the command, on the deviation from the course's `starts`."""


def improvement(
    driver: Driver, course: Course, costs: Costs, damping: np.ndarray, room: np.ndarray, reach: float
) -> Improvement:
    """`damping` has a row a sample. `room` holds two such arrays: the lowest commands and the highest.
    No step is longer than `reach`.

    The cost to go is a quadratic in the states, the actuators' positions and the command in force.
    """
    (samples, inputs), carried = course.commands.shape, course.points.shape[1]
    states, size = carried - inputs, carried + inputs
    position, command = np.arange(states, carried), np.arange(carried, size)
    slope, curvature, transition = np.zeros(size), np.zeros((size, size)), np.eye(size)
    found = Improvement(np.zeros((samples, inputs)), np.zeros((samples, inputs, carried)))
    move = np.zeros((inputs, size))
    move[:, position], move[:, command] = -np.eye(inputs), np.eye(inputs)
    left, identity = driver.case.actuators.remaining(course.steps_s), np.eye(states)
    for row in reversed(range(len(course.time_s))):
        rates, signals = driver.slopes(course, row)
        slope[:carried] += costs.slopes[row] @ signals
        curvature[:carried, :carried] += (signals.T * costs.curvatures[row]) @ signals
        # Implicit Euler, since the plant is stiff.
        settle = np.linalg.inv(identity - course.steps_s[row] * rates[:, :states])
        pushed = course.steps_s[row] * settle @ rates[:, states:]
        transition[:states] = np.hstack([settle, pushed * left[row], pushed * (1 - left[row])])
        transition[position, position], transition[position, command] = left[row], 1 - left[row]
        slope, curvature = slope @ transition, transition.T @ curvature @ transition
        sample = course.sample_of[row]
        if row and course.sample_of[row - 1] == sample:
            continue
        slope += 2 * _MOVES * (course.commands[sample] - course.starts[sample, position]) @ move
        curvature += 2 * _MOVES * move.T @ move
        own, cross = curvature[carried:, carried:] + np.diag(damping[sample]), curvature[carried:, :carried]
        low, high = room[:, sample] - course.commands[sample]
        step = _boxed_step(own, slope[carried:], *np.clip([low, high], -reach, reach))
        free = (step > low) & (step < high)
        gain = found.gains[sample]
        found.steps[sample], gain[free] = step, -np.linalg.solve(own[np.ix_(free, free)], cross[free])
        slope[:carried] += (slope[carried:] + own @ step) @ gain + step @ cross
        curvature[:carried, :carried] += cross.T @ gain
        slope[carried:] = curvature[carried:] = curvature[:, carried:] = 0
        curvature = (curvature + curvature.T) / 2
    return found


def _boxed_step(curvature: np.ndarray, slope: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The least of a small quadratic inside a box, by projected Newton steps."""
    step = np.clip(0, low, high)
    for _ in range(len(step) + 1):
        pull = slope + curvature @ step
        free = ~(((step <= low) & (pull > 0)) | ((step >= high) & (pull < 0)))
        step[free] -= np.linalg.solve(curvature[np.ix_(free, free)], pull[free])
        step = step.clip(low, high)
    return step
