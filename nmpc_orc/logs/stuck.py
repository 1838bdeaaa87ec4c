"""Finding a sensor that is stuck: it repeats one value for far longer than it does just before or just after.

A signal is cut into runs of equal values. A long run alone proves nothing: a coarse sensor on a steady plant has
them, and so has a set point. So the runs beside it must be short and take several values, and they must also either
go up and down as noise does, or end abruptly, which a signal that settles does not.
"""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs.quantity import Quantity, QuantityRole


@dataclass(frozen=True)
class StuckThresholds:
    """The thresholds of the test. They are empirical; raising one finds fewer stuck sensors."""

    least_duration_s: float = 20.0
    """A shorter run is never taken as stuck. It would do a fit little harm."""
    neighbour_runs: int = 15
    """So many runs on one side show how the sensor behaves when it works."""
    length_ratio: float = 8.0
    """A stuck run has this many times as many samples as nearly all of those."""
    distinct_values: int = 5
    """They take at least so many values. A coarse sensor that flickers between two is working."""
    reversals: int = 3
    """They count as noise if they change their direction so often."""
    abrupt_resolutions: float = 3.0
    """They end abruptly if their last steps are this many times the sensor's resolution."""
    last_steps: int = 5
    """The median of so many last steps is taken for that."""
    least_input_duration_s: float = 90.0
    """A shorter run of an input may be a held command, since a controller saturates for up to about a minute."""
    noise_reversals: int = 6
    """The runs on one side show a sensor's noise if each is one sample, and they change their direction so often."""
    restless_share: float = 0.95
    """An input never rests if this share of all its runs are short."""
    restless_reversal_share: float = 0.1
    """It must also change its direction in this share of them, which a sequence of ramps does not."""
    saturation_share: float = 0.05
    """A level may be a controller's limit if no more than this share of the runs lie beyond it."""
    input_run_samples: int = 2
    """The runs beside a stuck input have at most this many samples. Longer ones are a controller's held commands."""
    idle_share: float = 0.3
    """An engine's flow below this share of its peak may be idle, which an engine's controller reports as constant."""
    rest_share: float = 1e-4
    """A level is at zero, or at an extreme, if it is within this share of the signal's peak from it."""
    least_frozen_samples: int = 30
    """A measurement that never moves is stuck only if it has so many samples."""
    load_swing: float = 0.03
    """Another measurement must also move by this share of its value, between its lowest and its highest tenth."""


_THRESHOLDS = StuckThresholds()


def find_stuck(
    quantity: Quantity, time_s: np.ndarray, values: np.ndarray, is_command: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the stuck samples, and one of those whose run begins with an impossible jump.

    `values` are a signal's good samples in SI units. The latter kind is an error code, such as a sensor's full scale.
    `is_command` says that an input's name is that of a command, and not of a reading.
    """
    stuck, jumped = np.zeros((2, len(values)), bool)
    firsts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    if len(firsts) <= _THRESHOLDS.neighbour_runs:
        return stuck, jumped
    lengths = np.diff(firsts, append=len(values))
    levels = values[firsts]
    resolution = np.abs(np.diff(levels)).min()
    extremes = levels.min(), levels.max()
    durations_s = time_s[firsts + lengths - 1] - time_s[firsts]
    is_long = durations_s >= _THRESHOLDS.least_duration_s
    never_rests = not is_command and _never_rests(levels, lengths)
    for run in np.flatnonzero(is_long & (lengths >= _THRESHOLDS.length_ratio)):
        before = slice(max(run - _THRESHOLDS.neighbour_runs, 0), run)
        after = slice(run + 1, run + 1 + _THRESHOLDS.neighbour_runs)
        has_jumped = bool(run > 0 and abs(levels[run] - levels[run - 1]) > quantity.readings.largest_jump)
        if _is_at_rest(quantity, levels[run], extremes, has_jumped):
            continue
        longest = lengths[run] / _THRESHOLDS.length_ratio
        # A controller's command is held between its samples, and may well stand still for a while.
        if quantity.role is QuantityRole.INPUT and not has_jumped:
            longest = _THRESHOLDS.input_run_samples
            may_be_limit = _may_be_limit(levels, run, is_long)
            has_noise = any(_is_sensor_noise(levels[side], lengths[side]) for side in (before, after))
            if (has_noise and not (is_command and may_be_limit)) or (never_rests and not may_be_limit):
                stuck[firsts[run] : firsts[run] + lengths[run]] = True
                continue
            if durations_s[run] < _THRESHOLDS.least_input_duration_s:
                continue
        was_moving, moves_again = (
            _is_moving(levels[side], lengths[side], longest) for side in (before, after)
        )
        is_noisy = (was_moving and _is_noise(levels[before])) or (moves_again and _is_noise(levels[after]))
        # A synthetic input or exhaust may ramp and then hold, which a measurement never does.
        could_ramp = quantity.role is not QuantityRole.MEASUREMENT and not has_jumped
        if is_noisy or (was_moving and not could_ramp and _ends_abruptly(levels[before], resolution)):
            (jumped if has_jumped else stuck)[firsts[run] : firsts[run] + lengths[run]] = True
    return stuck, jumped


def _is_at_rest(quantity: Quantity, level: float, extremes: tuple[float, float], has_jumped: bool) -> bool:
    """Whether a signal may well stay at this level: at zero, at idle, on a cold plant, or at an actuator's end."""
    is_zero, is_lowest, is_highest = np.isclose(
        level, [0, *extremes], 0, _THRESHOLDS.rest_share * abs(extremes[1])
    )
    if is_zero or has_jumped:
        return bool(is_zero)
    if quantity.role is QuantityRole.INPUT:
        return bool(is_lowest or is_highest)
    if quantity.readings.truck_kg_s:
        return level < _THRESHOLDS.idle_share * extremes[1]
    return bool(is_lowest and level < quantity.readings.typical_peak[0])


def _is_moving(levels: np.ndarray, lengths: np.ndarray, longest: float) -> bool:
    """Whether runs take several values, and nearly all have at most `longest` samples."""
    return len(np.unique(levels)) >= _THRESHOLDS.distinct_values and bool(
        np.quantile(lengths, 0.8) <= longest
    )


def _reversals(levels: np.ndarray) -> int:
    return int(np.count_nonzero(np.diff(np.sign(np.diff(levels)))))


def _is_noise(levels: np.ndarray) -> bool:
    return _reversals(levels) >= _THRESHOLDS.reversals


def _is_sensor_noise(levels: np.ndarray, lengths: np.ndarray) -> bool:
    return _is_moving(levels, lengths, 1) and _reversals(levels) >= _THRESHOLDS.noise_reversals


def _never_rests(levels: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether an input goes up and down at nearly every sample of the whole log."""
    is_fast = np.mean(lengths <= _THRESHOLDS.input_run_samples) >= _THRESHOLDS.restless_share
    return bool(is_fast and _reversals(levels) >= _THRESHOLDS.restless_reversal_share * len(levels))


def _may_be_limit(levels: np.ndarray, run: int | np.integer, is_long: np.ndarray) -> bool:
    """Whether a run's level is one that the signal hardly ever passes, or at which it rests more than once."""
    beyond = min(np.mean(levels < levels[run]), np.mean(levels > levels[run]))
    return bool(
        beyond <= _THRESHOLDS.saturation_share or np.count_nonzero(levels[is_long] == levels[run]) > 1
    )


def _ends_abruptly(levels: np.ndarray, resolution: float) -> bool:
    last_steps = np.abs(np.diff(levels))[-_THRESHOLDS.last_steps :]
    return bool(np.median(last_steps) >= _THRESHOLDS.abrupt_resolutions * resolution)


def shows_load(values: np.ndarray) -> bool:
    """Whether a measurement moves so much that every other one which follows the load must move too."""
    if len(values) < _THRESHOLDS.least_frozen_samples:
        return False
    low, high = np.quantile(values, [0.1, 0.9])
    return bool(high - low > _THRESHOLDS.load_swing * abs(high))


def is_frozen(quantity: Quantity, values: np.ndarray) -> bool:
    """Whether a measurement always has one value, which could pass for a reading of a running plant."""
    if len(values) < _THRESHOLDS.least_frozen_samples or np.ptp(values):
        return False
    return values[0] >= quantity.readings.typical_peak[0]
