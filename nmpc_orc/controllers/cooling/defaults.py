"""The values of the inputs that a controller does not set."""

from nmpc_orc.controllers.cooling.loops import thermostat
from nmpc_orc.controllers.interface import Observation
from nmpc_orc.plant.components.cooling import FAN
from nmpc_orc.plant.signals import Values


def default_inputs(observation: Observation) -> Values:
    """Return the last inputs. If the plant has a fan, its speed is the one that the thermostat now asks for."""
    if FAN.name not in observation.inputs._fields:
        return observation.inputs
    return observation.inputs._replace(fan_speed=thermostat(observation.model, observation))
