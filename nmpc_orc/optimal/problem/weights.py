"""The numbers by which a policy sets the stage's costs and constraints. `stage.py` has the equations."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import casadi as ca

from nmpc_orc.plant.components.evaporator import SUPERHEAT, TEMPERATURE
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import by_name, names_of

NO_LIMIT = 5.0
"""The level that stands for no timed limit, in units of its signal's scale. A solver needs a finite number."""
DEFAULT_SLACK_PENALTY = 10.0
"""The linear cost per second of a slack of 1, unless a policy sets another."""
WITH_INNER_BACK_OFF = SUPERHEAT, TEMPERATURE
"""The constraints that have a second, harder back-off. They are those that meeting a power limit pushes against."""


class Weights(NamedTuple):
    """The weights, targets and back-offs of one stage. Each may be a number, an array by interval, or a symbol.

    A weight is a cost per second, on a scale on which the model's power scale is worth 1. Inputs count from 0 to 1
    over their ranges, and slacks in units of `violation_scale`. A name that a mapping leaves out has the value 0,
    unless its field says otherwise.
    """

    net_power: Expr = 1.0
    """The reward for net power."""
    superheat: Expr = 0.0
    """The weight of ((superheat - target) / 10 K)^2."""
    superheat_target_K: Expr = 0.0
    """The target in that term."""
    pump_flow: Expr = 0.0
    """The linear cost of the pump's flow."""
    bypass: Expr = 0.0
    """The weight of b + 2 b^2, where b = 1 - valve is the opening of the bypass."""
    off_speed: Expr = 0.0
    """The weight of the squared derivative of turbine power by speed, which is 0 at the best speed."""
    speed_side: Expr = 0.0
    """The signed square root of a one-sided weight on that derivative.

    It keeps the speed just above its best if positive, or just below if negative. That decides in which direction the
    speed moves when power has to be shed.
    """
    stored_heat: Expr = 0.0
    """The work, in J, that a joule in the evaporator is worth at the interval's end. It makes a terminal cost."""
    slack_penalty: Expr = DEFAULT_SLACK_PENALTY
    """The linear (L1) penalty on the slack of each of the plant's own constraints."""
    timed_slack_penalty: Mapping[str, Expr] = {}
    """The linear penalty on the slack of each timed limit, by that slack's name. It is 10 for a name left out."""
    max_superheat_K: Expr = 1000.0
    """The top of the band of the minimal-superheat (MSH) policy. Only the bound uses it."""
    usable_power: Expr = NO_LIMIT
    """The most turbine power that counts, in units of the power scale. Only the bound uses it."""
    time_scale: Expr = 1.0
    """The time scaling: a factor on the dynamics. With a large one, the interval's end is a steady state."""
    moves: Mapping[str, Expr] = {}
    """The weight of each input's squared rate of change, by the input's name."""
    back_offs: Mapping[str, Expr] = {}
    """The back-off from each constraint, by the name of its slack. It has the unit of that constraint's tolerance."""
    inner_back_offs: Mapping[str, Expr] = {}
    """The inner back-offs from superheat and temperature, in K. An NMPC gives them up for no other aim."""
    squared_slack_penalty: Mapping[str, Expr] = {}
    """The quadratic (L2) penalty on each slack, by its name."""
    max_moves: Mapping[str, Expr] = {}
    """The largest move of each input from the interval before. Only a stage with slow actuators uses it."""
    tracking: Mapping[str, Expr] = {}
    """The weight of the squared distance from `targets`, by the name of an input or of a timed limit's signal."""
    targets: Mapping[str, Expr] = {}
    """The scaled set points in that term. Only an NMPC's stage has it."""

    def flat(self, layout: Layout) -> list[Expr]:
        """Return all values in the order in which the stage's `data` holds them."""
        keys = _mapping_keys(layout)
        values = []
        for field, given in self._asdict().items():
            if field in keys:
                default = DEFAULT_SLACK_PENALTY if field == "timed_slack_penalty" else 0.0
                values += by_name(keys[field], given, default)
            else:
                values.append(given)
        return values

    @classmethod
    def symbolic(cls, layout: Layout) -> Self:
        """Return weights in which every value is a new symbol."""
        keys = _mapping_keys(layout)
        return cls._make(
            {name: ca.SX.sym(name) for name in keys[field]} if field in keys else ca.SX.sym(field)
            for field in cls._fields
        )


@functools.cache
def _mapping_keys(layout: Layout) -> dict[str, Sequence[str]]:
    """Return the keys of each field of `Weights` that is a mapping."""
    inputs = names_of(layout.inputs)
    tracked = [*inputs, *(limit.signal.name for limit in layout.timed_limits)]
    return {
        "moves": inputs,
        "max_moves": inputs,
        "back_offs": layout.slacks,
        "inner_back_offs": [limit.slack for limit in WITH_INNER_BACK_OFF],
        "squared_slack_penalty": layout.slacks,
        "tracking": tracked,
        "targets": tracked,
        "timed_slack_penalty": [limit.slack for limit in layout.timed_limits],
    }
