"""Estimating the free parameters, and deciding which of them the data determine (practical identifiability).

The unknown for a parameter is log(value / start), so it has a prior mean of 0 and the value stays positive. A parameter
is identifiable if a signal that shows it is measured, and its confidence interval is narrow or excludes the start. The
others are returned to about their start by a second fit with a tight prior, so that the plant file does not
get values that only follow the noise.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nmpc_orc.fitting.parameters import FreeParameter
from nmpc_orc.numerics.least_squares import (
    LEAST_SQUARES_TUNING,
    LeastSquaresSolution,
    Residuals,
    RobustLeastSquares,
)

MAX_ESTIMATION_ITERATIONS = (LEAST_SQUARES_TUNING.max_reweightings + 1) * LEAST_SQUARES_TUNING.max_evaluations
"""The iterations that `estimate_parameters` can take with one refit. Progress is shown as a share of them."""

_NUISANCE_BOUND = 8
"""The bound on an unknown that is not a parameter, in its prior standard deviations."""


@dataclass(frozen=True)
class IdentifiabilityTuning:
    """The thresholds of the test, and the prior of the refit. All are empirical."""

    narrow_factor: float = 1.5
    """An interval is narrow if it lies within this factor of the estimate, and within one prior standard deviation."""
    tight_log_deviation: float = 0.05
    """The prior standard deviation of an unidentifiable parameter's logarithm in the refit. Data can still move it."""
    max_tight_deviations: float = 3.0
    """The refit is rejected if the data pull such a parameter this many of those standard deviations from its start."""
    max_residual_growth: float = 2.0
    """The refit is also rejected if it multiplies the standard deviation of a sensor's residuals by more than this."""


_TUNING = IdentifiabilityTuning()


class ParameterEstimate(NamedTuple):
    """A fitted value and its 95 % confidence interval, in the parameter's own unit."""

    value: float
    low: float
    high: float
    identifiable: bool
    why_unknown: str = ""
    """If it is not identifiable, the reason, as a part of a sentence."""
    lacking: tuple[str, ...] = ()
    """The measurements that it would need."""


def estimation_problem(
    residuals: Residuals,
    free: Sequence[FreeParameter],
    size: int,
    on_iteration: Callable[[], None] = lambda: None,
) -> RobustLeastSquares:
    """Set up a fit of `size` unknowns. The free parameters come first, and the rest have a standard normal prior."""
    deviations = np.ones(size)
    deviations[: len(free)] = [parameter.prior.log_deviation for parameter in free]
    ranges = [parameter.log_range for parameter in free]
    ranges += [(-_NUISANCE_BOUND, _NUISANCE_BOUND)] * (size - len(free))
    return RobustLeastSquares(residuals, deviations, np.transpose(ranges), len(free), on_iteration)


def estimate_parameters(
    problem: RobustLeastSquares, free: Sequence[FreeParameter], start: np.ndarray
) -> tuple[LeastSquaresSolution, dict[str, ParameterEstimate]]:
    """Fit, and then refit with a tight prior on each unidentifiable parameter.

    Return that refit, with the confidence intervals of the first fit. An interval is widened if it would not contain
    the refitted value.
    """
    solution = problem.solve_reweighted(start)
    logs = solution.unknowns[: len(free)]
    widths = problem.half_widths(solution.unknowns)
    is_narrow = widths < np.minimum(np.log(_TUNING.narrow_factor), problem.prior_stds[: len(free)])
    is_measured = np.array([not parameter.lacking for parameter in free], bool)
    is_identifiable = is_measured & (is_narrow | (np.abs(logs) > widths))
    refitted, is_free = _refit(problem, solution.unknowns, is_identifiable)
    estimates = {}
    for index, parameter in enumerate(free):
        log_low = min(logs[index] - widths[index], refitted[index])
        log_high = max(logs[index] + widths[index], refitted[index])
        values = parameter.start * np.exp([refitted[index], log_low, log_high])
        value, low, high = np.clip(values, parameter.prior.lower_bound, parameter.prior.upper_bound).tolist()
        why = "" if is_identifiable[index] else _why_unknown(parameter, is_free[index])
        estimates[parameter.key] = ParameterEstimate(value, low, high, not why, why, parameter.lacking)
    return solution._replace(unknowns=refitted), estimates


def _why_unknown(parameter: FreeParameter, has_moved: bool) -> str:
    if parameter.lacking:
        return f"there is no measurement of {' or '.join(parameter.lacking)}"
    return "only a combination with others is determined" if has_moved else "the data say too little"


def _refit(
    problem: RobustLeastSquares, fitted: np.ndarray, is_identifiable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Refit with a tight prior on the unidentifiable parameters. Return the unknowns, and which stayed free.

    The data may determine a combination of parameters that are each unidentifiable. Then they cannot all return to
    their start, and the refit is rejected. The one that moved farthest is set free again, so that it carries the
    combination, and the refit is repeated for the others.
    """
    count = problem.parameter_count
    is_free = is_identifiable.copy()
    while not is_free.all():
        held = np.flatnonzero(~is_free)
        deviations = problem.prior_stds.copy()
        deviations[held] = np.minimum(deviations[held], _TUNING.tight_log_deviation)
        refitted = dataclasses.replace(problem, prior_stds=deviations).solve(fitted).unknowns
        errors = problem.residual_stds(refitted)
        if (errors > _TUNING.max_residual_growth * problem.residual_stds(fitted)).any():
            distances = np.abs(fitted[:count])
        else:
            distances = np.abs(refitted[:count])
            if distances[held].max() < _TUNING.max_tight_deviations * _TUNING.tight_log_deviation:
                return refitted, is_free
        is_free[held[distances[held].argmax()]] = True
    return fitted, is_free
