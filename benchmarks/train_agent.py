"""Train PPO from Stable-Baselines3 on random synthetic drives, and write the agent with a controller file for it.

    python benchmarks/train_agent.py --seed 0
    nmpc-orc compare motorway -c agents/agent-0.toml -c pi --seed 1000

Install PyTorch's CPU build and then Stable-Baselines3 first. Neither is a dependency of the package.
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

CONTROLLER = Path(__file__).resolve().parents[1] / "controllers" / "trained_agent.py"


@dataclass(frozen=True)
class PpoTuning:
    """The settings that differ from the defaults of Stable-Baselines3."""

    environments: int = 16
    """So many drives run side by side, since the network takes as long for one observation as for all of them."""
    samples_per_update: int = 128
    """Each drive adds this many samples between updates. With the above, that is the usual 2048."""
    batch_size: int = 256
    """Larger batches than the usual 64 leave more of the computing time to the plant."""
    discount: float = 0.97
    """At 2 s a sample, this looks about a minute ahead, which is the time in which the wall's heat is used up."""
    gae_lambda: float = 0.9
    """A little below the usual 0.95, since the random exhaust makes long sums of rewards noisy."""
    learning_rate: float = 1e-3
    """It falls linearly to zero from this value, so that a short training starts quickly and ends settled."""
    log_std: float = -1.0
    """The logarithm of the actions' first standard deviation. The usual 0 explores across the whole range."""


class ProgressLines(BaseCallback):
    """A callback that prints the scores of the latest training episodes, ten times in all."""

    def __init__(self, steps: int) -> None:
        super().__init__()
        self._interval = self._next = steps // 10
        self._scores: list[dict] = []

    def _on_step(self) -> bool:
        self._scores += [info["scores"] for info in self.locals["infos"] if "scores" in info]
        if self.num_timesteps >= self._next and self._scores:
            power_W = np.mean([scores["net_power_W"] for scores in self._scores])
            feasible = sum(scores["feasible"] for scores in self._scores)
            tripped = sum(scores["status"] == "tripped" for scores in self._scores)
            print(
                f"{self.num_timesteps} steps, {time.process_time():.0f} CPU s: {power_W:.0f} W; "
                f"of {len(self._scores)} episodes, {feasible} feasible and {tripped} tripped",
                flush=True,
            )
            self._next += self._interval
            self._scores = []
        return True


def train(settings: dict, steps: int, seed: int) -> PPO:
    """Train an agent in the environment that `make_env` gives for these settings."""
    tuning = PpoTuning()
    drives = make_vec_env("nmpc_orc.gym:Orc-v0", tuning.environments, seed, env_kwargs=settings)
    agent = PPO(
        "MlpPolicy",
        # Only the reward is normalised, so the agent needs no statistics of its training to be run.
        VecNormalize(drives, norm_obs=False, gamma=tuning.discount),
        learning_rate=lambda remaining: tuning.learning_rate * max(remaining, 0),
        n_steps=tuning.samples_per_update,
        batch_size=tuning.batch_size,
        gamma=tuning.discount,
        gae_lambda=tuning.gae_lambda,
        policy_kwargs={"log_std_init": tuning.log_std},
        seed=seed,
        device="cpu",
    )
    agent.agent_settings = drives.get_attr("agent_settings")[0]  # It is saved with the weights.
    return agent.learn(steps, ProgressLines(steps))


def main() -> None:
    """Read the options, train, and write the agent and its controller file."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0, help="of the network, the exploration and the drives")
    parser.add_argument("--steps", type=int, default=120_000, help="samples to train on")
    parser.add_argument(
        "--out", type=Path, default=Path("agents"), help="the folder for agent-SEED.zip and .toml"
    )
    environment = parser.add_argument_group("arguments of make_env")
    environment.add_argument("--scenario", default="motorway")
    environment.add_argument("--plant")
    environment.add_argument("--simulator")
    environment.add_argument("--conditions")
    environment.add_argument("--preview")
    environment.add_argument("--violation-penalty", type=float, default=2.0)
    environment.add_argument("--observations", default="centred")
    environment.add_argument("--actions", default="incremental")
    settings = vars(parser.parse_args())
    seed, steps, folder = (settings.pop(name) for name in ("seed", "steps", "out"))

    folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)  # The network is too small to gain from more.
    agent = train(settings, steps, seed)
    weights = folder.resolve() / f"agent-{seed}.zip"
    agent.save(weights)
    controller = {
        "type": f"{CONTROLLER}:TrainedAgent",
        "sample_time_s": agent.agent_settings["sample_time_s"],
        "parameters": {"file": str(weights)},
    }
    weights.with_suffix(".toml").write_text(tomli_w.dumps(controller), encoding="utf-8")
    print(f"Wrote {weights.with_suffix('.toml')} after {time.process_time():.0f} CPU s.")


if __name__ == "__main__":
    main()
