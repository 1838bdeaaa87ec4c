"""An observation without its forecast, as the one vector of numbers that a traced control law is given."""

import dataclasses
import itertools
import operator

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import entries
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.plant.signals import Exhaust, Surroundings

_SCALAR_FIELDS = [field.name for field in dataclasses.fields(Observation) if field.type is float]
_scalars_of = operator.attrgetter(*_SCALAR_FIELDS)


def packed_observation(now: Observation) -> np.ndarray:
    """Return the observation's numbers, followed by its model's parameters."""
    numbers = (*_scalars_of(now), *now.exhaust, *now.surroundings, *now.inputs, *now.state, *now.uncertainty)
    return np.concatenate([numbers, now.model.parameters])


def observation_size(context: Context) -> int:
    return sum(_part_sizes(context))


def unpacked_observation(given: ca.SX, context: Context) -> Observation:
    """Invert `packed_observation` on a vector of symbols. The result has no forecast."""
    layout = context.model.layout
    parts = ca.vertsplit(given, [0, *itertools.accumulate(_part_sizes(context))])
    scalars, exhaust, surroundings, inputs, state, uncertainty, parameters = map(entries, parts)
    return Observation(
        **dict(zip(_SCALAR_FIELDS, scalars, strict=True)),
        exhaust=Exhaust(*exhaust),
        surroundings=Surroundings(*surroundings),
        inputs=layout.Inputs(*inputs),
        state=layout.State(*state),
        uncertainty=layout.Uncertainty(*uncertainty),
        model=context.model.with_parameters(parameters),
        forecast=None,  # type: ignore[arg-type]
    )


def _part_sizes(context: Context) -> list[int]:
    layout = context.model.layout
    groups = Exhaust, Surroundings, layout.Inputs, layout.State, layout.Uncertainty
    return [len(_SCALAR_FIELDS), *(len(group._fields) for group in groups), context.model.parameters.shape[0]]
