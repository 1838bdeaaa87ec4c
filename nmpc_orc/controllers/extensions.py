"""What a plant's optional components add to the built-in control laws.

The PID, the PI, the NMPCs and the supervisor are written for the pump, the turbine and the bypass. Each also calls a
list of extensions through one of the interfaces below. This module fills those lists from the inputs and constraints
that the model declares, so they are empty for the standard plant. The extensions are traced with those laws,
and must follow the rules of `codegen.tracing`.
"""

from collections.abc import Mapping
from typing import Protocol

from nmpc_orc.controllers.back_offs import BackOffs
from nmpc_orc.controllers.cooling.loops import FanLoop, HeatOverride
from nmpc_orc.controllers.cooling.nmpc_terms import CoolingTerms
from nmpc_orc.controllers.cooling.supervision import CoolingSupervision
from nmpc_orc.controllers.feed_forward import FeedForward
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.optimal.problem.weights import Weights
from nmpc_orc.plant.components.cooling import COOLING, FAN
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.signals import Values


class FlowOverride(Protocol):
    """A constraint that the PID keeps by making less vapour. `flow` is any signal in proportion to the vapour's."""

    def start(self, flow: float) -> None:
        """Set every attribute that changes."""

    def excesses(self, now: Observation, flow: float, back_offs: BackOffs) -> tuple[float, float]:
        """Return the share of the vapour that is too much, now and as extrapolated. It is called once a sample."""


class InputLoop(Protocol):
    """A loop of the PI for one further input."""

    def start(self) -> None:
        """Set every attribute that changes."""

    def command(self, now: Observation) -> float:
        """Return the input's value. It is called once a sample."""


class NmpcExtension(Protocol):
    """The back-offs and costs that an NMPC needs for further constraints and inputs."""

    def start(self) -> None:
        """Set every attribute that changes."""

    def timed_back_offs(self, now: Observation, back_offs: BackOffs) -> dict[PathLimit, float]:
        """Return the disturbance back-off from each of its own timed limits, as a share of the level."""

    def with_costs(self, weights: Weights, now: Observation) -> Weights:
        """Return the weights with its own costs added. It is called once a sample."""


class SupervisorExtension(Protocol):
    """Further conditions for running the turbine, and further commands for the stand-by."""

    def start(self) -> None:
        """Set every attribute that changes."""

    def update(self, readings: Values, limits_W: Mapping[str, float]) -> None:
        """Take in one sample. It is called before the other methods."""

    def permits_start(self) -> bool:
        """Return whether the turbine may be engaged."""

    def permits_running(self) -> bool:
        """Return whether the turbine may stay engaged."""

    def adjusted(self, inputs: Values, readings: Values) -> Values:
        """Return the supervisor's own inputs with its changes."""


def flow_overrides(context: Context) -> list[FlowOverride]:
    return [HeatOverride(context)] if COOLING in context.model.layout.path_limits else []


def input_loops(context: Context, table: FeedForward) -> dict[str, InputLoop]:
    """Return the loops by the names of their inputs."""
    return {FAN.name: FanLoop(context, table)} if FAN in context.model.layout.inputs else {}


def nmpc_extensions(context: Context, table: FeedForward) -> list[NmpcExtension]:
    return [CoolingTerms(context, table)] if COOLING in context.model.layout.path_limits else []


def supervisor_extensions(context: Context, table: FeedForward) -> list[SupervisorExtension]:
    return [CoolingSupervision(context, table)] if COOLING in context.model.layout.path_limits else []
