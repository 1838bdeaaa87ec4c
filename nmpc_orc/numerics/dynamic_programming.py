"""The cheapest sequence of discrete modes, by forward dynamic programming (the Viterbi algorithm).

Each of N stages is in one mode m_i. With the stage costs c and the switching costs s, the problem is

    minimise  the sum over i of  c[i, m_i] + s[m_(i-1), m_i],   with the mode before the first stage given

The cheapest way to be in mode m at stage i costs J_i(m) = c[i, m] + min over n of (J_(i-1)(n) + s[n, m]). An infinite
cost forbids a mode or a switch.
"""

import numpy as np


def cheapest_modes(
    stage_costs: np.ndarray, switching_costs: np.ndarray, initial_mode: int
) -> tuple[np.ndarray, float]:
    """Return the best mode for each stage, and the total cost, which is infinite if every sequence is forbidden.

    `stage_costs` is indexed by [stage, mode], and `switching_costs` by [from, to].
    """
    cost_to_arrive = np.where(np.arange(len(switching_costs)) == initial_mode, 0, np.inf)
    predecessors = []
    for costs in stage_costs:
        after_switch = cost_to_arrive[:, None] + switching_costs
        predecessors.append(after_switch.argmin(axis=0))
        cost_to_arrive = after_switch.min(axis=0) + costs
    backwards = [int(cost_to_arrive.argmin())]
    for predecessor in reversed(predecessors[1:]):
        backwards.append(predecessor[backwards[-1]])
    return np.array(backwards[::-1]), float(cost_to_arrive.min())
