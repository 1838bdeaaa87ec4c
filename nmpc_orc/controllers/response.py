"""The plant's linear response at a steady state, from which the controllers derive back-offs, ramps and gains.

With the linearisation dx/dt = A x + B u, y = C x + D u, the transfer function is G(s) = C (s I - A)^-1 B + D. At the
real point s = 1 / T, it equals the mean of the step response under the weight exp(-t / T) / T. So G(1 / T) is a smooth
measure of how far a step moves a signal within the time T.
"""

import functools

import numpy as np

from nmpc_orc.plant.components.machine import SPEED
from nmpc_orc.plant.linear import state_space
from nmpc_orc.plant.model import SteadyState
from nmpc_orc.plant.signals import names_of

PUMP = "pump_flow_kg_s"
_EXHAUST_FLOW = "exhaust_mass_flow_kg_s"
_ZERO_GRID_S = np.geomspace(0.5, 500, 301)
"""The time constants among which the zero is sought."""
_PEAK_PER_MEAN = 1.5
"""An undershoot's peak is about this multiple of its mean over the first third of the zero's time constant."""


class Response:
    """The transfer functions from the inputs and disturbances to the outputs, at one steady state."""

    def __init__(self, point: SteadyState) -> None:
        layout = point.model.layout
        self.point = point
        self._a, self._b, self._c, self._d = state_space(point)
        self._causes = names_of([*layout.inputs, *layout.disturbances])
        self._effects = names_of(layout.outputs)

    def gain(self, effect: str, cause: str, within_s: float) -> float:
        """Return G(1 / within_s) from an input or a disturbance to an output."""
        row, column = self._effects.index(effect), self._causes.index(cause)
        states = np.linalg.solve(np.eye(len(self._a)) / within_s - self._a, self._b[:, column])
        return float(self._c[row] @ states + self._d[row, column])

    def per_heat(self, effect: str, within_s: float) -> float:
        """Return the `gain` for each watt more that the exhaust gives the wall."""
        heat_per_flow = self._d[self._effects.index("exhaust_heat_W"), self._causes.index(_EXHAUST_FLOW)]
        return self.gain(effect, _EXHAUST_FLOW, within_s) / float(heat_per_flow)

    @functools.cached_property
    def zero_time_constant_s(self) -> float:
        """The time constant T_z of the right-half-plane zero from the pump's flow to the superheat.

        Since G(1 / T_z) = 0, no move of the pump can change the mean of the future superheat under the weight
        exp(-t / T_z). So superheat can be gained later only by giving some up now.
        """
        return self._zero_s(PUMP, -1) or float(_ZERO_GRID_S[0])

    @property
    def speed_zero_s(self) -> float:
        """The same for the zero from the speed. It is 0 if the speed does not move the superheat."""
        return self._zero_s(SPEED.name, +1) if self.point.model.plant.machine.flow_follows_speed else 0.0

    def _zero_s(self, cause: str, lasting_sign: int) -> float:
        """Return the shortest time within which an input moves the superheat in its lasting direction, or else 0."""
        beyond_s = (
            time_s for time_s in _ZERO_GRID_S if lasting_sign * self.gain("superheat_K", cause, time_s) > 0
        )
        return float(next(beyond_s, 0.0))

    @functools.cached_property
    def undershoot_K_s_kg(self) -> float:
        """About how far the superheat falls at first, for each kg/s by which the pump's flow is cut."""
        return _PEAK_PER_MEAN * max(self.gain("superheat_K", PUMP, self.zero_time_constant_s / 3), 0.0)
