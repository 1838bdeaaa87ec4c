"""The NMPC policies that are rewarded for net energy. They differ only in the weights of the cost.

economic   no weight on superheat
msh        a weight on (superheat - minimum - back-off)^2 at all times
fsh        that weight only while no limit is in the horizon; under a limit, a small cost on the pump's flow
"""

from nmpc_orc.codegen.algebra import largest, maximum
from nmpc_orc.controllers.interface import Observation
from nmpc_orc.controllers.nmpc.controller import LimitLevels, Nmpc
from nmpc_orc.optimal.problem.weights import Weights


class Economic(Nmpc):
    """Maximises net energy over the horizon."""

    def policy_weights(self, shared: Weights, now: Observation, limits_W: LimitLevels) -> Weights:
        return shared._replace(superheat=0.0)


class MinimalSuperheat(Nmpc):
    """Holds minimal superheat, and among the ways to do so takes the most power: best speed, least bypass."""

    def policy_weights(self, shared: Weights, now: Observation, limits_W: LimitLevels) -> Weights:
        return shared


class FlexibleSuperheat(Nmpc):
    """Holds minimal superheat while unconstrained. Under a limit, it makes the permitted power with the least flow.

    The reward for power and the penalty above the limit together track the limit. The cost of bypassing outweighs
    everything but the constraints.
    """

    def policy_weights(self, shared: Weights, now: Observation, limits_W: LimitLevels) -> Weights:
        is_little_usable = shared.net_power < self.tuning.stores_heat_below_share
        is_limited = maximum(self.is_limited(limits_W, now), is_little_usable)
        # Heat that is stored for or during a limit must not count as a tracking error before or after it.
        superheat = (1 - largest(is_limited)) * shared.superheat * self.saturation_factor(shared, now)
        return shared._replace(superheat=superheat, pump_flow=self.tuning.limited_pump_weight * is_limited)
