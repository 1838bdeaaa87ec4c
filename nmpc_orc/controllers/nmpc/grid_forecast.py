"""A forecast on an NMPC's grid, and the packing of an observation into the one vector that a traced step is given."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import maximum, minimum, smallest, where
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.nmpc.horizon import DEGREE, Horizon
from nmpc_orc.controllers.packed_observation import observation_size, packed_observation, unpacked_observation
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.scenarios.forecast import Forecast, Lead, Preview

_JUST_AFTER_S = 1e-3
"""A slow limit is checked at an interval's end, where the next interval's level holds too. This reaches into it."""


class GridForecast(Forecast):
    """A forecast as numbers or symbols for each interval of a horizon."""

    def __init__(
        self,
        preview: Preview,
        horizon: Horizon,
        limits_W: Mapping[PathLimit, Any],
        disturbances: Sequence[Any] = (),
        usable_shares: Any = None,
    ) -> None:
        self.is_exact = preview is Preview.PERFECT
        self.announces_limits = preview is not Preview.NONE
        self._horizon = horizon
        self.limits_W = dict(limits_W)
        """The level of each timed limit in each interval."""
        self.disturbances = list(disturbances)
        """Each disturbance at the collocation points, with a row for each interval. It is empty without a preview."""
        self.usable_shares = usable_shares
        """The share of the turbine's power that will count in each interval. It is None without a preview."""

    def lowest_W(self, kind: PathLimit, from_lead_s: Lead, to_lead_s: Lead) -> np.ndarray:
        """Return the lowest level among the intervals that overlap one period."""
        overlaps = (self._horizon.ends_s > from_lead_s) * (self._horizon.starts_s < to_lead_s)
        return smallest(where(overlaps, self.limits_W[kind], np.inf))


def with_grid_forecast(now: Observation, context: Context, horizon: Horizon, table: Any) -> Observation:
    """Return the observation with a `GridForecast`. `table` is from `previewed`, and is ignored without a preview."""
    limits = context.model.layout.timed_limits
    if context.preview is Preview.NONE:
        held_W = {limit: getattr(now, limit.column) + np.zeros(len(horizon)) for limit in limits}
        forecast = GridForecast(context.preview, horizon, held_W)
    else:
        limits_W = {limit: table[:, column] for column, limit in enumerate(limits)}
        first_columns = range(len(limits), table.shape[1] - 1, DEGREE)
        disturbances = [table[:, column : column + DEGREE] for column in first_columns]
        forecast = GridForecast(context.preview, horizon, limits_W, disturbances, table[:, -1])
    return dataclasses.replace(now, forecast=forecast, samples=())


def usable_share(usable_W: Any, now: Observation) -> Any:
    """Return the share of the turbine's present power that counts if no more than `usable_W` does."""
    return minimum(usable_W / maximum(now.turbine_power_W, 1.0), 1.0)


def previewed(now: Observation, context: Context, horizon: Horizon) -> np.ndarray:
    """Tabulate the preview, with a row for each interval. Without a preview, the table has no columns.

    The columns are the timed limits, the disturbances at the collocation points, and the usable share of the power.
    """
    if context.preview is Preview.NONE:
        return np.empty((len(horizon), 0))
    layout, forecast = context.model.layout, now.forecast
    limits_W = [
        forecast.lowest_W(limit, horizon.starts_s, horizon.ends_s + _JUST_AFTER_S * limit.is_slow)
        for limit in layout.timed_limits
    ]
    surroundings = horizon.at_points(forecast.surroundings) if layout.surroundings else ()
    disturbances = layout.disturbance_values(horizon.at_points(forecast.exhaust), surroundings)
    usable_shares = horizon.means(lambda lead_s: usable_share(forecast.usable_power_W(lead_s), now))
    return np.column_stack([*limits_W, *disturbances, usable_shares])


def packed(now: Observation, context: Context, horizon: Horizon) -> np.ndarray:
    """Return the observation, the model's parameters and the preview as one vector."""
    if context.preview is Preview.NONE:
        return packed_observation(now)
    return np.concatenate([packed_observation(now), previewed(now, context, horizon).ravel("F")])


def packed_size(context: Context, horizon: Horizon) -> int:
    layout = context.model.layout
    columns = len(layout.timed_limits) + DEGREE * len(layout.disturbances) + 1
    return observation_size(context) + (0 if context.preview is Preview.NONE else columns * len(horizon))


def unpacked(given: ca.SX, context: Context, horizon: Horizon) -> Observation:
    """Invert `packed` on a vector of symbols. The observation has a `GridForecast`."""
    numbers, preview = ca.vertsplit(given, [0, observation_size(context), given.numel()])
    table = ca.reshape(preview, len(horizon), preview.numel() // len(horizon))
    return with_grid_forecast(unpacked_observation(numbers, context), context, horizon, table)
