"""The Gymnasium environment on a plant in an FMU."""

import pytest

import nmpc_orc

STUDY = [pytest.mark.study]


@pytest.mark.parametrize(
    ("checker", "plant"),
    [
        ("gymnasium.utils", "ethanol"),
        pytest.param("stable_baselines3.common", "ethanol", marks=STUDY),
        *(
            pytest.param(checker, plant, marks=STUDY)
            for checker in ("gymnasium.utils", "stable_baselines3.common")
            for plant in ("ethanol-cooled", "ethanol-piston")
        ),
    ],
)
def test_passes_check_env_and_rewards_like_the_built_in_plant(plant_fmu, tmp_path, checker, plant):
    check_env = pytest.importorskip(f"{checker}.env_checker").check_env
    fmu = plant_fmu if plant == "ethanol" else nmpc_orc.export_plant(tmp_path / "plant.fmu", plant=plant)
    options = {"plant": plant, "actions": "incremental", "violation_penalty": 1}
    exported, built_in = (nmpc_orc.make_env("steady", simulator=name, **options) for name in (str(fmu), None))
    check_env(exported, skip_render_check=True)
    rewards = []
    for env in (exported, built_in):
        env.reset(seed=0)
        rewards.append([env.step([-0.1, 0.1, 0, 0][: env.action_space.shape[0]])[1] for _ in range(7)])
        env.close()
    assert rewards[0] == pytest.approx(rewards[1], abs=2e-3)
