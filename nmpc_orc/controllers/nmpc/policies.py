"""The NMPC policies that are rewarded for net energy. They differ only in the weights of the stage."""

from nmpc_orc.codegen.algebra import largest, maximum
from nmpc_orc.controllers.interface import Observation
from nmpc_orc.controllers.nmpc.controller import Limits, Nmpc, is_constraining
from nmpc_orc.optimal.problem.stage import Weights


class Economic(Nmpc):
    """Maximises net energy over the horizon."""

    def policy_weights(self, shared: Weights, observation: Observation, limits_W: Limits) -> Weights:
        return shared._replace(superheat=0.0)


class MinimalSuperheat(Nmpc):
    """Holds minimal superheat, and among the ways to do so takes the most power: best speed, least bypass."""

    def policy_weights(self, shared: Weights, observation: Observation, limits_W: Limits) -> Weights:
        return shared


class FlexibleSuperheat(Nmpc):
    """Minimal superheat while unconstrained; under a limit, the permitted power from the least pump flow.

    The reward for power and the penalty above the limit together track the limit. The cost on the bypass
    outweighs all but the safety limits.
    """

    def policy_weights(self, shared: Weights, observation: Observation, limits_W: Limits) -> Weights:
        # A crankshaft that can use less than half of the power is met in the same way as a limit.
        limited = maximum(is_constraining(limits_W, observation), shared.net_power < 0.5)
        # Heat stored for or during a limit must not count as a tracking error on either side of it.
        tracking = (1 - largest(limited)) * shared.superheat
        tracking *= leniency(shared, observation)
        return shared._replace(superheat=tracking, pump_flow=0.02 * limited)


def leniency(shared: Weights, observation: Observation) -> float:
    """A large error of superheat means that the pump is saturated. It must not outweigh the cost on the bypass."""
    return 1 / (1 + ((observation.superheat_K - shared.superheat_target_K[0]) / 5) ** 2)
