"""The PID or the PI as a `Controller`. Its whole step is one traced call."""

from typing import Any

import casadi as ca

from nmpc_orc.codegen.algebra import vector
from nmpc_orc.codegen.tracing import Method, Running, traced
from nmpc_orc.controllers.feedback.gains import PiParameters
from nmpc_orc.controllers.feedback.pid import Pid
from nmpc_orc.controllers.interface import Context, Controller, Observation
from nmpc_orc.controllers.packed_observation import observation_size, packed_observation, unpacked_observation
from nmpc_orc.plant.signals import Inputs, Values


class FeedbackController(Controller):
    """Builds a control law for the plant, traces it, and feeds it the observations."""

    def __init__(self, law: type[Pid], parameters: PiParameters) -> None:
        self.law_class = law
        self.parameters = parameters

    def reset(self, context: Context) -> None:
        if getattr(self, "context", None) is not context:
            self.context = context
            self.law = self.law_class(self.parameters, context)
            self._traced = _traced(self.law)
        self._is_started = False

    def step(self, observation: Observation) -> Values:
        given = packed_observation(self.law.with_announced_limits(observation))
        if not self._is_started:
            self._traced.start(given)
            self._is_started = True
        inputs = self._traced("act", given).tolist()
        # The PID returns only the standard inputs, and leaves any other to its default.
        return observation.inputs._make(inputs) if len(inputs) == len(observation.inputs) else Inputs(*inputs)


def _traced(law: Pid) -> Running:
    """Trace `start` and `act` as functions of the packed observation."""

    def start(symbolic: Pid, given: ca.SX) -> None:
        symbolic.start(unpacked_observation(given, symbolic.context))

    def act(symbolic: Pid, given: ca.SX) -> Any:
        return vector(symbolic.act(unpacked_observation(given, symbolic.context)))

    size = observation_size(law.context)
    methods = {"start": Method(size, start), "act": Method(size, act)}
    return Running(traced(law, methods, law.context.model.template.key))
