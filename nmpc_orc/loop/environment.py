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

_LARGEST = 10.0
_OBSERVED, _OBSERVED_COOLING = 23, 15  # values beside the last inputs
_FORECAST_LEADS_S = np.array([GRACE_S, 2 * GRACE_S, 3 * GRACE_S])


class OrcEnv(gymnasium.Env):
    """See docs/gymnasium.md for the spaces, the reward and `info`."""

    def __init__(
        self,
        model: Model,
        case_for: Callable[[int], Case],
        sample_time_s: float,
        has_crankshaft: bool = False,
    ) -> None:
        """`case_for` gives the case of a seed."""
        check_sample_time(sample_time_s)
        self._case_for, self._sample_time_s, inputs = case_for, sample_time_s, len(model.layout.inputs)
        self._loop: Loop | None = None
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (inputs,), np.float32)
        self._has_cooling_limit = COOLING in model.layout.timed_limits
        size = _OBSERVED + inputs + self._has_cooling_limit * _OBSERVED_COOLING
        self._has_crankshaft = has_crankshaft
        size += has_crankshaft * (1 + len(_FORECAST_LEADS_S))
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST, (size,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """A seed gives the run that `--seed` gives. Without one, the next is drawn from the last."""
        seed = None if seed is None else operator.index(seed)
        super().reset(seed=seed)
        run_seed = int(self.np_random.integers(2**32)) if seed is None else seed % 2**32
        self._loop, self._earned_J = make_loop(self._case_for(run_seed), self._sample_time_s), 0.0
        return self._observation(self._loop), {"seed": run_seed}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        loop = self._loop
        if loop is None:
            raise gymnasium.error.ResetNeeded("Call reset() first: the episode has ended or not begun.")
        if np.shape(action) != self.action_space.shape or not np.isfinite(action).all():
            raise InputError(f"An action is {len(loop.inputs)} finite numbers from -1 to 1, not {action!r}.")
        model = loop.case.model
        if not loop.done:
            loop.step(np.array(physical_inputs(model, [(float(one) + 1) / 2 for one in action])))
        before_J, self._earned_J = (
            self._earned_J,
            model.layout.Totals(*loop.playback.totals.tolist()).net_energy_J,
        )
        reward = (self._earned_J - before_J) / (model.power_scale_W * self._sample_time_s)
        info: dict[str, Any] = {"time_s": loop.playback.time_s}
        if loop.done:
            info["scores"], self._loop = plain(loop_scores(loop, loop.trajectory())), None
        tripped = loop.playback.trip is not None
        return self._observation(loop), reward, tripped, loop.done and not tripped, info

    def _observation(self, loop: Loop) -> np.ndarray:
        seen, model = loop.observe(), loop.context.model
        limits, power_W = model.plant.limits, model.power_scale_W
        ahead = seen.forecast.exhaust(_FORECAST_LEADS_S)
        temperatures = (
            seen.outlet_temperature_K,
            seen.exhaust.temperature_K,
            *ahead.temperature_K.tolist(),
            *seen.state.walls_K,
        )
        flows, reference = (
            (seen.exhaust.mass_flow_kg_s, *ahead.mass_flow_kg_s.tolist()),
            model.plant.evaporator.exhaust_reference_flow_kg_s,
        )
        limits_W = (
            seen.power_limit_W,
            *seen.forecast.lowest_limit_W(_FORECAST_LEADS_S - GRACE_S, _FORECAST_LEADS_S).tolist(),
        )
        inputs = [
            2 * (now - low) / (high - low) - 1
            for now, low, high in zip(seen.inputs, *model.input_range, strict=True)
        ]
        values = np.array(
            [
                seen.pressure_Pa / limits.max_pressure_Pa,
                (seen.superheat_K - limits.min_superheat_K) / 20,
                seen.turbine_power_W / power_W,
                seen.state.liquid_length,
                seen.state.vapour_length,
                *inputs[: len(Inputs._fields)],
                *(flow / reference for flow in flows),
                *((one - limits.max_outlet_temperature_K) / 100 for one in temperatures),
                *(min(one / power_W, 2) for one in limits_W),
                seen.state.excess_enthalpy_J_kg / model.fluid.range.max_excess_enthalpy_J_kg,
                seen.uncertainty.superheat_K,
                *inputs[len(Inputs._fields) :],
                *(_cooling_values(seen, model) if self._has_cooling_limit else ()),
                *(_usable_powers(seen, power_W) if self._has_crankshaft else ()),
            ]
        )
        return np.minimum(np.maximum(values, -_LARGEST), _LARGEST, dtype=np.float32)


def _usable_powers(seen: Observation, scale_W: float) -> np.ndarray:
    """The usable power now and at the forecast's leads, scaled as the power limits are."""
    usable_W = np.append(seen.usable_power_W, seen.forecast.usable_power_W(_FORECAST_LEADS_S))
    return np.minimum(usable_W / scale_W, 2)


def _cooling_values(seen: Observation, model: Model) -> list[float]:
    assert model.condensing
    heat_W, leads_s = model.size(COOLING.signal.scale), _FORECAST_LEADS_S
    speeds, ambients = map(np.append, seen.surroundings, seen.forecast.surroundings(leads_s))
    limits_W = np.append(
        seen.cooling_limit_W, seen.forecast.lowest_cooling_limit_W(leads_s - GRACE_S, leads_s)
    )
    return [
        load(model, seen.condenser_pressure_Pa),
        seen.condenser_heat_W / heat_W,
        *speeds / USUAL_SURROUNDINGS.vehicle_speed_m_s,
        *(np.append(seen.coolant_temperature_K, ambients) - model.condensing.lowest_K) / 100,
        *np.minimum(limits_W / heat_W, 2),
    ]
