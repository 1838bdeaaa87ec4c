"""Whether the moving-boundary simulator can run a scenario, or the finite-volume one is needed.

The moving-boundary model holds only while the evaporator delivers superheated vapour to an engaged turbine. Quick
estimates tell whether that may fail. If so, the foresight optimum decides, because stored heat can bridge a
gap that the estimates take for a shortage. So a scenario that has a bound never loses it.
"""

import dataclasses

from nmpc_orc.execution.progress import Progress
from nmpc_orc.optimal.bound.budget import Budget, usual_limit_s
from nmpc_orc.optimal.bound.optimum import OptimumStatus
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import MAX_SAMPLES, solve_optimum
from nmpc_orc.optimal.case import Case
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.plant.simulators.moving_boundary import MovingBoundarySimulator
from nmpc_orc.scenarios.files import ScenarioFile
from nmpc_orc.scenarios.scenario import Scenario, Window
from nmpc_orc.studies.setup.cases import CannotStartError, case_on, with_note


def case_on_suitable_simulator(
    model: Model, file: ScenarioFile, scenario: Scenario, belief: Model | None, progress: Progress
) -> Case:
    """Build the case on the moving-boundary simulator if that can run it, and else on the finite-volume one."""
    try:
        case, warning = case_on(model, file, scenario, MovingBoundarySimulator, belief)
        obstacle = _obstacle_to_moving_boundary(case, bool(warning), progress)
    except CannotStartError:
        obstacle = "no steady state was found to start from."
    if not obstacle:
        return case
    case, _ = case_on(model, file, scenario, FiniteVolumeSimulator, belief)
    choice = f"'{scenario.name}' runs on the {FiniteVolumeSimulator.name} simulator, which can stand by."
    return with_note(case, f"{choice} On the {MovingBoundarySimulator.name} one, {obstacle}")


def _obstacle_to_moving_boundary(case: Case, seems_to_lack_heat: bool, progress: Progress) -> str | None:
    """Say why this case cannot be run without a stand-by, as the end of a sentence. Return None if it can.

    The optimum is cached, so a study that goes on to need it as its bound does not solve it again.
    """
    must_stop_turbine = any(limit.level_W == 0 for limit in case.scenario.power_limits)
    if not (seems_to_lack_heat or must_stop_turbine):
        return None
    # The coupling changes what the best inputs are, but not whether there are any.
    case = dataclasses.replace(case, scenario=dataclasses.replace(case.scenario, crankshaft=None))
    problem = Problem(case, has_grace_periods=True)
    if case.scenario.duration_s > (longest_s := MAX_SAMPLES * problem.sample_time_s):
        # The optimiser takes no longer scenario, so only the beginning is tried.
        beginning = dataclasses.replace(case, scenario=case.scenario.during(Window(0.0, longest_s)))
        problem = dataclasses.replace(problem, case=beginning)
    with progress.busy(f"Finding out whether '{case.scenario.name}' needs a stand-by"):
        optimum = solve_optimum(problem, budget=Budget(usual_limit_s(len(problem.samples_s)))).optimum
    if optimum.net_power_W is not None:
        return None
    if optimum.status == OptimumStatus.INFEASIBLE and optimum.message:
        return optimum.message[0].lower() + optimum.message[1:]
    return "the search for inputs that keep its limits ended without a result."
