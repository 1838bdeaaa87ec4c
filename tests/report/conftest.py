"""Small result folders, written without a simulator."""

import json
from pathlib import Path

import numpy as np
import pytest

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.report.results import Results
from nmpc_orc.results.records import Check, Run, Tuning, plain, record
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.trajectory import Trajectory

BOUND_W = 4000.0
LIMITS = {
    "min_superheat_K": 10.0,
    "max_outlet_temperature_K": 523.15,
    "min_pressure_Pa": 6e5,
    "max_pressure_Pa": 30e5,
    "min_pump_flow_kg_s": 0.01,
    "max_pump_flow_kg_s": 0.05,
    "min_turbine_speed_rpm": 80e3,
    "max_turbine_speed_rpm": 120e3,
    "min_bypass_valve": 0.05,
    "max_bypass_valve": 1.0,
}
# Ethanol, as `saturation_dome` tabulates it, at fewer pressures.
FLUID = {
    "pressure_Pa": [50650, 97649.5, 362954, 1083930, 1679040, 4028870, 6111220],
    "saturation_temperature_K": [334.961, 350.637, 387.852, 427.061, 445.621, 489.248, 513.304],
    "hot_temperature_K": [573.15] * 7,
    "bubble_enthalpy_J_kg": [-18490.6, 26072, 142766, 284763, 358947, 554570, 741472],
    "dew_enthalpy_J_kg": [856476, 877205, 922929, 961612, 974561, 976775, 855527],
    "bubble_entropy_J_kg_K": [-54.4634, 75.3439, 390.278, 736.005, 903.839, 1313.03, 1674.8],
    "dew_entropy_J_kg_K": [2557.68, 2502.74, 2401.78, 2320.9, 2285.31, 2175.99, 1896.99],
    "warm_entropy_J_kg_K": [3096.34, 3008.82, 2838.8, 2696.39, 2635.47, 2488.2, 2382.55],
    "hot_entropy_J_kg_K": [3589.81, 3470.42, 3228.28, 3016.28, 2924.76, 2711.43, 2575.92],
    "condensate_temperature_K": 341.564,
}
HEAT_J = {
    "net_work": 4e5,
    "condenser_and_losses": 36e5,
    "stored": -1e3,
    "ambient": 1e5,
    "tailpipe": 49e5,
    "bypassed": 10e5,
}


class Folder:
    """A builder of a result folder, in which every run makes a constant power.

    Power is limited from 20 % to 50 % of each scenario.
    """

    def __init__(self, path, command="compare", duration_s=100.0, step_s=0.5):
        path.mkdir(parents=True, exist_ok=True)
        plant = {
            "name": "ethanol",
            "fluid": "Ethanol",
            "limits": LIMITS,
            "condenser": {"pressure_Pa": 101300},
        }
        settings = {"plant": plant, "scenarios": {}, "controllers": {}, "previews": [], "seeds": []}
        settings |= {"fluid": FLUID, "request": {}}
        self.study = Study(path, command, settings=settings, versions={"casadi": "3.8.2"})
        self.duration_s, self.step_s, self._files = duration_s, step_s, 0

    def scenario(self, name="drive", bound_W=BOUND_W, family=None, **changes):
        limit = {"start_s": 0.2 * self.duration_s, "end_s": 0.5 * self.duration_s, "power_W": 4200.0}
        self.study.settings["scenarios"][name] = {
            "definition": {"name": family or name, "description": f"About {name}"},
            "synthetic": False,
            "simulator": "moving-boundary",
            "duration_s": self.duration_s,
            "power_limits": [limit],
        } | changes
        if bound_W:
            self.study.bounds[name] = self.optimum(bound_W)
        return self

    def optimum(self, power_W, start_s=0.0, end_s=None):
        end_s = end_s or self.duration_s
        file = self.trajectory(power_W, end_s - start_s, stored_J=5e5)
        return Optimum("optimal", "fsh", 2.0, None, power_W, power_W + 0.5, {}, HEAT_J, start_s, end_s, file)

    def trajectory(self, power_W, end_s=None, stored_J=0.0, **more):
        """Write a trajectory and return its file name. `more` holds further columns as functions of time."""
        time_s = np.arange(0, (end_s or self.duration_s) + 1e-9, self.step_s)
        stored = np.interp(time_s / self.duration_s, (0.2, 0.5, 0.7), (0, 1, 0))
        columns = {
            "time_s": time_s,
            "exhaust_mass_flow_kg_s": 0.28,
            "exhaust_temperature_K": 580,
            "pump_flow_kg_s": 0.037,
            "turbine_speed_rpm": 94e3,
            "bypass_valve": 1,
            "pressure_Pa": 1083930,
            "outlet_temperature_K": 439 + stored * stored_J / 1e4,
            "superheat_K": 12 + stored * stored_J / 1e4,
            "turbine_power_W": power_W + 70,
            "outlet_flow_kg_s": 0.037,
            "stored_heat_J": 3e6 + stored * stored_J,
            "net_energy_J": power_W * time_s,
        } | {name: column(time_s) for name, column in more.items()}
        self._files += 1
        table = Trajectory({name: column + 0 * time_s for name, column in columns.items()})
        (self.study.folder / f"{self._files}.csv").write_text(table.to_csv())
        return f"{self._files}.csv"

    def run(self, controller, power_W, scenario=None, **changes):
        """Add a run, by default on the last scenario. A run without a power ended in an error."""
        settings = self.study.settings
        scenario = scenario or list(settings["scenarios"])[-1]
        fields = {
            "status": "error",
            "message": "At 4 s, the controller raised ValueError",
            "sample_time_s": 2.0,
        }
        if power_W is not None:
            bound = self.study.bounds.get(scenario)
            fields |= {
                "status": "completed",
                "message": None,
                "feasible": True,
                "net_power_W": power_W,
                "fraction_of_bound": power_W / bound.net_power_W if bound and bound.net_power_W else None,
                "step_time_s": {"median": 0.002, "p99": 0.003, "max": 0.004},
                "step_time_percentiles_s": np.geomspace(0.001, 0.004, 21).tolist(),
                "violations": {"power": self.violation(0, 0)},
                "actuator_travel": {"pump_flow_kg_s": 0.08, "turbine_speed_rpm": 7e4, "bypass_valve": 0.9},
                "heat_J": HEAT_J,
            }
            if "trajectory" not in changes:
                fields["trajectory"] = self.trajectory(power_W, changes.get("tripped_at_s"))
        family = settings["scenarios"][scenario]["definition"]["name"]
        run = Run(scenario, controller, family=family, **fields | changes)
        self.study.runs.append(run)
        for key, value in ("previews", run.preview), ("seeds", run.seed):
            settings[key] += [value] * (value not in settings[key])
        return self

    @staticmethod
    def violation(peak, unexcused_peak, infeasible_at_s=None):
        amounts = {
            "peak": peak,
            "duration_s": peak / 100,
            "integral": 3 * peak,
            "unexcused_peak": unexcused_peak,
        }
        return {"unit": "W", **amounts, "infeasible_at_s": infeasible_at_s}

    def tuned(self, recommended):
        """Make the study one of `tune`, with a candidate for each run."""
        candidates = [
            {
                "variant": run.variant,
                "values": {"horizon_s": run.horizon_s},
                "horizon_s": run.horizon_s,
                "sample_time_s": run.sample_time_s,
                "feasible": run.feasible,
                "gap": 1 - (run.net_power_W or 0) / BOUND_W,
                "violation_s": 2.0,
                "solver_failures": 0,
                "p99_step_time_s": run.step_time_s["p99"],
                "cost": 1.0,
                "median_step_time_s": run.step_time_s["median"],
            }
            for run in self.study.runs
        ]
        held_out = Run(
            "hills", "economic", "completed", net_power_W=3e3, fraction_of_bound=0.95, feasible=True
        )
        check = Check(held_out, None, [], {"definition": {"name": "hills"}, "synthetic": True})
        tuning = {
            "verdict": f"{recommended} is the cheapest." if recommended else "No setting is feasible.",
            "recommended": recommended,
            "candidates": candidates,
            "controller_file": recommended and "tuned.toml",
            "check": recommended and check,
        }
        self.study.tuning = record(Tuning, plain(tuning))
        return self

    def results(self):
        """Write results.json, and read it back as a later process would."""
        for rank, run in enumerate(sorted(self.study.runs, key=lambda run: run.standing), start=1):
            run.rank = rank
        Path(self.study.folder, "results.json").write_text(json.dumps(self.study.document()))
        return Results.load(self.study.folder)


@pytest.fixture
def folder(tmp_path):
    return lambda *arguments, **options: Folder(tmp_path, *arguments, **options)


@pytest.fixture
def comparison(folder):
    made = folder().scenario().run("msh", 3800).run("fsh", 3960).run("pi", 3900, solver_failures=3)
    broken = {"power": made.violation(500, 120, 31.5)}
    made.run("greedy", 3990, feasible=False, violations=broken, message="Broke the power limit at 31.5 s.")
    made.run("flood", 900, status="tripped", feasible=False, tripped_at_s=25.0, message="Tripped at 25.0 s.")
    return made.run("buggy", None).results()


@pytest.fixture
def sweep(folder):
    made = folder("tune").scenario()
    for horizon_s, power_W, stored_J in (10, 3880, 0), (20, 3980, 4e5), (40, 3982, 4.5e5):
        file = made.trajectory(power_W, stored_J=stored_J)
        variant = f"horizon {horizon_s} s"
        made.run(
            "economic",
            power_W,
            variant=variant,
            horizon_s=horizon_s,
            feasible=horizon_s > 10,
            trajectory=file,
        )
    return made.tuned("horizon 20 s").results()


@pytest.fixture
def suite(folder):
    made = folder("benchmark")
    for seed in 0, 1:
        made.scenario(f"motorway-braking (seed {seed})", family="motorway-braking", synthetic=True)
        for preview in "none", "perfect":
            made.run("economic", 3960 - 40 * seed, seed=seed, preview=preview)
            made.run("pi", 3800, seed=seed, preview=preview)
    return made.results()


@pytest.fixture
def cold_start(folder):
    made = folder().scenario(bound_W=None, simulator="finite-volume", power_limits=[])
    made.study.references["drive"] = [made.optimum(BOUND_W, 40.0, 100.0)]
    file = made.trajectory(3000, turbine_engaged=lambda time_s: time_s >= 45)
    scores = {
        "time_in_power_mode_s": 55.0,
        "turbine_trips": 1,
        "stand_bys": 2,
        "window_net_power_W": [3000.0],
    }
    return made.run("fsh", 1800, trajectory=file, **scores).results()


@pytest.fixture
def odd_names():
    return [
        "<script>alert(1)</script>",
        r"$x_1$ $\frac$",
        "a|b",
        "=cmd()",
        "50% & #1",
        "_hidden",
        "制御 Регулятор",
    ]


@pytest.fixture
def oddly_named(folder, odd_names):
    made = folder().scenario("<b>$road^$</b>")
    for index, name in enumerate(odd_names):
        made.run(name, 3900 - 20 * index, message="<img src=x onerror=alert(1)>")
    return made.results()
