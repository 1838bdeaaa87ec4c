"""A user's program, written against the release of format 1. It must run unchanged in every later one."""

import json
import pickle
import subprocess
import sys

import casadi as ca
import numpy as np

import nmpc_orc
from nmpc_orc import Controller, Inputs


class Unpacking(Controller):
    def __init__(self, gain=0.0004):
        self.gain = gain

    def reset(self, context):
        super().reset(context)
        x, u, d = ca.SX.sym("x", 7), ca.SX.sym("u", 3), ca.SX.sym("d", 2)
        rates, outputs, _ = context.model.evaluate(ca.vertsplit(x), Inputs(*ca.vertsplit(u)), ca.vertsplit(d))
        self.symbolic = ca.Function("f", [x, u, d], [ca.vertcat(*rates), outputs.superheat_K])
        assert context.conditions.actuators.pump_lag_s == 0.3
        assert context.conditions.sensors.outlet_temperature.noise == 0.3

    def step(self, seen):
        pump, speed, valve = seen.inputs
        pressure, liquid, vapour, _excess, *walls = seen.state
        _flow, _temperature = seen.exhaust
        superheat_deviation, _, _, relative_power = seen.uncertainty
        assert isinstance(seen.inputs, Inputs) and len(walls) == 3 and seen.state.walls_K == tuple(walls)
        assert seen.state.lengths == (liquid, 1 - liquid - vapour, vapour)
        assert (superheat_deviation, relative_power) == (
            seen.uncertainty.superheat_K,
            seen.uncertainty.relative_power,
        )
        assert pickle.loads(pickle.dumps(seen.state)) == seen.state
        model = self.context.model.evaluate(seen.state, seen.inputs, seen.exhaust)
        rates, superheat = self.symbolic(seen.state, seen.inputs, seen.exhaust)
        assert np.allclose(rates.full().ravel(), model.rates) and model.outputs[0] == pressure
        assert np.isclose(float(superheat), model.outputs[2]) and np.isfinite(model.rates.liquid_wall_K)
        error = seen.superheat_K - self.context.limits.min_superheat_K - 10
        return {
            "pump_flow_kg_s": pump + self.gain * error / 20,
            "turbine_speed_rpm": speed,
            "bypass_valve": valve,
        }


def command(*arguments):
    done = subprocess.run(
        [sys.executable, "-m", "nmpc_orc", *arguments, "--json"], capture_output=True, check=True
    )
    return json.loads(done.stdout)


brief = {"overrides": {"duration_s": 20}, "jobs": 1}
compared = nmpc_orc.compare(
    "steady", [Unpacking, "fsh"], horizon_s=20, bound=True, seed=1, plant="ethanol", preview="none", solver="rti",
    conditions="realistic", simulator=None, log_options=None, out="compared", overwrite=False, scheduler=None,
    progress=False, **brief,
)  # fmt: skip
assert [run.status for run in compared.runs] == ["completed"] * 2, [run.message for run in compared.runs]
best = compared.runs[0]
assert best.violations["superheat"]["infeasible_at_s"] is None and best.step_time_s["median"] > 0
assert 0.9 < best.fraction_of_bound < 1 and compared.bound.status == "optimal" and compared.extras == {}
assert compared.to_pandas()["violations.power.peak"].tolist() == [0, 0]
rows = compared.trajectory(best).to_pandas()
assert (
    list(rows.columns[2:5]) == list(Inputs._fields)
    and rows.loc[:, "net_energy_J":"mass_out_kg"].shape[1] == 8
)

tuned = nmpc_orc.tune("steady", "fsh", horizons_s=[20, 30], solver="rti", bound=False, out="tuned", **brief)
for results in tuned, nmpc_orc.load("tuned"):
    assert (
        results.extras["best"]["horizon_s"] in (20, 30)
        and results.extras["tuning"]["check"]["run"]["feasible"]
    )
    assert [one["horizon_s"] for one in results.extras["tuning"]["candidates"]] == [20, 30]

nmpc_orc.benchmark("quick", "pi", seed=0, bound=False, preview="none", out="before", **brief)
suite = nmpc_orc.benchmark("quick", "pi", seed=0, bound=False, preview="none", baseline="before", **brief)
assert suite.extras["regressions"] == [] and suite.extras["leaderboard"][0]["runs"] == 2

env = nmpc_orc.make_env("steady", sample_time_s=1, preview="perfect", conditions="ideal")
assert (env.action_space.shape, env.observation_space.shape, env.reset(seed=0)[0].shape) == (
    (3,),
    (26,),
    (26,),
)

log = nmpc_orc.inspect(f"compared/{best.trajectory}", log_options={"temperature": "#3", "end_s": 10})
assert log.document()["duration_s"] == 10 and log.windows == [(0, 10)]
flags = (
    "--temperature #3 --temperature-unit K --start 2 --end 12 --max-gap 5 --thermal-mass 100 --flow-scale 1.1"
)
flags += " --policy msh --sample-time 4 --seed 0 --set min_superheat_K=12 --plant ethanol --out optimum --overwrite"
assert command("optimize", f"compared/{best.trajectory}", *flags.split())["bound"]["policy"] == "msh-two-step"
assert (
    nmpc_orc.write_report("optimum").name == "report.html" and "steady" in nmpc_orc.catalogue()["scenarios"]
)
print("works")
