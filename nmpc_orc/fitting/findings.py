"""What a fit shows and what it does not, in sentences."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nmpc_orc.fitting.comparison import FitOutcome
from nmpc_orc.fitting.parameters import EFFICIENCY, FARTHEST, PRIORS
from nmpc_orc.plant.parameters import Plant

_STILL, _STILL_K = (
    0.01,
    1.0,
)  # the standard deviation of a constant input once its noise is averaged: relative, or in K
_AVERAGED = 20  # samples


def misfits(outcome: FitOutcome, plant: Plant) -> list[str]:
    """Why the fitted plant does not describe the data. Empty if it does."""
    found = []
    for is_check in False, True:
        data = "the check" if is_check else "the data that were fitted"
        for name, error in outcome.rms(is_check, without_noise=True).items():
            [signal], tolerance = (
                (one for one in outcome.sensors if one.name == name),
                outcome.tolerances[name],
            )
            factor, unit = (1.0, "K") if signal.unit == "K" else (100.0, "%")
            error /= 1 if signal.unit == "K" else float(np.abs(outcome.measured(name, is_check)).mean())
            if error > tolerance:
                found.append(
                    f"On {data}, the {signal.label.lower()} is off by {factor * error:.1f} {unit} RMS, "
                    f"where {factor * tolerance:g} {unit} would pass."
                )
    for one in outcome.comparisons:
        if (place := one.trips_after) is not None:
            where = f"from {place:g} s" if one.is_series else f"in row {place:g}"
            found.append(
                f"The fitted plant leaves the nominal mode {where} of {Path(one.origin).name}, and the rig does not."
            )
    for key, estimate in outcome.estimates.items():
        if abs(math.log(estimate.value / outcome.starts[key])) > 0.98 * FARTHEST:
            found.append(
                f"{key} has run to the end of its range, {math.exp(FARTHEST):.0f} times from its start."
            )
    turbine = plant.turbine
    best = (
        turbine.efficiency_factor * turbine.isentropic_efficiency[0][0] * turbine.mechanical_efficiency[0][0]
    )
    if EFFICIENCY in outcome.estimates and best > 1:
        found.append(
            f"The turbine would be {best:.0%} efficient. Check the fluid, and the units of power and flow."
        )
    return found


def advice(outcome: FitOutcome) -> Iterator[str]:
    """What to measure next, for the parameters that the data do not determine."""
    wanted: dict[str, list[str]] = {}
    for key in (key for key, one in outcome.estimates.items() if not one.identifiable):
        wanted.setdefault(PRIORS[key].shown_by, []).append(key.split(".")[1])
    if wanted and (still := list(_still_inputs(outcome))):
        yield f"These hardly move in the data, so nothing excites what depends on them: {', '.join(still)}."
    for experiment, names in wanted.items():
        yield f"To determine {' and '.join(names)}, log {experiment}."


def _still_inputs(outcome: FitOutcome) -> Iterator[str]:
    for signal in outcome.given:
        parts = [
            [chunk.mean() for chunk in np.array_split(values, max(len(values) // _AVERAGED, 1))]
            if one.is_series
            else values
            for one in outcome.of(is_check=False)
            for _, values in (piece.given[signal.name] for piece in one.pieces)
        ]
        values = np.concatenate(parts)
        if values.std() <= (_STILL_K if signal.unit == "K" else _STILL * abs(values.mean())):
            yield signal.label.lower()
