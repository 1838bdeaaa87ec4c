"""The plant's linear response at a steady state, from which controllers derive margins, ramps and gains."""

import functools

import numpy as np

from nmpc_orc.plant.linear import state_space
from nmpc_orc.plant.model import SteadyState
from nmpc_orc.plant.signals import names_of

PUMP, _FLOW = "pump_flow_kg_s", "exhaust_mass_flow_kg_s"
_TIMES_S = np.geomspace(0.5, 50, 201)


class Response:
    def __init__(self, point: SteadyState) -> None:
        layout = point.model.layout
        self.point, (self._a, self._b, self._c, self._d) = point, state_space(point)
        self._causes, self._effects = (
            names_of([*layout.inputs, *layout.disturbances]),
            names_of(layout.outputs),
        )

    def gain(self, effect: str, cause: str, within_s: float) -> float:
        """The step response, averaged with the weights exp(-t / within_s): the transfer function at 1 / within_s."""
        row, column = self._effects.index(effect), self._causes.index(cause)
        moved = np.linalg.solve(np.eye(len(self._a)) / within_s - self._a, self._b[:, column])
        return float(self._c[row] @ moved + self._d[row, column])

    def per_heat(self, effect: str, within_s: float) -> float:
        """The `gain` for each watt more that the exhaust gives the wall."""
        at_once = self._d[self._effects.index("exhaust_heat_W"), self._causes.index(_FLOW)]
        return self.gain(effect, _FLOW, within_s) / float(at_once)

    @functools.cached_property
    def inverse_time_s(self) -> float:
        """One over the zero in the right half plane that makes a cut of the pump lower superheat at first.

        Whatever the pump does, the state has settled the coming superheat's mean with the weights exp(-t / this).
        So superheat can be gained later only by giving some up now.
        """
        return float(next((one for one in _TIMES_S if self.gain("superheat_K", PUMP, one) < 0), _TIMES_S[0]))

    @functools.cached_property
    def dip_K_s_kg(self) -> float:
        """About how far superheat falls at first, for each kg/s that the pump is cut by."""
        return 1.5 * max(self.gain("superheat_K", PUMP, self.inverse_time_s / 3), 0.0)
