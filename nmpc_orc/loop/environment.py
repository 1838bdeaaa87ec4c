"""The closed loop as a Gymnasium environment, with the same plant, sensors and scoring."""

import contextlib
import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from nmpc_orc.loading.controller_spec import check_sample_time
from nmpc_orc.loop.agent_interface import CLIP, ActionScaling, AgentInterface
from nmpc_orc.loop.closed_loop import Loop, make_loop
from nmpc_orc.loop.scores import loop_scores
from nmpc_orc.loop.violation_cost import ViolationCost
from nmpc_orc.optimal.case import Case
from nmpc_orc.results.records import plain
from nmpc_orc.support.errors import InputError

try:
    import gymnasium
except ImportError:
    raise InputError("The environment needs Gymnasium. Install the extra: pip install '.[gym]'.") from None

_MAX_DRAWS = 20
"""`reset` without a seed gives up after this many random drives in a row on which the plant cannot start."""


class OrcEnv(gymnasium.Env):
    """The closed loop as an environment. docs/gymnasium.md describes the spaces, the reward and `info`."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        case_for: Callable[[int], Case],
        interface: AgentInterface,
        violation_penalty: float = 0.0,
        render_mode: str | None = None,
    ) -> None:
        """`case_for` returns the case for a seed. `make_env` explains the last two arguments."""
        check_sample_time(interface.sample_time_s)
        if not (isinstance(violation_penalty, int | float | np.number) and 0 <= violation_penalty < math.inf):
            raise InputError(f"violation_penalty should be a number of 0 or more, not {violation_penalty!r}.")
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise InputError(f"render_mode should be None or 'rgb_array', not {render_mode!r}.")
        self._case_for = case_for
        self._interface = interface
        self._violation_penalty = float(violation_penalty)
        self._loop: Loop | None = None
        self._has_ended = False
        self.render_mode = render_mode
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (interface.action_size,), np.float32)
        self.observation_space = gymnasium.spaces.Box(-CLIP, CLIP, (interface.observation_size,), np.float32)

    @property
    def agent_settings(self) -> dict[str, Any]:
        """What `AgentController` needs to run an agent that was trained here. It can be stored as JSON."""
        settings = dataclasses.asdict(self._interface)
        return {name: str(value) if isinstance(value, str) else value for name, value in settings.items()}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Begin an episode. A seed gives the run that `--seed` gives, and without one a new seed is sampled."""
        seed = None if seed is None else operator.index(seed)
        super().reset(seed=seed)
        self.close()
        case = self._random_case() if seed is None else self._case_for(seed % 2**32)
        loop = self._loop = make_loop(case, self._interface.sample_time_s)
        self._has_ended = False
        self._net_energy_J = 0.0
        self._violation_cost = ViolationCost(case, loop.playback) if self._violation_penalty else None
        return self._observation(loop), {"seed": case.seed}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Apply an action for one sample. The episode terminates if the plant leaves its model's range."""
        loop, interface = self._loop, self._interface
        if loop is None or self._has_ended:
            raise gymnasium.error.ResetNeeded("Call reset() first: the episode has ended or not begun.")
        model = loop.case.model
        # Absolute actions span the true plant's ranges, as released. They differ only under the option `model`.
        ranges_model = model if interface.actions == ActionScaling.ABSOLUTE else loop.context.model
        command = interface.command(action, loop.inputs, ranges_model)
        if not loop.done:
            loop.step(np.array(command))
        net_energy_J = loop.playback.net_energy_J
        reward = (net_energy_J - self._net_energy_J) / (model.power_scale_W * interface.sample_time_s)
        self._net_energy_J = net_energy_J
        info: dict[str, Any] = {"time_s": loop.playback.time_s}
        if self._violation_cost:
            info["violation_cost"] = self._violation_cost.read_s() / interface.sample_time_s
            reward -= self._violation_penalty * info["violation_cost"]
        if loop.done:
            info["scores"] = plain(loop_scores(loop, loop.trajectory()))
            self._has_ended = True
        tripped = loop.playback.trip is not None
        return self._observation(loop), reward, tripped, loop.done and not tripped, info

    def render(self) -> Any:
        """With the render mode `rgb_array`, return a picture of the episode so far."""
        if self.render_mode is None:
            return None
        if self._loop is None:
            raise gymnasium.error.ResetNeeded("Call reset() first: there is no episode to draw.")
        from nmpc_orc.loop.episode_picture import episode_picture

        return episode_picture(self._loop)

    def close(self) -> None:
        """Let go of the episode's plant, which frees the instance of an FMU."""
        self._loop = self._violation_cost = None

    def _random_case(self) -> Case:
        """Sample a seed. A random drive may begin with too little heat to start from, which must not end a training."""
        for _ in range(_MAX_DRAWS - 1):
            with contextlib.suppress(InputError):
                return self._case_for(int(self.np_random.integers(2**32)))
        return self._case_for(int(self.np_random.integers(2**32)))

    def _observation(self, loop: Loop) -> np.ndarray:
        return self._interface.vector(loop.observe(), loop.context.model)
