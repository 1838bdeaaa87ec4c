import copy

import numpy as np
import pytest

import nmpc_orc

checker = pytest.importorskip("gymnasium.utils.env_checker")


@pytest.mark.parametrize("conditions", ["ideal", "realistic"])
def test_passes_check_env(conditions):
    checker.check_env(nmpc_orc.make_env("motorway", conditions=conditions), skip_render_check=True)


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
    import gymnasium

    spec = gymnasium.envs.registration.EnvSpec("Orc-v0", "nmpc_orc:make_env")
    assert gymnasium.make(spec, scenario="steady", render_mode=None).reset(seed=0)[0].shape == (26,)
