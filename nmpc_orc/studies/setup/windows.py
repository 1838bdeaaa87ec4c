"""Estimating which windows of a scenario have enough heat, and cooling, for the nominal mode.

In the nominal mode, the evaporator delivers superheated vapour to the turbine. The estimate uses the supply ratio

    r(t) = (steady pump flow that the exhaust, the cooling and the pump can sustain) / (least flow of that mode).

A window opens when r reaches a threshold. It closes when r, filtered by a first-order lag with the wall's time
constant, falls below a lower threshold. The filter stands for the heat that is stored in the wall.
"""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.controllers.cooling.economy import coolable_W
from nmpc_orc.controllers.feed_forward import feed_forward, least_nominal_flow, wall_lag_s
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.scenarios.scenario import Scenario, Window
from nmpc_orc.support.terms import log_term, term


@dataclass(frozen=True)
class WindowTuning:
    """The constants of the estimate. They are empirical, and raising any of them gives fewer or shorter windows."""

    ratio_to_open: float = 1.3
    """The supply ratio at which a window opens. It lies above `ratio_to_stay_open`, as a hysteresis."""
    ratio_to_stay_open: float = 1.05
    """The least filtered supply ratio within a window. It also suffices to open a window at 0 s."""
    shortest_s: float = 60.0
    """A shorter window is dropped, unless it is the whole scenario."""


TUNING = WindowTuning()
_WINDOWS_IN_ADVICE = 4
"""A message names at most this many windows, the longest ones."""


def heat_windows(model: Model, scenario: Scenario, before: Exhaust | None = None) -> list[Window]:
    """Estimate the windows on a grid of 1 s. Only the bound can tell for certain whether the heat suffices.

    `before` is the exhaust that has warmed the plant, if that is not the exhaust at 0 s.
    """
    times_s = scenario.sample_times(1.0)
    ratios = _supply_ratios(model, scenario, times_s, before)
    filter_gain = 1 - np.exp(-1 / wall_lag_s(model))
    windows = []
    start_s = None
    filtered = 0.0
    for time_s, ratio in zip(times_s.tolist(), ratios.tolist(), strict=True):
        filtered += filter_gain * (ratio - filtered)
        if start_s is None and ratio >= (TUNING.ratio_to_open if time_s else TUNING.ratio_to_stay_open):
            start_s = time_s
            filtered = ratio
        elif start_s is not None and (filtered < TUNING.ratio_to_stay_open or time_s == times_s[-1]):
            windows.append(Window(start_s, time_s))
            start_s = None
    shortest_s = min(TUNING.shortest_s, times_s[-1])
    return [window for window in windows if window.end_s - window.start_s >= shortest_s]


def _supply_ratios(
    model: Model, scenario: Scenario, times_s: np.ndarray, before: Exhaust | None
) -> np.ndarray:
    table = feed_forward(model)
    heated_kg_s = np.array(table.pump_flow(*scenario.exhaust_at(times_s)))
    if before:
        heated_kg_s[0] = table.pump_flow(*before)
    cooled_kg_s = coolable_W(model, scenario.surroundings_at(times_s)) / table.rejected_J_kg
    sustainable_kg_s = np.minimum(np.minimum(heated_kg_s, cooled_kg_s), model.plant.limits.max_pump_flow_kg_s)
    return sustainable_kg_s / least_nominal_flow(model)


def need_of(model: Model) -> str:
    """What this plant can run short of, for a message: "heat", or "heat or cooling"."""
    return " or ".join(model.layout.needs)


def window_advice(model: Model, windows: list[Window], log_start_s: float | None) -> str:
    """Say what to do about a scenario that lacks heat. `log_start_s` is None unless the scenario is a log."""
    whole = f"{term(simulator=FiniteVolumeSimulator.name)} runs all of it."
    if not windows:
        lack = f"Every stretch of {TUNING.shortest_s:g} s has too little {need_of(model)}"
        return f"{lack}; check the units and the plant's size. {whole}"
    if log_start_s is None:
        return whole
    longest = sorted(windows, key=lambda window: window.start_s - window.end_s)[:_WINDOWS_IN_ADVICE]
    options = "; ".join(
        log_term(start_s=log_start_s + window.start_s, end_s=log_start_s + window.end_s)
        for window in sorted(longest)
    )
    return f"Windows with enough heat: {options} (`inspect` lists all). {whole}"
