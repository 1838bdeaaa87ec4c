"""Claims are judged here on made-up results: first such as the paper describes, then with one thing changed."""

import numpy as np
import pytest

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.results.paper import Comparison
from nmpc_orc.results.records import Run
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.studies.paper.claims import judge_claims
from nmpc_orc.studies.paper.run import saving

TIME_S = np.arange(0, 800.5, 0.5)
LIMITS = {"min_superheat_K": 10, "max_outlet_temperature_K": 520, "max_pump_flow_kg_s": 0.05}
CALM = {
    "superheat_K": {0: 10},
    "outlet_temperature_K": {0: 440},
    "pump_flow_kg_s": {0: 0.03},
    "turbine_power_W": {0: 1000},
    "bypass_valve": {0: 1},
    "bypassed": 0.0,
}
PEAK = {"superheat_K": {0: 10, 300: 10, 320: 45, 340: 10}}
# Steady net power is 1000 W. A signal is linear between its times.
AS_IN_THE_PAPER = {
    ("power-limit", "fsh"): {
        "power": 953,
        "superheat_K": {200: 10, 390: 105, 450: 10},
        "outlet_temperature_K": {200: 440, 390: 520, 450: 440},
        "pump_flow_kg_s": {399: 0.03, 400: 0.05, 430: 0.05, 440: 0.03},
        "turbine_power_W": {400: 800, 410: 1400, 500: 1000},
    },
    ("power-limit", "msh"): {
        "power": 900,
        "bypass_valve": {199: 1, 200: 0.8, 400: 0.8, 401: 1},
        "turbine_power_W": {400: 800, 500: 1000},
    },
    ("power-limit-high-flow", "fsh"): {"power": 945, "bypass_valve": {300: 1, 301: 0.8, 394: 0.8, 395: 1}},
    ("power-limit-high-flow", "msh"): {"power": 900},
    ("drive", "fsh"): {"power": 1005, **PEAK},
    ("drive", "msh"): {"power": 1000},
    ("drive-fixed-efficiencies", "fsh"): {"power": 1000, **PEAK},
    ("drive-cyclopentane", "fsh"): {"power": 1000},
    **{
        (name, "fsh"): {"power": power}
        for name, power in (("power-limit-hotter", 940), ("200", 950), ("400", 930))
    },
    **{(name, "msh"): {"power": 900} for name in ("power-limit-hotter", "200", "400")},
}


def judged(folder, changes=None, run_W=945, run_feasible=True, more=None):
    cases = {}
    for (name, policy), described in (AS_IN_THE_PAPER | (more or {})).items():
        values = CALM | described | (changes or {}).get((name, policy), {})
        power, bypassed = values.pop("power"), values.pop("bypassed")
        signals = {
            key: np.interp(TIME_S, list(points), list(points.values())) for key, points in values.items()
        }
        (folder / f"{name}-{policy}.csv").write_text(Trajectory({"time_s": TIME_S} | signals).to_csv())
        heat_J = {"bypassed": bypassed, "tailpipe": 1 - bypassed}
        optimum = Optimum("optimal", net_power_W=power, heat_J=heat_J, trajectory=f"{name}-{policy}.csv")
        cases.setdefault(name, {})[policy] = optimum if power else Optimum("failed", message="It diverged.")
    compared = {
        name: Comparison(
            800, 1000, 1000, LIMITS, **optima, map_point=(float(name), 0.8) if name.isdigit() else None
        )
        for name, optima in cases.items()
    }
    limits = {"power_limits": [{"start_s": 200, "end_s": 400, "fraction_of_steady": 0.8}]}
    reproduction = Study(
        folder,
        "reproduce",
        [
            Run("power-limit", name, "completed", net_power_W=run_W, feasible=run_feasible)
            for name in ("fsh", "fsh-tracking")
        ],
        settings={"scenarios": {"power-limit": limits | {"definition": limits}}},
        cases=compared,
    )
    reproduction.closed_loop = [saving(compared["power-limit"], run) for run in reproduction.runs]
    return {claim.id: claim for claim in judge_claims(reproduction)}


def failing(claims):
    assert all(bool(claim.remark) != claim.holds for claim in claims.values())
    return {name for name, claim in claims.items() if not claim.holds}


def test_the_papers_own_results_pass_every_claim(tmp_path):
    claims = judged(tmp_path)
    assert not failing(claims)
    for name, value in {
        "avoided_loss": 0.53,
        "avoided_loss_high_flow": 0.45,
        "drive_cycle_gain": 0.005,
    }.items():
        assert (claims[name].paper, claims[name].ours) == (value, pytest.approx(value))
    assert claims["closed_loop_saving"].ours == pytest.approx(45 / 53)
    assert (claims["avoided_loss"].role, claims["avoided_loss_high_flow"].role) == ("fitted", "predicted")


BASE, HIGH = ("power-limit", "fsh"), ("power-limit-high-flow", "fsh")


@pytest.mark.parametrize(
    ("optimum", "change", "expected"),
    [
        (BASE, {"superheat_K": {200: 12, 390: 105}}, "steady_superheat"),
        (BASE, {"power": 955.5}, "avoided_loss"),
        (BASE, {"bypassed": 0.002}, "fsh_bypass"),
        (BASE, {"superheat_K": {200: 10, 390: 99}}, "fsh_superheat_peak"),
        (BASE, {"outlet_temperature_K": {200: 440, 370: 520}}, "fsh_temperature_limit_time"),
        (BASE, {"outlet_temperature_K": {0: 500}}, "fsh_temperature_limit_time"),
        (BASE, {"pump_flow_kg_s": {0: 0.045}}, "fsh_pump_after_limit"),
        (BASE, {"turbine_power_W": {0: 990}}, "fsh_power_after_limit"),
        (("power-limit", "msh"), {"bypass_valve": {0: 1}}, "msh_bypass"),
        (("power-limit", "msh"), {"turbine_power_W": {400: 800, 402: 1000}}, "msh_slow_recovery"),
        (HIGH, {"power": 950}, "avoided_loss_high_flow"),
        (HIGH, {"bypass_valve": {350: 1, 351: 0.8, 394: 0.8, 395: 1}}, "high_flow_bypass_start"),
        (HIGH, {"bypass_valve": {300: 1, 301: 0.8, 400: 0.8, 401: 1}}, "high_flow_bypass_end"),
        (HIGH, {"bypass_valve": {197: 1, 198: 0.1, 202: 1}}, "high_flow_bypass_start high_flow_bypass_end"),
        (("400", "fsh"), {"power": 951}, "longer_limit"),
        (("power-limit-hotter", "fsh"), {"power": 951}, "hotter_exhaust"),
        (("drive", "fsh"), {"power": 1016}, "drive_cycle_gain"),
        (("drive", "msh"), {"bypassed": 0.01}, "drive_cycle_bypass"),
        (
            ("drive", "fsh"),
            {"pump_flow_kg_s": {290: 0.03, 295: 0.05, 305: 0.05, 310: 0.03}},
            "superheat_peaks",
        ),
        (("drive-fixed-efficiencies", "fsh"), {"superheat_K": {0: 12}}, "peaks_with_fixed_efficiencies"),
        (("drive-cyclopentane", "fsh"), PEAK, "no_peaks_with_cyclopentane"),
    ],
)
def test_a_different_result_fails_its_claim_and_no_other(tmp_path, optimum, change, expected):
    assert failing(judged(tmp_path, {optimum: change})) == set(expected.split())


@pytest.mark.parametrize("run", [{"run_W": 940}, {"run_feasible": False}, {"run_W": None}])
def test_the_controller_must_save_enough_and_keep_the_limits(tmp_path, run):
    assert failing(judged(tmp_path, **run)) == {"closed_loop_saving", "tracking_saving"}


def test_a_peak_counts_although_the_pump_saturates_before_it_and_to_end_it(tmp_path):
    pump = {270: 0.03, 280: 0.05, 290: 0.03, 310: 0.03, 315: 0.05, 340: 0.05}
    assert judged(tmp_path, {("drive", "fsh"): {"pump_flow_kg_s": pump}})["superheat_peaks"].ours == 45


def test_a_claim_whose_optimum_failed_has_no_value_and_says_why(tmp_path):
    claims = judged(tmp_path, {("drive", "msh"): {"power": None}})
    assert failing(claims) == {"drive_cycle_gain", "drive_cycle_bypass"}
    assert claims["drive_cycle_gain"].ours is None and "It diverged." in claims["drive_cycle_gain"].remark


@pytest.mark.parametrize(
    ("flow", "remark"), [(0.05, "MSH does 100 % of its bypassing"), (0.03, "A possible cause, not")]
)
def test_a_saturated_pump_is_blamed_only_if_it_was_saturated(tmp_path, flow, remark):
    bypassing = {
        "bypassed": 0.02,
        "bypass_valve": {100: 1, 101: 0.5, 130: 0.5, 131: 1},
        "pump_flow_kg_s": {0: flow},
    }
    assert judged(tmp_path, {("drive", "msh"): bypassing})["drive_cycle_bypass"].remark.startswith(remark)


def other_seeds(powers):
    return {
        (f"drive-seed-{seed}", policy): {"power": power, **PEAK}
        for seed, fsh_W in enumerate(powers, start=1)
        for policy, power in (("fsh", fsh_W), ("msh", 1000))
    }


@pytest.mark.parametrize(
    ("powers", "text", "holds"),
    [
        ((1001, 1090, 1080, 1010), "1.00 % (0.10 to 9.00)", True),
        ((1001, 1020, 1017, 1016), "1.60 % (0.10 to 2.00)", False),
    ],
)
def test_drive_claims_are_judged_on_the_median_and_show_the_range(tmp_path, powers, text, holds):
    gain = judged(tmp_path, more=other_seeds(powers))["drive_cycle_gain"]
    assert (gain.ours_text, gain.holds) == (text, holds)
    assert gain.per_seed == pytest.approx([power / 1000 - 1 for power in (1005, *powers)])


def test_a_failed_seed_is_not_left_out_of_the_median(tmp_path):
    gain = judged(tmp_path, more=other_seeds((1001, None, 1002, 1003)))["drive_cycle_gain"]
    assert gain.ours is None and "drive-seed-2 is failed" in gain.remark
