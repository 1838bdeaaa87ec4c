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
from nmpc_orc.scenarios.scenario import Scenario

_SETTLING_S = 60.0
_MAX_SETTLING_SAMPLES = 60
"""Before a warm start, the estimator watches the steady plant for this long, but for at most this many samples."""
_LONGEST_LEAD_S = 3600
"""The noise of a forecast is generated for this long beyond the scenario's end."""


class ExactObserver:
    """An observer that hands the controller the plant's exact state and outputs."""

    estimator_failures = 0
    computing_s = 0.0
    """The time that the estimator has computed for since the last observation."""

    def __init__(self, case: Case, context: Context, playback: Playback) -> None:
        self.case = case
        self.context = context
        self.playback = playback
        self._controllers_scenario = case.scenario
        uncertainty = context.model.layout.Uncertainty
        self._no_uncertainty = uncertainty(*[0.0] * len(uncertainty._fields))
        self.estimates: list[tuple[float, dict[str, float]]] = []
        """The time of each sample with an estimate, and the estimated signals by name."""
        if case.preview is Preview.NOISY:
            seconds = int(case.scenario.duration_s) + _LONGEST_LEAD_S
            correlation_time_s = context.conditions.forecast_errors.correlation_time_s
            # The exhaust's flow and its temperature each have their own random stream of the seed.
            streams = (np.random.default_rng([case.seed, stream]) for stream in (3, 4))
            self._forecast_noise = np.array(
                [correlated_noise(rng, seconds, correlation_time_s) for rng in streams]
            )

    def update(self, command: np.ndarray, accepted: Values) -> None:
        """Take in the sample that has just passed under `command`. `accepted` is the latest accepted command."""

    def hide_power_limits_below(self, lowest_W: float) -> None:
        """Leave these limits out of the controller's preview. It would waste heat in trying to meet them."""
        scenario = self.case.scenario
        kept = tuple(limit for limit in scenario.power_limits if limit.level_W > lowest_W)
        self._controllers_scenario = dataclasses.replace(scenario, power_limits=kept)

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
        """The observation at the present time. `inputs` is the last accepted command."""
        playback, model = self.playback, self.context.model
        outputs = playback.outputs()
        exhaust, surroundings = model.layout.split_disturbances(playback.disturbances.tolist())
        state = model.layout.State(*playback.state.tolist())
        exact = Estimate(state, model, outputs.superheat_K, self._no_uncertainty)
        signals = outputs, outputs.superheat_K, exhaust, surroundings
        return observation_of(
            playback.time_s,
            *signals,
            self.limits_W(),
            inputs,
            exact,
            self.preview(self._controllers_scenario),
        )

    def preview(self, scenario: Scenario) -> Forecast | None:
        """The scenario's forecast, if there is a preview. Its leads count from when the next command takes effect."""
        case, conditions = self.case, self.context.conditions
        effect_s = self.playback.time_s + conditions.computing_delay * self.context.sample_time_s
        if case.preview is Preview.PERFECT:
            return PerfectForecast(scenario, effect_s)
        if case.preview is Preview.NOISY:
            return NoisyForecast(scenario, effect_s, conditions.forecast_errors, self._forecast_noise)
        return None


class EstimatingObserver(ExactObserver):
    """An observer that hands the controller the readings of imperfect sensors, and a state estimate from them."""

    def __init__(self, case: Case, context: Context, playback: Playback, kind: EstimatorKind) -> None:
        """Make the sensors and the estimator, and let that settle before a warm start."""
        super().__init__(case, context, playback)
        rng = np.random.default_rng([case.seed, 2])
        self._instruments = Instruments(context, playback, rng)
        estimator_class: Any = TracedFilter
        if kind is EstimatorKind.MHE:
            from nmpc_orc.controllers.estimation.mhe import MovingHorizonEstimator

            estimator_class = MovingHorizonEstimator
        self._estimator = estimator_class(context)
        self.is_estimating = False
        self.raw_readings = self.readings
        """The latest readings, with NaN for those that were lost."""
        self._samples: list[tuple[Values, Values]] = []
        """The readings and the accepted command of each sample since the last observation."""
        if case.start is not None:  # The plant was steady before the run began, and the estimator was on.
            self.start_estimating()
            initial_inputs = self._samples[0][1]
            for _ in range(min(_MAX_SETTLING_SAMPLES, round(_SETTLING_S / context.sample_time_s))):
                self._estimate(playback.positions, initial_inputs)
        self.computing_s = 0.0

    @property
    def readings(self) -> Values:
        return self._instruments.held

    @property
    def superheat_K(self) -> float:
        return superheat_K(self.context.model, self.readings)

    def start_estimating(self) -> None:
        self._estimator.start(self.readings, self.playback.positions)
        self.is_estimating = True
        self._samples = [(self.readings, self.context.model.layout.Inputs(*self.playback.positions.tolist()))]

    def stop_estimating(self) -> None:
        self.is_estimating = False

    def update(self, command: np.ndarray, accepted: Values) -> None:
        self._instruments.follow()
        self._estimate(command, accepted)
        if self.is_estimating:
            estimate = self._estimator.estimate()
            columns = estimate.state._asdict() | {
                "superheat_K": estimate.superheat_K,
                "superheat_deviation_K": estimate.uncertainty.superheat_K,
            }
            self.estimates.append((self.playback.time_s, columns))

    def _estimate(self, command: np.ndarray, accepted: Values) -> None:
        """Read the sensors, and update the estimator if it is on."""
        self.raw_readings = readings = self._instruments.read()
        started = time.perf_counter()
        if self.is_estimating:
            self._estimator.update(readings, command)
            self._samples.append((readings, accepted))
        self.computing_s = time.perf_counter() - started
        self.estimator_failures = int(self._estimator.failures)

    def observe(self, inputs: Values) -> Observation:
        """The present readings and estimate. With a computing delay, the estimate is predicted one sample ahead."""
        started = time.perf_counter()
        readings = self.readings
        estimate = self._estimator.estimate(
            np.array(inputs) if self.context.conditions.computing_delay else None
        )
        self.computing_s += time.perf_counter() - started
        signals = readings, self.superheat_K, readings.exhaust, readings.surroundings, self.limits_W()
        samples = tuple(self._samples)
        self._samples = []
        return observation_of(
            self.playback.time_s,
            *signals,
            inputs,
            estimate,
            self.preview(self._controllers_scenario),
            samples,
        )


def needs_estimator(case: Case) -> bool:
    """Whether anything in the case keeps the plant's exact state from serving as the controller's."""
    conditions = case.conditions
    is_uncertain = (
        conditions.sensors or conditions.computing_delay or any(dataclasses.astuple(conditions.mismatch))
    )
    return bool(is_uncertain or case.belief) or not case.simulator.has_exact_state
