"""A traced object does what its Python does."""

import numpy as np
import pytest

from nmpc_orc.codegen.algebra import vector
from nmpc_orc.codegen.tracing import Method, Running, repeat, traced, when


class Lags:
    """Two first-order lags, which can be run for many steps at once."""

    def __init__(self):
        self.shares = np.array([0.1, 0.02])

    def start(self, given):
        self.values = np.zeros(2)
        self.steps = 0.0

    def step(self, target):
        self.values = self.values + self.shares * (target - self.values)
        self.steps += 1

    def settle(self, given):
        when(given[0], self, lambda: repeat(25, self, Method(1, Lags.step), given[1:]), None)
        return vector([self.values, self.steps])


def test_a_repeated_method_runs_that_often_and_only_when_its_condition_holds():
    running = Running(
        traced(Lags(), {"start": Method(0, Lags.start), "settle": Method(2, Lags.settle)}, "lags")
    )
    plain = Lags()
    running.start([])
    plain.start([])
    once = [*(3 * (1 - (1 - plain.shares) ** 25)), 25]
    for given, expected in ([0, 5], [0, 0, 0]), ([1, 3], once), ([0, 7], once):
        assert running("settle", given) == pytest.approx(expected)
        assert plain.settle(np.array(given)) == pytest.approx(expected)
