"""The share of the turbine's power that an NMPC expects to count, when the turbine drives the crankshaft.

The NMPC's reward for power in each interval is multiplied by that share, so it pays to store heat while the engine
delivers less than the turbine. With a preview, the share follows from the engine's future power. Without one, a short
fuel cut is ridden out, and a shortage that has lasted longer, as on a descent, is expected to go on.
"""

from typing import Any, cast

from nmpc_orc.codegen.algebra import where
from nmpc_orc.controllers.interface import Observation
from nmpc_orc.controllers.nmpc.grid_forecast import GridForecast, usable_share

LONGEST_FUEL_CUT_S = 20.0
"""A shorter shortage is not acted on without a preview. A cut of the pump's flow takes about this long to lower the
power, so the heat would be stored only after the engine has resumed."""


class UsablePower:
    """Call `start`, and then `shares` once a sample. Both can be traced."""

    def start(self, first: Observation) -> None:
        self._last_ample_s = first.time_s

    def shares(self, now: Observation) -> Any:
        """Return the expected share, for each interval or for all. It is exactly 1 with a battery."""
        if (previewed := cast(GridForecast, now.forecast).usable_shares) is not None:
            return previewed
        present = usable_share(now.usable_power_W, now)
        self._last_ample_s = where(present < 1, self._last_ample_s, now.time_s)
        return where(now.time_s - self._last_ample_s > LONGEST_FUEL_CUT_S, present, 1.0)
