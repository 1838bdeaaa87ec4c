"""Multi-stage NMPC: the first move must suit a weaker, the nominal and a stronger heat supply alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Le

from nmpc_orc.controllers.nmpc.backend import Backend
from nmpc_orc.controllers.nmpc.parameters import NmpcParameters
from nmpc_orc.controllers.nmpc.policies import Economic
from nmpc_orc.support.definitions import NonNegative


@dataclass(frozen=True)
class RobustParameters(NmpcParameters):
    """The spreads are the shares by which the weak and the strong branch differ in exhaust flow and conductances."""

    exhaust_spread: Annotated[NonNegative, Le(0.9)] = 0.25
    parameter_spread: Annotated[NonNegative, Le(0.9)] = 0.05


class Robust(Economic):
    """The economic NMPC over three branches that share their first input."""

    parameters: RobustParameters

    def make_backend(self, branches: Sequence[np.ndarray] = ()) -> Backend:
        """Return a solver for the nominal, the weak and the strong branch, in that order."""
        model, parameters = self.context.model, self.parameters
        ones = model.with_parameters([1] * model.parameters.size)
        for sign in (0, -1, +1):
            flow = 1 + sign * parameters.exhaust_spread
            error = 1 + sign * parameters.parameter_spread
            film = math.pow(flow, model.plant.evaporator.exhaust_flow_exponent)
            # The exhaust's flow enters the equations only through the first two, so a branch is a set of parameters.
            factors = {
                "evaporator.exhaust_heat_capacity_J_kg_K": flow,
                "evaporator.exhaust_conductance_W_K": film * error,
                "evaporator.two_phase_conductance_W_K": error,
                "evaporator.vapour_conductance_W_K": error,
            }
            branches = [*branches, ones.with_factors(factors).parameters]
        return super().make_backend(branches)
