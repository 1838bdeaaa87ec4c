"""The short closed-loop run that is exported with a controller, and that its example replays."""

import dataclasses
import math

import numpy as np

from nmpc_orc.codegen.tracing import Running
from nmpc_orc.controllers.embedded.controller import ControlLaw, embedded_program
from nmpc_orc.controllers.embedded.files import Recording
from nmpc_orc.controllers.embedded.signals import command_signals, given_signals
from nmpc_orc.controllers.ports import IN_CONTROL, raw_samples
from nmpc_orc.loop.closed_loop import SelfSupervisedLoop, make_loop
from nmpc_orc.optimal.case import Case, make_case
from nmpc_orc.plant.signals import names_of
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.scenarios.conditions import Mismatch
from nmpc_orc.scenarios.scenario import PowerLimit, Scenario

_SAMPLES = 25
_SUPERVISED_SAMPLES = 70
"""The lengths of the run without and with the supervisor. The second leaves time for a restart."""
_STAND_BY_SAMPLES = (12, 20)
"""With the supervisor, a power limit of zero lasts from the first of these samples to the second."""
_BLIND_SAMPLES = 5
"""Before the run, the controller is stepped so many times with every sensor lost."""
_BAD_READINGS = {4: {"pressure_Pa": 0.0}, 7: {"outlet_temperature_K": math.inf}}
"""The faulty readings, by the number of their sample."""


def recorded(law: ControlLaw, is_supervised: bool) -> Recording:
    """Record the controller's arguments and results in a closed loop on its own model, with some faulty readings."""
    layout, sample_s = law.context.model.layout, law.context.sample_time_s
    given_names = names_of(given_signals(layout, is_supervised))
    command_names = names_of(command_signals(layout, is_supervised))
    loop = make_loop(_case(law, is_supervised), sample_s, has_own_supervisor=is_supervised)
    unit = Running(embedded_program(law, is_supervised))
    unit.start([])
    given: list[list[float]] = []
    results: list[np.ndarray] = []
    while not loop.done:
        now = loop.observe()
        samples = raw_samples(now, sample_s, not given)
        samples[-1] |= _BAD_READINGS.get(round(now.time_s / sample_s), {})
        if not given:
            blind = samples[0] | dict.fromkeys(names_of(layout.sensed), math.nan) | {IN_CONTROL.name: 1.0}
            samples = [blind] * _BLIND_SAMPLES + samples
        for sample in samples:
            given.append([sample.get(name, math.nan) for name in given_names])
            results.append(unit("step", given[-1]).copy())
        if isinstance(loop, SelfSupervisedLoop):
            loop.follow(dict(zip(command_names, results[-1], strict=False)))
        loop.step(results[-1][: len(layout.inputs)])
    return Recording(np.array(given), np.array(results))


def _case(law: ControlLaw, is_supervised: bool) -> Case:
    """Return the run's case. The exhaust flow swings by 5 % around the plant's usual one, and a power limit falls.

    Both are relative to the plant's own steady state, so that the run suits a plant of any size.
    """
    context, usual = law.context, law.table.response.point.exhaust
    time_s = np.arange((_SUPERVISED_SAMPLES if is_supervised else _SAMPLES) + 1) * context.sample_time_s
    flow = usual.mass_flow_kg_s * (1 + 0.05 * np.sin(time_s / 7))
    limits = [PowerLimit(time_s[-_SAMPLES // 2], time_s[-1], fraction_of_steady=0.9)]
    if is_supervised:
        start_s, end_s = time_s[list(_STAND_BY_SAMPLES)]
        limits.insert(0, PowerLimit(start_s, end_s, 0.0))
    scenario = Scenario("recorded", time_s, flow, usual.temperature_K + 0 * time_s, tuple(limits))
    case = make_case(context.model, scenario, dataclasses.replace(context.conditions, mismatch=Mismatch()))
    return dataclasses.replace(case, simulator=FiniteVolumeSimulator) if is_supervised else case
