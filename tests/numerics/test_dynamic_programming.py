"""Dynamic programming over modes, against trying every sequence."""

import itertools

import numpy as np
import pytest

from nmpc_orc.numerics.dynamic_programming import cheapest_modes


@pytest.mark.parametrize("seed", range(5))
def test_the_sequence_is_the_cheapest_of_all(seed):
    random = np.random.default_rng(seed)
    stage_costs, switching_costs = random.normal(size=(5, 3)), random.uniform(size=(3, 3))
    switching_costs[1, 2] = np.inf
    totals = {
        modes: stage_costs[range(5), modes].sum() + switching_costs[(1, *modes[:-1]), modes].sum()
        for modes in itertools.product(range(3), repeat=5)
    }
    modes, cost = cheapest_modes(stage_costs, switching_costs, initial_mode=1)
    assert tuple(modes) == min(totals, key=totals.get)
    assert cost == pytest.approx(min(totals.values()))


def test_the_cost_is_infinite_if_every_sequence_is_forbidden():
    never_switch = np.where(np.eye(2), 0, np.inf)
    assert cheapest_modes(np.array([[0, 0], [np.inf, 0]]), never_switch, initial_mode=0)[1] == np.inf
