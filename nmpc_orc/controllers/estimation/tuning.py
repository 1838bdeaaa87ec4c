"""The tuning constants of the estimators.

The noise models of single states and parameters are declared by the components (`plant/uncertainty.py`). "Scaled"
means divided by the signal's `scale`. The values here are empirical, unless a reason is given.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from nmpc_orc.numerics.kalman import KalmanTuning


@dataclass(frozen=True)
class FilterTuning:
    """The settings of the plant's extended Kalman filter, and of the augmented model that both estimators use."""

    discretisation: KalmanTuning = field(default_factory=KalmanTuning)

    reading_initial_std: float = 0.5
    """The initial standard deviation of each scaled sensor state. It is wide, so that the first readings decide."""
    min_factor_initial_std: float = 0.03
    """The least initial standard deviation of a parameter's log-factor, so that it adapts without stated mismatch."""
    max_log_factor: float = 0.6
    """The bound on each log-factor, which keeps a parameter between 0.55 and 1.8 times its value in the model."""

    noise_floors: Mapping[str, float] = field(
        default_factory=lambda: {
            "outlet_temperature_K": 0.02,
            "turbine_power_W": 0.002,
            "exhaust_outlet_temperature_K": 0.1,
        }
    )
    """Scaled standard deviations that are added to the sensors' noise, since no model fits even a perfect sensor.

    With a higher floor, the filter follows that sensor less closely.
    """
    default_noise_floor: float = 0.003
    """The noise floor of every other sensor."""
    min_sensor_lag_s: float = 0.02
    """The lag that is assumed for a faster sensor, because the equation of its state divides by the lag."""

    flow_change_weight: float = 0.1
    """The newest sample's weight in the moving mean square of the exhaust flow's change per sample."""
    interpolation_error: float = 0.2
    """The error of taking the exhaust's flow to be linear between two readings, as a fraction of its RMS change."""

    diverged_variance: float = 1e4
    """The filter has diverged if its scaled variances add up to more. They start from a sum of about 2."""

    min_remaining_fraction: float = 0.5
    """No step takes a state of the plant below this fraction of its last value. So a small state stays positive."""
    max_single_phase_length: float = 0.95
    """The largest fraction of the tube that the liquid and vapour zones fill together, so that the third remains."""


@dataclass(frozen=True)
class MovingHorizonTuning:
    """The settings of the moving-horizon estimator."""

    window_samples: int = 5
    """The length of the window. A longer one takes longer to solve, and depends less on the arrival cost."""
    sensor_process_noise: float = 1e-3
    """The scaled process noise per root second of the sensors' states. The cost cannot take the filter's zero."""
    wall_process_noise: float = 0.01
    """Further scaled process noise per root second on the walls, which stands for the error of the flow reading."""
    min_arrival_variance: float = 1e-8
    """The floor on the eigenvalues of the arrival covariance, which keeps its inverse finite."""
    max_iterations: int = 60
    """IPOPT's iteration limit. After it, the filter's estimate is used."""
    initial_barrier: float = 1e-4
    """IPOPT's first barrier parameter. It is small because the filter's estimates are a close first guess."""
    tolerance: float = 1e-5
    """IPOPT's convergence tolerance."""


# These are read as constants, and not kept in an estimator, where tracing would turn each number into an argument.
FILTER_TUNING = FilterTuning()
MHE_TUNING = MovingHorizonTuning()
