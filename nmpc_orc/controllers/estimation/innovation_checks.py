"""The checks of the readings against the Kalman filter's prediction, between its prediction and its correction.

An output's reading y, predicted as m with the variance P, has the normalised innovation z = (y - m) / sqrt(P + R),
where R is the variance of its noise. It must pass the validation gate

    |z| <= (gate + gate_growth |z_a|) (n + 1)

where z_a belongs to its last accepted reading, and n samples have been missing since. So the gate widens until a sensor
that is right is accepted again.

The exhaust's flow and temperature are inputs of the model, which cannot predict them. But the exhaust's outlet
temperature follows both within a sample, and so it tests a step of either. If that temperature is far from its
prediction, the filter predicts a second time, without the step. The step is rejected if the second prediction fits much
better. A true step therefore passes at once, unless it came so shortly before the sample that it has had no effect yet.
It then passes one sample later.

While the flow's sensor has failed, the same temperature corrects an estimate of the flow, with the Kalman gain
cov(flow, y) / (P + R). It corrects an estimate of the exhaust's temperature in the same way, with a fixed gain.
"""

import math
from dataclasses import dataclass

import numpy as np

from nmpc_orc.codegen.algebra import entries, is_finite, maximum, vector, where
from nmpc_orc.codegen.tracing import when
from nmpc_orc.controllers.estimation.ekf import Belief, ExtendedKalmanFilter, FilterPrediction
from nmpc_orc.controllers.estimation.readings import filled
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.signals import Exhaust, Values, names_of


@dataclass(frozen=True)
class InnovationCheckTuning(TuningConstants):
    """The constants of these checks. Innovations are in standard deviations, and flows in reference flows."""

    gate: float = 10.0
    """The half-width of the validation gate. It is far wider than noise alone needs, since innovations of 6 occur on
    the finite-volume plant, which the filter's model does not match."""
    gate_growth: float = 2.0
    """The gate widens by this multiple of the last accepted innovation. An error of the model builds up over several
    samples, whereas a sensor fails at once."""

    least_flow_step: float = 0.1
    least_temperature_step_K: float = 25.0
    """A smaller step of the exhaust is not tested, since it does no harm if it is false."""
    least_tested_innovation: float = 3.0
    """A step is tested if the innovation of the exhaust's outlet temperature exceeds this, as noise seldom does."""
    surge: float = 0.5
    least_surge_innovation: float = 2.0
    """A rise of the flow by more than `surge` is tested sooner, since a false one would lead to too much pumping."""
    unexplained_share: float = 0.4
    """A step is rejected if no more than this share of that innovation is left without it."""
    most_delayed_samples: int = 2
    """A reading is not tested once its sensor has been missing for this long, so the test cannot lock a sensor out."""
    contradicting_innovation: float = 5.0
    """A larger innovation of that temperature contradicts the flow's reading even without a step, if that is zero or
    the exhaust's temperature changes. A constant exhaust is never contradicted, since the model may be what is
    wrong."""

    unknown_flow_std: float = 0.2
    """The standard deviation of the flow's estimate in each sample. It is about the RMS change on a hilly drive."""
    unknown_temperature_std: float = 0.05
    """The error of the flow that stands for that of an estimated exhaust temperature."""
    temperature_gain: float = 1.0
    """The gain of that estimate, in K/K. The outlet shows about a fifth of its error, so this corrects that share."""


TUNING = InnovationCheckTuning()


class InnovationChecks:
    """The checks, whose methods run on numbers and can also be traced.

    Attributes:
        estimator: The filter that they drive.
        contradictions: For how many samples in a row the exhaust's outlet temperature has contradicted a flow's reading
            that was accepted.
    """

    def __init__(self, estimator: ExtendedKalmanFilter) -> None:
        self._tuning = TUNING
        self.estimator = estimator
        model = estimator.context.model
        self._reference_kg_s = model.plant.evaporator.exhaust_reference_flow_kg_s
        self._outputs = len(model.layout.measured)
        self._gas = names_of(model.layout.measured).index("exhaust_outlet_temperature_K")

    def start(self, readings: Values, positions: np.ndarray) -> None:
        """Start the estimator."""
        self.estimator.start(readings, positions)
        self._last_accepted = np.zeros(self._outputs)
        self.contradictions = 0.0

    def update(
        self, readings: Values, command: np.ndarray, missing: Values, has_failed: Values
    ) -> np.ndarray:
        """Advance the estimator by one sample. Return the readings as a vector, with NaN for each that is rejected.

        Args:
            readings: The readings that have passed all other checks, and NaN for the rest.
            command: The command that was applied over the sample.
            missing: For how many samples each sensor had been missing before this one.
            has_failed: Whether each sensor is missing in this sample too, and for long enough to count as failed.
        """
        tuning, estimator = self._tuning, self.estimator
        flow_std = maximum(
            tuning.unknown_flow_std * has_failed.exhaust_mass_flow_kg_s,
            tuning.unknown_temperature_std * has_failed.exhaust_temperature_K,
        )
        prediction, readings = self._tested_prediction(
            readings, command, flow_std * self._reference_kg_s, missing.exhaust
        )

        errors, stds = estimator.innovations(prediction, readings)
        sizes = abs(errors / stds)
        gates = (tuning.gate + tuning.gate_growth * self._last_accepted) * (
            vector(missing[: self._outputs]) + 1
        )
        gates = where(estimator.context.trusts_outputs, math.inf, gates)
        self._last_accepted = where(sizes <= gates, sizes, self._last_accepted)
        outputs = where(sizes <= gates, vector(readings[: self._outputs]), math.nan)
        accepted = readings._make([*entries(outputs), *readings[self._outputs :]])

        flow_gain = (
            prediction.flow_covariances[estimator.system.slices.sensors][self._gas] / stds[self._gas] ** 2
        )
        gas_error = where(is_finite(accepted.exhaust_outlet_temperature_K), errors[self._gas], 0.0)
        gas_error_K = gas_error * estimator.system.reading_scale[self._gas]
        flow_kg_s, temperature_K = filled(accepted, estimator.held).exhaust
        estimated = Exhaust(
            maximum(0.0, flow_kg_s + flow_gain * gas_error),
            temperature_K + tuning.temperature_gain * gas_error_K,
        )
        flow_kg_s, temperature_K = map(where, has_failed.exhaust, estimated, accepted.exhaust)
        completed = accepted._replace(exhaust_mass_flow_kg_s=flow_kg_s, exhaust_temperature_K=temperature_K)
        estimator.correct(prediction, completed, command)
        return vector(accepted)

    def _tested_prediction(
        self, readings: Values, command: np.ndarray, flow_error_kg_s: float, missing: Exhaust
    ) -> tuple[FilterPrediction, Values]:
        """Test the larger of the exhaust's two steps. Return the prediction and the readings, without a false step."""
        tuning, estimator = self._tuning, self.estimator
        prediction = estimator.predict(readings, command, flow_error_kg_s)
        error, std = (values[self._gas] for values in estimator.innovations(prediction, readings))
        flow_step, temperature_step = self._step_sizes(readings.exhaust, missing)
        is_flow = flow_step >= temperature_step
        rise_kg_s = readings.exhaust_mass_flow_kg_s - estimator.held.exhaust_mass_flow_kg_s
        is_surge = rise_kg_s > tuning.surge * self._reference_kg_s
        threshold = where(is_surge, tuning.least_surge_innovation, tuning.least_tested_innovation)
        is_tested = (maximum(flow_step, temperature_step) > 1) * (abs(error) > threshold * std)

        without = _without_exhaust(readings, is_flow, 1 - is_flow)
        second = when(
            is_tested, estimator, lambda: estimator.predict(without, command, flow_error_kg_s), prediction
        )
        error_without = estimator.innovations(second, readings)[0][self._gas]
        # After a missing reading, the step has had more time to show, so the better fit alone decides.
        was_missing = where(is_flow, *missing) > 0
        share = where(was_missing, 1.0, tuning.unexplained_share)
        is_false = is_tested * (abs(error_without) < share * abs(error))

        # Without any flow, the model's outlet temperature is poor, and only a hotter reading shows that there is one.
        against = where(readings.exhaust_mass_flow_kg_s == 0, error, (temperature_step > 0) * abs(error))
        is_contradicted = (1 - is_false) * (against > tuning.contradicting_innovation * std)
        self.contradictions = is_contradicted * (self.contradictions + 1)

        # The two covariances hardly differ, and choosing between them would take much code.
        mean = where(is_false, second.belief.mean, prediction.belief.mean)
        chosen = prediction._replace(
            belief=Belief(mean, prediction.belief.covariance),
            known_inputs=where(is_false, second.known_inputs, prediction.known_inputs),
            rms_flow_change=where(is_false, second.rms_flow_change, prediction.rms_flow_change),
        )
        return chosen, _without_exhaust(readings, is_false * is_flow, is_false * (1 - is_flow))

    def _step_sizes(self, exhaust: Exhaust, missing: Exhaust) -> list[float]:
        """Return the steps of flow and temperature, each over the least that is tested, or 0 if not to be tested."""
        least = self._tuning.least_flow_step * self._reference_kg_s, self._tuning.least_temperature_step_K
        steps = zip(exhaust, self.estimator.held.exhaust, least, missing, strict=True)
        return [
            where(
                is_finite(now) * (samples < self._tuning.most_delayed_samples), abs(now - before) / size, 0.0
            )
            for now, before, size, samples in steps
        ]


def _without_exhaust(readings: Values, drops_flow: float, drops_temperature: float) -> Values:
    return readings._replace(
        exhaust_mass_flow_kg_s=where(drops_flow, math.nan, readings.exhaust_mass_flow_kg_s),
        exhaust_temperature_K=where(drops_temperature, math.nan, readings.exhaust_temperature_K),
    )
