import copy
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.loop.closed_loop import make_loop
from nmpc_orc.loop.driver import Driver
from nmpc_orc.loop.violation_cost import ViolationCost, ViolationCostTuning
from nmpc_orc.optimal.violations import violations

gymnasium = pytest.importorskip("gymnasium")
checker = pytest.importorskip("gymnasium.utils.env_checker")

ROOT = Path(__file__).parents[2]
MY_PLANT = f"{ROOT / 'plant' / 'my_plant.py'}:MyPlant"
MY_IDLING_PLANT = f"{ROOT / 'plant' / 'my_idling_plant.py'}:MyIdlingPlant"
FOR_LEARNING = {"observations": "centred", "actions": "incremental", "violation_penalty": 2}
SIMULATORS = {
    "moving-boundary": "moving-boundary",
    "finite-volume": "finite-volume",
    "own": MY_PLANT,
    "idling": MY_IDLING_PLANT,
}
CASES = [
    pytest.param({"conditions": "realistic"}, id="realistic"),
    *(pytest.param({"simulator": simulator}, id=name) for name, simulator in SIMULATORS.items()),
    *(
        pytest.param(
            {"plant": plant, "simulator": simulator},
            id=f"{plant}-{simulator}",
            marks=[pytest.mark.study] * (simulator == "finite-volume"),
        )
        for plant in ("ethanol-cooled", "ethanol-piston")
        for simulator in ("moving-boundary", "finite-volume")
    ),
]


def episode(env, policy, seed=0):
    """The first observation, and what each step returned."""
    steps = [(first := env.reset(seed=seed)[0], 0, False, False)]
    while not any(steps[-1][2:4]):
        steps.append(env.step(policy(steps[-1][0])))
    return first, steps[1:]


@pytest.mark.parametrize("case", CASES)
def test_passes_check_env_and_ends_an_episode(case):
    for options in ({}, FOR_LEARNING):
        env = nmpc_orc.make_env("steady", overrides={"duration_s": 8}, **case, **options)
        checker.check_env(env, skip_render_check=True)
    _, steps = episode(env, lambda _: np.zeros(env.action_space.shape))
    assert all(step[0] in env.observation_space for step in steps)
    energy_J = steps[-1][4]["scores"]["net_power_W"] * 8
    assert energy_J > 8000 and steps[-1][3] and len(steps) == 4


@pytest.mark.study
@pytest.mark.parametrize("options", [{}, FOR_LEARNING], ids=["default", "learning"])
@pytest.mark.parametrize("case", CASES)
def test_passes_the_checker_of_stable_baselines(case, options):
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(
        nmpc_orc.make_env("motorway", **case, **options)
    )


@pytest.mark.study
def test_the_training_script_writes_an_agent_that_can_be_scored(tmp_path):
    pytest.importorskip("stable_baselines3")
    script = ROOT / "benchmarks" / "train_agent.py"
    subprocess.run([sys.executable, script, "--steps", "1", "--out", tmp_path], check=True)
    results = nmpc_orc.compare("steady", tmp_path / "agent-0.toml", bound=False, overrides={"duration_s": 20})
    assert results.runs[0].status == "completed" and results.runs[0].net_power_W > 1000


def test_every_seed_is_honoured_zero_included():
    env = nmpc_orc.make_env("motorway", conditions="realistic")
    first, other, again = (env.reset(seed=seed)[0] for seed in (0, 1, 0))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert not np.array_equal(env.reset()[0], first)


def test_an_episode_scores_like_a_run(case_of, run_here, model):
    class Constant:
        def step(self, observation):
            low, high = model.input_bounds
            return low + (high - low) * [0.25, 0.5, 1]

    options = {"overrides": {"duration_s": 40}, "conditions": "realistic"}
    env = nmpc_orc.make_env("motorway", **options)
    env.reset(seed=3)
    steps = [env.step(np.array([-0.5, 0, 1], np.float32)) for _ in range(20)]
    run, _ = run_here(case_of("motorway", 3, **options), Constant)
    assert [step[2:4] for step in steps] == [(False, False)] * 19 + [(False, True)]
    assert steps[-1][4]["scores"]["net_power_W"] == pytest.approx(run.net_power_W, rel=1e-9)
    assert np.mean([step[1] for step in steps]) * model.power_scale_W == pytest.approx(run.net_power_W)


def test_flooding_terminates_the_episode():
    env = nmpc_orc.make_env("steady")
    env.reset(seed=0)
    while not any((step := env.step(np.array([1, 0, -1], np.float32)))[2:4]):
        pass
    assert step[2] and step[4]["scores"]["status"] == "tripped"


@pytest.mark.parametrize("setting", [{"conditions": "realistic"}, {"simulator": "finite-volume"}])
def test_a_copy_goes_on_alike_and_alone(setting):
    env, action = nmpc_orc.make_env("motorway", **setting), np.array([-0.2, 0, 1], np.float32)
    env.reset(seed=np.int64(1))
    env.step(action)
    twin = copy.deepcopy(env)
    ours, theirs = ([environment.step(action)[0] for _ in range(3)] for environment in (env, twin))
    assert np.array_equal(ours, theirs) and not np.array_equal(ours[0], ours[2])


def test_gymnasium_can_make_it():
    spec = gymnasium.envs.registration.EnvSpec("Mine-v0", "nmpc_orc:make_env")
    assert gymnasium.make(spec, scenario="steady", render_mode=None).reset(seed=0)[0].shape == (26,)


def test_it_is_made_and_drawn_as_stable_baselines_asks():
    env = gymnasium.make("nmpc_orc.gym:Orc-v0", render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(np.zeros(3, np.float32))
    assert before.shape == (480, 640, 3) and before.dtype == np.uint8
    assert not np.array_equal(before, env.render())


@pytest.mark.parametrize(
    "wrong",
    [
        {"violation_penalty": -1},
        {"violation_penalty": float("nan")},
        {"violation_penalty": "high"},
        {"observations": "centered"},
        {"actions": "relative"},
        {"render_mode": "human"},
    ],
)
def test_a_wrong_option_is_named(wrong):
    with pytest.raises(nmpc_orc.InputError, match=next(iter(wrong))):
        nmpc_orc.make_env("steady", **wrong)


def test_a_random_drive_that_cannot_start_is_drawn_again():
    weak = {"synthetic.mean_mass_flow_kg_s": 0.12, "synthetic.mass_flow_deviation_kg_s": 0.06}
    env = nmpc_orc.make_env("motorway", overrides=weak | {"duration_s": 40})
    case_for, refused = env._case_for, []

    def recording(seed):
        try:
            return case_for(seed)
        except nmpc_orc.InputError:
            refused.append(seed)
            raise

    env._case_for, env.np_random = recording, np.random.default_rng(0)
    started = [env.reset()[1]["seed"] for _ in range(3)]
    assert refused and not set(refused) & set(started)
    with pytest.raises(nmpc_orc.InputError, match="too little heat"):
        env.reset(seed=refused[0])


def test_an_incremental_action_is_a_rate_that_stops_at_the_end_of_the_range():
    env = nmpc_orc.make_env("steady", actions="incremental")
    inputs = env.reset(seed=0)[0][5:8]
    assert env.step([0, 0, 1])[0][5:8] == pytest.approx(inputs, abs=1e-6)
    # In 2 s, the whole range of 2 is crossed by a tenth, and by a fifth for the valve.
    assert env.step([-0.5, 3, -1])[0][5:8] - inputs == pytest.approx([-0.1, 0.2, -0.4], abs=1e-6)


@pytest.mark.parametrize(
    ("scenario", "case", "options"),
    [
        ("lively", {"conditions": "realistic", "preview": "noisy"}, {}),
        ("lively", {"conditions": "realistic", "preview": "noisy"}, FOR_LEARNING),
        ("motorway", {"plant": "ethanol-cooled"}, FOR_LEARNING),
        ("motorway", {"simulator": MY_PLANT}, FOR_LEARNING),
        ("cold-start", {}, FOR_LEARNING),
        ("cold-start", {"simulator": MY_IDLING_PLANT}, FOR_LEARNING),
    ],
)
def test_the_controller_gives_an_agent_the_observations_of_its_training(case_of, scenario, case, options):
    case = case | {"overrides": {"duration_s": 260 if scenario == "cold-start" else 60}}
    env = nmpc_orc.make_env(scenario, **case, **options)
    weights = np.random.default_rng(0).normal(0, 0.01, env.action_space.shape + env.observation_space.shape)
    seen = []

    def policy(observation):
        seen.append(observation)
        return (weights @ observation + 0.6 * (np.arange(len(weights)) == 2)).astype(np.float32)

    class Agent(nmpc_orc.AgentController):
        act = staticmethod(policy)

    _, steps = episode(env, policy, seed=4)
    in_training, seen[:] = seen.copy(), []
    loop = make_loop(case_of(scenario, 4, **case), 2.0)
    Driver(load_controller("pi"), loop, lambda *_: None)._run(
        Agent(json.loads(json.dumps(env.agent_settings)))
    )
    assert len(seen) > 5 and np.array_equal(seen, in_training)
    assert (
        loop.trajectory()["net_energy_J"][-1] / loop.case.scenario.duration_s
        == (steps[-1][4]["scores"]["net_power_W"])
    )


@pytest.mark.parametrize(
    ("trained", "message"),
    [({"sample_time_s": 1}, "sample_time_s to 1"), ({"plant": "ethanol-cooled"}, "with a cooling system")],
)
def test_an_agent_is_not_run_unlike_its_training(case_of, run_here, trained, message):
    run, _ = run_here(
        case_of("steady"), nmpc_orc.AgentController(nmpc_orc.make_env("steady", **trained).agent_settings)
    )
    assert run.status == "error" and message in run.message


def test_the_penalty_is_all_that_differs_and_a_trip_costs_most():
    def flood(_):
        return np.array([1, 0, -1], np.float32)

    plain, penalised = (
        episode(nmpc_orc.make_env("steady", violation_penalty=weight), flood)[1] for weight in (0, 3)
    )
    costs = np.array([step[4]["violation_cost"] for step in penalised])
    assert [step[1] for step in penalised] == pytest.approx([step[1] for step in plain] - 3 * costs)
    assert 50 <= costs[-1] < 51 and (costs[:-1] < 1).all()


@pytest.mark.parametrize(("preview", "first_s"), [("none", 30), ("perfect", 20)])
def test_a_power_limit_costs_after_its_grace_period_and_by_the_formula(short_limit, preview, first_s):
    env = nmpc_orc.make_env(short_limit, preview=preview, actions="incremental", violation_penalty=1)
    _, steps = episode(env, lambda _: np.zeros(3))
    # The plant rests at its steady state, so the excess is 0.15 of that power. Five tolerances are 5 % of P0.
    excess = 0.15 * steps[0][0][2] / 0.05
    expected = [excess / (1 + excess) * (first_s < step[4]["time_s"] <= 50) for step in steps]
    assert [step[4]["violation_cost"] for step in steps] == pytest.approx(expected, abs=2e-3)


def test_a_small_cost_is_the_integral_that_the_scoring_finds(case_of, model, monkeypatch):
    # With a large enough unit of excess the cost is linear. It is read at uneven times, as after a stand-by.
    monkeypatch.setattr("nmpc_orc.loop.violation_cost._TUNING", ViolationCostTuning(half_cost_tolerances=2e6))
    loop = make_loop(case := case_of("steady", overrides={"duration_s": 40}), 2.0)
    meter, cost_s = ViolationCost(case, loop.playback), 0.0
    for sample in range(20):
        loop.step(np.array(case.start.inputs) * [1 + 0.01 * (5 <= sample < 8) - 0.02 * (sample > 10), 1, 1])
        cost_s += meter.read_s() if sample % 3 == 1 else 0
    integral_K_s = violations(loop.trajectory(), model, True)["superheat"]["integral"]
    assert integral_K_s > 1 and cost_s * 1e6 == pytest.approx(integral_K_s, rel=0.02)
