import json
import tomllib

import pytest

import nmpc_orc
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.report.summary import verdict
from nmpc_orc.results.records import Candidate, Run
from nmpc_orc.studies.tuning.choice import by_preference
from nmpc_orc.studies.tuning.search import edges_reached, search
from nmpc_orc.support.definitions import builtin_folder


@pytest.fixture
def check(tmp_path):
    (path := tmp_path / "held-out.toml").write_text('extends = "motorway"\nduration_s = 40\n')
    return path


def candidate(name, gap, cost, feasible=True, step_s=0.01, failures=0):
    return Candidate(name, {}, None, 2.0, feasible, gap, 0.0, failures, step_s, step_s, cost)


CANDIDATES = [
    candidate("unsafe", 0.0, 1, feasible=False),
    candidate("rescued", 0.004, 1.5, failures=3),
    candidate("poor", 0.02, 2, step_s=0.001),
    candidate("enough", 0.0058, 3),
    candidate("best", 0.005, 9),
]


@pytest.mark.parametrize(
    ("tolerance", "budget_s", "expected"), [(1e-3, None, "enough"), (0, None, "best"), (1e-3, 0.005, "poor")]
)
def test_the_cheapest_feasible_setting_within_tolerance_and_budget_is_recommended(
    tolerance, budget_s, expected
):
    assert next(by_preference(CANDIDATES, tolerance, budget_s)).variant == expected


def test_it_says_when_nothing_will_do(short_limit, check):
    assert not list(by_preference(CANDIDATES, 1e-3, 1e-4))
    results = nmpc_orc.tune(short_limit, "economic", horizons_s=[4], solver="rti", bound=False, check=check)
    assert results.extras["best"] is None and "No setting is feasible" in results.extras["tuning"]["verdict"]


def test_the_recommended_file_reproduces_its_run(short_limit, check, tmp_path):
    out = tmp_path / "out"
    results = nmpc_orc.tune(
        short_limit, "economic", horizons_s=[6, 20, 40], solver="rti", check=check, out=out
    )
    best, tuning = results.extras["best"], results.extras["tuning"]
    assert [run.horizon_s for run in results.runs] == [6, 20, 40]
    assert best["horizon_s"] in (20, 40) and best["feasible"]
    assert (tuning["check"]["run"]["scenario"], tuning["check"]["bound"]["status"]) == ("held-out", "optimal")
    [again] = nmpc_orc.compare(short_limit, out / tuning["controller_file"]).runs
    assert (again.net_power_W, again.fraction_of_bound) == (best["net_power_W"], best["fraction_of_bound"])


def test_a_search_improves_a_users_controller_alike_for_any_number_of_jobs(tmp_path):
    (check := tmp_path / "shorter.toml").write_text('extends = "steady"\nduration_s = 40\n')
    example = f"{builtin_folder('controllers') / 'my_controller.py'}:MyController"
    serial, parallel = (
        nmpc_orc.tune(
            "steady", example, trials=12, bound=False, check=check, jobs=jobs, out=tmp_path / str(jobs)
        )
        for jobs in (1, 2)
    )
    assert [(run.parameters, run.net_power_W) for run in serial.runs] == [
        (r.parameters, r.net_power_W) for r in parallel.runs
    ]
    assert serial.runs[0].parameters["margin_K"] == 10
    assert serial.extras["best"]["net_power_W"] > serial.runs[0].net_power_W
    written = tomllib.loads((serial.folder / "tuned.toml").read_text())
    assert written["parameters"] == serial.extras["best"]["parameters"]


@pytest.mark.parametrize(
    ("controller", "arguments", "message"),
    [
        ("pi", {"horizons_s": [10]}, "has no horizon"),
        ("fsh", {"horizons_s": [10, -5]}, "horizons_s should be positive"),
        ("fsh", {"horizons_s": [3000]}, "intervals"),
        ("fsh", {"trials": 10**6}, "may have 2000"),
        ("fsh", {"sweep": {"backoff_K": [1]}}, "no parameter 'backoff_K'.*back_off_K"),
        ("fsh", {"sweep": {"back_off_K": [1, "much"]}}, "back_off_K"),
        ("fsh", {"sweep": {"back_off_K": []}}, "at least one value"),
        ("fsh", {"check": "steady"}, "also tuned on"),
    ],
)
def test_senseless_requests_are_refused(controller, arguments, message):
    with pytest.raises(nmpc_orc.InputError, match=message):
        nmpc_orc.tune("steady", controller, **arguments)


def searched(tmp_path, signature, span):
    """The values that twelve trials propose."""
    (tmp_path / "mine.py").write_text(
        f"class Mine:\n  def __init__(self, {signature}): pass\n  def step(self, o): pass"
    )
    (tmp_path / "mine.toml").write_text(f'type = "mine.py:Mine"\n[search]\ngain = {span}')
    values = []

    def evaluate(proposals):
        values.extend(proposal["gain"] for proposal in proposals)
        return [
            [Run("s", "c", "completed", net_power_W=proposal["gain"], feasible=True)]
            for proposal in proposals
        ]

    search(load_controller(tmp_path / "mine.toml"), {}, 12, 0, evaluate)
    return values


@pytest.mark.parametrize(
    ("signature", "span"),
    [
        ("gain=1", [0.1, 0.4]),
        ("gain=485.0", [484.6, 485.4]),
        ("gain=485", [484.6, 485.4]),
        ("gain: float = 1", [0, 2]),
    ],
)
def test_a_search_covers_its_range_and_no_more(tmp_path, signature, span):
    values = searched(tmp_path, signature, span)
    assert len(set(values)) > 8 and span[0] <= min(values) < max(values) <= span[1]


def test_a_count_stays_whole_and_the_first_trial_is_the_controller_itself(tmp_path):
    assert {type(value) for value in searched(tmp_path, "gain=3", [1.0, 9.0])} == {int}
    assert searched(tmp_path, "gain=0.123456", [0.1, 0.4])[0] == 0.123456


@pytest.mark.parametrize("default", ["'fast'", "True"])
def test_a_range_needs_a_number(tmp_path, default):
    with pytest.raises(nmpc_orc.InputError, match=r"search\.gain is a range"):
        searched(tmp_path, f"gain={default}", [0, 1])


class Fragile:
    """The more flow, the more power on a short drive. From 1.02 on, it floods the evaporator in a longer one."""

    def __init__(self, share=0.97, label="a"):
        self.share = share

    def step(self, observation):
        if observation.time_s == 0:
            self.steady = observation.inputs
        return self.steady._replace(pump_flow_kg_s=self.share * self.steady.pump_flow_kg_s)


def swept(tmp_path, shares):
    (path := tmp_path / "longer.toml").write_text('extends = "steady"\nduration_s = 120\n')
    brief = {"duration_s": 9}
    return nmpc_orc.tune("steady", Fragile, sweep={"share": shares}, check=path, overrides=brief, bound=False)


def test_a_setting_that_fails_the_check_is_ruled_out(tmp_path):
    results = swept(tmp_path, [0.98, 0.99, 1.03])
    tuning, text = results.tuning, " ".join(verdict(results))
    assert [run.parameters["share"] for run in results.runs] == [0.98, 0.99, 1.03]
    assert [candidate.passes_check for candidate in tuning.candidates] == [None, True, False]
    assert results.best.variant == "share=0.99" == tuning.check.run.variant and tuning.check.run.feasible
    assert "The check changed the choice: share=1.03" in text and not tuning.at_edge
    [present] = nmpc_orc.compare("steady", Fragile, overrides={"duration_s": 9}, bound=False).runs
    assert (tuning.baseline.values, tuning.baseline.net_power_W) == ({"share": 0.97}, present.net_power_W)
    assert f"gains {results.best.net_power_W - present.net_power_W:.1f} W against the present" in text
    assert nmpc_orc.load(results.folder).tuning == tuning


def test_nothing_is_recommended_if_no_setting_passes_the_check(tmp_path):
    results = swept(tmp_path, [1.03, 1.04])
    assert results.best is None and results.tuning.controller_file is None
    assert "No setting passes the check" in verdict(results)[0] and len(results.tuning.failed_checks) == 2
    assert nmpc_orc.write_report(results.folder).exists()


def test_a_recommendation_that_is_worse_than_the_present_setting_says_so(tmp_path):
    results = swept(tmp_path, [0.93, 0.95])
    text = " ".join(verdict(results))
    assert "It loses" in text and "Keep the present setting." in text
    assert results.tuning.at_edge == {"share": "upper"} and "edge of the searched range" in text


def test_the_edge_of_a_range_is_judged_on_the_scale_of_the_search():
    ranges = {"a": (0.01, 100.0), "b": (0.01, 100.0), "c": (-1.0, 1.0)}
    assert edges_reached({"a": 0.5, "b": 0.012, "c": 0.95}, {}, ranges) == {"b": "lower", "c": "upper"}


def test_the_command_sweeps_numbers_and_words(cli, check, tmp_path):
    sweeps = "--sweep", "back_off_K=4,2", "--sweep", "estimator=ekf,mhe", "--sweep", "back_off_K=2"
    done = cli("tune", "steady", "-c", "pi", *sweeps, "--set", "duration_s=12", "--check", check, "--json")
    values = [candidate["values"] for candidate in json.loads(done.stdout)["tuning"]["candidates"]]
    assert values == [{"back_off_K": K, "estimator": kind} for K in (2, 4) for kind in ("ekf", "mhe")]


def test_the_recommended_file_keeps_the_longer_horizon_that_a_slow_plant_gets(tmp_path):
    (check := tmp_path / "brief.toml").write_text('extends = "steady"\nduration_s = 8\n')
    slow = {"overrides": {"duration_s": 8, "fluid_volume_m3": 0.01}, "bound": False}
    results = nmpc_orc.tune("steady", "fsh", sweep={"back_off_K": [3]}, solver="rti", check=check, **slow)
    assert results.best.horizon_s > load_controller("fsh").parameters["horizon_s"]
    [again] = nmpc_orc.compare("steady", results.folder / "tuned.toml", **slow).runs
    assert (again.horizon_s, again.net_power_W) == (results.best.horizon_s, results.best.net_power_W)


def test_values_that_print_alike_stay_separate_settings(tmp_path):
    results = swept(tmp_path, [0.97, 0.97 + 1e-14])
    assert [candidate.variant for candidate in results.tuning.candidates] == ["share=0.97", "share=0.97 (2)"]
    assert len({run.trajectory for run in results.runs}) == 2


def test_settings_that_all_produce_nothing_have_no_gap_to_the_best_run(check):
    results = nmpc_orc.tune(
        "cold-start",
        "pi",
        sweep={"back_off_K": [2, 4]},
        overrides={"duration_s": 10},
        check=check,
        bound=False,
    )
    assert [(candidate.net_power_W, candidate.gap) for candidate in results.tuning.candidates] == [(0, 0)] * 2


@pytest.mark.parametrize("trials", [0.5, 2.5])
def test_a_fraction_of_a_trial_is_refused(trials):
    with pytest.raises(nmpc_orc.InputError, match="trials should be a whole number"):
        nmpc_orc.tune("steady", "pi", trials=trials, overrides={"duration_s": 8}, bound=False)
