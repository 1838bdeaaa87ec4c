"""Where the moving-boundary model holds, the two simulators agree."""

import dataclasses

import numpy as np
import pytest

from nmpc_orc.optimal.steady import optimal_steady_state
from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.plant.simulators.finite_volume import starts
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator, cell_model
from nmpc_orc.plant.simulators.moving_boundary import MovingBoundarySimulator
from nmpc_orc.support.errors import ComputationError, InputError


@pytest.mark.parametrize("exhaust", [Exhaust(0.2, 640), Exhaust(0.28, 580), Exhaust(0.35, 550)])
def test_steady_net_power_is_within_two_percent(drives, default_model, simulator, exhaust):
    steady = optimal_steady_state(default_model, exhaust, drives.MARGIN_K)
    assert drives.steady_power_W(simulator, steady) == pytest.approx(steady.outputs.net_power_W, rel=0.02)


def test_steady_state_stays_put(drives, simulator, optimum, hold):
    state, inputs = drives.matching_start(simulator, optimum, superheat_K=17.0)
    run = hold(simulator, state, inputs, optimum.exhaust, 100).trajectory()
    assert run["superheat_K"] == pytest.approx(17.0, abs=0.01)
    assert run["outlet_flow_kg_s"] == pytest.approx(inputs.pump_flow_kg_s, rel=1e-4)
    assert (run["turbine_engaged"] == 1).all()
    assert inputs[1:] == optimum.inputs[1:]


@pytest.mark.parametrize("pump_share", [1.0, 0.9])
def test_valve_is_trimmed_once_the_pump_saturates(drives, simulator, optimum, pump_share):
    largest, strong = simulator.model.input_range[1].pump_flow_kg_s, Exhaust(0.6, 750)
    given = optimum.inputs._replace(pump_flow_kg_s=pump_share * largest, bypass_valve=1.0)
    state, inputs = drives.matching_start(simulator, optimum, inputs=given, exhaust=strong, superheat_K=15.0)
    assert inputs.pump_flow_kg_s == largest
    assert inputs.bypass_valve < 1
    assert simulator.outputs(state, np.array(inputs), strong).superheat_K == pytest.approx(15.0)


def test_pump_is_trimmed_once_the_valve_is_fully_open(simulator, optimum, drives):
    largest = simulator.model.input_range[1].pump_flow_kg_s
    given = optimum.inputs._replace(pump_flow_kg_s=largest, bypass_valve=0.9)
    _, inputs = drives.matching_start(simulator, optimum, inputs=given)
    assert inputs == pytest.approx(drives.matching_start(simulator, optimum)[1])


def test_impossible_requests_say_why(drives, simulator, optimum):
    with pytest.raises(ComputationError, match="no finite-volume steady state"):
        drives.matching_start(simulator, optimum, exhaust=Exhaust(0.02, 400), superheat_K=15.0)
    with pytest.raises(ValueError, match="superheat above 0"):
        drives.matching_start(simulator, optimum, superheat_K=0.0)
    with pytest.raises(InputError, match="cannot have 0 cells"):
        FiniteVolumeSimulator(optimum.model, 0)


def test_simulators_of_two_sizes_share_no_compiled_code(simulator, optimum):
    like = dataclasses.replace(optimum, outputs=optimum.outputs._replace(superheat_K=15.0))
    for sized in simulator, FiniteVolumeSimulator(optimum.model, 5):
        assert sized.outputs(*sized.start(like), like.exhaust).superheat_K == pytest.approx(15.0)


def test_steady_power_converges_at_second_order(optimum):
    def power(cells):
        model = cell_model(optimum.model.plant, cells)
        like = dataclasses.replace(optimum, outputs=optimum.outputs._replace(superheat_K=15.0))
        return model.evaluate(*starts.steady_state(model, like), optimum.exhaust).outputs.turbine_power_W

    errors = np.abs(np.array([power(cells) for cells in (5, 10, 20)]) / power(60) - 1)
    assert (errors[1:] < errors[:-1] / 3).all()
    assert errors[-1] < 0.01


@pytest.mark.parametrize("factors", [(0.95, 1, 1), (1, 1, 1.1), (1, 0.985, 1)])
def test_step_responses_agree(drives, simulator, optimum, factors):
    moving_boundary = MovingBoundarySimulator(optimum.model)
    theirs = drives.step_response(moving_boundary, optimum.state, optimum.inputs, factors)
    ours = drives.step_response(simulator, *drives.matching_start(simulator, optimum), factors)
    assert ours["superheat_K"] == pytest.approx(
        theirs["superheat_K"], abs=0.2 * np.ptp(theirs["superheat_K"])
    )
    assert ours["pressure_Pa"] == pytest.approx(theirs["pressure_Pa"], rel=0.02)
    assert ours["turbine_power_W"] == pytest.approx(theirs["turbine_power_W"], rel=0.02)


def test_superheat_rises_steadily_while_the_dew_point_crosses_cells(simulator, optimum, warm_start, hold):
    state, inputs = warm_start
    less = inputs._replace(pump_flow_kg_s=0.8 * inputs.pump_flow_kg_s)
    superheat = hold(simulator, state, less, optimum.exhaust, 100).trajectory()["superheat_K"][20:]
    assert superheat[-1] > 2 * superheat[0]
    assert (np.diff(superheat) > 0).all()
