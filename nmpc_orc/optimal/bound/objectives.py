"""The bound's objectives, as weights of the stage: the paper's operating policies, and those of the initial guesses.

The paper is Vaupel et al. (2020). Its policies are flexible superheat (FSH) and minimal superheat (MSH).
"""

import numpy as np

from nmpc_orc.optimal.bound.optimum import Policy
from nmpc_orc.optimal.bound.transcription import Transcription
from nmpc_orc.optimal.bound.tuning import TUNING
from nmpc_orc.optimal.problem.weights import Weights
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.plant.signals import names_of

MSH_BAND_K = 0.7
"""The width of the band above the minimum superheat, in which the policy `msh-band` keeps the superheat."""


def energy_weights(nlp: Transcription, policy: Policy, move_weight: float) -> Weights:
    """Return the weights that maximise net energy, which is the paper's objective Phi_2."""
    model = nlp.case.model
    moves = dict.fromkeys(names_of(model.layout.inputs), move_weight / TUNING.other_moves_divisor)
    weights = Weights(moves=moves | {"pump_flow_kg_s": move_weight})
    if policy is Policy.MSH_BAND:
        return weights._replace(max_superheat_K=model.plant.limits.min_superheat_K + MSH_BAND_K)
    return weights


def tracking_weights(nlp: Transcription, policy: Policy, move_weight: float) -> Weights:
    """Return the weights that track the minimum superheat, which is the paper's objective Phi_1.

    That has no unique minimum, so a cost on the bypass and a small reward for power choose among the minima.
    """
    return energy_weights(nlp, policy, move_weight)._replace(
        superheat=TUNING.msh_superheat_weight,
        superheat_target_K=nlp.case.model.plant.limits.min_superheat_K,
        bypass=TUNING.msh_bypass_weight,
        net_power=TUNING.msh_power_weight,
    )


def low_superheat_weights(nlp: Transcription, policy: Policy, move_weight: float) -> Weights:
    """Return the weights that maximise net energy, with a slight preference for the minimum superheat."""
    return energy_weights(nlp, policy, move_weight)._replace(
        superheat=TUNING.low_superheat_weight,
        superheat_target_K=nlp.case.model.plant.limits.min_superheat_K,
        bypass=TUNING.low_superheat_bypass_weight,
    )


def maximum_storage_weights(nlp: Transcription, policy: Policy, move_weight: float) -> Weights:
    """Return weights under which heat in the evaporator is worth more than the work that it would give."""
    return energy_weights(nlp, policy, move_weight)._replace(
        net_power=TUNING.feasibility_power_weight,
        stored_heat=TUNING.storage_heat_value_per_s * np.diff(nlp.edges_s),
        bypass=TUNING.storage_bypass_weight,
    )


def restoration_weights(nlp: Transcription, policy: Policy) -> Weights:
    """Return weights that converge even far beyond the constraints: moves cost much, and missing heat costs little."""
    weights = with_squared_penalty(nlp, energy_weights(nlp, policy, TUNING.guess_move_weight))
    return weights._replace(
        net_power=TUNING.feasibility_power_weight, slack_penalty=TUNING.restoration_slack_weight
    )


def with_squared_penalty(nlp: Transcription, weights: Weights) -> Weights:
    """Add a quadratic penalty on the plant's own constraints, from the end of the initial grace period on.

    The linear penalty can be too weak. Less pump flow first lowers the superheat and only then raises it, so a small
    violation now can be worth a great deal later.
    """
    weight = np.where(nlp.edges_s[1:] <= GRACE_S, 0.0, TUNING.squared_slack_weight)
    penalties = {limit.slack: weight for limit in nlp.case.model.layout.path_limits if limit.level}
    return weights._replace(squared_slack_penalty=penalties)


def with_strict_penalties(nlp: Transcription, weights: Weights) -> Weights:
    """Add the quadratic penalty, and raise the penalty on the timed limits too.

    Meeting the first instant of a timed limit may cost many seconds of bypassed heat.
    """
    timed = {limit.slack: TUNING.strict_timed_slack_weight for limit in nlp.case.model.layout.timed_limits}
    return with_squared_penalty(nlp, weights)._replace(timed_slack_penalty=timed)
