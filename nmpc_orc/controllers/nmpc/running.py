"""An NMPC as a controller. With rti its whole step is one traced call; with do-mpc the same lines run as Python."""

from nmpc_orc.codegen.algebra import vector
from nmpc_orc.codegen.tracing import Method, Running, traced
from nmpc_orc.controllers.interface import Context, Controller, Observation
from nmpc_orc.controllers.nmpc.backend import Solver
from nmpc_orc.controllers.nmpc.controller import Nmpc
from nmpc_orc.controllers.nmpc.outlook import packed, packed_sizes, previewed, unpacked, with_outlook
from nmpc_orc.controllers.nmpc.parameters import NmpcParameters
from nmpc_orc.plant.signals import Values


class NmpcController(Controller):
    def __init__(self, policy: type[Nmpc], parameters: NmpcParameters) -> None:
        self.policy, self.parameters = policy, parameters

    def reset(self, context: Context) -> None:
        if getattr(self, "context", None) is not context:
            self.context, self.nmpc = context, self.policy(self.parameters, context)
            self._traced = _traced(self.nmpc) if self.parameters.solver is Solver.RTI else None
        self._is_started = False

    def step(self, observation: Observation) -> Values:
        nmpc, is_started, self._is_started = self.nmpc, self._is_started, True
        if self._traced:
            given = packed(observation, self.context, nmpc.horizon)
            if not is_started:
                self._traced.start(given)
            *inputs, has_failed = self._traced("act", given).tolist()
        else:
            ahead = previewed(observation, self.context, nmpc.horizon)
            now = with_outlook(observation, self.context, nmpc.horizon, ahead)
            if not is_started:
                nmpc.start(now)
            *inputs, has_failed = vector(nmpc.act(now)).tolist()
        self.solver_failures += int(has_failed)
        return observation.inputs._make(inputs)


def _traced(nmpc: Nmpc) -> Running:
    size = sum(packed_sizes(nmpc.context, nmpc.horizon))
    methods = {
        "start": Method(size, lambda one, given: one.start(unpacked(given, one.context, one.horizon))),
        "act": Method(size, lambda one, given: vector(one.act(unpacked(given, one.context, one.horizon)))),
    }
    return Running(traced(nmpc, methods, nmpc.context.model.template.key))
