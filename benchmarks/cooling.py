"""The figures of docs/cooling.md.

python benchmarks/cooling.py [closure] [scores] [seeds] [drawn] [extremes] [finding] [step]
"""

import argparse
import itertools
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import tomli_w

import nmpc_orc
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.loop.closed_loop import make_loop
from nmpc_orc.optimal.case import Case
from nmpc_orc.plant.signals import Surroundings
from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options

PLANT, SCENARIOS = "ethanol-cooled", ("cooling-limit", "hot-climb")
CONTROLLERS = ["economic", "fsh", "msh", "pi"]
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "cooling.png"

FAILED_FAN = {"cooling.fan_air_flow_kg_s": 0, "cooling.fan_power_W": 0}
FULL_LOAD = {"exhaust.mass_flow_kg_s": 0.42, "exhaust.temperature_K": 680}
STOP = {
    "duration_s": 600,
    "surroundings": {
        "time_s": [0, 30, 50],
        "vehicle_speed_m_s": [23.6, 23.6, 0],
        "ambient_temperature_K": 318,
    },
}
EXTREMES = {
    "a stop at 318 K, still at full load": ("steady", STOP | FULL_LOAD, "moving-boundary"),
    "hot-climb with a failed fan": ("hot-climb", FAILED_FAN, "moving-boundary"),
    "a stop at 318 K with a failed fan": ("steady", STOP | FAILED_FAN, "finite-volume"),
}


def case_of(scenario: str, **options: object) -> Case:
    return Definitions([scenario], [], Options(**options)).case(0)


def transient(simulator: str) -> Trajectory:
    """Two minutes in which speed, air, fan and exhaust all move, and the condenser leaves its lowest pressure."""
    around = Surroundings([23.6, 2, 2, 20], [298, 315, 318, 300])._asdict() | {"time_s": [0, 15, 80, 110]}
    exhaust = {"time_s": [0, 30, 120], "mass_flow_kg_s": [0.28, 0.36, 0.3], "temperature_K": [580, 600, 610]}
    overrides = {
        "duration_s": 120,
        "exhaust": exhaust,
        "surroundings": around,
        "conditions.start_margin_K": 20,
    }
    case = case_of("steady", plant=PLANT, simulator=simulator, overrides=overrides)
    playback, factors = case.playback(), np.random.default_rng(0).uniform([0.95, 0.95, 0.9, 0], 1.1, (12, 4))
    commands = factors * [*playback.positions[:2], 0.9, 0.6]
    return playback.replay(np.linspace(0, 120, 13), commands).trajectory()


def closure_errors(run: Trajectory) -> tuple[float, float]:
    """Of the fluid's mass, and of the energy from the exhaust to the air. Relative to what came in."""
    mass = run["fluid_mass_kg"] - run["fluid_mass_kg"][0] - (run["mass_in_kg"] - run["mass_out_kg"])
    stored = run["stored_heat_J"] + run["cooling_stored_heat_J"]
    gone = run["ambient_loss_J"] + run["radiator_heat_J"] + run["net_energy_J"] + run["fan_energy_J"]
    energy = stored - stored[0] - (run["exhaust_heat_J"] - gone)
    return np.abs(mass).max() / run["mass_in_kg"][-1], np.abs(energy).max() / run["exhaust_heat_J"][-1]


def closure() -> None:
    for simulator in "moving-boundary", "finite-volume":
        print(simulator, "mass {:.1e}, energy {:.1e}".format(*closure_errors(transient(simulator))))


def print_runs(label: str, runs: list) -> None:
    for name in dict.fromkeys(run.controller for run in runs):
        own = [run for run in runs if run.controller == name]
        median = statistics.median(run.fraction_of_bound or np.nan for run in own)
        print(
            f"{label}, {name}: {100 * median:.2f} %, {sum(run.feasible for run in own)} of {len(own)} feasible, "
            f"{sum(run.status != 'completed' for run in own)} not completed, "
            f"{sum(run.solver_failures + run.estimator_failures for run in own)} failed solves",
            *(run.message for run in own if not run.feasible),
            flush=True,
        )


def scores() -> None:
    others = ["fsh-tracking", "msh-tracking", "pid"]
    for scenario, solver in itertools.product(SCENARIOS, ("rti", "do-mpc")):
        results = nmpc_orc.compare(scenario, CONTROLLERS + (others if solver == "rti" else []), solver=solver)
        print_runs(f"{scenario}, {solver}, bound {results.bound.net_power_W:.1f} W", results.runs)


def suite_runs(folder: Path, **table: object) -> list:
    (path := folder / "suite.toml").write_text(
        tomli_w.dumps({"controllers": CONTROLLERS, "solver": "rti", **table})
    )
    return nmpc_orc.benchmark(path).runs


def seeds() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for scenario in SCENARIOS:
            runs = suite_runs(
                Path(folder), scenarios=[scenario], conditions="realistic", seeds=[*range(100, 120)]
            )
            print_runs(f"{scenario}, realistic", runs)


def drawn() -> None:
    """Lively drives with a slow stretch and a cooling limit, every other one under realistic conditions."""
    runs = []
    for seed in range(100, 120):
        draw = np.random.default_rng([seed, 15]).uniform
        start_s, fast, slow = round(draw(40, 100)), draw(10, 25), draw(0, 15)
        overrides = {
            "power_limits": [],
            "cooling_limits": [
                {"start_s": start_s, "end_s": start_s + draw(50, 150), "fraction_of_steady": draw(0.7, 0.9)}
            ],
            "surroundings.time_s": [0, 100, 130, 220, 250],
            "surroundings.vehicle_speed_m_s": [fast, fast, slow, slow, fast],
            "surroundings.ambient_temperature_K": draw(285, 318),
        }
        scenario, conditions = ("lively", "lively-hot")[seed // 2 % 2], ("ideal", "realistic")[seed % 2]
        setting = {"plant": PLANT, "solver": "rti", "conditions": conditions, "overrides": overrides}
        runs += nmpc_orc.compare(scenario, CONTROLLERS, seed=seed, **setting).runs
    print_runs("drawn", runs)


def extremes() -> None:
    for label, (scenario, overrides, simulator) in EXTREMES.items():
        setting = {"plant": PLANT, "solver": "rti", "simulator": simulator, "overrides": overrides}
        results = nmpc_orc.compare(scenario, [*CONTROLLERS, "pid"], bound=False, **setting)
        for run in results.runs:
            rows = results.trajectory(run)
            print(
                f"{label}, {run.controller}: {run.status}, feasible {run.feasible}, "
                f"{run.solver_failures} failed solves, "
                f"at most {rows['condenser_pressure_Pa'].max() / 1e5:.2f} bar, "
                f"valve down to {rows['bypass_valve'].min():.2f}"
            )


def finding() -> None:
    unlimited = {"overrides": {"cooling_limits": []}}
    free, fsh, msh = (
        nmpc_orc.optimize("cooling-limit", policy, **more)
        for policy, more in (("fsh", unlimited), ("fsh", {}), ("msh", {}))
    )
    free_W, fsh_W, msh_W = (results.bound.net_power_W for results in (free, fsh, msh))
    print(
        f"optima: {free_W:.1f} W unlimited, FSH {fsh_W:.1f}, MSH {msh_W:.1f}: "
        f"{(fsh_W - msh_W) / (free_W - msh_W):.1%} avoided"
    )
    for label, setting in {
        "none": {},
        "perfect": {"preview": "perfect"},
        "realistic": {"conditions": "realistic"},
    }.items():
        watts = {}
        for key, more in ("free", unlimited), ("limited", {}):
            runs = nmpc_orc.compare(
                "cooling-limit", ["fsh", "msh"], solver="rti", bound=False, **setting, **more
            ).runs
            watts |= {(key, run.controller): run.net_power_W for run in runs}
        gain_W, loss_W = (
            watts["limited", "fsh"] - watts["limited", "msh"],
            watts["free", "msh"] - watts["limited", "msh"],
        )
        print(f"closed loop, {label}: {watts}, {gain_W:.1f} W, {gain_W / loss_W:.1%} avoided")
    climbs = {
        preview: nmpc_orc.compare("hot-climb", ["economic", "fsh"], solver="rti", preview=preview)
        for preview in ("none", "perfect")
    }
    for preview, results in climbs.items():
        print(
            f"hot-climb, preview {preview}:",
            *(f"{run.controller} {run.net_power_W:.1f} W" for run in results.runs),
        )
    ideal = nmpc_orc.optimize("hot-climb", plant="ethanol").bound.net_power_W
    print(
        f"hot-climb: bound {climbs['none'].bound.net_power_W:.1f} W, and {ideal:.1f} W with an ideal condenser"
    )
    loop = nmpc_orc.compare("cooling-limit", "fsh", solver="rti", bound=False)
    limit = {"FSH optimum": fsh.trajectory(fsh.bound), "MSH optimum": msh.trajectory(msh.bound)}
    climb = climbs["none"]
    draw(
        limit | {"fsh, no preview": loop.trajectory(loop.runs[0])},
        {"bound": climb.trajectory(climb.bound), "economic, no preview": climb.trajectory(climb.runs[0])},
    )


def draw(limit: dict, climb: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure((10, 6.5), layout="constrained")
    columns = {
        "cooling-limit": (
            limit,
            ("condenser_heat_W", "Condenser heat (kW)", 1e-3),
            ("superheat_K", "Superheat (K)", 1),
        ),
        "hot-climb": (
            climb,
            ("condenser_pressure_Pa", "Condenser pressure (bar)", 1e-5),
            ("fan_speed", "Fan speed", 1),
        ),
    }
    for axes, (title, (runs, *panels)) in zip(
        figure.subplots(3, 2, sharex=True).T, columns.items(), strict=True
    ):
        for axis, (name, label, factor) in zip(
            axes, [*panels, ("net_power_W", "Net power (kW)", 1e-3)], strict=True
        ):
            for entry, rows in runs.items():
                colour = "#d98c00" if "MSH" in entry else "#0072b2" if "preview" in entry else "#8a8f98"
                axis.plot(rows["time_s"], factor * rows[name], color=colour, label=entry, lw=1.4)
            axis.set(ylabel=label, xlim=(0, 800))
            axis.grid(alpha=0.3)
        axes[0].set_title(title)
        axes[1].legend(frameon=False)
        axes[-1].set_xlabel("Time (s)")
    figure.savefig(FIGURE, dpi=90)


def step() -> None:
    """Each plant in turn at every sample, so that the machine's moods cancel."""
    for scenario, conditions in itertools.product(
        ("power-limit", "motorway", "hot-climb"), ("ideal", "realistic")
    ):
        loops = [
            make_loop(case_of(scenario, plant=plant, conditions=conditions), 2.0)
            for plant in ("ethanol", PLANT)
        ]
        controllers, times_s = (
            [load_controller("economic").with_values({"solver": "rti"}).build() for _ in loops],
            [],
        )
        for controller, loop in zip(controllers, loops, strict=True):
            controller.reset(loop.context)
        while not loops[0].done:
            for controller, loop in zip(controllers, loops, strict=True):
                seen, before = loop.observe(), time.perf_counter()
                inputs = controller.step(seen)
                times_s.append(time.perf_counter() - before + loop.observer.computing_s)
                loop.step(np.array(inputs))
        ideal, cooled = 1e3 * np.median(np.reshape(times_s, (-1, 2)), axis=0)
        print(f"{scenario}, {conditions}: {cooled:.2f} against {ideal:.2f} ms, {cooled / ideal:.2f} times")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (closure, scores, seeds, drawn, extremes, finding, step)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        parts[name]()
