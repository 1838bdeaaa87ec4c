"""The stretches of a scenario that have enough heat, and cooling, for the nominal mode."""

import numpy as np

from nmpc_orc.controllers.cooling.economy import coolable_W
from nmpc_orc.controllers.feed_forward import feed_forward, least_nominal_flow, wall_lag_s
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.scenarios.scenario import Scenario, Window
from nmpc_orc.support.terms import log_term, term

SHORTEST_WINDOW_S = 60.0
_TO_START, _TO_STAY = 1.3, 1.05  # sustainable flow, in multiples of the least that the nominal mode needs


def heat_windows(model: Model, scenario: Scenario, before: Exhaust | None = None) -> list[Window]:
    """An estimate from steady states and the wall's lag. The bound tells for certain.

    `before` is the exhaust that has warmed the plant, if not that at 0 s.
    """
    table, times = feed_forward(model), scenario.sample_times(1.0)
    supply = np.array(table.pump_flow(*scenario.exhaust_at(times)))
    if before:
        supply[0] = table.pump_flow(*before)
    coolable = coolable_W(model, scenario.surroundings_at(times)) / table.rejected_J_kg
    supply = np.minimum(
        np.minimum(supply, coolable), model.plant.limits.max_pump_flow_kg_s
    ) / least_nominal_flow(model)
    gain = 1 - np.exp(-1 / wall_lag_s(model))
    windows, start_s, stored = [], None, 0.0
    for time_s, now in zip(times.tolist(), supply.tolist(), strict=True):
        stored += gain * (now - stored)
        if start_s is None and now >= (_TO_START if time_s else _TO_STAY):
            start_s, stored = time_s, now
        elif start_s is not None and (stored < _TO_STAY or time_s == times[-1]):
            windows.append(Window(start_s, time_s))
            start_s = None
    return [window for window in windows if window[1] - window[0] >= min(SHORTEST_WINDOW_S, times[-1])]


def need_of(model: Model) -> str:
    return " or ".join(model.layout.needs)


def window_advice(model: Model, windows: list[Window], log_start_s: float | None) -> str:
    """What to do about a scenario that lacks heat. `log_start_s` is None unless it is a log."""
    whole = f"{term(simulator=FiniteVolumeSimulator.name)} runs all of it."
    if not windows:
        lack = f"Every stretch of {SHORTEST_WINDOW_S:g} s has too little {need_of(model)}"
        return f"{lack}; check the units and the plant's size. {whole}"
    if log_start_s is None:
        return whole
    longest = sorted(sorted(windows, key=lambda window: window.start_s - window.end_s)[:4])
    options = "; ".join(log_term(start_s=log_start_s + a, end_s=log_start_s + b) for a, b in longest)
    return f"Windows with enough heat: {options} (`inspect` lists all). {whole}"
