"""Measure the finite-volume simulator: every figure in docs/finite-volume.md.

python benchmarks/finite_volume.py [steady] [steps] [closure] [speed] [random] [--plant NAME] [--cells N]
"""

import argparse
import collections
import dataclasses
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nmpc_orc.optimal.steady import optimal_steady_state
from nmpc_orc.plant.actuators import Actuators, ActuatorTable
from nmpc_orc.plant.files import DEFAULT_PLANT, load_plant
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.signals import Exhaust, Inputs
from nmpc_orc.plant.simulators.finite_volume.simulator import DEFAULT_CELLS, FiniteVolumeSimulator
from nmpc_orc.plant.simulators.moving_boundary import MovingBoundarySimulator
from nmpc_orc.plant.simulators.simulator import Simulator
from nmpc_orc.scenarios.playback import Playback
from nmpc_orc.scenarios.scenario import Scenario
from nmpc_orc.scenarios.trajectory import Trajectory

NOMINAL = Exhaust(0.2814, 580.2)
EXHAUSTS = (Exhaust(0.15, 570.0), Exhaust(0.2, 640.0), NOMINAL, Exhaust(0.35, 550.0), Exhaust(0.4, 660.0))
MARGIN_K = 5.0
"""Above the minimum superheat, as a controller would keep."""
CELL_COUNTS = (5, 10, 20, 40, 80)
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "step-responses.png"


def nominal_optimum(model: Model) -> SteadyState:
    if (steady := optimal_steady_state(model, NOMINAL, MARGIN_K)) is None:
        raise SystemExit(f"Plant '{model.plant.name}' has no steady state at the paper's exhaust.")
    return steady


def matching_start(simulator: Simulator, steady: SteadyState, **changes: Any) -> tuple[np.ndarray, Inputs]:
    """The simulator's own steady state at that point; or with other inputs, exhaust or `superheat_K`."""
    outputs = steady.outputs._replace(superheat_K=changes.pop("superheat_K", steady.outputs.superheat_K))
    state, inputs = simulator.start(dataclasses.replace(steady, outputs=outputs, **changes))
    return state, simulator.model.layout.Inputs(*inputs.tolist())


def steady_power_W(simulator: FiniteVolumeSimulator, steady: SteadyState) -> float:
    state, inputs = matching_start(simulator, steady)
    return simulator.outputs(state, np.array(inputs), steady.exhaust).net_power_W


def step_response(
    simulator: Simulator, state: np.ndarray, inputs: Inputs, factors: tuple[float, ...]
) -> Trajectory:
    """At 10 s, pump flow, valve and exhaust flow are multiplied by the factors."""
    pump, valve, exhaust = factors
    flows = NOMINAL.mass_flow_kg_s * np.array([1, 1, exhaust, exhaust])
    scenario = Scenario("step", np.array([0, 10, 10.25, 250]), flows, np.full(4, NOMINAL.temperature_K))
    playback = Playback(simulator, scenario, state, inputs)
    playback.advance(np.array(inputs), 10.0)
    playback.advance(np.multiply(inputs, [pump, 1, valve]), scenario.duration_s)
    return playback.trajectory()


def stand_by_drive(simulator: FiniteVolumeSimulator, start: tuple[np.ndarray, Inputs]) -> Playback:
    """Cold start, power, a trip at idle, stand-by with the engine off, and restart, all changing at 1 Hz."""
    times, random = np.arange(1801.0), np.random.default_rng(0)
    corners = [0, 500, 510, 800, 810, 1200, 1210]
    flow = NOMINAL.mass_flow_kg_s * np.interp(times, corners, [1, 1, 0.15, 0.15, 0, 0, 1])
    temperature = NOMINAL.temperature_K - np.interp(times, corners, [0, 0, 150, 150, 250, 250, 0])
    scenario = Scenario("stand-by", times, flow * random.uniform(0.9, 1.1, times.size), temperature)
    inputs = start[1]
    playback = Playback(simulator, scenario, simulator.start(None)[0], inputs)
    for until_s in times[1:]:
        simulator.turbine_permitted = not 700 < until_s <= 1240
        pump = random.uniform(0.8, 0.9) * simulator.turbine_permitted
        playback.advance(np.array(inputs._replace(pump_flow_kg_s=pump * inputs.pump_flow_kg_s)), until_s)
        if playback.trip:
            break
    return playback


def random_drive(simulator: FiniteVolumeSimulator, start: tuple[np.ndarray, Inputs], seed: int) -> Playback:
    """Ten minutes of jumps, often to an end of a range, from a warm (even seeds) or cold state."""
    random, (low, high) = np.random.default_rng(seed), simulator.model.input_range
    hold_s = random.choice([2.0, 10.0, 60.0])

    def instants() -> np.ndarray:
        times = np.cumsum(np.ceil(random.exponential(hold_s, 600)))
        return np.array([0, *times[times < 600], 600])

    def draw(low: ArrayLike, high: ArrayLike, size: int) -> np.ndarray:
        return np.add(low, np.subtract(high, low) * random.uniform(-0.2, 1.2, size).clip(0, 1))

    times = instants()
    scenario = Scenario("random", times, draw(0, 0.5, times.size), draw(290, 780, times.size))
    state = simulator.start(None)[0] if seed % 2 else start[0]
    playback = Playback(
        simulator,
        scenario,
        state,
        start[1],
        Actuators(simulator.model, ActuatorTable(pump_lag_s=random.choice([0.0, 0.5]))),
    )
    simulator.turbine_permitted = True
    for until_s in instants()[1:]:
        playback.advance(draw(low._replace(pump_flow_kg_s=0), high, len(high)), until_s)
        if playback.trip:
            break
    return playback


def closure_errors(run: Trajectory) -> tuple[float, float]:
    """The largest errors in the balances of mass and energy, relative to what the pump and the exhaust brought in."""
    mass = run["fluid_mass_kg"] - run["fluid_mass_kg"][0] - (run["mass_in_kg"] - run["mass_out_kg"])
    gained = run["exhaust_heat_J"] - run["ambient_loss_J"] - run["fluid_heat_J"]
    energy = run["stored_heat_J"] - run["stored_heat_J"][0] - gained
    mass_scale = max(run["mass_in_kg"][-1], run["fluid_mass_kg"][0])
    return np.abs(mass).max() / mass_scale, np.abs(energy).max() / np.abs(run["exhaust_heat_J"]).max()


def print_steady(model: Model, simulator: FiniteVolumeSimulator) -> None:
    simulators = [FiniteVolumeSimulator(model, cells) for cells in CELL_COUNTS]
    print(f"Steady net power, and its deviation with {CELL_COUNTS} cells")
    for exhaust in EXHAUSTS:
        if steady := optimal_steady_state(model, exhaust, MARGIN_K):
            deviations = [
                f"{100 * (steady_power_W(s, steady) / steady.outputs.net_power_W - 1):+.3f} %"
                for s in simulators
            ]
            print(
                f"| {exhaust[0]:g} kg/s, {exhaust[1]:g} K | {steady.outputs.net_power_W:.0f} W |",
                " | ".join(deviations),
                "|",
            )


def plot_steps(model: Model, simulator: FiniteVolumeSimulator) -> None:
    """Draw the figure of the step responses, and print how far the simulators differ in each."""
    from matplotlib.figure import Figure

    steady, finer = (
        nominal_optimum(model),
        FiniteVolumeSimulator(model, 2 * simulator.model.plant.evaporator.cells),
    )
    plants = {
        "moving boundary": (
            MovingBoundarySimulator(model),
            np.array(steady.state),
            steady.inputs,
        ),
        **{
            f"finite volume, {s.model.plant.evaporator.cells} cells": (s, *matching_start(s, steady))
            for s in (simulator, finer)
        },
    }
    steps = {"Pump flow −5 %": (0.95, 1, 1), "Exhaust flow +10 %": (1, 1, 1.1), "Valve −1.5 %": (1, 0.985, 1)}
    rows = {"superheat_K": ("Superheat (K)", 1), "pressure_Pa": ("Pressure (bar)", 1e5)}
    rows["turbine_power_W"] = ("Turbine power (kW)", 1e3)
    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplots(len(rows), len(steps), sharex=True)
    for column, (title, factors) in zip(axes.T, steps.items(), strict=True):
        runs = {label: step_response(*plant, factors) for label, plant in plants.items()}
        for axis, (name, (unit, scale)) in zip(column, rows.items(), strict=True):
            for (label, run), style in zip(runs.items(), ("k--", "C0", "C1"), strict=True):
                axis.plot(run["time_s"], run[name] / scale, style, label=label, linewidth=1.3)
            axis.set_ylabel(unit)
            axis.grid(alpha=0.3)
            reference, ours, fine = (run[name] / scale for run in runs.values())
            gaps = [np.abs(ours[: other.size] - other).max() for other in (reference, fine)]
            print(f"{title}, {unit}: {gaps[0]:.3f} from moving boundary, {gaps[1]:.3f} from twice the cells")
        column[0].set_title(title)
        column[-1].set_xlabel("Time (s)")
    axes[0, 0].legend()
    figure.savefig(FIGURE, dpi=100)


def print_closure(model: Model, simulator: FiniteVolumeSimulator) -> None:
    run = stand_by_drive(simulator, matching_start(simulator, nominal_optimum(model))).trajectory()
    switches = run["time_s"][1:][np.diff(run["turbine_engaged"]) != 0]
    print("Mass closes within {:.1e} and energy within {:.1e}".format(*closure_errors(run)))
    print(f"{run['time_s'][-1]:g} s, {run['turbine_trips'][-1]:g} turbine trips, switches at {switches} s")


def print_speed(model: Model, simulator: FiniteVolumeSimulator) -> None:
    start, speeds = matching_start(simulator, nominal_optimum(model)), []
    for _ in range(3):
        began = time.process_time()
        speeds.append(stand_by_drive(simulator, start).time_s / (time.process_time() - began))
    print(f"{np.median(speeds):.0f} times real time, in CPU time")


def print_random(model: Model, simulator: FiniteVolumeSimulator) -> None:
    start = matching_start(simulator, nominal_optimum(model))
    endings: collections.Counter[str] = collections.Counter()
    speeds, errors, superheats, trips = [], [], [], 0
    for seed in range(200):
        began = time.process_time()
        playback = random_drive(simulator, start, seed)
        speeds.append(playback.time_s / (time.process_time() - began))
        run = playback.trajectory()
        finite = all(np.isfinite(run[name]).all() for name in run if not name.endswith("_limit_W"))
        endings["NaN" if not finite else playback.trip.cause if playback.trip else "completed"] += 1
        errors.append(closure_errors(run))
        superheats.append(run["superheat_K"][run["turbine_engaged"] == 1].min(initial=np.inf))
        trips += int(run["turbine_trips"][-1])
    print(dict(endings))
    print(f"{trips} turbine trips; lowest superheat in the turbine {min(superheats):.3f} K")
    print("Mass closes within {:.1e} and energy within {:.1e}".format(*np.max(errors, axis=0)))
    print(f"Times real time: median {np.median(speeds):.0f}, slowest {min(speeds):.0f}")


if __name__ == "__main__":
    parts = {
        "steady": print_steady,
        "steps": plot_steps,
        "closure": print_closure,
        "speed": print_speed,
        "random": print_random,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--plant", default=DEFAULT_PLANT)
    parser.add_argument("--cells", type=int, default=DEFAULT_CELLS)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}. Choose from: {', '.join(parts)}.")
    chosen = Model.of(load_plant(arguments.plant))
    for part in arguments.parts or parts:
        parts[part](chosen, FiniteVolumeSimulator(chosen, arguments.cells))
