"""Measure what each special case of the control laws is worth, by switching it off.

    python benchmarks/special_cases.py [NAME ...] [--seeds 0:3] [--on GROUP] [--controllers fsh,msh]

A special case is switched off by giving fields of its law's tuning dataclass neutral values. It is judged on the `hard`
suite, or on another group of cases from the built-in scenarios if it does too little there. Each line has the change in
feasible runs, broken constraints, trips, failed solves and mean net power. A NAME selects the special cases that
contain it. Everything runs in this process, with rti and without a bound.
"""

import argparse
import dataclasses
import functools
import importlib
import math
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from nmpc_orc.execution.tasks import RunTask
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.optimal.case import Case
from nmpc_orc.results.records import Run, RunStatus, record
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options
from nmpc_orc.support.definitions import read_toml

HARD = read_toml(Path(__file__).parents[1] / "scenarios" / "suites" / "hard.toml")
FAILED_FAN = {"cooling.fan_air_flow_kg_s": 0, "cooling.fan_power_W": 0}
COSTLY_FAN = {"cooling.fan_power_W": 20e3}
GROUPS = (
    "hard",
    "ideal",
    "preview",
    "power-limit",
    "steps",
    "rise",
    "cooling",
    "cooling-extremes",
    "stand-by",
)
INSTANT, HUGE = 1e-9, 1e9
"""These stand for zero and infinity where a control law divides by a field, or multiplies it by zero."""


def _limit(start_s: float, end_s: float, level: float) -> dict[str, Any]:
    limit = {"start_s": start_s, "end_s": end_s, "fraction_of_steady": level}
    return {"duration_s": end_s + 40, "power_limits": [limit]}


def _step(before_kg_s: float, after_kg_s: float, temperature_K: float) -> dict[str, Any]:
    flows = [before_kg_s, before_kg_s, after_kg_s]
    exhaust = {"time_s": [0, 80, 82], "mass_flow_kg_s": flows, "temperature_K": temperature_K}
    return {"duration_s": 140, "exhaust": exhaust, "wall_capacity_J_K": 10500}


STEPS = (
    _limit(30, 70, 0.1),
    _limit(30, 70, 0.5),
    _limit(110, 140, 0.72),
    _limit(110, 140, 0.85),
    _limit(0, 60, 2.0),
    _step(0.3, 0.06, 720),
    _step(0.12, 0.38, 720),
    _step(0.12, 0.38, 720) | _limit(100, 130, 0.75),
    _step(0.2, 0.38, 720) | {"max_pressure_Pa": 1.6e6},
)
"""Changes to the scenario `steady`: limits after a calm, steps of the exhaust, and a low maximum pressure."""
RISE = {
    "duration_s": 150,
    "exhaust": {"time_s": [0, 110, 118], "mass_flow_kg_s": [0.14, 0.14, 0.38], "temperature_K": 680},
    "power_limits": [{"start_s": 90, "end_s": 150, "fraction_of_steady": 1.1}],
}
"""A change to the scenario `steady`: a calm, low flow rises steeply under a limit."""

NMPCS = ("economic", "msh")
PIDS = ("pi", "pid")
TRACKING = ("fsh-tracking", "msh-tracking")
WITH_BACK_OFFS = ("economic", "pi")


class SpecialCase(NamedTuple):
    """A part of a control law, and how to switch it off."""

    name: str
    module: str
    """The module in `nmpc_orc.controllers` whose `TUNING` is replaced."""
    off: dict[str, Any]
    controllers: Sequence[str]
    group: str = "hard"


def _in(
    module: str, controllers: Sequence[str], group: str, offs: dict[str, dict[str, Any]]
) -> list[SpecialCase]:
    return [SpecialCase(name, module, off, controllers, group) for name, off in offs.items()]


SPECIAL_CASES = [
    *_in("exhaust_history", WITH_BACK_OFFS, "hard", {
        "high RMS rate at the start": {"prior_rate_per_s": 0.0},
        "noise taken out of the rate": {"subtracts_noise": False},
        "engine's range of flow": {"full_load_flow": HUGE, "idle_share": 0.0},
    }),
    *_in("exhaust_history", WITH_BACK_OFFS, "rise", {"fast rise extrapolated": {"extrapolates_rise": False}}),
    *_in("exhaust_history", NMPCS, "hard", {
        "decay of a peak": {"peak_time_s": HUGE},
        "return from a dip under a limit": {"recent_peak_s": INSTANT},
    }),
    *_in("back_offs", WITH_BACK_OFFS, "hard", {
        "filter on the valve": {"valve_filter_s": INSTANT},
        "factor for nonlinearity": {"nonlinearity": 1.0},
    }),
    *_in("back_offs", WITH_BACK_OFFS, "steps", {
        "superheat reserve for a limit": {"reserve_power_share": 0.0},
    }),
    *_in("nmpc.tightening", NMPCS, "hard", {
        "inner back-offs": {"inner_share": 0.0},
        "discount on superheat": {"superheat_discount": 0.0},
        "high weight at the deadline": {"deadline_samples": -HUGE},
        "use of a limit's tolerance": {"used_limit_tolerance": 0.0},
        "temperature reserve behind a heavy wall": {"temperature_reserve_K": 0.0},
        "undershoot at the start": {"start_undershoot": 0.0},
    }),
    *_in("nmpc.tightening", NMPCS, "steps", {
        "wider pressure back-off": {"pressure_back_off": 0.01},
        "low weight in the grace period": {"grace_weight": 15.0},
        "ramp of the temperature back-off": {"temperature_ramp_s": INSTANT},
    }),
    *_in("nmpc.tightening", NMPCS, "ideal", {
        "less power back-off without delay": {"undelayed_power_share": 1.0},
        "use of the temperature's tolerance": {"used_temperature_tolerance": 0.0},
    }),
    *_in("back_offs", NMPCS, "steps", {"margin for a lift-off": {"lift_off_heat_share": 1.0}}),
    *_in("nmpc.tightening", ("economic",), "stand-by", {
        "back-off for the model's error": {"model_error_K": 0.0},
        "gradual take-over": {"take_over_time_s": INSTANT},
    }),
    *_in("nmpc.controller", ("economic",), "stand-by", {
        "calm pump near the minimum": {"near_minimum_move_factor": 1.0, "pump_move_growth_s": HUGE},
    }),
    *_in("nmpc.controller", NMPCS, "hard", {
        "weights scaled by the undershoot": {"reference_undershoot_K": HUGE},
        "calmer pump with an estimator": {"estimated_pump_move_factor": 1.0},
        "cheap moves of the speed": {"speed_move_divisor": 1.0},
        "side of the best speed": {"speed_side_weight": 0.0},
    }),
    *_in("nmpc.controller", ("fsh",), "hard", {
        "far limits ignored": {"near_limit_ratio": HUGE},
        "less weight on a large error": {"saturation_error_K": HUGE},
    }),
    *_in("nmpc.controller", ("fsh",), "power-limit", {
        "cost of the pump under a limit": {"limited_pump_weight": 0.0},
    }),
    *_in("nmpc.tracking", ("msh-tracking",), "hard", {"tracking of the valve": {"valve_weight": 0.0}}),
    *_in("nmpc.tracking", ("fsh-tracking",), "hard", {
        "tracking of the pump": {"pump_weight": 0.0},
        "lagged exhaust for the targets": {"exhaust_lag": INSTANT},
    }),
    *_in("nmpc.tracking", TRACKING, "stand-by", {"weakest exhaust for the targets": {"weakest_flow_ratio": 0.0}}),
    *_in("nmpc.set_points", ("fsh-tracking",), "hard", {"homotopy for the targets": {"homotopy_time_scales": ()}}),
    *_in("feedback.pid", PIDS, "hard", {
        "cap on the back-off": {"largest_back_off_share": HUGE},
        "lead on the pump's cut": {"pump_lead_gain": 0.0},
        "more flow for a hot outlet": {"hot_margin_K": -HUGE},
        "slow release of the bypass": {"bypass_release_share": 1.0},
        "heat's cut limited by superheat": {"heat_cut_factor": HUGE},
    }),
    *_in("feedback.pid", PIDS, "steps", {
        "rate limits of the back-off": {"back_off_fall_K_s": HUGE, "back_off_rise_K_s": HUGE},
        "first ramp of the back-off": {"ramp_growth_time": INSTANT},
        "larger first step in the grace period": {"undershoot_in_grace_K": 0.2},
        "heat given back quickly": {"deficit_gain": 1.0},
        "less risk for an unreachable limit": {"least_risked_share": 1.0},
        "cuts limited by the low pressure": {"low_pressure_ratio": -HUGE},
        "pump cut at high pressure": {"pump_pressure_share": HUGE},
        "pump's cut limited by superheat": {"pump_cut_factor": HUGE},
        "pump's rise capped per kelvin": {"largest_rise_per_K": HUGE},
        "pump's rise limited by the low pressure": {"least_rise_share": HUGE},
        "bypass at high pressure": {"bypass_pressure_share": HUGE},
    }),
    *_in("feedback.pid", ("pid",), "hard", {"external reset": {"reset_time_share": HUGE}}),
    *_in("feedback.pid", PIDS, "preview", {"limit obeyed early": {"limit_look_ahead": 0.0}}),
    *_in("feedback.pid", ("pi",), "ideal", {"decay of a large back-off": {"surplus_decay_s": HUGE}}),
    *_in("feedback.pi", ("pi",), "hard", {
        "lag of at least the zero's": {"shortest_lag": 0.0},
        "slower rise of the feed-forward": {"rising_lag_factor": 1.0},
        "bypass ignored when hot": {"ignores_bypass_when_hot": False},
        "pump's headroom counted on": {"pump_headroom_factor": 0.0},
    }),
    *_in("feedback.pi", ("pi",), "steps", {"first cut of the pump": {"first_undershoot_K": 0.0}}),
    *_in("cooling.nmpc_terms", ("economic",), "cooling", {
        "fan held near its best speed": {"fan_weight": INSTANT, "fan_benefit_beyond_horizon": 0.0},
        "raised fan target": {"fan_benefit_beyond_horizon": 0.0},
        "back-off from a cooling limit": {"heat_back_off_share": 0.0},
    }),
    *_in("cooling.loops", ("pi",), "cooling", {
        "any heat for a cold condenser": {"cold_pressure_ratio": 0.0},
        "lead on the condenser's heat": {"heat_lead_s": 0.0},
    }),
    *_in("cooling.loops", ("pi",), "cooling-extremes", {
        "fan override": {"fan_override_loads": (HUGE, 2 * HUGE)},
    }),
]  # fmt: skip


@functools.cache
def cases_of(group: str, seeds: range) -> list[Case]:
    """Return the cases of one group. Most of those without a synthetic drive take the first seed only."""

    def cases(
        scenarios: Sequence[str], chosen: range, plants: Sequence[str] = (), **options: Any
    ) -> list[Case]:
        return list(Definitions(scenarios, [], Options(**options), plants).cases(chosen))

    if group == "hard":
        return cases(HARD["scenarios"], seeds, HARD["plants"], conditions=HARD["conditions"])
    if group == "ideal":
        return cases(HARD["scenarios"], seeds, HARD["plants"])
    if group == "preview":
        return cases(HARD["scenarios"], seeds, HARD["plants"], preview="perfect")
    if group == "power-limit":
        return [
            *cases(["power-limit"], seeds[:1], HARD["plants"]),
            *cases(["power-limit"], seeds[:1], HARD["plants"], conditions="realistic"),
        ]
    if group == "steps":
        return [
            case
            for overrides in STEPS
            for conditions in ("ideal", "realistic")
            for case in cases(
                ["steady"], seeds[:1], HARD["plants"], conditions=conditions, overrides=overrides
            )
        ]
    if group == "rise":
        plants = [plant for plant in HARD["plants"] if plant != "water"]
        return [
            case
            for overrides in (RISE, RISE | {"wall_capacity_J_K": 10500})
            for conditions in ("ideal", "realistic")
            for case in cases(["steady"], seeds[:1], plants, conditions=conditions, overrides=overrides)
        ]
    if group == "cooling-extremes":
        return [
            *cases(["hot-climb"], seeds, overrides=COSTLY_FAN, conditions="realistic"),
            *cases(["cold-start"], seeds, plant="ethanol-cooled", conditions="realistic"),
        ]
    if group == "cooling":
        return [
            *cases(["cooling-limit", "hot-climb"], seeds[:1]),
            *cases(["cooling-limit", "hot-climb"], seeds, conditions="realistic"),
            *cases(["hot-climb"], seeds[:1], overrides=FAILED_FAN),
            *cases(["hot-climb"], seeds, overrides=FAILED_FAN, conditions="realistic"),
        ]
    return cases(["cold-start", "whole-drive"], seeds, conditions="realistic")


def run(case: Case, controller: str, **parameters: Any) -> Run:
    """Run one built-in controller on one case, in this process."""
    spec = load_controller(controller)
    spec = spec.with_values(parameters | ({"solver": "rti"} if spec.accepts("solver") else {}))
    return record(Run, RunTask(case, spec).run(lambda *_: None).record)


def tuned(module_name: str, values: dict[str, Any]) -> Any:
    """Return a context in which a module's control law is built with these values."""
    module = importlib.import_module(f"nmpc_orc.controllers.{module_name}")
    return mock.patch.object(module, "TUNING", dataclasses.replace(module.TUNING, **values))


@functools.cache
def baseline(group: str, seeds: range, controller: str) -> list[Run]:
    return [run(case, controller) for case in cases_of(group, seeds)]


def counts(runs: Sequence[Run]) -> dict[str, int]:
    violations = [violation for result in runs for violation in result.violations.values()]
    return {
        "feasible": sum(result.feasible for result in runs),
        "broken": sum(violation["infeasible_at_s"] is not None for violation in violations),
        "trips": sum((result.status != RunStatus.COMPLETED) + (result.turbine_trips or 0) for result in runs),
        "failed solves": sum(result.solver_failures for result in runs),
    }


def change(before: Sequence[Run], after: Sequence[Run]) -> str:
    """Describe how the runs differ. The power is compared over those that both completed."""
    if all(old.net_power_W == new.net_power_W for old, new in zip(before, after, strict=True)):
        return f"{len(before)} runs, none changed"
    changes = [
        (new.net_power_W - old.net_power_W) / abs(old.net_power_W)
        for old, new in zip(before, after, strict=True)
        if old.status == new.status == RunStatus.COMPLETED and old.net_power_W and new.net_power_W
    ]
    percent = 100 * statistics.fmean(changes) if changes else math.nan
    differences = (f"{name} {count - counts(before)[name]:+d}" for name, count in counts(after).items())
    return f"{len(before)} runs, {', '.join(differences)}, net power {percent:+.3f} %"


def judge(special: SpecialCase, seeds: range) -> str:
    """Return what changes without this special case."""
    before = [result for name in special.controllers for result in baseline(special.group, seeds, name)]
    with tuned(special.module, special.off):
        after = [run(case, name) for name in special.controllers for case in cases_of(special.group, seeds)]
    return change(before, after)


def seed_range(text: str) -> range:
    return range(*map(int, text.split(":")))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "names", nargs="*", help="Parts of the names or modules of special cases. All by default."
    )
    parser.add_argument("--seeds", type=seed_range, default="0:3")
    parser.add_argument("--on", choices=GROUPS, help="Another group.")
    parser.add_argument("--controllers", type=lambda text: text.split(","), help="Other controllers.")
    given = parser.parse_args()
    chosen = [
        special._replace(
            group=given.on or special.group, controllers=given.controllers or special.controllers
        )
        for special in SPECIAL_CASES
        if not given.names or any(name in f"{special.module}: {special.name}" for name in given.names)
    ]
    if not chosen:
        parser.error("no special case has such a name.")
    for special in chosen:
        where = f"{special.group}; {', '.join(special.controllers)}"
        print(f"{special.module}: {special.name} ({where}): {judge(special, given.seeds)}", flush=True)
