"""A case: what the bound and every controller are given alike."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from nmpc_orc.optimal.steady import SteadyState, optimal_steady_state
from nmpc_orc.plant.actuators import IDEAL_ACTUATORS, Actuators
from nmpc_orc.plant.dynamics import moving_boundary_dynamics
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.simulator import Simulator
from nmpc_orc.plant.variables import Exhaust
from nmpc_orc.scenarios.playback import Playback
from nmpc_orc.scenarios.scenario import PowerLimit, Scenario
from nmpc_orc.support.errors import InputError


class TooColdError(InputError):
    """The exhaust cannot sustain the nominal mode where a steady state is needed."""


@dataclass(frozen=True)
class Case:
    model: Model
    scenario: Scenario
    """With every power limit in watts."""
    start: SteadyState
    actuators: Actuators = IDEAL_ACTUATORS

    def playback(self) -> Playback:
        simulator = Simulator(moving_boundary_dynamics(self.model))
        return Playback(simulator, self.scenario, self.start.state, self.start.inputs, self.actuators)

    def replay(self, times_s: np.ndarray, commands: np.ndarray) -> Playback:
        """Simulate commands, a row for each interval between the times."""
        playback = self.playback()
        for command, until_s in zip(commands, times_s[1:], strict=True):
            playback.advance(command, float(until_s))
            if playback.trip:
                break
        return playback


def make_case(
    model: Model, scenario: Scenario, actuators: Actuators = IDEAL_ACTUATORS, start_margin_K: float = 0.0
) -> Case:
    start = _required_steady_state(model, scenario, scenario.exhaust_at(0.0), start_margin_K)
    return Case(model, with_limits_in_watts(model, scenario), start, actuators)


def with_limits_in_watts(model: Model, scenario: Scenario) -> Scenario:
    def in_watts(limit: PowerLimit) -> PowerLimit:
        if limit.fraction_of_steady is None:
            return limit
        steady = _required_steady_state(
            model, scenario, scenario.steady_reference or scenario.exhaust_at(0.0)
        )
        return PowerLimit(
            limit.start_s, limit.end_s, limit.fraction_of_steady * steady.outputs.turbine_power_W
        )

    return dataclasses.replace(scenario, power_limits=tuple(map(in_watts, scenario.power_limits)))


def _required_steady_state(
    model: Model, scenario: Scenario, exhaust: Exhaust, margin_K: float = 0.0
) -> SteadyState:
    if (steady := optimal_steady_state(model, exhaust, margin_K)) is None:
        raise TooColdError(
            f"At 0 s of '{scenario.name}', {exhaust.mass_flow_kg_s:.3g} kg/s of exhaust at "
            f"{exhaust.temperature_K:.0f} K is too little heat for plant '{model.plant.name}': no steady state "
            "keeps both the minimum superheat and the minimum pressure."
        )
    return steady
