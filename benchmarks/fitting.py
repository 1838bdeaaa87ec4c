"""Measure the figures of docs/fit-method.md. The rigs are simulated plants with random parameters and noisy sensors.

python benchmarks/fitting.py [rigs] [intervals] [cost] [expanders] [example] [--seeds 100:120] [--expanders FOLDER]
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas
from scipy.signal import lfilter

import nmpc_orc
from nmpc_orc.fitting.parameters import PRIORS, value_of
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.loop.closed_loop import make_loop
from nmpc_orc.plant.files import load_plant
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options

NOZZLE, EFFICIENCY = "turbine.nozzle_area_m2", "turbine.efficiency_factor"
INPUTS = ["pump_flow_kg_s", "turbine_speed_rpm", "bypass_valve"]
EXHAUST = ["exhaust_mass_flow_kg_s", "exhaust_temperature_K"]
NOISES = {
    "pressure_Pa": 0.003,
    "outlet_temperature_K": 0.3,
    "turbine_power_W": 0.005,
    "exhaust_outlet_temperature_K": 0.5,
}
"""The standard deviation of each sensor's noise: in K for a temperature, and otherwise relative."""
FIT_DRIVE = {
    "synthetic.mean_mass_flow_kg_s": 0.27,
    "synthetic.mean_temperature_K": 615,
    "synthetic.mass_flow_deviation_kg_s": 0.07,
}
CHECK_DRIVE = {"synthetic.mean_mass_flow_kg_s": 0.25, "synthetic.mean_temperature_K": 645}
# A rig's parameters are the ethanol plant's times factors from these ranges. Three ranges are narrower: for example, a
# turbine cannot be twice as efficient, and an exponent cannot exceed 1.
FACTORS = {key: (0.5, 2.0) for key in PRIORS if key.startswith(("evaporator", "turbine.nozzle"))}
FACTORS |= {
    EFFICIENCY: (0.5, 1.3),
    "evaporator.exhaust_flow_exponent": (0.8, 1.25),
    "evaporator.exhaust_heat_capacity_J_kg_K": (0.97, 1.03),
}
WALL = "evaporator.wall_capacity_J_K"
NOISE_KINDS = {"white": {}, "drifting": {"memory_s": 20}, "also on the exhaust flow": {"flow_noise": 0.02}}
DOCS = Path(__file__).parents[1] / "docs"
HEADINGS = {
    "time_s": ("Time [s]", 1, 0),
    EXHAUST[0]: ("Exhaust mass flow [kg/h]", 3600, 0),
    EXHAUST[1]: ("Exhaust temperature [°C]", 1, -273.15),
    "pump_flow_kg_s": ("Pump flow [kg/h]", 3600, 0),
    "turbine_speed_rpm": ("Turbine speed [rpm]", 1, 0),
    "bypass_valve": ("Bypass valve [%]", 100, 0),
    "pressure_Pa": ("Pressure [bar]", 1e-5, 0),
    "outlet_temperature_K": ("Outlet temperature [°C]", 1, -273.15),
    "turbine_power_W": ("Turbine power [kW]", 1e-3, 0),
}
"""For each signal in the tutorial's logs: its heading, and the factor and offset that convert it from SI."""


def random_rig(seed: int) -> dict[str, float]:
    """Sample a rig's parameters, log-uniformly within their ranges."""
    plant = load_plant()
    draw = np.random.default_rng([seed, 16]).uniform
    return {key: value_of(plant, key) * float(np.exp(draw(*np.log(span)))) for key, span in FACTORS.items()}


def rig_log(
    rig: dict, seed: int, drive: dict, simulator: str = "finite-volume", duration_s: float = 500
) -> pandas.DataFrame:
    """Simulate a log at 1 Hz without noise, under a PI controller whose pump flow and turbine speed are dithered."""
    overrides = rig | drive | {"duration_s": duration_s, "conditions.start_margin_K": 15}
    case = Definitions(["motorway"], [], Options(overrides=overrides, simulator=simulator)).case(seed)
    loop = make_loop(case, 2.0)
    rng = np.random.default_rng([seed, 17])
    controller = load_controller("pi").with_values({"back_off_K": 20.0}).build()
    dither = np.ones(3)
    while not loop.done:
        if loop.handed_over:
            controller.reset(loop.context)
        if rng.random() < 0.15:
            dither = 1 + rng.uniform(-1, 1, 3) * [0.05, 0.05, 0]
        loop.step(np.array(controller.step(loop.observe())) * dither)
    rows = loop.trajectory().to_pandas().reset_index()[["time_s", *EXHAUST, *INPUTS, *NOISES]]
    return rows[np.isclose(rows["time_s"], rows["time_s"].round())].reset_index(drop=True)


def with_noise(
    log: pandas.DataFrame, seed: int, memory_s: float = 0.0, flow_noise: float = 0.0
) -> pandas.DataFrame:
    """Add white noise to the sensors, and a relative `flow_noise` to the exhaust flow.

    If `memory_s` is given, AR(1) noise of the same size and with that time constant is added too.
    """
    rng = np.random.default_rng([seed, 18])
    noisy = log.copy()
    for name, size in (NOISES | {EXHAUST[0]: flow_noise}).items():
        noise = rng.standard_normal(len(log))
        if memory_s:
            pole = np.exp(-1 / memory_s)
            noise += lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(len(log) + 200))[200:]
        noisy[name] += size * noise * (1 if name.endswith("_K") else log[name])
    return noisy


def evaluate_rig(seed: int) -> dict:
    """Fit on one drive, check on another, and control the rig on a third."""
    rig = random_rig(seed)
    log = with_noise(rig_log(rig, seed, FIT_DRIVE), seed)
    check = with_noise(rig_log(rig, seed + 1000, CHECK_DRIVE), seed + 1000)
    results = nmpc_orc.fit(log, check=check)
    running = check[check["turbine_power_W"] > 0]
    errors = {
        name: error * (1 if name.endswith("_K") else 100 / running[name].mean())
        for name, error in results.fit.errors["check"].items()
    }
    runs = [
        nmpc_orc.compare(
            "motorway", "economic", simulator="finite-volume", solver="rti", seed=seed + 2000, bound=False, jobs=1,
            overrides=rig | FIT_DRIVE | {"conditions.sensors": True}, model=model,
        ).runs[0]
        for model in (results.folder / results.fit.plant_file, None)
    ]  # fmt: skip
    return errors | {
        "describes": results.fit.describes_data,
        **{
            key.split(".")[1]: 100 * (results.fit.parameters[key].value / rig[key] - 1)
            for key in (WALL, NOZZLE, EFFICIENCY)
        },
        "power_change": 100 * (runs[0].net_power_W / runs[1].net_power_W - 1),
        "feasible": runs[0].feasible,
        "feasible_if_true": runs[1].feasible,
    }


def rigs(arguments: argparse.Namespace) -> None:
    """Print the errors of the fit on each random rig, and their medians."""
    with ProcessPoolExecutor() as pool:
        table = pandas.DataFrame(pool.map(evaluate_rig, arguments.seeds), arguments.seeds)
    print(table.round(2).to_string(), table.abs().median().round(2).to_string(), sep="\n")
    kept = (
        (table["pressure_Pa"] <= 1.5) & (table["turbine_power_W"] <= 2) & (table["outlet_temperature_K"] <= 4)
    )
    print(f"Within 1.5 %, 2 % and 4 K: {kept.sum()} of {len(table)}")


def interval_coverage(seed: int) -> list[dict]:
    """Report whether each interval contains the true value, on a log of the moving-boundary model itself."""
    rig = random_rig(seed)
    kind = list(NOISE_KINDS)[seed % len(NOISE_KINDS)]
    log = with_noise(rig_log(rig, seed, FIT_DRIVE, "moving-boundary"), seed, **NOISE_KINDS[kind])
    found = nmpc_orc.fit(log).fit.parameters
    return [
        {"noise": kind, "key": key, "holds": estimate.low <= rig[key] <= estimate.high}
        for key, estimate in found.items()
    ]


def intervals(arguments: argparse.Namespace) -> None:
    """Print how often the 95 % intervals contain the true values."""
    with ProcessPoolExecutor() as pool:
        table = pandas.DataFrame(row for rows in pool.map(interval_coverage, arguments.seeds) for row in rows)
    print(*(table.groupby(by)["holds"].mean().round(3) for by in ("noise", "key")), sep="\n")
    print(f"Held: {table['holds'].sum()} of {len(table)}")


def cost(arguments: argparse.Namespace) -> None:
    """Print the CPU time of a fit, for a short and a long log."""
    seed = arguments.seeds[0]
    times_s = []
    log = with_noise(rig_log(random_rig(seed), seed, FIT_DRIVE, duration_s=5000), seed)
    for rows in 50, 501, 5001:  # The first fit only warms the cache.
        started = time.process_time()
        nmpc_orc.fit(log[:rows])
        times_s.append(time.process_time() - started)
    print(
        f"500 s in {times_s[1]:.1f} s, and 5000 s in {times_s[2]:.1f} s: {times_s[2] / times_s[1]:.1f} times"
    )


def expanders(arguments: argparse.Namespace) -> None:
    """Cross-validate the turbine's fit on two measured machines, holding out one group of rows at a time."""
    turbine = pandas.read_csv(arguments.expanders / "dexpand-mm-turbine.csv")
    screw = pandas.read_csv(arguments.expanders / "orcmkit-r245fa-screw.csv")
    for fluid, table, groups in (
        ("MM", turbine[turbine["steady_window_W"] > 0], turbine["steady_window_W"]),
        ("R245fa", screw, screw["speed_rpm"].round(-2)),
    ):
        for held_out, rows in table.groupby(groups):
            results = nmpc_orc.fit(table.drop(rows.index), check=rows, overrides={"fluid": fluid})
            check = results.trajectory(results.fit.logs[-1])
            means = {}
            rms = {}
            for name, error in results.fit.errors["check"].items():
                measured = check[f"measured_{name}"].mean()
                means[name] = f"{check[name].mean() / measured - 1:+.1%}"
                rms[name] = f"{error / measured:.1%}"
            print(
                f"{fluid}, without {held_out:g}: mean {means}, RMS {rms}, described {results.fit.describes_data}"
            )
        whole = nmpc_orc.fit(turbine if fluid == "MM" else screw, overrides={"fluid": fluid})
        print(
            f"{fluid}, all rows: described {whole.fit.describes_data}",
            *whole.fit.misfits,
            *whole.notes,
            sep="\n  ",
        )


def example(_: argparse.Namespace) -> None:
    """Write the tutorial's logs."""
    rig = {WALL: 30e3, "evaporator.exhaust_conductance_W_K": 380, NOZZLE: 7e-6, EFFICIENCY: 0.9}
    for name, seed, drive, duration_s in ("rig", 1, FIT_DRIVE, 300), ("check", 2, CHECK_DRIVE, 150):
        log = with_noise(rig_log(rig, seed, drive, duration_s=duration_s), seed)
        table = {heading: factor * log[own] + offset for own, (heading, factor, offset) in HEADINGS.items()}
        pandas.DataFrame(table).to_csv(DOCS / f"example-{name}.csv", index=False, float_format="%.5g")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rigs, intervals, cost, expanders, example)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", type=lambda text: range(*map(int, text.split(":"))), default="100:120")
    parser.add_argument(
        "--expanders", type=Path, help="the folder of the two tables that docs/validation.md names"
    )
    given = parser.parse_args()
    for part in given.parts:
        parts[part](given)
