"""Finding a pressure sensor that has died: it reads zero, gauge or absolute, where the pressure cannot be zero."""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.logs.resampling import Series
from nmpc_orc.logs.timed_column import TimedColumn
from nmpc_orc.logs.timeline import typical_step


@dataclass(frozen=True)
class DeadPressureThresholds:
    """The thresholds between a dead sensor and a rig at rest. They are empirical."""

    zero_Pa: float = 1.5e4
    """A reading within this of zero is zero with a sensor's offset."""
    running_Pa: float = 2e5
    """A reading above this shows that the sensor can work, and that its unit is not too small."""
    running_power_share: float = 0.2
    """The machine makes power above this share of its peak."""
    least_power_s: float = 15.0
    """It must do so for this long, or for half of the stretch. A machine runs down for some seconds after a stop."""
    longest_fall_s: float = 2.0
    """No evaporator falls from a running pressure to zero within this time, or rises that fast."""


_THRESHOLDS = DeadPressureThresholds()


def find_dead_pressure(signal: TimedColumn, power: Series | None) -> np.ndarray:
    """Return a mask of the stretches near zero in which the machine makes `power`.

    Without a measured power, they are those which begin or end with a jump that the pressure cannot make.
    """
    dead = np.zeros(len(signal.raw), bool)
    numbers = np.flatnonzero(~np.isnan(signal.raw))
    time_s, reading_Pa = signal.time_s[numbers], signal.raw[numbers] * signal.unit.scale
    is_zero = np.abs(reading_Pa) < _THRESHOLDS.zero_Pa
    is_running = reading_Pa > _THRESHOLDS.running_Pa
    # Small readings throughout come from a wrong unit, unless they scatter around zero.
    if not is_zero.any() or (not is_running.any() and abs(reading_Pa.mean()) > reading_Pa.std()):
        return dead
    stretch = np.cumsum(np.diff(is_zero, prepend=is_zero[0]) | signal.timeline.is_points)
    if power is None:
        is_fast = np.diff(time_s) <= _THRESHOLDS.longest_fall_s
        has_jump = np.r_[False, is_running[:-1] & is_fast] | np.r_[is_running[1:] & is_fast, False]
        is_dead = np.bincount(stretch, has_jump) > 0
    else:
        makes_power = power.at(time_s) > _THRESHOLDS.running_power_share * power.values.max()
        samples = np.bincount(stretch, makes_power)
        is_dead = (samples > np.bincount(stretch) / 2) | (
            samples * typical_step(time_s) >= _THRESHOLDS.least_power_s
        )
    dead[numbers] = is_zero & is_dead[stretch]
    return dead
