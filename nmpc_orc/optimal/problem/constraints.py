"""The stage's inequality constraints. Each is an expression that must be at most zero.

Throughout, `outputs` holds the plant's outputs at the interval's start, and then at each collocation point.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca

from nmpc_orc.optimal.problem.scaling import scaled_excess
from nmpc_orc.optimal.problem.tuning import TUNING
from nmpc_orc.optimal.problem.weights import WITH_INNER_BACK_OFF, Weights
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.signals import Values

# The names of the slacks that only the bound has.
BAND = "band"
"""The superheat above the band of the minimal-superheat (MSH) policy."""
MISSING_HEAT = "missing_heat"
"""A fictitious heating of the wall, in K/s. It keeps the model in its range where no input could."""
UNCOUNTED_POWER = "uncounted_power"
"""The turbine power above the power limit or the usable power. There is one such slack for each collocation point."""


class Row(NamedTuple):
    """Says which constraint a row of the stage's `constraints` is."""

    kind: PathLimit | str
    """The plant's path constraint, or the name of another."""
    point: int
    """Where it holds: 0 is the interval's start, and the collocation points follow."""


def uncounted_power_slacks(degree: int) -> list[str]:
    return [f"{UNCOUNTED_POWER}_{point}" for point in range(degree)]


def path_rows(
    model: Model,
    weights: Weights,
    outputs: Sequence[Values],
    inputs: ca.SX,
    slacks: Mapping[str, ca.SX],
    timed_limits_W: Mapping[PathLimit, ca.SX],
    *,
    for_bound: bool,
    slow_actuators: bool,
) -> dict[Row, ca.SX]:
    """Return g + b - s for each of the plant's path constraints, at each point where it is checked.

    That is at every collocation point, except that an NMPC checks a slow signal only at the last. A signal that
    depends directly on the inputs jumps with them, so it is checked at the interval's start too.
    """
    degree = len(outputs) - 1
    rows = {}
    for limit in model.layout.path_limits:
        points = [degree] if limit.is_slow and not for_bound else list(range(1, degree + 1))
        if ca.depends_on(getattr(outputs[0], limit.signal.name), inputs):
            points.insert(0, 0)
        for point in points:
            back_off = weights.back_offs[limit.slack]
            excess = scaled_excess(model, limit, outputs[point], back_off, timed_limits_W.get(limit))
            if point == 0 and not for_bound:
                # A stage with a time scaling seeks a steady state, for which the start is only a guess.
                excess = ca.if_else(weights.time_scale > 1, -1, excess)
            slack_factor = TUNING.start_slack_factor if slow_actuators and point == 0 else 1
            rows[Row(limit, point)] = excess - slacks[limit.slack] * slack_factor
    return rows


def inner_back_off_rows(
    model: Model, weights: Weights, outputs: Sequence[Values], ordinary_rows: Mapping[Row, ca.SX]
) -> dict[Row, ca.SX]:
    """Return g + b + 30 (g + b_inner) - s, beside each ordinary row of a constraint that has an inner back-off.

    This row binds only once the inner back-off is used up. From there on the same slack grows much faster, so its
    penalty is steeper without a second slack variable.
    """
    rows = {}
    for (limit, point), ordinary in ordinary_rows.items():
        if isinstance(limit, PathLimit) and limit in WITH_INNER_BACK_OFF:
            excess = scaled_excess(model, limit, outputs[point], weights.inner_back_offs[limit.slack])
            rows[Row(f"inner back-off of {limit.name}", point)] = (
                ordinary + TUNING.inner_back_off_steepness * excess
            )
    return rows


def rate_limit_rows(weights: Weights, inputs: ca.SX, previous: ca.SX) -> dict[Row, ca.SX]:
    """Return the hard bounds on each input's move from the interval before."""
    rows = {}
    for index, (name, max_move) in enumerate(weights.max_moves.items()):
        move = inputs[index] - previous[index]
        rows[Row(f"rise of {name}", 0)] = move - max_move
        rows[Row(f"fall of {name}", 0)] = -move - max_move
    return rows


def bound_rows(
    model: Model,
    weights: Weights,
    outputs: Sequence[Values],
    end_state: Values,
    slacks: Mapping[str, ca.SX],
    scaled_power_limit: ca.SX,
) -> dict[Row, ca.SX]:
    """Return the rows that only the bound has: the MSH band, the uncounted power, and the two-phase zone's length."""
    degree = len(outputs) - 1
    most_counted = ca.fmin(scaled_power_limit, weights.usable_power)
    rows = {}
    for point, uncounted in enumerate(uncounted_power_slacks(degree), start=1):
        above_band = (outputs[point].superheat_K - weights.max_superheat_K) / TUNING.superheat_unit_K
        rows[Row(BAND, point)] = above_band - slacks[BAND]
        power = outputs[point].turbine_power_W / model.power_scale_W
        rows[Row(UNCOUNTED_POWER, point)] = power - most_counted - slacks[uncounted]
    _, two_phase_length, _ = end_state.lengths
    rows[Row("two-phase zone", degree)] = TUNING.min_two_phase_length - two_phase_length
    return rows
