"""A controller that runs an agent which was trained in the Gymnasium environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nmpc_orc.controllers.interface import Context, Controller, Observation
from nmpc_orc.loop.agent_interface import ActionScaling, AgentInterface, ObservationScaling
from nmpc_orc.plant.signals import Values


class AgentController(Controller):
    """Subclass this and write `act`. It gets the environment's observations, and its actions mean the same as there.

    Args:
        settings: The `agent_settings` of the environment in which the agent was trained.
    """

    def __init__(self, settings: Mapping[str, Any]) -> None:
        scalings = {
            "observations": ObservationScaling(settings["observations"]),
            "actions": ActionScaling(settings["actions"]),
        }
        self._interface = AgentInterface(**{**settings, **scalings})

    def act(self, observation: np.ndarray) -> np.ndarray:
        """Return the agent's action for this observation vector."""
        raise NotImplementedError(f"{type(self).__name__} needs a method act(self, observation)")

    def reset(self, context: Context) -> None:
        self._interface.check(context)
        super().reset(context)

    def step(self, observation: Observation) -> Values:
        model = self.context.model
        action = self.act(self._interface.vector(observation, model))
        return self._interface.command(action, observation.inputs, model)
