"""What a controller gets to see of the plant: the exact state, or sensors and an estimator."""

import dataclasses
import time

import numpy as np

from nmpc_orc.controllers.estimation.monitor import SensorMonitor
from nmpc_orc.controllers.estimation.readings import superheat_K
from nmpc_orc.controllers.estimation.traced_filter import TracedMonitor
from nmpc_orc.controllers.interface import Context, Estimate, Observation, observation_of
from nmpc_orc.loading.controller_spec import EstimatorKind
from nmpc_orc.loop.instruments import FaultInjector, Instruments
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

    estimator_failures = rejected_readings = 0
    is_blind = False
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
        self.checks: list[tuple[float, float]] = []
        """For each sample with sensors: how many readings were rejected, and whether the controller was blind."""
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
    """An observer that hands the controller checked readings of imperfect sensors, and an estimate from them."""

    def __init__(self, case: Case, context: Context, playback: Playback, kind: EstimatorKind) -> None:
        """Make the sensors and the estimator, and let that settle before a warm start."""
        super().__init__(case, context, playback)
        self._instruments = Instruments(context, playback, np.random.default_rng([case.seed, 2]))
        readings = self._instruments.first
        self._faults = FaultInjector(case.conditions.faults, context.model.layout, readings)
        self._monitor = _monitor(context, kind)
        self._is_wanted = False
        """Whether the estimator is to be on, which it can be only while it is not blind."""
        self._samples: list[tuple[Values, Values]] = []
        """The raw readings and the accepted command of each sample since the last observation."""

        # The sensors were on before the run began, and had no fault.
        positions = playback.positions
        inputs = context.model.layout.Inputs(*positions.tolist())
        self._monitor.start(positions)
        self._take_in(readings, positions, inputs)
        if case.start is not None:  # So was the estimator, and the plant was steady.
            self.start_estimating()
            for _ in range(min(_MAX_SETTLING_SAMPLES, round(_SETTLING_S / context.sample_time_s)) - 1):
                self._take_in(self._instruments.read(), positions, inputs)
            readings = self._instruments.read()
        self._take_in(self._faults.applied(readings, 0.0), positions, inputs)
        self._record_checks()
        self.computing_s = 0.0

    @property
    def readings(self) -> Values:
        """The latest accepted readings, with each other one held or estimated."""
        return self._monitor.readings

    @property
    def accepted(self) -> Values:
        """The same, but with NaN in place of a held value."""
        return self._monitor.accepted

    @property
    def superheat_K(self) -> float:
        return superheat_K(self.context.model, self.readings)

    def start_estimating(self) -> None:
        """Switch the estimator on, unless it is. After being blind, it then starts again by itself."""
        if not self._is_wanted:
            self._is_wanted = True
            self._monitor.start_estimating(self.playback.positions)
            inputs = self.context.model.layout.Inputs(*self.playback.positions.tolist())
            self._samples = [(self.readings, inputs)]

    def stop_estimating(self) -> None:
        self._is_wanted = False
        self._monitor.stop_estimating()

    def update(self, command: np.ndarray, accepted: Values) -> None:
        self._instruments.follow()
        self._take_in(self._faults.applied(self._instruments.read(), self.playback.time_s), command, accepted)
        self._record_checks()
        if self._monitor.is_estimating:
            estimate = self._monitor.estimate()
            columns = estimate.state._asdict() | {
                "superheat_K": estimate.superheat_K,
                "superheat_deviation_K": estimate.uncertainty.superheat_K,
            }
            self.estimates.append((self.playback.time_s, columns))

    def _take_in(self, raw: Values, command: np.ndarray, accepted: Values) -> None:
        """Check one sample's readings, and update the estimator if it is on."""
        monitor = self._monitor
        self.raw_readings = raw
        started = time.perf_counter()
        monitor.update(raw, command)
        if self._is_wanted:
            self._samples.append((raw, accepted))
            if not monitor.is_estimating:
                monitor.start_estimating(self.playback.positions)
        self.computing_s = time.perf_counter() - started
        self.estimator_failures = int(monitor.failures)
        self.is_blind = bool(monitor.is_blind)

    def _record_checks(self) -> None:
        self.rejected_readings += int(self._monitor.rejected)
        self.checks.append((self._monitor.rejected, self.is_blind))

    def observe(self, inputs: Values) -> Observation:
        """The present readings and estimate. With a computing delay, the estimate is predicted one sample ahead."""
        started = time.perf_counter()
        readings = self.readings
        estimate = self._monitor.estimate(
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
            self.is_blind,
        )


def _monitor(context: Context, kind: EstimatorKind) -> SensorMonitor | TracedMonitor:
    if kind is EstimatorKind.MHE:
        from nmpc_orc.controllers.estimation.mhe import MovingHorizonEstimator

        return SensorMonitor(context, MovingHorizonEstimator(context))
    return TracedMonitor(context)


def needs_estimator(case: Case) -> bool:
    """Whether anything in the case keeps the plant's exact state from serving as the controller's."""
    conditions = case.conditions
    is_uncertain = (
        conditions.sensors or conditions.computing_delay or any(dataclasses.astuple(conditions.mismatch))
    )
    return bool(is_uncertain or case.belief or conditions.faults) or not case.simulator.has_exact_state
