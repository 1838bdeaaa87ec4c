"""An NMPC as a `Controller`. With rti its whole step is one traced call; with do-mpc the same lines run as Python."""

from typing import Any

import casadi as ca

from nmpc_orc.codegen.algebra import vector
from nmpc_orc.codegen.tracing import Method, Running, traced
from nmpc_orc.controllers.interface import Context, Controller, Observation
from nmpc_orc.controllers.nmpc.backend import Solver
from nmpc_orc.controllers.nmpc.controller import Nmpc
from nmpc_orc.controllers.nmpc.grid_forecast import (
    packed,
    packed_size,
    previewed,
    unpacked,
    with_grid_forecast,
)
from nmpc_orc.controllers.nmpc.parameters import NmpcParameters
from nmpc_orc.plant.signals import Values


class NmpcController(Controller):
    """Builds a policy for the plant, feeds it the observations, and counts its failed solves."""

    def __init__(self, policy: type[Nmpc], parameters: NmpcParameters) -> None:
        self.policy = policy
        self.parameters = parameters

    def reset(self, context: Context) -> None:
        if getattr(self, "context", None) is not context:
            self.context = context
            self.nmpc = self.policy(self.parameters, context)
            self._traced = _traced(self.nmpc) if self.parameters.solver is Solver.RTI else None
        self._is_started = False

    def step(self, observation: Observation) -> Values:
        nmpc = self.nmpc
        if self._traced:
            given = packed(observation, self.context, nmpc.horizon)
            if not self._is_started:
                self._traced.start(given)
            *inputs, has_failed = self._traced("act", given).tolist()
        else:
            preview = previewed(observation, self.context, nmpc.horizon)
            now = with_grid_forecast(observation, self.context, nmpc.horizon, preview)
            if not self._is_started:
                nmpc.start(now)
            *inputs, has_failed = vector(nmpc.act(now)).tolist()
        self._is_started = True
        self.solver_failures += int(has_failed)
        return observation.inputs._make(inputs)


def _traced(nmpc: Nmpc) -> Running:
    """Trace `start` and `act` as functions of the packed observation."""

    def start(symbolic: Nmpc, given: ca.SX) -> None:
        symbolic.start(unpacked(given, symbolic.context, symbolic.horizon))

    def act(symbolic: Nmpc, given: ca.SX) -> Any:
        return vector(symbolic.act(unpacked(given, symbolic.context, symbolic.horizon)))

    size = packed_size(nmpc.context, nmpc.horizon)
    methods = {"start": Method(size, start), "act": Method(size, act)}
    return Running(traced(nmpc, methods, nmpc.context.model.template.key))
