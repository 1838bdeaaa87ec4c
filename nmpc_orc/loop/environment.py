"""The closed loop as a Gymnasium environment, with the same plant, sensors and scoring."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from nmpc_orc.controllers.cooling.loops import load
from nmpc_orc.controllers.interface import Observation
from nmpc_orc.loading.controller_spec import check_sample_time
from nmpc_orc.loop.closed_loop import Loop, make_loop
from nmpc_orc.loop.scores import loop_scores
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.problem.scaling import physical_inputs
from nmpc_orc.plant.components.cooling import COOLING
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.plant.signals import USUAL_SURROUNDINGS, Inputs
from nmpc_orc.results.records import plain
from nmpc_orc.support.errors import InputError

try:
    import gymnasium
except ImportError:
    raise InputError("The environment needs Gymnasium. Install the extra: pip install '.[gym]'.") from None

# These values define the observation vector, on which users' trained policies rely. They must not change.
_CLIP = 10.0
"""Each scaled value is clipped to this magnitude."""
_SUPERHEAT_SCALE_K = 20
_TEMPERATURE_SCALE_K = 100
_NO_LIMIT = 2
"""The scaled value that stands for no limit. Higher limits are capped at it."""
_FORECAST_LEADS_S = np.array([GRACE_S, 2 * GRACE_S, 3 * GRACE_S])
_BASIC_SIZE = 23
"""The number of values that every plant has, without the last inputs."""
_COOLING_SIZE = 15
"""The number of further values for a plant that declares a cooling limit, again without the last inputs."""


class OrcEnv(gymnasium.Env):
    """The closed loop as an environment. docs/gymnasium.md describes the spaces, the reward and `info`."""

    def __init__(
        self,
        model: Model,
        case_for: Callable[[int], Case],
        sample_time_s: float,
        has_crankshaft: bool = False,
    ) -> None:
        """`case_for` returns the case for a seed. With `has_crankshaft`, the usable power is observed too."""
        check_sample_time(sample_time_s)
        self._case_for = case_for
        self._sample_time_s = sample_time_s
        self._has_cooling_limit = COOLING in model.layout.timed_limits
        self._has_crankshaft = has_crankshaft
        self._loop: Loop | None = None
        input_count = len(model.layout.inputs)
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (input_count,), np.float32)
        size = _BASIC_SIZE + input_count
        if self._has_cooling_limit:
            size += _COOLING_SIZE
        if has_crankshaft:
            size += 1 + len(_FORECAST_LEADS_S)
        self.observation_space = gymnasium.spaces.Box(-_CLIP, _CLIP, (size,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Begin an episode. A seed gives the run that `--seed` gives, and without one a new seed is sampled."""
        seed = None if seed is None else operator.index(seed)
        super().reset(seed=seed)
        run_seed = int(self.np_random.integers(2**32)) if seed is None else seed % 2**32
        self._loop = make_loop(self._case_for(run_seed), self._sample_time_s)
        self._net_energy_J = 0.0
        return self._observation(self._loop), {"seed": run_seed}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Apply an action for one sample. The episode terminates if the plant leaves its model's range."""
        loop = self._loop
        if loop is None:
            raise gymnasium.error.ResetNeeded("Call reset() first: the episode has ended or not begun.")
        if np.shape(action) != self.action_space.shape or not np.isfinite(action).all():
            raise InputError(f"An action is {len(loop.inputs)} finite numbers from -1 to 1, not {action!r}.")
        model = loop.case.model
        if not loop.done:
            loop.step(np.array(physical_inputs(model, [(float(value) + 1) / 2 for value in action])))
        net_energy_J = model.layout.Totals(*loop.playback.totals.tolist()).net_energy_J
        reward = (net_energy_J - self._net_energy_J) / (model.power_scale_W * self._sample_time_s)
        self._net_energy_J = net_energy_J
        info: dict[str, Any] = {"time_s": loop.playback.time_s}
        if loop.done:
            info["scores"] = plain(loop_scores(loop, loop.trajectory()))
            self._loop = None
        tripped = loop.playback.trip is not None
        return self._observation(loop), reward, tripped, loop.done and not tripped, info

    def _observation(self, loop: Loop) -> np.ndarray:
        """Scale the loop's observation into the vector that docs/gymnasium.md lists."""
        seen = loop.observe()
        model = loop.context.model
        limits = model.plant.limits
        power_W = model.power_scale_W
        ahead = seen.forecast.exhaust(_FORECAST_LEADS_S)
        temperatures_K = (
            seen.outlet_temperature_K,
            seen.exhaust.temperature_K,
            *ahead.temperature_K.tolist(),
            *seen.state.walls_K,
        )
        flows_kg_s = (seen.exhaust.mass_flow_kg_s, *ahead.mass_flow_kg_s.tolist())
        reference_kg_s = model.plant.evaporator.exhaust_reference_flow_kg_s
        limits_W = (
            seen.power_limit_W,
            *seen.forecast.lowest_limit_W(_FORECAST_LEADS_S - GRACE_S, _FORECAST_LEADS_S).tolist(),
        )
        inputs = [
            2 * (value - low) / (high - low) - 1
            for value, low, high in zip(seen.inputs, *model.input_range, strict=True)
        ]
        values = np.array(
            [
                seen.pressure_Pa / limits.max_pressure_Pa,
                (seen.superheat_K - limits.min_superheat_K) / _SUPERHEAT_SCALE_K,
                seen.turbine_power_W / power_W,
                seen.state.liquid_length,
                seen.state.vapour_length,
                *inputs[: len(Inputs._fields)],
                *(flow / reference_kg_s for flow in flows_kg_s),
                *(
                    (value_K - limits.max_outlet_temperature_K) / _TEMPERATURE_SCALE_K
                    for value_K in temperatures_K
                ),
                *(min(limit_W / power_W, _NO_LIMIT) for limit_W in limits_W),
                seen.state.excess_enthalpy_J_kg / model.fluid.range.max_excess_enthalpy_J_kg,
                seen.uncertainty.superheat_K,
                *inputs[len(Inputs._fields) :],
                *(_cooling_values(seen, model) if self._has_cooling_limit else ()),
                *(_usable_powers(seen, power_W) if self._has_crankshaft else ()),
            ]
        )
        return np.minimum(np.maximum(values, -_CLIP), _CLIP, dtype=np.float32)


def _usable_powers(seen: Observation, scale_W: float) -> np.ndarray:
    """The usable power now and at the forecast's leads, scaled as the power limits are."""
    usable_W = np.append(seen.usable_power_W, seen.forecast.usable_power_W(_FORECAST_LEADS_S))
    return np.minimum(usable_W / scale_W, _NO_LIMIT)


def _cooling_values(seen: Observation, model: Model) -> list[float]:
    """The scaled values of the condenser, the coolant, the surroundings and the cooling limit."""
    assert model.condensing
    heat_W = model.size(COOLING.signal.scale)
    leads_s = _FORECAST_LEADS_S
    speeds, ambients = map(np.append, seen.surroundings, seen.forecast.surroundings(leads_s))
    limits_W = np.append(
        seen.cooling_limit_W, seen.forecast.lowest_cooling_limit_W(leads_s - GRACE_S, leads_s)
    )
    return [
        load(model, seen.condenser_pressure_Pa),
        seen.condenser_heat_W / heat_W,
        *speeds / USUAL_SURROUNDINGS.vehicle_speed_m_s,
        *(np.append(seen.coolant_temperature_K, ambients) - model.condensing.lowest_K) / _TEMPERATURE_SCALE_K,
        *np.minimum(limits_W / heat_W, _NO_LIMIT),
    ]
