"""What a controller gets to see of the plant: the exact state, or sensors and an estimator."""

import dataclasses
import time
from typing import Any

import numpy as np

from nmpc_orc.controllers.estimation.readings import superheat_K
from nmpc_orc.controllers.estimation.traced_filter import TracedFilter
from nmpc_orc.controllers.interface import Context, Estimate, Observation, observation_of
from nmpc_orc.loading.controller_spec import EstimatorKind
from nmpc_orc.loop.instruments import Instruments
from nmpc_orc.optimal.case import Case
from nmpc_orc.plant.signals import Values
from nmpc_orc.scenarios.forecast import Forecast, NoisyForecast, PerfectForecast, Preview, correlated_noise
from nmpc_orc.scenarios.playback import Playback

_SETTLING_S = 60.0
_LONGEST_LEAD_S = 3600


class ExactObserver:
    estimator_failures = 0
    computing_s = 0.0
    """The estimator's time since the last observation."""

    def __init__(self, case: Case, context: Context, playback: Playback) -> None:
        self.case, self.context, self.playback = case, context, playback
        uncertainty = context.model.layout.Uncertainty
        self._certainty = uncertainty(*[0.0] * len(uncertainty._fields))
        self.estimates: list[tuple[float, dict[str, float]]] = []
        if case.preview is Preview.NOISY:
            seconds = int(case.scenario.duration_s) + _LONGEST_LEAD_S
            memory_s = context.conditions.forecast_errors.correlation_time_s
            streams = (np.random.default_rng([case.seed, stream]) for stream in (3, 4))
            self._forecast_noise = np.array([correlated_noise(rng, seconds, memory_s) for rng in streams])

    def update(self, command: np.ndarray, accepted: Values) -> None:
        """Take in the sample that has just passed under this command. `accepted` is the latest one."""

    def limits_W(self) -> dict[str, float]:
        """The timed limits now in force and any usable power, under the names of the observation's fields."""
        scenario, now_s = self.case.scenario, self.playback.time_s
        limits_W = {
            kind.column: float(scenario.limit_at(now_s, kind))
            for kind in self.context.model.layout.timed_limits
        }
        if scenario.crankshaft:
            limits_W["usable_power_W"] = float(scenario.usable_power_at(now_s))
        return limits_W

    def observe(self, inputs: Values) -> Observation:
        playback, model, outputs = self.playback, self.context.model, self.playback.outputs()
        exhaust, surroundings = model.layout.split_disturbances(playback.disturbances.tolist())
        state = model.layout.State(*playback.state.tolist())
        exact = Estimate(state, model, outputs.superheat_K, self._certainty)
        given = outputs, outputs.superheat_K, exhaust, surroundings
        return observation_of(playback.time_s, *given, self.limits_W(), inputs, exact, self._preview())

    def _preview(self) -> Forecast | None:
        case, conditions = self.case, self.context.conditions
        effect_s = self.playback.time_s + conditions.computing_delay * self.context.sample_time_s
        if case.preview is Preview.PERFECT:
            return PerfectForecast(case.scenario, effect_s)
        if case.preview is Preview.NOISY:
            return NoisyForecast(case.scenario, effect_s, conditions.forecast_errors, self._forecast_noise)
        return None


class EstimatingObserver(ExactObserver):
    def __init__(self, case: Case, context: Context, playback: Playback, kind: EstimatorKind) -> None:
        super().__init__(case, context, playback)
        rng = np.random.default_rng([case.seed, 2])
        self._instruments = Instruments(context, playback, rng)
        estimator: Any = TracedFilter
        if kind is EstimatorKind.MHE:
            from nmpc_orc.controllers.estimation.mhe import MovingHorizonEstimator

            estimator = MovingHorizonEstimator
        self._estimator = estimator(context)
        self._is_estimating, self._samples = False, list[tuple[Values, Values]]()
        if case.start is not None:  # the plant was steady before the run began, and the estimator was on
            self.start_estimating()
            for _ in range(min(60, round(_SETTLING_S / context.sample_time_s))):
                self._estimate(playback.positions, self._samples[0][1])
        self.computing_s = 0.0

    @property
    def readings(self) -> Values:
        return self._instruments.held

    @property
    def superheat_K(self) -> float:
        return superheat_K(self.context.model, self.readings)

    def start_estimating(self) -> None:
        self._estimator.start(self.readings, self.playback.positions)
        self._is_estimating = True
        self._samples = [(self.readings, self.context.model.layout.Inputs(*self.playback.positions.tolist()))]

    def stop_estimating(self) -> None:
        self._is_estimating = False

    def update(self, command: np.ndarray, accepted: Values) -> None:
        self._instruments.follow()
        self._estimate(command, accepted)
        if self._is_estimating:
            now = self._estimator.estimate()
            columns = now.state._asdict() | {"superheat_K": now.superheat_K}
            self.estimates.append(
                (self.playback.time_s, columns | {"superheat_deviation_K": now.uncertainty.superheat_K})
            )

    def _estimate(self, command: np.ndarray, accepted: Values) -> None:
        readings, started = self._instruments.read(), time.perf_counter()
        if self._is_estimating:
            self._estimator.update(readings, command)
            self._samples.append((readings, accepted))
        self.computing_s, self.estimator_failures = (
            time.perf_counter() - started,
            int(self._estimator.failures),
        )

    def observe(self, inputs: Values) -> Observation:
        started, readings = time.perf_counter(), self.readings
        estimate = self._estimator.estimate(
            np.array(inputs) if self.context.conditions.computing_delay else None
        )
        self.computing_s += time.perf_counter() - started
        given = readings, self.superheat_K, readings.exhaust, readings.surroundings, self.limits_W()
        samples, self._samples = tuple(self._samples), []
        return observation_of(self.playback.time_s, *given, inputs, estimate, self._preview(), samples)


def needs_estimator(case: Case) -> bool:
    conditions = case.conditions
    is_uncertain = (
        conditions.sensors or conditions.computing_delay or any(dataclasses.astuple(conditions.mismatch))
    )
    return bool(is_uncertain or case.belief) or not case.simulator.has_exact_state
