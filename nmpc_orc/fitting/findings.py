"""The sentences that judge a fit: why the fitted plant misses the data, and what to measure next."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nmpc_orc.fitting.comparison import FitOutcome
from nmpc_orc.fitting.parameters import MAX_LOG_FACTOR, PRIORS
from nmpc_orc.plant.parameters import Plant

_AT_BOUND = 0.98
"""A parameter counts as at its bound when its logarithm has covered this share of the way there."""
_CONSTANT_DEVIATION_K = 1.0
"""A temperature counts as constant if its standard deviation is at most this."""
_CONSTANT_RELATIVE_DEVIATION = 0.01
"""Any other signal counts as constant if its standard deviation is at most this share of its mean."""
_AVERAGED_SAMPLES = 20
"""A time series is first averaged in blocks of this length, so that noise does not count as excitation."""


def misfits(outcome: FitOutcome, plant: Plant) -> list[str]:
    """Return the reasons why the fitted `plant` does not describe the data. There are none if it does."""
    return [*_large_errors(outcome), *_departures(outcome), *_implausible_values(outcome, plant)]


def advice(outcome: FitOutcome) -> Iterator[str]:
    """Yield what to measure next, for the parameters that the data do not determine."""
    names_by_experiment: dict[str, list[str]] = {}
    for key, estimate in outcome.estimates.items():
        if not estimate.identifiable:
            experiment = " and ".join(estimate.lacking) or PRIORS[key].experiment
            names_by_experiment.setdefault(experiment, []).append(key.split(".")[1])
    if names_by_experiment and (constant := list(_constant_signals(outcome))):
        yield f"These signals are nearly constant in the data, so they excite nothing: {', '.join(constant)}."
    for experiment, names in names_by_experiment.items():
        yield f"To determine {' and '.join(names)}, log {experiment}."


def _large_errors(outcome: FitOutcome) -> Iterator[str]:
    """Yield a sentence for each sensor whose error, without its noise, exceeds the tolerance."""
    signals = {signal.name: signal for signal in outcome.sensors}
    for is_check in False, True:
        data = "the check" if is_check else "the data that were fitted"
        for name, error in outcome.rms(is_check, without_noise=True).items():
            factor, unit = 1.0, "K"
            if signals[name].unit != "K":
                factor, unit = 100.0, "%"
                error /= float(np.abs(outcome.measured(name, is_check)).mean())
            if error > outcome.tolerances[name]:
                yield (
                    f"On {data}, the {signals[name].label.lower()} is off by {factor * error:.1f} {unit} RMS, "
                    f"where {factor * outcome.tolerances[name]:g} {unit} would pass."
                )


def _departures(outcome: FitOutcome) -> Iterator[str]:
    """Yield a sentence for each log in which the fitted plant leaves the nominal mode."""
    for log in outcome.comparisons:
        if log.fitted_leaves_at is not None:
            where = log.place(log.fitted_leaves_at)
            yield f"The fitted plant leaves the nominal mode {where} of {Path(log.origin).name}, and the rig does not."


def _implausible_values(outcome: FitOutcome, plant: Plant) -> Iterator[str]:
    """Yield a sentence for each parameter at its bound, and for a machine that is over 100 % efficient."""
    for key, estimate in outcome.estimates.items():
        log_factor = math.log(estimate.value / outcome.starts[key])
        if abs(log_factor) > _AT_BOUND * MAX_LOG_FACTOR and PRIORS[key].lossless_end * log_factor <= 0:
            yield f"{key} has reached the end of its range, a factor of {math.exp(MAX_LOG_FACTOR):.0f} from its start."
    machine = plant.machine
    if machine.efficiency_key in outcome.estimates and machine.peak_efficiency > 1:
        yield (
            f"The {machine.table} would be {machine.peak_efficiency:.0%} efficient. "
            "Check the fluid, and the units of power and flow."
        )


def _constant_signals(outcome: FitOutcome) -> Iterator[str]:
    """Yield the label of each input and disturbance that hardly changes in the fitted logs."""
    for signal in outcome.given:
        parts = []
        for log in outcome.logs(is_check=False):
            for stretch in log.stretches:
                _, values = stretch.given[signal.name]
                parts.append(_block_means(values) if log.is_series else values)
        values = np.concatenate(parts)
        threshold = (
            _CONSTANT_DEVIATION_K if signal.unit == "K" else _CONSTANT_RELATIVE_DEVIATION * abs(values.mean())
        )
        if values.std() <= threshold:
            yield signal.label.lower()


def _block_means(values: np.ndarray) -> np.ndarray:
    blocks = np.array_split(values, max(len(values) // _AVERAGED_SAMPLES, 1))
    return np.array([block.mean() for block in blocks])
