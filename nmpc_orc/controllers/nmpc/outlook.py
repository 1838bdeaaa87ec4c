"""A forecast on an NMPC's grid, and an observation as one vector: all that a traced step is given."""

import dataclasses
import itertools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import entries, maximum, minimum, smallest, where
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.nmpc.horizon import DEGREE, Horizon
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.signals import Exhaust, Surroundings
from nmpc_orc.scenarios.forecast import Forecast, Lead, Preview

_NUMBERS = [field.name for field in dataclasses.fields(Observation) if field.type is float]
_numbers_of = operator.attrgetter(*_NUMBERS)


class Outlook(Forecast):
    def __init__(
        self,
        preview: Preview,
        horizon: Horizon,
        limits_W: Mapping[PathLimit, Any],
        felt: Sequence[Any],
        usable_shares: Any,
    ) -> None:
        self.is_exact, self.announces_limits = preview is Preview.PERFECT, preview is not Preview.NONE
        self._horizon = horizon
        self.limits_W = dict(limits_W)
        """The level of each timed limit in each interval."""
        self.felt = list(felt)
        """With a preview: each disturbance at the collocation points, a row an interval."""
        self.usable_shares = usable_shares
        """With a preview: the share of the turbine's power that will count in each interval. Otherwise None."""

    def lowest_W(self, kind: PathLimit, from_lead_s: Lead, to_lead_s: Lead) -> np.ndarray:
        """Of the intervals that reach into one period."""
        is_within = (self._horizon.ends_s > from_lead_s) * (self._horizon.starts_s < to_lead_s)
        return smallest(where(is_within, self.limits_W[kind], np.inf))


def with_outlook(now: Observation, context: Context, horizon: Horizon, previewed: Any) -> Observation:
    layout, count = context.model.layout, len(horizon)
    if context.preview is Preview.NONE:
        limits_W, felt = [getattr(now, kind.column) + np.zeros(count) for kind in layout.timed_limits], []
        usable_shares = None
    else:
        timed = len(layout.timed_limits)
        limits_W = [previewed[:, column] for column in range(timed)]
        felt = [
            previewed[:, column : column + DEGREE] for column in range(timed, previewed.shape[1] - 1, DEGREE)
        ]
        usable_shares = previewed[:, -1]
    outlook = Outlook(
        context.preview, horizon, dict(zip(layout.timed_limits, limits_W, strict=True)), felt, usable_shares
    )
    return dataclasses.replace(now, forecast=outlook, samples=())


def usable_share(usable_W: Any, now: Observation) -> Any:
    """The share of the turbine's present power that counts if no more than `usable_W` does."""
    return minimum(usable_W / maximum(now.turbine_power_W, 1.0), 1.0)


def previewed(now: Observation, context: Context, horizon: Horizon) -> np.ndarray:
    """A row for each interval: the limits, the disturbances at its points, and the usable share of the power.

    It is empty without a preview.
    """
    if context.preview is Preview.NONE:
        return np.empty((len(horizon), 0))
    layout, forecast = context.model.layout, now.forecast
    # A slow limit is checked at an interval's end, where the next one's level holds too.
    limits_W = [
        forecast.lowest_W(kind, horizon.starts_s, horizon.ends_s + 1e-3 * kind.is_slow)
        for kind in layout.timed_limits
    ]
    surroundings = horizon.at_points(forecast.surroundings) if context.model.plant.cooling else []
    usable_shares = horizon.means(lambda lead_s: usable_share(forecast.usable_power_W(lead_s), now))
    return np.column_stack([*limits_W, *horizon.at_points(forecast.exhaust), *surroundings, usable_shares])


def packed(now: Observation, context: Context, horizon: Horizon) -> np.ndarray:
    numbers = (*_numbers_of(now), *now.exhaust, *now.surroundings, *now.inputs, *now.state, *now.uncertainty)
    ahead = () if context.preview is Preview.NONE else previewed(now, context, horizon).ravel("F")
    return np.concatenate([numbers, now.model.parameters, ahead])


def packed_sizes(context: Context, horizon: Horizon) -> list[int]:
    layout = context.model.layout
    columns = (len(layout.timed_limits) + DEGREE * len(layout.disturbances) + 1) * (
        context.preview is not Preview.NONE
    )
    groups = (
        len(kind._fields) for kind in (Exhaust, Surroundings, layout.Inputs, layout.State, layout.Uncertainty)
    )
    return [len(_NUMBERS), *groups, context.model.parameters.shape[0], columns * len(horizon)]


def unpacked(given: ca.SX, context: Context, horizon: Horizon) -> Observation:
    *parts, ahead = ca.vertsplit(given, [0, *itertools.accumulate(packed_sizes(context, horizon))])
    (numbers, exhaust, surroundings, inputs, state, uncertainty, parameters), layout = (
        map(entries, parts),
        context.model.layout,
    )
    now = Observation(
        **dict(zip(_NUMBERS, numbers, strict=True)),
        exhaust=Exhaust(*exhaust),
        surroundings=Surroundings(*surroundings),
        inputs=layout.Inputs(*inputs),
        state=layout.State(*state),
        uncertainty=layout.Uncertainty(*uncertainty),
        model=context.model.with_parameters(parameters),
        forecast=None,  # type: ignore[arg-type]
    )
    return with_outlook(now, context, horizon, ca.reshape(ahead, len(horizon), ahead.numel() // len(horizon)))
